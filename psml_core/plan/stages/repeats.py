"""The log-likelihood with fresh random numbers, and how the paths fared.

The value that an optimiser reached is optimistic, so a fit ends with this stage too.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.engines.base import CV, PATHS_LOST, STEPS_OUTSIDE, Engine
from psml_core.engines.choose import engine_of, traits_of
from psml_core.errors import InputError, percent
from psml_core.inference.accuracy import log_mean_exp
from psml_core.inference.zero import explain_zero
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Diagnostics

DEFAULT_REPEATS = 8
_COLLAPSED_BELOW = 5.0
_NOISY_ABOVE = 1.0
_BOUNDARY_ABOVE = 0.05
_LOST_ABOVE = 0.01
_NEGATIVE_ABOVE, _LEFT_OUT_ABOVE = 1e-3, 2e-5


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
        diagnostics, doubts = self.diagnosed(positive, values, given.sampling)
        return Loglik(
            logliks=logliks,
            loglik=loglik,
            loglik_se=error if np.isfinite(error) else None,
            diagnostics=diagnostics,
            steps=positive[0].steps if given.sampling.stepping.adapts else None,
            warnings=warnings + doubts,
        )

    def diagnosed(
        self, repeats: list[Repeat], values: Floats, sampling: Sampling
    ) -> tuple[Diagnostics, list[Notice]]:
        mean, largest, outside, lost = np.mean(
            [(r.mean_square, r.largest_square, r.outside, r.lost) for r in repeats], axis=0
        )
        diagnostics = Diagnostics(
            effective_sample_size=max(sampling.paths / (1 + mean), 1.0),
            smallest_effective_sample_size=max(sampling.paths / (1 + largest), 1.0),
            boundary_fraction=outside,
            lost_fraction=lost,
        )
        worst_row = int(np.bincount([repeat.worst_row for repeat in repeats]).argmax())
        return diagnostics, list(self._warnings(diagnostics, values, sampling, worst_row))

    def _warnings(
        self, diagnostics: Diagnostics, values: Floats, sampling: Sampling, worst_row: int
    ) -> Iterator[Notice]:
        timeline, finite = self.problem.timeline, values[values > -np.inf]
        paths = sampling.paths
        smallest = diagnostics.smallest_effective_sample_size
        remedy = "Use more paths" + ("" if self.job.method.is_auto else ', or the method "auto"')
        if smallest < min(_COLLAPSED_BELOW, paths / 3):
            when = timeline.when(worst_row) + timeline.within(worst_row)
            yield catalogue.COLLAPSED_WEIGHTS(
                effective=smallest, paths=paths, when=when, remedy=remedy
            )
        with np.errstate(over="ignore"):
            spread = finite.std(ddof=1) if len(finite) > 1 else 0.0
        if spread > _NOISY_ABOVE:
            yield catalogue.NOISY_LOGLIK(sd=spread, remedy=remedy)
        if self.problem.model.jumps:
            if diagnostics.boundary_fraction > _NEGATIVE_ABOVE:
                yield catalogue.NEGATIVE_RATE(share=percent(diagnostics.boundary_fraction))
        elif diagnostics.boundary_fraction > _BOUNDARY_ABOVE and self.problem.model.noisy:
            yield catalogue.BOUNDARY(share=percent(diagnostics.boundary_fraction))
        if traits_of(self.design, self.problem, sampling).may_truncate:
            if diagnostics.lost_fraction > _LEFT_OUT_ABOVE:
                yield catalogue.STATES_LEFT_OUT()
        elif diagnostics.lost_fraction > _LOST_ABOVE:
            yield catalogue.PATHS_LOST(share=percent(diagnostics.lost_fraction))
