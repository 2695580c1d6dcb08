"""The law of the states as many plain paths, for chains, draws and delays.

It is a bootstrap particle filter, with the methods of those in `beliefs`.
"""

from bisect import bisect_right
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from tests.reference.beliefs import STATIONARY, OutOfReachError, law_of, picked
from tests.reference.formulas import DRAW, PAST, value
from tests.reference.laws import Laws
from tests.reference.series import SAME_TIME

# At a fineness of one.
_PATHS, _SIMULATED_PATHS = 15_000, 2000
# A lone path can afford short steps. Counts with no delay need steps only to follow time.
_STEP, _LONE_STEP, _COUNTS_STEP = 0.04, 0.004, 0.125
# Paths this near an exact value stand for its density.
_NEAR = 0.15
# Long enough to forget a start, and fine enough to place a switch in time.
_BURN_IN, _SCAN = 36, 5e-4


class Swarm:
    """`_x` is states by paths. `_past` holds its earlier values, at `_times`."""

    width = 0.0

    def __init__(self, dynamics, initial, inputs, fineness, rng):
        self._dynamics, self._rng, self._start = dynamics, rng, inputs["t"]
        paths = _SIMULATED_PATHS if dynamics.job["kind"] == "simulate" else _PATHS
        self._size = size = round(paths * fineness) if dynamics.has_chance else 1
        self._step = _STEP if size > 1 else _LONE_STEP
        if dynamics.counts == dynamics.states and not dynamics.lags:
            self._step = _COUNTS_STEP
        self._laws, self._ancestors = Laws(rng, size), np.arange(size)
        self._parameters = dynamics.parameters_at(rng.standard_normal(size))
        self._has_floor = np.isin(dynamics.states, dynamics.nonnegative)[:, None]
        self._times, self._past = [], []
        self._x = self._first(initial, inputs)
        if STATIONARY in initial:
            self._settle()
        self._initial = self._before = self._x
        self._record(self._start)

    @property
    def noise(self):
        """The sd of the log-likelihood, from the paths' first ancestors (Chan and Lai 2013)."""
        shares = np.bincount(self._ancestors, minlength=self._size) / self._size
        return float(np.linalg.norm(shares - 1 / self._size))

    def _stacked(self, values):
        return np.array([np.broadcast_to(x, self._size) for x in values], dtype=float)

    def _first(self, initial, inputs):
        dynamics = self._dynamics
        names = dynamics.defined(initial, inputs | self._parameters | {DRAW: self._laws})

        def start(spec):
            if isinstance(spec, dict):
                return law_of(spec, names).rvs(self._size, random_state=self._rng)
            return 10 if spec == STATIONARY else value(spec, names)

        x = self._stacked(map(start, initial))
        x = np.where(np.isin(dynamics.states, dynamics.counts)[:, None], x.round().clip(0), x)
        return np.where(self._has_floor, x.clip(0), x)

    def _settle(self):
        """Run with time held still. Only a linear chain has a long-run law of its own."""
        dynamics = self._dynamics
        is_own = dynamics.step and (dynamics.next or dynamics.is_linear())
        move, span = (self._chain_step, dynamics.step) if is_own else (self._fine_step, _STEP)
        for _ in range(round(_BURN_IN / span)):
            move(self._start, span)

    def _named(self, time, x=None, paths=slice(None)):
        x = (self._x if x is None else x)[:, paths]
        names = self._dynamics.named(time, picked(self._parameters, paths), x)
        laws = Laws(self._rng, x.shape[1])
        return names | {DRAW: laws, PAST: partial(self._delayed, time, paths)}

    def _delayed(self, time, paths, state, lag):
        dynamics, then = self._dynamics, time - lag
        if dynamics.step:  # A chain has values only at its steps, even before its start.
            steps, share = divmod((then - self._start) / dynamics.step + 1e-9, 1)
            ends = self._start + dynamics.step * np.array([steps, steps + (share > 1e-6)])
            first, second = (self._value_at(end, state, paths) for end in ends)
            return first + share * (second - first)
        return self._value_at(then, state, paths)

    def _value_at(self, time, state, paths):
        dynamics, row = self._dynamics, self._dynamics.states.index(state)
        if time < self._start - SAME_TIME:
            found = dynamics.series.history(state, time, picked(self._parameters, paths))
            found = self._initial[row, paths] if found is None else found
        else:
            place = bisect_right(self._times, time + SAME_TIME) - 1
            found = self._past[place][row, paths]
            if (beyond := time - self._times[place]) > SAME_TIME:
                share = beyond / (self._times[place + 1] - self._times[place])
                found = found + share * (self._past[place + 1][row, paths] - found)
        return np.maximum(found, 0) if state in dynamics.nonnegative else found

    def _record(self, time):
        """A time is there twice if an event changed the states, and the later entry counts."""
        if lags := self._dynamics.lags:
            self._times.append(time)
            self._past.append(self._x)
            stale = max(bisect_right(self._times, time - max(lags) - SAME_TIME) - 2, 0)
            del self._times[:stale], self._past[:stale]

    def advance(self, start, end):
        """For a chain, that is one step."""
        self._record(start)
        if self._dynamics.step:
            self._chain_step(start, end - start)
            self._record(end)
        else:
            for first, last in pairwise(self._nodes(start, end)):
                self._fine_step((first + last) / 2, last - first)
                self._record(last)
        if not np.isfinite(self._x).all():
            raise OutOfReachError("a path blew up")

    def _nodes(self, start, end):
        """Even steps, which are also cut where a term in time or a delayed value jumps."""
        dynamics = self._dynamics
        times = np.arange(start + _SCAN / 2, end, _SCAN)
        names = self._named(times[0] if times.size else start, paths=[0])
        drift = sum(dynamics.drift(names | {"t": times}, with_reactions=False))
        rates = sum(value(r["rate"], names | {"t": times}) for r in dynamics.reactions)
        switches = times[:-1][np.abs(np.diff(drift + rates + 0 * times)) > 0.05] + _SCAN / 2
        echoes = np.add.outer(dynamics.lags, dynamics.series.past_breakpoints).ravel()
        even = np.linspace(start, end, 1 + int(np.ceil((end - start) / self._step)))
        return np.union1d(even, [t for t in (*switches, *echoes) if start < t < end])

    def _shocks(self, names, span):
        if self._dynamics.jumps or not self._dynamics.is_noisy:
            return 0
        variances = self._stacked(self._dynamics.variances(names))
        return np.sqrt(variances * span) * self._rng.standard_normal(variances.shape)

    def _drift(self, names):
        return self._stacked(self._dynamics.drift(names, with_reactions=not self._dynamics.jumps))

    def _chain_step(self, time, span):
        dynamics, names = self._dynamics, self._named(time)
        if dynamics.next:
            names = dynamics.defined(dynamics.next.values(), names)
            self._x = self._stacked(
                value(dynamics.next[state], names) if state in dynamics.next else x
                for state, x in zip(dynamics.states, self._x, strict=True)
            )
            return
        self._x = self._x + span * self._drift(names) + self._shocks(names, span)
        if dynamics.jumps:
            firings = [(r, self._firings(r, names, span)) for r in dynamics.reactions]
            for reaction, times in firings:
                self._x += np.outer(dynamics.changes(reaction), times)
            for reaction, times in firings:
                for number in range(int(times.max()) if dynamics.effects(reaction) else 0):
                    self._take_effect(reaction, time, np.flatnonzero(times > number))

    def _firings(self, reaction, names, span):
        """Euler-multinomial, where no two reactions take from one count."""
        dynamics, mean = self._dynamics, span * np.maximum(value(reaction["rate"], names), 0)
        for state, change in zip(dynamics.states, dynamics.changes(reaction), strict=True):
            if change == -1 and state in dynamics.counts:
                return self._laws.binomial(names[state], -np.expm1(-mean / names[state].clip(1)))
        return self._laws.poisson(mean)

    def _take_effect(self, reaction, time, paths):
        dynamics, effects = self._dynamics, self._dynamics.effects(reaction)
        names = dynamics.defined([x for *_, x in effects], self._named(time, paths=paths))
        for key, state, formula in effects:
            row = dynamics.states.index(state)
            self._x[row, paths] = (key == "change") * self._x[row, paths] + value(formula, names)

    def _fine_step(self, middle, span):
        """The midpoint rule. Jumps come between two halves of it."""
        if not self._dynamics.jumps:
            self._flow(middle, span)
            return
        self._x = self._x.copy()
        has_flow = len(self._dynamics.counts) < len(self._x)
        if has_flow:
            self._flow(middle - span / 4, span / 2)
        self._jump(middle, span)
        if has_flow:
            self._flow(middle + span / 4, span / 2)

    def _flow(self, middle, span):
        dynamics = self._dynamics
        halfway = self._x + span / 2 * self._drift(self._named(middle))
        shocks = self._shocks(self._named(middle, halfway), span)
        x = self._x + span * self._drift(self._named(middle, halfway + shocks / 2)) + shocks
        if dynamics.nonnegative and (dynamics.jumps or not dynamics.reactions):
            x = np.where(self._has_floor, np.abs(x) if np.any(shocks) else x.clip(0), x)
        self._x = x

    def _jump(self, time, span):
        """Gillespie's method, with time held still."""
        dynamics, paths, left = self._dynamics, np.arange(self._size), span
        while paths.size:
            names = self._named(time, paths=slice(None) if paths.size == self._size else paths)
            rates = (np.maximum(value(r["rate"], names), 0) for r in dynamics.reactions)
            sums = np.array(list(accumulate(rates, initial=np.zeros(paths.size)))[1:])
            left = left - self._rng.standard_exponential(paths.size) / sums[-1].clip(1e-300)
            fired = np.flatnonzero(left > 0)
            paths, sums, left = (x.take(fired, axis=-1) for x in (paths, sums, left))
            chosen = (sums < sums[-1] * self._rng.random(paths.size)).sum(axis=0)
            for number, reaction in enumerate(dynamics.reactions):
                own = paths[chosen == number]
                for x, change in zip(self._x, dynamics.changes(reaction), strict=True):
                    x[own] += change
                if dynamics.effects(reaction):
                    self._take_effect(reaction, time, own)

    def change(self, happenings):
        """A state that no event touches keeps its debt below zero."""
        dynamics = self._dynamics
        after = self._stacked(dynamics.after(happenings, self._named(happenings[0].time)))
        touched = [s for h in happenings for key in ("set", "change") for s in h.event.get(key, {})]
        self._x = np.where(np.isin(dynamics.states, touched)[:, None], after, self._x)

    def remember(self, column):
        self._before = self._x

    def weigh(self, time, column, y):
        now, before = self._named(time), self._named(time, self._before)
        is_density = column.error == "exact" and (column.expected(now, before) % 1).any()
        weights = column.likelihood(y, now, before, _NEAR * is_density) + np.zeros(self._size)
        if not weights.sum() > 0:
            return 0
        if is_density and column.below < y < column.above:
            self._x = self._x.copy()
            self._x[self._dynamics.states.index(column.spec["of"])] += y - column.expected(
                now, before
            )
        marks = (self._rng.random() + np.arange(self._size)) / self._size
        self._keep(np.searchsorted(np.cumsum(weights), marks * weights.sum() * (1 - 1e-12)))
        return weights.mean()

    def _keep(self, paths):
        self._x, self._before, self._initial, *self._past = (
            x.take(paths, axis=1) for x in (self._x, self._before, self._initial, *self._past)
        )
        self._parameters, self._ancestors = picked(self._parameters, paths), self._ancestors[paths]

    def sample(self, time, size, rng):
        paths = rng.choice(self._size, size, replace=size > self._size)
        return [self._named(time, x, paths) for x in (self._x, self._before)]
