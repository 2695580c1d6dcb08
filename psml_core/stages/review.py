"""Whether to trust a fit by a named sampler: what its J and M cost in accuracy."""

import numpy as np

from psml_core.inference.accuracy import estimate_accuracy
from psml_core.inference.curvature import curvature_of, rough_curvature
from psml_core.inference.workload import fits_in_memory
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
        if not fits_in_memory(self.route, self.problem, finest):
            return dict.fromkeys(("monte_carlo_error", "euler_bias", "scatter", "curvature"))
        theta = np.array(estimate.theta)
        accuracy, axes = estimate_accuracy(workspace, sampling, theta, None, self.seed())
        # A penalty moves the estimate too, but that is no Monte Carlo error.
        if self.route.has_hidden_states and not estimate.penalty:
            accuracy = accuracy.from_a_bump()
        curvature = curvature_of(axes, rough_curvature(len(axes))).tolist()
        return accuracy.reported() | {"scatter": accuracy.scatter(axes), "curvature": curvature}

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        findings.scatter, findings.curvature = outputs[0]["scatter"], outputs[0]["curvature"]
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
