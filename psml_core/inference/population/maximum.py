"""What the quadratics at a population's maximum say of it."""

from collections.abc import Iterator

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.edges import Edge
from psml_core.inference.estimate import Estimate
from psml_core.inference.identification import Identification, Identified
from psml_core.inference.optimize.coordinates import Coordinates
from psml_core.inference.optimize.curvature import axes_of
from psml_core.inference.population.shape import Quadratic, definite
from psml_core.inference.population.starts import SAMPLED_SERIES
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# A coordinate this far from its start, and with this little information, has run off.
_FAR, _LEVEL = 3.0, 0.02
# In standard errors: the longest last step, and the distance of another optimum.
_LONGEST_STEP, _APART = 1.0, 5.0
_SINGULAR, _NOTICEABLE = 1e-3, 0.5


class Top:
    """`sets` were measured at the estimate, each with random numbers of its own."""

    def __init__(
        self, problem: Problem, space: Coordinates, estimate: Estimate, sets: list[Quadratic]
    ) -> None:
        assert problem.population is not None
        self._problem, self._population, self._space = problem, problem.population, space
        self._estimate, self._sets, self._theta = estimate, sets, np.array(estimate.theta)
        information = np.mean([found.information for found in sets], axis=0)
        self._edges = dict(self._at_edges(information.diagonal()))
        held = np.isin(problem.free, list(self._edges))
        self._axes = axes_of(space, space.of(self._theta), definite(information), held)
        self._errors = np.linalg.norm(self._axes, axis=1)
        self._moves = self._towards(sets)

    def _at_edges(self, information: Floats) -> Iterator[tuple[int, Edge]]:
        problem, population, theta = self._problem, self._population, self._theta
        for i, place, known in zip(problem.free, self._space.of(theta), information, strict=True):
            p = problem.parameters[i]
            if theta[i] in (p.lower, p.upper):
                yield i, Edge(theta[i], is_near=True)
            elif abs(place) > _FAR and abs(known) < _LEVEL:
                yield i, Edge.of(p, theta[i], p.lower if place < 0 else p.upper)
        sds = population.sds(theta[population.places])
        correlations = population.places[:, len(population.own) + len(population.random) :]
        for places, pair in zip(correlations.T, population.pairs, strict=True):
            defined = places[sds[:, pair].all(axis=1)]
            yield from (
                (int(i), Edge(np.nan, is_near=False))
                for i in np.setdiff1d(places, defined)
                if i in problem.free
            )

    def _towards(self, found: list[Quadratic]) -> Floats:
        """The move to each one's maximum, in coordinates."""
        return np.asarray(
            np.array([quadratic.gradient for quadratic in found]) @ self._axes @ self._axes.T
        )

    def shifts(self, found: list[Quadratic]) -> Floats:
        """The same in standard errors, for the coordinates that have one."""
        known = self._errors > 0
        return np.asarray(self._towards(found)[:, known] / self._errors[known])

    def averaged(self) -> Estimate:
        """Moved to the maximum of the sets' mean, which is less noisy than any one's."""
        space, shifts = self._space, self.shifts(self._sets).mean(axis=0)
        if np.abs(shifts).max(initial=0) > _LONGEST_STEP:
            return self._estimate.model_copy(update={"converged": False})
        point = np.clip(space.of(self._theta) + self._moves.mean(axis=0), space.lower, space.upper)
        return self._estimate.model_copy(update={"theta": space.moved(self._theta, point).tolist()})

    def identified(self) -> Identified:
        axes, count = self._axes, len(self._sets)
        measured = [axes.T @ found.information @ axes for found in self._sets] * (1 + (count == 1))
        centred = self._moves - self._moves.mean(axis=0)
        scatter = centred.T @ centred / max(count - 1, 1) / count
        identification = Identification(self._problem, self._space, self._estimate, self._edges)
        return identification.of(axes, measured if axes.size else [], scatter.tolist())

    def doubts(self, rivals: list[list[float]]) -> Iterator[Notice]:
        """`rivals` are the ends of starts that fit about as well as the best."""
        population, space = self._population, self._space
        correlations, _ = population.correlations(self._theta[population.places])
        is_extreme = (np.abs(correlations - np.eye(len(population.random))) == 1).any()
        if (
            len(population.pairs) > 2
            and not is_extreme
            and np.linalg.eigvalsh(correlations).min() < _SINGULAR
        ):
            yield catalogue.SINGULAR_CORRELATIONS()
        # Each label uses up a degree of freedom, which the likelihood does not allow for.
        labelled = [self._problem.parameters[i].is_labelled for i in self._problem.free]
        bias = sum(labelled) / np.sqrt(2 * self._problem.scored.sum())
        if bias > _NOTICEABLE and not all(labelled):
            yield catalogue.MANY_LABELS(labels=sum(labelled), values=self._problem.scored.sum())
        if len(rivals) > 1:
            # The starts saw only a sample of the series.
            errors = self._errors * np.sqrt(max(len(population.places) / SAMPLED_SERIES, 1))
            errors = np.where(errors > 0, errors, np.inf)
            points = np.array([space.of(np.array(theta)) for theta in rivals])
            home = points[(np.abs(points - space.of(self._theta)) / errors).max(axis=1).argmin()]
            if (distances := (np.abs(points - home) / errors).max(axis=1)).max() > _APART:
                yield catalogue.SEVERAL_OPTIMA(
                    values=self._problem.written(rivals[distances.argmax()])
                )
