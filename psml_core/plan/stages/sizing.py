"""After a search, or in place of one: the paths for the reported repeats, and the steps' error."""

from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.inference.accuracy import MeasuredErrors
from psml_core.inference.auto.pilot import try_sampler
from psml_core.inference.search.climb import FEWEST_PATHS
from psml_core.inference.search.effort import UNIT_PATHS
from psml_core.inference.settings import is_fitted
from psml_core.inference.steps.control import stated, step_warnings, steps_for
from psml_core.inference.steps.error import ESTIMATES, LOGLIK
from psml_core.inference.steps.layout import lay_steps
from psml_core.inference.workload import fits_in_memory
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.units import Unit

# The variance of one repeat's log-likelihood that is aimed for.
_VARIANCE = 0.04
_TRIALS, _TRIAL_SHARE, _RUNS = 6, 24, 1000


class WithErrors(AtEstimate):
    errors: MeasuredErrors = MeasuredErrors()


class Sized(Unit, Findings):
    sampling: Sampling
    errors: MeasuredErrors


class Sizing(Stage[WithErrors, Sized, Sized]):
    name, in_search = "sizing", True

    def run(self, given: WithErrors, index: int, workspace: Workspace) -> Sized:
        assert given.effort is not None
        method, sampling, fitted = (
            self.job.method,
            given.sampling,
            is_fitted(self.job, self.problem),
        )
        most = max(
            min(UNIT_PATHS * given.effort.repeat / given.effort.unit, limits.PATHS), FEWEST_PATHS
        )
        few = replace(sampling, paths=max(int(most / _TRIAL_SHARE), 8))
        variance = try_sampler(workspace, few, given.theta, _TRIALS, self.seed()).variance
        paths = int(np.clip(variance * few.paths / _VARIANCE, min(most, UNIT_PATHS), most))
        sampling = replace(sampling, paths=method.paths or paths)
        while not fits_in_memory(self.design, self.problem, sampling) and not method.paths:
            sampling = replace(sampling, paths=sampling.paths // 2)
        purpose = ESTIMATES if fitted else LOGLIK
        if method.lays_steps:
            _, error = lay_steps(workspace, sampling, given.theta, purpose, most_steps=0)
        else:
            _, error = steps_for(workspace, method, sampling, given.theta, purpose, _RUNS)
        errors = replace(given.errors, euler_bias=stated(error))
        return Sized(
            sampling=sampling, errors=errors, warnings=list(step_warnings(method, purpose, error))
        )
