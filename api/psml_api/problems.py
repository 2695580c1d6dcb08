"""Every error, turned in one place into RFC 9457 problem details."""

import json
import logging
import time
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from psml_core.errors import InputError, PsmlError
from psml_db.capacity import is_disk_full
from psml_db.database import UNAVAILABLE
from psml_db.errors import ConflictError, NotFoundError, QuotaError, TooLargeError
from psml_db.keys import storable

MEDIA_TYPE = "application/problem+json"

logger = logging.getLogger(__name__)


class Problem(BaseModel):
    """RFC 9457 problem details."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    field: str | None = Field(None, description="The field at fault, if there is one.")


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {
        status: {"description": HTTPStatus(status).phrase, "content": content}
        for status in statuses
    }


def install(app: FastAPI) -> None:
    expected = (
        PsmlError,
        HTTPException,
        RequestValidationError,
        ClientDisconnect,
        OSError,
        *UNAVAILABLE,
    )
    for kind in (*expected, Exception):
        app.add_exception_handler(kind, _translate)


async def _translate(request: Request, error: Exception) -> Response:
    match error:
        case InputError():
            return _problem(422, str(error), error.field)
        case NotFoundError():
            return _problem(404, str(error))
        case ConflictError():
            return _problem(409, str(error))
        case TooLargeError():
            return _problem(413, str(error))
        case QuotaError():
            return _problem(429, str(error), headers={"Retry-After": "60"})
        case PsmlError():
            return _problem(422, str(error))
        case HTTPException():
            return _problem(error.status_code, error.detail, headers=error.headers)
        case RequestValidationError():
            first = error.errors()[0]
            field = next(part for part in reversed(first["loc"]) if isinstance(part, str))
            return _problem(422, f"{field}: {first['msg']}.", field)
        case ClientDisconnect():
            return _problem(400, "The request ended before it was answered.")
    if is_disk_full(error):
        logger.error("the disk is full: %s", error)
        request.app.state.full_at = time.monotonic()
        return _problem(
            507, "The service's disk is full. Delete some jobs or data sets, or tell its admin."
        )
    if isinstance(error, OSError):
        logger.error("a request met an internal error", exc_info=error)
    if isinstance(error, UNAVAILABLE):
        logger.warning("the database is unavailable: %s", error)
        return _problem(503, "The database is unavailable.", headers={"Retry-After": "5"})
    return _problem(500, "Internal error; the service's log has the details.")


def _problem(
    status: int, detail: str, field: str | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    problem = Problem(
        title=HTTPStatus(status).phrase,
        status=status,
        detail=storable(detail),
        field=field and storable(field),
    )
    return Response(json.dumps(problem.model_dump(exclude_none=True)), status, headers, MEDIA_TYPE)
