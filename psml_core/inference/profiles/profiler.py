"""Measure a profile: single points, and a bracket from the estimate out past the cutoff."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import PATHS_LOST, Traits
from psml_core.engines.choose import engine_of, traits_of
from psml_core.errors import FitError
from psml_core.inference.accuracy import log_mean_exp
from psml_core.inference.estimate import UNREACHED, ZeroLikelihoodError
from psml_core.inference.maximum import refit
from psml_core.inference.profiles.constrained import ConstrainedFit
from psml_core.inference.profiles.points import Bracket, Point
from psml_core.kernels.memory import fits_in_memory
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace

_TRIES = 12
# A bracket ends between these multiples of the cutoff.
_FAR_ENOUGH, _AIM, _TOO_FAR = 1.5, 2.0, 3.5
_REPEATS, _FINER_REPEATS = 6, 3
_LARGEST_ERROR = 10.0
# Other climbs begin so many standard errors away, unless that is lower than one peak would make it.
_RIDGE_ERRORS = 3.0
_HOPELESS = _RIDGE_ERRORS**2 / 2
# A change of the log-likelihood, and a share of the likelihood.
_LEVEL, _LOST = 0.1, 0.1


@dataclass(frozen=True)
class Profiler:
    fit: ConstrainedFit
    workspace: Workspace
    sampling: Sampling
    max_evaluations: int | None

    @property
    def _traits(self) -> Traits:
        return traits_of(self.workspace, self.sampling)

    def point(self, place: float, known: list[Point], seed: Seed, step: float = math.inf) -> Point:
        found = self.fit.point(
            self.workspace, self.sampling, place, known, child(seed, 0), self.max_evaluations, step
        )
        return self._scored(found, child(seed, 1))

    def with_finer_steps(self, theta: Floats, factor: int, seed: Seed) -> float | None:
        """Return the log-likelihood; or None if that is -∞, or would take too much memory."""
        finer = self.sampling.refined(factor)
        if not fits_in_memory(self.workspace.design, self.workspace.data, finer):
            return None
        return self._loglik(finer, theta, _FINER_REPEATS, seed)[0]

    def bracket(self, theta: list[float], side: int, cutoff: float, seed: Seed) -> Bracket:
        fit = self.fit
        top = Point(asked=fit.centre, value=fit.scale.back(fit.centre), theta=theta)
        inside, beyond = [self._scored(top, seed)], None
        farthest = side * (fit.limit(side) - fit.centre)
        near, far, distance = 0.0, math.inf, fit.step * math.sqrt(2 * _AIM * cutoff)
        for attempt in range(_TRIES):
            if near >= farthest:
                break
            distance = min(distance, farthest)
            point = self.point(fit.centre + side * distance, inside, child(seed, 1, attempt))
            best = max((p.loglik for p in inside if p.loglik is not None), default=-math.inf)
            fall = math.inf if point.loglik is None else best - point.loglik
            noise = 2 * math.hypot(point.loglik_se, inside[0].loglik_se)
            if fall - noise < _FAR_ENOUGH * cutoff:
                inside.append(point)
                near = distance
                if self._has_levelled_off(inside):
                    break
            else:
                beyond, far = point, distance
                if fall - noise < _TOO_FAR * cutoff or (
                    len(inside) > 2 and self._is_beyond_sums(point)
                ):
                    break
            distance *= min(max(math.sqrt((_AIM * cutoff + noise) / max(fall, 1e-9)), 0.25), 2.5)
            if far < math.inf:
                distance = min(max(distance, near + (far - near) / 4), far - (far - near) / 4)
        if beyond is None or self._is_artefact(beyond, inside, best - cutoff, child(seed, 2)):
            return Bracket(points=inside, closed=False)
        return Bracket(points=[*inside, beyond], closed=True)

    def likelihood_ratio(self, place: float, theta: Floats, seed: Seed) -> tuple[float, Point]:
        """Return how far the profile at `place` is below its maximum, and the best fit there.

        The data were simulated at `theta`.
        """
        workspace, sampling, most = self.workspace, self.sampling, self.max_evaluations
        held = self.fit.climb(workspace, sampling, place, theta, child(seed, 0), most)
        start = np.array(held.theta)
        # Both climbs persist alike, or the ratio would lean to one side.
        curvature, own, persistence = self.fit.curvature, child(seed, 0), self.fit.persistence
        best = refit(
            workspace, sampling, start, curvature, own, most, persistence=persistence
        ).theta
        ends = [best, *self._other_peaks(best, child(seed, 0))]
        here, *tops = (
            self._loglik(sampling, x, _REPEATS, child(seed, 1))[0] for x in (start, *ends)
        )
        top = max((height for height in tops if height is not None), default=None)
        if top is None or here is None:
            raise FitError(UNREACHED)
        ratio = max(top - here, 0) + self.fit.shortfall(held)
        return ratio, held.model_copy(update={"loglik": here})

    def _other_peaks(self, best: Floats, seed: Seed) -> Iterator[Floats]:
        """Weak data often have a second peak along their ridge, as a fit's many starts find.

        Without it the ratios, and so the cutoffs, come out too small.
        """
        if self._traits.needs_scores:
            return
        workspace, sampling, most = self.workspace, self.sampling, self.max_evaluations
        engine = engine_of(workspace, sampling, child(seed, 0))
        lowest = engine.at(best) - _HOPELESS
        for start in self.fit.along_the_ridge(best, _RIDGE_ERRORS):
            if engine.at(start) > lowest:
                with suppress(ZeroLikelihoodError):
                    yield refit(workspace, sampling, start, self.fit.curvature, seed, most).theta

    def _has_levelled_off(self, inside: list[Point]) -> bool:
        """Sums cost as much as the rates are high, so they do not follow a plateau to its end."""
        if not self._traits.may_truncate or len(inside) < 4:
            return False
        return abs((inside[-1].loglik or 0) - (inside[-2].loglik or 0)) < _LEVEL

    def _is_beyond_sums(self, point: Point) -> bool:
        """Whether the likelihood is low there only because too many states or jumps would count."""
        if not self._traits.may_truncate or self.workspace.data.population is not None:
            return False
        found = engine_of(self.workspace, self.sampling, Seed(0)).inspect(np.array(point.theta))
        return bool(found.by_gap[:, PATHS_LOST].max() > _LOST)

    def _is_artefact(self, beyond: Point, inside: list[Point], lowest: float, seed: Seed) -> bool:
        """At extreme rates long Euler steps overshoot, and make a cliff that the model has not."""
        if self._is_beyond_sums(beyond):
            return True
        if (fine := self.with_finer_steps(np.array(inside[0].theta), 4, seed)) is None:
            return False
        lowest += fine - (inside[0].loglik or fine)
        thetas = [np.array(beyond.theta), *self.fit.guesses(beyond.asked, inside)[:1]]
        if self.fit.parameter is None:  # A guess need not have the derived quantity's value.
            del thetas[1:]
        found = (self.with_finer_steps(theta, 4, seed) for theta in thetas)
        return any(loglik is not None and loglik > lowest for loglik in found)

    def _scored(self, point: Point, seed: Seed) -> Point:
        """Score a point with fresh random numbers, since the optimiser's value is optimistic."""
        loglik, error = self._loglik(self.sampling, np.array(point.theta), _REPEATS, seed)
        return point.model_copy(update={"loglik": loglik, "loglik_se": error})

    def _loglik(
        self, sampling: Sampling, theta: Floats, repeats: int, seed: Seed
    ) -> tuple[float | None, float]:
        engine = engine_of(self.workspace, sampling, seed, reused=False)
        loglik, error = log_mean_exp(np.array(engine.repeated(theta, repeats, child(seed, 3))))
        if not abs(loglik) < 1e100:
            return None, 0.0
        return loglik, error if error < _LARGEST_ERROR else _LARGEST_ERROR
