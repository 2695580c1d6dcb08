"""Where the paths of a filter begin, when some states start at random.

A guided sampler draws each series' start from a normal fitted to what its data say of it, and
weighs by the true law. Unless that fit is exact, one path in eight is drawn from the law itself,
which keeps the weights bounded.
"""

import numpy as np
from scipy.special import ndtri

from psml_core.arrays import Floats
from psml_core.codegen.derivative import is_linear
from psml_core.codegen.expr import symbols
from psml_core.codegen.routine import LANES
from psml_core.kernels.buffers import RHO
from psml_core.kernels.inputs import Inputs
from psml_core.kernels.noise import Seed, generator
from psml_core.model.measurement.continuous import Normal
from psml_core.problem.problem import Problem
from psml_core.problem.start_law import IDENTITY

# In standard deviations of the law: the longest move of the fit in one pass.
_LONGEST_MOVE = 2.0
# NumPy's cost for each call that it takes, and for each value, in kernel instructions.
_WORK, _WORK_PER_VALUE = 3e5, 60


def by_pack(values: Floats) -> Floats:
    """Rearrange the shape (series, paths, values) as (series, packs, values, lanes)."""
    series, paths, size = values.shape
    return values.reshape(series, paths // LANES, LANES, size).swapaxes(2, 3)


class RandomStarts:
    """Fills the `starts`, `spreads` and `drawn` of `inputs`, from their parameters."""

    def __init__(self, problem: Problem, inputs: Inputs, paths: int = 0) -> None:
        self._problem, self._inputs, self._paths = problem, inputs, paths
        self._size, self._noises = len(problem.model.states), problem.initial.noises
        self._known = problem.exact_states(problem.timeline.firsts)
        # The eigenvalues and vectors of the fit's precision, once it has been steered.
        self._precision: tuple[Floats, Floats] | None = None
        self.work = _WORK + _WORK_PER_VALUE * inputs.drawn.size
        self.is_exact = is_linear_and_normal(problem)

    def reseed(self, seed: Seed) -> None:
        """Draw a Latin hypercube, mirrored within each pack as the guided sampler's noise is."""
        rng, (series, packs) = generator(seed), self._inputs.drawn.shape[:2]
        shape = series, packs * LANES // 2, self._noises
        strata = rng.permuted(np.broadcast_to(np.arange(shape[1])[:, None], shape), axis=1)
        half = ndtri((strata + rng.uniform(1e-12, 1, shape)) / shape[1])
        half = half.reshape(series, packs, -1, shape[2])
        self._noise = np.concatenate([half, -half], axis=2).reshape(series, -1, shape[2])

    def begin(self) -> None:
        """Draw the starts from their law alone, given the first rows' exact values."""
        law = self._problem.initial.law(self._problem.named(self._inputs.theta[:RHO]))
        self._law, self._log_density = law.given(self._known)
        self._centre, self._precision = np.zeros_like(law.mean), None
        self._place()
        self._inputs.spreads[:] = self._law.linearised_covariance[:, *np.tril_indices(self._size)]

    def steer(self, look_aheads: Floats) -> None:
        """Take one Gauss-Newton step, by each series' `LookAhead` at its start."""
        size, (rows, columns) = self._size, np.tril_indices(self._size)
        curvature = np.empty((len(look_aheads), size, size))
        curvature[:, rows, columns] = curvature[:, columns, rows] = look_aheads[:, 2 * size :]
        offset = self._inputs.starts[:, :size] - look_aheads[:, :size]
        slope = look_aheads[:, size : 2 * size, None] - curvature @ offset[:, :, None]
        loading = self._law.slopes(self._centre).swapaxes(1, 2)
        gained, pull = loading @ curvature @ loading.swapaxes(1, 2), loading @ slope
        magnitude = np.abs(gained).sum(axis=(1, 2)) + np.abs(pull).sum(axis=(1, 2))
        is_sound = magnitude[:, None, None] < 1e100
        values, vectors = np.linalg.eigh(np.where(is_sound, gained, 0))
        self._precision = values, vectors = 1 + values.clip(0), vectors
        pull = np.where(is_sound, pull, 0) - self._centre[:, :, None]
        move = (vectors @ (vectors.swapaxes(1, 2) @ pull / values[:, :, None]))[:, :, 0]
        if not self.is_exact:
            move /= np.maximum(np.linalg.norm(move, axis=1, keepdims=True) / _LONGEST_MOVE, 1)
        self._centre = self._centre + move
        self._place()

    def _place(self) -> None:
        self._inputs.starts[:, : self._size] = self._law.draws(self._centre[:, None])[:, 0]

    def draw(self) -> None:
        noise, log_weights = self._noise, np.zeros(self._noise.shape[:2])
        if self._precision is not None:
            values, vectors = self._precision
            root, inverse = (
                vectors * values[:, None] ** p @ vectors.swapaxes(1, 2) for p in (0.5, -0.5)
            )
            is_plain = (np.arange(noise.shape[1]) % LANES == LANES - 1) & (not self.is_exact)
            noise = np.where(is_plain[:, None], noise, self._centre[:, None] + noise @ inverse)
            whitened = (noise - self._centre[:, None]) @ root
            log_ratio = 0.5 * (
                (noise * noise - whitened * whitened).sum(axis=2)
                + np.log(values).sum(axis=1)[:, None]
            )
            share = is_plain[: self._paths].mean()
            log_weights = -np.logaddexp(np.log1p(-share) + log_ratio, np.log(share))
        log_weights = np.nan_to_num(
            log_weights + self._log_density[:, None], nan=-np.inf, neginf=-np.inf
        )
        states = np.where(
            np.isnan(self._known[:, None]), self._law.draws(noise), self._known[:, None]
        )
        self._inputs.drawn[:] = by_pack(np.dstack([states, log_weights]))


def is_linear_and_normal(problem: Problem) -> bool:
    """Whether the states and the data are jointly normal, so that a Kalman filter is exact."""
    model, initial = problem.model, problem.initial
    links = initial.law(problem.named(problem.start)).links if initial.laws else []
    formulas = [o.mean for o in problem.observations] + model.after_events
    return (
        model.is_gaussian
        and not (model.nonnegative or model.has_random_events or initial.written)
        and all(link is IDENTITY for link in links)
        and is_linear(formulas, model.states)
        and not np.isfinite(problem.limits).any()
        and symbols(x for o in problem.observations for x in o.settings).isdisjoint(model.states)
        and all(
            o.error.is_exact or (type(o.error) is Normal and not o.error.resolution)
            for o in problem.observations
        )
    )
