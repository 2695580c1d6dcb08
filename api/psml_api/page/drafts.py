"""Help with a job that is being written. Nothing here queues, so none of it waits for a worker."""

from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import Field

from psml_api.admission import named_model, table_file, with_saved_model
from psml_api.bodies import Body, JobBody, SmallBody
from psml_api.dependencies import Key
from psml_api.helpers.apart import Apart, as_json
from psml_api.helpers.lanes import LIGHT
from psml_core.errors import InputError
from psml_core.job.data import DataSpec
from psml_core.job.files import File, job_in
from psml_core.job.schema import Formula, Spec, validate
from psml_core.job.spec import Job, parse_job
from psml_core.job.texts import as_file, as_python
from psml_core.model.builtins import Template
from psml_core.report.typesetting import expression, markup, term_of
from psml_db.database import Database

router = APIRouter()


class _Formulas(Spec):
    formulas: Annotated[list[Formula], Field(max_length=20)]


@router.post("/typeset")
async def typeset(apart: Apart, body: SmallBody) -> Response:
    """In the light lane, so that typing never waits for a helper that is compiling."""
    return await apart.answer(_typeset_all, body, lanes=(LIGHT,))


def _typeset_all(_: Database, __: int, body: Body) -> Response:
    return as_json(list(map(_typeset, validate(_Formulas, body.json()).formulas)))


def _typeset(formula: str | float) -> dict[str, str]:
    try:
        term_of(formula)
    except InputError as error:
        return {"error": error.message}
    return {"markup": markup(expression(formula))}


@router.post("/guess")
async def guess_job(apart: Apart, body: SmallBody) -> Response:
    """What `psml init` would write for the draft's `data` and `model`."""
    return await apart.answer(_guess, body)


def _guess(database: Database, user_id: int, body: Body) -> Response:
    from psml_core.plan.guess import guess_data, guess_job

    spec = validate(DataSpec, (draft := body.json_object()).get("data"), "data")
    if (file := table_file(database, user_id, spec, "data")) is None:
        raise InputError("choose a file.", "data.dataset")
    given = {key: draft[key] for key in ("indices", "constants") if draft.get(key)}
    with suppress(InputError):
        if isinstance(model := draft.get("model"), str):
            return as_json(guess_job(named_model(database, user_id, model), file, spec, given)[0])
        return as_json(guess_job(validate(Template, {"model": model}), file, spec, given)[0])
    return as_json({"data": guess_data(file, spec)})


@router.post("/import")
async def import_job(apart: Apart, name: Key, body: JobBody) -> Response:
    return await apart.answer(_import, name, body)


def _import(_: Database, __: int, name: str, body: Body) -> Response:
    return as_json(job_in(File(name, body.read())).model_dump(exclude_unset=True))


@router.post("/export")
async def export_job(apart: Apart, body: SmallBody) -> Response:
    """The draft's tables are named by their paths. A saved model is written out."""
    return await apart.answer(_export, body)


def _export(database: Database, user_id: int, body: Body) -> Response:
    job: Job = with_saved_model(database, user_id, parse_job(body.json()))
    suffix, text = as_file(description := job.model_dump(exclude_unset=True))
    return as_json({"suffix": suffix, "file": text, "python": as_python(description)})
