"""A quick first fit, by an extended Kalman filter.

It takes no random numbers, and a thousandth of a particle filter's work. Where counts are large it
finds the right neighbourhood; elsewhere it can mislead badly, so its end is only a candidate.
"""

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.search.newton import bounded_step
from psml_core.inference.search.space import SearchSpace
from psml_core.likelihood.moments import Moments
from psml_core.likelihood.workspace import Workspace
from psml_core.problem.grid import Stepping

# Residuals are taken as Student's, so that the rows it describes worst do not rule it.
_DF = 8
_ITERATIONS, _TRIES, _DIFFERENCE, _ARRIVED = 25, 8, 0.01, 0.05
_LEAST_DAMPING = 0.5


class Surrogate:
    def __init__(self, workspace: Workspace, stepping: Stepping, space: SearchSpace) -> None:
        self._workspace, self._stepping, self._space = workspace, stepping, space
        design = workspace.design
        self._scored = workspace.data.weighed[design.is_end][:, design.equations.indices]

    def fit(self, point: Floats, most_work: float) -> Floats:
        """By Fisher's scoring, damped."""
        limit, damping = self._workspace.tally.work + most_work, 1.0
        here = self._residuals(point)
        for _ in range(_ITERATIONS):
            slopes = self._slopes(point, here)
            scores = here[0] * np.exp(-here[1] / 2)
            weights = (_DF + 1) / (_DF + scores * scores)
            gradient = slopes @ np.append(
                -weights * scores, (weights * scores * scores - 1) / np.sqrt(2)
            )
            for _ in range(_TRIES if np.isfinite(gradient).all() else 0):
                information = slopes @ slopes.T + damping * np.eye(len(point))
                trial = point + bounded_step(information, gradient, self._space, point)
                if (gain := _loglik(there := self._residuals(trial)) - _loglik(here)) > 0:
                    break
                damping *= 6
            else:
                break
            point, here, damping = trial, there, max(damping / 4, _LEAST_DAMPING)
            if gain < _ARRIVED or self._workspace.tally.work > limit:
                break
        return point

    def information(self, point: Floats) -> Floats:
        slopes = self._slopes(point, self._residuals(point))
        return np.asarray(slopes @ slopes.T)

    def _residuals(self, point: Floats) -> Floats:
        """Those of the scored cells, and the logarithms of their variances."""
        workspace, theta = self._workspace, self._space.thetas(point)
        found = Moments(
            workspace, workspace.design.equations, self._stepping, theta, is_literal=True
        )
        size = found.nominal.shape[1]
        return np.array(
            [found.means[:, size:][self._scored], np.log(found.variances[:, size:][self._scored])]
        )

    def _slopes(self, point: Floats, here: Floats) -> Floats:
        """Coordinates by terms, whose products sum to the information."""
        moves = np.where(point + _DIFFERENCE > self._space.upper, -_DIFFERENCE, _DIFFERENCE)
        changes = np.array([self._residuals(point + move) - here for move in np.diag(moves)])
        terms = np.hstack([changes[:, 0] * np.exp(-here[1] / 2), changes[:, 1] / np.sqrt(2)])
        return np.asarray(np.nan_to_num(terms / moves[:, None]).clip(-1e6, 1e6))


def _loglik(residuals: Floats) -> float:
    errors, log_variances = residuals
    terms = (_DF + 1) * np.log1p(errors * errors * np.exp(-log_variances) / _DF) + log_variances
    return float(np.nan_to_num(-terms.sum() / 2, nan=-np.inf, posinf=-np.inf))
