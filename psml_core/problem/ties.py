"""Conditions on time in a chain, whose steps begin exactly where many such conditions switch.

`mod(t, 1) < 1/3` is meant to be false on the first of May, but rounding would decide it. So values
that a tiny change of the time would make equal count as equal.
"""

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import Expr, finite_or_zero, floor, rewrite, symbols, where
from psml_core.codegen.matrix import Vector
from psml_core.expressions.draws import at_means
from psml_core.expressions.parser import TIME

# As a share of a step.
_TINY = 1e-6


def with_ties_settled(formulas: Vector, step: float) -> Vector:
    def slack(x: Expr) -> Expr:
        return finite_or_zero(abs(jacobian(at_means([x]), [TIME])[0][0])) * (_TINY * step)

    def settled(node: Expr, args: Vector) -> Expr | None:
        if node.op not in ("floor", "where") or TIME not in symbols(args[:1]):
            return None
        if node.op == "floor":
            return floor(args[0] + slack(args[0]))
        test, if_true, if_false = args
        # A `max` is the same either way, and a test of a value against itself looks for NaN.
        if test.op not in ("less", "equal") or set(test.args) == {if_true, if_false}:
            return None
        a, b = test.args
        if a is b or (near := slack(a - b)).equals(0):
            return None
        if test.op == "less":
            return where(a + near < b, if_true, if_false)
        return where(abs(a - b) > near, if_false, if_true)

    return rewrite(formulas, settled)
