"""Standard errors and correlations, and warnings of what the data leave open.

The information is measured in the way that the engine can afford: see `inference.information`.
One `Identification` then accounts for it.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.choose import engine_of
from psml_core.inference.accuracy import MeasuredErrors
from psml_core.inference.edges import edges_by_information, edges_reached
from psml_core.inference.identification import Identification, Identified, population_doubts
from psml_core.inference.information import observed_information, ridge_errors
from psml_core.inference.optimize.curvature import (
    axes_of,
    rough_curvature,
    with_absolute_eigenvalues,
)
from psml_core.inference.optimize.newton import Precision
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.rough_fit import SAMPLED_SERIES
from psml_core.inference.surrogate import corrected
from psml_core.kernels.memory import fits_in_memory
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix
from psml_core.plan.stages.climbing import Climb
from psml_core.plan.stages.shards import Sharded, SharedQuadratic, added
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# Sets of random numbers. Above so many series two are enough, since their noise averages out.
_SETS, _MANY_SERIES = 4, 100
# Second differences on a surface that jumps need more paths than finding its top does: this many,
# but no more than so many times the fit's.
_JUMPY_PATHS, _MOST_EXTRA = 512, 8
# A rival with a parameter more than this many standard errors away is another optimum.
_APART = 5.0
# For a long series, in standard errors: differences that are wide, and noise that matters.
_WIDE, _NOISY = 2.0, 0.5
# The reported log-likelihood's error above which second differences are not worth their cost.
_TOO_NOISY_TO_BEND = 0.2


class AtMaximum(AtEstimate):
    scatter: Matrix | None = None
    rivals: Matrix = []
    climbs: list[Climb] = []
    loglik_se: float | None = None
    errors: MeasuredErrors = MeasuredErrors()


class Uncertainty(Unit, Findings):
    standard_errors: dict[str, float | None]
    monte_carlo_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]
    errors: MeasuredErrors


class Curvatures(Unit):
    """The quadratic of one shard, with each set of random numbers."""

    sets: list[SharedQuadratic]


class StandardErrors(Sharded[AtMaximum, Uncertainty | Curvatures, Uncertainty]):
    name = "errors"

    def run(self, given: AtMaximum, index: int, workspace: Workspace) -> Uncertainty | Curvatures:
        traits = self.traits(given)
        if traits.needs_scores:
            return self._by_scores(given)
        if self.problem.has_many_parameters:
            count = len(self.problem.free)
            return self._expected(given, catalogue.EXPECTED_INFORMATION(count=count))
        if given.sampling.has_stand_in:
            return self._with_stand_in(given, workspace)
        if not traits.is_separable:
            return self._by_differences(given, workspace)
        part, space, sets = self.part(given, index, workspace), self.space(given), []
        precision, curvature = Precision.of(traits, self.problem), np.array(given.curvature)
        count = 2 if self.problem.individuals > _MANY_SERIES else _SETS
        for number in range(1 if traits.is_exact else count):
            objective = Objective(engine_of(*part, self.seed(number)), space, given.theta)
            found = precision.measure(objective, space.of(given.theta), curvature)
            sets.append(SharedQuadratic.of(found))
        # Sets that agree show that there is no noise.
        return Curvatures(sets=2 * sets if traits.is_exact else sets)

    def collect(self, given: AtMaximum, units: Iterable[Uncertainty | Curvatures]) -> Uncertainty:
        units = list(units)
        if isinstance(units[0], Uncertainty):
            return units[0]
        by_set = zip(*(unit.sets for unit in units if isinstance(unit, Curvatures)), strict=True)
        sets = [added(parts, len(self.problem.free)) for parts in by_set]
        informations = [found.information for found in sets if found.value > -math.inf]
        found, axes = self._from_informations(given, informations, given.scatter)
        # The starts saw only a sample of the series.
        widening = math.sqrt(max(self.problem.individuals / SAMPLED_SERIES, 1))
        found.warnings.extend(population_doubts(self.problem, given.theta))
        found.warnings.extend(self._other_optima(given, widening * np.linalg.norm(axes, axis=1)))
        return Uncertainty(**found._asdict(), errors=given.errors)

    def _from_informations(
        self,
        given: AtMaximum,
        informations: list[Floats],
        scatter: Matrix | None,
        between_starts: Floats | None = None,
    ) -> tuple[Identified, Floats]:
        """Return what informations in coordinates say, and the axes along which they say it."""
        space = self.space(given)
        mean = np.mean(informations or [np.array(given.curvature)], axis=0)
        edges = edges_by_information(self.problem, space, given.theta, mean)
        held = np.isin(self.problem.free, list(edges))
        axes = axes_of(space, space.of(given.theta), with_absolute_eigenvalues(mean), held)
        measured = [axes.T @ information @ axes for information in informations if axes.size]
        identification = Identification(self.problem, space, given.estimate, edges, between_starts)
        return identification.of(axes, measured, scatter), axes

    def _expected(self, given: AtMaximum, caution: Notice) -> Uncertainty:
        """Return the errors from the expected information, which the climb has found."""
        found, _ = self._from_informations(given, [np.array(given.curvature)] * 2, given.scatter)
        found.warnings.append(caution)
        return Uncertainty(**found._asdict(), errors=given.errors)

    def _with_stand_in(self, given: AtMaximum, workspace: Workspace) -> Uncertainty:
        """Noise can hide a peak that is there. The stand-in's own curvature then says more."""
        own = self._expected(given, catalogue.STAND_IN_INFORMATION())
        if (given.loglik_se or 0) > _TOO_NOISY_TO_BEND:
            return own
        both = self._by_differences(given, workspace), own
        return min(both, key=lambda found: list(found.standard_errors.values()).count(None))

    def _by_scores(self, given: AtMaximum) -> Uncertainty:
        space, count = self.space(given), len(given.climbs)

        def squares(thetas: Matrix) -> Floats:
            offsets = [space.of(np.array(theta)) - space.of(given.theta) for theta in thetas]
            return sum((np.outer(x, x) for x in offsets), np.zeros((len(space.places),) * 2))

        scatter = squares([end.theta for end in given.climbs]) / (count * (count - 1))
        # Both last climbs left from one start, so only the other starts can show a flat ridge.
        between_starts = squares(given.rivals[1:]) / max(2 * len(given.rivals[1:]), 1)
        informations = [np.array(end.curvature) for end in given.climbs]
        found, _ = self._from_informations(given, informations, scatter.tolist(), between_starts)
        # The root mean square, over all directions, of how far the two climbs' mean would move.
        noise = math.sqrt(np.trace(scatter @ np.array(given.curvature)) / len(scatter))
        if noise > _NOISY:
            found.warnings.append(catalogue.NOISY_SEARCH(error=noise))
        if max(end.reach for end in given.climbs) > _WIDE:
            found.warnings.append(catalogue.WIDE_SCORES())
        return Uncertainty(**found._asdict(), errors=replace(given.errors, monte_carlo_error=noise))

    def _by_differences(self, given: AtMaximum, workspace: Workspace) -> Uncertainty:
        sampling = replace(given.sampling, rounds_at_random=True)
        space, theta = self.space(given), given.theta
        if sampling.resample and self.design.has_hidden_states and not sampling.has_stand_in:
            paths = max(sampling.paths, min(_JUMPY_PATHS, _MOST_EXTRA * sampling.paths))
            more = replace(sampling, paths=paths)
            sampling = more if fits_in_memory(self.design, self.problem, more) else sampling
        engine = engine_of(workspace, sampling, self.seed(0))
        edges, engine = edges_reached(engine, theta), corrected(engine, theta, is_curved=True)
        seeds = [self.seed(1, number) for number in range(_SETS)]
        curvature = np.array(given.curvature or rough_curvature(len(space.places)))
        axes = axes_of(space, space.of(theta), curvature, np.isin(self.problem.free, list(edges)))
        axes, measured, is_quadratic = observed_information(engine, space, theta, axes, seeds)
        identification = Identification(self.problem, space, given.estimate, edges)
        found = identification.of(axes, measured, given.scatter)
        if len(measured) > 1 and not is_quadratic:
            found.warnings.append(catalogue.NOT_QUADRATIC())
        errors = np.sqrt(np.abs(np.diag(np.linalg.pinv(curvature, rcond=0, hermitian=True))))
        if self._other_optima(given, errors) and engine.traits.is_smooth:
            # The optimiser's curvature makes a curved ridge look short.
            errors = np.fmax(errors, ridge_errors(engine, space, theta, curvature))
        found.warnings.extend(self._other_optima(given, errors))
        return Uncertainty(**found._asdict(), errors=given.errors)

    def _other_optima(self, given: AtMaximum, errors: Floats) -> list[Notice]:
        """Rough fits share a bias, so they are compared with the one nearest to the estimate."""
        if len(given.rivals) < 2:
            return []
        space, errors = self.space(given), np.where(errors > 0, errors, np.inf)
        points = np.array([space.of(np.array(theta)) for theta in given.rivals])
        home = points[np.abs((points - space.of(given.theta)) / errors).max(axis=1).argmin()]
        distances = np.abs((points - home) / errors).max(axis=1)
        farthest = self.problem.written(given.rivals[distances.argmax()])
        return [catalogue.SEVERAL_OPTIMA(values=farthest)] if distances.max() > _APART else []
