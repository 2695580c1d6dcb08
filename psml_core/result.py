"""What a job answers. Strict JSON: a value that is not finite is null."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import Field, PrivateAttr

from psml_core.job import Job, Kind
from psml_core.records import Forecast, Profile, Record, Residuals, Simulations, States

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An end is None where the data set no limit.
Interval = tuple[float | None, float | None]


class Notice(Record):
    """A warning: `code` is for programs, and `message` says what to do."""

    code: str
    message: str


class MethodUsed(Record):
    """What ran. Rows are `substeps` steps apart, or more where `max_step` asks for it."""

    name: str
    paths: int
    substeps: int
    max_step: float | None = None
    resampled: bool = False
    # What `auto` measured: how far each moves the estimate, in standard errors.
    monte_carlo_error: float | None = None
    euler_bias: float | None = None


class LambdaPoint(Record):
    penalty: float = Field(alias="lambda")
    estimates: dict[str, float | None]
    rho: float | None
    prediction_error: float | None
    converged: bool


class Replicates(Record):
    """`failures` counts the failed replicates by their reason."""

    requested: int
    succeeded: int
    failed: int
    failures: dict[str, int] = {}


class Diagnostics(Record):
    """How the paths fared at the reported parameters."""

    effective_sample_size: float
    smallest_effective_sample_size: float
    boundary_fraction: float
    lost_fraction: float


class Timing(Record):
    compile_s: float
    compute_s: float


class Histogram(Record):
    """`outside` counts the replicates beyond the edges, which are even or `logarithmic`."""

    edges: list[float]
    counts: list[int]
    outside: int
    logarithmic: bool


class Scored(Record):
    """What the likelihood is of, for one column. Only fits that agree in this can be compared."""

    column: str
    values: int
    sha256: str
    # A probability is of a cell this wide; a density has none.
    scale: Literal["density", "probability"]
    resolution: float | None


class Result(Record):
    """The answer to a job. Fields that its kind or method does not give are None."""

    kind: Kind
    estimates: dict[str, float | None]
    fixed: list[str] = []
    standard_errors: dict[str, float | None] | None = None
    monte_carlo_errors: dict[str, float | None] | None = None
    correlations: dict[str, dict[str, float | None]] | None = None
    intervals: dict[str, Interval | None] | None = None
    level: float | None = None
    loglik: float | None = None
    loglik_se: float | None = None
    logliks: list[float | None] | None = None
    aic: float | None = None
    bic: float | None = None
    scored: list[Scored] | None = None
    rho: float | None = None
    penalty: float | None = Field(None, alias="lambda")
    prediction_error: float | None = None
    lambda_path: list[LambdaPoint] | None = None
    method: MethodUsed
    converged: bool | None = None
    warnings: list[Notice] = []
    diagnostics: Diagnostics | None = None
    replicates: Replicates | None = None
    evaluations: int
    timing: Timing
    seed: int
    version: str
    histograms: dict[str, Histogram] | None = None
    profiles: dict[str, Profile] | None = None
    forecast: Forecast | None = None
    states: States | None = None
    residuals: Residuals | None = None
    simulations: Simulations | None = None

    # Not in the JSON, which is the same wherever the data came from.
    _job: Job | None = PrivateAttr(None)

    def figures(self) -> "dict[str, Figure]":
        """Every picture that this result has the numbers for, by name."""
        from psml_core.presentation.figures import draw_figures

        return draw_figures(self, self._job)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from psml_core.presentation.pages import report_page

        page = report_page(self, self._job)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def _repr_html_(self) -> str:
        from psml_core.presentation.pages import summary_fragment

        return summary_fragment(self)

    def __repr__(self) -> str:
        warnings = [warning.code for warning in self.warnings]
        return f"Result({self.kind}, {self.estimates}, loglik={self.loglik}, warnings={warnings})"

    __str__ = __repr__


def with_job(result: Result, job: Job) -> Result:
    """Let the result's report show the model, and the job that reproduces it."""
    result._job = job
    return result
