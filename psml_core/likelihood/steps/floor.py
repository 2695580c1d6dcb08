"""What happens to a nonnegative state at zero.

On steps that follow the model it stops there. The drift takes no more than there is, and noise
that carries it past zero is reflected (the symmetrised Euler scheme; Bossy, Gobet & Talay 2004).

Noise that dies out at zero is left alone. Its overshoot shrinks with the step, and to keep that
biases least (Lord, Koekkoek & van Dijk 2010). So is the noise of reactions that only add: its
overshoot is about one individual, and removing it would break the totals that they conserve.
"""

from typing import NamedTuple

from psml_core.codegen.expr import ZERO, Expr, maximum, minimum, substitute, where
from psml_core.codegen.matrix import Matrix, Vector
from psml_core.model.model import Model


class AtZero(NamedTuple):
    """A state's drift where it is zero, and the variance that can carry it below."""

    drift: Expr
    variance: Expr

    @property
    def sinks(self) -> Expr:
        return self.variance - minimum(self.drift, 0) > 0

    def shortfall(self, x: Expr, drift: Expr, length: Expr) -> Expr:
        """How much more a step would take than the x that there is, whose own `drift` is given.

        It goes by the weaker of the two drifts, so it is 0 for a decay that only nears zero.
        """
        if self.drift.equals(0):
            return ZERO
        left = x + length * maximum(self.drift, drift)
        return where(left < 0, -left, 0)


def floors_of(model: Model, drift: Vector, covariance: Matrix) -> dict[int, AtZero]:
    """By the place of each state that may sink below zero, in the symbols of those formulas."""
    return {
        i: AtZero(
            *substitute(
                [drift[i], covariance[i][i] if state in model.reflected else ZERO], {state: ZERO}
            )
        )
        for i, state in enumerate(model.states)
        if state in model.sinking
    }
