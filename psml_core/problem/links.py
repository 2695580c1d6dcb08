"""The laws that a random parameter can have. Each makes its value from a normal *effect*."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from psml_core.arrays import Floats
from psml_core.problem.gamma_scores import log_quantiles

# The numbers nearest to 0 and 1 that a model can still divide by.
_ABOVE_ZERO, _BELOW_ONE = 1e-300, 1 - 2**-53


@dataclass(frozen=True)
class Link:
    """P is the population's value, and sd is `P_sd`."""

    # From P to the effect's mean; and from the effect, P and sd to a series' own value.
    mean: Callable[[Floats], Floats]
    value: Callable[[Floats, Floats, Floats], Floats]
    # What values lie strictly between, and that in words.
    lower: float = -math.inf
    upper: float = math.inf
    support: str = ""
    # Whether sd is in the units of P.
    has_units: bool = False
    # Whether the effect is a gamma's normal score: standard normal, whatever P and sd are.
    is_score: bool = False


def _gamma_value(score: Floats, mean: Floats, sd: Floats) -> Floats:
    return np.asarray(np.maximum(mean * np.exp(log_quantiles(score, sd / mean)), _ABOVE_ZERO))


LINKS = {
    "normal": Link(lambda p: p, lambda effect, _p, _sd: effect, has_units=True),
    "lognormal": Link(np.log, lambda effect, _p, _sd: np.exp(effect), 0, support="above zero"),
    "gamma": Link(
        np.zeros_like, _gamma_value, 0, support="above zero", has_units=True, is_score=True
    ),
    "logitnormal": Link(
        lambda p: logit(p.clip(_ABOVE_ZERO, _BELOW_ONE)),
        lambda effect, _p, _sd: expit(effect).clip(_ABOVE_ZERO, _BELOW_ONE),
        lower=0,
        upper=1,
        support="between 0 and 1",
    ),
}
