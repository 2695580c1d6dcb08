"""The loops of the master equation.

States move in packs of up to eight, which are so chosen that each move brings a pack its
probability from one window of eight states in a row. A tick is then a few vector operations.
"""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import bound, compiled, row_address, weigh_windows
from psml_core.codegen.routine import LANES

_LOG_SPANS, _LOWEST_LOG_SPAN, _HIGHEST_LOG_SPAN = 0.08, -26.0, 4.0


class Windows(NamedTuple):
    """Pack p is the states from `firsts[p]` on, and move m reads those from `starts[p, m]` on.

    `rates` is packs by moves by lanes: where each rate stands among the flattened moves by states,
    or -1 for none. A last move stands for staying put.
    """

    firsts: Integers
    starts: Integers
    rates: Integers


def windows_of(targets: Integers, backwards: bool) -> Windows:
    """Group the states into packs.

    `targets` has the shape (moves, states), and is negative where a move leaves the set.
    """
    moves, size = targets.shape
    sources, firsts = np.full_like(targets, -1), np.empty(size + 1, dtype=np.int64)
    starts = np.empty((size, moves + 1), dtype=np.int64)
    arguments = targets, backwards, sources, firsts, starts
    packs = bound(_form_packs, *arguments)(*arguments)
    rates = np.full((packs, moves + 1, LANES), -1)
    windows = Windows(firsts[: packs + 1].copy(), starts[:packs].copy(), rates)
    bound(_place_rates, sources, backwards, windows)(sources, backwards, windows)
    return windows


@compiled
def _form_packs(
    targets: Integers, backwards: bool, sources: Integers, firsts: Integers, starts: Integers
) -> int:
    moves, size = targets.shape
    for m in range(moves):
        for i in range(size):
            if backwards:
                sources[m, i] = targets[m, i]
            elif targets[m, i] >= 0:
                sources[m, targets[m, i]] = i
    pack, unset = -1, -LANES
    for i in range(size):
        fits = pack >= 0 and i - firsts[pack] < LANES
        for m in range(moves * fits):
            start, wanted = starts[pack, m], sources[m, i] - i + firsts[pack]
            fits &= sources[m, i] < 0 or start in (unset, wanted)
        if not fits:
            pack += 1
            for m in range(moves):
                starts[pack, m] = unset
            firsts[pack] = starts[pack, moves] = i
        for m in range(moves):
            if sources[m, i] >= 0:
                starts[pack, m] = sources[m, i] - i + firsts[pack]
    firsts[pack + 1] = size
    return pack + 1


@compiled
def _place_rates(sources: Integers, backwards: bool, windows: Windows) -> None:
    moves, size = sources.shape
    for pack in range(len(windows.starts)):
        for lane in range(windows.firsts[pack + 1] - windows.firsts[pack]):
            i = windows.firsts[pack] + lane
            windows.rates[pack, moves, lane] = moves * size + i
            for m in range(moves):
                if sources[m, i] >= 0:
                    windows.rates[pack, m, lane] = m * size + (i if backwards else sources[m, i])


def carry(
    windows: Windows, rates: Floats, length: float, tail: float, values: Floats
) -> tuple[Floats, int]:
    """Move `values` on in place, by `rates` (moves by states), until only `tail` is left out.

    Gives the time spent in each state, and how many ticks that took.
    """
    leaving, visits = rates.sum(axis=0), np.zeros(len(values))
    if (fastest := leaving.max()) * length == 0:
        return visits, 0
    chances = _aligned(windows.rates.size).reshape(windows.rates.shape)
    np.concatenate([rates.ravel(), fastest - leaving, [0]]).take(
        windows.rates, None, chances, "wrap"
    )
    chances *= 1 / fastest
    scratch = np.zeros((2, len(values) + 2 * LANES))
    arguments = windows, chances, fastest * length, tail, values, visits, scratch
    ticks = bound(_uniformize, *arguments)(*arguments)
    return visits / fastest, ticks


def _aligned(size: int) -> Floats:
    """Return an array in which no pack straddles two lines of the processor's cache."""
    scratch = np.empty(size + LANES)
    return scratch[-scratch.ctypes.data // 8 % LANES :][:size]


@compiled
def _uniformize(
    windows: Windows,
    chances: Floats,
    mean: float,
    tail: float,
    found: Floats,
    visits: Floats,
    scratch: Floats,
) -> int:
    """Apply a Poisson number of ticks with this `mean`. `scratch` has a spare pack at each end."""
    size, moves = len(found), chances.shape[1]
    for i in range(size):
        scratch[0, LANES + i], found[i] = found[i], 0.0
    log_weight, reached, ticks = -mean, 0.0, 0
    while True:
        now, following = scratch[ticks % 2, LANES:], scratch[1 - ticks % 2, LANES:]
        weight = math.exp(log_weight)
        reached += weight
        later = max(1 - reached, 0.0) + weight * min(mean / (ticks + 1), 1e-3)
        for i in range(size):
            found[i] += weight * now[i]
            visits[i] += later * now[i]
        # A short pack's spare lanes hold zeros, which the next pack overwrites.
        for pack in range(len(chances)):
            weigh_windows(
                row_address(following, windows.firsts[pack]),
                row_address(chances, pack),
                row_address(now, 0),
                row_address(windows.starts, pack),
                moves,
            )
        ticks += 1
        log_weight += math.log(mean / ticks)
        if ticks > mean + 1 and math.exp(log_weight) < tail * (1 - mean / (ticks + 1)):
            return ticks


@compiled
def burst_rates(members: float, rate: float, variance: float, rates: Floats) -> None:
    """Return the rates at which 1, 2, … of the `members` leave at once.

    Each leaves at `rate`, on a clock with gamma noise.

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
