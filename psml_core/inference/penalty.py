"""Choose λ by the prediction error: from a list, or by the paper's Algorithm 1."""

import math
from collections.abc import Callable, Sequence

from psml_core import limits
from psml_core.inference.estimate import Estimate
from psml_core.job.spec import SearchSpec

# The paper's L.
PREDICTION_PATHS = 1000
TYPICAL_SEARCH_FITS = 4


def _error(estimate: Estimate) -> float:
    return math.inf if estimate.prediction_error is None else estimate.prediction_error


def best_of(tried: Sequence[Estimate]) -> Estimate:
    """Return the fit with the least prediction error, among those that converged if any did."""
    return min(tried, key=lambda estimate: (not estimate.converged, _error(estimate)))


def search_penalty(
    fit: Callable[[float], Estimate], spec: SearchSpec
) -> tuple[Estimate, list[Estimate]]:
    """Step λ down while that helps, or else up. Returns the choice and all that were tried."""
    chosen = fit(spec.start)
    tried, worthwhile = [chosen], spec.min_improvement
    if worthwhile is None:
        worthwhile = 0.01 * (chosen.prediction_error or 0.0)
    for direction in (-1, 1):
        while _error(chosen) >= spec.target_error and len(tried) < limits.LAMBDAS:
            penalty = max(round(chosen.penalty + direction * spec.step, 12), 0.0)
            if penalty == chosen.penalty:
                break
            tried.append(fit(penalty))
            if not _error(chosen) - _error(tried[-1]) > worthwhile:
                break
            chosen = tried[-1]
        if chosen is not tried[0]:
            break
    return chosen, tried
