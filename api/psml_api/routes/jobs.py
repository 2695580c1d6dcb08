"""Submit, follow and end jobs."""

import logging
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from psml_api.admission import accepted, admit, once_for
from psml_api.bodies import Body, JobBody
from psml_api.dependencies import Db, Deleting, IdempotencyKey, Key, Paging, Transfer, UserId
from psml_api.downloads import BYTES, described, download, shown_json
from psml_api.finished import weighed
from psml_api.helpers.apart import Apart, as_json
from psml_api.helpers.lanes import READING, weigh_items
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import JobStatus, Page, Status
from psml_core.job.files import parse_request
from psml_core.job.spec import Job, Kind, parse_job
from psml_db import contents, jobs, scheduling, submissions
from psml_db.database import Database
from psml_db.errors import NotFoundError

router = APIRouter(tags=["jobs"])
logger = logging.getLogger(__name__)

_BODY = json_body(
    Job,
    {
        "kind": "fit",
        "model": "ou",
        "data": {"csv": "t,X\n0,1\n1,0.7\n2,0.6\n3,0.3\n4,0.4\n5,0.1\n6,0.3\n7,0.2\n", "time": "t"},
        "seed": 1,
    },
)


@router.post("/jobs", status_code=202, responses=documented(413), openapi_extra=_BODY)
async def submit_job(
    apart: Apart, user_id: UserId, body: JobBody, response: Response, key: IdempotencyKey = None
) -> JobStatus:
    """Check a job and queue it. A refusal names the field, row or expression at fault."""
    return accepted(await apart.value(_submit, body, key), user_id, response)


def _submit(database: Database, user_id: int, body: Body, key: str | None) -> jobs.JobRecord:
    once = once_for(key, content := body.read())
    if found := submissions.earlier(database, user_id, once):
        return found
    plan = admit(database, user_id, job := parse_job(parse_request(content)))
    named = job.model if isinstance(job.model, str) else None
    return submissions.add(database, user_id, plan.job, plan.first_stage(), once, model_name=named)


@router.post(
    "/check", response_model=dict[str, Any], responses=documented(413), openapi_extra=_BODY
)
async def check_job(apart: Apart, body: JobBody) -> Response:
    """Make the checks of a submission and show what was understood, without queueing."""
    return await apart.answer(_check, body)


def _check(database: Database, user_id: int, body: Body) -> Response:
    return as_json(admit(database, user_id, parse_job(body.json())).summary())


@router.get("/jobs", response_model=Page[JobStatus])
async def list_jobs(
    apart: Apart,
    paging: Paging,
    status: Status | None = None,
    kind: Kind | None = None,
    name: Annotated[str | None, Query(max_length=200, description="Any part of the name.")] = None,
) -> Response:
    """Your jobs, newest first."""
    filters = {"status": status, "kind": kind, "name": name}
    return await apart.answer(_list, paging.limit, paging.offset, filters, lanes=READING)


def _list(
    database: Database, user_id: int, limit: int, offset: int, filters: dict[str, str | None]
) -> Response:
    found = jobs.page(database, user_id, limit, offset, **filters)
    weigh_items(len(found))
    return as_json(Page(items=[JobStatus.of(job) for job in found]))


@router.get("/jobs/{id}", responses=documented(404))
def read_job(database: Db, user_id: UserId, id: Key) -> JobStatus:
    job = jobs.get(database, user_id, id)
    return JobStatus.of(job, scheduling.seconds_left_in_stage(database, user_id, job))


@router.get("/jobs/{id}/job", response_model=dict[str, Any], responses=documented(404))
async def read_description(apart: Apart, id: Key, _: Transfer) -> Response:
    """The job as it was accepted: with its seed, and a saved model written out."""
    return await apart.answer(_description, id, lanes=READING)


def _description(database: Database, user_id: int, job_id: str) -> Response:
    description = contents.read_description(database, weighed(database, user_id, job_id).id)
    return shown_json(f"job-{job_id}.json", description)


@router.get(
    "/jobs/{id}/data", response_class=Response, responses=described(BYTES) | documented(404)
)
async def download_data(apart: Apart, id: Key, _: Transfer) -> Response:
    """The job's data, byte for byte, even if its data set has been deleted."""
    return await apart.answer(_data, id, lanes=READING)


def _data(database: Database, user_id: int, job_id: str) -> Response:
    job, content, name, _ = contents.read_inputs(database, weighed(database, user_id, job_id).id)
    return download(name or "data.csv", BYTES, content or job.data.csv or "")


@router.get(
    "/jobs/{id}/covariates", response_class=Response, responses=described(BYTES) | documented(404)
)
async def download_covariates(apart: Apart, id: Key, _: Transfer) -> Response:
    """The job's covariate table, byte for byte."""
    return await apart.answer(_covariates, id, lanes=READING)


def _covariates(database: Database, user_id: int, job_id: str) -> Response:
    job, _, _, file = contents.read_inputs(database, weighed(database, user_id, job_id).id)
    if job.covariates is None:
        raise NotFoundError("covariate table of the job", job_id)
    name, content = file or ("covariates.csv", job.covariates.csv or "")
    return download(name, BYTES, content)


@router.post("/jobs/{id}/cancel", responses=documented(404))
def cancel_job(database: Db, user_id: UserId, id: Key) -> JobStatus:
    """Stop a job. One that has already ended stays as it is."""
    job = jobs.cancel(database, user_id, id)
    logger.info("job %s: its owner asked to cancel it; it is %s", job.id, job.status)
    return JobStatus.of(job)


@router.delete("/jobs/{id}", status_code=204, responses=documented(404))
def delete_job(database: Db, user_id: UserId, id: Key, delete: Deleting) -> None:
    """Stop a job if it is running, and remove it with its result."""
    delete(lambda: jobs.remove(database, user_id, id))
    logger.info("job %s deleted", id)
