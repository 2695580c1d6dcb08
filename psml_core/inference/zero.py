"""Say where a likelihood is zero, and what to try."""

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import evaluate
from psml_core.errors import quote
from psml_core.inference.bands import as_seen
from psml_core.inference.estimate import ZeroLikelihoodError
from psml_core.likelihood.base import Likelihood
from psml_core.likelihood.filter import LARGEST, PATHS_LOST
from psml_core.problem.grid import LENGTH, STEP_FIELDS
from psml_core.results.catalogue import EXACT_COUNTS

# A cause that ends a sentence, and a remedy.
Explanation = tuple[str, str]


def require_positive(likelihood: Likelihood, theta: Floats) -> None:
    if likelihood.at(theta) == -np.inf:
        cause, remedy = explain_zero(likelihood, theta)
        raise ZeroLikelihoodError(
            f"the likelihood is zero at the starting values{cause}. {remedy}."
        )


def explain_zero(likelihood: Likelihood, theta: Floats) -> Explanation:
    """Of the last evaluation, which was zero."""
    timeline, gap = likelihood.data.timeline, int(np.argmax(likelihood.by_gap(LARGEST) == -np.inf))
    start, end = likelihood.grid.rows_of(gap, timeline)
    place = f"between {timeline.when(start)} and {timeline.when(end)}"
    if timeline.time[start] == timeline.time[end]:
        place = f"at {timeline.when(end)}"
    cause, remedy = (
        _unstable_steps(likelihood, theta)
        or _impossible_setting(likelihood, theta, end)
        or _no_paths(likelihood, gap)
    )
    if any(warning.code == EXACT_COUNTS.code for warning in likelihood.data.warnings):
        remedy += '. Counts need the error "rounded" rather than "exact"'
    return f",{timeline.within(end)} {place} ({timeline.where(end)}): {cause}", remedy


def _unstable_steps(likelihood: Likelihood, theta: Floats) -> Explanation | None:
    problem, model = likelihood.data, likelihood.data.model
    starts = problem.initial.states(problem.named(theta))
    slopes = [row[i] for i, row in enumerate(jacobian(model.drift, model.states))]
    found = evaluate(slopes, problem.symbols_at(problem.timeline.firsts, theta, starts))
    decays = np.nan_to_num([-np.min(slope) for slope in found], posinf=0)
    longest = likelihood.grid.steps[:, STEP_FIELDS.index(LENGTH)].max()
    if not (likelihood.sampling.stepping.is_euler and decays.max() * longest > 2):
        return None
    state, rate = quote(model.states[int(decays.argmax())]), decays.max()
    return (
        f"{state} decays at a rate of {rate:.3g}, so Euler steps of {longest:.3g} overshoot",
        f'Set method.max_step below {1 / rate:.2g}, or use the method "auto" with no steps set',
    )


def _impossible_setting(likelihood: Likelihood, theta: Floats, row: int) -> Explanation | None:
    problem = likelihood.data
    values = problem.symbols_at(row, theta, as_seen(problem.model, likelihood.arrived()))
    for observation, is_scored in zip(problem.observations, problem.scored[row], strict=True):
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


def _no_paths(likelihood: Likelihood, gap: int) -> Explanation:
    paths, is_euler = likelihood.sampling.paths, likelihood.sampling.stepping.is_euler
    if likelihood.by_gap(PATHS_LOST)[gap] == paths:
        return (
            f"all {paths} paths blew up or left the model's domain (such as the root or log of a "
            "negative number, or a negative variance or sd)",
            f"Try other starting values, {'more substeps, ' * is_euler}bounds on the parameters, "
            "or listing states under nonnegative",
        )
    auto = 'the method "auto" with no steps set, ' * is_euler
    return (
        f"none of the {paths} paths could give what was observed, as when a population has died "
        "out or a state has no noise left",
        f"Try other starting or initial values, more paths, {auto}or an error that allows for "
        "more noise",
    )
