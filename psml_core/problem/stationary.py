"""The long-run law of some states, where it can be had exactly.

States that act on each other need a linear drift and noise that does not depend on them: their law
is normal, and solves Lyapunov's equation. A state on its own may follow any equation, since its
density is exp(∫ 2f/G) / G. A count that moves by one has as much flow up as down.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from psml_core.arrays import Floats, Integers
from psml_core.codegen.derivative import is_linear, jacobian
from psml_core.codegen.expr import ZERO, evaluate, maximum, nodes, substitute, symbols, total
from psml_core.codegen.matrix import nonzero
from psml_core.errors import InputError, quote
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.expressions.parser import DELAY, TIME
from psml_core.model.model import Model
from psml_core.problem.start_law import IDENTITY, Law, Link, Normals

REMEDY = "Give it a value or a law of its own, or let it settle from an earlier data.start"
_POINTS, _ZOOMS = 2049, 12
# The most that the linear systems for covariances hold at once.
_LYAPUNOV_VALUES = 2**22
# Those systems grow with the fourth power of the states, so beyond this SciPy solves each in turn.
_MOST_STACKED = 12
_COUNTS = 2**8, 2**12, 2**16, 2**22
# In log density: what is left out, and what the ends of the widest range must have fallen by.
_NEGLIGIBLE, _VANISHED = 45.0, 15.0


def stationary_laws(model: Model, marked: list[str]) -> Iterator[Law]:
    places, is_marked = model.places, set(marked)
    shared = {
        state: {model.states[j]: row[j] for j in nonzero(row) if model.states[j] in is_marked}
        for state in marked
        for row in [model.covariance[places[state]]]
    }
    reads = {
        state: symbols([model.drift[places[state]], *shared[state].values()]) for state in marked
    }
    for state, read in reads.items():
        if any(node.op == DELAY for node in nodes([model.drift[places[state]]])):
            _refuse(
                state,
                "psml does not find the stationary law of an equation with a delay, unless a map "
                "has its past values as states",
            )
        if TIME in read:
            _refuse(state, "its equation depends on the time, so it has no stationary law")
        if others := [s for s in model.states if s in read and s not in is_marked]:
            _refuse(
                state, f"its equation depends on {quote(others[0])}, which is not stationary too"
            )

    def is_linked(a: str, b: str) -> bool:
        return b in shared[a] or a in reads[b] or b in reads[a]

    left = list(marked)
    while left:
        group = [left.pop(0)]
        for state in group:  # The list grows as it is read.
            group += [other for other in left if is_linked(state, other)]
            left = [other for other in left if not is_linked(state, other)]
        yield _law_of(model, group)


def _refuse(state: str, reason: str) -> None:
    raise InputError(f"{reason}. {REMEDY}.", f"initial.{state}")


def _law_of(model: Model, group: list[str]) -> Law:
    places = [model.states.index(state) for state in group]
    drift = [model.drift[i] for i in places]
    noise = [model.covariance[i][j] for i in places for j in places]
    changed = {
        s for r in model.reactions for s in [*r.change, *(r.effect.states if r.effect else ())]
    }
    if model.jumps and not changed.isdisjoint(group):
        return _count_law(model, group)
    is_normal = not model.is_map or model.has_gaussian_steps
    if is_normal and is_linear(drift, group) and symbols(noise).isdisjoint(group):
        slopes = [slope for row in jacobian(drift, group) for slope in row]
        pushes = substitute(drift, dict.fromkeys(group, ZERO))
        return _Linear(places, pushes + slopes + noise, model.step or 0.0)
    if model.is_map:
        _refuse(
            group[0], "psml finds the stationary law of a map only if that is linear and normal"
        )
    if group[1:] or noise[0].equals(0):
        _refuse(
            group[0],
            "psml finds the stationary law of one noisy state, or of states with a linear drift "
            f"and noise that does not depend on them, which {' and '.join(map(quote, group))} are "
            "not",
        )
    return _Scalar(places, drift + noise, group[0], group[0] in model.nonnegative)


def _count_law(model: Model, group: list[str]) -> Law:
    state = group[0]
    acting = [reaction for reaction in model.reactions if reaction.change.get(state)]
    if (
        group[1:]
        or state not in model.jumping
        or any(abs(r.change[state]) != 1 or not r.noise.equals(0) for r in acting)
    ):
        _refuse(
            state,
            "with jump dynamics psml finds the stationary law of one count that rises and falls "
            "by 1, with no noise on its rates",
        )
    rates = [
        total(maximum(r.rate, 0) for r in acting if r.change[state] == sign) for sign in (1, -1)
    ]
    return _BirthDeath([model.states.index(state)], rates, state)


def _distinct(columns: list[Any], series: int) -> tuple[Floats, Integers]:
    """Most series share their values, and so their law."""
    if not any(map(np.ndim, columns)):
        return np.array([columns], dtype=float), np.zeros(series, dtype=np.int64)
    table = np.column_stack([np.broadcast_to(column, series) for column in columns])
    rows, which = np.unique(table, axis=0, return_inverse=True)
    return rows, which.ravel()


@dataclass(frozen=True)
class _Linear(Law):
    """The formulas are the drift at zero, then its slopes, then the noise's covariance.

    It is the law of Euler's chain with this `step`, which is 0 for continuous time.
    """

    step: float

    @property
    def is_random(self) -> bool:
        """Without noise it is the steady state."""
        return bool(nonzero(self.formulas[-(len(self.states) ** 2) :]))

    def normals(self, values: Mapping[str, Any], series: int) -> Normals:
        size, unit = len(self.states), np.eye(len(self.states))
        if size == 1:  # The same in closed form, since a Kalman filter asks at every evaluation.
            push, slope, noise = (x + np.zeros(series) for x in evaluate(self.formulas, values))
            damping = -slope * (2 + self.step * slope)
            mean = np.where(damping > 0, -push / slope, np.nan)
            return Normals(mean[:, None], (noise / damping)[:, None, None], [IDENTITY])
        places = nonzero(self.formulas)
        found = evaluate([self.formulas[i] for i in places], values)
        table = np.zeros((max(map(np.size, found), default=1), len(self.formulas)))
        for i, column in zip(places, found, strict=True):
            table[:, i] = column
        is_stable = np.isfinite(table).all(axis=1)
        slopes, noise = np.nan_to_num(table[:, size:]).reshape(-1, 2, size, size).swapaxes(0, 1)
        rates = np.linalg.eigvals(slopes)
        growths = rates.real + self.step / 2 * np.abs(rates) ** 2
        is_stable &= growths.max(axis=1) < -1e-12 * np.abs(rates).max(axis=1)
        slopes = np.where(is_stable[:, None, None], slopes, -unit / (1 + self.step))
        means = np.where(is_stable[:, None], _solved(slopes, -table[:, :size]), np.nan)
        covariances = self._covariances(slopes, noise) if noise.any() else noise
        return Normals(
            np.broadcast_to(means, (series, size)),
            np.broadcast_to(covariances, (series, size, size)),
            [IDENTITY] * size,
        )

    def _covariances(self, slopes: Floats, noises: Floats) -> Floats:
        """Solve Lyapunov's equation, A P + P Aᵀ + step A P Aᵀ = -G."""
        if (size := len(self.states)) <= _MOST_STACKED:  # As a linear system in the entries of P.
            parts = 1 + len(slopes) * size**4 // _LYAPUNOV_VALUES
            pairs = zip(np.array_split(slopes, parts), np.array_split(noises, parts), strict=True)
            found = [_solved(self._lyapunov(a), -g.reshape(len(a), size * size)) for a, g in pairs]
            return np.concatenate(found).reshape(noises.shape)
        from scipy.linalg import solve_continuous_lyapunov

        # With W = (I + step A / 2)⁻¹ it is (W A) P + P (W A)ᵀ = -W G Wᵀ.
        inverses = np.linalg.inv(np.eye(size) + self.step / 2 * slopes)
        pairs = zip(inverses @ slopes, inverses @ noises @ inverses.mT, strict=True)
        return np.array([solve_continuous_lyapunov(a, -g) for a, g in pairs])

    def _lyapunov(self, slopes: Floats) -> Floats:
        unit = np.eye(len(self.states))
        left, right = np.kron(slopes, unit), np.kron(unit, slopes)
        return left + right + self.step * left @ right if self.step else left + right


def _solved(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0])


@dataclass(frozen=True)
class _Domain:
    """A state as a function of an unbounded coordinate, which is followed as far as `reach`."""

    state: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    reach: float


_LINE = _Domain(np.sinh, np.cosh, np.arcsinh, 60)
_HALF_LINE = _Domain(np.exp, np.exp, np.log, 150)
_UNIT_INTERVAL = _Domain(expit, lambda u: expit(u) * expit(-u), logit, 30)


@dataclass(frozen=True)
class _OfOneState(Law):
    name: str

    @abstractmethod
    def _quantiles(self, values: dict[str, float]) -> Link | None: ...
    def normals(self, values: Mapping[str, Any], series: int) -> Normals:
        names = sorted(symbols(self.formulas) - {self.name})
        rows, which = _distinct([values[name] for name in names], series)
        tables = [self._quantiles(dict(zip(names, row, strict=True))) for row in rows]
        mean = np.array([np.nan if table is None else 0.0 for table in tables])[which]
        return Normals(mean[:, None], np.ones((series, 1, 1)), [_Tabulated(tables, which)])


class _BirthDeath(_OfOneState):
    """The formulas are the rates up and down, whose flows balance between neighbouring counts."""

    def _quantiles(self, values: dict[str, float]) -> Link | None:
        for size in _COUNTS:
            counts = np.arange(size, dtype=float)
            up, down = (
                x + 0 * counts for x in evaluate(self.formulas, values | {self.name: counts})
            )
            rises = np.where(np.cumprod(up[:-1] > 0), np.log(up[:-1] / down[1:]), -np.inf)
            heights = np.append(0, np.cumsum(rises))
            heights -= heights.max()
            if up[0] > 0 and heights[-1] < -_NEGLIGIBLE:
                mass = np.cumsum(np.exp(heights))
                return _Counts(ndtri(mass / mass[-1]))
        return None


class _Counts(Link):
    def __init__(self, scores: Floats) -> None:
        self._scores = scores

    def state(self, normal: Floats) -> Floats:
        return np.searchsorted(self._scores, normal).astype(float)


@dataclass(frozen=True)
class _Scalar(_OfOneState):
    """The formulas are the drift and the variance."""

    is_nonnegative: bool

    def _domain(self, values: dict[str, float]) -> _Domain:
        """Where its noise vanishes, a state cannot pass."""
        variance = evaluate(self.formulas[1:], values | {self.name: np.array([0.0, 1.0])})[0]
        ends = np.broadcast_to(variance, 2)
        if not ends.any():
            return _UNIT_INTERVAL
        return _HALF_LINE if self.is_nonnegative or not ends[0] > 0 else _LINE

    def _quantiles(self, values: dict[str, float]) -> Link | None:
        from scipy.integrate import cumulative_simpson

        domain = self._domain(values)
        low, high = -domain.reach, domain.reach
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _POINTS)
            heights = self._log_density(values, domain, grid)
            if np.isnan(heights).any():
                return None
            inside = np.flatnonzero(heights > -_NEGLIGIBLE)
            if inside[-1] - inside[0] > _POINTS / 2:
                break
            low, high = grid[np.clip(inside[[0, -1]] + [-2, 2], 0, _POINTS - 1)]
        if heights[[0, -1]].max() > -_VANISHED:
            return None
        density = np.exp(heights)
        below, above = (cumulative_simpson(x, initial=0) for x in (density, density[::-1]))
        scores = np.where(
            below < below[-1] / 2, ndtri(below / below[-1]), -ndtri(above[::-1] / above[-1])
        )
        # Between two modes the mass may not grow at all.
        kept = np.abs(scores) < 8
        kept[kept] = np.diff(np.maximum.accumulate(scores[kept]), prepend=-np.inf) > 1e-12
        mass = below[-1] * (grid[1] - grid[0])
        slopes = np.exp(-(scores[kept] ** 2) / 2 - LOG_ROOT_TWO_PI) * mass / density[kept]
        return _Quantiles(domain, scores[kept], grid[kept], slopes)

    def _log_density(self, values: dict[str, float], domain: _Domain, grid: Floats) -> Floats:
        """Of the coordinate, less its largest value."""
        points = np.linspace(grid[0], grid[-1], 2 * len(grid) - 1)
        drift, variance = evaluate(self.formulas, values | {self.name: domain.state(points)})
        slopes = np.clip(2 * drift / variance * domain.slope(points), -1e100, 1e100)
        rises = (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) * (grid[1] - grid[0]) / 6
        rises += np.diff(np.log(domain.slope(points) / variance)[::2])
        # Summed outwards from a peak, or the far tails would swamp its digits.
        peak = int(np.argmax(np.append(True, rises > 0) & np.append(rises <= 0, True)))
        left, right = -np.cumsum(rises[:peak][::-1])[::-1], np.cumsum(rises[peak:])
        heights = np.concatenate([left, [0], right])
        return np.asarray(heights - heights.max())


class _Quantiles(Link):
    """From normal scores to the state. Beyond the table the coordinate goes on straight."""

    def __init__(
        self, domain: _Domain, scores: Floats, coordinates: Floats, slopes: Floats
    ) -> None:
        from scipy.interpolate import CubicHermiteSpline

        self._domain, chords = domain, np.diff(coordinates) / np.diff(scores)
        # Steeper than this, a cubic could turn back.
        slopes = np.minimum(
            slopes, 3 * np.minimum(np.append(chords, np.inf), np.append(np.inf, chords))
        )
        ends = coordinates[[0, -1]] + np.array([-1, 1]) * slopes[[0, -1]]
        scores = np.concatenate([scores[:1] - 1, scores, scores[-1:] + 1])
        coordinates = np.concatenate([ends[:1], coordinates, ends[1:]])
        slopes = np.pad(slopes, 1, "edge")
        self._forth = CubicHermiteSpline(scores, coordinates, slopes)
        self._back = CubicHermiteSpline(coordinates, scores, 1 / slopes)

    def state(self, normal: Floats) -> Floats:
        return self._domain.state(self._forth(normal))

    def slope(self, normal: Floats) -> Floats:
        return np.asarray(self._domain.slope(self._forth(normal)) * self._forth(normal, 1))

    def inverse(self, state: Floats) -> Floats:
        return np.asarray(self._back(self._domain.inverse(state)))


class _Tabulated(Link):
    """Series i has the link `tables[which[i]]`."""

    def __init__(self, tables: list[Link | None], which: Integers) -> None:
        self._tables, self._which = tables, which

    def _each(self, method: str, values: Floats) -> Floats:
        found = np.full(values.shape, np.nan)
        for n, table in enumerate(self._tables):
            if table is not None:
                found[self._which == n] = getattr(table, method)(values[self._which == n])
        return found

    def state(self, normal: Floats) -> Floats:
        return self._each("state", normal)

    def slope(self, normal: Floats) -> Floats:
        return self._each("slope", normal)

    def inverse(self, state: Floats) -> Floats:
        return self._each("inverse", state)
