"""The process of which each helper is a fork, so that it begins with its imports done.

multiprocessing's fork server would do, but it listens on a socket in the temporary folder, and
cannot be reached again once that has been cleaned. This one is handed each helper's line over a
socket pair.
"""

import gc
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from importlib import import_module

from psml_api.helpers.serving import serve
from psml_api.helpers.wire import HelperEnd


class Forker:
    """The API's handle on the process, which starts on first use, and again if it has died."""

    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def new_line(self) -> socket.socket:
        """At once. A helper will appear at its other end."""
        if self._running is None or self._running[0].poll() is not None:
            self.close()
            self._running = _start()
        ours, theirs = socket.socketpair()
        with theirs, suppress(BrokenPipeError):  # Then the line is dead, and its user finds that.
            socket.send_fds(self._running[1], [b"+"], [theirs.fileno()])
        return ours

    def close(self) -> None:
        if self._running is not None:
            process, control = self._running
            control.close()
            process.kill()
            process.wait()
            self._running = None


def _start() -> tuple[subprocess.Popen[bytes], socket.socket]:
    ours, theirs = socket.socketpair()
    with theirs:
        # -P keeps the working folder's files from being imported.
        command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
        return subprocess.Popen(command, pass_fds=[theirs.fileno()]), ours


def _get_ready() -> None:
    for module in ("psml_api.app", "psml_core.plan.guess"):
        import_module(module)
    # A helper that starts cold is only slower, but without this process there would be none.
    with suppress(Exception):
        import_module("psml_core.plan.plan").warm_up()
        import_module("psml_api.page.live").warm_up()
    # Otherwise each helper's first collection would write to, and so copy, all of it.
    gc.freeze()


def _main(control: socket.socket) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _get_ready()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # So that helpers that end leave no zombies.
    while descriptors := socket.recv_fds(control, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as line, suppress(OSError):
            if os.fork() == 0:
                try:
                    control.close()
                    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                    serve(HelperEnd(line))
                finally:
                    os._exit(0)


if __name__ == "__main__":
    _main(socket.socket(fileno=int(sys.argv[1])))
