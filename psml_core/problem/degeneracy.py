"""Direct observations that have no density.

If S + I + R never changes, R says nothing once S and I are seen: it is checked and left unscored.
If a state moves but has no noise of its own, an exact value of it has probability zero, and the
job is refused. Both are found from the ranks of f and G at points scattered around the data.
"""

from collections.abc import Iterator

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import evaluate
from psml_core.errors import InputError, quote
from psml_core.expressions.draws import at_means
from psml_core.expressions.inversion import Inversion
from psml_core.expressions.parser import TIME
from psml_core.model.model import Model
from psml_core.model.observation import Observation
from psml_core.problem.problem import Problem

_POINTS = 64
_RANK_TOLERANCE = 1e-9


def independent_cells(problem: Problem) -> Flags:
    """`problem.scored`, without the cells that others in their row determine."""
    scored: Flags = problem.weighed & (problem.sides == 0)
    observations = problem.observations
    exempt = problem.scored & ~scored
    states = _states_of(observations)
    if not states:
        return problem.scored
    if problem.model.is_map and not problem.model.has_gaussian_steps:
        _check_densities(problem.model, observations)
        return problem.scored
    drift, covariance = _sample(problem, states)
    if not len(drift):  # The model is nowhere finite; the first evaluation says where it fails.
        return problem.scored
    # Columns that all have noises of their own have them in every subset too.
    is_plain = _least_noise(covariance) > _RANK_TOLERANCE
    patterns, codes = np.unique(scored[:, : len(states)], axis=0, return_inverse=True)
    moves = _movements(problem, states, drift, covariance)
    for code, pattern in enumerate([] if is_plain else patterns):
        rows = np.flatnonzero(codes == code)
        kept: list[int] = []
        for c in np.flatnonzero(pattern).tolist():
            weights = _combination(moves[kept], moves[c])
            if weights is None:
                kept.append(c)
                _check_noise(observations[c], covariance[:, kept][:, :, kept])
            else:
                terms = {c: 1.0} | {j: -w for j, w in zip(kept, weights, strict=True) if w}
                _check_total(problem, terms, rows)
                scored[rows, c] = False
    scored |= exempt
    if not scored.any():
        raise InputError("there is nothing to fit: the observed states never change.", "observe")
    return scored


def _check_densities(model: Model, observations: list[Observation]) -> None:
    """Refuse an exact column that no draw of a map can be made to meet.

    A count needs none, since a path has some chance of meeting it unaided.
    """
    exact = {o.state: o for o in observations if o.error.is_exact and o.state is not None}
    for state in Inversion(model.next or [], list(exact)).tied:
        if not exact[state].is_count:
            raise InputError(
                f"the density of an exact {quote(exact[state].text)} is not known. Its `next` must "
                "have a draw of its own that always counts, and that enters once, by sums, "
                "products, exp or log. For a mixture, put the ifelse in the law's arguments. "
                'Otherwise give the column a measurement error, such as "normal".',
                exact[state].field,
            )


def _states_of(observations: list[Observation]) -> list[int]:
    return [o.state for o in observations if o.state is not None]


def _jittered(problem: Problem, rng: np.random.Generator, size: int) -> dict[str, Floats]:
    return {
        p.name: np.full(size, p.start) if p.fixed else (p.start or 1) * rng.uniform(0.7, 1.3, size)
        for p in problem.parameters
    }


def scattered_points(problem: Problem) -> dict[str, Floats]:
    """Values for each of the model's symbols, around the start and the data."""
    model, rng = problem.model, np.random.default_rng(0)
    typical = np.abs(problem.initial.states(problem.named(problem.start))).max(axis=0)
    for observation, column in zip(problem.observations, problem.values.T, strict=True):
        if observation.state is not None:
            typical[observation.state] = max(
                typical[observation.state], np.nanmax(np.abs(column), initial=0)
            )
    signs = [[1] if state in model.nonnegative else [1, 1, -1] for state in model.states]
    rows = np.linspace(0, len(problem.values) - 1, _POINTS).round().astype(int)
    points = _jittered(problem, rng, _POINTS)
    for state, size, choices in zip(model.states, typical, signs, strict=True):
        points[state] = (size or 1) * rng.uniform(0.05, 1.5, _POINTS) * rng.choice(choices, _POINTS)
    points |= zip(problem.covariates.names, problem.covariates.values[rows].T, strict=True)
    points[TIME] = (
        problem.timeline.time[rows] - rng.random(_POINTS) * problem.timeline.elapsed[rows]
    )
    return points


def _sample(problem: Problem, states: list[int]) -> tuple[Floats, Floats]:
    """Of these states, f (points by states) and G (points by states by states), where finite."""
    model, points, size = problem.model, scattered_points(problem), len(states)
    formulas = [model.drift[i] for i in states]
    formulas += [model.covariance[i][j] for i in states for j in states]
    found = np.array([np.broadcast_to(x, _POINTS) for x in evaluate(formulas, points)]).T
    found = found[np.isfinite(found).all(axis=1)]
    return found[:, :size], found[:, size:].reshape(-1, size, size)


def _movements(problem: Problem, states: list[int], drift: Floats, covariance: Floats) -> Floats:
    """Columns that span the directions in which these states can move."""
    changes, drawn = problem.model.stoichiometry, np.equal.outer(problem.initial.drawn, states)
    between = [drift, *covariance] if changes is None else [changes[states].T]
    sudden = [*(moves[:, states] for moves in _event_moves(problem)), drawn]
    moves = np.concatenate(between + sudden).T
    if changes is None or moves.shape[1] > len(changes[0]):
        # Even out the columns, measuring each state in its own units.
        for _ in range(3):
            relative = np.abs(moves) / _or_one(np.abs(moves).max(axis=1, keepdims=True))
            moves = moves / _or_one(relative.max(axis=0))
    # These have the same lengths and angles, with no more columns than states.
    return np.asarray(np.linalg.qr(moves.T, mode="r")).T


def _event_moves(problem: Problem) -> Iterator[Floats]:
    """For each event, points by states."""
    model, points, rng = problem.model, scattered_points(problem), np.random.default_rng(0)
    points |= {key: rng.uniform(0.5, 1.5, _POINTS) for key in problem.schedule.keys}
    for change in model.changes:
        found = evaluate(at_means(change.moves(model.states)), points)
        yield np.nan_to_num([np.broadcast_to(x, _POINTS) for x in found], posinf=0, neginf=0).T


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1)


def _combination(others: Floats, row: Floats) -> Floats | None:
    """Weights with `weights @ others == row`, if there are any."""
    sizes, size = np.linalg.norm(others, axis=1), np.linalg.norm(row)
    scaled = np.linalg.lstsq(others.T / sizes, row)[0]
    if np.linalg.norm(scaled / sizes @ others - row) > _RANK_TOLERANCE * size:
        return None
    return np.asarray(np.where(np.abs(scaled) > _RANK_TOLERANCE * size, scaled, 0) / sizes)


def _least_noise(covariance: Floats) -> float:
    """The correlations' least eigenvalue, at the point where that is largest."""
    sizes = np.sqrt(_or_one(np.diagonal(covariance, axis1=1, axis2=2)))
    return float(np.linalg.eigvalsh(covariance / sizes[:, :, None] / sizes[:, None, :])[:, 0].max())


def _check_noise(latest: Observation, block: Floats) -> None:
    """`block` is the covariance of the row's columns so far, which end with `latest`."""
    if not latest.error.is_exact or (least := _least_noise(block)) > _RANK_TOLERANCE:
        return
    if least < -1e-6:
        raise InputError("this is not positive semidefinite at the start.", "model.covariance")
    shared = " apart from that of the other exact columns" if block[:, -1, -1].any() else ""
    raise InputError(
        f"the state {quote(latest.text)} has no noise of its own{shared}, so an exact value of it "
        'has no density. Give the column a measurement error, such as "normal" with the sd of its '
        "precision, or give the state noise.",
        latest.field,
    )


def _check_total(problem: Problem, terms: dict[int, float], rows: Integers) -> None:
    """The model keeps this weighted sum of columns constant: check that the data do too."""
    tied = [problem.observations[c] for c in terms]
    weights, values = np.array(list(terms.values())), problem.values[:, list(terms)]
    names, timeline = ", ".join(quote(o.column) for o in tied), problem.timeline
    advice = "Leave one of them out of `observe`, or give it a noisy error."
    if len({o.increment for o in tied}) > 1:
        raise InputError(f"the model ties {names} together. {advice}", "observe")
    expected = np.zeros(len(rows))
    if not tied[0].increment:
        other = {name: x[0] for name, x in _jittered(problem, np.random.default_rng(0), 1).items()}
        expected, moved = (
            problem.initial.states(theta)[timeline.series[rows]][:, _states_of(tied)] @ weights
            for theta in (problem.named(problem.start), other)
        )
        if np.abs(moved - expected).max() > 1e-9 * np.abs(values[rows] * weights).max():
            raise InputError(
                f"the model conserves a total of {names}, so the data fix that total, but "
                f"`initial` estimates it. {advice}",
                "observe",
            )
    precision = [
        o.error.resolution or _last_decimal(x) for o, x in zip(tied, values.T, strict=True)
    ]
    slack = np.abs(weights) @ precision / 2 + 1e-9 * np.abs(values[rows]) @ np.abs(weights)
    found = values[rows] @ weights
    if (wrong := np.flatnonzero(np.abs(found - expected) > slack)).size:
        first = wrong[0]
        raise InputError(
            f"{timeline.where(rows[first])}: the model conserves a total of {names}, which should "
            f"be {expected[first]:.10g} here but is {found[first]:.10g}. {advice}",
            "observe",
        )


def _last_decimal(column: Floats) -> float:
    """Twice the unit of the last decimal written (the start is rounded too); 0 for counts."""
    given = column[~np.isnan(column)]
    for decimals in range(9):
        if (given.round(decimals) == given).all():
            return 2 * 10.0**-decimals if decimals else 0.0
    return 0.0
