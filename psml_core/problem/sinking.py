"""Find the nonnegative states that their equations can carry below zero."""

from dataclasses import replace

import numpy as np

from psml_core.codegen.expr import ZERO, Expr, evaluate, nodes, substitute, symbols
from psml_core.expressions.parser import TIME
from psml_core.model.model import Model
from psml_core.problem.degeneracy import scattered_points
from psml_core.problem.problem import Problem

_NEVER_NEGATIVE = ("abs", "exp", "sqrt", "bump")
_KEEP_THE_SIGN = ("vector", "add", "mul", "div", "floor", "round", "tanh", "log1p", "expm1")


def with_sinking(problem: Problem) -> Model:
    """Noise that only reactions which add bring to a state does not count; see `steps.floor`."""
    model, covariates = problem.model, problem.covariates
    if model.is_map:  # Each step sets a state anew, so none can run up a debt.
        return model
    known = {p.name for p in problem.parameters if (p.start if p.fixed else p.lower) >= 0}
    known |= model.nonnegative
    for name, column in zip(covariates.names, covariates.values.T, strict=True):
        curve = covariates.curves.get(name)
        if ((column if curve is None else curve.values) >= 0).all():
            known.add(name)
    drained, shaken = set(), set()
    for i, state in enumerate(model.states):
        if state not in model.nonnegative - model.square_root - model.jumping:
            continue
        outflows = [r.rate for r in model.reactions if r.change.get(state, 0) < 0]
        drift, variance, *rates = substitute(
            [model.drift[i], model.covariance[i][i], *outflows], {state: ZERO}
        )
        if not _is_nonnegative(drift, known):
            drained.add(state)
        is_own = state in model.diffusing or not all(rate.equals(0) for rate in rates)
        if is_own and not _vanishes(variance, problem):
            shaken.add(state)
    return replace(model, sinking=frozenset(drained | shaken), reflected=frozenset(shaken))


def _vanishes(variance: Expr, problem: Problem) -> bool:
    """By its values, since 0 to an estimated power is not simplified. They might miss a pulse."""
    if not symbols([variance]).isdisjoint([TIME, *problem.covariates.names]):
        return False
    return not np.any(evaluate([variance], scattered_points(problem))[0] > 0)


def _is_nonnegative(formula: Expr, known: set[str]) -> bool:
    """Whether its form proves so, given that the `known` names are."""
    proved: set[Expr] = set()
    for node in nodes([formula]):
        if node.op in ("constant", "symbol"):
            holds = node.value in known if node.op == "symbol" else node.value >= 0
        elif node.op == "where":
            holds = proved.issuperset(node.args[1:])
        elif node.op == "weighted":
            holds = node.args[1] in proved and (node.args[0].value.values >= 0).all()
        elif node.op == "pow":
            holds = node.args[0] in proved
        else:
            holds = node.op in _NEVER_NEGATIVE or (
                node.op in _KEEP_THE_SIGN and proved.issuperset(node.args)
            )
        if holds:
            proved.add(node)
    return formula in proved
