"""Reactions, and the diffusion that approximates them: the chemical Langevin equation.

A reaction of rate a that moves the states by v adds a v to the drift and a E[v vᵀ] to the
covariance (Gillespie 2000).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from psml_core.codegen.expr import Expr, lift, total
from psml_core.codegen.matrix import Matrix, Vector, add, gram, pack, plus, scaled, unpack
from psml_core.errors import InputError, quote
from psml_core.job.model import ReactionSpec
from psml_core.model.model import Change, Model, Reaction, check_states


class Reader(Protocol):
    """Reads a formula, given its place within the model."""

    def __call__(self, formula: str | float, place: str, may_draw: bool = False) -> Expr: ...


def read_reaction(
    spec: ReactionSpec, place: str, prefix: str, states: list[str], read: Reader
) -> Reaction:
    field = prefix + place
    if not (spec.change or spec.set):
        raise InputError("give change, to say what happens to which state.", f"{field}.change")
    check_states(spec.change, states, f"{field}.change")
    check_states(spec.set, states, f"{field}.set")
    if both := [state for state in spec.change if state in spec.set]:
        raise InputError(f"{quote(both[0])} is in change too. Give it in one.", f"{field}.set")
    numbers = {state: x for state, x in spec.change.items() if not isinstance(x, str)}
    if any(abs(change) > 1e100 for change in numbers.values()):
        raise InputError("a change is too large.", f"{field}.change")
    added, replaced = (
        {s: read(x, f"{place}.{key}.{s}", True) for s, x in part.items() if s not in numbers}
        for key, part in (("change", spec.change), ("set", spec.set))
    )
    return Reaction(
        read(spec.rate, f"{place}.rate"),
        read(spec.noise or 0.0, f"{place}.noise"),
        numbers,
        Change(place, added, replaced) if added or replaced else None,
    )


def with_reactions(written: Model, reactions: tuple[Reaction, ...], are_all: bool) -> Model:
    """Add the reactions' drift and covariance. If they `are_all`, nothing else moves the states."""
    stoichiometry = [[r.change.get(state, 0.0) for r in reactions] for state in written.states]
    drift, covariance = _langevin(stoichiometry, reactions)
    for reaction in reactions:
        if reaction.effect is not None:
            means, loadings = reaction.effect.moments(written.states)
            drift = plus(drift, scaled(reaction.rate, means))
            square = gram([[mean, *row] for mean, row in zip(means, loadings, strict=True)])
            covariance = add(covariance, [scaled(abs(reaction.rate), row) for row in square])
    return replace(
        written,
        drift=plus(written.drift, drift),
        covariance=unpack(plus(pack(written.covariance), pack(covariance))),
        stoichiometry=stoichiometry if are_all and not any(r.effect for r in reactions) else None,
        reactions=reactions,
        diffusing=frozenset(written.noisy),
    )


def as_jumps(model: Model, written: Model, prefix: str) -> Model:
    if not model.reactions:
        raise InputError("jump dynamics need reactions, and this model has none.", "dynamics")
    continuous = {s for s, f in zip(model.states, written.drift, strict=True) if not f.equals(0)}
    continuous.update(written.noisy, *(r.effect.states for r in model.reactions if r.effect))
    jumping = frozenset(s for r in model.reactions for s in r.change) - continuous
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
