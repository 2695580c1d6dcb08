"""The extended Kalman filter, as a stand-in for a particle filter that is noisy and costly.

With many states, near parameters no longer give near paths, so a particle filter's differences are
mostly noise. But its gap from the stand-in changes slowly, so wide differences can measure that
gap's slope and curvature, and the stand-in supplies the rest of the shape (the additive correction
of Alexandrov, Dennis, Lewis & Torczon 1998). It fails where the gap bends as sharply as the
likelihood itself, as it can when counts are small; `is_a_fair_guide` looks for that.
"""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import Engine, Offer, Predictions, Request, Traits
from psml_core.engines.kalman.engine import Kalman
from psml_core.inference.coordinates import Coordinates, make_coordinates
from psml_core.inference.optimize.maximize import fisher_scoring
from psml_core.inference.optimize.objective import Cost, Objective, Optimum
from psml_core.inference.optimize.quadratic import Quadratic, by_differences, by_scoring
from psml_core.job.spec import KALMAN
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem

# Far from the optimum the residuals are taken as Student's, so that the worst rows do not rule.
_DF = 8
# In standard errors: how far the differences reach, and the move at which a climb has arrived.
_REACH, _ARRIVED = 2.0, 1.0
# In coordinates: the most that a standard error counts as, where the likelihood is flat.
_WIDEST = 0.3
_MOST_CORRECTIONS = 6
# The share of the likelihood's curvature by which the stand-in may be off.
_LARGEST_BEND = 0.7


class _Robust(Kalman):
    def predictions(self, thetas: Floats) -> Predictions:
        _, residuals, variances = super().predictions(thetas)
        terms = (_DF + 1) * np.log1p(residuals**2 / variances / _DF) + np.log(variances)
        return Predictions(np.nan_to_num(-terms.sum(axis=0) / 2, nan=-np.inf), residuals, variances)


def surrogate(
    workspace: Workspace, sampling: Sampling, space: Coordinates, theta: Floats
) -> Objective:
    """Return the stand-in for a climb from far away."""
    return Objective(_Robust(workspace, _filtering(workspace, sampling), Seed(0)), space, theta)


def _filtering(workspace: Workspace, sampling: Sampling) -> Sampling:
    problem, stepping = workspace.data, sampling.stepping
    return Sampling(KALMAN, 1, stepping if problem.has_many_states else as_chain(problem, stepping))


def as_chain(problem: Problem, stepping: Stepping) -> Stepping:
    """Return Euler's chain on the same grid. It needs no table for each set of parameters."""
    if stepping.is_euler:
        return stepping
    finer = stepping.refined(1 if problem.model.jumps else 2)
    return replace(finer, doublings=None, near_zero=False)


class Corrected(Engine):
    """The stand-in, plus its gap from the `noisy` engine around `theta`.

    That gap is linear, unless it `is_curved`. Far from `theta` it means nothing.
    """

    def __init__(self, noisy: Engine, theta: Floats, is_curved: bool = False) -> None:
        workspace, self._noisy, self._is_curved = noisy.workspace, noisy, is_curved
        super().__init__(workspace, noisy.sampling, Seed(0))
        self._stand_in = Kalman(workspace, _filtering(workspace, noisy.sampling), Seed(0))
        self._space, self._theta = make_coordinates(self.data.parameters), theta
        self._centre, objective = (
            self._space.of(theta),
            Objective(self._stand_in, self._space, theta),
        )
        own = by_scoring(objective, self._centre).information
        self.information = own + np.eye(len(own)) / _WIDEST**2
        self._own = self._widely(self._stand_in)
        self._gap: Quadratic | None = None

    @classmethod
    def offer(cls, request: Request) -> Offer:
        return Offer(None)

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        return Traits(is_exact=False, gives_residuals=True)

    def reseed(self, seed: Seed) -> None:
        self._noisy.reseed(seed)
        self._gap = None

    def _widely(self, engine: Engine) -> Quadratic:
        objective = Objective(engine, self._space, self._theta)
        return by_differences(
            objective, self._centre, self.information, _REACH, 2 * self._is_curved
        )

    @property
    def gap(self) -> Quadratic:
        if self._gap is None:
            (value, slopes, bends), own = self._widely(self._noisy), self._own
            self._gap = Quadratic(value - own.value, slopes - own.gradient, bends - own.information)
        return self._gap

    def _corrections(self, thetas: Floats) -> Floats:
        moves, gap = np.array([self._space.of(theta) for theta in thetas]) - self._centre, self.gap
        bends = (moves @ gap.information * moves).sum(axis=1) / 2 * self._is_curved
        found = gap.value + moves @ gap.gradient - bends
        return np.where(np.isfinite(found), found, -np.inf)

    def logliks(self, thetas: Floats) -> Floats:
        return self._stand_in.logliks(thetas) + self._corrections(thetas)

    def predictions(self, thetas: Floats) -> Predictions:
        found = self._stand_in.predictions(thetas)
        return found._replace(logliks=found.logliks + self._corrections(thetas))


def corrected(engine: Engine, theta: Floats, is_curved: bool = False) -> Engine:
    """Return the engine that differences around `theta` should be taken of."""
    return Corrected(engine, theta, is_curved) if engine.sampling.has_stand_in else engine


def is_a_fair_guide(noisy: Engine, theta: Floats, noise: float) -> bool:
    """`noise` is the sd of the engine's log-likelihood."""
    engine = Corrected(noisy, theta)
    if not np.isfinite(engine.gap.value):
        return False
    bends = np.linalg.eigvals(np.linalg.solve(engine.information, engine.gap.information))
    return bool(np.abs(bends).max() < _LARGEST_BEND + 2 * noise * np.sqrt(6) / _REACH**2)


def climb_corrected(noisy: Engine, space: Coordinates, theta: Floats, cost: Cost | None) -> Optimum:
    """Climb the stand-in, and correct it anew wherever that leads, until it stays there."""
    point = space.of(theta)
    for _ in range(_MOST_CORRECTIONS):
        engine = Corrected(noisy, space.moved(theta, point))
        found = fisher_scoring(Objective(engine, space, theta, cost=cost), point, None)
        move, point = found.point - point, found.point
        if found.value == -np.inf or move @ engine.information @ move < _ARRIVED**2 * max(
            len(move) / 4, 1
        ):
            return found
    return replace(found, converged=False)
