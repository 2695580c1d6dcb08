"""Three ways to hold the joint law of the states and of a random parameter.

Each can `advance` in time, `change` at events, `remember` where an increment begins, `weigh` a
value and return its likelihood, and give a `sample`. One column at most may be an increment.
"""

from itertools import product

import numpy as np
from scipy import linalg, stats
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from tests.reference.dynamics import normal_nodes
from tests.reference.formulas import names_in, value
from tests.reference.series import SAME_TIME, OutOfReachError

# A solver sees any pulse that lasts longer than this.
_LONGEST_STEP = 0.05
STATIONARY = "stationary"


def _solved(slope, start, end, y, **options):
    def flat(time, values):
        # Covariates jump at the ends.
        inside = min(max(time, start + 2 * SAME_TIME), end - 2 * SAME_TIME)
        return slope(inside, values.reshape(y.shape)).ravel()

    found = solve_ivp(
        flat, (start, end), y.ravel(), t_eval=[end], max_step=_LONGEST_STEP, **options
    )
    if not found.success:
        raise OutOfReachError(found.message)
    return found.y[:, -1].reshape(y.shape)


def _stacked(columns, size):
    return np.column_stack([np.broadcast_to(column, size) for column in columns]).astype(float)


def picked(parameters, cases):
    return {name: x[cases] if np.ndim(x) else x for name, x in parameters.items()}


def law_of(spec, names):
    """A frozen normal or lognormal law."""
    if "mean" in spec:
        return stats.norm(value(spec["mean"], names), value(spec["sd"], names))
    return stats.lognorm(value(spec["log_sd"], names), scale=value(spec["median"], names))


def _steady_state(dynamics, time, parameters):
    def drift(x):
        return dynamics.drift(dynamics.named(time, parameters, x))

    return fsolve(drift, np.ones(len(dynamics.states)), xtol=1e-9)


class Cloud:
    """An ODE from each node of its random start and its random parameter, by SciPy's LSODA."""

    width = 0.0

    def __init__(self, dynamics, initial, inputs, fineness):
        self._dynamics, laws = dynamics, [x for x in initial if isinstance(x, dict)]
        count = 1 + round(20 * fineness) * (1 if laws and len(dynamics.parameters(2)[1]) > 1 else 3)
        parameters, weights = dynamics.parameters(count)
        nodes, masses = normal_nodes(count) if laws else (np.zeros(1), np.ones(1))
        cases, places = np.transpose(list(product(range(len(weights)), range(len(nodes)))))
        self._parameters, self._weights = (
            picked(parameters, cases),
            weights[cases] * masses[places],
        )
        names, chances = inputs | self._parameters, stats.norm.cdf(nodes[places])
        if STATIONARY in initial:
            steady = (_steady_state(dynamics, inputs["t"], picked(parameters, c)) for c in cases)
            self._x = np.array(list(steady))
        else:
            starts = [
                law_of(x, names).ppf(chances) if isinstance(x, dict) else value(x, names)
                for x in initial
            ]
            self._x = _stacked(starts, len(cases))
        self.remember(None)

    def _named(self, time, x):
        return self._dynamics.named(time, self._parameters, x.T)

    def advance(self, start, end):
        dynamics = self._dynamics
        has_floor = np.isin(dynamics.states, dynamics.nonnegative)

        def slope(time, x):
            drift = _stacked(dynamics.drift(self._named(time, x)), len(x))
            # The last ten-thousandth drains gently, so that the solver meets no jump at zero.
            return np.where(has_floor & (drift < 0), drift * np.clip(1e4 * x, 0, 1), drift)

        band = dict.fromkeys(("lband", "uband"), len(dynamics.states) - 1)
        self._x = _solved(slope, start, end, self._x, method="LSODA", rtol=1e-6, atol=1e-7, **band)

    def change(self, happenings):
        names = self._named(happenings[0].time, self._x)
        self._x = _stacked(self._dynamics.after(happenings, names), len(self._x))

    def remember(self, column):
        self._before = self._x

    def weigh(self, time, column, y):
        now, before = (self._named(time, x) for x in (self._x, self._before))
        weights = self._weights * column.likelihood(y, now, before, self.width)
        self._weights = weights / weights.sum()
        return weights.sum()

    def sample(self, time, size, rng):
        cases = rng.choice(len(self._x), size, p=self._weights)
        # Somewhere between a node and its neighbour, so that quantiles do not go in steps.
        shares = rng.uniform(-0.5, 0.5, (size, 1))
        others = (cases + np.sign(shares[:, 0]).astype(int)).clip(0, len(self._x) - 1)
        between = (x[cases] + abs(shares) * (x[others] - x[cases]) for x in (self._x, self._before))
        return [self._dynamics.named(time, picked(self._parameters, cases), x.T) for x in between]


class Gaussian:
    """A Kalman filter at each node. The states are followed by their remembered copies.

    Where the drift does not change with time, a step is a matrix exponential (Van Loan 1978).
    """

    width = 0.0

    def __init__(self, dynamics, initial, inputs, fineness):
        self._dynamics, self._size = dynamics, len(initial)
        self._parameters, self._weights = dynamics.parameters(1 + round(40 * fineness))
        nodes, names = len(self._weights), inputs | self._parameters
        means = [law_of(x, names).mean() if isinstance(x, dict) else x for x in initial]
        variances = [law_of(x, names).var() if isinstance(x, dict) else 0 for x in initial]
        if STATIONARY in initial:
            offset, slopes, noise = self._linear_system(inputs["t"])
            mean = np.linalg.solve(slopes, -offset[:, :, None])[:, :, 0]
            covariance = np.array(list(map(linalg.solve_continuous_lyapunov, slopes, -noise)))
        else:
            mean = _stacked([value(x, names) for x in means], nodes)
            covariance = _stacked(variances, nodes)[:, :, None] * np.eye(self._size)
        self._mean, self._covariance = np.tile(mean, 2), np.tile(covariance, (2, 2))

    def _named(self, time, x):
        return self._dynamics.named(time, self._parameters, x)

    def _affine(self, function, size):
        """The offsets and slopes, at each node, of a function from a vector to a list."""
        offset, *moved = (
            _stacked(function(x), len(self._weights)) for x in np.eye(size + 1, size, -1)
        )
        return offset, np.stack(moved, axis=2) - offset[:, :, None]

    def _linear_system(self, time):
        dynamics, size = self._dynamics, self._size
        offset, slopes = self._affine(lambda x: dynamics.drift(self._named(time, x)), size)
        variances = dynamics.variances(self._named(time, np.zeros(size)))
        return offset, slopes, _stacked(variances, len(offset))[:, :, None] * np.eye(size)

    def _move(self, offset, slopes, noise=0.0):
        size, whole = self._size, np.tile(np.eye(2 * self._size), (len(offset), 1, 1))
        whole[:, :size, :size] = slopes
        self._mean = np.einsum("nij,nj->ni", whole, self._mean)
        self._mean[:, :size] += offset
        self._covariance = whole @ self._covariance @ whole.mT
        self._covariance[:, :size, :size] += noise

    def advance(self, start, end):
        times = start + (end - start) * np.linspace(
            0.001, 0.999, 2 + int((end - start) / _LONGEST_STEP)
        )
        first, *others = map(self._linear_system, times)
        if all(np.array_equal(a, b) for other in others for a, b in zip(first, other, strict=True)):
            self._move(*self._by_exponential(*first, end - start))
        else:
            self._move(*self._by_solver(start, end))

    def _by_exponential(self, offset, slopes, noise, span):
        size = self._size
        pushed = np.pad(
            np.concatenate([slopes, offset[:, :, None]], axis=2), [(0, 0), (0, 1), (0, 0)]
        )
        moved = linalg.expm(pushed * span)[:, :size]
        blocks = linalg.expm(np.block([[-slopes, noise], [0 * noise, slopes.mT]]) * span)
        return moved[:, :, size], moved[:, :, :size], moved[:, :, :size] @ blocks[:, :size, size:]

    def _by_solver(self, start, end):
        size = self._size

        def slope(time, y):
            offset, slopes, noise = self._linear_system(time)
            found = slopes @ y
            found[:, :, 0] += offset
            found[:, :, -size:] += found[:, :, -size:].mT + noise
            return found

        begun = np.tile(np.eye(size, 1 + 2 * size, 1), (len(self._weights), 1, 1))
        y = _solved(slope, start, end, begun, rtol=1e-7, atol=1e-9)
        return y[:, :, 0], y[:, :, 1:-size], y[:, :, -size:]

    def change(self, happenings):
        time = happenings[0].time
        self._move(
            *self._affine(
                lambda x: self._dynamics.after(happenings, self._named(time, x)), self._size
            )
        )

    def remember(self, column):
        size = self._size
        self._mean = np.tile(self._mean[:, :size], 2)
        self._covariance = np.tile(self._covariance[:, :size, :size], (2, 2))

    def weigh(self, time, column, y):
        def both(x):
            return [self._named(time, half) for half in np.split(x, 2)]

        offset, slopes = self._affine(lambda x: [column.expected(*both(x))], 2 * self._size)
        sd = 0 if column.is_direct else column.setting("sd", *both(np.zeros(2 * self._size)))
        shared = (self._covariance @ slopes.mT)[:, :, 0]
        variance = (slopes[:, 0] * shared).sum(axis=1) + sd**2
        miss = y - offset[:, 0] - (slopes[:, 0] * self._mean).sum(axis=1)
        self._mean = self._mean + shared * (miss / variance)[:, None]
        self._covariance -= shared[:, :, None] * shared[:, None] / variance[:, None, None]
        weights = self._weights * stats.norm.pdf(miss, scale=np.sqrt(variance))
        self._weights = weights / weights.sum()
        return weights.sum()

    def sample(self, time, size, rng):
        cases = rng.choice(len(self._weights), size, p=self._weights)
        values, vectors = np.linalg.eigh(self._covariance)
        shocks = np.sqrt(values.clip(0))[cases] * rng.standard_normal((size, 2 * self._size))
        x = self._mean[cases] + np.einsum("nij,nj->ni", vectors[cases], shocks)
        parameters = picked(self._parameters, cases)
        return [self._dynamics.named(time, parameters, half) for half in np.split(x.T, 2)]


class Lattice:
    """The forward equation of a chain on a lattice: of counts, or of one noisy state's grid.

    On a grid, the chain steps up and down at rates that match the drift and the variance (Kushner
    and Dupuis), and is reflected at the ends. `_mass` is cases by points, where a case is a node
    of the random parameter together with a remembered value.
    """

    _LOWEST, _HIGHEST, _MOST_AT_EDGE = -9.0, 45.0, 1e-4

    def __init__(self, dynamics, initial, inputs, fineness):
        self._dynamics, size = dynamics, len(initial)
        self.width = 0.0 if dynamics.jumps else 0.3 / fineness
        self._axis = np.arange(self._HIGHEST if size == 1 else 30.0)
        if not dynamics.jumps:
            lowest = 0 if dynamics.nonnegative and not dynamics.reactions else self._LOWEST
            self._axis = np.arange(lowest + self.width / 2, self._HIGHEST, self.width)
        self._shape = (len(self._axis),) * size
        self._x = np.array(list(product(self._axis, repeat=size))).T
        self._all_parameters, weights = dynamics.parameters(1 + round(10 * fineness))
        self._nodes, self._before = np.arange(len(weights)), self._x[:, None]
        self._mass = weights[:, None] * self._first_mass(initial, inputs)

    @property
    def _parameters(self):
        return picked(self._all_parameters, self._nodes[:, None])

    def _named(self, time, x=None):
        return self._dynamics.named(time, self._parameters, self._x if x is None else x)

    def _first_mass(self, initial, inputs):
        names, mass, step = inputs | self._parameters, 1.0, self.width or 1.0
        if STATIONARY in initial:  # In one dimension, the flows between neighbours balance.
            (_, up), (_, down) = self._rates(inputs["t"], self._parameters)
            ratios = np.maximum(up[..., :-1], 1e-9) / np.maximum(down[..., 1:], 1e-9)
            logs = np.cumsum(np.log(np.insert(ratios, 0, 1.0, axis=-1)), axis=-1)
            mass = np.exp(logs - logs.max(axis=-1, keepdims=True))
            return mass / mass.sum(axis=-1, keepdims=True)
        for x, spec in zip(self._x, initial, strict=True):
            if isinstance(spec, dict):
                law, is_lowest = law_of(spec, names), x == self._axis[0]
                mass = mass * (law.cdf(x + step / 2) - law.cdf(x - step / 2) * ~is_lowest)
            else:
                start = value(spec, names) if self.width else np.round(value(spec, names))
                start = np.maximum(start, self._axis[0])
                mass = mass * np.maximum(1 - np.abs(x - start) / step, 0)
        return mass

    def _rates(self, time, parameters):
        """Pairs of a move, in points along each axis, and its rate."""
        dynamics = self._dynamics
        names, zeros = dynamics.named(time, parameters, self._x), 0 * self._x[0]
        if dynamics.jumps:
            return [
                (dynamics.changes(r), value(r["rate"], names) + zeros) for r in dynamics.reactions
            ]
        [drift], [variance] = dynamics.drift(names), dynamics.variances(names)
        spread, push = variance / self.width**2 / 2 + zeros, drift / self.width / 2
        # Where the drift outweighs the noise no rate may be negative, which adds a little noise.
        spread = np.maximum(spread, np.abs(push))
        return [([1], spread + push), ([-1], spread - push)]

    def advance(self, start, end):
        parameters, points = self._parameters, self._x.shape[1]
        strides = [len(self._axis) ** power for power in reversed(range(len(self._x)))]
        places = np.array(np.unravel_index(np.arange(points), self._shape)).T
        moves = [np.array(move, dtype=int) for move, _ in self._rates(start, parameters)]
        stays_in = [((places + m >= 0) & (places + m < len(self._axis))).all(axis=1) for m in moves]

        def slope(time, mass):
            found = np.zeros_like(mass)
            for (_, rate), move, is_in in zip(
                self._rates(time, parameters), moves, stays_in, strict=True
            ):
                flow = mass * (rate * is_in)
                found += np.roll(flow, move @ strides, axis=1) - flow
            return found

        # A fine grid is stiff, and its Jacobian is tridiagonal.
        solver = {"method": "LSODA", "lband": 1, "uband": 1} if self.width else {"method": "RK23"}
        mass = _solved(slope, start, end, self._mass, rtol=1e-3, atol=1e-7, **solver)
        self._mass = mass.clip(0)
        is_edge = (self._x >= self._axis[-1]).any(axis=0) | (self._x[0] < self._LOWEST + 1)
        if self._mass[:, is_edge].sum() > self._MOST_AT_EDGE * (self.width or 1):
            raise OutOfReachError("the states reach the lattice's edge")

    def change(self, happenings):
        """Mass that lands between two points is shared by them."""
        after, shape = (
            self._dynamics.after(happenings, self._named(happenings[0].time)),
            self._mass.shape,
        )
        places = [(np.broadcast_to(x, shape) - self._axis[0]) / (self.width or 1) for x in after]
        lower, shares = np.divmod(np.clip(places, 0, len(self._axis) - 1), 1)
        cases, moved = np.indices(shape)[0], np.zeros(shape)
        for target, share in ((lower, 1 - shares[0]), (lower + 1, shares[0])):
            points = np.ravel_multi_index(target.astype(int), self._shape, mode="clip")
            np.add.at(moved, (cases, points), self._mass * share)
        self._mass = moved

    def remember(self, column):
        """Split each node's mass by the one state that the column counts."""
        read = names_in(column.spec.get("of", column.name)) | names_in(column.spec.get("size"))
        [counted] = [
            x for state, x in zip(self._dynamics.states, self._x, strict=True) if state in read
        ]
        by_node = {node: self._mass[self._nodes == node].sum(axis=0) for node in set(self._nodes)}
        cases = [(n, x, mass * (counted == x)) for n, mass in by_node.items() for x in self._axis]
        nodes, values, masses = zip(*(case for case in cases if case[2].sum() > 1e-7), strict=True)
        self._nodes, self._mass = np.array(nodes), np.array(masses)
        self._before = np.tile(np.array(values)[:, None], (len(self._x), 1, 1))

    def weigh(self, time, column, y):
        now, before = self._named(time), self._named(time, self._before)
        if column.is_direct:  # It gives the state itself, even where that is below zero.
            now |= zip(self._dynamics.states, self._x, strict=True)
        mass = self._mass * column.likelihood(y, now, before, self.width)
        self._mass = mass / mass.sum()
        return mass.sum()

    def sample(self, time, size, rng):
        chosen = rng.choice(self._mass.size, size, p=self._mass.ravel() / self._mass.sum())
        cases, points = np.unravel_index(chosen, self._mass.shape)
        before = np.broadcast_to(self._before, (len(self._x), *self._mass.shape))[:, cases, points]
        parameters = picked(self._all_parameters, self._nodes[cases])
        return [self._dynamics.named(time, parameters, x) for x in (self._x[:, points], before)]
