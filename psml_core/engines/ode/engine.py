"""The likelihood of an ODE from a known start: Σ log p(y | x(t)), along its one solution.

`kernels.solver` finds the solution: exactly for a linear model with constant rates, and otherwise
by an adaptive Rosenbrock method that is stable however stiff the model is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.matrix import Matrix, Vector
from psml_core.engines.base import Offer, Request, Traits
from psml_core.engines.solved import CellScore, SolvedEngine
from psml_core.engines.states import FilteredGap, StateSource, WeightedSample
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed
from psml_core.kernels.solver.flow import Flow
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import ADAPTIVE


class Ode(SolvedEngine):
    title, names, has_covariance = "ode", ["ode"], False

    @classmethod
    def offer(cls, request: Request) -> Offer:
        if not request.workspace.data.is_deterministic:
            return Offer(None)
        stepping = request.sampling.stepping
        sampling = Sampling("ode", 1, stepping if stepping.is_euler else ADAPTIVE, resample=False)
        return Offer(sampling, "the model has no noise and a known start, so it has one solution")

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
        )

    @classmethod
    def exact_states(
        cls, workspace: Workspace, fitted: Sampling, wanted: Sampling, theta: Floats, seed: Seed
    ) -> StateSource | None:
        return _Solution(workspace, replace(wanted, name="ode"), seed)

    def _observe(self, flow: Flow) -> tuple[list[CellScore], Vector, Matrix]:
        equations, scores = flow.equations, []
        for column, baseline in zip(equations.columns, flow.baselines, strict=True):
            residual, variance, *_ = equations.as_normal(column, flow.x, baseline)
            scores.append(
                CellScore(equations.log_probability(column, flow.x, baseline), residual, variance)
            )
        return scores, flow.mean, []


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
