"""A parent that keeps worker processes alive. Each is a Celery worker of one batch at a time.

A child is given all that it needs as arguments, so any of Python's ways to start one will do.
"""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import time
import warnings
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

from celery import signals
from celery.exceptions import CPendingDeprecationWarning, SecurityWarning
from celery.worker.consumer import Consumer
from celery.worker.state import maybe_shutdown

from psml_core.plan.plan import warm_up
from psml_db.credentials import start_logging
from psml_db.settings import Settings
from psml_worker.broker import TASK, make_app, queue_name
from psml_worker.executor import Executor

_RESTART_SECONDS = 1.0

logger = logging.getLogger(__name__)


class _EagerConsumer(Consumer):  # type: ignore[misc]
    """Celery's own pauses between tries to reach the broker grow to half a minute."""

    def ensure_connected(self, connection: Any) -> Any:
        executor: Executor = self.app.executor

        def failed(error: Exception, _pause: float) -> None:
            logger.warning("the broker is unavailable: %s", error)
            executor.note_broker(is_reached=False)

        connection.ensure_connection(
            failed, interval_start=1, interval_step=1, interval_max=2, callback=maybe_shutdown
        )
        executor.note_broker(is_reached=True)
        return connection


def work(settings: Settings, processes: int) -> None:
    """Run until SIGTERM or SIGINT."""
    # A fork shares the work of starting, and is safe here: the parent has no thread or database.
    usual = "fork" if sys.platform == "linux" else "spawn"
    method = multiprocessing.get_start_method(allow_none=True) or usual
    context: Any = multiprocessing.get_context(method)
    if method == "fork":
        warm_up()
    # With as many in the express lane, a small job gets at least half of the cores.
    lanes = [False] * processes + [True] * processes
    children: dict[int, BaseProcess] = {}
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit())
    try:
        while True:
            for slot, is_express in enumerate(lanes):
                if slot not in children or not children[slot].is_alive():
                    child = context.Process(
                        target=_serve, args=(settings, is_express, method != "fork")
                    )
                    child.start()
                    children[slot] = child
            wait([child.sentinel for child in children.values()])
            time.sleep(_RESTART_SECONDS)
    finally:
        for child in children.values():
            child.terminate()
        for child in children.values():
            child.join()


def _serve(settings: Settings, is_express: bool, is_cold: bool) -> None:
    start_logging(settings, "express" if is_express else "worker")
    try:
        if is_cold:
            warm_up()
        _consume(settings, is_express)
    except Exception:
        logger.exception("a worker process failed")


def _consume(settings: Settings, is_express: bool) -> None:
    app, executor = make_app(settings), Executor(settings, is_express)
    app.executor = executor

    def run_batch(batch_id: str) -> None:
        executor.run(batch_id)

    def keep_our_logging(**_: object) -> None:
        """Celery leaves logging alone when this signal has a receiver."""

    signals.worker_shutting_down.connect(lambda **_: executor.stop(), weak=False)
    signals.setup_logging.connect(keep_our_logging, weak=False)
    # The command says once that it runs as root; Celery would, at length, for every process.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    # At each lost connection it would explain a setting that we have made.
    warnings.filterwarnings("ignore", category=CPendingDeprecationWarning)
    app.task(name=TASK)(run_batch)
    try:
        app.Worker(
            hostname=f"psml-{os.getpid()}@{socket.gethostname()}",
            queues=[queue_name(is_express)],
            pool_cls="solo",
            consumer_cls=_EagerConsumer,
            concurrency=1,
            quiet=True,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        ).start()
    finally:
        executor.close()
