"""`profile.calibrate`: find the best fit at each end of each interval, and simulate there."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from psml_core.errors import FitError, InputError, quote
from psml_core.inference.estimate import UNREACHED, ZeroLikelihoodError
from psml_core.inference.profiles.adjustment import plain_cutoff
from psml_core.inference.profiles.calibration import cutoff_of, fewest_replicates, value_to_test
from psml_core.inference.profiles.points import Point
from psml_core.inference.profiles.profiler import Profiler
from psml_core.inference.replicates import replicate_steps, simulate_replicate
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import Findings, Stage
from psml_core.plan.stages.profile import (
    Profiled,
    WithBrackets,
    constrained,
    profiled,
    read_profiles,
)
from psml_core.plan.units import Failure, Message, Unit
from psml_core.problem.grid import Stepping
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.records import Calibration, Profile


class WithProfiles(WithBrackets):
    profiles: dict[str, Profile]
    points: list[list[Point]]


class End(Message):
    """The best fit there, and the steps that suit data simulated from it."""

    point: Point
    stepping: Stepping


class AtEnd(Unit, Findings):
    end: End | None = None


class Placed(Findings):
    # The lower and then the upper end of each profile.
    ends: list[End | None]


class Ends(Stage[WithProfiles, AtEnd, Placed]):
    name = "ends"

    def check(self) -> None:
        spec = self.job.profile
        if (spec.calibrate or 0) < (fewest := fewest_replicates(spec.level)):
            raise InputError(
                f"a {100 * spec.level:g}% cutoff needs at least {fewest:,} replicates, and is "
                f"steady with {10 * (fewest + 1) - 1:,}.",
                "profile.calibrate",
            )

    def units(self) -> int:
        return 2 * len(profiled(self))

    def run(self, given: WithProfiles, index: int, workspace: Workspace) -> AtEnd:
        name, method = profiled(self)[index // 2], self.job.method
        profile = given.profiles.get(name)
        if profile is None or (value := value_to_test(profile, index % 2 * 2 - 1)) is None:
            return AtEnd()
        fit, known = constrained(self, given, name), given.points[index // 2]
        point = fit.point(
            workspace,
            given.sampling,
            fit.scale.of(value),
            known,
            self.seed(index, 0),
            method.max_evaluations,
        )
        stepping, _, warnings = replicate_steps(
            workspace, method, given.sampling, np.array(point.theta), self.seed(index, 1)
        )
        # The test is of the value that the fit reached.
        point.asked = fit.scale.of(point.value)
        return AtEnd(end=End(point=point, stepping=stepping), warnings=warnings)

    def collect(self, given: WithProfiles, units: Iterable[AtEnd]) -> Placed:
        units = list(units)
        warnings = [warning for unit in units for warning in unit.warnings]
        return Placed(ends=[unit.end for unit in units], warnings=warnings[:1])


class WithEnds(WithProfiles):
    ends: list[End | None]


class Ratio(Unit):
    """None at an end that needs no calibration."""

    ratio: float | None = None
    left_out: int = 0


class Calibrating(Stage[WithEnds, Ratio | Failure, Profiled]):
    """One unit for each replicate at each end."""

    name = "calibration"

    @property
    def _replicates(self) -> int:
        return self.job.profile.calibrate or 0

    def units(self) -> int:
        return 2 * len(profiled(self)) * self._replicates

    def fits(self) -> float:
        return 2 * self.units()

    def run(self, given: WithEnds, index: int, workspace: Workspace) -> Ratio:
        number, replicate = divmod(index, self._replicates)
        if (end := given.ends[number]) is None:
            return Ratio()
        theta = np.array(end.point.theta)
        data, left_out = simulate_replicate(
            workspace, end.stepping, theta, self.seed(number, replicate, 0)
        )
        profiler = Profiler(
            constrained(self, given, profiled(self)[number // 2]),
            workspace.with_data(data),
            replace(given.sampling, is_rough=True),
            self.job.method.max_evaluations,
        )
        try:
            ratio, _ = profiler.likelihood_ratio(
                end.point.asked, theta, self.seed(number, replicate, 1)
            )
        except ZeroLikelihoodError:
            raise FitError(UNREACHED) from None
        return Ratio(ratio=ratio, left_out=left_out)

    def collect(self, given: WithEnds, units: Iterable[Ratio | Failure]) -> Profiled:
        level, units, failures = self.job.profile.level, iter(units), Counter[str]()
        ends = [
            self._end(end, list(islice(units, self._replicates)), failures) for end in given.ends
        ]
        pairs = dict(zip(profiled(self), zip(ends[::2], ends[1::2], strict=True), strict=True))
        cutoffs = {
            name: (_cutoff(low, level), _cutoff(high, level)) for name, (low, high) in pairs.items()
        }
        found = read_profiles(self, given, given.points, cutoffs)
        profiles = {
            name: profile.model_copy(update={"calibration": pairs[name]})
            for name, profile in found.profiles.items()
        }
        warnings = [*found.warnings, *self._warnings(pairs, failures)]
        return found.but(profiles=profiles, warnings=warnings)

    def _end(
        self, end: End | None, units: list[Ratio | Failure], failures: Counter[str]
    ) -> Calibration | None:
        if end is None:
            return None
        failures.update(unit.failure for unit in units if isinstance(unit, Failure))
        done, level = [unit for unit in units if isinstance(unit, Ratio)], self.job.profile.level
        cutoff = error = None
        if len(done) >= fewest_replicates(level):
            cutoff, error = cutoff_of(np.array([unit.ratio for unit in done]), level)
        return Calibration(
            value=end.point.value,
            cutoff=cutoff,
            cutoff_se=error,
            succeeded=len(done),
            failed=len(units) - len(done),
            left_out=sum(unit.left_out for unit in done),
        )

    def _warnings(
        self,
        pairs: dict[str, tuple[Calibration | None, Calibration | None]],
        failures: Counter[str],
    ) -> Iterator[Notice]:
        ends = [(name, end) for name, pair in pairs.items() for end in pair if end is not None]
        if failures:
            cause = failures.most_common(1)[0][0].rstrip(".")
            requested = len(ends) * self._replicates
            yield catalogue.REPLICATES_FAILED(
                count=failures.total(), requested=requested, cause=cause
            )
        if lacking := dict.fromkeys(quote(name) for name, end in ends if end.cutoff is None):
            yield catalogue.NOT_CALIBRATED(names=", ".join(lacking))
        if ends and self._replicates < 5 * (fewest := fewest_replicates(self.job.profile.level)):
            yield catalogue.ROUGH_CALIBRATION(count=self._replicates, enough=10 * (fewest + 1) - 1)


def _cutoff(end: Calibration | None, level: float) -> float:
    return plain_cutoff(level) if end is None or end.cutoff is None else end.cutoff
