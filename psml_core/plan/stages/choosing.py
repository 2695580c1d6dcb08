"""The first stage of `auto`: choose the engine, and plan the effort of a long series."""

import math

from psml_core import limits
from psml_core.engines.choose import choose, engine_of, kind_of, traits_of
from psml_core.engines.particles.long_series import may_be_long
from psml_core.errors import percent
from psml_core.inference.estimate import ZeroLikelihoodError
from psml_core.inference.long_series.effort import Effort, pass_work
from psml_core.inference.rough_fit import feasible_start, rough_paths, sample_of
from psml_core.inference.settings import check_few_parameters
from psml_core.inference.starts import FIRST_STARTS
from psml_core.inference.zero import require_positive
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.repeats import DEFAULT_REPEATS
from psml_core.plan.stages.starts import Starting
from psml_core.plan.units import Unit
from psml_core.results import catalogue


class Chosen(Unit, Findings):
    sampling: Sampling
    reason: str
    effort: Effort | None = None


class Choosing(Stage[AtEstimate, Chosen, Chosen]):
    name = "choosing"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Chosen:
        method = self.job.method
        sampling, reason = choose(workspace, method, given.sampling, self.is_fit, self.seed())
        traits = traits_of(workspace, sampling)
        has_stand_in = self.problem.has_many_states and not traits.is_exact
        if self.is_fit and not (traits.gives_residuals or traits.needs_scores or has_stand_in):
            check_few_parameters(self.problem, f"the {kind_of(sampling).title} engine")
        if traits.is_separable and not traits.is_exact:
            sampling = rough_paths(workspace, sampling, method, self.seed(1))
        if not traits.needs_scores:
            return Chosen(sampling=sampling, reason=reason)
        unit = pass_work(workspace, sampling)
        size, repeats = len(self.problem.free) * self.is_fit, self.job.repeats or DEFAULT_REPEATS
        effort = Effort.of(method, unit, size, repeats, workspace.tally.work)
        warnings = []
        if self.is_fit and effort.scale < 1:
            usual = math.ceil(min((method.budget or 0) / max(effort.scale, 1e-9), limits.BUDGET))
            facts = {"share": percent(effort.scale), "starts": effort.starts, "usual": usual}
            warnings.append(catalogue.SEARCH_CUT_SHORT(**facts))
        return Chosen(sampling=sampling, reason=reason, effort=effort, warnings=warnings)

    def check_start(self, given: AtEstimate, workspace: Workspace) -> None:
        """Not where choosing takes trials, which are too long to make before a job is accepted."""
        problem, method, errors = self.problem, self.job.method, []
        if problem.population is not None:
            if not self.is_fit:  # In a fit, another start may serve.
                chosen = self.run(given, 0, workspace).sampling
                part = workspace.of_series(sample_of(problem), chosen)
                require_positive(engine_of(*part, self.seed()), given.theta)
            return
        if not problem.model.has_gaussian_steps or may_be_long(
            problem, self.design, given.sampling
        ):
            return
        sampling = self.run(given, 0, workspace).sampling
        starts = Starting(self.job, problem, self.design)
        for number in range((method.starts or FIRST_STARTS) if self.is_fit else 1):
            thetas = starts.candidates(number) if self.is_fit else [given.theta]
            try:
                feasible_start(workspace, sampling, method, thetas, starts.seed(number))
                return
            except ZeroLikelihoodError as error:
                errors.append(error)
        raise errors[0]
