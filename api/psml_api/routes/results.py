"""What a finished job gives: its result, tables and report, and its rank among others."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from psml_api.dependencies import Key, Transfer
from psml_api.downloads import CSV, HTML, described, download, shown_json
from psml_api.finished import job_with_paths, result_text, results_by_name, stored_result
from psml_api.helpers.apart import Apart, as_json
from psml_api.helpers.lanes import READING
from psml_api.problems import documented
from psml_core.report.shortcuts import Comparison, Result, with_job
from psml_core.report.tables import TableName, table_csv, table_of
from psml_core.results.comparison import rank
from psml_db.database import Database

router = APIRouter(tags=["results"], responses=documented(404, 409))

Series = Annotated[list[Key] | None, Query(max_length=200, description="The series to draw.")]
Tidy = Annotated[bool, Query(description="A row for each quantity, and a column for each index.")]
JobIds = Annotated[list[Key], Query(min_length=2, max_length=50, description="Each job's id.")]


@router.get("/jobs/{id}/result", response_model=Result)
async def read_result(apart: Apart, id: Key, _: Transfer) -> Response:
    """409 until there is a result, and for a job that failed or was cancelled."""
    return await apart.answer(_result, id, lanes=READING)


def _result(database: Database, user_id: int, job_id: str) -> Response:
    return shown_json(f"result-{job_id}.json", result_text(database, user_id, job_id))


@router.get("/jobs/{id}/report", response_class=Response, responses=described(HTML))
async def download_report(apart: Apart, id: Key, _: Transfer, series: Series = None) -> Response:
    """One self-contained HTML file: tables, pictures, the model and the job."""
    return await apart.answer(_report, id, series)


def _report(database: Database, user_id: int, job_id: str, series: list[str] | None) -> Response:
    result = with_job(stored_result(database, user_id, job_id), job_with_paths(database, job_id))
    return download(f"report-{job_id}.html", HTML, result.report(series=series))


@router.get("/jobs/{id}/tables/{name}", response_class=Response, responses=described(CSV))
async def download_table(
    apart: Apart, id: Key, name: TableName, _: Transfer, tidy: Tidy = False
) -> Response:
    """One of the result's tables, as CSV."""
    return await apart.answer(_table, id, name, tidy)


def _table(database: Database, user_id: int, job_id: str, name: str, tidy: bool) -> Response:
    table = table_of(stored_result(database, user_id, job_id), name, tidy)
    return download(f"{name}{'-tidy' * tidy}-{job_id}.csv", CSV, "".join(table_csv(table)))


@router.get("/comparison", response_model=Comparison)
async def compare_jobs(apart: Apart, job: JobIds) -> Response:
    """Rank fits by AIC. 422 if their data or their observation scales differ."""
    return await apart.answer(_rank, job)


def _rank(database: Database, user_id: int, job_ids: list[str]) -> Response:
    return as_json(Comparison(**dict(rank(results_by_name(database, user_id, job_ids)))))
