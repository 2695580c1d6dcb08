"""Child processes that are restarted when they die, and that never outlive us."""

import logging
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

_GRACE_SECONDS, _START_SECONDS = 8.0, 3.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

logger = logging.getLogger(__name__)


class _Stop(BaseException):
    """A signal has asked us to end."""


@contextmanager
def stopped_by_signals() -> Iterator[list[int]]:
    """Leave the block at Ctrl-C, SIGTERM or SIGHUP; the list then holds the signal."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        # A second signal must not cut the cleaning up short.
        if len(received) == 1:
            raise _Stop

    for number in _STOP_SIGNALS:
        under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, stop)
    with suppress(_Stop):
        yield received


class Child:
    """A command in a process group of its own, out of reach of the terminal's Ctrl-C.

    `is_reachable` says whether it can still be of use, once it has had time to start.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        environment: dict[str, str],
        fds: Sequence[int],
        is_reachable: Callable[[], bool] = lambda: True,
    ) -> None:
        self.name, self._is_reachable = name, is_reachable
        self._command = command
        self._environment = {**os.environ, **environment}
        self._fds = fds
        self.start()

    def start(self) -> None:
        self._started_at = time.monotonic()
        # The guard kills the group when its input closes, which happens even if we are killed.
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", "read line; kill -s KILL 0"], stdin=subprocess.PIPE, process_group=0
        )
        self.process = subprocess.Popen(
            self._command,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=self._fds,
            process_group=self._guard.pid,
        )

    def fault(self) -> str | None:
        """Why it must be started again."""
        is_reachable = self._is_reachable() or time.monotonic() < self._started_at + _START_SECONDS
        if (code := self.process.poll()) is not None:
            return f"ended with code {code}"
        return None if is_reachable else "can no longer be reached"

    def stop(self) -> None:
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_GRACE_SECONDS)
        self.process.kill()
        self.process.wait()
        assert self._guard.stdin is not None
        self._guard.stdin.close()
        self._guard.wait()


@contextmanager
def kept_alive(children: Sequence[Child]) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(1.0):
            for child in children:
                if fault := child.fault():
                    logger.warning("The %s %s; restarting it.", child.name, fault)
                    child.stop()
                    child.start()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
