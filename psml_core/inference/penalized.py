"""Fit one data set with a named sampler, by the paper's method (Sun, Lee & Hoeting 2015).

It maximises Σ log mean(w) - λ Σ cv(w), over the parameters and any ρ of the sampler.
"""

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.choose import engine_of
from psml_core.inference.coordinates import make_coordinates
from psml_core.inference.estimate import Estimate
from psml_core.inference.optimize.maximize import maximize
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.penalty import PREDICTION_PATHS
from psml_core.inference.settings import rho_of, sampler_of
from psml_core.inference.zero import require_positive
from psml_core.job.spec import MethodSpec
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.simulation import Simulator
from psml_core.kernels.workspace import Sampling, Workspace


class Fitter:
    """Every λ sees the same random numbers, in the likelihood and in the prediction error."""

    def __init__(
        self, workspace: Workspace, method: MethodSpec, sampling: Sampling, seed: Seed
    ) -> None:
        self._max_evaluations = method.max_evaluations
        self._coordinates = make_coordinates(workspace.data.parameters, rho_of(method))
        self._engine = engine_of(workspace, sampling, child(seed, 0))
        self._predictor = None
        if sampler_of(method).is_penalized:
            self._predictor = Simulator(
                workspace, sampling.stepping, PREDICTION_PATHS, child(seed, 1), paired=True
            )

    def check_start(self, theta: Floats) -> None:
        require_positive(self._engine, theta)

    def maximum(self, theta: Floats, penalty: float) -> Estimate:
        start = np.append(theta, self._engine.sampling.rho)
        objective = Objective(self._engine, self._coordinates, theta, penalty)
        optimum = maximize(objective, self._coordinates.of(start), self._max_evaluations)
        if optimum.value == -np.inf:
            self.check_start(theta)
        *found, rho = self._coordinates.moved(start, optimum.point).tolist()
        return Estimate(theta=found, rho=rho, penalty=penalty, converged=optimum.converged)

    def fit(self, theta: Floats, penalty: float) -> Estimate:
        """Return the maximum, with its prediction error if the method has a penalty."""
        estimate = self.maximum(theta, penalty)
        if self._predictor is None:
            return estimate
        error = self._predictor.prediction_error(np.array(estimate.theta))
        return estimate.model_copy(update={"prediction_error": error if error < np.inf else None})
