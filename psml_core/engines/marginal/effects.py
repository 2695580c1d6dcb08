"""What is integrated out of a series' likelihood: its random parameters, and perhaps its start.

Both are normal *effects*. Here `cases` has the shape (series, cases, local parameters).
"""

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.problem.problem import Problem

# An sd of zero is taken as this share of its mean, or of 1, where nodes must be placed.
_LEAST_SD = 1e-6
# There, this share of each variance is uncorrelated.
_LEAST_OWN = 1e-4


class Effects:
    """The last `starts` of them are the normal coordinates of the states that start at random."""

    def __init__(self, problem: Problem, starts: int) -> None:
        assert problem.population is not None
        self._population, self._initial, self._starts = problem.population, problem.initial, starts
        self._random = problem.random_count
        self.size = self._random + starts

    def law(self, series: Integers, cases: Floats) -> tuple[Floats, Floats]:
        """Return the effects' means, and roots of their covariances."""
        means, roots = self._population.means(cases), self._population.roots(cases)
        return self._with_starts(series, cases, means, roots)

    def proper_law(self, series: Integers, cases: Floats) -> tuple[Floats, Floats]:
        """Return the same, but with roots that can be inverted."""
        means, wider = self._population.means(cases), cases.copy()
        sds = self._population.sds(wider)
        sds[:] = _above_zero(sds, means)
        return self._with_starts(series, cases, means, self._population.roots(wider, _LEAST_OWN))

    def thetas(self, series: Integers, cases: Floats, effects: Floats) -> Floats:
        """Return the model's own parameters, followed by a standard normal for each start.

        `effects` has the shape (series, cases, nodes, effects).
        """
        own = self._population.thetas(cases[:, :, None], effects[..., : self._random])
        if not self._starts:
            return own
        means, sds = self._of_starts(series, cases)
        normals = (effects[..., self._random :] - means[:, :, None]) / sds[:, :, None]
        return np.concatenate([own, normals], axis=3)

    def _with_starts(
        self, series: Integers, cases: Floats, means: Floats, roots: Floats
    ) -> tuple[Floats, Floats]:
        if not self._starts:
            return means, roots
        centres, sds = self._of_starts(series, cases)
        whole, places = np.zeros((*cases.shape[:2], self.size, self.size)), np.arange(self.size)
        whole[..., : self._random, : self._random] = roots
        whole[..., places[self._random :], places[self._random :]] = sds
        return np.concatenate([means, centres], axis=2), whole

    def _of_starts(self, series: Integers, cases: Floats) -> tuple[Floats, Floats]:
        """Return their means and sds, where the random parameters have the population's values.

        An effect then stays the same start as the parameters change, so its nodes can stay too.
        """
        population = self._population
        own = population.typical(cases)
        named = {p.name: own[:, :, i] for i, p in enumerate(population.own)}
        law = self._initial.law_for_cases(named, series, cases.shape[1])
        means = np.nan_to_num(law.mean, posinf=0, neginf=0).reshape(*cases.shape[:2], -1)
        sds = np.sqrt(np.diagonal(law.covariance, axis1=1, axis2=2)).reshape(means.shape)
        return means, _above_zero(sds, means)


def _above_zero(sds: Floats, means: Floats) -> Floats:
    sizes = np.abs(means)
    return np.where(sds > 0, np.maximum(sds, _LEAST_SD**2 * sizes), _LEAST_SD * (1 + sizes))
