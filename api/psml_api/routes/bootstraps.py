"""What only a bootstrap offers: an early look, and its replicates."""

import json
from collections.abc import AsyncIterator
from itertools import chain, islice

from fastapi import APIRouter, Response
from pydantic import TypeAdapter

from psml_api import replicates_csv
from psml_api.admission import is_of_this_release, plan_of, stored_inputs
from psml_api.dependencies import Key, Transfer
from psml_api.downloads import CSV, described, download
from psml_api.finished import result_text, weighed
from psml_api.helpers.apart import Apart, as_json
from psml_api.helpers.lanes import READING
from psml_api.problems import documented
from psml_api.views import Provisional
from psml_core.plan.units import REPLICATES, Failure, Replicate
from psml_core.report.shortcuts import Result
from psml_db import contents, jobs
from psml_db.database import Database
from psml_db.errors import ConflictError, NotFoundError

router = APIRouter(prefix="/jobs/{id}", tags=["bootstraps"], responses=documented(404, 409))

# Bounds the cost of a look; more would hardly move an interval.
_PROVISIONAL_REPLICATES = 10_000
_REPLICATE: TypeAdapter[Replicate | Failure] = TypeAdapter(Replicate | Failure)


@router.get("/provisional", response_model=Provisional)
async def read_provisional(apart: Apart, id: Key) -> Response:
    """Intervals from the replicates finished so far; 409 until there are two."""
    return await apart.answer(_look, id)


def _look(database: Database, user_id: int, job_id: str) -> Response:
    job = _bootstrap(database, user_id, job_id)
    if job.status in ("succeeded", "failed"):
        raise ConflictError(f"The job has {job.status}; ask for its result.")
    # Only an unbroken run from the first: those that finish early are no fair sample.
    finished = contents.read_outputs(database, job.id, job.stage_number)
    outputs = list(islice(finished, _PROVISIONAL_REPLICATES))
    if job.stage_name != REPLICATES or len(outputs) < 2:
        raise ConflictError(f"The job is {job.status}, and has no two replicates yet.")
    plan = plan_of(stored_inputs(database, job.id))
    stage = contents.read_stage(database, job.id, job.stage_number)
    result = plan.advance(stage if is_of_this_release(job) else plan.adopted(stage), outputs)
    assert isinstance(result, Result)
    assert result.replicates is not None
    found = Provisional(
        replicates_used=result.replicates.succeeded,
        replicates_failed=result.replicates.failed,
        replicates_requested=stage.units,
        level=result.level,
        estimates=result.estimates,
        standard_errors=result.standard_errors,
        intervals=result.intervals,
        warnings=result.warnings,
    )
    return as_json(found)


@router.get("/replicates", response_class=Response, responses=described(CSV))
async def download_replicates(apart: Apart, id: Key, _: Transfer) -> Response:
    """A finished bootstrap's replicates as CSV, the failed ones too."""
    names, total = await apart.value(_outline, id, lanes=READING)

    async def parts() -> AsyncIterator[str]:
        """A part at a time, since a million replicates would fill the memory."""
        done = 0
        while done < total:
            text, done = await apart.value(_rows, id, names, done, lanes=READING)
            yield text

    return download(f"replicates-{id}.csv", CSV, parts())


def _outline(database: Database, user_id: int, job_id: str) -> tuple[list[str], int]:
    """The names of the estimates, and the number of replicates."""
    job = _bootstrap(database, user_id, job_id)
    return list(json.loads(result_text(database, user_id, job.id))["intervals"]), job.stage_units


def _rows(
    database: Database, user_id: int, job_id: str, names: list[str], done: int
) -> tuple[str, int]:
    """Some rows that follow the first `done`, and how many are done then."""
    job = weighed(database, user_id, job_id)
    stored = list(chain(*contents.next_batches(database, job.id, job.stage_number, done)))
    if not stored:
        raise NotFoundError("job", job_id)
    replicates = map(_REPLICATE.validate_python, stored)
    return replicates_csv.lines(names, replicates, done), done + len(stored)


def _bootstrap(database: Database, user_id: int, job_id: str) -> jobs.JobRecord:
    job = jobs.get(database, user_id, job_id)
    if job.kind != "bootstrap":
        raise ConflictError(f"The job's kind is {job.kind}; only a bootstrap has replicates.")
    return job
