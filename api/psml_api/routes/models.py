"""Save, list, read and delete models."""

import json
from typing import Any
from urllib.parse import quote as url_quote

from fastapi import APIRouter, Response

from psml_api.admission import heavy
from psml_api.bodies import SmallBody
from psml_api.dependencies import Db, Paging, UserId
from psml_api.openapi import json_body
from psml_api.problems import documented
from psml_api.views import Page, SavedModel
from psml_core.errors import InputError, quote
from psml_core.job.files import parse_json
from psml_core.job.schema import Text, validate
from psml_core.model.builtins import BUILTINS, Template
from psml_db import models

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


@router.post("/models", status_code=201, responses=documented(409, 413), openapi_extra=_BODY)
async def save_model(
    database: Db, user_id: UserId, body: SmallBody, response: Response
) -> SavedModel:
    """Check a model and save it, with its defaults. Jobs can then give its name as `model`."""

    def save() -> models.Model:
        new = validate(NewModel, parse_json(body))
        if new.name in BUILTINS:
            raise InputError(f"{quote(new.name)} is a built-in model. Choose another name.", "name")
        new.check()
        description = new.model.model_dump_json(exclude_unset=True)
        defaults = new.model_dump_json(exclude={"name", "model"}, exclude_unset=True)
        return models.add(database, user_id, new.name, description, defaults)

    saved = await heavy(user_id, save)
    response.headers["Location"] = f"/v1/models/{url_quote(saved.name)}"
    return _view(saved)


@router.get("/builtins")
def list_builtins() -> dict[str, Any]:
    """The built-in models by name, with their default starts and bounds."""
    return {name: found.model_dump(exclude_unset=True) for name, found in BUILTINS.items()}


@router.get("/models")
def list_models(database: Db, user_id: UserId, paging: Paging) -> Page[SavedModel]:
    """Your saved models, by name."""
    found = models.page(database, user_id, paging.limit, paging.offset)
    return Page(items=[_view(model) for model in found])


@router.get("/models/{name}", responses=documented(404))
def read_model(database: Db, user_id: UserId, name: str) -> SavedModel:
    return _view(models.get(database, user_id, name))


@router.delete("/models/{name}", status_code=204, responses=documented(404))
def delete_model(database: Db, user_id: UserId, name: str) -> None:
    """Jobs that were already accepted keep their model."""
    models.remove(database, user_id, name)


def _view(saved: models.Model) -> SavedModel:
    parts = {"model": json.loads(saved.description), **json.loads(saved.defaults)}
    return SavedModel.model_validate(vars(saved) | parts)
