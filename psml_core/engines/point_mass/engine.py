"""The point-mass filter (Bucy & Senne 1971; Kitagawa 1987), for a chain with one hidden state.

The hidden state's law is held as weights w on an even grid of nodes x. A step is normal, so

    w'(x') = h Σ w(x) p(exact values | x) N(x'; m(x), s(x)²) p(noisy values | x'),

and the sum of w' is the row's likelihood. With a spacing h below s this trapezoidal rule is right
to many digits, and it takes no random numbers. That suits stochastic volatility, where a particle
filter is noisy and no sampler can steer. It fails where a step's noise is tiny beside the state's
own spread, since the nodes are then too few; a finer `order` shows that.
"""

import math

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound
from psml_core.codegen.routine import LANES
from psml_core.engines.base import (
    LARGEST,
    RELATIVE_MEAN,
    REPORT_COLUMNS,
    Engine,
    Inspection,
    Offer,
    Predictions,
    Request,
    Traits,
)
from psml_core.engines.point_mass import routines
from psml_core.engines.point_mass.filter import Mesh, filter_gaps
from psml_core.kernels.design import Design, exponential_kernel
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping

# The spacing in sds is the first over the order. The log of the least weight that is kept, and the
# most nodes, are the order times the others.
_SPACING, _DEPTH, _NODES = 4.0, 5.0, 12 * LANES
# Far from the maximum the noise may be tiny, and a rough fit need not follow it.
_ROUGH_ORDER, _ROUGH_NODES = 3.5, 12 * LANES
# The outer products of fewer rows' scores are too rough to climb by.
_ENOUGH_FOR_SCORES = 100
# Steps between two chances to cancel.
_BLOCK = 4096
# In kernel instructions: what the loop itself does for a pack of nodes in a step.
_WORK_PER_PACK = 400


class PointMass(Engine):
    title, names = "grid", ["grid"]

    @classmethod
    def offer(cls, request: Request) -> Offer:
        design, stepping = request.workspace.design, request.sampling.stepping
        if request.is_population or request.method.paths or _hidden_state(design, stepping) is None:
            return Offer(None)
        sampling = Sampling("grid", 1, stepping, resample=False)
        return Offer(sampling, "the chain has one hidden state, which a grid of its values follows")

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        return Traits(
            has_kinks=design.problem.model.switches_on_states,
            gives_residuals=bool(design.is_end.sum() >= _ENOUGH_FOR_SCORES),
            needs_grid=True,
            has_nodes=True,
        )

    def __init__(
        self, workspace: Workspace, sampling: Sampling, seed: Seed, reused: bool = True
    ) -> None:
        super().__init__(workspace, sampling, seed)
        design, data, stepping = workspace.design, self.data, sampling.stepping
        hidden = _hidden_state(design, stepping)
        assert hidden is not None
        self._hidden, self.grid = hidden, design.grid(stepping)
        in_roots = data.model.states[hidden] in data.model.nonnegative
        scheme, ends = design.scheme(stepping, design.equations), self.grid.ends
        self._kernels = predict, weigh, spread = (
            scheme.kernel("prediction", lambda: routines.prediction(scheme, hidden, in_roots)),
            scheme.kernel("weighing", lambda: routines.weighing(design.equations, hidden)),
            routines.spreading_kernel(),
        )
        order = _ROUGH_ORDER if sampling.is_rough else sampling.order
        size = _ROUGH_NODES if sampling.is_rough else _NODES * sampling.order
        after = data.exact_states(ends)
        self._mesh = Mesh(
            predict=predict.address,
            weigh=weigh.address,
            spread=spread.address,
            exponential=exponential_kernel().address,
            logarithm=routines.logarithm_kernel().address,
            theta=np.zeros(len(data.parameters) + 2),
            rows=np.ascontiguousarray(design.equations.rows(data, ends)),
            steps=self.grid.steps,
            first_step=self.grid.first_step,
            before=np.roll(after, 1, axis=0),
            after=after,
            spacing=_SPACING / order,
            depth=_DEPTH * order,
            in_roots=in_roots,
            nodes=np.zeros(size),
            log_weights=np.zeros(size),
            weights=np.zeros(size),
            means=np.zeros(size),
            sds=np.zeros(size),
            log_widths=np.zeros(size),
            sources=np.zeros((LANES, routines.SOURCE_WIDTH)),
            largest=np.zeros(1),
            scratch=max((kernel.scratch(LANES) for kernel in self._kernels), key=len),
            logliks=np.zeros(len(ends)),
            counts=np.zeros(2, dtype=np.int64),
        )
        self._filter = bound(filter_gaps, self._mesh, 0, 0, 0)

    def evaluate(self) -> tuple[float, float]:
        mesh, theta, series = self._mesh, self.arguments[:-1], self.grid.series
        mesh.theta[: len(theta)], mesh.logliks[:], mesh.counts[:] = theta, 0, 0
        firsts = np.flatnonzero(self.grid.opens_series)
        starts, log_weights = self._starts(theta)
        mesh.before[firsts], count = starts[series[firsts], 0], 1
        for first, stop in zip(firsts.tolist(), [*firsts[1:].tolist(), len(series)], strict=True):
            count = len(log_weights) if count else 0
            mesh.nodes[:count] = starts[series[first], :count, self._hidden]
            mesh.log_weights[:count] = log_weights[:count]
            for begun in range(first, stop, _BLOCK):
                self.workspace.checkpoint()
                count = count and self._filter(mesh, begun, min(begun + _BLOCK, stop), count)
        (packs, densities), (predict, weigh, spread) = mesh.counts.tolist(), self._kernels
        self.tally.evaluations += 1
        self.tally.work += packs * _WORK_PER_PACK + spread.work(1, densities, 0)
        self.tally.work += predict.work(packs, 1, 1) + weigh.work(packs, 0, 1)
        return float(mesh.logliks.sum()), 0.0

    def predictions(self, thetas: Floats) -> Predictions:
        """With each row's log-likelihood as a residual of variance 1, Fisher scoring is BHHH."""
        rows = np.empty((len(self.grid.ends), len(thetas)))
        for column, theta in zip(rows.T, thetas, strict=True):
            self.at(theta)
            column[:] = self._mesh.logliks
        return Predictions(rows.sum(axis=0), rows, np.ones_like(rows))

    def _starts(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the starts as (series, nodes, states), and the nodes' log weights."""
        initial, named = self.data.initial, self.data.named(theta)
        if not initial.laws:
            starts = initial.states(named)[:, None].repeat(LANES, axis=1)
            return starts, np.full(LANES, -math.log(LANES))
        reach = math.sqrt(2 * self._mesh.depth)
        z = np.linspace(-reach, reach, len(self._mesh.nodes))
        normals = np.broadcast_to(z[:, None], (len(initial.observed), len(z), 1))
        return initial.law(named).draws(normals), -0.5 * z * z - np.log(np.exp(-0.5 * z * z).sum())

    def inspect(self, theta: Floats) -> Inspection:
        found = super().inspect(theta)
        by_gap = np.zeros((len(self.grid.ends), len(REPORT_COLUMNS)))
        by_gap[:, LARGEST], by_gap[:, RELATIVE_MEAN] = self._mesh.logliks, 1
        return found._replace(by_gap=by_gap)


def _hidden_state(design: Design, stepping: Stepping) -> int | None:
    """Return the one state that is never given, if this filter can follow it."""
    problem = design.problem
    model, initial = problem.model, problem.initial
    if not (stepping.is_model and model.has_gaussian_steps and design.has_hidden_states):
        return None
    if model.has_random_events or problem.moves_events or initial.written:
        return None
    unpinned = np.flatnonzero(~design.pinned[design.is_end].all(axis=0)).tolist()
    if len(unpinned) != 1 or initial.drawn not in ([], unpinned):
        return None
    hidden: int = unpinned[0]
    if any(o.increment for o in problem.observations) or model.states[hidden] not in model.noisy:
        return None
    # Each other state needs one exact column, and one step in a gap, or it would be hidden too.
    direct = [o for o in problem.observations if o.direct]
    is_exact = all(o.error.is_exact for o in direct) and len(direct) == len(model.states) - 1
    is_scored = problem.weighed[design.is_end & problem.timeline.after_start, : len(direct)].all()
    is_stepwise = not direct or design.step_counts(stepping)[1] == 1
    return hidden if is_exact and is_scored and is_stepwise else None
