"""Save, list, read and delete models."""

import json
from typing import Any
from urllib.parse import quote as url_quote

from fastapi import APIRouter, Response

from psml_api.bodies import Body, SmallBody
from psml_api.dependencies import Db, Deleting, Key, Paging, Transfer, UserId
from psml_api.helpers.apart import Apart, as_json
from psml_api.helpers.lanes import READING, weigh, weigh_items
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import Page, SavedModel
from psml_core.errors import InputError, quote
from psml_core.job.schema import Text, validate
from psml_core.model.builtins import BUILTINS, Template
from psml_core.problem.templates import check_template
from psml_db import models
from psml_db.database import Database

router = APIRouter(tags=["models"])


class NewModel(Template):
    name: Text


_BODY = json_body(
    NewModel,
    {
        "name": "decay",
        "model": {
            "states": ["X"],
            "parameters": ["k", "sigma"],
            "drift": {"X": "-k*X"},
            "diffusion": {"X": "sigma"},
        },
    },
)


@router.post(
    "/models",
    status_code=201,
    response_model=SavedModel,
    responses=documented(409, 413),
    openapi_extra=_BODY,
)
async def save_model(apart: Apart, body: SmallBody) -> Response:
    """Check a model and save it, with its defaults. Jobs can then give its name as `model`."""
    return await apart.stored(_save, body)


def _save(database: Database, user_id: int, body: Body) -> Response:
    new = validate(NewModel, body.json())
    if new.name in BUILTINS and not BUILTINS[new.name].gives_way:
        raise InputError(f"{quote(new.name)} is a built-in model. Choose another name.", "name")
    check_template(new)
    description = new.model.model_dump_json(exclude_unset=True)
    defaults = new.model_dump_json(exclude={"name", "model"}, exclude_unset=True)
    saved = models.add(database, user_id, new.name, description, defaults)
    return as_json(_view(saved), 201, f"/v1/models/{url_quote(saved.name)}")


@router.get("/builtins")
def list_builtins() -> dict[str, Any]:
    """The built-in models by name, with their default starts and bounds."""
    return {name: found.model_dump(exclude_unset=True) for name, found in BUILTINS.items()}


@router.get("/models", response_model=Page[SavedModel])
async def list_models(apart: Apart, paging: Paging, _: Transfer) -> Response:
    """Your saved models, by name."""
    return await apart.answer(_list, paging.limit, paging.offset, lanes=READING)


def _list(database: Database, user_id: int, limit: int, offset: int) -> Response:
    weigh(models.stored_size(database, user_id))
    found = models.page(database, user_id, limit, offset)
    weigh_items(len(found))
    return as_json(Page(items=[_view(model) for model in found]))


@router.get("/models/{name}", response_model=SavedModel, responses=documented(404))
async def read_model(apart: Apart, name: Key) -> Response:
    return await apart.answer(_read, name, lanes=READING)


def _read(database: Database, user_id: int, name: str) -> Response:
    weigh(models.stored_size(database, user_id))
    return as_json(_view(models.get(database, user_id, name)))


@router.delete("/models/{name}", status_code=204, responses=documented(404))
def delete_model(database: Db, user_id: UserId, name: Key, delete: Deleting) -> None:
    """Jobs that were already accepted keep their model."""
    delete(lambda: models.remove(database, user_id, name))


def _view(saved: models.Model) -> SavedModel:
    parts = {"model": json.loads(saved.description), **json.loads(saved.defaults)}
    return SavedModel.model_validate(vars(saved) | parts)
