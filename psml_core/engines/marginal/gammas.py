"""Keep a series' nodes on its posterior while the mean and the sd of a gamma parameter change.

Any other effect stands for the same value whatever the population's parameters are, so one fit of
a series' likelihood serves them all. A gamma's effect is a normal score, whose value moves with
them. So fits and nodes go from one set of parameters to another by way of the log value.

Here `cases` has the shape (series, cases, local parameters), and `anchor` is one such case.
"""

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.marginal.laplace import Quadratics
from psml_core.problem.gamma_scores import log_quantiles, normal_scores
from psml_core.problem.population import Population

# Newton steps to the score at which a case's posterior lies.
_STEPS = 3
# An sd of zero is taken as this share of its mean, where a score must change its value.
_LEAST_CV = 1e-6


class Gammas:
    """`columns` are their places among the effects."""

    def __init__(self, population: Population) -> None:
        self.columns = [k for k, link in enumerate(population.links) if link.is_score]
        self._means = [population.random[k] for k in self.columns]
        self._sds = [len(population.own) + k for k in self.columns]

    def widened(self, cases: Floats) -> Floats:
        """Return the cases with no gamma's sd at zero."""
        wider = cases.copy()
        least = _LEAST_CV * cases[..., self._means]
        wider[..., self._sds] = np.maximum(cases[..., self._sds], least)
        return wider

    def are_near(self, cases: Floats, share: float) -> bool:
        """Whether each case's mean, sd and shape are within about this share of the first's."""
        means, sds = cases[..., self._means], cases[..., self._sds]
        changes = np.abs(means - means[:, :1]) / np.minimum(means, sds)
        return bool((changes + np.abs(sds - sds[:, :1]) / sds < share).all())

    def carried(
        self,
        fits: Quadratics,
        anchor: Floats,
        modes: Floats,
        cases: Floats,
        means: Floats,
        roots: Floats,
    ) -> Quadratics:
        """Return the anchor's `fits` as functions of each case's effects.

        `modes` are the anchor's effects at its posterior mode; `means` and `roots` are the cases'
        law. The log value is taken as linear in the score, around each case's own mode.
        """
        at = first = modes[..., self.columns]
        level, rise = self._tangent(anchor, first)
        wanted = level + rise * (fits.centre[..., self.columns] - first)
        centre, scale = fits.centre + np.zeros_like(means), np.ones_like(means)
        for _ in range(_STEPS):
            own_level, own_rise = self._tangent(cases, at)
            centre[..., self.columns] = at + (wanted - own_level) / own_rise
            scale[..., self.columns] = own_rise / rise
            curvature = fits.curvature * scale[..., None] * scale[..., None, :]
            found = Quadratics(centre, fits.slope * scale, curvature)
            at = found.mode(means, roots)[..., self.columns]
        return found

    def same_values(self, cases: Floats, effects: Floats) -> tuple[Floats, Floats]:
        """Return what each case must add to the first's `effects` to keep their values.

        The log Jacobian of that change comes too. `effects` is (series, 1, nodes, effects).
        """
        means, cv = (x[:, :, None] for x in self._laws(cases))
        logs = log_quantiles(effects[..., self.columns], cv[:, :1])
        scores, slopes = normal_scores(logs + np.log(means[:, :1] / means), cv)
        moves = np.zeros((*scores.shape[:3], effects.shape[3]))
        moves[..., self.columns] = scores - scores[:, :1]
        return moves, np.log(slopes / slopes[:, :1]).sum(axis=3)

    def _laws(self, cases: Floats) -> tuple[Floats, Floats]:
        """Return the means and the coefficients of variation."""
        return cases[..., self._means], cases[..., self._sds] / cases[..., self._means]

    def _tangent(self, cases: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Return the log values at these scores, and their slopes."""
        means, cv = self._laws(self.widened(cases))
        logs = log_quantiles(scores, cv)
        return np.log(means) + logs, 1 / normal_scores(logs, cv)[1]
