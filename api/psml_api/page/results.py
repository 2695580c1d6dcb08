"""A result, and a comparison, as markup with places for charts."""

from fastapi import APIRouter, Response

from psml_api.dependencies import Key, Transfer
from psml_api.finished import job_with_paths, results_by_name, stored_result
from psml_api.helpers.apart import Apart
from psml_api.routes.results import JobIds, Series
from psml_core.report.pages import comparison_fragment, report_article
from psml_core.report.shortcuts import in_order
from psml_core.report.tables import table_names
from psml_core.results.comparison import rank
from psml_core.results.records import Timed
from psml_db import jobs
from psml_db.database import Database

router = APIRouter()


@router.get("/jobs/{id}")
async def view_result(apart: Apart, id: Key, _: Transfer, series: Series = None) -> Response:
    return await apart.answer(_result, id, series)


def _result(database: Database, user_id: int, job_id: str, series: list[str] | None) -> Response:
    from psml_api.page.charts import with_charts
    from psml_core.report.figures import charts_of

    result, job = stored_result(database, user_id, job_id), job_with_paths(database, job_id)
    charts, table = charts_of(result, job, series), result.forecast or result.simulations
    return with_charts(
        {
            "markup": report_article(result, job, dict.fromkeys(charts)),
            "charts": charts,
            "tables": (tables := table_names(result)),
            "tidy": [x for x in tables if result.indices and isinstance(getattr(result, x), Timed)],
            "series": list(dict.fromkeys((table and table.series) or ())),
        }
    )


@router.get("/comparison")
async def view_comparison(apart: Apart, job: JobIds, _: Transfer) -> Response:
    return await apart.answer(_comparison, job)


def _comparison(database: Database, user_id: int, job_ids: list[str]) -> Response:
    from psml_api.page.charts import with_charts
    from psml_core.report.figures import comparison_charts

    found = [jobs.get(database, user_id, job_id) for job_id in dict.fromkeys(job_ids)]
    names = [job.name or job.model or job.kind for job in found]
    # A number in front tells them apart even where a legend cuts them short.
    names = [f"{number}. {name}" for number, name in enumerate(names, 1)]
    results = dict(zip(names, results_by_name(database, user_id, job_ids).values(), strict=True))
    ranking = rank(results)
    charts = comparison_charts(ordered := in_order(ranking, results))
    return with_charts({"markup": comparison_fragment(ranking, ordered, charts), "charts": charts})
