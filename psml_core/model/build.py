"""Turn any way of describing a model into a `Model`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from psml_core.codegen.expr import ZERO, Expr, evaluate, lift, total
from psml_core.codegen.matrix import Matrix, Vector, gram, pack, plus, transpose, unpack
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.parser import TIME, check_name, parse
from psml_core.job.model import ModelSpec, ReactionSpec
from psml_core.model.definitions import Definitions
from psml_core.model.model import Model, Reaction

_Reader = Callable[[str | float, str], Expr]


def build_model(
    spec: ModelSpec, field: str = "model", defined: Mapping[str, Expr] | None = None
) -> Model:
    """Check a description and read its expressions. `field` is where it stands in a request.

    `defined` has its definitions along with a job's, if it is part of one.
    """
    prefix = f"{field}." if field else ""
    names = [*declared_names(spec, prefix), TIME]
    check_states(spec.nonnegative, spec.states, f"{prefix}nonnegative")
    if defined is None:
        defined = Definitions({f"{prefix}define": spec.define}).resolve(names)

    def read(formula: str | float, place: str) -> Expr:
        return parse(formula, names, prefix + place, defined)

    if spec.diffusion is not None and spec.covariance is not None:
        raise InputError("give one of diffusion and covariance, not both.", field or None)
    is_written_out = any(x is not None for x in (spec.drift, spec.diffusion, spec.covariance))
    if not (is_written_out or spec.reactions):
        raise InputError("give reactions, drift or diffusion; this has none.", field or None)
    check_states(spec.drift or {}, spec.states, f"{prefix}drift")
    drift = [read((spec.drift or {}).get(state, 0.0), f"drift.{state}") for state in spec.states]
    loadings = _diffusion(spec, read, prefix)
    covariance = gram(loadings)
    if spec.covariance is not None:
        covariance = _covariance(spec.covariance, spec.states, names, read, prefix)
    written = Model(
        spec.states,
        spec.parameters,
        spec.covariates,
        frozenset(spec.nonnegative),
        drift,
        covariance,
        may_be_indefinite=spec.covariance is not None,
    )
    stoichiometry = _stoichiometry(spec.reactions or [], spec.states, prefix)
    reactions = tuple(
        Reaction(
            read(r.rate, f"reactions[{i}].rate"),
            read(r.noise or 0.0, f"reactions[{i}].noise"),
            r.change,
        )
        for i, r in enumerate(spec.reactions or [])
    )
    flows, spread = _langevin(stoichiometry, reactions)
    model = replace(
        written,
        drift=plus(drift, flows),
        covariance=unpack(plus(pack(covariance), pack(spread))),
        stoichiometry=None if is_written_out else stoichiometry,
        reactions=reactions,
        diffusing=frozenset(written.noisy),
    )
    if spec.dynamics == "jump":
        return _jumping(model, written, prefix)
    used = [noise for noise in transpose(loadings) if not all(x.equals(0) for x in noise)]
    if not reactions and spec.covariance is None and 0 < len(used) <= len(model.noisy):
        return replace(model, loadings=dict(zip(spec.states, transpose(used), strict=True)))
    return model


def _jumping(model: Model, written: Model, prefix: str) -> Model:
    if not model.reactions:
        raise InputError("jump dynamics need reactions, and this model has none.", "dynamics")
    continuous = {s for s, f in zip(model.states, written.drift, strict=True) if not f.equals(0)}
    jumping = (
        frozenset(s for r in model.reactions for s in r.change) - continuous - set(written.noisy)
    )
    for i, reaction in enumerate(model.reactions):
        if broken := [s for s, change in reaction.change.items() if s in jumping and change % 1]:
            raise InputError(
                f"with jump dynamics {quote(broken[0])} is a count, so it must change by a whole "
                "number.",
                f"{prefix}reactions[{i}].change",
            )
    return replace(
        model, nonnegative=model.nonnegative | jumping, jumping=jumping, between_jumps=written
    )


def check_states(given: Iterable[str], states: Sequence[str], field: str) -> None:
    for name in given:
        if name not in states:
            raise InputError(f"{quote(name)} is not a state. {suggest(name, states)}", field)


def declared_names(spec: ModelSpec, prefix: str) -> list[str]:
    declared: dict[str, str] = {}
    for group in ("states", "parameters", "covariates"):
        for name in getattr(spec, group):
            check_name(name, prefix + group)
            if name in declared:
                raise InputError(f"{quote(name)} is already in {declared[name]}.", prefix + group)
            declared[name] = group
    return list(declared)


def _stoichiometry(
    reactions: list[ReactionSpec], states: list[str], prefix: str
) -> list[list[float]]:
    for i, reaction in enumerate(reactions):
        check_states(reaction.change, states, f"{prefix}reactions[{i}].change")
        if any(abs(change) > 1e100 for change in reaction.change.values()):
            raise InputError("a change is too large.", f"{prefix}reactions[{i}].change")
    return [[reaction.change.get(state, 0.0) for reaction in reactions] for state in states]


def _langevin(
    stoichiometry: list[list[float]], reactions: Sequence[Reaction]
) -> tuple[Vector, Matrix]:
    rates, noises = [r.rate for r in reactions], [r.noise for r in reactions]
    # A negative rate runs its reaction backwards, which adds noise all the same.
    sizes = [
        abs(rate) + (noise * rate) * (noise * rate)
        for rate, noise in zip(rates, noises, strict=True)
    ]

    def weighted(factors: Iterable[float], terms: Vector) -> Expr:
        return total(lift(c) * term for c, term in zip(factors, terms, strict=True) if c)

    lower = [
        weighted(np.multiply(a, b).tolist(), sizes)
        for i, a in enumerate(stoichiometry)
        for b in stoichiometry[: i + 1]
    ]
    return [weighted(row, rates) for row in stoichiometry], unpack(lower)


def _diffusion(spec: ModelSpec, read: _Reader, prefix: str) -> Matrix:
    """g. A state with a single expression has a noise of its own; lists share theirs."""
    diffusion = spec.diffusion or {}
    check_states(diffusion, spec.states, f"{prefix}diffusion")
    lists = {state: row for state, row in diffusion.items() if isinstance(row, list)}
    widths = {len(row) for row in lists.values()}
    if len(widths) > 1:
        found = ", ".join(f"{state} has {len(row)}" for state, row in lists.items())
        raise InputError(
            f"every list needs one entry for each noise, but {found}.", f"{prefix}diffusion"
        )
    shared = max(widths, default=0)
    loadings = [[ZERO] * (shared + len(spec.states)) for _ in spec.states]
    for i, state in enumerate(spec.states):
        row = diffusion.get(state, 0.0)
        if isinstance(row, list):
            loadings[i][:shared] = [read(f, f"diffusion.{state}[{j}]") for j, f in enumerate(row)]
        else:
            loadings[i][shared + i] = read(row, f"diffusion.{state}")
    return loadings


def _covariance(
    rows: list[list[str | float]], states: list[str], names: list[str], read: _Reader, prefix: str
) -> Matrix:
    size = len(states)
    wrong = next((f"[{i}]" for i, row in enumerate(rows) if len(row) != size), "")
    if len(rows) != size or wrong:
        raise InputError(
            f"must have {size} rows of {size} entries, in the order of the states.",
            f"{prefix}covariance{wrong}",
        )
    matrix = [
        [read(entry, f"covariance[{i}][{j}]") for j, entry in enumerate(row)]
        for i, row in enumerate(rows)
    ]
    # Equal formulas can be written differently, so compare their values.
    points = dict(
        zip(names, np.random.default_rng(0).lognormal(0, 1, (len(names), 32)), strict=True)
    )
    places = [(i, j) for i in range(size) for j in range(i)]
    mirror = transpose(matrix)
    for i, j in places:
        below, above = evaluate([matrix[i][j], mirror[i][j]], points)
        if not np.allclose(below, above, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"must be symmetric, but [{i}][{j}] is {quote(rows[i][j])} and [{j}][{i}] is "
                f"{quote(rows[j][i])}.",
                f"{prefix}covariance",
            )
    return unpack(pack(matrix))
