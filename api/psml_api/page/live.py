"""A preview, in a helper that remembers its user's last tables and kernels.

So a slider's move neither reads a file nor compiles.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from psml_api.admission import dataset_of, with_saved_model
from psml_core.data.covariate_table import read_covariate_table
from psml_core.data.panel import Panel
from psml_core.data.reading import first_lines
from psml_core.errors import InputError, PsmlError
from psml_core.job.data import DataSpec
from psml_core.job.files import File
from psml_core.job.schema import validate
from psml_core.job.spec import Job, parse_job
from psml_core.plan.plan import read_panel
from psml_core.plan.preview import LIVE, Designs, Recent, better_charts, data_chart, problem_of
from psml_core.report.charts import Chart
from psml_core.report.pages import equations_fragment
from psml_db import datasets
from psml_db.database import Database

# Of a text file. That is read in a second or two, and holds many more rows than are shown.
_MOST_BYTES = 4 * 2**20
_ONLY_THE_START = (
    f"The preview reads only the first {_MOST_BYTES >> 20} MiB of this file; Check reads all of it."
)

# Their keys hold the ids of data sets, which never change.
_TABLES, _DATA_CHARTS = Recent[Panel](2), Recent[Chart | None](2)
_TABLES_IN_USE, _DESIGNS = Recent[tuple[Panel, Panel | None]](1), Designs()


def better_views(
    database: Database, user_id: int, draft: dict[str, Any], is_sketch: bool
) -> Iterator[dict[str, Any]]:
    """Each has more than the one before: the equations, the data, and then simulations."""
    view = dict[str, Any](chart=None)
    try:
        with suppress(InputError):
            job = with_saved_model(database, user_id, parse_job(draft | {"data": {}}))
            view["equations"] = equations_fragment(job, [])
            yield view
        spec = validate(DataSpec, draft.get("data"), "data")
        # Asked each time: the helper may have served another user, or the data set be deleted.
        if (dataset := dataset_of(database, user_id, spec, "data")) is None:
            raise InputError("choose a file.", "data.dataset")
        panel = _TABLES.get(key := spec.model_dump_json(), lambda: _data(database, user_id, spec))
        if dataset.size > _MOST_BYTES and panel.table.delimiter:
            view["remark"] = _ONLY_THE_START
        columns = tuple(draft["observe"]) if isinstance(draft.get("observe"), dict) else ()
        view["chart"] = _DATA_CHARTS.get(
            (key, columns), lambda: data_chart(panel.unused_copy(), columns, LIVE)
        )
        yield view
        job = with_saved_model(database, user_id, parse_job(draft))
        problem = problem_of(job, *_tables(database, user_id, job, panel))
        view["warnings"] = [warning.model_dump() for warning in problem.warnings]
        for chart in better_charts(job, problem, _DESIGNS, is_sketch):
            yield view | {"chart": chart}
    except PsmlError as error:
        yield view | {"fault": {"message": str(error), "field": getattr(error, "field", None)}}


def warm_up() -> None:
    """Load the loops that previews share, so that no preview's time goes on that."""
    model = {"states": ["X"], "drift": {"X": "-X^3*sin(t)^2"}, "diffusion": {"X": "0.1"}}
    job = parse_job({"model": model, "data": {"csv": "t,X\n0,9\n1,0.7\n2,0.4\n", "time": "t"}})
    list(better_charts(job, problem_of(job, read_panel(job.data, None, None), None), Designs()))


def _data(database: Database, user_id: int, spec: DataSpec) -> Panel:
    name, content = datasets.read(database, user_id, spec.dataset or "")
    return read_panel(spec, first_lines(content, _MOST_BYTES), name)


def _tables(database: Database, user_id: int, job: Job, data: Panel) -> tuple[Panel, Panel | None]:
    """Copies for this job alone, which serve it while only its parameters' values change."""
    spec, dataset = job.covariates, dataset_of(database, user_id, job.covariates, "covariates")

    def read_covariates() -> Panel:
        assert spec is not None
        file = File(*datasets.read(database, user_id, dataset.id)) if dataset else None
        with np.errstate(all="ignore"):
            return read_covariate_table(spec, file, data)

    def copies() -> tuple[Panel, Panel | None]:
        key = job.model_dump_json(include={"data", "covariates"})
        second = _TABLES.get(key, read_covariates).unused_copy() if spec else None
        return data.unused_copy(), second

    names = tuple((name, parameter.by) for name, parameter in job.parameters.items())
    return _TABLES_IN_USE.get((job.model_dump_json(exclude={"parameters"}), names), copies)
