"""Where each series starts."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, apply, evaluate, symbols
from psml_core.errors import InputError, quote
from psml_core.expressions.draws import draws_in
from psml_core.expressions.parser import TIME
from psml_core.job.initial import STATIONARY, InitialLaw
from psml_core.model.model import Model, check_states
from psml_core.model.observation import Observation
from psml_core.problem.scope import Scope
from psml_core.problem.start_law import (
    EXPONENTIAL,
    IDENTITY,
    Independent,
    Law,
    StartLaw,
    Written,
    laws_of,
)
from psml_core.problem.stationary import REMEDY, stationary_laws
from psml_core.problem.timeline import Timeline
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


@dataclass(frozen=True)
class Initial:
    """A state starts at `observed` (series by states), or by its formula where that is NaN.

    The states of `laws` start at random instead.
    """

    observed: Floats
    formulas: list[Expr]
    # What the formulas read besides parameters: a value for each series.
    inputs: dict[str, Floats]
    laws: tuple[Law, ...] = ()
    # The states that are counts.
    whole: tuple[int, ...] = ()
    # Pairs of a delay's further state, and the random one whose start it shares.
    copies: tuple[tuple[int, int], ...] = ()

    @property
    def noises(self) -> int:
        """The standard normals that a start takes."""
        return sum(law.noises for law in self.laws)

    @property
    def written(self) -> Written | None:
        return next((law for law in self.laws if isinstance(law, Written)), None)

    @property
    def drawn(self) -> list[int]:
        return [state for law in self.laws for state in law.states]

    @property
    def in_use(self) -> list[Expr]:
        needed = np.isnan(self.observed).sum(axis=0)
        found = [formula for formula, used in zip(self.formulas, needed, strict=True) if used]
        return found + [formula for law in self.laws for formula in law.formulas]

    def unrounded(self, estimated: Collection[str]) -> "Initial":
        """Return these starts without the rounding of those that read an `estimated` parameter."""
        formulas = [
            x.args[0] if x.op == "round" and not symbols([x]).isdisjoint(estimated) else x
            for x in self.formulas
        ]
        return replace(self, formulas=formulas)

    def by_formula(self, parameters: Mapping[str, float]) -> Floats:
        found = evaluate(self.formulas, {**self.inputs, **parameters})
        values = np.empty(self.observed.shape)
        for i, value in enumerate(found):
            values[:, i] = value
        return values

    def law(self, parameters: Mapping[str, float]) -> StartLaw:
        return StartLaw.of(
            self.laws,
            {**self.inputs, **parameters},
            self._fixed(parameters),
            self.whole,
            self.copies,
        )

    def states(self, parameters: Mapping[str, float]) -> Floats:
        """Series by states, with the median for a random one."""
        return self.law(parameters).medians if self.laws else self._fixed(parameters)

    def for_cases(self, parameters: Mapping[str, Floats], series: Integers, cases: int) -> Floats:
        """Return the starts that are not random, shape (series, cases, states).

        Each parameter has the shape (series, cases).
        """
        inputs = {name: column[series, None] for name, column in self.inputs.items()}
        found = np.empty((len(series), cases, len(self.formulas)))
        seen = self.observed[series, None]
        for i, value in enumerate(evaluate(self.formulas, {**inputs, **parameters})):
            found[:, :, i] = value
        return np.where(np.isnan(seen), found, seen)

    def law_for_cases(
        self, parameters: Mapping[str, Floats], series: Integers, cases: int
    ) -> StartLaw:
        """Return the law for the same parameters, with a row for each case of each series."""
        values = {name: column[series].repeat(cases) for name, column in self.inputs.items()}
        values |= {name: column.ravel() for name, column in parameters.items()}
        fixed = self.for_cases(parameters, series, cases).reshape(len(series) * cases, -1)
        return StartLaw.of(self.laws, values, fixed, self.whole, self.copies)

    def draws(
        self, parameters: Mapping[str, float], paths: int, rng: np.random.Generator
    ) -> Floats:
        """Series by paths by states."""
        series, size = self.observed.shape
        if not self.laws:
            return np.broadcast_to(self._fixed(parameters)[:, None], (series, paths, size))
        return self.law(parameters).draws(rng.standard_normal((series, paths, self.noises)))

    def _fixed(self, parameters: Mapping[str, float]) -> Floats:
        return np.where(np.isnan(self.observed), self.by_formula(parameters), self.observed)


def read_initial(
    given: Mapping[str, str | float | InitialLaw],
    model: Model,
    scope: Scope,
    observations: list[Observation],
    values: Floats,
) -> tuple[Initial, list[Notice]]:
    timeline, parameters = scope.sources.timeline, scope.starts
    check_states(given, model.states, "initial")
    observed = np.full((timeline.count, len(model.states)), np.nan)
    # In reverse, so that an exact column has the last word over a rounded one.
    for observation, first in zip(observations[::-1], values[timeline.firsts].T[::-1], strict=True):
        if observation.state is not None and not observation.increment:
            np.copyto(observed[:, observation.state], first, where=~np.isnan(first))
    laws = list(_laws(given, model, scope))
    read = {
        i: scope.read(formula, f"initial.{state}", [TIME], may_draw=True)
        for i, state in enumerate(model.states)
        if isinstance(formula := given.get(state), str | float | int)
        if not any(i in law.states for law in laws)
    }
    laws += laws_of({i: formula for i, formula in read.items() if draws_in([formula])})
    drawn, formulas = [state for law in laws for state in law.states], []
    inputs: dict[str, Floats] = {}
    observed[:, drawn] = np.nan
    for law in laws:
        field = f"initial.{model.states[law.states[0]]}"
        everywhere = np.ones(len(observed), dtype=bool)
        inputs |= _inputs(law.formulas, scope, everywhere, field, _is_stationary(law))
    fixed = {s: x for s, x in given.items() if model.places[s] not in drawn}
    for i, state in enumerate(model.states):
        needed, field = np.isnan(observed[:, i]), f"initial.{state}"
        if state in fixed:
            formulas.append(apply("round", read[i]) if state in model.jumping else read[i])
            inputs |= _inputs(formulas[-1:], scope, needed, field)
        elif i in drawn or not needed.any() or only_counts_up(state, model, observations):
            formulas.append(ZERO)
        else:
            row = timeline.firsts[np.argmax(needed)]
            raise InputError(
                f"the state {quote(state)} has no value at {timeline.when(row)}"
                f"{timeline.within(row)}. Give it a number, a column or a parameter to estimate, "
                f'as in "initial": {{"{state}": …}}. Only an exact or rounded value in the first '
                "row stands in for that.",
                f"initial.{state}",
            )
    whole = tuple(i for i, state in enumerate(model.states) if state in model.jumping)
    observed[:, whole] = observed[:, whole].round()
    initial = Initial(observed, formulas, inputs, tuple(laws), whole)
    _check_laws(initial, given, model, parameters)
    _check_first_rows(initial.written, observations, values[timeline.firsts])
    _check_values(initial.states(parameters), model, timeline)
    warnings = [*_overruled(initial, fixed, model, parameters, timeline)]
    return initial, warnings + list(_held_covariates(laws, scope))


def _laws(
    given: Mapping[str, str | float | InitialLaw], model: Model, scope: Scope
) -> Iterator[Law]:
    for state, spec in given.items():
        if not isinstance(spec, InitialLaw):
            continue
        keys, field = {key: x for key, x in spec if x is not None}, f"initial.{state}"
        if list(keys) not in (["mean", "sd"], ["median", "log_sd"]):
            raise InputError("give mean and sd, or median and log_sd.", field)
        formulas = [scope.read(x, f"{field}.{key}", [TIME]) for key, x in keys.items()]
        link = IDENTITY if "mean" in keys else EXPONENTIAL
        yield Independent([model.states.index(state)], formulas, link)
    # The job's own name wins, as it did before this word had a meaning.
    if not (
        STATIONARY in scope.declared or STATIONARY in scope.defined or scope.sources.has(STATIONARY)
    ):
        yield from stationary_laws(model, [s for s in model.states if given.get(s) == STATIONARY])


def _is_stationary(law: Law) -> bool:
    return not isinstance(law, Independent | Written)


def _inputs(
    formulas: list[Expr], scope: Scope, needed: Flags, field: str, with_states: bool = False
) -> dict[str, Floats]:
    timeline = scope.sources.timeline
    found = {
        name: scope.sources.at_starts(name, needed, field)
        for name in scope.columns_read(formulas, with_states)
    }
    return found | ({TIME: timeline.time[timeline.firsts]} if TIME in symbols(formulas) else {})


def _check_laws(
    initial: Initial, given: Mapping[str, object], model: Model, parameters: Mapping[str, float]
) -> None:
    values, series = {**initial.inputs, **parameters}, len(initial.observed)
    for law in initial.laws:
        if np.isfinite(law.normals(values, series).mean).all():
            continue
        state = model.states[law.states[0]]
        if isinstance(law, Written):
            medians = law.at(values, np.zeros((series, 1, law.noises)))
            state = model.states[law.states[int(np.isfinite(medians).all(axis=(0, 1)).argmin())]]
        if _is_stationary(law):
            reason = f"{quote(state)} has no stationary law: it wanders off or dies out. {REMEDY}."
        elif isinstance(given[state], InitialLaw):
            reason = "this is no law: a median must be above zero, and an sd not below."
        else:
            reason = "a draw has an impossible argument, or no finite value."
        raise InputError(f"at the starting values {reason}", f"initial.{state}")


def _check_first_rows(law: Written | None, observations: list[Observation], firsts: Floats) -> None:
    for observation, first in zip(observations, firsts.T, strict=True):
        is_given = observation.error.is_exact and not (
            observation.increment or np.isnan(first).all()
        )
        if law is None or not is_given or observation.state not in law.states:
            continue
        if law.densities[law.states.index(observation.state)] is None:
            raise InputError(
                "the first row gives this state exactly, and the density of this formula is not "
                "known. Use one draw that no other state shares, or leave the state out here.",
                f"initial.{observation.text}",
            )


def _held_covariates(laws: list[Law], scope: Scope) -> Iterator[Notice]:
    timeline = scope.sources.timeline
    formulas = (x for law in laws if _is_stationary(law) for x in law.formulas)
    for name in scope.columns_read(formulas, with_states=True):
        column = scope.sources.at_rows(name, "initial")
        if np.nan_to_num(timeline.changes(column)).any():
            yield catalogue.STATIONARY_AT_FIRST_VALUE(name=quote(name))


def only_counts_up(state: str, model: Model, observations: list[Observation]) -> bool:
    """Whether only changes of `state` matter, so that it may as well start at 0."""
    readers = [o for o in observations if state in o.reads]
    return (
        bool(readers)
        and state not in model.reads
        and not any(state in change.replaced for change in model.changes)
        and all(o.reads_only_changes_of(state, model.states) for o in readers)
    )


def _check_values(states: Floats, model: Model, timeline: Timeline) -> None:
    for state, starts in zip(model.states, states.T, strict=True):
        wrong = ~np.isfinite(starts) | ((starts < 0) & (state in model.nonnegative))
        if wrong.any():
            series = int(np.argmax(wrong))
            reason = "it is nonnegative" if np.isfinite(starts[series]) else "it must be finite"
            raise InputError(
                f"{quote(state)} would start at {starts[series]:g}"
                f"{timeline.within(timeline.firsts[series])}, but {reason}.",
                f"initial.{state}",
            )


def _overruled(
    initial: Initial,
    given: Mapping[str, object],
    model: Model,
    parameters: Mapping[str, float],
    timeline: Timeline,
) -> Iterator[Notice]:
    computed = initial.by_formula(parameters)
    differs = np.abs(computed - initial.observed) > 1e-9 * np.abs(computed)
    for i, state in enumerate(model.states):
        if state in given and differs[:, i].any():
            series = int(np.argmax(differs[:, i]))
            row = timeline.where(timeline.firsts[series])
            yield catalogue.INITIAL_OVERRULED(
                row=row, state=state, value=initial.observed[series, i]
            )
