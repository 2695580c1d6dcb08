"""The kind `profile`: find how far each profile reaches, then fit at points across that range."""

import math
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.arrays import nullable
from psml_core.auto.pilot import try_sampler
from psml_core.errors import InputError, quote, suggest
from psml_core.inference.curvature import rough_curvature
from psml_core.inference.workload import memory_needed
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.noise import child
from psml_core.profiles.adjustment import plain_cutoff
from psml_core.profiles.reading import Layout
from psml_core.profiles.ridge import Ridge
from psml_core.profiles.trail import Point, Trail
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step
from psml_core.stages.repeats import log_mean_exp

_TRIES = 12
# A trail ends between these multiples of the cutoff.
_FAR_ENOUGH, _AIM, _TOO_FAR = 1.5, 2.0, 3.5
_REPEATS = 6
_BETTER = 1.0


class _Profiling(Step):
    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(self.job.profile.parameters or self.problem.free_names))

    def _ridge(self, findings: Findings, number: int) -> Ridge:
        size, theta = len(self.problem.free), np.array(findings.estimate.theta)
        curvature = np.array(findings.curvature or rough_curvature(size))
        return Ridge(self.problem, self._names[number], theta, curvature)

    def _scored(
        self, point: Point, workspace: Workspace, sampling: Sampling, seed: np.random.SeedSequence
    ) -> Point:
        """With fresh random numbers, since the value that the optimiser reached is optimistic."""
        likelihood, values = workspace.likelihood(sampling, seed, reused=False), []
        for repeat in range(_REPEATS):
            likelihood.reseed(child(seed, repeat))
            values.append(likelihood.at(np.array(point.theta)))
        loglik, error = log_mean_exp(np.array(values))
        if not abs(loglik) < 1e100:
            return point
        return point.model_copy(update={"loglik": loglik, "loglik_se": error if error < 10 else 10})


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
        ridge, side, sampling = (
            self._ridge(findings, index // 2),
            index % 2 * 2 - 1,
            findings.sampling,
        )
        if not ridge.is_usable:
            return Trail(points=[], closed=False).model_dump()
        top = Point(
            asked=ridge.centre, value=ridge.scale.back(ridge.centre), theta=findings.estimate.theta
        )
        inside = [self._scored(top, workspace, sampling, self.seed(index))]
        cutoff, room = (
            max(plain_cutoff(self.job.profile.level), 1),
            side * (ridge.limit(side) - ridge.centre),
        )
        near, far, beyond = 0.0, math.inf, None
        distance = ridge.step * math.sqrt(2 * _AIM * cutoff)
        for attempt in range(_TRIES):
            if near >= room:
                break
            distance, seed = min(distance, room), self.seed(index, attempt)
            place, limit = ridge.centre + side * distance, self.job.method.max_evaluations
            point = ridge.point(workspace, sampling, place, inside, child(seed, 0), limit)
            point = self._scored(point, workspace, sampling, child(seed, 1))
            best = max((p.loglik for p in inside if p.loglik is not None), default=-math.inf)
            fall = math.inf if point.loglik is None else best - point.loglik
            noise = 2 * math.hypot(point.loglik_se, inside[0].loglik_se)
            if fall - noise < _FAR_ENOUGH * cutoff:
                inside.append(point)
                near = distance
            else:
                beyond, far = point, distance
                if fall - noise < _TOO_FAR * cutoff:
                    break
            distance *= min(max(math.sqrt((_AIM * cutoff + noise) / max(fall, 1e-9)), 0.25), 2.5)
            if far < math.inf:
                distance = min(max(distance, near + (far - near) / 4), far - (far - near) / 4)
        points = inside if beyond is None else [*inside, beyond]
        return Trail(points=points, closed=beyond is not None).model_dump()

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
        ridge, (below, above) = self._ridge(findings, number), findings.trails[number]
        if not ridge.is_usable:
            return {}
        place = Layout(ridge, below, above).places(self.job.profile.points)[rank]
        known, sampling = below.points + above.points[1:], findings.sampling
        limit = self.job.method.max_evaluations
        point = ridge.point(workspace, sampling, place, known, self.seed(index, 0), limit)
        point = self._scored(point, workspace, sampling, self.seed(index, 1))
        finer = replace(sampling, stepping=sampling.stepping.refined(2))
        if memory_needed(self.route, self.problem, finer) <= limits.MEMORY_BYTES:
            trial = try_sampler(workspace, finer, np.array(point.theta), 3, self.seed(index, 2))
            [point.finer] = nullable(np.array([trial.mean]))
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
        values = self.problem.named(max(gains)[1])
        shown = ", ".join(f"{name} = {values[name]:.4g}" for name in self.problem.free_names)
        return [
            Notice(
                code="better_optimum",
                message=f"A profile found a higher likelihood than the estimates have, at {shown}. "
                "Start again from there, with a method that has no penalty.",
            )
        ]
