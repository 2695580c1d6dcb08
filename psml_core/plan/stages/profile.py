"""The kind `profile`: find how far each profile reaches, then fit at points across that range."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain, islice

import numpy as np

from psml_core.errors import InputError, quote, suggest
from psml_core.inference.optimize.curvature import rough_curvature
from psml_core.inference.profiles.adjustment import Cutoffs, plain_cutoff
from psml_core.inference.profiles.constrained import ConstrainedFit
from psml_core.inference.profiles.interval import ProfileGrid
from psml_core.inference.profiles.points import Bracket, Point
from psml_core.inference.profiles.profiler import Profiler
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AnyStage, AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.fields import Interval
from psml_core.results.records import Profile

_BETTER = 1.0
# A calibrated cutoff is seldom more than twice χ²'s, and a bracket goes half as far again.
_ROOM_TO_CALIBRATE = 1.5


class Side(Unit):
    bracket: Bracket


class Bracketed(Findings):
    # For each profile: what was found below the estimate, and above it.
    brackets: list[tuple[Bracket, Bracket]]


class Brackets(Stage[AtEstimate, Side, Bracketed]):
    """One unit for each side of each profile."""

    name = "reach"

    def check(self) -> None:
        known = self.problem.uncertain_names
        for name in profiled(self):
            if name not in known:
                fault = "fixed" if name in self.problem.fixed_names else "not known"
                raise InputError(
                    f"{quote(name)} is {fault}. {suggest(name, known)}", "profile.parameters"
                )

    def units(self) -> int:
        return 2 * len(profiled(self))

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Side:
        spec = self.job.profile
        cutoff = plain_cutoff(spec.level) * (_ROOM_TO_CALIBRATE if spec.calibrate else 1)
        return side_of(self, given, profiled(self), index, cutoff, workspace)

    def collect(self, given: AtEstimate, units: Iterable[Side]) -> Bracketed:
        return Bracketed(brackets=paired(units))


def side_of(
    stage: AnyStage,
    given: AtEstimate,
    names: list[str],
    index: int,
    cutoff: float,
    workspace: Workspace,
) -> Side:
    """Below the estimate for an even `index`, and above it for an odd one."""
    if not (fit := constrained(stage, given, names[index // 2])).is_usable:
        return Side(bracket=Bracket(points=[], closed=False))
    profiler = Profiler(fit, workspace, given.sampling, stage.job.method.max_evaluations)
    side, seed = index % 2 * 2 - 1, stage.seed(index)
    return Side(bracket=profiler.bracket(given.estimate.theta, side, max(cutoff, 1), seed))


def paired(units: Iterable[Side]) -> list[tuple[Bracket, Bracket]]:
    brackets = [unit.bracket for unit in units]
    return list(zip(brackets[::2], brackets[1::2], strict=True))


class WithBrackets(AtEstimate):
    brackets: list[tuple[Bracket, Bracket]]
    loglik: float | None = None
    loglik_se: float | None = None


class AtPoint(Unit):
    point: Point | None


class Profiled(Findings):
    level: float
    profiles: dict[str, Profile]
    intervals: dict[str, Interval | None]
    points: list[list[Point]]


class Points(Stage[WithBrackets, AtPoint, Profiled]):
    """One unit for each point, each with random numbers of its own."""

    name = "profile"

    def units(self) -> int:
        return self.job.profile.points * len(profiled(self))

    def fits(self) -> float:
        return self.units()

    def run(self, given: WithBrackets, index: int, workspace: Workspace) -> AtPoint:
        number, rank = divmod(index, self.job.profile.points)
        if not (fit := constrained(self, given, profiled(self)[number])).is_usable:
            return AtPoint(point=None)
        profiler = Profiler(fit, workspace, given.sampling, self.job.method.max_evaluations)
        below, above = given.brackets[number]
        places = ProfileGrid(fit, below, above).places(self.job.profile.points)
        # The points span about six standard errors.
        step = float(np.gradient(places)[rank]) * len(places) / 6 or math.inf
        known = below.points + above.points[1:]
        point = profiler.point(places[rank], known, self.seed(index, 0), step)
        point.finer = profiler.with_finer_steps(np.array(point.theta), 2, self.seed(index, 1))
        return AtPoint(point=point)

    def collect(self, given: WithBrackets, units: Iterable[AtPoint]) -> Profiled:
        spec, units = self.job.profile, iter(units)
        points = [[u.point for u in islice(units, spec.points) if u.point] for _ in profiled(self)]
        found = read_profiles(self, given, points, {})
        # The calibration reads them again, with other ends.
        return found.but(warnings=[]) if spec.calibrate else found


def read_profiles(
    stage: AnyStage, given: WithBrackets, points: list[list[Point]], cutoffs: Mapping[str, Cutoffs]
) -> Profiled:
    level, profiles, warnings = stage.job.profile.level, {}, []
    intervals = dict.fromkeys(profiled(stage))
    for name, own, brackets in zip(intervals, points, given.brackets, strict=True):
        if not own:
            warnings.append(catalogue.NOTHING_TO_PROFILE(name=quote(name)))
            continue
        grid = ProfileGrid(constrained(stage, given, name), *brackets)
        profiles[name], intervals[name], doubts = grid.read(own, level, cutoffs.get(name))
        warnings += doubts
    fitted, error = given.loglik, given.loglik_se or 0
    gains = [
        (point.loglik - fitted - 3 * math.hypot(point.loglik_se, error), point.theta)
        for point in chain(*points)
        if point.loglik is not None and fitted is not None
    ]
    if gains and max(gains)[0] >= _BETTER:
        warnings.append(catalogue.BETTER_OPTIMUM(values=stage.problem.written(max(gains)[1])))
    return Profiled(
        level=level, profiles=profiles, intervals=intervals, points=points, warnings=warnings
    )


def profiled(stage: AnyStage) -> list[str]:
    return list(dict.fromkeys(stage.job.profile.parameters or stage.problem.varying_names))


def constrained(stage: AnyStage, given: AtEstimate, name: str) -> ConstrainedFit:
    curvature = np.array(given.curvature or rough_curvature(len(stage.problem.free)))
    space, persistence = stage.space(given), given.effort.scale if given.effort else 1.0
    return ConstrainedFit(stage.problem, space, name, given.theta, curvature, persistence)
