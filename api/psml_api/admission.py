"""Turn a request's body into a job that is known to be runnable, or say what is wrong."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

from anyio import CapacityLimiter, Lock, to_thread
from fastapi import Response

from psml_api.views import JobStatus
from psml_core.errors import InputError, quote, suggest
from psml_core.job.data import DataSpec
from psml_core.job.files import File, parse_json
from psml_core.job.schema import validate
from psml_core.job.spec import Job, parse_job
from psml_core.model.builtins import BUILTINS, Template
from psml_core.plan.plan import Plan
from psml_core.version import __version__
from psml_db import datasets, models, submissions
from psml_db.database import Database
from psml_db.errors import ConflictError, NotFoundError
from psml_db.jobs import JobRecord
from psml_db.submissions import Idempotency

T = TypeVar("T")

_HEAVY_REQUESTS = CapacityLimiter(2)
_TURNS: defaultdict[int, Lock] = defaultdict(Lock)

logger = logging.getLogger(__name__)


async def heavy(user_id: int, work: Callable[[], T]) -> T:
    """Parse and compile on a few threads of their own, to bound memory and keep polls quick.

    A user gets one at a time, so that their thousand submissions hold up nobody else's.
    """
    async with _TURNS[user_id]:
        return await to_thread.run_sync(work, limiter=_HEAVY_REQUESTS)


async def accept_once(
    database: Database,
    user_id: int,
    key: str | None,
    request: bytes,
    accept: Callable[[Idempotency | None], JobRecord],
    response: Response,
) -> JobStatus:
    """Answer with the job that `accept` makes, unless the same key has made one already."""

    def find_or_accept() -> JobRecord:
        once = None if key is None else Idempotency(key, hashlib.sha256(request).hexdigest())
        return submissions.earlier(database, user_id, once) or accept(once)

    job = await heavy(user_id, find_or_accept)
    logger.info("job %s accepted from user %d", job.id, user_id)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return JobStatus.of(job)


def admit(database: Database, user_id: int, body: bytes) -> tuple[Job, Plan]:
    """The job comes back seeded, and with a saved model written out in place of its name."""
    job = parse_job(parse_json(body))
    data, covariates = (_file(database, user_id, job, field) for field in ("data", "covariates"))
    job = _with_saved_model(database, user_id, job).seeded()
    name, content = data or (None, None)
    plan = Plan(job, content, name, covariates)
    plan.preflight()
    return job, plan


def _file(database: Database, user_id: int, job: Job, field: str) -> File | None:
    table: DataSpec = getattr(job, field) or DataSpec()
    if table.path is not None:
        raise InputError(
            f"the server reads no paths. Put the text in {field}.csv, or upload the file to "
            f"/v1/datasets and put its id in {field}.dataset; `psml submit` does that for you.",
            f"{field}.path",
        )
    _require_unicode(table.csv or "", f"{field}.csv")
    try:
        return (
            None
            if table.dataset is None
            else File(*datasets.read(database, user_id, table.dataset))
        )
    except NotFoundError as error:
        raise InputError(str(error), f"{field}.dataset") from None


def require_this_release(job: JobRecord) -> None:
    if job.version != __version__:
        raise ConflictError(
            f"The job's numbers are from psml {job.version} and this is {__version__}, "
            "whose numbers may differ. Submit the job afresh."
        )


def _with_saved_model(database: Database, user_id: int, job: Job) -> Job:
    if not isinstance(job.model, str) or job.model in BUILTINS:
        return job
    try:
        saved = models.get(database, user_id, job.model)
    except NotFoundError:
        hint = suggest(job.model, [*models.names(database, user_id), *BUILTINS])
        raise InputError(
            f"{quote(job.model)} is neither built in nor saved by you. {hint}", "model"
        ) from None
    parts = {"model": parse_json(saved.description), **parse_json(saved.defaults)}
    return validate(Template, parts).written_into(job)


def _require_unicode(text: str, field: str) -> None:
    """JSON can spell half of a surrogate pair, which cannot be stored."""
    try:
        text.encode()
    except UnicodeEncodeError as error:
        row = text.count("\n", 0, error.start) + 1
        raise InputError(
            f"row {row} holds {quote(text[error.start])}, which is not a character.", field
        ) from None
