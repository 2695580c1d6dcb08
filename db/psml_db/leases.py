"""A worker's side of the queue. It may write only while its attempt's token is the batch's."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sqlalchemy import Connection, insert, select, update

from psml_core.result import Result
from psml_core.stage import Output, Stage
from psml_core.version import __version__
from psml_db import transitions
from psml_db.database import Database, now
from psml_db.keys import new_id
from psml_db.tables import batches, datasets, documents, jobs, outputs, stages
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
    return Lease(batch_id, token, job.id, job.stage_number, units)


def renew(database: Database, lease: Lease, seconds: float) -> bool:
    with database.write() as connection:
        renewed = connection.execute(
            update(batches)
            .where(batches.c.id == lease.batch_id, batches.c.token == lease.token)
            .values(expires_at=now(connection) + seconds)
        )
        return renewed.rowcount > 0


def read_inputs(database: Database, job_id: str) -> tuple[str, bytes | None, str | None]:
    """The job's JSON, and the bytes and name of its data set."""
    query = (
        select(documents.c.content, datasets.c.content, datasets.c.name)
        .select_from(jobs.join(documents).outerjoin(datasets))
        .where(jobs.c.id == job_id, documents.c.role == "job")
    )
    with database.read() as connection:
        row = connection.execute(query).first()
    if row is None:
        raise LeaseLostError
    return row[0], row[1], row[2]


def read_stage(database: Database, job_id: str, number: int) -> Stage:
    query = select(stages.c.description).where(stages.c.job_id == job_id, stages.c.number == number)
    with database.read() as connection:
        description = connection.scalar(query)
    if description is None:
        raise LeaseLostError
    return Stage.model_validate(json.loads(description))


def read_outputs(database: Database, job_id: str, stage_number: int) -> list[Output]:
    """In the order of their units."""
    query = (
        select(outputs.c.content)
        .where(outputs.c.job_id == job_id, outputs.c.stage_number == stage_number)
        .order_by(outputs.c.first_unit)
    )
    with database.read() as connection:
        return [output for content in connection.scalars(query) for output in json.loads(content)]


def store_outputs(
    database: Database, lease: Lease, units: int, content: str, seconds: float
) -> None:
    """Keep `content`, the JSON list of the first `units` outputs, and hand back the rest."""
    with _closing(database, lease) as (connection, job):
        left = lease.units[units:]
        if left:
            transitions.add_batch(connection, job.id, left.start, len(left))
        if units:
            measured = seconds / units
            smoothed = (measured + (job.unit_seconds or measured)) / 2
            transitions.update_job(connection, job.id, unit_seconds=smoothed)
            transitions.add_outputs(connection, job, lease.units.start, units, content)


def store_stage(database: Database, lease: Lease, stage: Stage) -> None:
    with _closing(database, lease) as (connection, job):
        number = job.stage_number + 1
        transitions.update_job(
            connection,
            job.id,
            units_before=job.units_before + job.stage_units,
            **transitions.stage_columns(number, stage),
        )
        transitions.add_stage(connection, job.id, number, stage)


def store_result(database: Database, lease: Lease, result: Result) -> None:
    content = result.model_dump_json()
    with _closing(database, lease) as (connection, job):
        connection.execute(insert(documents).values(job_id=job.id, role="result", content=content))
        transitions.update_job(connection, job.id, units_after=0)
        transitions.end_job(connection, job.id, "succeeded")


def store_failure(database: Database, lease: Lease, error: str) -> None:
    with _closing(database, lease) as (connection, job):
        transitions.end_job(connection, job.id, "failed", error)


@contextmanager
def _closing(database: Database, lease: Lease) -> Iterator[tuple[Connection, AnyRow]]:
    """A transaction that ends the batch, if the lease still holds."""
    with database.write() as connection:
        job = transitions.lock_job(connection, lease.job_id)
        token = connection.scalar(select(batches.c.token).where(batches.c.id == lease.batch_id))
        if job is None or token != lease.token:
            raise LeaseLostError
        transitions.drop_batch(connection, lease.batch_id)
        yield connection, job
