"""The simulated log-likelihood as a function of the parameters, for fixed random numbers."""

import math
from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import bound
from psml_core.codegen.expr import symbols
from psml_core.codegen.routine import LANES
from psml_core.likelihood import routines
from psml_core.likelihood.grid import Grid, Stepping
from psml_core.likelihood.guide import Guide
from psml_core.likelihood.noise import Normals, child, generator
from psml_core.likelihood.route import Route, exponential_kernel, packs_for
from psml_core.likelihood.sweeps import GAP_REPORT, GuideWork, Swarm, build_guide, filter_gaps
from psml_core.problem.problem import Problem
from psml_core.stage import Checkpoint

_KERNEL_OF = {"psml-reg": "regularized"}
# What the filter does for a pack of paths after each gap, in kernel instructions.
_WEIGHING_WORK = 100
_RESAMPLING_WORK = 250


@dataclass(frozen=True)
class Sampling:
    """Without `resample`, paths keep their weights through a series, and the surface is smooth."""

    name: str
    paths: int
    stepping: Stepping
    resample: bool = True
    rho: float = 1.0


@dataclass
class Tally:
    """`work` counts kernel instructions. Unlike time, it is the same on every run."""

    evaluations: int = 0
    work: float = 0.0


def keep_going() -> None:
    """The checkpoint of work that nobody can cancel."""


class Likelihood:
    """`data` is the route's problem, or a bootstrap copy of it. Not for sharing between threads."""

    def __init__(
        self,
        route: Route,
        data: Problem,
        sampling: Sampling,
        seed: np.random.SeedSequence,
        checkpoint: Checkpoint,
        tally: Tally,
        reused: bool,
        pauses: Flags | bool = False,
    ) -> None:
        self.data, self.sampling, self.grid = data, sampling, route.grid(sampling.stepping)
        self.tally = tally
        self._route, self._checkpoint = route, checkpoint
        self._course = route.course(data, self.grid, route.equations, restarts=True)
        # The parameters, then ρ: what `evaluate` reads.
        self.arguments = self._course.theta[:-1]
        hidden = bool((self._course.origin < 0).any())
        self.smooth = not (hidden and sampling.resample)
        self._guide = _guide_work(route, self.grid) if sampling.name == "guided" else None
        self._passes = 3 if hidden else 2
        self._swarm = self._make_swarm(looks_ahead=hidden and self._guide is not None)
        self._filter = bound(filter_gaps, self._course, self._swarm, np.empty(0), 0, 0)
        if self._guide is not None:
            self._build_guide = bound(build_guide, self._course, self._guide, 0, True)
        self.work = self._count_work()
        self.normals = Normals(
            self.grid.first_step,
            len(self._swarm.weights) * self._swarm.noises,
            reused=reused,
            mirrored=self._guide is not None,
            pauses=pauses,
        )
        self.reseed(seed)

    def reseed(self, seed: np.random.SeedSequence) -> None:
        generator(child(seed, 0)).random(out=self._swarm.uniforms)
        self.normals.reseed(child(seed, 1))
        once = self.normals.work if self.normals.kept else 0
        self.tally.work += once
        self._work_each_time = self.work + self.normals.work - once

    def at(self, theta: Floats) -> float:
        self.arguments[:-1], self.arguments[-1] = theta, self.sampling.rho
        return self.evaluate()[0]

    def repeated(self, theta: Floats, repeats: int, seed: np.random.SeedSequence) -> list[float]:
        """The log-likelihood with fresh random numbers each time."""
        values = []
        for repeat in range(repeats):
            self.reseed(child(seed, repeat))
            values.append(self.at(theta))
        return values

    def evaluate(self) -> tuple[float, float]:
        """The log-likelihood and the summed cv of the weights, at `arguments`."""
        self._begin(looks_ahead=True)
        loglik = variation = 0.0
        for normals, first, stop in self.normals.blocks():
            self._checkpoint()
            part, cv = self._filter(self._course, self._swarm, normals, first, stop)
            if part == -math.inf:
                return part, 0.0
            loglik += part
            variation += cv
        return loglik, variation

    def _begin(self, looks_ahead: bool) -> None:
        self.tally.evaluations += 1
        self.tally.work += self._work_each_time
        if self._guide is not None:
            self._build_guide(self._course, self._guide, self._passes, looks_ahead)

    def by_gap(self, quantity: str) -> Floats:
        """One of GAP_REPORT from the last evaluation, valid up to the first gap with no weight."""
        return self._swarm.report[:, GAP_REPORT.index(quantity)]

    def _count_work(self) -> float:
        steps, gaps, kernels = len(self.grid.steps), len(self.grid.ends), self._route.kernels
        sampler = _KERNEL_OF.get(self.sampling.name, self.sampling.name)
        per_gap = _WEIGHING_WORK + (0 if self.smooth else _RESAMPLING_WORK)
        packs = len(self._swarm.paths)
        work = kernels[sampler].work(packs, steps, gaps) + packs * gaps * per_gap
        if self._guide is not None:
            visits = {"predict": 1, "retrace": self._passes, "follow": self._passes - 1}
            work += sum(
                times * kernels[name].work(1, steps, gaps) for name, times in visits.items()
            )
        return work

    def _make_swarm(self, looks_ahead: bool) -> Swarm:
        route, sampling, gaps = self._route, self.sampling, len(self.grid.ends)
        sampler, equations = _KERNEL_OF.get(sampling.name, sampling.name), route.equations
        kernel = route.kernel(sampler, lambda: routines.crossing(equations, sampler, looks_ahead))
        packs, unguided = packs_for(sampling.paths), np.empty((0, 0))
        return Swarm(
            crossing=kernel.address,
            exponential=exponential_kernel().address,
            scratch=kernel.scratch(self.grid.longest_gap),
            size=sampling.paths,
            noises=equations.noises,
            paths=np.zeros((packs, equations.size, LANES)),
            arrivals=np.zeros((packs, equations.size, LANES)),
            outcomes=np.zeros((packs, 2, LANES)),
            log_weights=np.zeros(packs * LANES),
            carried_weights=np.zeros(packs * LANES),
            weights=np.zeros(packs * LANES),
            order=np.zeros(sampling.paths, dtype=np.uint32),
            buckets=np.zeros(sampling.paths + 2, dtype=np.uint32),
            parents=np.zeros(packs * LANES + 1, dtype=np.uint32),
            sort_state=np.full(gaps, -1) if self.smooth else self._sort_states(),
            uniforms=np.zeros(gaps),
            report=np.zeros((gaps, len(GAP_REPORT))),
            outlooks=unguided if self._guide is None else self._guide.outlooks,
            ahead=unguided if self._guide is None else self._guide.ahead,
        )

    def _sort_states(self) -> Integers:
        """After each gap, the state not given exactly that acts most directly on what is seen."""
        model, observations = self.data.model, self.data.observations
        acts_on = {
            state: symbols([drift, *row])
            for state, drift, row in zip(model.states, model.drift, model.covariance, strict=True)
        }
        nearest = [state for state in model.states if state in symbols(o.of for o in observations)]
        for state in nearest:  # Breadth first: the list grows as it is read.
            nearest += [s for s in model.states if s in acts_on[state] and s not in nearest]
        direct = {o.of.value for o in observations if o.direct and not o.increment}
        active = symbols(model.formulas)
        ranked = sorted(
            dict.fromkeys(nearest + model.states), key=lambda s: (s not in active, s in direct)
        )
        order = np.array([model.states.index(state) for state in ranked])
        return np.asarray(order[np.argmin(self._route.pinned[self.grid.ends][:, order], axis=1)])


def _guide_work(route: Route, grid: Grid) -> GuideWork:
    guide, steps, gaps = Guide(route.equations), len(grid.steps), len(grid.ends)
    return GuideWork(
        route.kernel("predict", guide.predict).address,
        route.kernel("retrace", guide.retrace).address,
        route.kernel("follow", guide.follow).address,
        nominal=np.zeros((steps, guide.nominal.width)),
        belief=np.zeros(guide.belief.width),
        ends=np.zeros((gaps, guide.end.width)),
        outlooks=np.zeros((steps, guide.outlooks.width)),
        ahead=np.zeros((gaps + 1, guide.ahead.width // 2)),
    )
