"""Jobs as their owners see them."""

from dataclasses import dataclass, fields

from sqlalchemy import ColumnElement, Connection, and_, delete, insert, select

from psml_core.job import Job
from psml_core.stage import Stage
from psml_core.version import __version__
from psml_db import datasets
from psml_db.database import Database, now
from psml_db.errors import ConflictError, NotFoundError
from psml_db.keys import new_id, possible
from psml_db.tables import documents, jobs
from psml_db.transitions import ACTIVE, add_stage, end_job, stage_columns


@dataclass(frozen=True)
class JobRecord:
    id: str
    name: str | None
    kind: str
    seed: int
    status: str
    error: str | None
    dataset_id: str | None
    stage_name: str
    stage_units: int
    stage_done: int
    units_before: int
    units_after: int
    created_at: float
    started_at: float | None
    finished_at: float | None

    @property
    def done(self) -> int:
        return self.units_before + self.stage_done

    @property
    def total(self) -> int:
        return self.units_before + self.stage_units + self.units_after


_SELECT = select(*(jobs.c[field.name] for field in fields(JobRecord)))


def add(database: Database, user_id: int, job: Job, first_stage: Stage) -> JobRecord:
    """Accept a checked and seeded job. Its units get rows only as they are dispatched."""
    job_id, description = new_id(), job.to_json()
    with database.write() as connection:
        if job.data.dataset is not None:
            datasets.hold(connection, user_id, job.data.dataset)
        connection.execute(
            insert(jobs).values(
                id=job_id,
                user_id=user_id,
                dataset_id=job.data.dataset,
                name=job.name,
                kind=job.kind,
                seed=job.seed,
                version=__version__,
                status="queued",
                units_before=0,
                units_abandoned=0,
                created_at=now(connection),
                **stage_columns(0, first_stage),
            )
        )
        connection.execute(insert(documents).values(job_id=job_id, role="job", content=description))
        add_stage(connection, job_id, 0, first_stage)
        return _find(connection, user_id, job_id)


def page(database: Database, user_id: int, limit: int, offset: int) -> list[JobRecord]:
    query = _SELECT.where(jobs.c.user_id == user_id).order_by(jobs.c.created_at.desc(), jobs.c.id)
    with database.read() as connection:
        return [JobRecord(*row) for row in connection.execute(query.limit(limit).offset(offset))]


def get(database: Database, user_id: int, job_id: str) -> JobRecord:
    with database.read() as connection:
        return _find(connection, user_id, job_id)


def result(database: Database, user_id: int, job_id: str) -> str:
    """The result's JSON."""
    with database.read() as connection:
        job = _find(connection, user_id, job_id)
        if job.status in ACTIVE:
            raise ConflictError(f"The job is {job.status} and has no result yet.")
        if job.status == "cancelled":
            raise ConflictError("The job was cancelled and has no result.")
        if job.status == "failed":
            raise ConflictError(f"The job failed: {job.error}")
        content: str | None = connection.scalar(
            select(documents.c.content).where(
                documents.c.job_id == job_id, documents.c.role == "result"
            )
        )
    if content is None:
        raise NotFoundError("job", job_id)
    return content


def cancel(database: Database, user_id: int, job_id: str) -> JobRecord:
    """A job that has already ended stays as it is."""
    with database.write() as connection:
        if _find(connection, user_id, job_id, lock=True).status in ACTIVE:
            end_job(connection, job_id, "cancelled")
        return _find(connection, user_id, job_id)


def remove(database: Database, user_id: int, job_id: str) -> None:
    with database.write() as connection:
        job = _find(connection, user_id, job_id, lock=True)
        connection.execute(delete(jobs).where(jobs.c.id == job_id))
        if job.dataset_id is not None:
            datasets.let_go(connection, job.dataset_id)


def _find(connection: Connection, user_id: int, job_id: str, lock: bool = False) -> JobRecord:
    query = _SELECT.where(_owned(user_id, job_id))
    row = connection.execute(query.with_for_update() if lock else query).first()
    if row is None:
        raise NotFoundError("job", job_id)
    return JobRecord(*row)


def _owned(user_id: int, job_id: str) -> ColumnElement[bool]:
    return and_(jobs.c.id == possible("job", job_id), jobs.c.user_id == user_id)
