"""The gamma law as a function of a standard normal, and back.

A value x has the *normal score* z = Φ⁻¹(F(x)), where F is the gamma's distribution function. The
law here has mean 1 and the coefficient of variation `cv`, so its shape and its rate are 1/cv².
Values are given as logarithms, since those of a very skewed law underflow.

SciPy's quantiles end at a score of 38 and lose digits at huge shapes. A fit meets both: at a start
far from the data, and as an sd goes to zero. So those two regions have expansions of their own.
"""

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, log_ndtr, ndtri_exp

from psml_core.arrays import Floats

# Below this cv the saddlepoint formula is used. A score's relative error is then cv²/36.
_NARROW = 0.003
_LEAST_CV, _MOST_CV = 1e-100, 1e50
# A smaller tail, or a smaller argument, is near underflow.
_TINY = 1e-280
# Newton's method stops after a step this long in scores, which leaves about its square.
_ARRIVED, _ROUNDS = 1e-7, 60


def normal_scores(logs: Floats, cv: Floats) -> tuple[Floats, Floats]:
    """Return the scores of these log values, and the slope of each score in its log value."""
    logs, cv = np.broadcast_arrays(logs, np.clip(cv, _LEAST_CV, _MOST_CV))
    scores, slopes, is_narrow = np.empty(logs.shape), np.empty(logs.shape), cv < _NARROW
    with np.errstate(all="ignore"):
        for part, method in ((is_narrow, _by_saddlepoint), (~is_narrow, _by_tails)):
            if part.any():
                scores[part], slopes[part] = method(logs[part], cv[part])
    return scores, slopes


def log_quantiles(scores: Floats, cv: Floats) -> Floats:
    """Return the log values that have these scores.

    A score is convex in its log value, so Newton's method converges from any start.
    """
    scores, cv = np.broadcast_arrays(scores, np.clip(cv, _LEAST_CV, _MOST_CV))
    wanted, cv = scores.ravel(), cv.ravel()
    with np.errstate(all="ignore"):
        logs, highest = _first_guess(wanted, cv)
        active = np.arange(len(logs))
        for _ in range(_ROUNDS):
            found, slopes = normal_scores(logs[active], cv[active])
            misses = wanted[active] - found
            logs[active] = np.minimum(logs[active] + misses / slopes, highest[active])
            if not (active := active[np.abs(misses) > _ARRIVED]).size:
                break
    return logs.reshape(scores.shape)


def _first_guess(scores: Floats, cv: Floats) -> tuple[Floats, Floats]:
    """Return Wilson and Hilferty's cube or the power law near zero; and Chernoff's upper bound."""
    cube = 3 * np.log1p(cv * scores / 3 - cv**2 / 9)
    near_zero = cv**2 * (log_ndtr(scores) + gammaln(cv**-2 + 1)) + 2 * np.log(cv)
    reach = -(cv**2) * log_ndtr(-scores)
    highest = np.log1p(np.sqrt(2 * reach) + reach)
    return np.minimum(np.fmax(cube, near_zero), highest), highest


def _by_tails(logs: Floats, cv: Floats) -> tuple[Floats, Floats]:
    """Use the smaller tail. One that underflows is the first term of its continued fraction."""
    shape = cv**-2
    log_x = logs + np.log(shape)
    x = np.exp(log_x)
    log_density = shape * log_x - x - gammaln(shape)
    is_upper = (tail := gammainc(shape, x)) > 0.999
    tail[is_upper] = gammaincc(shape[is_upper], x[is_upper])
    hazard = np.where(is_upper, x + 1 - shape, shape * (1 - x / (shape + 1)))
    is_far = (tail < _TINY) | ((x < _TINY) & ~is_upper)
    log_tail = np.where(is_far, log_density - np.log(hazard), np.log(tail))
    scores = np.where(is_upper, -1, 1) * ndtri_exp(log_tail)
    # The ratio of the two densities. Far out their logarithms would cancel, but their hazards not.
    ratio = np.exp(log_density + scores**2 / 2) * np.sqrt(2 * np.pi)
    return scores, np.where(np.abs(scores) > 1e3, hazard / np.abs(scores), ratio)


def _by_saddlepoint(logs: Floats, cv: Floats) -> tuple[Floats, Floats]:
    """Use the signed root of the deviance, with its first correction for skewness."""
    excess = np.expm1(logs)
    series = logs * (1 + logs / 6 + logs**2 / 36)
    root = np.where(np.abs(logs) < 1e-3, series, np.sign(logs) * np.sqrt(2 * (excess - logs)))
    return root / cv + cv / 3, np.where(root == 0, 1, excess / root) / cv
