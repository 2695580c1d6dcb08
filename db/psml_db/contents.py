"""Read what a job holds: its inputs, stages and outputs. The caller has checked whose it is."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from pydantic import JsonValue
from sqlalchemy import func, select

from psml_core.job.files import File, parse_json
from psml_core.job.spec import Job, parse_job
from psml_core.plan.units import StageStart
from psml_db.database import Database
from psml_db.errors import NotFoundError
from psml_db.tables import datasets, documents, jobs, outputs, stages

_ROWS_AT_ONCE = 20


class JobInputs(NamedTuple):
    """A job and its data sets, as a `Plan` takes them."""

    job: Job
    data: bytes | None
    name: str | None
    covariates: File | None


def read_inputs(database: Database, job_id: str) -> JobInputs:
    second = datasets.alias()
    tables = jobs.join(documents).outerjoin(datasets, datasets.c.id == jobs.c.dataset_id)
    query = (
        select(
            documents.c.content,
            datasets.c.content,
            datasets.c.name,
            second.c.name,
            second.c.content,
        )
        .select_from(tables.outerjoin(second, second.c.id == jobs.c.covariates_id))
        .where(jobs.c.id == job_id, documents.c.role == "job")
    )
    with database.read() as connection:
        row = connection.execute(query).first()
    if row is None:
        raise NotFoundError("job", job_id)
    covariates = None if row[3] is None else File(row[3], row[4])
    return JobInputs(parse_job(parse_json(row[0])), row[1], row[2], covariates)


def stored_size(database: Database, job_id: str) -> int:
    """Of the job with its data sets."""
    is_read = datasets.c.id.in_([jobs.c.dataset_id, jobs.c.covariates_id])
    files = select(func.coalesce(func.sum(datasets.c.size), 0)).where(is_read).scalar_subquery()
    with database.read() as connection:
        return int(connection.scalar(select(jobs.c.size + files).where(jobs.c.id == job_id)) or 0)


def read_description(database: Database, job_id: str) -> str:
    """The job's JSON, as it was accepted."""
    query = select(documents.c.content).where(
        documents.c.job_id == job_id, documents.c.role == "job"
    )
    with database.read() as connection:
        if (description := connection.scalar(query)) is None:
            raise NotFoundError("job", job_id)
    return str(description)


def read_stage(database: Database, job_id: str, number: int) -> StageStart:
    query = select(stages.c.description).where(stages.c.job_id == job_id, stages.c.number == number)
    with database.read() as connection:
        description = connection.scalar(query)
    if description is None:
        raise NotFoundError("job", job_id)
    return StageStart.model_validate(json.loads(description))


def all_outputs(
    database: Database, job_id: str, stage_number: int, units: int
) -> Iterator[JsonValue]:
    """Those of a finished stage. Fewer must not pass for all, if the job is deleted meanwhile."""
    count = 0
    for output in read_outputs(database, job_id, stage_number):
        count += 1
        yield output
    if count != units:
        raise NotFoundError("job", job_id)


def read_outputs(database: Database, job_id: str, stage_number: int) -> Iterator[JsonValue]:
    """The outputs of units 0, 1, 2 and so on, up to the first that is unfinished."""
    unit = 0
    while True:
        batches = next_batches(database, job_id, stage_number, unit)
        yield from chain.from_iterable(batches)
        if len(batches) < _ROWS_AT_ONCE:
            return
        unit += sum(map(len, batches))


def next_batches(
    database: Database, job_id: str, stage_number: int, unit: int
) -> list[list[JsonValue]]:
    """The outputs of the next few batches, from `unit` 0 or from where the last few ended."""
    query = (
        select(outputs.c.first_unit, outputs.c.content)
        .where(outputs.c.job_id == job_id, outputs.c.stage_number == stage_number)
        .where(outputs.c.first_unit >= unit)
        .order_by(outputs.c.first_unit)
        .limit(_ROWS_AT_ONCE)
    )
    with database.read() as connection:
        rows = connection.execute(query).all()
    batches = []
    for first_unit, content in rows:
        if first_unit != unit:
            break
        batches.append(found := json.loads(content))
        unit += len(found)
    return batches
