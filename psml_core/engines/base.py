"""What an engine does, and what it declares about itself.

Inference reads an engine's `Traits`, and never asks which engine it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.states import StateSource
from psml_core.job.spec import MethodSpec
from psml_core.kernels.design import Design
from psml_core.kernels.noise import KEPT_VALUES, Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Grid, Stepping
from psml_core.problem.problem import Problem
from psml_core.results.catalogue import Notice
from psml_core.results.fields import SchemeName

# The columns of `Inspection.by_gap`. A gap's likelihood is exp(LARGEST) RELATIVE_MEAN.
REPORT_COLUMNS = LARGEST, RELATIVE_MEAN, CV, STEPS_OUTSIDE, PATHS_LOST = range(5)

# So many in one row may be more than any path can agree with.
MANY_COLUMNS = 10


@dataclass(frozen=True)
class Traits:
    """How the log-likelihood depends on the parameters, for fixed random numbers."""

    # It takes no random numbers.
    is_exact: bool = True
    # It is continuous. Resampling and rounding make it jump.
    is_smooth: bool = True
    # Its slope jumps, so that only wide differences show its curvature.
    has_kinks: bool = False
    # It has small false peaks, though it is continuous.
    has_bumps: bool = False
    # Many sets of parameters cost little more than one, since they fill the vector lanes.
    is_quick: bool = False
    # It gives each value's residual and variance, so that Fisher scoring can climb it.
    gives_residuals: bool = False
    # It is a sum over series that each depend on few of the parameters.
    is_separable: bool = False
    # It is so noisy and costly that only the scores of its rows can be afforded.
    needs_scores: bool = False
    # Its steps must be laid for it beforehand, or else be those of Euler's chain.
    needs_grid: bool = False
    # Its cost grows with the rates, and where that would be too much it gives a lower bound.
    may_truncate: bool = False
    # It is a quadrature of its own, which a higher `Sampling.order` makes finer.
    has_nodes: bool = False
    # How many normal variables of each series the marginal integrates over. An inner engine counts
    # the random starts that it leaves to it, and takes a standard normal for each after theta.
    effects: int = 0


@dataclass(frozen=True)
class Request:
    """A job that needs an engine. `sampling` is what paths would begin with.

    For a population, `workspace` has a typical series' own values as its starts.
    """

    workspace: Workspace
    method: MethodSpec
    sampling: Sampling
    is_fit: bool
    is_population: bool
    seed: Seed


class Offer(NamedTuple):
    """An engine's settings for a job, or None if it declines; and why, as a clause or nothing."""

    sampling: Sampling | None
    reason: str = ""


class Inspection(NamedTuple):
    """One evaluation, gap by gap, as far as the first gap with a likelihood of zero.

    `by_gap` has the shape (gaps, REPORT_COLUMNS). `arrived` holds the states at the end of the last
    gap that was crossed, shape (paths, states).
    """

    loglik: float
    by_gap: Floats
    arrived: Floats
    grid: Grid
    steps: int


class Predictions(NamedTuple):
    """`logliks` has a value for each set of parameters, and the others the shape (values, sets)."""

    logliks: Floats
    residuals: Floats
    variances: Floats


class BySeries(Protocol):
    def by_series(self, series: Integers, thetas: Floats, seed: Seed) -> Floats:
        """Return each series' own log-likelihoods, shape (series, streams, cases).

        `thetas` has that shape with the parameters last. A stream's cases share random numbers.
        """


class Engine(ABC):
    """A log-likelihood, for one thread only. A subclass overrides `logliks` or `evaluate`.

    Unless the random numbers are `reused`, an engine need not keep them.
    """

    # For a result's `method.engine`; and the values of `Sampling.name` that stand for it.
    title: ClassVar[str]
    names: ClassVar[Collection[str]]
    # The work of one evaluation, where that is known beforehand.
    work: float = 0.0

    def __init__(
        self, workspace: Workspace, sampling: Sampling, seed: Seed, reused: bool = True
    ) -> None:
        self.workspace, self.data, self.tally = workspace, workspace.data, workspace.tally
        self.sampling, self.traits = sampling, self.traits_of(workspace.design, sampling)
        # What `evaluate` reads: the parameters, and then ρ.
        self.arguments = np.zeros(len(self.data.parameters) + 1)
        # The place in theta of each parameter that a part depends on, shape (parts, parameters).
        # Only a separable engine has more than one part.
        self.places = np.arange(len(self.data.parameters))[None]

    @classmethod
    @abstractmethod
    def offer(cls, request: Request) -> Offer: ...

    @classmethod
    @abstractmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits: ...

    @classmethod
    def scheme(cls, problem: Problem, stepping: Stepping) -> SchemeName:
        """Return a result's `method.scheme`."""
        if stepping.is_euler:
            return "map" if problem.model.is_map else "euler"
        is_explicit = problem.has_many_states and not stepping.adapts
        return "midpoint" if problem.model.jumps or is_explicit else "linearized"

    @classmethod
    def caveats(cls, workspace: Workspace, sampling: Sampling, theta: Floats) -> list[Notice]:
        """Return warnings of errors that its likelihood may have, and that no repeat would show."""
        return []

    @classmethod
    def for_series(cls, workspace: Workspace, sampling: Sampling, seed: Seed) -> BySeries:
        return _SeriesBySeries(cls, workspace, sampling)

    @classmethod
    def exact_states(
        cls, workspace: Workspace, fitted: Sampling, wanted: Sampling, theta: Floats, seed: Seed
    ) -> StateSource | None:
        """Return a source of the states' exact laws, or None if paths must find them."""
        return None

    def logliks(self, thetas: Floats) -> Floats:
        """Return the log-likelihood at each row of `thetas`, shape (sets, parameters)."""
        return np.array([self.at(theta) for theta in thetas])

    def evaluate(self) -> tuple[float, float]:
        """Return the log-likelihood at `arguments`, and the paper's penalty Σ cv(w)."""
        return float(self.logliks(self.arguments[None, :-1])[0]), 0.0

    def at(self, theta: Floats) -> float:
        self.arguments[:-1], self.arguments[-1] = theta, self.sampling.rho
        return self.evaluate()[0]

    def by_part(self, cases: Floats) -> Floats:
        """Return log-likelihoods of shape (parts, cases), for cases near each part's first.

        `cases` has that shape with each part's own parameters last: see `places`.
        """
        return self.logliks(cases[0])[None]

    def predictions(self, thetas: Floats) -> Predictions:
        """Only an engine that `gives_residuals` has this."""
        raise NotImplementedError

    def inspect(self, theta: Floats) -> Inspection:
        """Evaluate once. By default all of the log-likelihood is put in the first gap."""
        grid, loglik = self.workspace.design.grid(self.sampling.stepping), self.at(theta)
        by_gap = np.zeros((len(grid.ends), len(REPORT_COLUMNS)))
        by_gap[0, LARGEST], by_gap[:, RELATIVE_MEAN] = loglik, 1
        return Inspection(
            loglik, by_gap, self.data.initial.states(self.data.named(theta)), grid, len(grid.steps)
        )

    def weakest_part(self, theta: Floats) -> tuple["Engine", Floats]:
        """Return the engine and the parameters whose inspection explains a likelihood of zero."""
        return self, theta

    def reseed(self, seed: Seed) -> None:  # noqa: B027
        """Take other random numbers, if it has any."""

    def repeated(self, theta: Floats, repeats: int, seed: Seed) -> list[float]:
        """Return the log-likelihood with fresh random numbers each time."""
        if self.traits.is_exact:
            return [self.at(theta)] * repeats
        values = []
        for repeat in range(repeats):
            self.reseed(child(seed, repeat))
            values.append(self.at(theta))
        return values


class _SeriesBySeries:
    """Serves each series by an engine of its own."""

    def __init__(self, kind: type[Engine], workspace: Workspace, sampling: Sampling) -> None:
        self._kind, self._workspace, self._sampling = kind, workspace, sampling
        steps, _ = workspace.design.step_counts(sampling.stepping)
        # An engine that is too large to keep takes much longer to run than to make.
        self._keeps = 4 * steps * sampling.paths * len(workspace.data.model.states) < KEPT_VALUES
        self._engines: dict[int, Engine] = {}

    def by_series(self, series: Integers, thetas: Floats, seed: Seed) -> Floats:
        found, numbering = np.empty(thetas.shape[:-1]), self._workspace.data.timeline.numbering
        for number, streams, values in zip(series.tolist(), thetas, found, strict=True):
            engine = self._engines.get(number) or self._kind(
                *self._workspace.of_series(np.array([number]), self._sampling), seed
            )
            if self._keeps:
                self._engines[number] = engine
            for stream, cases in enumerate(streams):
                engine.reseed(child(seed, numbering[number], stream))
                values[stream] = engine.logliks(cases)
        return np.fmax(found, -np.inf)
