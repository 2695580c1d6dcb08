"""The one form of every model: dX = f dt + g dW, with G = g gᵀ, and changes at events."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import jacobian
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
from psml_core.codegen.matrix import Matrix, Vector, pack
from psml_core.expressions.parser import TIME


class Change(NamedTuple):
    """What an event does to states. The symbol `key` says how often, as a step begins."""

    key: str
    added: dict[str, Expr]
    replaced: dict[str, Expr]

    @property
    def formulas(self) -> Vector:
        return [*self.added.values(), *self.replaced.values()]


class Reaction(NamedTuple):
    rate: Expr
    noise: Expr
    change: dict[str, float]


@dataclass(frozen=True)
class Model:
    """Symbols in `drift` and `covariance` are keyed by the names here, or by TIME.

    For jump dynamics those two are the diffusion that approximates them.
    """

    states: list[str]
    parameters: list[str]
    covariates: list[str]
    nonnegative: frozenset[str]
    drift: Vector
    covariance: Matrix
    # The change of each state (rows) by each reaction (columns), if nothing else moves them.
    stoichiometry: list[list[float]] | None = None
    reactions: tuple[Reaction, ...] = ()
    # The states with a noise of their own, besides that of reactions.
    diffusing: frozenset[str] = frozenset()
    # For jump dynamics: the states that hold whole numbers, and what moves the others between
    # jumps.
    jumping: frozenset[str] = frozenset()
    between_jumps: "Model | None" = None
    # By state, its row of g; if that was written, and has no more noises than there are noisy
    # states.
    loadings: dict[str, Vector] | None = None
    # Only a covariance written out by the user can fail to be positive semidefinite.
    may_be_indefinite: bool = False
    # Nonnegative states whose variance vanishes in proportion to them, as CIR's does.
    square_root: frozenset[str] = frozenset()
    is_cir: bool = False
    # Other nonnegative states that drift or noise may carry below zero; and those that noise may.
    sinking: frozenset[str] = frozenset()
    reflected: frozenset[str] = frozenset()
    changes: tuple[Change, ...] = ()
    # How many of the last states are not the user's, but remember where a total began.
    memories: int = 0

    @property
    def formulas(self) -> Vector:
        return self.drift + pack(self.covariance)

    @cached_property
    def reads(self) -> set[Any]:
        """The symbols that a step needs."""
        return symbols(self.formulas + [x for change in self.changes for x in change.formulas])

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
    def own_states(self) -> list[str]:
        return self.states[: len(self.states) - self.memories]

    @property
    def noisy(self) -> list[str]:
        return [state for i, state in enumerate(self.states) if not self.covariance[i][i].equals(0)]

    @cached_property
    def has_linear_drift(self) -> bool:
        return is_linear(self.drift, self.states)

    @property
    def is_gaussian(self) -> bool:
        """Between events, and apart from what `nonnegative` does."""
        return self.has_linear_drift and self.has_additive_noise and not self.jumps

    @cached_property
    def has_additive_noise(self) -> bool:
        return symbols(pack(self.covariance)).isdisjoint(self.states)

    @cached_property
    def after_events(self) -> Vector:
        """The states once a step's events have happened. All of those read the states before."""
        seen = {
            s: maximum(symbol(s), 0) if s in self.nonnegative else symbol(s) for s in self.states
        }
        found = []
        for state, value in seen.items():
            acting = [c for c in self.changes if state in c.added or state in c.replaced]
            for change in (c for c in acting if state in c.replaced):
                [new] = substitute([change.replaced[state]], seen)
                value = where(equal(symbol(change.key), 0), value, new)
            for change in acting:
                count = symbol(change.key)
                [added] = substitute([change.added.get(state, ZERO)], seen)
                value = value + where(equal(count, 0), 0, count * added)
            if state in self.jumping and acting:
                value = apply("round", value)
            if state in self.nonnegative:  # No more can be taken than there is.
                happened = total(symbol(change.key) for change in acting)
                value = where(equal(happened, 0), symbol(state), maximum(value, 0))
            found.append(value)
        return found


def is_linear(formulas: Vector, states: list[str]) -> bool:
    switches = [n.args[0] for n in nodes(formulas) if n.op in ("where", "floor", "round")]
    slopes = [slope for row in jacobian(formulas, states) for slope in row]
    return symbols(switches + slopes).isdisjoint(states)
