"""From the measured information to standard errors, and warnings for what the data leave open."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, named_matrix, nullable
from psml_core.errors import listed, quote
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.edges import Edge
from psml_core.inference.estimate import Estimate
from psml_core.inference.information import Spread, gradients, spread_of
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# Standard errors that are uncertain by these shares get a warning: by differences, and by scores.
_ROUGH = 0.15, 0.25
# In a parameter's own unit.
_RAN_OFF = 1e6
# Where starts that fit alike scatter by this many standard errors, those cannot be believed.
_SCATTERED = 1.5
# The least eigenvalue of correlations that are not singular; and a bias, in standard errors.
_SINGULAR, _NOTICEABLE = 1e-3, 0.5
# A positive parameter is weak if its 95% range spans more than a factor of five.
_WEAK_ON_LOG_SCALE = math.log(5) / (2 * 1.96)


class Identified(NamedTuple):
    standard_errors: dict[str, float | None]
    monte_carlo_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]
    warnings: list[Notice]


@dataclass(frozen=True)
class Identification:
    """`edges` has, for some parameters, the bound or the infinity that fits as well.

    That is NaN for a correlation with something that does not vary.
    """

    problem: Problem
    space: Coordinates
    estimate: Estimate
    edges: dict[int, Edge]
    # Only where the information is from noisy scores: the covariance, in coordinates, between the
    # ends of starts that fit about as well.
    between_starts: Floats | None = None

    @property
    def is_by_scores(self) -> bool:
        """Scores see only the estimate's neighbourhood, so their errors need more support."""
        return self.between_starts is not None

    def of(
        self, axes: Floats, measured: list[Floats], scatter: list[list[float]] | None
    ) -> Identified:
        """Return the errors and their warnings.

        `measured` has each set's information along `axes`, and `scatter` is the estimate's Monte
        Carlo covariance.
        """
        names = self.problem.uncertain_names
        slopes = gradients(self.problem, self.space, np.array(self.estimate.theta))
        noise = unknown = np.full(len(names), np.nan)
        spread = Spread(unknown, np.outer(unknown, unknown), unknown)
        if is_measured := len(measured) > 1:
            spread = spread_of(slopes @ axes, np.array(measured))
        if scatter is not None:
            noise = np.sqrt(((slopes @ np.array(scatter)) * slopes).sum(axis=1).clip(0))
        doubts: dict[int, Notice | None] = {
            c: self._held(c) for c, moves in enumerate(axes) if not moves.any()
        }
        for c in np.flatnonzero(axes.any(axis=1) & is_measured).tolist():
            doubts[c] = self._doubt(c, spread.errors[c], slopes[c, c])
        warnings, errors = list(self._by_label(doubts, spread.errors)), spread.errors
        if self.between_starts is not None:
            apart = np.sqrt(noise**2 + (slopes @ self.between_starts * slopes).sum(axis=1))
            is_weak = np.array([doubts.get(c) is not None for c in range(len(slopes.T))])
            is_scattered, is_withheld = _unsupported(apart > _SCATTERED * errors, is_weak, slopes)
            errors = np.where(is_withheld, np.nan, np.hypot(errors, noise))
            if is_scattered.any():
                warnings.append(catalogue.FAR_ENDS(names=_all(compress(names, is_scattered))))
        is_rough = (spread.roughness > _ROUGH[self.is_by_scores]) & ~np.isnan(errors)
        if rough := list(compress(names, is_rough)):
            entry = catalogue.NOISY_SCORES if self.is_by_scores else catalogue.NOISY_CURVATURE
            warnings.append(entry(names=listed(rough), share=np.nanmax(spread.roughness)))
        if axes.size and not is_measured:
            warnings.append(catalogue.NO_STANDARD_ERRORS())
        return Identified(
            dict(zip(names, nullable(errors), strict=True)),
            dict(zip(names, nullable(noise), strict=True)),
            named_matrix(names, spread.correlations),
            warnings,
        )

    def _by_label(self, doubts: dict[int, Notice | None], errors: Floats) -> Iterator[Notice]:
        """Labels, and a long series' parameters, may be many, so they share their warnings."""
        unknown, weak = list[str](), list[str]()
        for c, doubt in doubts.items():
            p = self.problem.parameters[self.problem.free[c]]
            if doubt is None:
                continue
            if p.is_labelled and doubt.severity != "note":
                (unknown if np.isnan(errors[c]) else weak).append(p.name)
            elif self.is_by_scores and doubt.cause == catalogue.WEAKLY_INFORMED.cause:
                weak.append(p.name)
            else:
                yield doubt
        if unknown:
            yield catalogue.LABELS_UNDETERMINED(names=_all(unknown))
        if weak and self.is_by_scores:
            yield catalogue.TOO_WEAK_FOR_SCORES(names=_all(weak))
        elif weak:
            yield catalogue.WEAKLY_INFORMED(names=listed(weak))

    def _held(self, c: int) -> Notice:
        i = self.problem.free[c]
        p, value, edge = self.problem.parameters[i], self.estimate.theta[i], self.edges.get(i)
        if edge is None:  # It is within a small share of a standard error of a bound.
            place, space = self.space.of(np.array(self.estimate.theta))[c], self.space
            is_low = place - space.lower[c] < space.upper[c] - place
            edge = Edge.of(p, value, p.lower if is_low else p.upper)
        if edge.bound == 0 and edge.is_near and p.is_spread:
            return catalogue.NO_VARIATION(name=quote(p.name))
        if math.isnan(edge.bound):
            return catalogue.NO_CORRELATION(name=quote(p.name))
        if math.isfinite(edge.bound):
            return edge.warning(p, value)
        if math.isclose(value, p.start, rel_tol=1e-3):
            return catalogue.NEVER_MOVED(name=quote(p.name), start=p.start)
        return catalogue.RAN_OFF(name=quote(p.name), start=p.start, value=value)

    def _doubt(self, c: int, error: float, slope: float) -> Notice | None:
        p, value = self.problem.parameters[i := self.problem.free[c]], self.estimate.theta[i]
        name, unit, is_flat = quote(p.name), self.space.unit[c], bool(np.isnan(error))
        # A start that was the optimum already is no fault. On a plateau, optimisers drift.
        is_settled = self.estimate.converged and not is_flat
        if abs(value - p.start) < (0.01 if is_flat else 1e-6) * unit and not is_settled:
            return catalogue.NEVER_MOVED(name=name, start=p.start)
        if is_flat and abs(value) > _RAN_OFF * unit:  # With others.
            return catalogue.RAN_OFF(name=name, start=p.start, value=value)
        share = error / (value if p.is_spread else slope)
        if self.is_by_scores and p.is_positive:
            share = error / value
        if is_flat:
            reason = "the likelihood shows no peak in it"
        elif (p.is_positive or p.is_spread or self.is_by_scores) and share > _WEAK_ON_LOG_SCALE:
            reason = (
                f"the likelihood's curvature gives it a standard error of {share:.0%} of its value"
            )
        elif error > (p.upper - p.lower) / 4:
            reason = "it is uncertain over all the range between its bounds"
        else:
            return None
        return catalogue.WEAKLY_IDENTIFIED(name=name, reason=reason)


def _unsupported(is_scattered: Flags, is_weak: Flags, slopes: Floats) -> tuple[Flags, Flags]:
    """Return the quantities that only their scatter rules out, and all that get no error.

    What is derived from a parameter that has no error has none either.
    """
    is_unsure = is_weak | is_scattered[: len(is_weak)]
    is_withheld = is_scattered | (slopes[:, is_unsure] != 0).any(axis=1)
    return is_scattered & ~np.pad(is_weak, (0, len(slopes) - len(is_weak))), is_withheld


def _all(names: Iterable[str]) -> str:
    names = list(names)
    return listed(names, len(names))


def population_doubts(problem: Problem, theta: Floats) -> Iterator[Notice]:
    population = problem.population
    assert population is not None
    correlations, _ = population.correlations(theta[population.places])
    is_extreme = (np.abs(correlations - np.eye(len(population.random))) == 1).any()
    may_be_singular = len(population.pairs) > 2 and not is_extreme
    if may_be_singular and np.linalg.eigvalsh(correlations).min() < _SINGULAR:
        yield catalogue.SINGULAR_CORRELATIONS()
    # Each label uses up a degree of freedom, which the likelihood does not allow for.
    labelled = [problem.parameters[i].is_labelled for i in problem.free]
    if sum(labelled) / np.sqrt(2 * problem.scored.sum()) > _NOTICEABLE and not all(labelled):
        yield catalogue.MANY_LABELS(labels=sum(labelled), values=problem.scored.sum())
