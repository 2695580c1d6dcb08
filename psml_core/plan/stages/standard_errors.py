"""Standard errors and correlations for every fit, and warnings for what the data do not settle."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats, named_matrix, nullable
from psml_core.errors import quote
from psml_core.inference.edges import edges_reached
from psml_core.inference.information import (
    JUMPY_REACH,
    KINKED_REACH,
    SMOOTH_REACH,
    Spread,
    gradients,
    measure_information,
    spread_of,
    straightest_surface,
)
from psml_core.inference.optimize.curvature import axes_of, measure_axes, rough_curvature
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.workload import fits_in_memory
from psml_core.likelihood.base import Likelihood
from psml_core.likelihood.loglik import likelihood_of
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix, Stage
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

_SETS = 4
# Second differences on a jumpy surface need more paths than finding its top does.
_JUMPY_PATHS, _MOST_EXTRA = 512, 8
_ROUGH = 0.15
_RAN_OFF = 1e6
# Along a unit axis, twice as wide a difference may find this much more curvature.
_QUADRATIC = 0.75
# A positive parameter is weak if its 95% range spans more than a factor of five.
_WEAK_ON_LOG_SCALE = math.log(5) / (2 * 1.96)


class WithScatter(AtEstimate):
    scatter: Matrix | None = None


class Uncertainty(Unit, Findings):
    standard_errors: dict[str, float | None]
    monte_carlo_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]


class StandardErrors(Stage[WithScatter, Uncertainty, Uncertainty]):
    name, in_search = "errors", False

    def _measure(
        self, given: AtEstimate, likelihood: Likelihood, held: list[int]
    ) -> tuple[Floats, list[Floats], bool]:
        """Axes, the information along them for each set of numbers, and if it is quadratic."""
        theta, point = given.theta, self.space.of(given.theta)
        objective = Objective(likelihood, self.space, np.append(theta, likelihood.sampling.rho))
        curvature = np.array(given.curvature or rough_curvature(len(point)))
        axes = axes_of(objective, point, curvature, np.isin(self.problem.free, held))
        if not axes.size:
            return axes, [], True
        has_kinks = self.design.has_hidden_states and bool(self.problem.model.nonnegative)
        has_kinks &= not likelihood.sampling.sampler.is_summed
        reach = KINKED_REACH if has_kinks else SMOOTH_REACH
        reach, measured = reach if likelihood.smooth else JUMPY_REACH, []
        surface = straightest_surface(likelihood, self.space, theta, axes)
        axes = measure_axes(surface, np.zeros(len(point)), axes, reach)
        copies = _SETS if likelihood.sampling.is_noiseless(self.problem) else 1
        for number in range(_SETS // copies):
            likelihood.reseed(self.seed(1, number))
            if (found := measure_information(surface, axes, reach)) is not None:
                measured += [found] * copies
        excess = [wider - information.diagonal() for information, wider in measured]
        is_quadratic = not excess or bool(np.min(excess, axis=0).max() < _QUADRATIC)
        return axes, [information for information, _ in measured], is_quadratic

    def _sampling(self, fitted: Sampling) -> Sampling:
        if not (fitted.resample and self.design.has_hidden_states):
            return fitted
        paths = max(fitted.paths, min(_JUMPY_PATHS, _MOST_EXTRA * fitted.paths))
        more = replace(fitted, paths=paths)
        return more if fits_in_memory(self.design, self.problem, more) else fitted

    def run(self, given: WithScatter, index: int, workspace: Workspace) -> Uncertainty:
        names, theta = self.problem.uncertain_names, given.theta
        likelihood = likelihood_of(workspace, self._sampling(given.sampling), self.seed(0))
        edges = edges_reached(likelihood, theta)
        axes, measured, is_quadratic = self._measure(given, likelihood, list(edges))
        slopes = gradients(self.problem, self.space, theta)
        warnings = list(self._at_edges(edges, axes, theta))
        unknown = np.full(len(names), np.nan)
        spread = Spread(unknown, np.outer(unknown, unknown), unknown)
        if len(measured) > 1:
            spread = spread_of(slopes @ axes, np.array(measured))
            warnings += self._warnings(spread, slopes, axes, given)
            warnings += [] if is_quadratic else [catalogue.NOT_QUADRATIC()]
        elif axes.size:
            warnings.append(catalogue.NO_STANDARD_ERRORS())
        noise = unknown
        if given.scatter is not None:
            noise = np.sqrt(((slopes @ np.array(given.scatter)) * slopes).sum(axis=1).clip(0))
        return Uncertainty(
            standard_errors=dict(zip(names, nullable(spread.errors), strict=True)),
            monte_carlo_errors=dict(zip(names, nullable(noise), strict=True)),
            correlations=named_matrix(names, spread.correlations),
            warnings=warnings,
        )

    def _at_edges(self, edges: dict[int, float], axes: Floats, theta: Floats) -> Iterator[Notice]:
        for i, moves in zip(self.problem.free, axes, strict=True):
            p = self.problem.parameters[i]
            if i in edges and math.isfinite(edges[i]):
                yield catalogue.AT_BOUND(name=quote(p.name), bound=edges[i])
            elif i in edges:
                yield catalogue.RAN_OFF(name=quote(p.name), start=p.start, value=theta[i])
            elif not moves.any():
                yield catalogue.BESIDE_BOUND(name=quote(p.name))

    def _warnings(
        self, spread: Spread, slopes: Floats, axes: Floats, given: AtEstimate
    ) -> Iterator[Notice]:
        names = [quote(name) for name in self.problem.uncertain_names]
        for c, i in enumerate(self.problem.free):
            p, value, error = self.problem.parameters[i], given.theta[i], spread.errors[c]
            if not axes[c].any():
                continue
            # A start that was the optimum already is no fault. On a plateau, optimisers drift.
            is_settled = given.estimate.converged and not np.isnan(error)
            slack = (0.01 if np.isnan(error) else 1e-6) * self.space.unit[c]
            if abs(value - p.start) < slack and not is_settled:
                yield catalogue.NEVER_MOVED(name=names[c], start=p.start)
            elif np.isnan(error) and abs(value) > _RAN_OFF * self.space.unit[c]:  # With others.
                yield catalogue.RAN_OFF(name=names[c], start=p.start, value=value)
            elif reason := self._weakness(c, error, slopes[c, c], p.upper - p.lower):
                yield catalogue.WEAKLY_IDENTIFIED(name=names[c], reason=reason)
        if rough := [names[q] for q in np.flatnonzero(spread.roughness > _ROUGH)]:
            yield catalogue.NOISY_CURVATURE(
                names=", ".join(rough), share=np.nanmax(spread.roughness)
            )

    def _weakness(self, c: int, error: float, slope: float, width: float) -> str | None:
        if np.isnan(error):
            return "no peak in it stands out from the noise, though more paths may show one"
        if self.space.logarithmic[c] and error / slope > _WEAK_ON_LOG_SCALE:
            return f"its standard error is {error / slope:.0%} of its value"
        if error > width / 4:
            return "it is uncertain over all the range between its bounds"
        return None
