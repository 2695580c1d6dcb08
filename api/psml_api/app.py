"""Put the API together."""

from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from anyio import Semaphore
from fastapi import APIRouter, Depends, FastAPI
from fastapi_offline import FastAPIOffline

from psml_api import metrics, problems, web
from psml_api.dependencies import TRANSFERS_EACH, authenticate
from psml_api.helpers.pool import Pool
from psml_api.openapi import add_schemas
from psml_api.page import drafts, previews, welcome, worked_examples
from psml_api.page import results as page_results
from psml_api.rate_limit import RateLimit
from psml_api.routes import (
    account,
    admin,
    bootstraps,
    continuations,
    datasets,
    health,
    jobs,
    models,
    results,
)
from psml_core.job.spec import Job
from psml_core.version import __version__
from psml_db.database import Database


def make_app(database: Database) -> FastAPI:
    helpers = Pool(database.settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        async with aclosing(helpers):
            yield

    app: FastAPI = FastAPIOffline(
        lifespan=lifespan,
        title="psml",
        version=__version__,
        summary="Fit stochastic differential equations to sparse time series.",
        generate_unique_id_function=lambda route: route.name,
        # The default would send the document's address to an outside validator.
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.database, app.state.helpers = database, helpers
    app.state.transfers = defaultdict(lambda: Semaphore(TRANSFERS_EACH))
    # By user: the means to end their preview that is under way.
    app.state.previews = {}
    # When a write last found the disk full, unless something was deleted since.
    app.state.full_at = None
    app.state.rate_limit = RateLimit(database.settings.requests_per_minute)
    problems.install(app)
    metrics.install(app, database)
    for resource in (jobs, results, bootstraps, continuations, datasets, models, account, admin):
        app.include_router(
            resource.router,
            prefix="/v1",
            dependencies=[Depends(authenticate)],
            responses=problems.documented(401, 422, 429, 503, 507),
        )
    page = APIRouter(prefix="/page", include_in_schema=False)
    for part in (drafts, previews, page_results, worked_examples):
        page.include_router(part.router, dependencies=[Depends(authenticate)])
    page.include_router(welcome.router)
    app.include_router(page)
    app.include_router(health.router)
    web.install(app)
    add_schemas(app, Job, models.NewModel, continuations.Extension, admin.NewUser, problems.Problem)
    return app
