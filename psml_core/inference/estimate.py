"""A fitted point, as it passes between the stages of a job."""

from pydantic import BaseModel, ConfigDict

from psml_core.errors import FitError


class Estimate(BaseModel):
    """`prediction_error` is None for a method with no penalty, and where simulations blow up."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    theta: list[float]
    rho: float = 1.0
    penalty: float = 0.0
    prediction_error: float | None = None
    converged: bool = True


# Why a replicate failed, if its likelihood was zero.
UNREACHED = "no path could reach the simulated data"


class ZeroLikelihoodError(FitError):
    """No path could reach an observation from the starting values."""
