"""The one form of every model: dX = f dt + g dW, with G = g gᵀ, and changes at events."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import is_linear
from psml_core.codegen.expr import (
    ZERO,
    Expr,
    apply,
    equal,
    maximum,
    nodes,
    substitute,
    symbol,
    symbols,
    total,
    where,
)
from psml_core.codegen.matrix import Matrix, Vector, pack, unpack
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.draws import afresh, as_normals, at_means, draws_in, loadings_of, summed
from psml_core.expressions.laws import Normal
from psml_core.expressions.parser import TIME

Rewriter = Callable[[Vector], Vector]


class Change(NamedTuple):
    """What an event or a jump does to states.

    For an event, the symbol `key` says how often it happens as a step begins.
    """

    key: str
    added: dict[str, Expr]
    replaced: dict[str, Expr]

    @property
    def formulas(self) -> Vector:
        return [*self.added.values(), *self.replaced.values()]

    @property
    def states(self) -> list[str]:
        return [*self.added, *self.replaced]

    def rewritten(self, rewrite: Rewriter) -> "Change":
        found = iter(rewrite(self.formulas))
        added, replaced = ({s: next(found) for s in part} for part in (self.added, self.replaced))
        return Change(self.key, added, replaced)

    def moves(self, states: list[str]) -> Vector:
        """Return how far it moves each of these states."""
        found = self.added | {state: x - symbol(state) for state, x in self.replaced.items()}
        return [found.get(state, ZERO) for state in states]

    def moments(self, states: list[str]) -> tuple[Vector, Matrix]:
        """Return the mean of `moves`, and their loadings on its draws."""
        return at_means(moves := self.moves(states)), loadings_of(moves)


class Noise(NamedTuple):
    """A Wiener process with this variance for a unit of time, and how far it moves each state."""

    variance: Expr
    loadings: dict[str, Expr]


class Reaction(NamedTuple):
    """It adds the numbers in `change`. With jump dynamics it may have an `effect` besides."""

    rate: Expr
    noise: Expr
    change: dict[str, float]
    effect: Change | None = None

    def rewritten(self, rewrite: Rewriter) -> "Reaction":
        rate, noise = rewrite([self.rate, self.noise])
        return Reaction(rate, noise, self.change, self.effect and self.effect.rewritten(rewrite))


@dataclass(frozen=True)
class Model:
    """Symbols in `drift` and `covariance` are keyed by the names here, or by TIME.

    For jump dynamics and for a map those two are the diffusion that approximates them.
    """

    states: list[str]
    parameters: list[str]
    covariates: list[str]
    nonnegative: frozenset[str]
    drift: Vector
    covariance: Matrix
    # Whether nothing moves the states but the reactions' fixed changes.
    has_only_reactions: bool = False
    reactions: tuple[Reaction, ...] = ()
    # The states with a noise of their own, besides that of reactions.
    diffusing: frozenset[str] = frozenset()
    # For jump dynamics: the states that hold whole numbers, and what moves the others between
    # jumps.
    jumping: frozenset[str] = frozenset()
    between_jumps: "Model | None" = None
    # The independent noises that make up `covariance`, unless that was written out or is a map's.
    noises: tuple[Noise, ...] | None = None
    # Only a covariance written out by the user can fail to be positive semidefinite.
    may_be_indefinite: bool = False
    # Nonnegative states whose variance vanishes in proportion to them, as CIR's does.
    square_root: frozenset[str] = frozenset()
    is_cir: bool = False
    # Other nonnegative states that drift or noise may carry below zero; and those that noise may.
    sinking: frozenset[str] = frozenset()
    reflected: frozenset[str] = frozenset()
    changes: tuple[Change, ...] = ()
    # The length of a step, if the chain of such steps is itself the model.
    step: float | None = None
    # For a map: each state one step later, and what that adds to it. They may hold draws.
    next: Vector | None = None
    moves: tuple[Expr, ...] = ()
    # How many of the last states are not the user's, but remember the past for a delay or a total.
    memories: int = 0
    has_delays: bool = False
    # The parameters that its delays' lags read.
    lags: frozenset[str] = frozenset()

    @cached_property
    def formulas(self) -> Vector:
        return self.drift + pack(self.covariance)

    @cached_property
    def places(self) -> dict[str, int]:
        return {state: i for i, state in enumerate(self.states)}

    @cached_property
    def stoichiometry(self) -> Floats | None:
        """The change of each state (rows) by each reaction (columns), if nothing else acts."""
        if not self.has_only_reactions:
            return None
        found = np.zeros((len(self.states), len(self.reactions)))
        for k, reaction in enumerate(self.reactions):
            found[[self.places[state] for state in reaction.change], k] = [
                *reaction.change.values()
            ]
        return found

    @cached_property
    def reads(self) -> set[Any]:
        """The symbols that a step needs."""
        return symbols(self.formulas + self.sudden_formulas)

    @property
    def sudden_formulas(self) -> Vector:
        """Those of a map's steps, of jumps' effects and of events. Only these may hold draws."""
        changes = [*self.changes, *(r.effect for r in self.reactions if r.effect)]
        return [*self.moves, *(x for change in changes for x in change.formulas)]

    def rewritten(self, rewrite: Rewriter) -> "Model":
        """Return the model with every formula passed through `rewrite`.

        They go in one call, so that what they share stays shared.
        """
        old: dict[Expr, None] = {}

        def collect(formulas: Vector) -> Vector:
            old.update(dict.fromkeys(formulas))
            return formulas

        self._each_rewritten(collect)
        new = dict(zip(old, rewrite(list(old)), strict=True))
        if all(a is b for a, b in new.items()):
            return self
        return self._each_rewritten(lambda formulas: list(map(new.__getitem__, formulas)))

    def _each_rewritten(self, rewrite: Rewriter) -> "Model":
        return replace(
            self,
            drift=rewrite(self.drift),
            covariance=unpack(rewrite(pack(self.covariance))),
            reactions=tuple(reaction.rewritten(rewrite) for reaction in self.reactions),
            between_jumps=self.between_jumps and self.between_jumps._each_rewritten(rewrite),
            noises=self.noises and rewritten_noises(self.noises, rewrite),
            changes=tuple(change.rewritten(rewrite) for change in self.changes),
            next=self.next and rewrite(self.next),
            moves=tuple(rewrite(list(self.moves))),
        )

    def with_memories(self, drifts: dict[str, Expr], changes: Iterable[Change] = ()) -> "Model":
        """Return the model with further states, which have no noise. A map's keep their values."""
        zeros, are_still = [ZERO] * len(drifts), all(x.equals(0) for x in drifts.values())
        return replace(
            self,
            states=[*self.states, *drifts],
            drift=[*self.drift, *drifts.values()],
            covariance=[row + zeros for row in self.covariance]
            + [[ZERO] * len(self.states) + zeros] * len(drifts),
            has_only_reactions=self.has_only_reactions and are_still,
            between_jumps=self.between_jumps and self.between_jumps.with_memories(drifts),
            changes=(*self.changes, *changes),
            next=self.next and [*self.next, *map(symbol, drifts)],
            memories=self.memories + len(drifts),
        )

    def as_seen(self, states: Floats) -> Floats:
        """Return the states, which are the last axis, with no nonnegative one below zero."""
        floors = [0 if state in self.nonnegative else -np.inf for state in self.states]
        return np.asarray(np.maximum(states, floors))

    @property
    def change_points(self) -> list[str]:
        """The parameters that say when the dynamics switch. A `max` or a `min` only bends them."""
        found: set[Any] = set()
        for node in nodes(self.formulas):
            if node.op == "where" and (test := node.args[0]).op == "less":
                is_switch = set(test.args) != set(node.args[1:])
                if is_switch and TIME in (read := symbols([test])) and read.isdisjoint(self.states):
                    found |= read
        return [name for name in self.parameters if name in found]

    @cached_property
    def switches_on_states(self) -> bool:
        """Whether the drift jumps as a state passes some value. A `max` only bends it."""
        tests = [
            node.args[0]
            for node in nodes(self.drift)
            if node.op in ("floor", "round")
            or (node.op == "where" and set(node.args[0].args) != set(node.args[1:]))
        ]
        return not symbols(tests).isdisjoint(self.states)

    @property
    def jumps(self) -> bool:
        return self.between_jumps is not None

    @property
    def is_map(self) -> bool:
        return self.next is not None

    @property
    def has_whole_steps(self) -> bool:
        """Whether every row and event must lie a whole number of its steps from the start."""
        return self.is_map or (self.step is not None and self.has_delays)

    @cached_property
    def has_gaussian_steps(self) -> bool:
        """Whether a step from a known state is normal, so that a sampler can steer it."""
        if self.next is None:
            return not self.jumps
        draws = draws_in(self.next)
        are_normal = all(isinstance(each.law, Normal) for each in draws)
        return are_normal and is_linear(as_normals(self.next), draws)

    @cached_property
    def draws_counts(self) -> bool:
        """Whether a small change of the parameters can move a path by a whole individual."""
        return self.jumps or any(each.law.is_count for each in draws_in(self.sudden_formulas))

    def is_count(self, state: int) -> bool:
        """Whether a map gives this state by a draw of a count, or has no other kind of draw."""
        draws = draws_in([self.next[state]])[-1:] or draws_in(self.next) if self.next else []
        return bool(draws) and all(each.law.is_count for each in draws)

    @cached_property
    def has_random_events(self) -> bool:
        return any(draws_in(change.formulas) for change in self.changes)

    @property
    def own_states(self) -> list[str]:
        return self.states[: len(self.states) - self.memories]

    @cached_property
    def noisy(self) -> list[str]:
        return [state for i, state in enumerate(self.states) if not self.covariance[i][i].equals(0)]

    @cached_property
    def has_linear_drift(self) -> bool:
        return is_linear(self.drift, self.states)

    @property
    def is_gaussian(self) -> bool:
        """Between events, and apart from what `nonnegative` does."""
        return self.has_linear_drift and self.has_additive_noise and self.has_gaussian_steps

    @cached_property
    def has_additive_noise(self) -> bool:
        return symbols(pack(self.covariance)).isdisjoint(self.states)

    @cached_property
    def after_events(self) -> Vector:
        """`after_random_events`, with each draw at its mean."""
        return at_means(self.after_random_events)

    @cached_property
    def after_random_events(self) -> Vector:
        """The states once a step's events have happened. All of those read the states before."""
        changes = [change.rewritten(afresh) for change in self.changes]
        seen = {
            s: maximum(symbol(s), 0) if s in self.nonnegative else symbol(s) for s in self.states
        }
        changes, found = [c.rewritten(lambda x: substitute(x, seen)) for c in changes], []
        for state, value in seen.items():
            acting = [c for c in changes if state in c.added or state in c.replaced]
            for change in (c for c in acting if state in c.replaced):
                value = where(equal(symbol(change.key), 0), value, change.replaced[state])
            for change in acting:
                count, added = symbol(change.key), change.added.get(state, ZERO)
                value = value + where(equal(count, 0), 0, summed(added, count))
            if state in self.jumping and acting:
                value = apply("round", value)
            if state in self.nonnegative:  # No more can be taken than there is.
                happened = total(symbol(change.key) for change in acting)
                value = where(equal(happened, 0), symbol(state), maximum(value, 0))
            found.append(value)
        return found


def noise_formulas(noises: Sequence[Noise]) -> Vector:
    return [x for noise in noises for x in (noise.variance, *noise.loadings.values())]


def rewritten_noises(noises: Sequence[Noise], rewrite: Rewriter) -> tuple[Noise, ...]:
    found = iter(rewrite(noise_formulas(noises)))
    return tuple(Noise(next(found), {s: next(found) for s in noise.loadings}) for noise in noises)


def covariance_of(noises: Iterable[Noise], states: Sequence[str]) -> Matrix:
    places = {state: i for i, state in enumerate(states)}
    found = [[ZERO] * len(states) for _ in states]
    for variance, loadings in noises:
        moved = sorted((places[state], x) for state, x in loadings.items())
        for k, (i, x) in enumerate(moved):
            for j, y in moved[: k + 1]:
                found[i][j] = found[j][i] = found[i][j] + x * y * variance
    return found


def check_states(given: Iterable[str], states: Collection[str], field: str) -> None:
    for name in given:
        if name not in states:
            if any(state.startswith(name + "[") for state in states):
                raise InputError(
                    f"{quote(name)} has subscripts, so give it with its indices, as in {name}[a].",
                    field,
                )
            raise InputError(f"{quote(name)} is not a state. {suggest(name, states)}", field)
