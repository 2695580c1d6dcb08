"""How the model's parameters differ between series.

A job estimates one value for each label, and the sds and correlations of random parameters. The
few of those that one series depends on are its *local* parameters: the model's `own`, then the
sds, then the correlations. A random parameter's value is a function of its normal *effect*: see
`links`. It is the effects that are correlated, which makes a Gaussian copula.
"""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.model.parameters import Parameter
from psml_core.problem.links import Link


@dataclass(frozen=True)
class Population:
    """In `own`, whatever differs between series counts as estimated."""

    own: list[Parameter]
    # Series by local parameters: the place of each in theta.
    places: Integers
    # Places in `own`; and for each correlation, two places in `random`.
    random: list[int]
    links: list[Link]
    pairs: list[tuple[int, int]]

    def means(self, local: Floats) -> Floats:
        """Return the effects' means. The last axis of `local` always holds the local parameters."""
        found = local[..., self.random]
        for k, link in enumerate(self.links):
            found[..., k] = link.mean(found[..., k])
        return found

    def sds(self, local: Floats) -> Floats:
        return local[..., len(self.own) : len(self.own) + len(self.random)]

    def scales(self, local: Floats) -> Floats:
        """Return the effects' sds."""
        return np.where([link.is_score for link in self.links], 1.0, self.sds(local))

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
            return self.scales(local)[..., None] * unit
        root = np.linalg.cholesky((1 - least) * self.correlations(local)[0] + least * unit)
        return np.asarray(self.scales(local)[..., None] * root)

    def thetas(self, local: Floats, effects: Floats) -> Floats:
        """Return the model's own parameters, for series with these effects."""
        found = np.empty((*effects.shape[:-1], len(self.own)))
        found[:] = local[..., : len(self.own)]
        for k, (i, link) in enumerate(zip(self.random, self.links, strict=True)):
            found[..., i] = link.value(effects[..., k], local[..., i], self.sds(local)[..., k])
        return found

    def typical(self, local: Floats) -> Floats:
        """Return the model's own parameters, for series that have the population's values."""
        alike = local.copy()
        self.sds(alike)[:] = 0
        return self.thetas(alike, self.means(alike))

    def with_shapes_of(self, before: Floats, theta: Floats, parameters: list[Parameter]) -> Floats:
        """Return `theta` with each gamma's sd rescaled as its mean was since `before`.

        A start whose mean fell by orders of magnitude would otherwise put all series at zero.
        """
        found = theta.copy()
        for k, (i, link) in enumerate(zip(self.random, self.links, strict=True)):
            means, sds = self.places[:, i], self.places[:, len(self.own) + k]
            for j in np.unique(sds) if link.is_score else ():
                if not (p := parameters[j]).fixed:
                    ratio = np.median((theta[means] / before[means])[sds == j])
                    found[j] = np.clip(theta[j] * ratio, p.lower, p.upper)
        return found

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw the parameters of new individuals, shape (series, count, parameters)."""
        local = theta[self.places][:, None]
        normals = rng.standard_normal((len(local), count, len(self.random), 1))
        return self.thetas(local, self.means(local) + (self.roots(local) @ normals)[..., 0])

    def spanning(self, theta: Floats) -> list[Floats]:
        """Return a typical series' parameters, then the same with each in turn low and high."""
        local = theta[self.places]
        low, high = (
            self.thetas(local, self.means(local) + shift * self.scales(local)) for shift in (-2, 2)
        )
        found = [np.median(self.typical(local), axis=0)]
        for i in np.flatnonzero(low.min(axis=0) < high.max(axis=0)):
            for value in (low[:, i].min(), high[:, i].max()):
                found.append(found[0].copy())
                found[-1][i] = np.clip(value, self.own[i].lower, self.own[i].upper)
        return found
