"""New jobs that go on from a finished one, redoing nothing and giving a fresh job's numbers."""

from fastapi import APIRouter, Response
from pydantic import Field

from psml_api.admission import accept_once, require_this_release
from psml_api.bodies import SmallBody
from psml_api.dependencies import Db, IdempotencyKey, UserId
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import JobStatus
from psml_core import limits
from psml_core.errors import InputError
from psml_core.job.files import parse_json
from psml_core.job.schema import Spec, validate
from psml_core.job.spec import ForecastSpec, Job, ProfileSpec, parse_job
from psml_core.plan.plan import Plan
from psml_db import contents, jobs, submissions
from psml_db.database import Database
from psml_db.errors import ConflictError
from psml_db.submissions import Idempotency

router = APIRouter(prefix="/jobs/{id}", tags=["continuations"], responses=documented(404, 409, 413))


class Extension(Spec):
    replicates: int = Field(ge=2, le=limits.REPLICATES, description="The new total.")


@router.post("/extend", status_code=202, openapi_extra=json_body(Extension, {"replicates": 2000}))
async def extend_bootstrap(
    database: Db,
    user_id: UserId,
    id: str,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue a bootstrap that starts with a finished one's fit and replicates."""

    def accept(once: Idempotency | None) -> jobs.JobRecord:
        source = _source(database, user_id, id, "bootstrap")
        total = validate(Extension, parse_json(body)).replicates
        if total <= source.stage_units:
            raise InputError(
                f"is the new total, so it must exceed the job's {source.stage_units}.", "replicates"
            )
        job, data, name, covariates = contents.read_inputs(database, source.id)
        longer = job.bootstrap.model_copy(update={"replicates": total})
        plan = Plan(job.model_copy(update={"bootstrap": longer}), data, name, covariates)
        stage = contents.read_stage(database, source.id, source.stage_number)
        stage = stage.model_copy(update={"units": total})
        return submissions.extend(database, user_id, source.id, plan.job, stage, once)

    request = f"extend {id!a} ".encode() + body
    return await accept_once(database, user_id, key, request, accept, response)


@router.post("/profile", status_code=202, openapi_extra=json_body(ProfileSpec, {"points": 21}))
async def add_profile(
    database: Db,
    user_id: UserId,
    id: str,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue the profiles of a finished fit or bootstrap."""
    return await _go_on(database, user_id, id, "profile", body, response, key)


@router.post("/forecast", status_code=202, openapi_extra=json_body(ForecastSpec, {"horizon": 5}))
async def add_forecast(
    database: Db,
    user_id: UserId,
    id: str,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue a forecast from a finished fit or, with parameter uncertainty, from a bootstrap."""
    return await _go_on(database, user_id, id, "forecast", body, response, key)


async def _go_on(
    database: Database,
    user_id: int,
    source_id: str,
    kind: str,
    body: bytes,
    response: Response,
    key: str | None,
) -> JobStatus:
    def accept(once: Idempotency | None) -> jobs.JobRecord:
        source = _source(database, user_id, source_id, "fit", "bootstrap")
        job, data, name, covariates = contents.read_inputs(database, source.id)
        plan = Plan(_as_kind(job, kind, parse_json(body or "{}")), data, name, covariates)
        last = contents.read_stage(database, source.id, source.stage_number)
        outputs = contents.all_outputs(database, source.id, source.stage_number, last.units)
        stage = plan.following_on(last, outputs)
        return submissions.add(database, user_id, plan.job, stage, once, source.id)

    request = f"{kind} {source_id!a} ".encode() + body
    return await accept_once(database, user_id, key, request, accept, response)


def _as_kind(job: Job, kind: str, settings: object) -> Job:
    description = job.model_dump(exclude_unset=True)
    resampling = description.pop("bootstrap", {})
    if kind == "forecast" and job.bootstraps:
        description["bootstrap"] = resampling
    return parse_job(description | {"kind": kind, kind: settings})


def _source(database: Database, user_id: int, job_id: str, *kinds: str) -> jobs.JobRecord:
    job = jobs.get(database, user_id, job_id)
    if job.kind not in kinds:
        raise ConflictError(f"The job's kind is {job.kind}; this needs a {' or a '.join(kinds)}.")
    if job.status != "succeeded":
        raise ConflictError(f"The job is {job.status}; this needs one that succeeded.")
    require_this_release(job)
    return job
