"""How the service is doing."""

import time
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from psml_api import scratch
from psml_api.dependencies import Db, require_admin
from psml_api.problems import documented
from psml_api.views import Health
from psml_core.version import __version__
from psml_db import monitoring
from psml_db.capacity import has_no_space

router = APIRouter(tags=["service"])

# For how long a write that found the disk full is held against it.
_FULL_SECONDS = 60
_BROKER: dict[bool | None, Literal["ok", "unreachable", "unknown"]] = {
    True: "ok",
    False: "unreachable",
    None: "unknown",
}


@router.get("/healthz", responses=documented(422, 503))
def check_health(
    request: Request,
    database: Db,
    strict: Annotated[bool, Query(description="Answer 503 when degraded, too.")] = False,
) -> Health:
    """Needs no token. 503 while the database is away."""
    live = monitoring.liveness(database)
    full_at = request.app.state.full_at
    is_full = has_no_space(database) or bool(full_at and time.monotonic() - full_at < _FULL_SECONDS)
    has_scratch = scratch.is_usable()
    is_well = live.broker_is_up and live.workers and has_scratch and not is_full
    health = Health(
        status="ok" if is_well else "degraded",
        database="full" if is_full else "ok",
        broker=_BROKER[live.broker_is_up],
        temporary_folder="ok" if has_scratch else "unusable",
        dispatchers=live.dispatchers,
        workers=live.workers,
        version=__version__,
    )
    if strict and health.status != "ok":
        raise HTTPException(
            503,
            f"The service is degraded. Database: {health.database}; broker: {health.broker}; "
            f"temporary folder: {health.temporary_folder}; "
            f"dispatchers: {health.dispatchers}; workers: {health.workers}.",
        )
    return health


@router.get(
    "/metrics",
    response_class=Response,
    dependencies=[Depends(require_admin)],
    responses={200: {"content": {"text/plain": {}}}, **documented(401, 403, 429, 503)},
)
def read_metrics(request: Request) -> Response:
    """For Prometheus, with an admin's token."""
    return Response(generate_latest(request.app.state.metrics), media_type=CONTENT_TYPE_LATEST)
