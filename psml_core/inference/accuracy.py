"""Measure how far the paths, the steps and a population's rule each move an answer.

For a fit the answer is the likelihood's slope along axes one standard error long, which is also the
distance to the maximum in standard errors. For a log-likelihood it is the value. Monte Carlo error
is its spread over fresh random numbers. The steps' bias goes with a power of their length, so it
follows from the change when they are longer or shorter (Richardson's extrapolation).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import LARGEST, RELATIVE_MEAN, Engine, Traits
from psml_core.engines.choose import engine_of, traits_of
from psml_core.engines.marginal.rules import ORDERS, finer
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.optimize.curvature import SLOPE_REACH, slopes
from psml_core.inference.optimize.newton import Array, Precision
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.optimize.quadratic import HOPELESS, by_differences
from psml_core.inference.surrogate import corrected
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem

# Sets of random numbers, and the factor between two lengths of step. A population has fewer and a
# smaller one, since each evaluation costs so much. Many states have the smaller factor too.
_REPEATS, _CONTRAST = (8, 4), (4, 2)
# In Monte Carlo errors: a change with a finer rule that is less than this may be noise.
_NOISE = 3.5
_STRETCHES = 8
# In standard errors: the longest step to the repeats' own maximum, and the least Monte Carlo error
# that makes it worth taking. It relies on the curvature, which is known to about a fifth.
_LONGEST_STEP, _WORTH_AVERAGING, _CURVATURE_ERROR = 0.6, 0.03, 0.2


@dataclass(frozen=True)
class MeasuredErrors:
    monte_carlo_error: float | None = None
    euler_bias: float | None = None


@dataclass(frozen=True)
class Repeated:
    """Each has a row for each repeat: the log-likelihood, and then the answer.

    They add up over the series of a population. One that was not measured has no rows.
    """

    here: Array
    other_steps: Array
    finer_rule: Array

    def __add__(self, other: "Repeated") -> "Repeated":
        return Repeated(
            self.here + other.here,
            self.other_steps + other.other_steps,
            self.finer_rule + other.finer_rule,
        )


@dataclass(frozen=True)
class Accuracy:
    """The errors are infinite where the likelihood was zero too often to tell."""

    monte_carlo_error: float
    euler_bias: float
    rule_error: float
    loglik_sd: float
    # The answer's mean over the repeats, and its covariance.
    mean: Floats
    covariance: Floats
    repeats: int

    def from_a_bump(self) -> "Accuracy":
        """On a surface that jumps, an optimiser can stop further off than the repeats scatter."""
        offset = float(np.linalg.norm(self.mean))
        if not offset > self.monte_carlo_error:
            return self
        covariance = self.covariance + np.outer(self.mean, self.mean)
        error = float(np.hypot(offset, self.monte_carlo_error))
        return replace(self, monte_carlo_error=error, covariance=covariance)

    def averaged(self) -> "Accuracy | None":
        """Return the accuracy after a step to the repeats' own maximum, if that helps."""
        step = float(np.linalg.norm(self.mean) / max(len(self.mean) / 8, 1) ** 0.5)
        error = math.hypot(
            self.monte_carlo_error / math.sqrt(self.repeats), _CURVATURE_ERROR * step
        )
        if step > _LONGEST_STEP or not _WORTH_AVERAGING < self.monte_carlo_error > error:
            return None
        covariance = self.covariance * (error / self.monte_carlo_error) ** 2
        return replace(self, monte_carlo_error=error, covariance=covariance)

    def scatter(self, axes: Floats) -> list[list[float]] | None:
        """Return the Monte Carlo covariance of the maximum, in coordinates."""
        if self.monte_carlo_error == np.inf:
            return None
        return list((axes @ self.covariance @ axes.T).tolist())

    def reported(self) -> MeasuredErrors:
        """Without a Monte Carlo error, the bias was not measured."""
        if self.monte_carlo_error == np.inf:
            return MeasuredErrors()
        bias = self.euler_bias if self.euler_bias < np.inf else None
        return MeasuredErrors(monte_carlo_error=self.monte_carlo_error, euler_bias=bias)


def slopes_at(
    space: Coordinates, theta: Floats, axes: Floats, curvature: Floats
) -> Callable[[Engine], Floats]:
    """Return a function that gives an engine's log-likelihood and its slopes along `axes`."""

    def measure(engine: Engine) -> Floats:
        objective, point = Objective(corrected(engine, theta), space, theta), space.of(theta)
        if not engine.traits.is_separable:
            return np.append(objective(point), slopes(objective, point, axes, SLOPE_REACH))
        reach = Precision.of(engine.traits, engine.data).reach
        found = by_differences(objective, point, curvature, reach, sides=0)
        return np.append(found.value, found.gradient @ axes)

    return measure


def value_at(theta: Floats) -> Callable[[Engine], Floats]:
    """Return what measures a log-likelihood, whose answer is itself.

    With many states each stretch of rows has a large error of either sign. Those may cancel in
    the change between two lengths of step and not in the bias, so they are answers too.
    """

    def measure(engine: Engine) -> Floats:
        if not engine.data.has_many_states or engine.traits.is_exact or engine.data.population:
            return np.full(2, engine.at(theta))
        found = engine.inspect(theta)
        by_gap = found.by_gap[:, LARGEST] + np.log(found.by_gap[:, RELATIVE_MEAN])
        stretches = np.array_split(by_gap, min(len(by_gap), _STRETCHES))
        return np.array([found.loglik, found.loglik, *map(np.sum, stretches * (len(by_gap) > 1))])

    return measure


def repeat(
    workspace: Workspace, sampling: Sampling, measure: Callable[[Engine], Floats], seed: Seed
) -> Repeated:
    problem, stepping = workspace.data, sampling.stepping
    traits = traits_of(workspace, sampling)
    count = _REPEATS[problem.population is not None]

    def rows(settings: Sampling, stream: int, repeats: int) -> Floats:
        engine = engine_of(workspace, settings, child(seed, stream, 0))
        found = [measure(engine)]
        for number in range(1, repeats):
            engine.reseed(child(seed, stream, number))
            found.append(found[0] if traits.is_exact else measure(engine))
        return np.nan_to_num(found, nan=-np.inf).clip(-10 * HOPELESS, 10 * HOPELESS)

    here, factor = rows(sampling, 0, count), _contrast(problem, stepping)
    other = finer = here[:0]
    is_exact = workspace.design.has_exact_law(False) and not (stepping.is_euler or stepping.adapts)
    if not (is_exact or stepping.is_model):
        other = rows(sampling.refined(factor), 1, count // 2 if factor > 1 else count)
    if (order := checking_order(sampling, traits)) != sampling.order:
        finer = rows(replace(sampling, order=order), 0, 1)
    return Repeated(here, other, finer)


def checking_order(sampling: Sampling, traits: Traits) -> int:
    """Return a finer rule's order. Near orders can agree by chance, so a quick engine skips one."""
    if traits.has_nodes:
        return sampling.order * 3 // 2
    size = traits.effects
    skips = traits.is_quick and (size == 1 or sampling.order < ORDERS[3])
    return finer(sampling.order, size, 1 + skips) if size else sampling.order


def _contrast(problem: Problem, stepping: Stepping) -> float:
    """Return the factor for the number of steps: below 1 if possible, since that is cheaper."""
    contrast = _CONTRAST[problem.population is not None or problem.has_many_states]
    # One linearised step has the right moments, so it can agree with four by accident.
    is_risky = stepping.adapts or (stepping.substeps == contrast and not stepping.is_euler)
    return contrast if stepping.substeps % contrast or is_risky else 1 / contrast


def accuracy_of(problem: Problem, stepping: Stepping, repeated: Repeated, is_fit: bool) -> Accuracy:
    here, size, bias, rule = repeated.here, repeated.here.shape[1] - 1, 0.0, 0.0
    if not np.abs(here).max() < HOPELESS:
        return Accuracy(np.inf, 0.0, 0.0, np.inf, np.zeros(size), np.zeros((size, size)), len(here))
    here = here - (first := here[0])  # So that equal repeats have a spread of exactly zero.
    spread, mean = here.std(axis=0, ddof=1), here.mean(axis=0)
    error, loglik_sd = float(spread[1:].max(initial=0)), float(spread[0])
    if len(repeated.other_steps):
        bias = _bias(problem, stepping, here, repeated.other_steps - first)
    if len(repeated.finer_rule):
        rule = float(np.abs(repeated.finer_rule[0] - first - mean)[1:].max(initial=0))
        rule *= rule > _NOISE * error
    if problem.population is not None:
        # A noisy likelihood's logarithm falls short by half its variance, in every series. And the
        # largest of many labels' spreads would be mostly chance.
        series = problem.timeline.count
        shortfall = loglik_sd**2 / 2 / (math.sqrt(series) if is_fit else len(here))
        error = math.hypot(math.sqrt((spread[1:] ** 2).sum() / max(size, 1)), shortfall)
        error, loglik_sd = error / (1 if is_fit else math.sqrt(len(here))), 0.0
    centred = (here - mean)[:, 1:]
    covariance = centred.T @ centred / (len(here) - 1)
    return Accuracy(error, bias, rule, loglik_sd, (first + mean)[1:], covariance, len(here))


def _bias(problem: Problem, stepping: Stepping, here: Floats, there: Floats) -> float:
    if not np.abs(there).max() < HOPELESS:
        return np.inf
    model = problem.model
    # A linearised step is of second order with additive noise; less is assumed, for kinks.
    is_second_order = model.has_additive_noise and not (stepping.is_euler or model.nonnegative)
    order = 1.5 if is_second_order else 1.0
    change = (there.mean(axis=0) - here.mean(axis=0))[1:]
    noise = sum(x.var(axis=0, ddof=1) / len(x) for x in (here, there))[1:]
    # More steps add noise of their own, so they are laid only for a bias that stands out.
    is_fixed = stepping.is_euler and problem.population is None
    margin = 0 if is_fixed else 2 * np.sqrt(2 * noise @ noise)
    square = float(change @ change - noise.sum() - margin)
    return math.sqrt(max(square, 0.0)) / abs(1 - math.pow(_contrast(problem, stepping), -order))


def log_mean_exp(values: Floats) -> tuple[float, float]:
    """Return the log of the mean likelihood, and its jackknife error (NaN for one value)."""
    count = len(values)
    before = np.logaddexp.accumulate(np.append(-np.inf, values))
    after = np.logaddexp.accumulate(np.append(-np.inf, values[::-1]))[::-1]
    without_each = np.logaddexp(before[:-1], after[1:])
    with np.errstate(all="ignore"):
        error = np.sqrt(count - 1) * without_each.std()
    return float(before[-1] - np.log(count)), float(error)
