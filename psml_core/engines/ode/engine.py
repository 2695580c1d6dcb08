"""The likelihood of an ODE from a known start: Σ log p(y | x(t)), along its one solution.

`kernels.solver` finds the solution: exactly for a linear model with constant rates, and otherwise
by an adaptive Rosenbrock method that is stable however stiff the model is. In a population a random
start is one more effect for the marginal to integrate over.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import Offer, Request, Traits
from psml_core.engines.solved import CellScore, SolvedEngine
from psml_core.engines.states import FilteredGap, StateSource, WeightedSample
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed
from psml_core.kernels.random_starts import is_linear_and_normal
from psml_core.kernels.solver.flow import Flow, Law
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import ADAPTIVE
from psml_core.problem.problem import Problem
from psml_core.problem.start_law import Independent

# With more, the nodes of a rule follow a posterior no better than paths do.
_MOST_RANDOM_STARTS = 4


class Ode(SolvedEngine):
    title, names, has_covariance = "ode", ["ode"], False

    @classmethod
    def offer(cls, request: Request) -> Offer:
        problem, stepping = request.workspace.data, request.sampling.stepping
        sampling = Sampling("ode", 1, stepping if stepping.is_euler else ADAPTIVE, resample=False)
        if problem.is_deterministic:
            return Offer(
                sampling, "the model has no noise and a known start, so it has one solution"
            )
        if request.is_population and _has_only_random_starts(problem):
            return Offer(
                sampling, "the model has no noise, and each series' start is integrated out"
            )
        return Offer(None)

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        problem = design.problem
        is_smooth = not any(o.direct for o in problem.observations)
        has_kinks = bool(problem.model.sinking) or problem.model.switches_on_states
        return Traits(
            is_smooth=is_smooth,
            has_kinks=has_kinks,
            is_quick=True,
            gives_residuals=is_smooth,
            needs_grid=sampling.stepping.is_euler,
            effects=0 if problem.is_deterministic else len(problem.initial.drawn),
        )

    @classmethod
    def exact_states(
        cls, workspace: Workspace, fitted: Sampling, wanted: Sampling, theta: Floats, seed: Seed
    ) -> StateSource | None:
        is_known = workspace.data.is_deterministic
        return _Solution(workspace, replace(wanted, name="ode"), seed) if is_known else None

    def _observe(self, flow: Flow) -> tuple[list[CellScore], Law]:
        equations, scores = flow.equations, []
        for column, baseline in zip(equations.columns, flow.baselines, strict=True):
            residual, variance, *_ = equations.as_normal(column, flow.x, baseline)
            scores.append(
                CellScore(equations.log_probability(column, flow.x, baseline), residual, variance)
            )
        return scores, (flow.mean, [], [])


def _has_only_random_starts(problem: Problem) -> bool:
    """Whether a few independent starts are all that is random, and no Kalman filter is exact."""
    laws = problem.initial.laws
    return (
        problem.has_no_noise
        and len(laws) <= _MOST_RANDOM_STARTS
        and all(isinstance(law, Independent) for law in laws)
        and not (any(o.direct for o in problem.observations) or is_linear_and_normal(problem))
    )


class _Solution(Ode):
    """The states, each of whose laws is a single point."""

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        parents, is_alive = np.zeros(self.sampling.paths, dtype=np.int64), True
        records = self._solve(theta[None], keeps_records=True).records[:, :, 0]
        for opens, record in zip(self.grid.opens_series, records, strict=True):
            is_alive = (is_alive or opens) and math.isfinite(record[0])
            sample = WeightedSample(
                record[None, 1 : 1 + len(self._flow.x)], np.ones(1), is_exact=True
            )
            yield FilteredGap(sample, record[0], True, parents) if is_alive else None

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        gaps = list(self.arrivals(theta, smoothing=False))
        pairs = zip(self.grid.series.tolist(), gaps, strict=True)
        found = {series: gap.sample for series, gap in pairs if gap}
        return sum(gap.loglik if gap else -math.inf for gap in gaps), found
