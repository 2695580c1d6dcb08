"""What reactions do besides adding numbers: set a state, or change it by an expression.

In a step the other moves come first, and each reaction's effect then acts once for each time that
it fired. On steps that follow the model it fires at a uniform time, and the drift is corrected for
the rest of the step, so that the integral of a state which jumps is right to second order.
"""

from collections.abc import Iterator

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ZERO,
    Expr,
    apply,
    either,
    finite_or_zero,
    lift,
    maximum,
    substitute,
    symbol,
    symbols,
)
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    diagonal,
    gram,
    minus,
    multiply,
    plus,
    scaled,
)
from psml_core.expressions.draws import afresh, count_normals, drawn, summed
from psml_core.expressions.variates import normal_cdf
from psml_core.model.model import Change, Model
from psml_core.problem.grid import LENGTH

# So many firings in one step are drawn one by one. Any more only add their mean and variance to the
# last one's `change`.
_MOST_FIRINGS = 4
_LENGTH, _LEFT = symbol(LENGTH), symbol("firings left")


class Effects:
    """Formulas in the model's own symbols. Each method takes a count for every reaction."""

    def __init__(self, model: Model, is_timed: bool) -> None:
        assert model.between_jumps is not None
        self._model, self._drift = model, model.between_jumps.drift
        self._effects = {k: r.effect for k, r in enumerate(model.reactions) if r.effect is not None}
        moved = {state for effect in self._effects.values() for state in effect.states}
        self._is_timed = is_timed and not moved.isdisjoint(symbols(self._drift))
        self.noises = sum(
            self._firings(effect) * (count_normals(effect.formulas) + self._is_timed)
            for effect in self._effects.values()
        )

    def _firings(self, effect: Change) -> int:
        return 1 + self._is_timed if _is_afresh(effect) else _MOST_FIRINGS

    def after(self, end: Vector, counts: Vector, normals: Iterator[Expr]) -> Vector:
        """Return the states after the effects, from those at the `end` of the step without them."""
        for k, effect in self._effects.items():
            most, time_left = self._firings(effect), _LENGTH
            for done in range(most):
                once, left, before = effect.rewritten(afresh), counts[k] - done, end
                if done + 1 == most:
                    once = once._replace(added={s: summed(x, _LEFT) for s, x in once.added.items()})
                end = self._fired(once, end, left, normals)
                if self._is_timed:  # The first of so many uniform times.
                    share = apply("pow", normal_cdf(next(normals)), 1 / left)
                    time_left = either(left > 0, time_left * share, 0)
                    end = plus(end, scaled(time_left, self._drift_change(before, end)))
        return end

    def _fired(self, effect: Change, x: Vector, left: Expr, normals: Iterator[Expr]) -> Vector:
        model, found = self._model, list(x)
        new = effect.replaced | {s: symbol(s) + change for s, change in effect.added.items()}
        for state, value in zip(new, self._at(drawn(new.values(), normals), x), strict=True):
            i = model.states.index(state)
            value = maximum(value, 0) if state in model.nonnegative else value
            found[i] = either(left > 0, substitute([value], {_LEFT.value: left})[0], x[i])
        return found

    def _at(self, formulas: Vector, x: Vector) -> Vector:
        model = self._model
        pairs = zip(model.states, x, strict=True)
        return substitute(
            formulas, {s: maximum(y, 0) if s in model.nonnegative else y for s, y in pairs}
        )

    def _drift_change(self, before: Vector, after: Vector) -> Vector:
        changes = minus(self._at(self._drift, after), self._at(self._drift, before))
        return [
            ZERO if f.equals(0) else finite_or_zero(x)
            for f, x in zip(self._drift, changes, strict=True)
        ]

    def drift(self, counts: Vector) -> Vector:
        """Return the mean move of so many firings, if each found the states as they are now."""
        found = [ZERO] * len(self._drift)
        for k, effect in self._effects.items():
            found = plus(found, scaled(counts[k], effect.moments(self._model.states)[0]))
        return found

    def advance(self, means: Vector) -> Vector:
        """Return roughly the mean move of a step, for measuring the step's error."""
        found, x = self.drift(self._felt(means)), list(map(symbol, self._model.states))
        if self._is_timed:
            found = plus(found, scaled(_LENGTH / 2, self._drift_change(x, plus(x, found))))
        return found

    def covariance(self, means: Vector) -> Matrix:
        """Return roughly the moves' covariance, for a unit of time."""
        states, felt = self._model.states, self._felt(means, power=2)
        found, slopes = diagonal([ZERO] * len(states)), jacobian(self._drift, states)
        middle = plus(list(map(symbol, states)), scaled(lift(0.5), self.drift(self._felt(means))))
        for k, effect in self._effects.items():
            moves, loadings = effect.moments(states)
            shocks = [self._at([x, *row], middle) for x, row in zip(moves, loadings, strict=True)]
            if self._is_timed:  # The drift carries a shock on, for a uniform share of the step.
                carried = [scaled(_LENGTH / 2, row) for row in multiply(slopes, shocks)]
                pairs = zip(add(shocks, carried), carried, strict=True)
                shocks = [mean + scaled(lift(3**-0.5), spread) for mean, spread in pairs]
            rate = finite_or_zero(felt[k] / _LENGTH)
            found = add(found, [scaled(rate, row) for row in gram(shocks)])
        return found

    def _felt(self, means: Vector, power: int = 1) -> Vector:
        """Where an effect only sets states afresh, a firing undoes the moments of earlier ones."""
        return [
            -apply("expm1", -power * mean) / power
            if k in self._effects and _is_afresh(self._effects[k])
            else mean
            for k, mean in enumerate(means)
        ]


def _is_afresh(effect: Change) -> bool:
    """Whether a second firing leaves no trace of the first."""
    return not effect.added and symbols(effect.formulas).isdisjoint(effect.states)
