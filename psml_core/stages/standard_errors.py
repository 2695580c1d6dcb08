"""Standard errors and correlations for every fit, and warnings for what the data do not settle."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats, named_matrix, nullable
from psml_core.errors import quote
from psml_core.inference.curvature import axes_of, measure_axes, rough_curvature
from psml_core.inference.information import Spread, gradients, measure_information, spread_of
from psml_core.inference.objective import Objective
from psml_core.inference.workload import memory_needed
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

_SETS = 4
# Second differences on a jumpy surface need more paths than finding its top does.
_JUMPY_PATHS, _MOST_EXTRA = 512, 8
_ROUGH = 0.15
# A positive parameter is weak if its 95% range spans more than a factor of five.
_WEAK_ON_LOG_SCALE = math.log(5) / (2 * 1.96)


class StandardErrors(Step):
    name = "errors"

    def units(self) -> int:
        return _SETS

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        theta, sampling = np.array(findings.estimate.theta), self._sampling(findings.sampling)
        point, arguments = self.space.of(theta), np.append(theta, sampling.rho)

        def objective(*key: int) -> Objective:
            return Objective(workspace.likelihood(sampling, self.seed(*key)), self.space, arguments)

        own = objective(index)
        if findings.curvature is None:
            guess = axes_of(own, point, rough_curvature(len(point)))
            axes = measure_axes(objective(), point, guess, 1.0)
        else:
            axes = axes_of(own, point, np.array(findings.curvature))
        has_kinks = self.route.has_hidden_states and bool(self.problem.model.nonnegative)
        found = measure_information(own, point, axes, has_kinks) if axes.size else None
        return {"axes": axes.tolist(), "information": None if found is None else found.tolist()}

    def _sampling(self, fitted: Sampling) -> Sampling:
        if not (fitted.resample and self.route.has_hidden_states):
            return fitted
        paths = max(fitted.paths, min(_JUMPY_PATHS, _MOST_EXTRA * fitted.paths))
        more = replace(fitted, paths=paths)
        fits = memory_needed(self.route, self.problem, more) <= limits.MEMORY_BYTES
        return more if fits else fitted

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        names, theta = self.problem.uncertain_names, np.array(findings.estimate.theta)
        slopes, axes = gradients(self.problem, self.space, theta), np.array(outputs[0]["axes"])
        measured = [out["information"] for out in outputs if out["information"] is not None]
        unknown = np.full(len(names), np.nan)
        spread = Spread(unknown, np.outer(unknown, unknown), unknown)
        if len(measured) > 1:
            spread = spread_of(slopes @ axes, np.array(measured))
            findings.warnings += self._warnings(spread, slopes, axes, findings)
        elif axes.size:
            findings.warnings.append(
                Notice(
                    code="no_standard_errors",
                    message="The likelihood is often zero right beside the estimates, so its "
                    'curvature could not be measured. Use more paths, or the method "auto".',
                )
            )
        noise = unknown
        if findings.scatter is not None:
            noise = np.sqrt(((slopes @ np.array(findings.scatter)) * slopes).sum(axis=1).clip(0))
        findings.result |= {
            "standard_errors": dict(zip(names, nullable(spread.errors), strict=True)),
            "monte_carlo_errors": dict(zip(names, nullable(noise), strict=True)),
            "correlations": named_matrix(names, spread.correlations),
        }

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
            return "the likelihood has no measurable peak in it"
        if self.space.logarithmic[c] and error / slope > _WEAK_ON_LOG_SCALE:
            return f"its standard error is {error / slope:.0%} of its value"
        if error > width / 4:
            return "it is uncertain over all the range between its bounds"
        return None
