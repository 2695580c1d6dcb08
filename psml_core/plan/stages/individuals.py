"""A population's log-likelihood with fresh random numbers, and each series' own values."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.engines.base import Traits
from psml_core.engines.choose import engine_of, marginal_of
from psml_core.engines.marginal.engine import log_sum
from psml_core.engines.marginal.rules import finer
from psml_core.errors import listed
from psml_core.inference.accuracy import checking_order
from psml_core.inference.bands import band
from psml_core.inference.filtering import LEVEL
from psml_core.inference.optimize.quadratic import HOPELESS
from psml_core.inference.zero import refuse_zero
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings
from psml_core.plan.stages.repeats import DEFAULT_REPEATS, Repeat, diagnose, repeat_of
from psml_core.plan.stages.shards import Sharded
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Diagnostics, Individual
from psml_core.results.records import Numbers

# The two integrals of a series may differ by this much, beyond their noise.
_AGREE = 0.1


def posterior_size(traits: Traits) -> int:
    """Return how many draws stand for the posterior of one series' own values."""
    return 1024 if traits.is_quick else 256


class Series(Unit):
    """Its log-likelihood in each repeat; and again by sampling, with that one's variance."""

    logliks: Numbers
    sampled: float | None
    variance: float
    values: dict[str, Individual]
    paths: Repeat | None


class Shard(Unit):
    series: list[Series]


class Scored(Findings):
    logliks: Numbers | None
    loglik: float
    loglik_se: float | None
    diagnostics: Diagnostics | None
    individuals: dict[str, dict[str, Individual]] | None


class Individuals(Sharded[AtEstimate, Shard, Scored]):
    name = "individuals"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Shard:
        shard, theta, traits = self.shards(given)[index], given.theta, self.traits(given)
        workspace, sampling = self.part(given, index, workspace)
        marginal = marginal_of(workspace, sampling, self.seed(0, index))
        posterior, logliks = marginal.posterior(theta, posterior_size(traits)), []
        if traits.is_exact:
            marginal.refine(self._finest(sampling, traits), theta)
        for repeat in range(1 if traits.is_exact else self.job.repeats or DEFAULT_REPEATS):
            marginal.reseed(self.seed(1, repeat))
            logliks.append(marginal.each_series(theta))
        if not np.max(logliks, axis=0).min() > -HOPELESS:
            refuse_zero(marginal, theta)
        paths: list[object] = [None] * len(shard)
        if not traits.is_quick:
            centres, parts = marginal.centres(theta), workspace.each_series(sampling)
            for k, (centre, part) in enumerate(zip(centres, parts, strict=True)):
                paths[k] = repeat_of(engine_of(*part, self.seed(3, shard[k]), reused=False), centre)
        series = []
        for own, seen, thetas, weights, sampled in zip(
            np.transpose(logliks), paths, *posterior, strict=True
        ):
            noise = 0 if traits.is_exact else max(weights @ weights - 1 / len(weights), 0)
            found = Series(
                logliks=nullable(own),
                sampled=sampled if traits.effects and sampled > -math.inf else None,
                variance=noise + weights.max() ** 2,
                values=self._values(thetas, weights),
                paths=seen if isinstance(seen, Repeat) else None,
            )
            series.append(found)
        return Shard(series=series)

    def _finest(self, sampling: Sampling, traits: Traits) -> Sampling:
        """Return the settings for the reported likelihood, which can afford a finer rule."""
        size, order = traits.effects, checking_order(sampling, traits)
        if size == 1 and (traits.is_quick or (sampling.rounds_at_random and traits.has_kinks)):
            order = finer(order, size, 4)
        return replace(sampling, order=order, rounds_at_random=False)

    def _values(self, draws: Floats, weights: Floats) -> dict[str, Individual]:
        population = self.problem.population
        assert population is not None
        bands = band(draws[:, population.random], LEVEL, weights).T if population.random else ()
        return {
            population.own[i].name: Individual(mean=mean, low=low, high=high)
            for i, (mean, low, high) in zip(population.random, bands, strict=True)
        }

    def collect(self, given: AtEstimate, units: Iterable[Shard]) -> Scored:
        series, timeline = [one for unit in units for one in unit.series], self.problem.timeline
        table = np.nan_to_num(np.array([one.logliks for one in series], dtype=float), nan=-np.inf)
        repeats, totals = table.shape[1], table.sum(axis=0)
        # The series are independent, so each one's repeats are averaged before they are added.
        each = log_sum(table, 1) - math.log(repeats)
        variances = np.exp(table - each[:, None]).var(axis=1, ddof=repeats > 1) / repeats
        is_noiseless = self.traits(given).is_exact
        diagnostics, warnings = None, list(self._second_modes(series, each, variances))
        seen = [
            one.paths.but(worst_row=one.paths.worst_row + first)
            for one, first in zip(series, timeline.firsts.tolist(), strict=True)
            if one.paths is not None
        ]
        if seen:
            diagnostics, doubts = diagnose(self, given, seen, table[variances.argmax()])
            warnings += doubts
        individuals = dict(zip(timeline.panel.labels, (one.values for one in series), strict=True))
        logliks = nullable(np.resize(totals, self.job.repeats or repeats))
        return Scored(
            logliks=logliks if self.job.kind == "loglik" else None,
            loglik=each.sum(),
            loglik_se=math.sqrt(variances.sum()) if repeats > 1 or is_noiseless else None,
            diagnostics=diagnostics,
            individuals=individuals if series[0].values else None,
            warnings=warnings,
        )

    def _second_modes(
        self, series: list[Series], each: Floats, variances: Floats
    ) -> Iterator[Notice]:
        """Sampling also looks far from the mode, where the rule has no nodes."""
        sampled, noise = np.array([(one.sampled, one.variance) for one in series], dtype=float).T
        shortfall = sampled - each
        # One heavy draw raises the variance too, but only to about 1.
        missed = np.flatnonzero(shortfall > _AGREE + 4 * np.sqrt(variances + noise).clip(max=0.5))
        if missed.size:
            labels = [self.problem.timeline.panel.labels[number] for number in missed]
            size = shortfall[missed].sum()
            yield catalogue.SECOND_MODE(series=f"the series {listed(labels)}", size=size)
