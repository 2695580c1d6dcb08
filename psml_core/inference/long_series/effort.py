"""How much work a search gets, and how it is shared out.

The unit is one pass of a filter with 1,000 paths, so the effort follows the problem's size.
"""

from dataclasses import dataclass, replace

from psml_core.engines.particles.neighbours import Neighbours
from psml_core.job.spec import MethodSpec
from psml_core.kernels.workspace import Sampling, Workspace

UNIT_PATHS, FEWEST_SCORING_PATHS = 1000, 32
DEFAULT_STARTS = 12
# Passes: for each start; for each parameter in a unit of each climb; for each reported repeat.
_EXPLORING, _CLIMBS, _REPEAT = 14.0, (5.0, 10.0, 10.0), 12.0
_FINISHERS = 2
# A short series' passes are cheap, but a few hundred paths miss its rarest rows, and a climb then
# drifts in each parameter. So with many, climbs that would take less than the third figure in all
# get a factor more, up to the second. Each takes it to a power, since the last matters most.
_MANY_PARAMETERS, _MOST_MORE, _LEAST_CLIMBING = 8, 10.0, 2e11
_POWERS = 0.5, 1.0, 1.7
# A refit that ends short may go on for this much work, within these multiples of its first climb's.
_SPARE, _LEAST_SPARE, _MOST_SPARE = 3e10, 8.0, 40.0
# A larger budget buys at most this many times the usual effort.
MOST_SCALE = 64.0
# Below this share of the usual effort there are fewer starts, rather than shorter ones.
_LEAST_EXPLORED = 0.5


@dataclass(frozen=True)
class Effort:
    """The work for one unit of each stage, in kernel instructions. `scale` is 1 by default."""

    starts: int
    exploring: float
    climbs: tuple[float, ...]
    repeat: float
    scale: float
    # Of one pass with UNIT_PATHS.
    unit: float

    @classmethod
    def of(
        cls, method: MethodSpec, unit: float, parameters: int, repeats: int, spent: float
    ) -> "Effort":
        starts = (method.starts or DEFAULT_STARTS) * bool(parameters)
        climbs = tuple(unit * passes * max(parameters, 4) * bool(parameters) for passes in _CLIMBS)
        usual = cls(starts, unit * _EXPLORING, climbs, unit * _REPEAT, 1.0, unit)
        if method.budget is None and parameters < _MANY_PARAMETERS:
            return usual
        if method.budget is None:
            more = min(max(_LEAST_CLIMBING / sum(usual.by_stage()[1:]), 1), _MOST_MORE)
            longer = (work * more**power for work, power in zip(climbs, _POWERS, strict=True))
            return replace(usual, climbs=tuple(longer))
        scale = min(max(1e9 * method.budget - spent, 0) / usual.total(repeats), MOST_SCALE)
        affordable = max(int(starts * scale / _LEAST_EXPLORED), 1)
        fewer = starts if method.starts else min(affordable, starts)
        exploring = scale * usual.exploring * starts / max(fewer, 1)
        climbs = tuple(scale * work for work in climbs)
        return cls(fewer, exploring, climbs, scale * usual.repeat, scale, unit)

    def units(self, stage: int) -> int:
        """Return the units of exploring, or of a climb.

        Those of the last all go on from the best.
        """
        first = min(max(-(-self.starts // 3), 2), self.starts)
        return (self.starts, first, min(2, self.starts), _FINISHERS)[stage]

    def total(self, repeats: int) -> float:
        # One repeat's worth goes to finding how many paths the repeats need.
        return sum(self.by_stage()) + (repeats + 1) * self.repeat

    def by_stage(self) -> list[float]:
        each = self.exploring, *self.climbs
        return [self.units(stage) * work for stage, work in enumerate(each)]


def pass_work(workspace: Workspace, sampling: Sampling) -> float:
    """Return the work of one pass with UNIT_PATHS."""
    return Neighbours(workspace, replace(sampling, paths=UNIT_PATHS)).work(1)


def refit_work(workspace: Workspace, sampling: Sampling) -> float:
    """Return the work for a profile's point or a replicate, which begin near their maximum."""
    return pass_work(workspace, sampling) * _CLIMBS[-1] * max(len(workspace.data.free), 4)


def spare_work(first: float) -> float:
    """Return the work for a refit's further climbs, if the `first` one's proves too little."""
    return min(max(_SPARE, _LEAST_SPARE * first), _MOST_SPARE * first)
