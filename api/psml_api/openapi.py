"""Describe the bodies that routes parse for themselves, which FastAPI cannot see."""

from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from psml_core import limits
from psml_core.job.spec import AUTO, KALMAN

_REFERENCE = "#/components/schemas/{model}"


def json_body(shape: type[BaseModel], example: dict[str, Any]) -> dict[str, Any]:
    schema = {"$ref": _REFERENCE.format(model=shape.__name__)}
    content = {"application/json": {"schema": schema, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


def file_body() -> dict[str, Any]:
    file = {"type": "string", "format": "binary", "maxLength": limits.FILE_BYTES}
    form = {
        "type": "object",
        "properties": {"file": file},
        "required": ["file"],
        "maxProperties": 11,
    }
    content = {
        "multipart/form-data": {"schema": form},
        "application/octet-stream": {"schema": file},
    }
    return {"requestBody": {"required": True, "content": content}}


def add_schemas(app: FastAPI, *shapes: type[BaseModel]) -> None:
    generate = app.openapi

    @cache
    def complete() -> dict[str, Any]:
        # Imported late: the API's own process has no other use for the numerical stack.
        from psml_core.engines.particles.samplers import SAMPLERS
        from psml_core.model.measurement import ERRORS

        _, found = models_json_schema([(s, "validation") for s in shapes], ref_template=_REFERENCE)
        # The job's schema leaves these names to the classes that have them.
        found["$defs"]["MethodSpec"]["properties"]["name"]["enum"] = [AUTO, KALMAN, *SAMPLERS]
        found["$defs"]["ObservationSpec"]["properties"]["error"]["enum"] = list(ERRORS)
        document = generate()
        document["components"]["schemas"].update(found["$defs"])
        return document

    app.openapi = complete  # type: ignore[method-assign]
