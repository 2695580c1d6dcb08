"""The Result and the Comparison that users get: the records, with shortcuts to their report.

Templates and Matplotlib load on first use.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import PrivateAttr

from psml_core.job.spec import Job
from psml_core.results.comparison import Ranking, rank
from psml_core.results.fields import ResultFields
from psml_core.results.records import frame_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from psml_core.report.charts import Chart


class Result(ResultFields):
    """The answer to a job. Fields that its kind or method does not give are None."""

    # Not in the JSON, which is the same wherever the data came from.
    _job: Job | None = PrivateAttr(None)

    def figures(self, series: Sequence[str] | None = None) -> "dict[str, Figure]":
        """Every picture that this result has the numbers for, by name.

        Of many series only the first are drawn, unless `series` names some.
        """
        from psml_core.report.figures import charts_of

        return _drawn(charts_of(self, self._job, series))

    def table(self, name: str = "estimates", tidy: bool = False) -> "DataFrame":
        """One of the tables that `psml table` prints.

        A `tidy` table over time has a row for each quantity, and a column for each index.
        """
        from psml_core.report.tables import table_of

        return frame_of(table_of(self, name, tidy))

    def report(
        self, path: str | os.PathLike[str] | None = None, series: Sequence[str] | None = None
    ) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from psml_core.report.figures import charts_of
        from psml_core.report.pages import report_page

        page = report_page(self, self._job, charts_of(self, self._job, series))
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def _repr_html_(self) -> str:
        from psml_core.report.pages import summary_fragment

        return summary_fragment(self)


def with_job(result: Result, job: Job) -> Result:
    """Let the result's report show the model, and the job that reproduces it."""
    result._job = job
    return result


class Comparison(Ranking):
    """The lowest AIC comes first."""

    # In that order. Not in the JSON, so one that was read from it has only its ranking.
    _results: dict[str, Result] = PrivateAttr({})

    def figures(self) -> "dict[str, Figure]":
        """The fits' curves over the data, and their estimates side by side."""
        from psml_core.report.figures import comparison_charts

        return _drawn(comparison_charts(self._results)) if self._results else {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Comparison) and dict(self) == dict(other)

    def _repr_html_(self) -> str:
        from psml_core.report.pages import comparison_fragment

        return comparison_fragment(self, self._results)


def compare(results: Mapping[str, Result]) -> Comparison:
    """Rank fits, given by name. Fits to different data, or on different scales, are refused."""
    comparison = Comparison(**dict(rank(results)))
    comparison._results = in_order(comparison, results)
    return comparison


def in_order(ranking: Ranking, results: Mapping[str, Result]) -> dict[str, Result]:
    return {fit.name: results[fit.name] for fit in ranking.fits}


def _drawn(charts: "Mapping[str, Chart]") -> "dict[str, Figure]":
    from psml_core.report.canvas import draw

    return {name: draw(chart) for name, chart in charts.items()}
