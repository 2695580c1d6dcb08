"""A Celery worker: one parent, and a forked process for each core."""

import ctypes
import multiprocessing
import os
import socket
from typing import Any

from celery import signals
from celery.worker.consumer import Consumer
from celery.worker.state import maybe_shutdown

from psml_db.settings import Settings
from psml_worker.broker import TASK, make_app
from psml_worker.executor import Executor


class _EagerConsumer(Consumer):  # type: ignore[misc]
    """Celery's own pauses between tries to reach the broker grow to half a minute."""

    def ensure_connected(self, connection: Any) -> Any:
        return connection.ensure_connection(
            interval_start=1, interval_step=1, interval_max=2, callback=maybe_shutdown
        )


def work(settings: Settings, processes: int) -> int:
    """Run until SIGTERM or SIGINT, and return the exit code."""
    app = make_app(settings)
    # Shared with the children, so that they hand back their batches and do not finish them.
    stopping = multiprocessing.RawValue(ctypes.c_bool, False)
    executor: Executor | None = None

    # Only children open the database: SQLite's connections must not cross a fork.
    def start_child(**_: object) -> None:
        nonlocal executor
        executor = Executor(settings, lambda: bool(stopping.value))

    def end_child(**_: object) -> None:
        if executor is not None:
            executor.close()

    def begin_stopping(**_: object) -> None:
        stopping.value = True

    def keep_our_logging(**_: object) -> None:
        """Celery leaves logging alone when this signal has a receiver."""

    def run_batch(batch_id: str) -> None:
        assert executor is not None
        executor.run(batch_id)

    signals.worker_process_init.connect(start_child, weak=False)
    signals.worker_process_shutdown.connect(end_child, weak=False)
    signals.worker_shutting_down.connect(begin_stopping, weak=False)
    signals.setup_logging.connect(keep_our_logging, weak=False)
    app.task(name=TASK)(run_batch)

    worker = app.Worker(
        hostname=f"psml-{os.getpid()}@{socket.gethostname()}",
        pool_cls="prefork",
        consumer_cls=_EagerConsumer,
        concurrency=processes,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    worker.start()
    return int(worker.exitcode or 0)
