"""What is known of a profile on one side of the estimate."""

from pydantic import BaseModel


class Point(BaseModel):
    """The best fit with a quantity held near `asked`, a place on its scale; it reached `value`.

    `finer` is the log-likelihood with shorter Euler steps. None stands for a likelihood of zero.
    `unclimbed` is how far below the best fit it may be, where the climb measures that.
    """

    asked: float
    value: float
    theta: list[float]
    loglik: float | None = None
    loglik_se: float = 0.0
    finer: float | None = None
    converged: bool = True
    unclimbed: float | None = None


class Bracket(BaseModel):
    """Points from the estimate outwards. It is `closed` if the last is well past the cutoff."""

    points: list[Point]
    closed: bool
