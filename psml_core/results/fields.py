"""What a job answers. Strict JSON: a value that is not finite is null."""

from typing import Literal

from pydantic import Field

from psml_core.job.spec import Kind
from psml_core.results.catalogue import Notice
from psml_core.results.labelling import Labelling
from psml_core.results.performance import Performance
from psml_core.results.records import (
    Fitted,
    Forecast,
    Profile,
    Record,
    Residuals,
    Simulations,
    States,
)
from psml_core.results.verdict import Verdict, verdict_of

# An end is None where the data set no limit.
Interval = tuple[float | None, float | None]


SchemeName = Literal["euler", "linearized", "midpoint", "master equation", "map"]


class MethodUsed(Record):
    """What ran. Rows are `substeps` steps apart, or more where `max_step` or the model asks."""

    name: str
    # Which engine computed the likelihood, and why it was chosen.
    engine: str | None = None
    reason: str | None = None
    paths: int
    substeps: int
    max_step: float | None = None
    # The model's own step, if the chain of those is the model.
    step: float | None = None
    resampled: bool = False
    scheme: SchemeName = "euler"
    # In all, over every series.
    steps: int | None = None
    # For each series, to average over its random parameters.
    nodes: int | None = None
    # How far each moves the estimates, the log-likelihood or the simulations.
    monte_carlo_error: float | None = None
    euler_bias: float | None = None


class LambdaPoint(Record):
    penalty: float = Field(alias="lambda")
    estimates: dict[str, float | None]
    rho: float | None
    prediction_error: float | None
    converged: bool


class Search(Record):
    """One start. Its `loglik` is rough, and ranks them; `trace` has it after each round."""

    start: dict[str, float]
    end: dict[str, float]
    loglik: float | None
    loglik_se: float | None
    trace: list[float] = []
    # Whether it reached the best one's height.
    agrees: bool


class Replicates(Record):
    """`failures` counts the failed replicates by their reason."""

    requested: int
    succeeded: int
    failed: int
    failures: dict[str, int] = {}
    # Simulated series that failed the job's condition, and were drawn again.
    left_out: int | None = None
    # Of the simulated data, in standard deviations.
    step_error: float | None = None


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


class Individual(Record):
    """A series' own value of a random parameter, given its data: its mean and 95% interval."""

    mean: float
    low: float
    high: float


class ResultFields(Record):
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
    searches: list[Search] | None = None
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
    individuals: dict[str, dict[str, Individual]] | None = None
    fitted: Fitted | None = None
    study: list[Performance] | None = None
    indices: Labelling | None = None
    # Last, since it is found from the others; so a result that was stored without one gets one.
    verdict: Verdict = Field(default_factory=verdict_of)

    @property
    def labelling(self) -> Labelling:
        return self.indices or Labelling()

    def __repr__(self) -> str:
        warnings = [warning.code for warning in self.warnings]
        found = f"{self.estimates}, loglik={self.loglik}, warnings={warnings}"
        return f"Result({self.verdict.level} {self.kind}, {found})"

    __str__ = __repr__
