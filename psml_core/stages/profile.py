"""The kind `profile`: find how far each profile reaches, then fit at points across that range."""

import math

import numpy as np

from psml_core.errors import InputError, quote, suggest
from psml_core.inference.curvature import rough_curvature
from psml_core.inference.workspace import Workspace
from psml_core.profiles.adjustment import plain_cutoff
from psml_core.profiles.reading import Layout
from psml_core.profiles.ridge import Ridge
from psml_core.profiles.surveyor import Surveyor
from psml_core.profiles.trail import Point, Trail
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

_BETTER = 1.0


class _Profiling(Step):
    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(self.job.profile.parameters or self.problem.free_names))

    def _ridge(self, findings: Findings, number: int) -> Ridge:
        size, theta = len(self.problem.free), np.array(findings.estimate.theta)
        curvature = np.array(findings.curvature or rough_curvature(size))
        return Ridge(self.problem, self._names[number], theta, curvature)

    def _surveyor(self, findings: Findings, number: int, workspace: Workspace) -> Surveyor:
        ridge, limit = self._ridge(findings, number), self.job.method.max_evaluations
        return Surveyor(ridge, workspace, findings.sampling, limit)


class Reach(_Profiling):
    """One unit for each side of each profile."""

    name = "reach"

    def check(self) -> None:
        known = self.problem.uncertain_names
        for name in self._names:
            if name not in known:
                fault = "fixed" if name in self.problem.fixed_names else "not known"
                raise InputError(
                    f"{quote(name)} is {fault}. {suggest(name, known)}", "profile.parameters"
                )

    def units(self) -> int:
        return 2 * len(self._names)

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        surveyor, side = self._surveyor(findings, index // 2, workspace), index % 2 * 2 - 1
        if not surveyor.ridge.is_usable:
            return Trail(points=[], closed=False).model_dump()
        cutoff = max(plain_cutoff(self.job.profile.level), 1)
        return surveyor.trail(findings.estimate.theta, side, cutoff, self.seed(index)).model_dump()

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        trails = [Trail.model_validate(output) for output in outputs]
        findings.trails = list(zip(trails[::2], trails[1::2], strict=True))


class Points(_Profiling):
    """One unit for each point, each with random numbers of its own."""

    name = "profile"

    def units(self) -> int:
        return self.job.profile.points * len(self._names)

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        number, rank = divmod(index, self.job.profile.points)
        surveyor, (below, above) = (
            self._surveyor(findings, number, workspace),
            findings.trails[number],
        )
        if not surveyor.ridge.is_usable:
            return {}
        places = Layout(surveyor.ridge, below, above).places(self.job.profile.points)
        # The points span about six standard errors.
        step = float(np.gradient(places)[rank]) * len(places) / 6 or math.inf
        known = below.points + above.points[1:]
        point = surveyor.point(places[rank], known, self.seed(index, 0), step)
        point.finer = surveyor.with_finer_steps(np.array(point.theta), 2, self.seed(index, 1))
        return point.model_dump()

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        spec, profiles, everything = self.job.profile, {}, []
        intervals = dict.fromkeys(self._names)
        for number, name in enumerate(self._names):
            if not (ridge := self._ridge(findings, number)).is_usable:
                message = f"{quote(name)} is not finite, or depends on nothing that is estimated."
                findings.warnings.append(Notice(code="profile_failed", message=message))
                continue
            points = [Point(**out) for out in outputs[number * spec.points :][: spec.points]]
            layout = Layout(ridge, *findings.trails[number])
            profile, intervals[name], warnings = layout.read(points, spec.level)
            profiles[name] = profile.model_dump()
            findings.warnings += warnings
            everything += points
        findings.result |= {"profiles": profiles, "intervals": intervals, "level": spec.level}
        findings.warnings += self._better_fit(findings, everything)

    def _better_fit(self, findings: Findings, points: list[Point]) -> list[Notice]:
        fitted, error = findings.result.get("loglik"), findings.result.get("loglik_se") or 0
        gains = [
            (point.loglik - fitted - 3 * math.hypot(point.loglik_se, error), point.theta)
            for point in points
            if point.loglik is not None and fitted is not None
        ]
        if not gains or max(gains)[0] < _BETTER:
            return []
        shown = self.problem.written(max(gains)[1])
        return [
            Notice(
                code="better_optimum",
                message=f"A profile found a higher likelihood than the estimates have, at {shown}. "
                "Start again from there, with a method that has no penalty.",
            )
        ]
