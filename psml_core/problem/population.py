"""How the model's parameters differ between series.

A job estimates one value for each label, and the sds and correlations of random parameters. The
few of those that one series depends on are its *local* parameters: the model's `own`, then the
sds, then the correlations. A random parameter's *effect* is its value, or the log of that.
"""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.model.parameters import Parameter


@dataclass(frozen=True)
class Population:
    """In `own`, whatever differs between series counts as estimated."""

    own: list[Parameter]
    # Series by local parameters: the place of each in theta.
    places: Integers
    # Places in `own`; and for each correlation, two places in `random`.
    random: list[int]
    is_lognormal: Flags
    pairs: list[tuple[int, int]]

    def means(self, local: Floats) -> Floats:
        """Return the effects' means. The last axis of `local` always holds the local parameters."""
        values = local[..., self.random]
        return np.where(self.is_lognormal, np.log(values), values)

    def sds(self, local: Floats) -> Floats:
        return local[..., len(self.own) : len(self.own) + len(self.random)]

    def correlations(self, local: Floats) -> tuple[Floats, Floats]:
        """Return the correlation matrix, shrunk until it is a possible one; and by how much."""
        unit, size = np.eye(len(self.random)), len(self.own) + len(self.random)
        found = np.tile(unit, (*local.shape[:-1], 1, 1))
        for k, (i, j) in enumerate(self.pairs):
            found[..., i, j] = found[..., j, i] = local[..., size + k]
        if len(self.pairs) < 3:
            return found, np.zeros(local.shape[:-1])
        excess = np.maximum(-np.linalg.eigvalsh(found)[..., :1, None], 0)
        return (found + excess * unit) / (1 + excess), excess[..., 0, 0]

    def roots(self, local: Floats, least: float = 1e-10) -> Floats:
        """Return L, with L Lᵀ the effects' covariance. A share `least` of each is uncorrelated."""
        unit = np.eye(len(self.random))
        if not self.pairs:
            return self.sds(local)[..., None] * unit
        root = np.linalg.cholesky((1 - least) * self.correlations(local)[0] + least * unit)
        return np.asarray(self.sds(local)[..., None] * root)

    def thetas(self, local: Floats, effects: Floats) -> Floats:
        """Return the model's own parameters, for series with these effects."""
        found = np.empty((*effects.shape[:-1], len(self.own)))
        found[:] = local[..., : len(self.own)]
        for k, (i, is_log) in enumerate(zip(self.random, self.is_lognormal, strict=True)):
            found[..., i] = np.exp(effects[..., k]) if is_log else effects[..., k]
        return found

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw the parameters of new individuals, shape (series, count, parameters)."""
        local = theta[self.places][:, None]
        normals = rng.standard_normal((len(local), count, len(self.random), 1))
        return self.thetas(local, self.means(local) + (self.roots(local) @ normals)[..., 0])

    def spanning(self, theta: Floats) -> list[Floats]:
        """Return a typical series' parameters, then the same with each in turn low and high."""
        local = theta[self.places]
        low, typical, high = (
            self.thetas(local, self.means(local) + shift * self.sds(local)) for shift in (-2, 0, 2)
        )
        found = [np.median(typical, axis=0)]
        for i in np.flatnonzero(low.min(axis=0) < high.max(axis=0)):
            for value in (low[:, i].min(), high[:, i].max()):
                found.append(found[0].copy())
                found[-1][i] = np.clip(value, self.own[i].lower, self.own[i].upper)
        return found
