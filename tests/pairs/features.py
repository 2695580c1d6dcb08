"""The features of a job, and a covering array of their pairs (greedy, as in AETG; Cohen 1997)."""

from collections.abc import Iterator
from itertools import combinations, cycle, islice
from types import SimpleNamespace

import numpy as np

# Each factor's levels. One that is listed again is drawn more often.
FACTORS = {
    "kind": ["loglik", "loglik", "simulate", "forecast"],
    "dynamics": [
        *("ode", "saturated ode", "two odes", "linear", "two linear"),
        *("logistic", "square root", "reactions", "jumps", "two jumps"),
    ],
    "error": [
        *("exact", "rounded", "normal", "proportional", "normal in cells"),
        *("student", "lognormal", "poisson", "negbin", "binomial"),
    ],
    "increment": [*[False] * 6, True, "accumulate"],
    "censoring": [None, None, None, "below", "above", "cells"],
    "cells": ["full", "empty", "two columns", "repeated times"],
    "event": [None, "dose", "dose table", "set", "every", "lag", "estimated time", "together"],
    "covariate": [None, None, "held", "linear", "held table", "linear table"],
    "term": [None, None, "season", "switch", "pulse", "staircase"],
    "initial": ["number", "parameter", "column", "normal", "lognormal", "stationary"],
    "start": [None, None, "earlier", "column"],
    "floor": [None, None, "listed", "empties"],
    "by": [False, False, False, True],
    "random": [*[None] * 10, "rate", "inflow"],
    "series": [*["one"] * 14, *["few"] * 10, "many"],
    "clock": [
        *("numbers", "years as numbers", "days", "zone", "summer time"),
        *("months", "year-month", "years"),
    ],
    "twin": [
        *[None] * 10,
        *("numbers", "zone", "unit", "list", "random start", "clock state", "apart", "spelling"),
    ],
}
ODES = ("ode", "saturated ode", "two odes")
JUMPS = ("jumps", "two jumps")
# The rarest pair that can meet is in about ten of so many jobs.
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
        return self.initial in ("normal", "lognormal")

    def is_meaningful(self):
        """Whether the manual allows it."""
        is_ode, is_direct = self.dynamics in ODES, self.error in ("exact", "rounded")
        is_linear = self.dynamics in ("ode", "two odes", "linear", "two linear")
        has_law = (is_linear or self.dynamics in ("logistic", "square root")) and not (
            self.term or self.floor == "empties" or (self.floor and "linear" in self.dynamics)
        )
        return not (
            (is_ode and self.error == "exact")
            or (self.initial == "stationary" and not has_law)
            or (self.series == "one" and (self.by or self.random))
            # No reaction takes from a count that has none, and this noise dies out at zero.
            or (self.floor == "empties" and self.dynamics not in (*ODES, "linear"))
            or (
                self.floor is None and self.dynamics in ("saturated ode", "square root", "logistic")
            )
            # An exact zero is a point mass, and a proportional error has no density at one.
            or (self.floor == "empties" and self.error in ("exact", "proportional"))
            or (self.error == "proportional" and self.increment)
            or (self.cells == "repeated times" and (is_direct or self.increment))
        )

    def has_reference(self):
        """Whether the reference can answer it, in a few seconds."""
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
            "random start": self.has_random_start
            and self.series != "one"
            and not self.random
            and self.error not in ("exact", "rounded")
            and self.dynamics not in JUMPS,
            "clock state": self.term and not (self.dynamics in JUMPS and self.series == "many"),
            "apart": self.series == "few" and not (self.by or self.random or self.is_dated),
        }.get(self.twin, True)


def _candidates(rng) -> Iterator[Features]:
    while True:
        features = Features(**{k: x[rng.integers(len(x))] for k, x in FACTORS.items()})
        if features.is_meaningful() and features.has_reference():
            while not features.has_twin():
                features.twin = FACTORS["twin"][rng.integers(len(FACTORS["twin"]))]
            yield features


def covering(seed) -> Iterator[Features]:
    """Until all pairs have met, each is the best of a few that add one; after that, any."""
    candidates = _candidates(np.random.default_rng(seed))
    pool = list(islice(candidates, _POOL))
    unmet = set().union(*(features.pairs for features in pool))
    useful = (features for features in cycle(pool) if not unmet.isdisjoint(features.pairs))
    while unmet:
        best = max(islice(useful, _CANDIDATES), key=lambda features: len(features.pairs & unmet))
        unmet -= best.pairs
        yield best
    yield from candidates
