"""One step of Rodas4, a Rosenbrock method of order 4 (Hairer & Wanner 1996, section IV.7).

For y' = f(t, y) with Jacobian J, each of six stages solves one linear system,

    (I - γhJ) kᵢ = γ (h f(t + cᵢh, y + Σ aᵢⱼ kⱼ) + Σ bᵢⱼ kⱼ + dᵢ h² ∂f/∂t),

and the last stage is also the estimate of the step's error. The method is L-stable, so a fast
decay needs no short steps. Its trap is that it damps fast growth too; a small pivot reveals that.
It needs no iteration, so all lanes can take the same steps, and their differences are smooth.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import ONE, ZERO, Expr, finite_or_zero, lift, minimum, substitute, total
from psml_core.codegen.matrix import Matrix, Vector, dot, identity, minus, plus, scaled, subtract

GAMMA = 0.25
TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
BY_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
INSIDE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
OUTSIDE = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
# The symbol for the independent variable, in the formulas that `rodas4` takes.
SHARE = "share of the step"


class Attempt(NamedTuple):
    """A step's end, the estimate of each entry's error, and the least pivot of I - γhJ."""

    end: Vector
    errors: Vector
    least_pivot: Expr


def rodas4(
    rates: Vector, keys: list[Any], y: Vector, place: Callable[[float], Expr], length: Expr
) -> Attempt:
    """Step from y. `rates` are its derivatives, in the symbols `keys` and SHARE.

    `place(c)` is the value of SHARE at the share c of this step, which is `length` long.
    """
    if still := {key: x for key, x, rate in zip(keys, y, rates, strict=True) if rate.equals(0)}:
        # The linear algebra grows with the cube of the entries, and a delay's past adds many.
        moving = [i for i, key in enumerate(keys) if key not in still]
        own = substitute([rates[i] for i in moving], still)
        part = rodas4(own, [keys[i] for i in moving], [y[i] for i in moving], place, length)
        end, errors = list(y), [ZERO] * len(y)
        for i, x, error in zip(moving, part.end, part.errors, strict=True):
            end[i], errors[i] = x, error
        return Attempt(end, errors, part.least_pivot)

    def at(formulas: Vector, point: Vector, time: float) -> Vector:
        return substitute(formulas, dict(zip(keys, point, strict=True)) | {SHARE: place(time)})

    slopes = [list(map(finite_or_zero, at(row, y, 0))) for row in jacobian(rates, [*keys, SHARE])]
    factors = _Factors(
        subtract(identity(len(y)), [scaled(GAMMA * length, row[:-1]) for row in slopes])
    )
    by_time, stages = [length * length * row[-1] for row in slopes], list[Vector]()
    for time, weight, inside, outside in zip(TIMES, BY_TIME, INSIDE, OUTSIDE, strict=True):
        point = plus(y, _combined(inside, stages, len(y)))
        pushes = plus(scaled(length, at(rates, point, time)), scaled(lift(weight), by_time))
        pushes = plus(pushes, _combined(outside, stages, len(y)))
        stages.append(factors.solve(scaled(lift(GAMMA), pushes)))
    return Attempt(plus(point, stages[-1]), stages[-1], factors.least_pivot)


def _combined(weights: Sequence[float], stages: list[Vector], size: int) -> Vector:
    return [
        total(w * stage[i] for w, stage in zip(weights, stages, strict=True)) for i in range(size)
    ]


class _Factors:
    """The LU factors of a matrix, with no pivoting, so that its zeros drop out of the formulas."""

    def __init__(self, matrix: Matrix) -> None:
        self._rows = rows = [list(row) for row in matrix]
        self.least_pivot = ONE
        for j, pivot_row in enumerate(rows):
            self.least_pivot = minimum(self.least_pivot, pivot_row[j])
            pivot_row[j] = 1 / pivot_row[j]
            for row in rows[j + 1 :]:
                row[j] = row[j] * pivot_row[j]
                row[j + 1 :] = minus(row[j + 1 :], scaled(row[j], pivot_row[j + 1 :]))

    def solve(self, vector: Vector) -> Vector:
        found = list(vector)
        for i, row in enumerate(self._rows):
            found[i] = found[i] - dot(row[:i], found[:i])
        for i, row in reversed(list(enumerate(self._rows))):
            found[i] = (found[i] - dot(row[i + 1 :], found[i + 1 :])) * row[i]
        return found
