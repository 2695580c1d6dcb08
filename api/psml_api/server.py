"""Serve the API on a socket that is already listening."""

import socket
import tempfile
from contextlib import suppress

import uvicorn

from psml_api.app import make_app
from psml_db.database import Database
from psml_db.settings import Settings

# Longer than clients and proxies keep an idle connection (httpx 5 s, Caddy 2 minutes), so that they
# close it first. A request that is sent just as the server closes gets no answer.
_IDLE_SECONDS = 130


def serve(settings: Settings, listener: socket.socket) -> None:
    # Python chooses the temporary folder once. Later, a cleaner might have it choose another disk.
    with suppress(OSError):
        tempfile.gettempdir()
    config = uvicorn.Config(
        make_app(Database(settings)),
        log_config=None,
        access_log=False,
        timeout_keep_alive=_IDLE_SECONDS,
        timeout_graceful_shutdown=3,
    )
    uvicorn.Server(config).run([listener])
