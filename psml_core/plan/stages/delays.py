"""Measure what the cells of a delay's past cost in accuracy, by using half as many."""

import math
from dataclasses import replace

import numpy as np

from psml_core.engines.choose import engine_of
from psml_core.inference.steps.control import amount
from psml_core.kernels.design import Design
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.results import catalogue

_REPEATS, _MOST_PATHS = 8, 4096
# In log-likelihood. These move an estimate by up to about half a standard error, and by 1.4.
_MATTERS, _SERIOUS = 0.1, 1.0
# In Monte Carlo errors: a difference below this may be noise.
_NOISE = 3


class DelayError(Unit, Findings):
    pass


class DelayCheck(Stage[AtEstimate, DelayError, DelayError]):
    name = "delays"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> DelayError:
        assert self.problem.with_cells is not None
        coarse = self.problem.with_cells(self.problem.delay_cells // 2)
        sampling = replace(given.sampling, paths=min(given.sampling.paths, _MOST_PATHS))
        ours, theirs = (
            np.array(
                engine_of(each, sampling, self.seed()).repeated(given.theta, _REPEATS, self.seed())
            )
            for each in (workspace, replace(workspace, design=Design(coarse), data=coarse, memo={}))
        )
        if not np.isfinite(ours).all():  # Other warnings tell of that.
            return DelayError()
        changes = (ours - theirs).clip(-1e100, 1e100)
        noise = _NOISE * changes.std(ddof=1) / math.sqrt(_REPEATS)
        # An event within a cell makes the error fall only in proportion to the cell's length.
        error = (abs(changes.mean()) - noise) / (1 if self.job.events else 3)
        if error < _MATTERS:
            return DelayError()
        entry = catalogue.DELAY_ERROR if error > _SERIOUS else catalogue.DELAY_BIAS
        size = amount(error, "units")
        return DelayError(warnings=[entry(size=size, cells=2 * self.problem.delay_cells)])
