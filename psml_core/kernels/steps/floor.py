"""What happens to a nonnegative state at zero.

On steps that follow the model it stops there. A drift that goes on at zero takes no more than
there is, and noise that goes on there is reflected (the symmetrised Euler scheme; Bossy, Gobet &
Talay 2004).

A drift or a noise that ends at zero is left alone. Its overshoot shrinks with the step; to keep
that biases least (Lord, Koekkoek & van Dijk 2010), and conserves what flows between states. So is
the noise of reactions that only add, whose overshoot is about one individual.
"""

from collections.abc import Callable
from typing import NamedTuple

from psml_core.codegen.expr import ZERO, Expr, maximum, minimum, substitute, symbol, where
from psml_core.codegen.matrix import Matrix, Vector
from psml_core.model.model import Model

_ROUNDING = 1e-9


class AtZero(NamedTuple):
    """A state's drift where it is zero, and the variance that can carry it below."""

    drift: Expr
    variance: Expr

    @property
    def sinks(self) -> Expr:
        return self.variance - minimum(self.drift, 0) > 0


def at_zero(model: Model, drift: Vector, covariance: Matrix) -> dict[int, AtZero]:
    """Return what happens at zero, by the place of each state that may sink below it."""
    found = {}
    for i, state in enumerate(model.states):
        if state in model.sinking:
            variance = covariance[i][i] if state in model.reflected else ZERO
            found[i] = AtZero(*substitute([drift[i], variance], {state: ZERO}))
    return found


class Floors:
    """Corrections to a linearised step of this `length`. `seen` reads formulas at its start."""

    def __init__(
        self,
        model: Model,
        drift: Vector,
        covariance: Matrix,
        seen: Callable[[Vector], Vector],
        length: Expr,
    ) -> None:
        self._model, self._x = model, [symbol(state) for state in model.states]
        self._at_zero = {
            i: AtZero(*seen(list(x))) for i, x in at_zero(model, drift, covariance).items()
        }
        # Where each goes on from, if the last step ended below zero.
        self._begun = {
            i: maximum(where(floor.variance > 0, abs(self._x[i]), self._x[i]), 0)
            for i, floor in self._at_zero.items()
        }
        self.drift, self._runs_dry = seen(drift), {}
        for i, floor in self._at_zero.items():
            # By the weaker of the two drifts, so that a decay which only nears zero is not touched.
            left = self._begun[i] + length * maximum(floor.drift, self.drift[i])
            self.drift[i] -= where(left < 0, left / length, 0)
            if model.states[i] not in model.noisy:
                self._runs_dry[i] = left < 0

    def advance(self, moves: Vector) -> Vector:
        found, model = [], self._model
        for i, (state, x, move) in enumerate(zip(model.states, self._x, moves, strict=True)):
            if state in model.square_root:  # Below zero stands for zero.
                move = move - minimum(x, 0)
            elif state in model.nonnegative:  # A complete decay must not end below it by rounding.
                move = where(x + move < -_ROUNDING * x, move, maximum(move, -maximum(x, 0)))
            if i in self._at_zero:
                move += where(self._at_zero[i].sinks, self._begun[i] - x, 0)
            found.append(where(self._ends_empty(i, moves[i]), -x, move))
        return found

    def sensitivity(self, slopes: Matrix, moves: Vector) -> Matrix:
        """A state that ends empty has forgotten where it began."""
        return [
            [where(self._ends_empty(i, move), -(j == i), slope) for j, slope in enumerate(row)]
            for i, (row, move) in enumerate(zip(slopes, moves, strict=True))
        ]

    def _ends_empty(self, i: int, move: Expr) -> Expr:
        """Return whether the step empties a state that has no noise of its own."""
        if i not in self._runs_dry:
            return ZERO
        left = where(self._runs_dry[i], -1, self._begun[i] + move)
        return where(self._at_zero[i].sinks, left, 0) < 0
