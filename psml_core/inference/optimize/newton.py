"""Newton's method in a trust region, within bounds (Nocedal & Wright 2006, chapters 4 and 10).

The step s solves (H + λI) s = g, with the least λ that keeps it within the region (Levenberg and
Marquardt). Any `Quadratic` can give g and H. The region grows while steps gain what they promised.
The method goes a round at a time, so that workers can share the measuring of each round.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from psml_core.arrays import Flags, Floats
from psml_core.engines.base import Traits
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.optimize.curvature import (
    covariance_of,
    rough_curvature,
    with_absolute_eigenvalues,
)
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.optimize.quadratic import Quadratic, by_differences
from psml_core.problem.problem import Problem

# In coordinates.
_FIRST_RADIUS, _WIDEST_RADIUS, _NARROWEST_RADIUS = 1.0, 2.0, 1e-7
# The values of λ that are tried, as shares of one that is surely enough.
_DAMPINGS = np.append(0.5 ** (np.arange(90) / 2), 0)[:, None]
# A step that gains less than the first share of its promise shrinks the region, and one that gains
# more than the second widens it.
_POOR, _GOOD = 0.1, 0.6
# In tolerances: how much a step may seem to lose on a noisy surface, and still be kept.
_NOISY_LOSS = 50
_ROUNDS, _NOISY_ROUNDS, _EVALUATIONS_PER_ROUND = 100, 30, 10
# Zero is a stationary point of every sd, even where it is a minimum. So a step goes only this
# share of the way there, and a climb starts this many standard errors off.
_TOWARDS_ZERO, _OFF_ZERO = 0.8, 0.2
# A loss of log-likelihood that does not matter: it is what a tenth of a standard error costs.
_NO_LOSS = 0.005
# Curvatures below these are flat, and are lost in rounding.
_FLAT, _ROUNDING = 1e-4, 1e-8
# In one series' own standard errors: differences that stay clear of its noise.
_OWN_REACH = 0.15

# An array that can pass between stages.
Array = Annotated[Floats, PlainValidator(np.asarray), PlainSerializer(np.ndarray.tolist)]


@dataclass(frozen=True)
class Precision:
    """Differences are `reach` standard errors wide, and a gain below `tolerance` is not pursued."""

    reach: float
    tolerance: float
    is_smooth: bool
    # How far the values at two points may disagree with the slopes between them.
    value_noise: float = 0.02

    @classmethod
    def of(cls, traits: Traits, problem: Problem, is_rough: bool = False) -> "Precision":
        size = len(problem.free)
        if traits.is_exact and not traits.has_kinks:
            reach = 0.1 if traits.may_truncate else 0.01 if traits.is_separable else 0.002
            found = cls(reach, 1e-3 if traits.is_separable else 1e-6, True)
        elif traits.is_exact:
            found = cls(0.3, 1e-3, False)
        elif traits.is_smooth and not (traits.has_kinks or traits.has_bumps):
            found = cls(0.05, 1e-3 * size, True)
        else:
            places = problem.free if problem.population is None else problem.population.places
            sharing = np.bincount(np.ravel(places), minlength=len(problem.parameters))[problem.free]
            reach = max(0.7, _OWN_REACH * math.sqrt(sharing.min(initial=10**9)))
            found = cls(reach, 0.02 * size, False)
        if traits.is_separable or not found.is_smooth:
            found = replace(found, value_noise=1.0)
        return replace(found, tolerance=max(found.tolerance, 0.01)) if is_rough else found

    def measure(self, objective: Objective, point: Floats, curvature: Floats) -> Quadratic:
        return by_differences(objective, point, curvature, self.reach, 1 if self.is_smooth else 2)


@dataclass
class Ascent:
    """The best `point` so far with its quadratic, and the `trial` at which the next is wanted.

    Once it `is_over`, `trial` is the maximum. If the first value was zero, there is no `point`.
    """

    trial: Array
    curvature: Array
    point: Array | None = None
    gradient: Array | None = None
    value: float = 0.0
    promise: float = 0.0
    radius: float = _FIRST_RADIUS
    rounds: int = 0
    is_over: bool = False
    converged: bool = False


class Newton:
    def __init__(
        self,
        problem: Problem,
        space: Coordinates,
        precision: Precision,
        max_evaluations: int | None,
    ) -> None:
        self._space, self.precision = space, precision
        self._is_spread = np.array([problem.parameters[i].is_spread for i in space.places])
        self._rounds = _ROUNDS if precision.is_smooth else _NOISY_ROUNDS
        if max_evaluations is not None:
            self._rounds = min(max_evaluations // _EVALUATIONS_PER_ROUND, _ROUNDS)

    def begin(self, point: Floats, curvature: Floats | None) -> Ascent:
        space = self._space
        curvature = rough_curvature(len(point)) if curvature is None else curvature
        if self._is_spread.any():
            errors = np.sqrt(np.abs(np.diag(covariance_of(space, curvature))))
            least = np.minimum(space.lower + _OFF_ZERO * np.minimum(errors, 1), space.upper)
            point = np.where(self._is_spread, np.maximum(point, least), point)
        return Ascent(point, curvature)

    def advance(self, now: Ascent, found: Quadratic) -> None:
        """Update the ascent by what was `found` at its trial."""
        tolerance, may_stop = self.precision.tolerance, self._judge(now, found)
        if now.point is None or now.gradient is None:
            now.is_over = True
            return
        step, now.promise = self._step(now.point, now.gradient, now.curvature, now.radius)
        promise = now.promise
        if promise < max(10 * tolerance, _NO_LOSS) and now.radius < _WIDEST_RADIUS:
            _, promise = self._step(now.point, now.gradient, now.curvature, _WIDEST_RADIUS)
        now.converged = promise < tolerance and may_stop
        now.is_over = now.converged or now.rounds >= self._rounds or now.radius < _NARROWEST_RADIUS
        if now.converged:
            step[self._has_vanished(now.point, now.gradient, now.curvature)] = -np.inf
        elif now.is_over:  # Steps that stop shrinking are following the noise.
            now.converged, step = promise < max(10 * tolerance, _NO_LOSS), 0 * step
        now.trial = self._space.clipped(now.point + step)

    def _judge(self, now: Ascent, found: Quadratic) -> bool:
        """Keep the trial or not, and size the region. Returns False if an sd sits in a trough."""
        precision, now.rounds = self.precision, now.rounds + 1
        gain, length = math.inf, 0.0
        if now.point is not None:
            gain, length = found.value - now.value, float(np.abs(now.trial - now.point).max())
            # A solver's steps, a rule's nodes and the noise all move with the point. So a small
            # gain shows better in the slopes at both ends than in the values.
            if now.gradient is not None and max(abs(gain), now.promise) < precision.value_noise:
                gain = float((now.gradient + found.gradient) @ (now.trial - now.point)) / 2
        allowed_loss = 0 if precision.is_smooth else _NOISY_LOSS * precision.tolerance
        if not (found.value > -np.inf and gain > -allowed_loss):
            now.radius = length / 4
            return True
        curvature = with_absolute_eigenvalues(found.information)
        if not (precision.is_smooth or gain > 2):
            curvature = (curvature + now.curvature) / 2
        now.point = now.trial
        now.value = found.value
        now.gradient = found.gradient
        now.curvature = curvature
        if gain < _POOR * now.promise:
            now.radius = length / 2
        elif gain > _GOOD * now.promise:
            now.radius = min(max(now.radius, 2 * length), _WIDEST_RADIUS)
        is_rising = (found.information.diagonal() < -_ROUNDING) & (found.gradient > 0)
        return not (precision.is_smooth and (is_rising & self._is_spread).any())

    def _has_vanished(self, point: Floats, gradient: Floats, curvature: Floats) -> Flags:
        """Return which coordinates are sds whose zero fits as well."""
        distance, bend = point - self._space.lower, curvature.diagonal()
        loss = gradient * distance + bend * distance**2 / 2
        return np.asarray(
            self._is_spread & (loss < max(_NO_LOSS, self.precision.tolerance)) & (bend > _FLAT)
        )

    def _step(
        self, point: Floats, gradient: Floats, curvature: Floats, radius: float
    ) -> tuple[Floats, float]:
        """Return a step, and the gain that it promises."""
        below = (self._space.lower - point) * np.where(self._is_spread, _TOWARDS_ZERO, 1)
        step = bounded_step(curvature, gradient, below, self._space.upper - point, radius)
        return step, float(step @ (gradient - curvature @ step / 2))


def bounded_step(
    curvature: Floats, gradient: Floats, lowest: Floats, highest: Floats, radius: float
) -> Floats:
    """Return the damped Newton step that moves no coordinate by more than `radius`.

    A coordinate that meets its limit on the way stays there, and the others go on without it.
    """
    step, free = np.zeros(len(gradient)), np.flatnonzero(np.where(gradient < 0, lowest, highest))
    while free.size:
        values, vectors = np.linalg.eigh(curvature[free[:, None], free])
        pulls = (gradient - curvature @ step)[free] @ vectors
        dampings = _DAMPINGS * (math.sqrt(pulls @ pulls) / radius) + _ROUNDING
        moves = pulls / (np.maximum(values, 0) + dampings) @ vectors.T
        move = moves[max(np.append(np.abs(moves).max(axis=1) <= radius, False).argmin() - 1, 0)]
        limits = np.where(move < 0, lowest[free], highest[free])
        excess = np.abs(move) / (np.abs(limits) + 1e-300)
        if not excess[first := excess.argmax()] > 1:
            step[free] = move
            break
        step[free[first]], free = limits[first], np.delete(free, first)
    return step
