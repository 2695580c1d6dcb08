"""A model in discrete time: X(t + step) = F(X(t), t, draws)."""

from dataclasses import replace

from psml_core.codegen.expr import ZERO, Expr, symbol
from psml_core.codegen.matrix import Vector, gram, scaled
from psml_core.expressions.draws import at_means, loadings_of
from psml_core.model.model import Model


def as_map(model: Model, following: Vector) -> Model:
    """Return the model that moves so, with the diffusion whose Euler step has the same moments."""
    assert model.step is not None
    rate = ZERO + 1 / model.step
    changes = list(map(change_in, following, model.states))
    return replace(
        model,
        next=following,
        drift=scaled(rate, at_means(changes)),
        covariance=[scaled(rate, row) for row in gram(loadings_of(following))],
        moves=tuple(changes),
    )


def change_in(following: Expr, state: str) -> Expr:
    """Return what a step adds to a state. A total's own value then drops out, as in a drift."""
    rest, node = ZERO, following
    while node.op in ("add", "sub") and node.args[1].value != state:
        rest, node = rest + node.args[1] if node.op == "add" else rest - node.args[1], node.args[0]
    if node.op == "add":
        return rest + node.args[0]
    return rest if node.value == state else following - symbol(state)
