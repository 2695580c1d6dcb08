"""A worker's side of the queue. It may write only while its attempt's token is the batch's."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic

from sqlalchemy import Connection, insert, select, update

from psml_core.plan.units import StageStart
from psml_core.report.shortcuts import Result
from psml_core.version import __version__
from psml_db import quotas, transitions
from psml_db.database import Database, now
from psml_db.keys import new_id
from psml_db.tables import batches, documents, outputs, stages
from psml_db.transitions import AnyRow


class LeaseLostError(Exception):
    """The job has ended, or the batch has gone to another worker."""


@dataclass(frozen=True)
class Lease:
    batch_id: str
    token: str
    job_id: str
    stage_number: int
    # Empty for the batch that closes the stage.
    units: range
    user_id: int
    # By the worker's own monotonic clock; and the seconds that the job had had by then.
    claimed_at: float
    spent_before: float
    # What its units should take, at the job's recent pace; 0 until that is known.
    expected_seconds: float

    @property
    def seconds(self) -> float:
        return monotonic() - self.claimed_at


def claim(database: Database, batch_id: str, seconds: float) -> Lease | None:
    """None if the batch is taken, done or cancelled, so a task may arrive any number of times."""
    with database.write() as connection:
        job_id = connection.scalar(select(batches.c.job_id).where(batches.c.id == batch_id))
        job = None if job_id is None else transitions.lock_job(connection, job_id)
        if job is None or job.version != __version__:
            return None
        token, time = new_id(), now(connection)
        batch = connection.execute(
            update(batches)
            .where(batches.c.id == batch_id, batches.c.state == "queued")
            .values(
                state="running",
                token=token,
                overrun=None,
                attempts=batches.c.attempts + 1,
                expires_at=time + seconds,
            )
            .returning(batches.c.first_unit, batches.c.units)
        ).first()
        if batch is None:
            return None
        if job.status == "queued":
            transitions.update_job(connection, job.id, status="running", started_at=time)
    units = range(batch.first_unit, batch.first_unit + batch.units)
    return Lease(
        batch_id,
        token,
        job.id,
        job.stage_number,
        units,
        job.user_id,
        monotonic(),
        job.spent_seconds,
        batch.units * (job.unit_seconds or 0),
    )


def renew(database: Database, lease: Lease, seconds: float) -> bool:
    with database.write() as connection:
        renewed = connection.execute(
            update(batches)
            .where(batches.c.id == lease.batch_id, batches.c.token == lease.token)
            .values(expires_at=now(connection) + seconds)
        )
        return renewed.rowcount > 0


def surrender(database: Database, lease: Lease, overrun: str) -> None:
    """End the attempt now, as its process is about to be killed for overrunning a limit."""
    with database.write() as connection:
        connection.execute(
            update(batches)
            .where(batches.c.id == lease.batch_id, batches.c.token == lease.token)
            .values(token=None, expires_at=0, overrun=overrun)
        )


def forgive(database: Database, lease: Lease) -> None:
    """Take back a lost attempt that says nothing about its units: its worker was only cut off."""
    with database.write() as connection:
        connection.execute(
            update(batches)
            .where(batches.c.id == lease.batch_id, batches.c.attempts > 0)
            .values(attempts=batches.c.attempts - 1)
        )


def store_outputs(
    database: Database, lease: Lease, units: int, content: str, seconds: float
) -> None:
    """Keep `content`, the JSON list of the first `units` outputs, and hand back the rest."""
    with _closing(database, lease, seconds) as (connection, job):
        if units and not _has_room(connection, database, job, len(content)):
            return
        left = lease.units[units:]
        if left:
            transitions.add_batch(connection, job.id, left.start, len(left))
        if units:
            measured = seconds / units
            smoothed = (measured + (job.unit_seconds or measured)) / 2
            transitions.update_job(connection, job.id, unit_seconds=smoothed)
            transitions.add_outputs(connection, job, lease.units.start, units, content)


def store_stage(database: Database, lease: Lease, stage: StageStart) -> None:
    growth = len(stage.model_dump_json())
    with _closing(database, lease) as (connection, job):
        for column in (outputs.c.content, stages.c.description):
            growth -= transitions.stored_length(connection, column, job.id)
        if _has_room(connection, database, job, growth):
            before = job.units_before + job.stage_units
            transitions.replace_stage(
                connection, job, stage, units_before=before, size=job.size + growth
            )


def store_result(database: Database, lease: Lease, result: Result) -> None:
    content = result.model_dump_json()
    with _closing(database, lease) as (connection, job):
        if _has_room(connection, database, job, len(content)):
            connection.execute(
                insert(documents).values(job_id=job.id, role="result", content=content)
            )
            transitions.update_job(
                connection,
                job.id,
                units_after=0,
                size=job.size + len(content),
                verdict_level=result.verdict.level,
                verdict_reason=result.verdict.reason,
            )
            transitions.end_job(connection, job.id, "succeeded")


def store_failure(database: Database, lease: Lease, error: str) -> None:
    with _closing(database, lease) as (connection, job):
        transitions.end_job(connection, job.id, "failed", error)


def _has_room(connection: Connection, database: Database, job: AnyRow, growth: int) -> bool:
    """If its user has none, the job fails."""
    settings = database.settings
    if (
        growth <= 0
        or quotas.stored_bytes(connection, job.user_id) + growth <= quotas.allowed(settings).bytes
    ):
        return True
    error = (
        f"What it found would exceed your storage quota of {settings.quota_storage_mib:g} MiB. "
        "Delete some jobs, data sets or models, and run it again."
    )
    transitions.end_job(connection, job.id, "failed", error)
    return False


@contextmanager
def _closing(
    database: Database, lease: Lease, seconds: float = 0
) -> Iterator[tuple[Connection, AnyRow]]:
    """A transaction that ends the batch, if the lease still holds, and counts its time."""
    seconds = max(seconds, lease.seconds)
    with database.write() as connection:
        quotas.lock_user(connection, lease.user_id)
        job = transitions.lock_job(connection, lease.job_id)
        token = connection.scalar(select(batches.c.token).where(batches.c.id == lease.batch_id))
        if job is None or token != lease.token:
            raise LeaseLostError
        transitions.drop_batch(connection, lease.batch_id)
        transitions.update_job(
            connection,
            job.id,
            spent_seconds=job.spent_seconds + seconds,
            turn_seconds=(job.turn_seconds or 0) + seconds,
        )
        yield connection, job
