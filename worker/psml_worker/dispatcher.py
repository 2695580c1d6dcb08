"""Move work from SQL to the broker. It keeps no state, so it may die, or run twice."""

import logging
import time
from typing import NoReturn

from psml_db import recovery, scheduling
from psml_db.database import UNAVAILABLE, Database
from psml_db.settings import Settings
from psml_worker.broker import TASK, make_app

_BUSY_PAUSE = 0.02
_IDLE_PAUSE = 0.1
_RETRY_PAUSE = 1.0

logger = logging.getLogger(__name__)


def dispatch(settings: Settings) -> NoReturn:
    database, app = Database(settings), make_app(settings)
    recovery.fail_other_versions(database)
    pause = 0.0
    while True:
        time.sleep(pause)
        try:
            if not scheduling.has_work(database):
                pause = _IDLE_PAUSE
                continue
            recovery.recover_expired(database)
            while batch_id := scheduling.queue_next(database, settings.lease_seconds):
                app.send_task(TASK, args=[batch_id])
            pause = _BUSY_PAUSE
        except UNAVAILABLE as error:
            logger.warning("the database is unavailable: %s", error)
            pause = _RETRY_PAUSE
        except Exception as error:
            # A batch that was not published expires, and is then queued again.
            logger.warning("could not dispatch: %r", error)
            pause = _RETRY_PAUSE
