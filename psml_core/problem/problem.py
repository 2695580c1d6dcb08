"""Everything that the likelihood depends on, apart from the method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, evaluate, substitute, symbols
from psml_core.expressions.parser import TIME
from psml_core.model.model import Model
from psml_core.model.observation import BASELINE, Observation
from psml_core.model.parameters import Parameter
from psml_core.problem.by_label import LabelTotals
from psml_core.problem.censoring import sides_of
from psml_core.problem.condition import Condition
from psml_core.problem.covariates import Covariates
from psml_core.problem.initial import Initial
from psml_core.problem.population import Population
from psml_core.problem.schedule import Schedule
from psml_core.problem.timeline import Timeline
from psml_core.results.catalogue import Notice
from psml_core.results.labelling import Labelling

# Each increment adds an entry to what a filter carries.
_FEW_STATES, FEW_WITH_INCREMENTS = 12, 14


@dataclass(frozen=True)
class Problem:
    """`values` and `scored` are rows of the timeline by observations; empty cells are NaN.

    Elsewhere, `theta` is an array with a value for each of `parameters`, fixed ones included.
    """

    model: Model
    parameters: list[Parameter]
    observations: list[Observation]
    timeline: Timeline
    values: Floats
    # The lower limits of detection, and the upper ones.
    limits: Floats
    scored: Flags
    covariates: Covariates
    schedule: Schedule
    initial: Initial
    derived: dict[str, Expr]
    warnings: list[Notice] = field(default_factory=list)
    condition: Condition | None = None
    # If there is one, the model's formulas read its `own` parameters rather than `parameters`.
    population: Population | None = None
    # For delays in continuous time: the cells in the longest lag, and this problem with others.
    delay_cells: int = 0
    with_cells: Callable[[int], "Problem"] | None = None
    labelling: Labelling = field(default_factory=Labelling)

    @cached_property
    def state_totals(self) -> LabelTotals:
        return LabelTotals(self.labelling, self.model.own_states)

    @cached_property
    def column_totals(self) -> LabelTotals:
        return LabelTotals(self.labelling, [o.column for o in self.observations])

    @property
    def pooled(self) -> "Problem":
        """With one set of the model's own parameters for all series."""
        if self.population is None:
            return self
        return replace(self, parameters=self.population.own, derived={}, population=None)

    @cached_property
    def has_many_states(self) -> bool:
        """Whether formulas for dense matrices would be too long, so that loops take their place."""
        size, increments = len(self.model.own_states), sum(o.increment for o in self.observations)
        return size > _FEW_STATES or size + increments > FEW_WITH_INCREMENTS

    @property
    def has_many_parameters(self) -> bool:
        """Whether second differences, whose number is their square, would cost too much."""
        return self.population is None and len(self.free) > limits.DIFFERENCED_PARAMETERS

    @property
    def most_past_values(self) -> int:
        return limits.PAST_VALUES_OF_MANY if self.has_many_states else limits.PAST_VALUES

    @property
    def bulk(self) -> float:
        """How many times as much as a small model's each step of a path costs, roughly."""
        size = max(len(self.model.own_states), len(self.model.noises or ()))
        return max(size / _FEW_STATES, 1) if self.has_many_states else 1

    @property
    def random_count(self) -> int:
        """How many parameters vary at random between series."""
        return len(self.population.random) if self.population else 0

    @property
    def individuals(self) -> int:
        """How many series have parameters of their own; 1 if they all share them."""
        return self.timeline.count if self.population else 1

    def typical(self, theta: Floats) -> Floats:
        """Return the parameters of `pooled` that a typical series has."""
        return theta if self.population is None else self.population.spanning(theta)[0]

    @property
    def start(self) -> Floats:
        return np.array([parameter.start for parameter in self.parameters], dtype=float)

    @cached_property
    def free(self) -> list[int]:
        return [i for i, parameter in enumerate(self.parameters) if not parameter.fixed]

    @property
    def free_names(self) -> list[str]:
        return [self.parameters[i].name for i in self.free]

    @property
    def uncertain_names(self) -> list[str]:
        return [*self.free_names, *self.derived]

    @property
    def varying_names(self) -> list[str]:
        """`uncertain_names`, without what is derived from fixed parameters alone."""
        free = self.free_names
        return free + [n for n, x in self.derived.items() if not symbols([x]).isdisjoint(free)]

    @property
    def fixed_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters if parameter.fixed]

    @property
    def timed_names(self) -> list[str]:
        """The symbols that change within a step."""
        return [TIME, *compress(self.covariates.names, self.covariates.linear)]

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether the dynamics change within a step."""
        return not symbols(self.model.formulas).isdisjoint(self.timed_names)

    @cached_property
    def unshown_states(self) -> list[int]:
        """Those that psml added and no column reads. They matter only through the others."""
        model, read = self.model, symbols(x for o in self.observations for x in o.formulas)
        return [model.places[x] for x in model.states[len(model.own_states) :] if x not in read]

    @cached_property
    def has_no_noise(self) -> bool:
        zeros = {p.name: ZERO for p in self.pooled.parameters if p.fixed and p.start == 0}
        variances = substitute([row[i] for i, row in enumerate(self.model.covariance)], zeros)
        # The covariance of a map that is not Gaussian is right only to first order.
        is_drawn = self.model.has_random_events or (
            self.model.is_map and not self.model.has_gaussian_steps
        )
        return not is_drawn and all(variance.equals(0) for variance in variances)

    @cached_property
    def is_deterministic(self) -> bool:
        """An ODE from a known start, so that all paths are the same."""
        return not any(law.is_random for law in self.initial.laws) and self.has_no_noise

    @cached_property
    def moves_events(self) -> list[int]:
        """The estimated parameters that an event's time depends on."""
        read = symbols(self.schedule.formulas)
        return [i for i in self.free if self.parameters[i].name in read]

    @cached_property
    def sides(self) -> Floats:
        return sides_of(self.values, self.limits)

    @property
    def measured(self) -> Floats:
        """`values`, without those that are at a limit."""
        return np.where(self.sides == 0, self.values, np.nan)

    @property
    def weighed(self) -> Flags:
        """`scored`, without the exact values that a random start is conditioned on instead."""
        found, firsts = self.scored.copy(), self.timeline.firsts
        found[firsts] &= ~np.array([o.error.is_exact for o in self.observations], dtype=bool) | (
            self.sides[firsts] != 0
        )
        return found

    def exact_states(self, rows: Integers | slice = slice(None)) -> Floats:
        """Rows by states, NaN where no exact value gives the state."""
        measured = self.measured[rows]
        states = np.full((len(measured), len(self.model.states)), np.nan)
        for observation, column in zip(self.observations, measured.T, strict=True):
            if observation.error.is_exact and not observation.increment:
                np.copyto(states[:, observation.state], column, where=~np.isnan(column))
        return states

    def is_timed(self, state: int) -> bool:
        formulas = [self.model.drift[state], *self.model.covariance[state]]
        return not symbols(formulas).isdisjoint(self.timed_names)

    def named(self, theta: Floats | list[float]) -> dict[str, float]:
        return {p.name: float(value) for p, value in zip(self.parameters, theta, strict=True)}

    def symbols_at(self, rows: int | Integers, theta: Floats, states: Floats) -> dict[str, Any]:
        """What formulas read at these rows, with `states` as a matrix of cases by states."""
        return {
            **self.named(theta),
            **dict(zip(self.model.states, states.T, strict=True)),
            **dict(zip(self.covariates.names, self.covariates.values[rows].T, strict=True)),
            TIME: self.timeline.time[rows],
            BASELINE: np.nan,
        }

    def estimated(self, theta: Floats | list[float]) -> dict[str, float]:
        return {self.parameters[i].name: float(theta[i]) for i in self.free}

    def written(self, theta: Floats | list[float]) -> str:
        """The estimated parameters, for a message."""
        return ", ".join(f"{self.parameters[i].name} = {theta[i]:.4g}" for i in self.free)

    def estimates(self, theta: Floats | list[float]) -> dict[str, float | None]:
        """Parameters and derived quantities by name; None for one that is not finite."""
        found = self.named(theta)
        found |= zip(self.derived, evaluate(self.derived.values(), found), strict=True)
        return {name: float(x) if np.isfinite(x) else None for name, x in found.items()}
