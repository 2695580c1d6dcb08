"""Whether to trust a fit by a named sampler: what its J and M cost in accuracy."""

import numpy as np

from psml_core import limits
from psml_core.inference.accuracy import estimate_accuracy
from psml_core.inference.workload import memory_needed
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

# In standard errors. A bias of this size takes a 95% interval's coverage to 94%.
_MATTERS = 0.3


class Review(Step):
    name = "review"

    def units(self) -> int:
        return 1

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        sampling, estimate = findings.sampling, findings.estimate
        finest = Sampling(sampling.name, sampling.paths, sampling.stepping.refined(4))
        if memory_needed(self.route, self.problem, finest) > limits.MEMORY_BYTES:
            return {"monte_carlo_error": None, "euler_bias": None}
        theta = np.array(estimate.theta)
        accuracy, _ = estimate_accuracy(workspace, sampling, theta, None, self.seed())
        return accuracy.reported()

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        errors = {
            "monte_carlo_error": ("Monte Carlo error", "paths"),
            "euler_bias": ("The length of the Euler steps", "substeps"),
        }
        for code, (cause, setting) in errors.items():
            error = findings.method[code] = outputs[0][code]
            if error is not None and error > _MATTERS:
                findings.warnings.append(
                    Notice(
                        code=code,
                        message=f"{cause} moves the estimates by about {error:.2g} standard "
                        f'errors. Use more {setting}, or the method "auto".',
                    )
                )
