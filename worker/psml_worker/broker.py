"""Where the broker is, and Celery's settings for it. It holds nothing that SQL does not."""

import hashlib
import os
import re
import stat
import tempfile
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from celery import Celery

from psml_core.errors import InputError, PsmlError
from psml_core.version import __version__
from psml_db.credentials import usable_url
from psml_db.settings import Settings

TASK = "psml.run_batch"


def queue_name(is_express: bool) -> str:
    """A worker of another release never sees this release's tasks."""
    return f"{'express' if is_express else 'batches'}-{__version__}"


def embedded_socket(home: Path) -> Path:
    """The socket of the broker embedded in this home's service, in a private folder.

    It is not in the home itself, as a socket's path ends at about 100 bytes and goes into a URL.
    """
    parent = tempfile.gettempdir()
    if not re.fullmatch(r"[\w/.-]{1,60}", parent, re.ASCII):
        parent = "/tmp"
    digest = hashlib.sha256(os.fsencode(home)).hexdigest()[:12]
    folder = Path(parent, f"psml-{os.getuid()}-{digest}")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PsmlError(f"{folder} is not a private folder of yours. Remove it, or set TMPDIR.")
    return folder / "broker"


def _url(settings: Settings) -> str:
    if settings.broker_url is None:
        return f"redis+socket://{embedded_socket(settings.home)}"
    url = usable_url(settings.broker_url, settings.broker_password)
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("redis", "rediss", "redis+socket") and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError("must look like redis://:PASSWORD@HOST:PORT/NUMBER.", "PSML_BROKER_URL")
    # Left to itself, Celery takes any certificate.
    if parts.scheme == "rediss" and "ssl_cert_reqs" not in parse_qs(parts.query):
        url += ("&" if parts.query else "?") + "ssl_cert_reqs=required"
    return url


def make_app(settings: Settings) -> Celery:
    # Celery prefers its own variables, set for some other program, to anything that it is told.
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]
    app = Celery("psml", broker=_url(settings))
    app.conf.update(
        task_default_queue=queue_name(is_express=False),
        task_ignore_result=True,
        task_publish_retry=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={
            "global_keyprefix": settings.broker_prefix,
            # Otherwise an acknowledgement that fails keeps its slot in the worker for ever.
            "ack_emulation": False,
            "socket_timeout": 5,
            "socket_connect_timeout": 5,
            # A wait for a task that is this much overdue is given up, with its connection.
            "health_check_interval": 3,
        },
        # A busy worker must not sit on a task that an idle one could run.
        worker_prefetch_multiplier=1,
        task_acks_late=True,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        broker_channel_error_retry=True,
    )
    return app


def ping(app: Celery) -> None:
    with app.connection_for_write() as connection:
        try:
            connection.ensure_connection(max_retries=0)
        except Exception as error:
            raise PsmlError(
                f"Cannot reach the broker at {connection.as_uri()}: {error}\n"
                "Is `psml serve` running with the same home, or the same PSML_BROKER_URL?"
            ) from None
