"""New jobs that go on from a finished one, and give a fresh job's numbers.

Nothing is redone, unless an earlier release finished it. Then the new job begins at the beginning,
with the stored job's data and seed.
"""

from fastapi import APIRouter, Response
from pydantic import Field

from psml_api.admission import accepted, is_of_this_release, once_for, plan_of, stored_inputs
from psml_api.bodies import Body, SmallBody
from psml_api.dependencies import IdempotencyKey, Key, UserId
from psml_api.helpers.apart import Apart
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import JobStatus
from psml_core import limits
from psml_core.errors import InputError
from psml_core.job.schema import Spec, validate
from psml_core.job.spec import ForecastSpec, Job, ProfileSpec, parse_job
from psml_db import contents, jobs, submissions
from psml_db.database import Database
from psml_db.errors import ConflictError

router = APIRouter(prefix="/jobs/{id}", tags=["continuations"], responses=documented(404, 409, 413))


class Extension(Spec):
    replicates: int = Field(ge=2, le=limits.REPLICATES, description="The new total.")


@router.post("/extend", status_code=202, openapi_extra=json_body(Extension, {"replicates": 2000}))
async def extend_bootstrap(
    apart: Apart,
    user_id: UserId,
    id: Key,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue a bootstrap that starts with a finished one's fit and replicates."""
    return accepted(await apart.value(_extend, id, body, key), user_id, response)


def _extend(
    database: Database, user_id: int, source_id: str, body: Body, key: str | None
) -> jobs.JobRecord:
    once = once_for(key, f"extend {source_id!a} ".encode() + body.read())
    if found := submissions.earlier(database, user_id, once):
        return found
    source = _source(database, user_id, source_id, "bootstrap")
    total = validate(Extension, body.json()).replicates
    if total <= source.stage_units:
        raise InputError(
            f"is the new total, so it must exceed the job's {source.stage_units}.", "replicates"
        )
    inputs = stored_inputs(database, source.id)
    longer = inputs.job.bootstrap.model_copy(update={"replicates": total})
    plan = plan_of(inputs._replace(job=inputs.job.model_copy(update={"bootstrap": longer})))
    if not is_of_this_release(source):
        return submissions.add(database, user_id, plan.job, plan.first_stage(), once, source.id)
    stage = contents.read_stage(database, source.id, source.stage_number)
    stage = stage.model_copy(update={"units": total})
    return submissions.extend(database, user_id, source.id, plan.job, stage, once)


@router.post("/profile", status_code=202, openapi_extra=json_body(ProfileSpec, {"points": 21}))
async def add_profile(
    apart: Apart,
    user_id: UserId,
    id: Key,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue the profiles of a finished fit or bootstrap."""
    return accepted(await apart.value(_go_on, id, "profile", body, key), user_id, response)


@router.post("/forecast", status_code=202, openapi_extra=json_body(ForecastSpec, {"horizon": 5}))
async def add_forecast(
    apart: Apart,
    user_id: UserId,
    id: Key,
    body: SmallBody,
    response: Response,
    key: IdempotencyKey = None,
) -> JobStatus:
    """Queue a forecast from a finished fit or, with parameter uncertainty, from a bootstrap."""
    return accepted(await apart.value(_go_on, id, "forecast", body, key), user_id, response)


def _go_on(
    database: Database, user_id: int, source_id: str, kind: str, body: Body, key: str | None
) -> jobs.JobRecord:
    once = once_for(key, f"{kind} {source_id!a} ".encode() + body.read())
    if found := submissions.earlier(database, user_id, once):
        return found
    source = _source(database, user_id, source_id, "fit", "bootstrap")
    inputs = stored_inputs(database, source.id)
    plan = plan_of(inputs._replace(job=_as_kind(inputs.job, kind, body.settings())))
    if not is_of_this_release(source):
        return submissions.add(database, user_id, plan.job, plan.first_stage(), once, source.id)
    last = contents.read_stage(database, source.id, source.stage_number)
    outputs = contents.all_outputs(database, source.id, source.stage_number, last.units)
    return submissions.add(
        database, user_id, plan.job, plan.following_on(last, outputs), once, source.id
    )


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
    return job
