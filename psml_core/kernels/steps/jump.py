"""A step of jump dynamics: the Euler-multinomial scheme of Bretó, He, Ionides & King (2009).

The reactions that take one from a count compete for its members, and the others are Poisson. No
count goes below zero. On steps that follow the model, rates are read halfway along the mean path
and newcomers may leave at once, which makes the mean right to second order.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    either,
    finite_or_zero,
    floor,
    log,
    maximum,
    minimum,
    substitute,
    symbol,
    total,
    where,
)
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    cholesky,
    dot,
    fastest,
    mapped,
    pack,
    plus,
    scaled,
    unpack,
)
from psml_core.codegen.routine import Buffer
from psml_core.expressions import variates
from psml_core.expressions.inversion import Exactly
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme, Step
from psml_core.kernels.steps.effects import Effects
from psml_core.kernels.steps.table import Tabulation
from psml_core.model.measurement.counts import Binomial, Poisson
from psml_core.model.model import Model, Noise, Reaction, covariance_of
from psml_core.problem.grid import LENGTH

_LENGTH = symbol(LENGTH)
# Beyond this shape a rate's noise is none.
_NO_NOISE = 1e30


def jump_formulas(model: Model) -> Vector:
    """Return each reaction's rate, for each member if it has a source; its noise; and the rest."""
    assert model.between_jumps is not None
    sources = sources_of(model)
    rates = [
        r.rate if s is None else _per_head(r.rate, s)
        for r, s in zip(model.reactions, sources, strict=True)
    ]
    return rates + [r.noise for r in model.reactions] + model.between_jumps.formulas


def sources_of(model: Model) -> list[str | None]:
    """Return for each reaction the first count that it takes one from."""
    return [
        next((s for s, change in r.change.items() if s in model.jumping and change == -1), None)
        for r in model.reactions
    ]


def _exits(model: Model) -> dict[str, list[int]]:
    """Return for each count the reactions whose source it is."""
    found: dict[str, list[int]] = {}
    for k, source in enumerate(sources_of(model)):
        if source is not None:
            found.setdefault(source, []).append(k)
    return found


def _moves(reactions: Iterable[Reaction], counts: Iterable[Expr]) -> dict[str, Expr]:
    found: dict[str, Expr] = {}
    for reaction, count in zip(reactions, counts, strict=True):
        for state, change in reaction.change.items():
            found[state] = found.get(state, ZERO) + change * count
    return found


def _per_head(rate: Expr, state: str) -> Expr:
    """Where the count cancels, what is left is often the same for all paths."""
    count = symbol(state)
    found = _without_factor(rate, state, depth=50)
    return where(count > 0, rate / count, 0) if found is None else found


def _without_factor(node: Expr, state: str, depth: int) -> Expr | None:
    if node.op == "symbol" and node.value == state:
        return ONE
    if not depth or node.op not in ("mul", "div"):
        return None
    a, b = node.args
    if (found := _without_factor(a, state, depth - 1)) is not None:
        return apply(node.op, found, b)
    found = _without_factor(b, state, depth // 2) if node.op == "mul" else None
    return None if found is None else a * found


class _Rates(NamedTuple):
    """`jump_formulas` at one state, with no rate below zero."""

    rates: Vector
    noises: Vector
    drift: Vector
    covariance: Matrix
    lowest: Expr


@dataclass(frozen=True)
class _Leap:
    """One step from `x`, in which `newcomers` to each count may leave it too."""

    model: Model
    x: dict[str, Expr]
    at: _Rates
    newcomers: dict[str, Expr]

    def chances(self, spans: Vector) -> Vector:
        """Return each reaction's chance for one member over its span, or else its mean count."""
        found = [rate * span for rate, span in zip(self.at.rates, spans, strict=True)]
        for source, exits in _exits(self.model).items():
            hazard = total(found[k] for k in exits)
            leaving = -apply("expm1", -hazard)
            if (arrived := self.newcomers.get(source)) is not None:
                leaving = minimum(leaving * (1 + arrived / maximum(self.x[source], 1)), 1)
            share = where(hazard > 0, leaving / hazard, 1)
            for k in exits:
                found[k] = found[k] * share if exits[1:] else leaving
        return found

    def means(self, span: Expr) -> Vector:
        pairs = zip(sources_of(self.model), self.chances([span] * len(self.at.rates)), strict=True)
        return [x if source is None else _of_members(self.x[source], x) for source, x in pairs]

    def moves(self, counts: Vector, span: Expr) -> Vector:
        moved, pairs = _moves(self.model.reactions, counts), zip(self.x, self.at.drift, strict=True)
        return [moved.get(state, ZERO) + span * drift for state, drift in pairs]

    def covariance(self) -> Matrix:
        """Return the moves' covariance for a unit of time.

        A rate's noise is taken to first order.
        """
        model, means = self.model, self.means(_LENGTH)
        parts = [
            Noise(mean + noise * noise * mean * mean / _LENGTH, _moves([reaction], [ONE]))
            for reaction, mean, noise in zip(model.reactions, means, self.at.noises, strict=True)
        ]
        for source, exits in _exits(model).items():
            moves = _moves((model.reactions[k] for k in exits), (means[k] for k in exits))
            parts.append(Noise(-1 / maximum(self.x[source], 1), moves))
        sums = covariance_of(parts, model.states)
        return add(
            mapped(sums, lambda found: (finite_or_zero(x / _LENGTH) for x in found)),
            self.at.covariance,
        )


def _of_members(count: Expr, chance: Expr) -> Expr:
    """A rate for each of none may be NaN, as when a whole population has died out."""
    return where(count > 0, count * chance, 0)


class Jumps(Scheme):
    """With a `tabulation` of `jump_formulas`, its steps follow the model."""

    def __init__(self, equations: Equations, tabulation: Tabulation | None) -> None:
        super().__init__(equations, equations.model.noisy)
        model = self._model = equations.model
        assert model.between_jumps is not None
        self.tabulation, self.diffusing = tabulation, model.between_jumps.noisy
        self.forgives = tabulation is not None
        self._formulas = jump_formulas(model) if tabulation is None else tabulation.formulas
        gammas = sum(not reaction.noise.equals(0) for reaction in model.reactions)
        self.effects = Effects(model, is_timed=tabulation is not None)
        self.own_noises = len(model.reactions) + variates.NORMALS_FOR_A_GAMMA * gammas
        self.own_noises += len(self.diffusing) + self.effects.noises

    def flow(self, x: Vector) -> "JumpStep":
        row: dict[Any, Expr] = dict(self.equations.step)
        if self.tabulation is not None:
            row |= self.tabulation.read(Buffer("table", self.tabulation.width, per_step=True))
        return JumpStep(self, x, row)

    def closing_noise(self, x: Vector) -> tuple[Expr, Matrix]:
        raise NotImplementedError("no guide steers jumps")

    @cached_property
    def leap(self) -> _Leap:
        model = self._model
        x = {state: symbol(state) for state in model.states}
        first = _Leap(model, x, self._rates(x), {})
        if self.tabulation is None:
            return first
        counts = first.means(_LENGTH / 2)
        middle = dict(zip(x, plus(list(x.values()), first.moves(counts, _LENGTH / 2)), strict=True))
        gaining = (
            r._replace(
                change={s: by for s, by in r.change.items() if by > 0 and s in model.jumping}
            )
            for r in model.reactions
        )
        gains = {state: n for state, n in _moves(gaining, counts).items() if n is not ZERO}
        return _Leap(model, x, self._rates(middle), gains)

    def _rates(self, x: dict[str, Expr]) -> _Rates:
        model, count, size = self._model, len(self._model.reactions), len(x)
        seen = x | {state: maximum(x[state], 0) for state in model.nonnegative - model.jumping}
        found, lowest = substitute(self._formulas, seen), ZERO
        for rate in found[:count]:
            lowest = minimum(lowest, rate)
        return _Rates(
            [maximum(rate, 0) for rate in found[:count]],
            found[count : 2 * count],
            found[2 * count : 2 * count + size],
            unpack(found[2 * count + size :]),
            lowest,
        )


class Aim(NamedTuple):
    """Where it `holds`, the step must `change` a count by so much, and `reaction` sees to that."""

    reaction: int
    holds: Expr
    change: Expr
    # What each reaction does to the count.
    by_reaction: Vector


def _forced(
    holds: Expr, needed: Expr, size: Expr | None, chance: Expr, count: Expr, gain: Expr
) -> tuple[Expr, Expr]:
    """Return `needed` and its log probability where it `holds`, and otherwise `count` and `gain`.

    The law is binomial with this `size`, or without one it is Poisson with the mean `chance`.
    """
    possible = maximum(needed if size is None else minimum(needed, size), 0)
    # Only a condition that differs between paths lets a pack skip the costly log-gammas.
    is_forced = where(holds, possible, -1) > -1
    if size is None:
        log_probability = Poisson(1, False).log_density(possible, chance, [])
    else:
        log_probability = Binomial(1, False).log_density(
            possible, ZERO, [size, where(size > 0, chance, 0)]
        )
    return where(is_forced, possible, count), either(is_forced, log_probability, gain)


class JumpStep(Step):
    """It has moments, by which its error is measured, but `move` draws it."""

    def __init__(self, scheme: Jumps, x: Vector, row: Mapping[Any, Expr]) -> None:
        super().__init__(scheme, x)
        self._leap = scheme.leap
        self._diffusing, self._effects = scheme.diffusing, scheme.effects
        self._model = scheme.equations.model
        self._bindings = {**row, **dict(zip(self._model.states, x, strict=True))}

    def _here(self, formulas: Vector) -> Vector:
        return substitute(formulas, self._bindings)

    @cached_property
    def _advance(self) -> Vector:
        means = self._leap.means(_LENGTH)
        return plus(self._leap.moves(means, _LENGTH), self._effects.advance(means))

    @property
    def advance(self) -> Vector:
        return self._here(self._advance)

    @property
    def covariance(self) -> Matrix:
        found = add(self._leap.covariance(), self._effects.covariance(self._leap.means(_LENGTH)))
        return unpack(self._here(pack(found)))

    @property
    def sensitivity(self) -> Matrix:
        return self._slopes(self._advance)

    @property
    def stiffness(self) -> Vector:
        if self.scheme.tabulation is None:  # The chain is stable at any rate.
            return fastest(self.sensitivity)
        pairs = zip(sources_of(self._model), self._leap.at.rates, strict=True)
        rates = [rate if source is None else symbol(source) * rate for source, rate in pairs]
        counts = scaled(_LENGTH, rates)
        return fastest(
            self._slopes(plus(self._leap.moves(counts, _LENGTH), self._effects.drift(counts)))
        )

    def _slopes(self, formulas: Vector) -> Matrix:
        slopes = jacobian(formulas, self._model.states)
        return mapped(slopes, lambda found: map(finite_or_zero, self._here(found)))

    @property
    def outside(self) -> Expr:
        """1 where a rate is below zero."""
        return where(self._here([self._leap.at.lowest])[0] < 0, 1, 0)

    def end(self, noise: Vector) -> Vector:
        return self.move(noise, [ONE] * len(self._model.reactions))[0]

    def forward(self, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        return self.move(normals, [ONE] * len(self._model.reactions), baselines=baselines)

    def move(
        self,
        normals: Vector,
        tilts: Vector,
        aims: Sequence[Aim] = (),
        baselines: Vector | None = None,
    ) -> tuple[Vector, Expr]:
        """Return the step's end with each reaction's odds times its tilt, and the log weight.

        The reactions of `aims` fire last, and where an aim holds, just as often as it needs. With
        the columns' `baselines`, any diffusion is made to meet the exact values.
        """
        model, leap, rest = self._model, self._leap, iter(normals)
        spans = [
            _LENGTH if noise.equals(0) else _noisy_span(noise, rest) for noise in leap.at.noises
        ]
        members, unspent = dict(leap.x), dict.fromkeys(model.jumping, ONE)
        sources = sources_of(model)
        chances = leap.chances(spans)
        aim_of = {a.reaction: a for a in aims}
        counts, log_weight = [ZERO] * len(sources), ZERO
        for k in [*(k for k in range(len(sources)) if k not in aim_of), *aim_of]:
            source, chance, tilt, size = sources[k], chances[k], tilts[k], None
            if source is None:
                count, gain = variates.poisson(chance * tilt, next(rest)), chance * (tilt - 1)
            else:  # Among those who took none of the earlier ways out.
                size = members[source]
                chance = minimum(chance / maximum(unspent[source], 1e-300), 1)
                rise = chance * (tilt - 1)
                count = where(
                    size > 0, variates.binomial(size, chance * tilt / (1 + rise), next(rest)), 0
                )
                gain = _of_members(size, apply("log1p", rise))
            gain -= where(count > 0, count * log(tilt), 0)
            if (aim := aim_of.get(k)) is not None:
                needed = (aim.change - dot(aim.by_reaction, counts)) / aim.by_reaction[k]
                count, gain = _forced(aim.holds, needed, size, chance, count, gain)
            counts[k], log_weight = count, log_weight + gain
            if source is not None:
                members[source], unspent[source] = (
                    members[source] - count,
                    unspent[source] - chances[k],
                )
        counts = self._within_reach(counts, members)
        shocks = list(islice(rest, len(self._diffusing)))
        end = plus(list(leap.x.values()), leap.moves(counts, _LENGTH))
        *end, log_weight = self._here([*self._effects.after(end, counts, rest), log_weight])
        exact = {} if baselines is None else self.equations.exact_ends(baselines)
        end, log_density = self._diffused(end, shocks, exact)
        return end, log_weight + log_density

    def _within_reach(self, counts: Vector, left: dict[str, Expr]) -> Vector:
        """A reaction that takes two, or from a second count, stops when that has too few."""
        model, found, left = self._model, [], dict(left)
        for reaction, source, count in zip(model.reactions, sources_of(model), counts, strict=True):
            others = {
                s: -c
                for s, c in reaction.change.items()
                if s in model.jumping and c < 0 and s != source
            }
            for state, taken in others.items():
                count = minimum(count, floor(left[state] / taken))
            left |= {state: left[state] - taken * count for state, taken in others.items()}
            found.append(count)
        return found

    def _diffused(
        self, x: Vector, normals: Vector, exact: dict[int, Exactly]
    ) -> tuple[Vector, Expr]:
        """Return x with the diffusion's noise added, and the log density of the values it meets."""
        places = [self._model.places[state] for state in self._diffusing]
        covariance = self._leap.at.covariance
        own = unpack(self._here(pack([[covariance[i][j] for j in places] for i in places])))
        root, length = (
            cholesky(own, checked=self._model.may_be_indefinite),
            self.equations.root_length,
        )
        found, noise, log_density = list(x), list(normals), ZERO
        for j, (i, row) in enumerate(zip(places, root.rows, strict=True)):
            found[i] = x[i] + length * dot(row, noise)
            if i in exact:
                (holds, value), reciprocal = exact[i], root.reciprocals[j] / length
                z = (value - x[i] - length * dot(row[:j], noise[:j])) * reciprocal
                noise[j], found[i] = where(holds, z, noise[j]), where(holds, value, found[i])
                log_density += where(holds, log(reciprocal) - 0.5 * z * z - LOG_ROOT_TWO_PI, 0)
        return found, log_density


def _noisy_span(noise: Expr, normals: Iterator[Expr]) -> Expr:
    """Return the step's length on a clock with gamma noise."""
    shape = minimum(_LENGTH / (noise * noise), _NO_NOISE)
    drawn = variates.gamma(shape, list(islice(normals, variates.NORMALS_FOR_A_GAMMA)))
    return where(_LENGTH > 0, _LENGTH * drawn, 0)
