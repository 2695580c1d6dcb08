"""Turn a request's body into a job that is known to be runnable, or say what is wrong.

Most of this runs in a helper.
"""

import hashlib
import logging
from typing import TYPE_CHECKING

from fastapi import Response

from psml_api.helpers.lanes import weigh
from psml_api.views import JobStatus
from psml_core.errors import InputError, quote, suggest
from psml_core.job.data import DataSpec
from psml_core.job.events import default_events
from psml_core.job.files import File, parse_json
from psml_core.job.schema import validate
from psml_core.job.spec import Job
from psml_core.model.builtins import BUILTINS, Template
from psml_core.version import __version__
from psml_db import contents, datasets, models
from psml_db.contents import JobInputs
from psml_db.database import Database
from psml_db.errors import NotFoundError
from psml_db.jobs import JobRecord
from psml_db.submissions import Idempotency

if TYPE_CHECKING:
    from psml_core.plan.plan import Plan

logger = logging.getLogger(__name__)


def once_for(key: str | None, request: bytes) -> Idempotency | None:
    return None if key is None else Idempotency(key, hashlib.sha256(request).hexdigest())


def accepted(job: JobRecord, user_id: int, response: Response) -> JobStatus:
    logger.info("job %s accepted from user %d", job.id, user_id)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return JobStatus.of(job)


def plan_of(inputs: JobInputs) -> "Plan":
    # Imported late: only helpers need the numerical stack.
    from psml_core.plan.plan import Plan

    return Plan(*inputs)


def stored_inputs(database: Database, job_id: str) -> JobInputs:
    weigh(contents.stored_size(database, job_id))
    return contents.read_inputs(database, job_id)


def admit(database: Database, user_id: int, job: Job) -> "Plan":
    """Its job is seeded, and has a saved model written out in place of its name."""
    data, covariates = (
        table_file(database, user_id, job.data, "data"),
        table_file(database, user_id, job.covariates, "covariates"),
    )
    name, content = data or (None, None)
    job = with_saved_model(database, user_id, job).seeded()
    plan = plan_of(JobInputs(job, content, name, covariates))
    plan.preflight()
    return plan


def table_file(database: Database, user_id: int, table: DataSpec | None, field: str) -> File | None:
    if (dataset := dataset_of(database, user_id, table, field)) is None:
        return None
    weigh(dataset.size)
    return File(*datasets.read(database, user_id, dataset.id))


def dataset_of(
    database: Database, user_id: int, table: DataSpec | None, field: str
) -> datasets.Dataset | None:
    """The user's data set that a job's table names, if it names one."""
    table = table or DataSpec()
    if table.path is not None:
        raise InputError(
            f"the server reads no paths. Put the text in {field}.csv, or upload the file to "
            f"/v1/datasets and put its id in {field}.dataset; `psml submit` does that for you.",
            f"{field}.path",
        )
    _require_unicode(table.csv or "", f"{field}.csv")
    try:
        return None if table.dataset is None else datasets.get(database, user_id, table.dataset)
    except NotFoundError as error:
        raise InputError(str(error), f"{field}.dataset") from None


def is_of_this_release(job: JobRecord) -> bool:
    """Only then can its stored stage be gone on from: one result never mixes two releases."""
    return job.version == __version__


def with_saved_model(database: Database, user_id: int, job: Job) -> Job:
    if not isinstance(job.model, str):
        return job
    if (saved := named_model(database, user_id, job.model)) is BUILTINS.get(job.model):
        return job
    events = default_events(saved.events, job.data)
    return saved.model_copy(update={"events": events}).written_into(job)


def named_model(database: Database, user_id: int, name: str) -> Template:
    if name in BUILTINS and not BUILTINS[name].gives_way:
        return BUILTINS[name]
    try:
        saved = models.get(database, user_id, name)
    except NotFoundError:
        if name in BUILTINS:
            return BUILTINS[name]
        hint = suggest(name, [*models.names(database, user_id), *BUILTINS])
        raise InputError(
            f"{quote(name)} is neither built in nor saved by you. {hint}", "model"
        ) from None
    parts = {"model": parse_json(saved.description), **parse_json(saved.defaults)}
    return validate(Template, parts)


def _require_unicode(text: str, field: str) -> None:
    """JSON can spell half of a surrogate pair, which cannot be stored."""
    try:
        text.encode()
    except UnicodeEncodeError as error:
        row = text.count("\n", 0, error.start) + 1
        raise InputError(
            f"row {row} holds {quote(text[error.start])}, which is not a character.", field
        ) from None
