"""What a job answers. Strict JSON: a value that is not finite is null."""

from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, ConfigDict, Field

if TYPE_CHECKING:
    from pandas import DataFrame


class _Record(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, serialize_by_alias=True, validate_by_name=True
    )


class Notice(_Record):
    """A warning: `code` is for programs, and `message` says what to do."""

    code: str
    message: str


class MethodUsed(_Record):
    """What ran. Rows are `substeps` steps apart, or more where `max_step` asks for it."""

    name: str
    paths: int
    substeps: int
    max_step: float | None = None
    resampled: bool = False
    # What `auto` measured: how far each moves the estimate, in standard errors.
    monte_carlo_error: float | None = None
    euler_bias: float | None = None


class LambdaPoint(_Record):
    penalty: float = Field(alias="lambda")
    estimates: dict[str, float | None]
    rho: float | None
    prediction_error: float | None
    converged: bool


class Replicates(_Record):
    """`failures` counts the failed replicates by their reason."""

    requested: int
    succeeded: int
    failed: int
    failures: dict[str, int] = {}


class Diagnostics(_Record):
    """How the paths fared at the reported parameters."""

    effective_sample_size: float
    smallest_effective_sample_size: float
    boundary_fraction: float
    lost_fraction: float


class Timing(_Record):
    compile_s: float
    compute_s: float


class Simulations(_Record):
    """Simulated data, as columns of equal length."""

    repeat: list[int]
    series: list[str] | None
    time: list[float]
    states: dict[str, list[float | None]]
    observations: dict[str, list[float | None]]

    def to_frame(self) -> "DataFrame":
        """One table. A state whose name a column has taken gets `_state` after its own."""
        from pandas import DataFrame

        labels = {"repeat": self.repeat, "series": self.series, "time": self.time}
        frame = DataFrame({name: column for name, column in labels.items() if column is not None})
        for suffix, columns in (("_observed", self.observations), ("_state", self.states)):
            for name, column in columns.items():
                while name in frame:
                    name += suffix
                frame[name] = [float("nan") if value is None else value for value in column]
        return frame


class Result(_Record):
    """The answer to a job. Fields that its kind or method does not give are None."""

    kind: Literal["fit", "bootstrap", "loglik", "simulate"]
    estimates: dict[str, float | None]
    fixed: list[str] = []
    standard_errors: dict[str, float | None] | None = None
    intervals: dict[str, tuple[float, float] | None] | None = None
    level: float | None = None
    loglik: float | None = None
    loglik_se: float | None = None
    logliks: list[float | None] | None = None
    rho: float | None = None
    penalty: float | None = Field(None, alias="lambda")
    prediction_error: float | None = None
    lambda_path: list[LambdaPoint] | None = None
    method: MethodUsed
    converged: bool | None = None
    warnings: list[Notice] = []
    diagnostics: Diagnostics | None = None
    replicates: Replicates | None = None
    simulations: Simulations | None = None
    evaluations: int
    timing: Timing
    seed: int
    version: str
