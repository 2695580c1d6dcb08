"""Find the nonnegative states that their equations can carry below zero."""

from collections.abc import Container, Mapping
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import ZERO, Expr, apply, evaluate, nodes, symbols, symbols_by_node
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
    drained, shaken, signs = set(), set(), _Signs(known)
    floored = model.nonnegative - model.square_root - model.jumping
    formulas = {
        s: [model.drift[i], model.covariance[i][i]] for s, i in model.places.items() if s in floored
    }
    for reaction in model.reactions:
        for state in (s for s, change in reaction.change.items() if change < 0 and s in floored):
            formulas[state].append(reaction.rate)
    reads, points = (
        symbols_by_node(chain(*formulas.values())),
        cache(lambda: scattered_points(problem)),
    )
    for state, own in formulas.items():
        drift, variance, *rates = _at_zero(own, state, reads)
        if not signs.is_nonnegative(drift):
            drained.add(state)
        is_own = state in model.diffusing or not all(rate.equals(0) for rate in rates)
        if is_own and not _vanishes(variance, problem, points()):
            shaken.add(state)
    return replace(model, sinking=frozenset(drained | shaken), reflected=frozenset(shaken))


def _at_zero(formulas: list[Expr], state: str, reads: Mapping[Expr, Container[str]]) -> list[Expr]:
    """Parts that do not read the state are passed over, since many states may share a large one."""
    found, waiting = dict[Expr, Expr](), list(formulas)
    while waiting:
        node = waiting[-1]
        if node in found or state not in reads[node]:
            found.setdefault(waiting.pop(), node)
        elif unknown := [arg for arg in node.args if arg not in found]:
            waiting += unknown
        else:
            found[node] = apply(node.op, *map(found.__getitem__, node.args)) if node.args else ZERO
    return [found[formula] for formula in formulas]


def _vanishes(variance: Expr, problem: Problem, points: dict[str, Floats]) -> bool:
    """By its values, since 0 to an estimated power is not simplified. They might miss a pulse."""
    if not symbols([variance]).isdisjoint([TIME, *problem.covariates.names]):
        return False
    return not np.any(evaluate([variance], points)[0] > 0)


class _Signs:
    """Proves from their form that formulas are not negative, if the `known` names are not."""

    def __init__(self, known: set[str]) -> None:
        self._known, self._seen, self._proved = known, set[Expr](), set[Expr]()

    def is_nonnegative(self, formula: Expr) -> bool:
        for node in nodes([formula], known=self._seen):
            if self._follows(node):
                self._proved.add(node)
        return formula in self._proved

    def _follows(self, node: Expr) -> bool:
        match node.op:
            case "symbol":
                return node.value in self._known
            case "constant":
                return bool(node.value >= 0)
            case "where":
                return self._proved.issuperset(node.args[1:])
            case "weighted":
                return node.args[1] in self._proved and bool((node.args[0].value.values >= 0).all())
            case "pow":
                return node.args[0] in self._proved
        return node.op in _NEVER_NEGATIVE or (
            node.op in _KEEP_THE_SIGN and self._proved.issuperset(node.args)
        )
