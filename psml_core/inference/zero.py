"""Say where a likelihood is zero, and what to try."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import evaluate
from psml_core.engines.base import LARGEST, MANY_COLUMNS, PATHS_LOST, Engine, Inspection, Traits
from psml_core.errors import listed, quote
from psml_core.inference.estimate import ZeroLikelihoodError
from psml_core.kernels.workspace import Sampling
from psml_core.problem.grid import LENGTH, STEP_FIELDS
from psml_core.problem.problem import Problem
from psml_core.results.catalogue import EXACT_COUNTS

# A cause that ends a sentence, and a remedy.
Explanation = tuple[str, str]
# A state this many times larger than all the data and initial values has blown up.
_BLOWN_UP = 1e9
_MISSES_SHOWN = 3


def require_positive(engine: Engine, theta: Floats) -> None:
    if engine.at(theta) == -np.inf:
        refuse_zero(engine, theta)


def refuse_zero(engine: Engine, theta: Floats) -> NoReturn:
    """Raise an error that says where the likelihood is zero, at `theta` or right beside it."""
    part, own = engine.weakest_part(theta)
    if (found := part.inspect(own)).loglik == -np.inf:
        cause, remedy = explain_zero(part, found, own)
        raise ZeroLikelihoodError(
            f"the likelihood is zero at the starting values{cause}. {remedy}."
        )
    where, tries = "", ["other starting values"] + ["more paths"] * (not engine.traits.is_exact)
    if engine.data.population is not None:
        where = part.data.timeline.within(0)
        tries += ["a smaller sd", "lognormal for a random parameter that must be positive"]
    raise ZeroLikelihoodError(
        f"the likelihood is zero at or right beside the starting values{where}. "
        f"Try {', or '.join(tries)}."
    )


class _Failure(NamedTuple):
    """An evaluation whose likelihood was zero."""

    data: Problem
    sampling: Sampling
    traits: Traits
    found: Inspection


def explain_zero(engine: Engine, found: Inspection, theta: Floats) -> Explanation:
    failure = _Failure(engine.data, engine.sampling, engine.traits, found)
    timeline, gap = engine.data.timeline, int(np.argmax(found.by_gap[:, LARGEST] == -np.inf))
    start, end = failure.found.grid.rows_of(gap, timeline)
    place = f"between {timeline.when(start)} and {timeline.when(end)}"
    if timeline.time[start] == timeline.time[end]:
        place = f"at {timeline.when(end)}"
    cause, remedy = (
        _unstable_steps(failure, theta, start)
        or _impossible_setting(failure, theta, end)
        or _lost_paths(failure, gap)
        or _runaway(failure, theta)
        or _out_of_reach(failure, theta, start, end)
    )
    return f",{timeline.within(end)} {place} ({timeline.where(end)}): {cause}", remedy


def _unstable_steps(failure: _Failure, theta: Floats, row: int) -> Explanation | None:
    """Look for unstable steps where states are known: at each start, and at this row."""
    problem, model = failure.data, failure.data.model
    rows = np.append(problem.timeline.firsts, [row, row + 1]).clip(max=len(problem.values) - 1)
    starts = problem.initial.states(problem.named(theta))
    states = np.vstack([starts, problem.exact_states(rows[-2:])])
    slopes = [row[i] for i, row in enumerate(jacobian(model.drift, model.states))]
    found = evaluate(slopes, problem.symbols_at(rows, theta, states))
    decays = np.array([np.nan_to_num(-slope, posinf=0).max() for slope in found])
    longest = failure.found.grid.steps[:, STEP_FIELDS.index(LENGTH)].max()
    if not (failure.sampling.stepping.is_euler and decays.max() * longest > 2):
        return None
    state, rate = quote(model.states[int(decays.argmax())]), decays.max()
    return (
        f"{state} decays at a rate of {rate:.3g}, so Euler steps of {longest:.3g} overshoot",
        f'Set method.max_step below {1 / rate:.2g}, or use the method "auto" with no steps set',
    )


def _impossible_setting(failure: _Failure, theta: Floats, row: int) -> Explanation | None:
    problem = failure.data
    values = problem.symbols_at(row, theta, problem.model.as_seen(failure.found.arrived))
    has_density = problem.scored[row] & (problem.sides[row] == 0)
    for observation, is_scored in zip(problem.observations, has_density, strict=True):
        settings = evaluate(observation.settings, values)
        for key, found in zip(observation.error.keys, settings, strict=False):
            if is_scored and np.max(found) <= 0 and not observation.error.counted_key:
                return (
                    f"the {key} of {quote(observation.column)} is {np.max(found) + 0:g} there, so "
                    "its value has no density",
                    f"Keep {observation.field}.{key} above zero, as by adding a constant, or empty "
                    "that cell",
                )
    return None


def _lost_paths(failure: _Failure, gap: int) -> Explanation | None:
    sampling = failure.sampling
    if failure.found.by_gap[gap, PATHS_LOST] != sampling.paths:
        return None
    if failure.traits.may_truncate:
        return (
            "the counts can reach too many states to sum over, or change too fast",
            "Try other starting values, or set method.max_step so that paths are used",
        )
    return (
        f"{_paths(failure)} blew up or left the model's domain (such as the root or log of a "
        "negative number, or a negative variance or sd), or cycled too fast to follow",
        f"Try other starting values, {'more substeps, ' * sampling.stepping.is_euler}bounds on the "
        "parameters, or listing states under nonnegative",
    )


def _runaway(failure: _Failure, theta: Floats) -> Explanation | None:
    """Look for a state that is still finite, but far from where it began in every path."""
    problem, arrived = failure.data, failure.found.arrived
    starts = np.abs(problem.initial.states(problem.named(theta))).max(axis=0)
    size = np.nanmax(np.append(np.abs(problem.values), starts)) or 1.0
    steps = "more substeps, " * failure.sampling.stepping.is_euler
    remedy = f"Try other starting values, {steps}or bounds on the parameters"
    for state, found, start in zip(problem.model.states, arrived.T, starts, strict=True):
        if not (found := found[np.isfinite(found)]).size:
            continue
        nearest = found[np.abs(found).argmin()]
        if abs(nearest) > _BLOWN_UP * size:
            return f"{_paths(failure)} blew up, and {quote(state)} reached {nearest:.3g}", remedy
        if state in problem.model.nonnegative and found.max() < -(start or size):
            return f"the steps took {quote(state)} far below zero, to {nearest:.3g}", remedy
    return None


def _out_of_reach(failure: _Failure, theta: Floats, start: int, end: int) -> Explanation:
    """The paths are sound, but the row at `end` is impossible for all of them."""
    problem, sampling = failure.data, failure.sampling
    tries = ["other starting or initial values"]
    if problem.is_deterministic:
        cause = "the model's solution cannot give what was observed"
    elif failure.traits.may_truncate:
        cause = "the reactions cannot lead to what was observed"
    elif failure.traits.is_exact:
        cause = "the model cannot give what was observed"
    else:
        cause = "no path could give what was observed"
        tries += ["more paths"]
        if (columns := problem.scored[end].sum()) >= MANY_COLUMNS:
            cause += f" in all {columns} columns at once, which is too much for a particle filter"
            tries += ['the method "kalman"', "totals over groups"]
    tries += ['the method "auto" with no steps set'] * sampling.stepping.is_euler
    if stuck := _stuck_at_zero(failure, theta, start, end):
        starts = problem.initial.states(problem.named(theta))[problem.timeline.series[end]]
        dead = [state for state in stuck if starts[problem.model.states.index(state)] > 0]
        cause += f", and {listed(dead or stuck)} {'had died out' if dead else 'could not leave 0'}"
    elif not failure.traits.may_truncate and (misses := list(_misses(failure, theta, end))):
        cause += f" ({'; '.join(misses[:_MISSES_SHOWN])})"
    remedy = f"Try {', '.join(tries)}, or an error that allows for more noise"
    if any(warning.code == EXACT_COUNTS.code for warning in problem.warnings):
        remedy += '. Counts and other rounded values need the error "rounded" rather than "exact"'
    return cause, remedy


def _stuck_at_zero(failure: _Failure, theta: Floats, start: int, end: int) -> list[str]:
    """Return the states that are zero in every path, with nothing to bring them back."""
    problem, model = failure.data, failure.data.model
    if problem.is_deterministic:  # Its solution may come near zero, but nothing dies.
        return []
    states = model.as_seen(failure.found.arrived)
    # Paths are put at an exact value whether or not they can reach it, so the last one counts.
    before, after = problem.exact_states(np.array([start, end]))
    states = np.where(np.isnan(after), states, before)
    drifts = evaluate(model.drift, problem.symbols_at(end, theta, states))
    return [
        state
        for state, found, drift in zip(model.states, states.T, drifts, strict=True)
        if state in model.nonnegative and np.all(found == 0) and np.all(drift <= 0)
    ]


def _misses(failure: _Failure, theta: Floats, row: int) -> Iterator[str]:
    """Yield for each noisy column that is missed its value, and the nearest that a path expects."""
    problem = failure.data
    values = problem.symbols_at(row, theta, problem.model.as_seen(failure.found.arrived))
    means = evaluate([o.mean for o in problem.observations], values)
    for c, (observation, mean) in enumerate(zip(problem.observations, means, strict=True)):
        seen, finite = problem.values[row, c], np.extract(np.isfinite(mean), mean)
        if problem.scored[row, c] and finite.size and not observation.direct:
            nearest = finite[np.abs(finite - seen).argmin()] + 0.0
            if (ours := f"{nearest:.4g}") != f"{seen:.4g}":
                yield f"{quote(observation.column)} is {seen:.4g}, against the model's {ours}"


def _paths(failure: _Failure) -> str:
    return (
        "the model's solution"
        if failure.traits.is_quick or failure.data.is_deterministic
        else "every path"
    )
