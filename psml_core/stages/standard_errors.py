"""Standard errors and correlations for every fit, and warnings for what the data do not settle."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats, named_matrix, nullable
from psml_core.errors import quote
from psml_core.inference.curvature import axes_of, measure_axes, rough_curvature
from psml_core.inference.information import (
    JUMPY_REACH,
    KINKED_REACH,
    SMOOTH_REACH,
    Spread,
    gradients,
    measure_information,
    spread_of,
    straightest_chart,
)
from psml_core.inference.objective import Objective
from psml_core.inference.workload import fits_in_memory
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

_SETS = 4
# Second differences on a jumpy surface need more paths than finding its top does.
_JUMPY_PATHS, _MOST_EXTRA = 512, 8
_ROUGH = 0.15
# Along a unit axis, twice as wide a difference may find this much more curvature.
_QUADRATIC = 0.75
_NOT_QUADRATIC = Notice(
    code="rough_standard_errors",
    message="The log-likelihood is far from quadratic around the estimates, so the standard errors "
    'may be much too small. Use the kind "profile".',
)
# A positive parameter is weak if its 95% range spans more than a factor of five.
_WEAK_ON_LOG_SCALE = math.log(5) / (2 * 1.96)


class StandardErrors(Step):
    name = "errors"

    def units(self) -> int:
        return 1

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        theta, sampling = np.array(findings.estimate.theta), self._sampling(findings.sampling)
        likelihood, point = workspace.likelihood(sampling, self.seed(0)), self.space.of(theta)
        objective = Objective(likelihood, self.space, np.append(theta, sampling.rho))
        axes = axes_of(
            objective, point, np.array(findings.curvature or rough_curvature(len(point)))
        )
        if not axes.size:
            return {"axes": axes.tolist(), "information": [], "is_quadratic": True}
        has_kinks = self.route.has_hidden_states and bool(self.problem.model.nonnegative)
        reach = KINKED_REACH if has_kinks else SMOOTH_REACH
        reach, measured = reach if likelihood.smooth else JUMPY_REACH, []
        chart = straightest_chart(likelihood, self.space, theta, axes)
        axes = measure_axes(chart, np.zeros(len(point)), axes, reach)
        for number in range(_SETS):
            likelihood.reseed(self.seed(1, number))
            if (found := measure_information(chart, axes, reach)) is not None:
                measured.append(found)
        excess = [wider - information.diagonal() for information, wider in measured]
        return {
            "axes": axes.tolist(),
            "information": [information.tolist() for information, _ in measured],
            "is_quadratic": not excess or bool(np.min(excess, axis=0).max() < _QUADRATIC),
        }

    def _sampling(self, fitted: Sampling) -> Sampling:
        if not (fitted.resample and self.route.has_hidden_states):
            return fitted
        paths = max(fitted.paths, min(_JUMPY_PATHS, _MOST_EXTRA * fitted.paths))
        more = replace(fitted, paths=paths)
        return more if fits_in_memory(self.route, self.problem, more) else fitted

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        names, theta = self.problem.uncertain_names, np.array(findings.estimate.theta)
        slopes, axes = gradients(self.problem, self.space, theta), np.array(outputs[0]["axes"])
        measured = outputs[0]["information"]
        unknown = np.full(len(names), np.nan)
        spread = Spread(unknown, np.outer(unknown, unknown), unknown)
        if len(measured) > 1:
            spread = spread_of(slopes @ axes, np.array(measured))
            findings.warnings += self._warnings(spread, slopes, axes, findings)
            findings.warnings += [] if outputs[0]["is_quadratic"] else [_NOT_QUADRATIC]
        elif axes.size:
            findings.warnings.append(
                Notice(
                    code="no_standard_errors",
                    message="The likelihood is often zero right beside the estimates, so its "
                    'curvature could not be measured. Use more paths, or the method "auto".',
                )
            )
        findings.warnings += self._held_at_bounds(axes, theta)
        noise = unknown
        if findings.scatter is not None:
            noise = np.sqrt(((slopes @ np.array(findings.scatter)) * slopes).sum(axis=1).clip(0))
        findings.result |= {
            "standard_errors": dict(zip(names, nullable(spread.errors), strict=True)),
            "monte_carlo_errors": dict(zip(names, nullable(noise), strict=True)),
            "correlations": named_matrix(names, spread.correlations),
        }

    def _held_at_bounds(self, axes: Floats, theta: Floats) -> Iterator[Notice]:
        """Those not quite at a bound, which have no warning of it yet."""
        for i, moves in zip(self.problem.free, axes, strict=True):
            p = self.problem.parameters[i]
            if not moves.any() and p.bound_near(theta[i]) is None and not p.ran_off(theta[i]):
                yield Notice(
                    code="at_bound",
                    message=f"{quote(p.name)} ended right beside its bound, so it has no standard "
                    "error, and the others take it as fixed. Widen the bound, or use a profile.",
                )

    def _warnings(
        self, spread: Spread, slopes: Floats, axes: Floats, findings: Findings
    ) -> Iterator[Notice]:
        names = [quote(name) for name in self.problem.uncertain_names]
        for c, i in enumerate(self.problem.free):
            p, value, error = (
                self.problem.parameters[i],
                findings.estimate.theta[i],
                spread.errors[c],
            )
            if not axes[c].any() or p.bound_near(value) is not None:
                continue
            # A start that was the optimum already is no fault. On a plateau, optimisers drift.
            is_settled = findings.estimate.converged and not np.isnan(error)
            slack = (0.01 if np.isnan(error) else 1e-6) * self.space.unit[c]
            if abs(value - p.start) < slack and not is_settled:
                yield Notice(
                    code="never_moved",
                    message=f"{names[c]} never moved from its start, {p.start:g}, so that is no "
                    "estimate. Start it elsewhere; if the data say nothing about it, fix it.",
                )
            elif reason := self._weakness(c, error, slopes[c, c], p.upper - p.lower):
                yield Notice(
                    code="weakly_identified",
                    message=f"{names[c]} is weakly identified: {reason}. Standard errors and "
                    "bootstrap intervals then mislead, for the other parameters too. Use the kind "
                    '"profile", or fix it from other knowledge.',
                )
        if rough := [names[q] for q in np.flatnonzero(spread.roughness > _ROUGH)]:
            yield Notice(
                code="rough_standard_errors",
                message=f"The curvature behind the standard error of {', '.join(rough)} is noisy: "
                f"it may be off by {np.nanmax(spread.roughness):.0%}. Use more paths.",
            )

    def _weakness(self, c: int, error: float, slope: float, width: float) -> str | None:
        if np.isnan(error):
            return "no peak in it stands out from the noise, though more paths may show one"
        if self.space.logarithmic[c] and error / slope > _WEAK_ON_LOG_SCALE:
            return f"its standard error is {error / slope:.0%} of its value"
        if error > width / 4:
            return "it is uncertain over all the range between its bounds"
        return None
