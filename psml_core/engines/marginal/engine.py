"""The marginal likelihood of a population, by adaptive quadrature (Pinheiro & Bates 1995).

A series' random effects are b = mean + L u, for standard normal u. Its likelihood is the mean of
p(y | b) over u. A normal law is fitted to the posterior of u, the nodes of a rule are put under
that law, and each is weighted by prior over fit. One node would be Laplace's approximation. The
nodes serve a single mode; `posterior` looks more widely, and so can show that there is another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.base import Engine, Offer, Request, Traits
from psml_core.engines.marginal.effects import Effects
from psml_core.engines.marginal.gammas import Gammas
from psml_core.engines.marginal.laplace import Quadratics, fit_quadratics, times
from psml_core.engines.marginal.rules import even_normals, rule
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem

# Cases that are held in memory at once.
_BLOCK = 2**15
# For each series: what correlations that no law has cost, by the square of their excess.
_IMPOSSIBLE = 30.0
# A sample of the posterior comes from the fitted normal, so much wider, and this share of it from
# the population's law. That bounds its weights, and can find a second mode.
_WIDER, _DEFENSIVE = 1.25, 0.25
# In the population's sds. Nodes further out than the mode by this much weigh nothing, and are
# drawn in, since extreme parameters are costly.
_FARTHEST = 7.0
# In those sds: the most that the population's law may change, if cases are to share their effects.
_NEAR = 0.25
_GOLDEN = (5**0.5 - 1) / 2


def log_sum(terms: Floats, axis: int) -> Floats:
    largest = terms.max(axis=axis, keepdims=True).clip(-1e300)
    return np.asarray(np.log(np.exp(terms - largest).sum(axis=axis)) + largest.squeeze(axis))


class Posterior(NamedTuple):
    """`thetas` has the shape (series, draws, parameters). Each series' `weights` sum to 1."""

    thetas: Floats
    weights: Floats
    logliks: Floats

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Return so many draws of equal weight for each series.

        The first few are evenly spread too.
        """
        ranks = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
        levels = (rng.random((len(self.weights), 1)) + ranks / count) % 1
        found = []
        for thetas, weights, wanted in zip(self.thetas, self.weights, levels, strict=True):
            order = np.lexsort(thetas.T)
            found.append(thetas[order[np.searchsorted(weights[order].cumsum()[:-1], wanted)]])
        return np.array(found)


class Marginal(Engine):
    """Each series is a part. `local` has the shape (series, local parameters): see `Population`."""

    title, names = "marginal", ()

    def __init__(
        self, workspace: Workspace, sampling: Sampling, seed: Seed, inner: type[Engine]
    ) -> None:
        assert workspace.data.population is not None
        self._inner, self.population = inner, workspace.data.population
        super().__init__(workspace, sampling, seed)
        self.places = self.population.places
        own = inner.traits_of(workspace.design, sampling)
        self.traits, self._effects = separable(own, self.data), Effects(self.data, own.effects)
        self._gammas = Gammas(self.population)
        self._everyone = np.arange(len(self.places))
        self._conditional = inner.for_series(workspace.pooled, sampling, seed)
        self._fits: Quadratics | None = None
        self._anchor = np.empty(0)
        self.reseed(seed)

    @classmethod
    def offer(cls, request: Request) -> Offer:
        """It is never chosen, but is put around the engine that was."""
        return Offer(None)

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        return Traits(is_separable=True)

    def reseed(self, seed: Seed) -> None:
        self._seed, self._for_fits, self._for_nodes = seed, child(seed, 0), child(seed, 1)

    def refine(self, sampling: Sampling, theta: Floats) -> None:
        """Go on with other settings, but keep the nodes where they are at `theta`."""
        self._adapt(theta[self.places])
        self.sampling = sampling
        self._conditional = self._inner.for_series(self.workspace.pooled, sampling, self._seed)

    def logliks(self, thetas: Floats) -> Floats:
        return np.array([self.each_series(theta).sum() for theta in thetas])

    def each_series(self, theta: Floats) -> Floats:
        return self.by_part(theta[self.places][:, None])[:, 0]

    def weakest_part(self, theta: Floats) -> tuple[Engine, Floats]:
        worst = self.each_series(theta).argmin(axis=0, keepdims=True)
        part = self.workspace.pooled.of_series(worst, self.sampling)
        return self._inner(*part, self._seed), self.centres(theta)[worst[0]]

    def _adapt(self, local: Floats) -> None:
        """Fit each series' posterior, unless that was last done here."""
        if not self._effects.size or np.array_equal(local, self._anchor):
            return
        cases, before = self._gammas.widened(local[:, None]), None

        def loglik(series: Integers, effects: Floats) -> Floats:
            thetas = self._effects.thetas(series, cases[series], effects[:, None])
            return self._conditional.by_series(series, thetas, self._for_fits)[:, 0]

        means, roots = self._effects.proper_law(self._everyone, cases)
        if self._fits is not None:
            fits = self._fits_for(self._everyone, cases, means, roots)
            before = Quadratics(*(part[:, 0] for part in fits))
        self._fits = fit_quadratics(loglik, means[:, 0], roots[:, 0], before, self.traits.is_quick)
        self._anchor = local

    def by_part(self, cases: Floats) -> Floats:
        self._adapt(cases[:, 0])
        nodes, log_weights = rule(self._effects.size, self.sampling.order)
        self.workspace.tally.evaluations += cases.shape[1]
        found, size = np.empty(cases.shape[:2]), max(_BLOCK // (len(nodes) * cases.shape[1]), 1)
        for first in range(0, len(cases), size):
            series = np.arange(first, min(first + size, len(cases)))
            centre, spread, are_shared = self._placed(series, cases[series])
            points, log_jacobian = centre[:, :, None] + nodes @ spread.mT, np.zeros(1)
            if are_shared and self._gammas.columns:
                points, log_jacobian = self._with_same_values(series, cases[series], points)
            reach = np.abs(centre[:, :1, None]) + _FARTHEST
            _, terms = self._logliks(series, cases[series], points.clip(-reach, reach))
            terms = terms + log_weights + log_jacobian
            terms += (_squares(nodes) - _squares(points)) / 2
            found[series] = log_sum(terms, 2) + _log_determinant(spread)
        return np.fmax(found - _IMPOSSIBLE * self.population.correlations(cases)[1] ** 2, -np.inf)

    def centres(self, theta: Floats) -> Floats:
        """Return each series' parameters at its posterior mode, shape (series, parameters)."""
        self._adapt(local := theta[self.places])
        centre, _ = self._proposal(self._everyone, local[:, None])
        thetas = self._thetas(self._everyone, local[:, None], centre[:, :, None])
        return thetas[:, 0, 0, : len(self.population.own)]

    def posterior(self, theta: Floats, count: int) -> Posterior:
        """Return `count` importance-weighted draws for each series. Give a multiple of 8."""
        self._adapt(local := theta[self.places])
        series, size, local = self._everyone, self._effects.size, local[:, None]
        if not size:
            weights = np.ones((len(series), 1))
            return Posterior(self.centres(theta)[:, None], weights, self.each_series(theta))
        centre, spread = self._proposal(series, local)
        spread, plain = _WIDER * spread, round(_DEFENSIVE * count)
        shifts = generator(child(self._seed, 2)).random((len(series), 1, size))
        fitted = centre[:, :, None] + even_normals(size, count - plain, shifts) @ spread.mT
        points = np.concatenate([fitted, even_normals(size, plain, shifts)], axis=2)
        whitened = (points - centre[:, :, None]) @ np.linalg.inv(spread).mT
        log_volume = _log_determinant(spread)[..., None]
        log_ratio = (_squares(points) - _squares(whitened)) / 2 - log_volume
        thetas, terms = self._logliks(series, local, points)
        terms = (terms - np.logaddexp(np.log1p(-_DEFENSIVE) + log_ratio, np.log(_DEFENSIVE)))[:, 0]
        total = log_sum(terms, 1)
        weights = np.nan_to_num(np.exp(terms - total[:, None]), nan=1 / count)
        return Posterior(
            thetas[:, 0, :, : len(self.population.own)], weights, total - np.log(count)
        )

    def _placed(self, series: Integers, cases: Floats) -> tuple[Floats, Floats, bool]:
        """Return the centre and the spread of each case's nodes, as standard normals.

        If it can, every case keeps the first one's effects, and the flag says so. Nodes that moved
        past a kink would make ripples, which differences take for curvature. But effects that stay
        cannot follow an sd that changes by much of itself, and they magnify any noise.
        """
        if self.traits.is_exact and self._fits is not None and cases.shape[1] > 1:
            means, roots = self._effects.law(series, cases)
            sds = np.diagonal(roots, axis1=2, axis2=3)
            shifts = np.concatenate(
                [(means[:, :1] - means)[..., None], roots[:, :1] - roots], axis=3
            )
            is_near = (np.abs(shifts) < _NEAR * sds.min(axis=1)[:, None, :, None]).all()
            if is_near and self._gammas.are_near(cases, _NEAR):
                centre, spread = self._proposal(series, cases[:, :1])
                shifts = np.linalg.solve(roots, shifts)
                stretch = np.eye(sds.shape[2]) + shifts[..., 1:]
                return shifts[..., 0] + times(stretch, centre), stretch @ spread, True
        return *self._proposal(series, cases), False

    def _with_same_values(
        self, series: Integers, cases: Floats, points: Floats
    ) -> tuple[Floats, Floats]:
        """Move nodes that share effects so that they share values; with the log Jacobian."""
        means, roots = self._effects.law(series, cases)
        effects = means[:, :1, None] + points[:, :1] @ roots[:, :1].mT
        moves, log_jacobian = self._gammas.same_values(cases, effects)
        return points + moves @ np.linalg.inv(roots).mT, log_jacobian

    def _proposal(self, series: Integers, cases: Floats) -> tuple[Floats, Floats]:
        means, roots = self._effects.law(series, cases)
        if self._fits is None:  # Nothing is random.
            return means, roots
        return self._fits_for(series, cases, means, roots).proposal(means, roots)

    def _fits_for(
        self, series: Integers, cases: Floats, means: Floats, roots: Floats
    ) -> Quadratics:
        """Return the series' fitted quadratics, as functions of these cases' effects."""
        assert self._fits is not None
        fits = Quadratics(*(part[series, None] for part in self._fits))
        anchor = self._anchor[series, None]
        if not self._gammas.columns or np.array_equal(cases, anchor):
            return fits
        modes = fits.mode(*self._effects.law(series, anchor))
        return self._gammas.carried(fits, anchor, modes, cases, means, roots)

    def _thetas(self, series: Integers, cases: Floats, points: Floats) -> Floats:
        means, roots = self._effects.law(series, cases)
        return self._effects.thetas(series, cases, means[:, :, None] + points @ roots.mT)

    def _logliks(self, series: Integers, cases: Floats, points: Floats) -> tuple[Floats, Floats]:
        """Return parameters and log-likelihoods at `points`: (series, cases, nodes, effects).

        Each node has random numbers of its own.
        """
        thetas = self._thetas(series, cases, points)
        found = self._conditional.by_series(series, thetas.swapaxes(1, 2), self._for_nodes)
        return thetas, found.swapaxes(1, 2)


def _squares(vectors: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", vectors, vectors))


def _log_determinant(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.slogdet(matrices)[1])


def separable(inner: Traits, problem: Problem) -> Traits:
    """Return the traits of a marginal around an engine with these."""
    effects = inner.effects + problem.random_count
    return replace(inner, is_separable=True, gives_residuals=False, effects=effects)
