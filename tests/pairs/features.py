"""The features of a job, and a covering array of their pairs (greedy, as in AETG; Cohen 1997)."""

from collections import deque
from collections.abc import Iterator
from itertools import combinations, islice, product
from types import SimpleNamespace

import numpy as np

# Each factor's levels. One that is listed again is drawn more often.
FACTORS = {
    "kind": ["loglik", "loglik", "simulate", "forecast"],
    "dynamics": [
        *("ode", "saturated ode", "two odes", "linear", "two linear"),
        *("logistic", "square root", "reactions", "jumps", "two jumps"),
        *("shots", "resets", "two with bursts", "multiplied", "drawn inflow"),
    ],
    "steps": [*[None] * 6, "model's", "job's", "map", "map"],
    "delay": [
        *[None] * 12,
        *("plain", "history", "history table", "history column", "observed", "in an event"),
    ],
    "error": [
        *("exact", "rounded", "normal", "proportional", "normal in cells"),
        *("student", "lognormal", "poisson", "negbin", "binomial", "spread"),
    ],
    "increment": [*[False] * 6, True, "accumulate"],
    "censoring": [None, None, None, "below", "above", "cells"],
    "cells": ["full", "empty", "two columns", "repeated times"],
    "event": [
        *(None, "dose", "dose table", "set", "every", "lag", "estimated time", "together"),
        *("drawn dose", "shared draw"),
    ],
    "covariate": [None, None, "held", "linear", "held table", "linear table"],
    "term": [None, None, "season", "switch", "pulse", "staircase"],
    "initial": ["number", "parameter", "column", "normal", "lognormal", "stationary", "drawn"],
    "start": [None, None, "earlier", "column"],
    "floor": [None, None, "listed", "empties"],
    "by": [False, False, False, True],
    "random": [*[None] * 16, "rate", "inflow", "gamma", "logitnormal"],
    "series": [*["one"] * 14, *["few"] * 10, "many"],
    "clock": [
        *("numbers", "years as numbers", "days", "zone", "summer time"),
        *("months", "year-month", "years"),
    ],
    "indices": [*[None] * 7, "one patch", "patches in columns", "patches in rows"],
    "twin": [
        *[None] * 10,
        *("numbers", "zone", "unit", "list", "random start", "clock state", "apart", "spelling"),
        *("written law", "euler map", "extra states", "where", "columns", "pivot", "nonmem"),
    ],
}
ODES = ("ode", "saturated ode", "two odes")
JUMPS = ("jumps", "two jumps")
# Jumps of a drawn size; and maps that are the Euler step of nothing.
EFFECTS, MAPS = ("shots", "resets", "two with bursts"), ("multiplied", "drawn inflow")
# The rarest pair that can meet is in about ten of so many jobs, or of their other twins.
_POOL, _CANDIDATES = 20_000, 3


class Features(SimpleNamespace):
    """A level for each of FACTORS."""

    @property
    def pairs(self):
        return set(combinations(vars(self).items(), 2))

    @property
    def is_dated(self):
        return self.clock not in ("numbers", "years as numbers")

    @property
    def has_random_start(self):
        return self.initial in ("normal", "lognormal", "drawn")

    @property
    def has_drawn_event(self):
        return self.event in ("drawn dose", "shared draw")

    @property
    def is_on_steps(self):
        """Whether rows and events are whole steps apart."""
        return self.steps == "map" or bool(self.steps and (self.delay or self.twin == "euler map"))

    @property
    def needs_paths(self):
        """Whether the reference does."""
        has_draws = self.has_drawn_event or self.initial == "drawn" or self.dynamics in EFFECTS
        return bool(self.steps or self.delay or has_draws)

    @property
    def has_chance(self):
        is_drawn = self.has_drawn_event or self.has_random_start or self.random
        return bool(self.dynamics not in ODES or is_drawn)

    def is_meaningful(self):
        """Whether the manual allows it."""
        is_ode, is_direct = self.dynamics in ODES, self.error in ("exact", "rounded")
        is_linear = self.dynamics in ("ode", "two odes", "linear", "two linear")
        has_law = (is_linear or self.dynamics in ("logistic", "square root")) and not (
            self.term or self.floor == "empties" or (self.floor and "linear" in self.dynamics)
        )
        if self.delay or (self.steps == "map" and (self.floor or not is_linear)):
            has_law = False
        return not (
            (is_ode and self.error == "exact")
            or (self.dynamics in EFFECTS and (is_direct or self.steps == "map"))
            or (self.dynamics in MAPS and self.steps != "map")
            or (self.delay in ("observed", "in an event") and not (is_ode or self.steps))
            or (self.initial == "stationary" and not has_law)
            or (self.series == "one" and (self.by or self.random))
            # No reaction takes from a count that has none, and this noise dies out at zero.
            or (self.floor == "empties" and self.dynamics not in (*ODES, "linear"))
            or (
                self.floor is None and self.dynamics in ("saturated ode", "square root", "logistic")
            )
            # An exact zero is a point mass, and a proportional error has no density at one.
            or (self.floor == "empties" and self.error in ("exact", "proportional"))
            or (self.error in ("proportional", "spread") and self.increment)
            or (self.cells == "repeated times" and (is_direct or self.increment))
        )

    def has_reference(self):
        """Whether the reference can answer it, in a few seconds."""
        if self.needs_paths:
            # Copies of a series multiply its noise, and a step's end is no reflection.
            return not (
                (self.series == "many" and self.kind == "loglik" and self.has_chance)
                or (self.floor == "empties" and self.dynamics == "linear" and not self.steps)
                or (self.dynamics in ODES and self.has_chance and self.error == "rounded")
            )
        is_normal = self.error in ("exact", "normal") and not (self.censoring or self.floor)
        is_kalman = "linear" in self.dynamics and is_normal and self.initial != "lognormal"
        is_lattice = not (is_kalman or self.dynamics in ODES)
        is_cloud = self.dynamics in ODES and (self.random or self.has_random_start)
        has_kink = self.floor == "empties" or self.dynamics == "saturated ode"
        return not (
            (self.dynamics == "two linear" and not is_kalman)
            or (is_lattice and self.dynamics != "jumps" and self.random and self.increment)
            or (is_cloud and self.error == "rounded")
            or (self.random and self.has_random_start and is_cloud and has_kink)
        )

    def has_twin(self):
        by_the_calendar = self.clock in ("months", "year-month", "years")
        return {
            "numbers": self.is_dated and not (by_the_calendar and self.kind == "forecast"),
            "zone": self.clock == "zone",
            "unit": self.clock in ("numbers", "days", "zone"),
            "list": self.event == "every",
            "random start": self.initial in ("normal", "lognormal")
            and self.series != "one"
            and not self.random
            and self.error not in ("exact", "rounded")
            and self.dynamics not in JUMPS,
            "clock state": self.term
            and not (self.dynamics in JUMPS and self.series == "many")
            # A sum of steps is not quite the time at which a staircase drops.
            and not (self.steps and self.term in ("staircase", "pulse")),
            # Its simulations have the rows of its doses too.
            "nonmem": self.kind != "simulate",
            "written law": self.initial in ("normal", "lognormal"),
            "euler map": self.steps in ("model's", "job's") and self._is_like_its_map(),
            "extra states": self.steps == "map"
            and self.delay in ("plain", "history", "history column", "observed", "in an event")
            and not (self.has_random_start or self.error in ("exact", "rounded")),
            "apart": self.series == "few" and not (self.by or self.random or self.is_dated),
        }.get(self.twin, True)

    def _is_like_its_map(self):
        """A map rounds no count, keeps no debt below zero, and has no jumps of a drawn size."""
        if self.dynamics in JUMPS:
            is_whole = self.event in (None, "dose", "dose table", "lag", "estimated time")
            return is_whole and self.initial in ("number", "column")
        return not (self.floor or self.dynamics in (*EFFECTS, "reactions"))


def _candidates(rng) -> Iterator[Features]:
    sizes = np.array([len(levels) for levels in FACTORS.values()])
    while True:
        chosen = zip(FACTORS.items(), rng.integers(sizes).tolist(), strict=True)
        features = Features(**{factor: levels[n] for (factor, levels), n in chosen})
        if features.is_meaningful() and features.has_reference():
            while not features.has_twin():
                features.twin = FACTORS["twin"][rng.integers(len(FACTORS["twin"]))]
            yield features


def _with_other_twins(pool) -> Iterator[Features]:
    """Those that add a pair. Few jobs can have some of the twins, and fewer draw them."""
    met = {twin: set() for twin in FACTORS["twin"]}
    for features in pool:
        met[features.twin].update(vars(features).items())
    for features, twin in product(pool, met):
        levels = vars(features) | {"twin": twin}
        if not met[twin].issuperset(levels.items()) and Features(**levels).has_twin():
            met[twin].update(levels.items())
            yield Features(**levels)


def covering(seed) -> Iterator[Features]:
    """Until all pairs have met, each is the best of a few that add one; after that, any."""
    candidates = _candidates(np.random.default_rng(seed))
    pool, unmet = deque(islice(candidates, _POOL)), set()
    pool.extend(list(_with_other_twins(pool)))
    for features in pool:
        unmet.update(combinations(vars(features).items(), 2))

    def useful():
        while unmet.isdisjoint((features := pool.popleft()).pairs):
            pass
        pool.append(features)
        return features

    while unmet:
        best = max(
            (useful() for _ in range(_CANDIDATES)), key=lambda features: len(features.pairs & unmet)
        )
        unmet -= best.pairs
        yield best
    yield from candidates
