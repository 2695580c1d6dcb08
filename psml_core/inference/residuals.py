"""Where each observation falls among simulations of it from the row before."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from psml_core.arrays import Floats, Integers
from psml_core.errors import quote
from psml_core.model.observation import Observation
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# Each is passed by chance once in a hundred times, and less often when parameters were fitted.
# A pair also has the rate at which the logarithm of that chance falls beyond it.
_ANDERSON_DARLING = 3.88, 1.1
_CORRELATION_SCORE = 2.58
# And these once in a thousand. The second is for residuals that were given a mean 0 and an sd 1.
_LEVEL_SCORE, _SHAPE = 3.29, (1.44, 5.7)
_PATTERN_CHANCE, _LAGS = 0.005, 10
_FEWEST = 10
# More columns share the chances that these would have.
_FEW_COLUMNS = 3


def predict(
    observation: Observation, simulated: Floats, value: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the simulations' median, and the value's quantile.

    A tie is broken at random, so that the quantiles of counts are uniform too.
    """
    ordered = np.sort(simulated[np.isfinite(simulated)])
    if not (count := len(ordered)):
        return math.nan, math.nan
    reach = observation.error.resolution / 2 * observation.direct
    below, up_to = ordered.searchsorted(value - reach), ordered.searchsorted(value + reach, "right")
    rank = below + rng.uniform(1e-3, 1 - 1e-3) * (up_to - below + 1)
    return float(ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2), float(rank / (count + 1))


def misfits(
    column: str, quantiles: Floats, levels: Floats, series: Integers, columns: int = 1
) -> Iterator[Notice]:
    """`levels` are the predictions. Among many `columns` each test is stricter (Bonferroni)."""
    rarer = max(columns / _FEW_COLUMNS, 1)
    shape, spread = (x + math.log(rarer) / slope for x, slope in (_SHAPE, _ANDERSON_DARLING))
    link, level = (-ndtri(ndtr(-x) / rarer) for x in (_CORRELATION_SCORE, _LEVEL_SCORE))
    known = ~np.isnan(quantiles)
    quantiles, series, count = quantiles[known], series[known], int(known.sum())
    if count < _FEWEST:
        return
    scores, faults = ndtri(quantiles), []
    # A fitted noise matches their spread, which would hide their shape.
    if scores.std() and _anderson_darling(ndtr((scores - scores.mean()) / scores.std())) > shape:
        faults.append("are skewed, or have tails unlike the model's")
    elif _anderson_darling(quantiles) > spread:
        faults.append("are not spread as the model says")
    products = [
        (scores[lag:] * scores[:-lag])[series[lag:] == series[:-lag]]
        for lag in range(1, min(_LAGS, count // 4) + 1)
    ]
    squares = [x.sum() ** 2 / (x @ x) for x in products if x.any()]
    if products[0].any() and squares[0] > link**2:
        # Scaled by the paired residuals alone, which keeps it within ±1. The model's mean is 0.
        paired = series[1:] == series[:-1]
        before, after = scores[:-1][paired], scores[1:][paired]
        correlation = before @ after / math.sqrt((before @ before) * (after @ after))
        faults.append(f"are correlated from one to the next ({correlation:.2f})")
    elif squares and chdtrc(len(squares), sum(squares)) < _PATTERN_CHANCE / rarer:
        faults.append("follow a pattern over several rows")
    ranks = np.unique(levels[known], return_inverse=True)[1].astype(float)
    for fault, values in (("drift", scores), ("widen or narrow", np.abs(scores))):
        if _correlation_score(ranks, values) > level:
            faults.append(f"{fault} as the prediction rises")
    if faults:
        yield catalogue.POOR_FIT(column=quote(column), faults=", and ".join(faults))


def _anderson_darling(quantiles: Floats) -> float:
    ordered, count = np.sort(quantiles), len(quantiles)
    logs = np.log(ordered) + np.log1p(-ordered[::-1])
    return float(-count - np.arange(1, 2 * count, 2) @ logs / count)


def _correlation_score(x: Floats, y: Floats) -> float:
    if not (x.std() and y.std()):
        return 0.0
    return abs(float(np.corrcoef(x, y)[0, 1])) * math.sqrt(len(x) - 1)
