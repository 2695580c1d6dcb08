"""What only a bootstrap offers: an early look, its replicates, and more of them."""

import json
from itertools import islice

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from psml_api import replicates_csv
from psml_api.admission import accept_once, heavy
from psml_api.bodies import SmallBody
from psml_api.dependencies import Db, IdempotencyKey, UserId
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import JobStatus, Provisional
from psml_core import limits
from psml_core.errors import InputError
from psml_core.job import parse_json
from psml_core.plan import Plan
from psml_core.result import Result
from psml_core.schema import Spec, validate
from psml_core.stages.bootstrap import Bootstrap
from psml_core.version import __version__
from psml_db import contents, jobs, submissions
from psml_db.database import Database
from psml_db.errors import ConflictError
from psml_db.submissions import Idempotency

router = APIRouter(prefix="/jobs/{id}", tags=["bootstraps"], responses=documented(404, 409))

# Bounds the cost of a look; more would hardly move an interval.
_PROVISIONAL_REPLICATES = 10_000


class Extension(Spec):
    replicates: int = Field(ge=2, le=limits.REPLICATES, description="The new total.")


@router.get("/provisional")
async def read_provisional(database: Db, user_id: UserId, id: str) -> Provisional:
    """Intervals from the replicates finished so far; 409 until there are two."""

    def look() -> Provisional:
        job = _bootstrap(database, user_id, id)
        if job.status in ("succeeded", "failed"):
            raise ConflictError(f"The job has {job.status}; ask for its result.")
        _require_this_release(job)
        # Only an unbroken run from the first: those that finish early are no fair sample.
        finished = contents.read_outputs(database, job.id, job.stage_number)
        outputs = list(islice(finished, _PROVISIONAL_REPLICATES))
        if job.stage_name != Bootstrap.name or len(outputs) < 2:
            raise ConflictError(f"The job is {job.status}, and has no two replicates yet.")
        stage = contents.read_stage(database, job.id, job.stage_number)
        result = Plan(*contents.read_inputs(database, job.id)).advance(stage, outputs)
        assert isinstance(result, Result)
        failed = sum("failure" in output for output in outputs)
        return Provisional(
            replicates_used=len(outputs) - failed,
            replicates_failed=failed,
            replicates_requested=stage.units,
            level=result.level,
            estimates=result.estimates,
            standard_errors=result.standard_errors,
            intervals=result.intervals,
            warnings=result.warnings,
        )

    return await heavy(user_id, look)


@router.get(
    "/replicates", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}}
)
def download_replicates(database: Db, user_id: UserId, id: str) -> Response:
    """A finished bootstrap's replicates as CSV, the failed ones too."""
    job = _bootstrap(database, user_id, id)
    names = list(json.loads(jobs.result(database, user_id, id))["intervals"])
    replicates = contents.read_outputs(database, job.id, job.stage_number)
    return StreamingResponse(
        replicates_csv.chunks(names, replicates, job.stage_units),
        media_type="text/csv",
        headers={"Content-Disposition": f'attachment; filename="replicates-{job.id}.csv"'},
    )


@router.post(
    "/extend",
    status_code=202,
    responses=documented(413),
    openapi_extra=json_body(Extension, {"replicates": 2000}),
)
async def extend_bootstrap(
    database: Db,
    user_id: UserId,
    id: str,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue a new job that starts with a finished bootstrap's fit and replicates."""

    def accept(once: Idempotency | None) -> jobs.JobRecord:
        source = _bootstrap(database, user_id, id)
        total = validate(Extension, parse_json(body)).replicates
        if source.status != "succeeded":
            raise ConflictError(f"The job is {source.status}; only one that succeeded can grow.")
        _require_this_release(source)
        if total <= source.stage_units:
            raise InputError(
                f"is the new total, so it must exceed the job's {source.stage_units}.", "replicates"
            )
        job, data, name = contents.read_inputs(database, source.id)
        longer = job.bootstrap.model_copy(update={"replicates": total})
        plan = Plan(job.model_copy(update={"bootstrap": longer}), data, name)
        stage = contents.read_stage(database, source.id, source.stage_number)
        stage = stage.model_copy(update={"units": total})
        return submissions.extend(database, user_id, source.id, plan.job, stage, once)

    request = f"extend {id!a} ".encode() + body
    return await accept_once(database, user_id, key, request, accept, response)


def _bootstrap(database: Database, user_id: int, job_id: str) -> jobs.JobRecord:
    job = jobs.get(database, user_id, job_id)
    if job.kind != "bootstrap":
        raise ConflictError(f"The job's kind is {job.kind}; only a bootstrap has replicates.")
    return job


def _require_this_release(job: jobs.JobRecord) -> None:
    if job.version != __version__:
        raise ConflictError(
            f"The job's replicates are from psml {job.version} and this is {__version__}, "
            "whose numbers may differ. Submit the job afresh."
        )
