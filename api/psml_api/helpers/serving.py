"""A helper's life: one request after another, until the API hangs up."""

import errno
import logging
import os
from contextlib import closing, suppress
from typing import NamedTuple

import psutil
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from psml_api.helpers import lanes
from psml_api.helpers.wire import HelperEnd
from psml_core.errors import PsmlError
from psml_db.capacity import is_disk_full
from psml_db.credentials import start_logging
from psml_db.database import UNAVAILABLE, Database

logger = logging.getLogger(__name__)


class End(NamedTuple):
    """Follows the pieces that a request's work has yielded. `memory` is the helper's, in bytes."""

    failure: Exception | None
    memory: int


class Allowance(NamedTuple):
    """Work that has a time limit yields this to have so many seconds from now."""

    seconds: float


def serve(line: HelperEnd) -> None:
    with suppress(EOFError, OSError):
        with line.received() as (settings, lane):
            lanes.enter(lane)
            start_logging(settings, "api")
            os.nice(lane.niceness)
        line.send(os.getpid())
        with closing(Database(settings, 1)) as database:
            while True:
                _answer(line, database)


def _answer(line: HelperEnd, database: Database) -> None:
    failure: Exception | None = None
    with line.received() as (work, arguments):
        try:
            for piece in work(database, *arguments):
                line.send(piece)
        except (PsmlError, lanes.TooHeavyError, OSError) as error:
            failure = error
        except UNAVAILABLE as error:  # It may hold what cannot be pickled.
            is_full, text = is_disk_full(error), str(error)
            failure = OSError(errno.ENOSPC, text) if is_full else PoolTimeoutError(text)
        except Exception as error:
            logger.exception("a request met an internal error")
            failure = RuntimeError(f"a helper met {type(error).__name__}")
    line.send(End(failure, psutil.Process().memory_info().rss))
