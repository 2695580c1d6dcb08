"""The log-likelihood with fresh random numbers, and how the paths fared.

The value that an optimiser reached is optimistic, so a fit ends with this stage too.
"""

from collections.abc import Iterable

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.engines.base import CV, MANY_COLUMNS, PATHS_LOST, STEPS_OUTSIDE, Engine
from psml_core.engines.choose import engine_of
from psml_core.errors import InputError, percent
from psml_core.inference.accuracy import log_mean_exp
from psml_core.inference.zero import explain_zero
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AnyStage, AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Diagnostics

DEFAULT_REPEATS = 8
# What gets a warning: a gap's effective paths, and the sd of the log-likelihood.
_COLLAPSED_BELOW, _NOISY_ABOVE = 5.0, 1.0
# The usual gap has collapsed if one over its effective paths is above this.
_USUALLY_COLLAPSED = 0.05
# The same for shares: of steps below zero, of steps with a negative rate, of paths that blew up,
# and of the likelihood that a sum over states left out.
_BOUNDARY_ABOVE, _NEGATIVE_ABOVE, _LOST_ABOVE, _LEFT_OUT_ABOVE = 0.05, 1e-3, 0.01, 2e-5


class Repeat(Unit):
    """The squares are those of the weights' cv in each gap."""

    loglik: float
    mean_square: float
    largest_square: float
    worst_row: int
    outside: float
    lost: float
    steps: int


class Zero(Unit):
    explanation: tuple[str, str]


class Loglik(Findings):
    logliks: list[float | None] | None
    loglik: float | None = None
    loglik_se: float | None = None
    diagnostics: Diagnostics | None = None
    steps: int | None = None


def repeat_of(engine: Engine, theta: Floats) -> Repeat | Zero:
    if (found := engine.inspect(theta)).loglik == -np.inf:
        return Zero(explanation=explain_zero(engine, found, theta))
    squares, paths, grid = found.by_gap[:, CV] ** 2, engine.sampling.paths, found.grid
    return Repeat(
        loglik=found.loglik,
        mean_square=squares.mean(),
        largest_square=squares.max(),
        worst_row=int(grid.ends[squares.argmax()]),
        outside=found.by_gap[:, STEPS_OUTSIDE].sum() / (paths * len(grid.steps)),
        lost=found.by_gap[:, PATHS_LOST].mean() / paths,
        steps=found.steps,
    )


class Repeats(Stage[AtEstimate, Repeat | Zero, Loglik]):
    name = "repeats"

    def units(self) -> int:
        return self.job.repeats or DEFAULT_REPEATS

    def units_at(self, given: AtEstimate) -> int:
        return self.job.repeats or 1 if self.traits(given).is_exact else self.units()

    def work(self, given: AtEstimate) -> float:
        return given.effort.repeat * self.units() if given.effort else 0

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Repeat | Zero:
        engine = engine_of(workspace, given.sampling, self.seed(index), reused=False)
        return repeat_of(engine, given.theta)

    def collect(self, given: AtEstimate, units: Iterable[Repeat | Zero]) -> Loglik:
        units, warnings = list(units), []
        values = np.array([unit.loglik if isinstance(unit, Repeat) else -np.inf for unit in units])
        logliks = nullable(values) if self.job.kind == "loglik" else None
        positive = [unit for unit in units if isinstance(unit, Repeat)]
        if zeros := [unit for unit in units if isinstance(unit, Zero)]:
            cause, remedy = zeros[0].explanation
            if not positive and not self.is_fit:
                raise InputError(f"the likelihood is zero at the starting values{cause}. {remedy}.")
            counts = {"count": len(zeros), "repeats": len(units)}
            warnings.append(catalogue.ZERO_LIKELIHOOD(cause=cause, remedy=remedy, **counts))
        if not positive:
            return Loglik(logliks=logliks, warnings=warnings)
        loglik, error = log_mean_exp(values)
        error = 0.0 if self.traits(given).is_exact else error
        diagnostics, doubts = diagnose(self, given, positive, values)
        return Loglik(
            logliks=logliks,
            loglik=loglik,
            loglik_se=error if np.isfinite(error) else None,
            diagnostics=diagnostics,
            steps=positive[0].steps if given.sampling.stepping.adapts else None,
            warnings=warnings + doubts,
        )


def diagnose(
    stage: AnyStage, given: AtEstimate, repeats: list[Repeat], logliks: Floats
) -> tuple[Diagnostics, list[Notice]]:
    """Return how the paths fared in these repeats, and warnings. `logliks` show their noise."""
    paths, timeline, model = given.sampling.paths, stage.problem.timeline, stage.problem.model
    mean, largest, outside, lost = np.mean(
        [(r.mean_square, r.largest_square, r.outside, r.lost) for r in repeats], axis=0
    )
    smallest, warnings = max(paths / (1 + largest), 1.0), []
    remedy = "Use more paths" + ("" if stage.job.method.is_auto else ', or the method "auto"')
    row = int(np.bincount([repeat.worst_row for repeat in repeats]).argmax())
    when, columns = timeline.when(row) + timeline.within(row), stage.problem.scored[row].sum()
    has_collapsed, finite = smallest < min(_COLLAPSED_BELOW, paths / 3), logliks[logliks > -np.inf]
    # An outlier spoils one row, but too many columns spoil the usual one.
    if has_collapsed and columns >= MANY_COLUMNS and 1 + mean > _USUALLY_COLLAPSED * paths:
        warnings.append(catalogue.TOO_MUCH_OBSERVED(columns=columns, when=when))
        remedy = "Take it as a lower bound"
    elif has_collapsed:
        facts = {"paths": paths, "when": when, "remedy": remedy}
        warnings.append(catalogue.COLLAPSED_WEIGHTS(effective=smallest, **facts))
    if len(finite) > 1 and (spread := finite.std(ddof=1)) > _NOISY_ABOVE:
        warnings.append(catalogue.NOISY_LOGLIK(sd=spread, remedy=remedy))
    if model.jumps and outside > _NEGATIVE_ABOVE:
        warnings.append(catalogue.NEGATIVE_RATE(share=percent(outside)))
    elif model.noisy and not model.is_map and outside > _BOUNDARY_ABOVE:
        warnings.append(catalogue.BOUNDARY(share=percent(outside)))
    if stage.traits(given).may_truncate:
        if lost > _LEFT_OUT_ABOVE:
            warnings.append(catalogue.STATES_LEFT_OUT())
    elif lost > _LOST_ABOVE:
        warnings.append(catalogue.PATHS_LOST(share=percent(lost)))
    diagnostics = Diagnostics(
        effective_sample_size=max(paths / (1 + mean), 1.0),
        smallest_effective_sample_size=smallest,
        boundary_fraction=outside,
        lost_fraction=lost,
    )
    return diagnostics, warnings
