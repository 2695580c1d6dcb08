"""Whether the service can answer."""

from fastapi import APIRouter

from psml_api.dependencies import Db
from psml_api.problems import documented
from psml_api.views import Health
from psml_core.version import __version__

router = APIRouter(tags=["service"])


@router.get("/healthz", responses=documented(503))
def check_health(database: Db) -> Health:
    """Needs no token. 503 while the database is away."""
    database.ping()
    return Health(status="ok", version=__version__)
