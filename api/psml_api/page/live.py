"""A preview, in a helper that remembers its user's last tables and kernels.

So a slider's move neither reads a file nor compiles.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from psml_api.admission import dataset_of, table_file, with_saved_model
from psml_api.helpers.serving import Allowance
from psml_core.data.covariate_table import read_covariate_table
from psml_core.data.panel import Panel
from psml_core.errors import InputError, PsmlError
from psml_core.indices.expansion import data_to_read
from psml_core.job.data import DataSpec
from psml_core.job.schema import validate
from psml_core.job.spec import Job, parse_job
from psml_core.plan.plan import read_panel
from psml_core.plan.preview import Designs, Recent, better_charts, data_chart, problem_of
from psml_core.report.charts import Chart
from psml_core.report.pages import equations_fragment
from psml_db import datasets
from psml_db.database import Database

View = dict[str, Any]

# Reading a large table takes seconds, but only once. It may take so many times a preview's limit.
_READING_ALLOWANCE = 3

# Their keys hold the ids of data sets, which never change.
_TABLES, _DATA_CHARTS = Recent[Panel](2), Recent[Chart | None](2)
_TABLES_IN_USE, _DESIGNS = Recent[tuple[Panel, Panel | None]](1), Designs()


def better_views(
    database: Database, user_id: int, draft: dict[str, Any], is_sketch: bool
) -> Iterator[View | Allowance]:
    """Each has more than the one before: the equations, the data, and then simulations."""
    view: View = {"chart": None}

    def table(key: str, read: Callable[[], Panel]) -> Generator[View | Allowance, None, Panel]:
        if key not in _TABLES:
            seconds = _READING_ALLOWANCE * database.settings.preview_seconds
            yield view | {"reading": f"A table could not be read within {seconds:g} s."}
            yield Allowance(seconds)
            with np.errstate(all="ignore"):
                _TABLES.get(key, read)
            yield Allowance(database.settings.preview_seconds)
            yield view
        return _TABLES.get(key, read)

    def read_data() -> Panel:
        name, content = datasets.read(database, user_id, spec.dataset or "")
        return read_panel(spec, content, name)

    def read_covariates() -> Panel:
        assert job.covariates is not None
        file = table_file(database, user_id, job.covariates, "covariates")
        return read_covariate_table(job.covariates, file, data)

    try:
        with suppress(InputError):
            data_draft = draft.get("data")
            doses = {"nonmem": data_draft.get("nonmem")} if isinstance(data_draft, dict) else {}
            job = with_saved_model(database, user_id, parse_job(draft | {"data": doses}))
            view["equations"] = equations_fragment(job, [])
        spec = validate(DataSpec, draft.get("data"), "data")
        if spec.nonmem and any("[" in name for name in spec.nonmem.compartments):
            spec = data_to_read(with_saved_model(database, user_id, parse_job(draft)))
        # Asked each time: the helper may have served another user, or the data set be deleted.
        if dataset_of(database, user_id, spec, "data") is None:
            raise InputError("choose a file.", "data.dataset")
        data = yield from table(key := spec.model_dump_json(), read_data)
        columns = tuple(draft["observe"]) if isinstance(draft.get("observe"), dict) else ()
        view["chart"] = _DATA_CHARTS.get(
            (key, columns), lambda: data_chart(data.unused_copy(), columns)
        )
        yield view
        job, covariates = with_saved_model(database, user_id, parse_job(draft)), None
        if job.covariates is not None:
            dataset_of(database, user_id, job.covariates, "covariates")
            covariates = yield from table(key + job.covariates.model_dump_json(), read_covariates)
        problem = problem_of(job, *_for_this_job(job, data, covariates))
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


def _for_this_job(job: Job, data: Panel, covariates: Panel | None) -> tuple[Panel, Panel | None]:
    """Copies of the tables, which serve the job while only its parameters' values change."""
    names = tuple((name, parameter.by) for name, parameter in job.parameters.items())
    return _TABLES_IN_USE.get(
        (job.model_dump_json(exclude={"parameters"}), names),
        lambda: (data.unused_copy(), covariates and covariates.unused_copy()),
    )
