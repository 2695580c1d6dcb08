"""Reactions, and the diffusion that approximates them: the chemical Langevin equation.

A reaction of rate a that moves the states by v adds a v to the drift and a E[v vᵀ] to the
covariance (Gillespie 2000).
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Protocol

from psml_core.codegen.expr import ZERO, Expr, lift
from psml_core.codegen.matrix import pack, plus, transpose, unpack
from psml_core.errors import InputError, quote
from psml_core.job.model import ReactionSpec
from psml_core.model.model import Change, Model, Noise, Reaction, check_states, covariance_of


class Reader(Protocol):
    """Reads a formula, given its place within the model."""

    def __call__(self, formula: str | float, place: str, may_draw: bool = False) -> Expr: ...


def read_reaction(
    spec: ReactionSpec, place: str, prefix: str, states: Collection[str], read: Reader
) -> Reaction:
    field = prefix + place
    if spec.where is not None:
        raise InputError(
            "this is a condition on indices, and the model has none.", f"{field}.where"
        )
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
    if not reactions:
        return replace(written, diffusing=frozenset(written.noisy))
    drift, noises = dict.fromkeys(written.states, ZERO), []
    for rate, noise, change, _ in reactions:
        moves = {state: lift(by) for state, by in change.items() if by}
        for state, by in moves.items():
            drift[state] += by * rate
        # A negative rate runs its reaction backwards, which adds noise all the same.
        noises.append(Noise(abs(rate) + (noise * rate) * (noise * rate), moves))
    for rate, _, _, effect in reactions:
        if effect is not None:
            means, loadings = effect.moments(effect.states)
            for state, mean in zip(effect.states, means, strict=True):
                drift[state] += rate * mean
            columns = [means, *transpose(loadings)]
            noises += [Noise(abs(rate), dict(zip(effect.states, x, strict=True))) for x in columns]
    covariance = covariance_of(noises, written.states)
    return replace(
        written,
        drift=plus(written.drift, list(drift.values())),
        covariance=unpack(plus(pack(written.covariance), pack(covariance))),
        has_only_reactions=are_all and not any(r.effect for r in reactions),
        reactions=reactions,
        diffusing=frozenset(written.noisy),
        noises=None if written.noises is None else (*written.noises, *noises),
    )


def as_jumps(model: Model, written: Model, fields: list[str]) -> Model:
    if not model.reactions:
        raise InputError("jump dynamics need reactions, and this model has none.", "dynamics")
    continuous = {s for s, f in zip(model.states, written.drift, strict=True) if not f.equals(0)}
    continuous.update(written.noisy, *(r.effect.states for r in model.reactions if r.effect))
    jumping = frozenset(s for r in model.reactions for s in r.change) - continuous
    for field, reaction in zip(fields, model.reactions, strict=True):
        if broken := [s for s, change in reaction.change.items() if s in jumping and change % 1]:
            raise InputError(
                f"with jump dynamics {quote(broken[0])} is a count, so it must change by a whole "
                "number.",
                f"{field}.change",
            )
    return replace(
        model, nonnegative=model.nonnegative | jumping, jumping=jumping, between_jumps=written
    )
