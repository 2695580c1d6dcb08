"""Turn any way of describing a model into a `Model`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.codegen.expr import ONE, ZERO, Expr, evaluate, rewrite, symbol
from psml_core.codegen.matrix import Matrix, pack, transpose, unpack
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import DELAY, TIME, check_name, parse
from psml_core.job.model import ModelSpec
from psml_core.model.definitions import Definitions
from psml_core.model.maps import as_map
from psml_core.model.model import Model, Noise, check_states, covariance_of
from psml_core.model.reactions import Reader, as_jumps, read_reaction, with_reactions


def build_model(
    spec: ModelSpec, field: str = "model", defined: Mapping[str, Expr] | None = None
) -> Model:
    """Check a description and read its expressions. `field` is where it stands in a request.

    `defined` has its definitions along with a job's, if it is part of one.
    """
    prefix = f"{field}." if field else ""
    names, states = dict.fromkeys([*declared_names(spec, prefix), TIME]), dict.fromkeys(spec.states)
    check_states(spec.nonnegative, spec.states, f"{prefix}nonnegative")
    if defined is None:
        defined = Definitions({f"{prefix}define": spec.define}).resolve(spec.states, names)

    def read(formula: str | float, place: str, may_draw: bool = False) -> Expr:
        return parse(formula, names, prefix + place, defined, may_draw=may_draw, states=states)

    _check_parts(spec, field)
    check_states(spec.drift or {}, spec.states, f"{prefix}drift")
    drift = [read((spec.drift or {}).get(state, 0.0), f"drift.{state}") for state in spec.states]
    noises = _diffusion(spec, read, prefix)
    covariance = covariance_of(noises, spec.states)
    if spec.covariance is not None:
        covariance = _covariance(spec.covariance, spec.states, list(names), read, prefix)
    written = Model(
        spec.states,
        spec.parameters,
        spec.covariates,
        frozenset(spec.nonnegative),
        drift,
        covariance,
        noises=noises if spec.covariance is None and spec.next is None else None,
        may_be_indefinite=spec.covariance is not None,
        step=spec.step,
    )
    if spec.next is not None:
        check_states(spec.next, spec.states, f"{prefix}next")
        following = {state: read(x, f"next.{state}", True) for state, x in spec.next.items()}
        written = replace(written, step=spec.step or 1.0)
        return as_map(written, [following.get(state, symbol(state)) for state in spec.states])
    reactions = tuple(
        read_reaction(reaction, reaction.place(i), prefix, states, read)
        for i, reaction in enumerate(spec.reactions or [])
    )
    are_all = (spec.drift, spec.diffusion, spec.covariance) == (None, None, None)
    model = with_reactions(written, reactions, are_all)
    if spec.dynamics == "jump":
        fields = [prefix + x.place(i) for i, x in enumerate(spec.reactions or [])]
        return as_jumps(model, written, fields)
    if effects := [reaction.effect for reaction in reactions if reaction.effect]:
        raise InputError(
            'only with the dynamics "jump" can a reaction set a state, or change it by an '
            "expression. Otherwise a change must be a number, or an expression of numbers alone.",
            f"{prefix}{effects[0].key}.{'change' if effects[0].added else 'set'}",
        )
    return model


def _check_parts(spec: ModelSpec, field: str) -> None:
    prefix = f"{field}." if field else ""
    keys = ("reactions", "drift", "diffusion", "covariance")
    continuous = [key for key in keys if getattr(spec, key) is not None]
    if spec.dynamics == "map":
        if continuous:
            raise InputError(
                "a map moves by `next` alone. For Euler's chain of this model, leave out "
                "`dynamics` and give a `step`.",
                prefix + continuous[0],
            )
        if spec.next is None:
            raise InputError("a map needs this: each state's value a step later.", f"{prefix}next")
    elif spec.next is not None:
        raise InputError('this is for discrete time, so set dynamics to "map".', f"{prefix}next")
    elif not continuous:
        raise InputError("give reactions, drift or diffusion; this has none.", field or None)
    if spec.diffusion is not None and spec.covariance is not None:
        raise InputError("give one of diffusion and covariance, not both.", field or None)


def declared_names(spec: ModelSpec, prefix: str) -> list[str]:
    declared: dict[str, str] = {}
    for group in ("states", "parameters", "covariates"):
        for name in getattr(spec, group):
            check_name(name, prefix + group, may_have_labels=True)
            if name in declared:
                raise InputError(f"{quote(name)} is already in {declared[name]}.", prefix + group)
            declared[name] = group
    return list(declared)


def _diffusion(spec: ModelSpec, read: Reader, prefix: str) -> tuple[Noise, ...]:
    """A single expression is a noise of its own. Others are shared, by their place or name."""
    diffusion = spec.diffusion or {}
    check_states(diffusion, spec.states, f"{prefix}diffusion")
    lists = {state: row for state, row in diffusion.items() if isinstance(row, list)}
    widths = {len(row) for row in lists.values()}
    if len(widths) > 1:
        found = ", ".join(f"{state} has {len(row)}" for state, row in lists.items())
        raise InputError(
            f"every list needs one entry for each noise, but {found}.", f"{prefix}diffusion"
        )
    shared: dict[int | str, dict[str, Expr]] = {j: {} for j in range(max(widths, default=0))}
    own = []
    for state in spec.states:
        row, place = diffusion.get(state, 0.0), f"diffusion.{state}"
        if isinstance(row, list):
            for j, formula in enumerate(row):
                shared[j][state] = read(formula, f"{place}[{j}]")
        elif isinstance(row, dict):
            for name, formula in row.items():
                shared.setdefault(name, {})[state] = read(formula, f"{place}.{quote(name)[1:-1]}")
        else:
            own.append({state: read(row, place)})
    used = [{s: x for s, x in part.items() if x is not ZERO} for part in (*shared.values(), *own)]
    if (count := sum(map(bool, used))) > limits.REACTIONS:
        raise InputError(
            f"there are {count:,} noises; the limit is {limits.REACTIONS:,}.", f"{prefix}diffusion"
        )
    return tuple(Noise(ONE, loadings) for loadings in used if loadings)


def _covariance(
    rows: list[list[str | float]], states: list[str], names: list[str], read: Reader, prefix: str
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
        pair = rewrite([matrix[i][j], mirror[i][j]], _delay_as_product)
        below, above = evaluate(pair, points)
        if not np.allclose(below, above, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"must be symmetric, but [{i}][{j}] is {quote(rows[i][j])} and [{j}][{i}] is "
                f"{quote(rows[j][i])}.",
                f"{prefix}covariance",
            )
    return unpack(pack(matrix))


def _delay_as_product(node: Expr, args: list[Expr]) -> Expr | None:
    """Any function of the state and the lag serves to compare two formulas."""
    return args[0] * (1 + args[1]) if node.op == DELAY else None
