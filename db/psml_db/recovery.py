"""Find the work that a dead worker or a forgetful broker has lost."""

import json
import logging

from sqlalchemy import Connection, select

from psml_core.version import __version__
from psml_db import transitions
from psml_db.database import Database, now
from psml_db.tables import batches, jobs
from psml_db.transitions import ACTIVE, AnyRow

ATTEMPTS = 3
# Past this the job fails, or one whose every unit is fatal would kill workers for days.
ABANDONED_UNITS = 10

_REASON = f"its worker process died or stopped answering {ATTEMPTS} times"

logger = logging.getLogger(__name__)


def recover_expired(database: Database) -> None:
    with database.read() as connection:
        expired = batches.c.expires_at < now(connection)
        found = connection.execute(select(batches.c.id, batches.c.job_id).where(expired)).all()
    for batch_id, job_id in found:
        with database.write() as connection:
            job = transitions.lock_job(connection, job_id)
            batch = connection.execute(
                select(batches).where(batches.c.id == batch_id, expired).with_for_update()
            ).first()
            if job is not None and batch is not None:
                _recover(connection, job, batch)


def fail_other_versions(database: Database) -> None:
    """End the jobs that another release began: one result must not mix two releases' numbers."""
    foreign = select(jobs).where(jobs.c.status.in_(ACTIVE), jobs.c.version != __version__)
    with database.write() as connection:
        for job in connection.execute(foreign.with_for_update()).all():
            error = f"The service went from psml {job.version} to {__version__}. Submit it again."
            transitions.end_job(connection, job.id, "failed", error)


def _recover(connection: Connection, job: AnyRow, batch: AnyRow) -> None:
    died = batch.state == "running"
    if died:
        logger.warning("job %s: attempt %d at a batch went silent", job.id, batch.attempts)
    if died and batch.units > 1 and batch.attempts > 1:
        # One of these units may be fatal. Alone, it cannot take the others with it.
        transitions.drop_batch(connection, batch.id)
        for unit in range(batch.first_unit, batch.first_unit + batch.units):
            transitions.add_batch(connection, job.id, unit, 1)
    elif not died or batch.attempts < ATTEMPTS:
        transitions.update_batch(connection, batch.id, state="waiting", token=None, expires_at=None)
    elif batch.units == 0 or job.units_abandoned >= ABANDONED_UNITS:
        error = f"The work was given up: {_REASON}. It may need more memory than a worker has."
        transitions.end_job(connection, job.id, "failed", error)
    else:
        transitions.drop_batch(connection, batch.id)
        transitions.update_job(connection, job.id, units_abandoned=job.units_abandoned + 1)
        failure = json.dumps([{"failure": _REASON}])
        transitions.add_outputs(connection, job, batch.first_unit, 1, failure)
