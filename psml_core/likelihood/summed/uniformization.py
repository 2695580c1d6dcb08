"""The loops of the master equation."""

import math

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import compiled

_LOG_SPANS, _LOWEST_LOG_SPAN, _HIGHEST_LOG_SPAN = 0.08, -26.0, 4.0


@compiled
def uniformize(
    chances: Floats,
    stays: Floats,
    sources: Integers,
    mean: float,
    tail: float,
    found: Floats,
    visits: Floats,
    room: Floats,
) -> int:
    """Carry the probabilities in `found` through a Poisson number of ticks of this `mean`.

    At a tick, state i keeps `stays[i]` of its own, and gets `chances[i, m]` of that of
    `sources[i, m]`. `visits` gains the ticks spent in each. Gives how many ticks that took.
    """
    size, moves = chances.shape
    for i in range(size):
        room[0, i], found[i] = found[i], 0.0
    log_weight, reached, ticks = -mean, 0.0, 0
    while True:
        now, following, weight = room[ticks % 2], room[1 - ticks % 2], math.exp(log_weight)
        reached += weight
        later = max(1 - reached, 0.0) + weight * min(mean / (ticks + 1), 1e-3)
        for i in range(size):
            found[i] += weight * now[i]
            visits[i] += later * now[i]
            arriving = stays[i] * now[i]
            for m in range(moves):
                arriving += chances[i, m] * now[sources[i, m]]
            following[i] = arriving
        ticks += 1
        log_weight += math.log(mean / ticks)
        if ticks > mean + 1 and math.exp(log_weight) < tail * (1 - mean / (ticks + 1)):
            return ticks


@compiled
def burst_rates(members: float, rate: float, variance: float, rates: Floats) -> None:
    """Of 1, 2, … of the `members` leaving at once, each at `rate` on a clock with gamma noise.

    That clock jumps by `variance` times v at the rate exp(-v) / (variance v).
    """
    for k in range(len(rates)):
        rates[k] = 0.0
    for node in range(int((_HIGHEST_LOG_SPAN - _LOWEST_LOG_SPAN) / _LOG_SPANS)):
        span = math.exp(_LOWEST_LOG_SPAN + node * _LOG_SPANS)
        hazard = rate * variance * span
        log_odds = hazard + math.log(-math.expm1(-hazard))
        log_term = math.log(_LOG_SPANS / variance) - span - members * hazard
        for k in range(min(len(rates), int(members))):
            log_term += log_odds + math.log((members - k) / (k + 1))
            rates[k] += math.exp(log_term)
            if log_term < -60 and k > members * hazard:
                break
