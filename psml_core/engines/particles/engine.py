"""The likelihood by a particle filter: Σ log mean(w) over the gaps, from simulated paths.

A sampler steers the paths towards the data, and the weights w correct for that, so the likelihood
itself is estimated without bias. The random numbers stay fixed between evaluations (Durham &
Gallant 2002). It serves every model, but where few paths come near the data it is noisy and low.
"""

import math
from dataclasses import replace

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import bound
from psml_core.codegen.expr import symbols, symbols_by_node
from psml_core.codegen.matrix import nonzero
from psml_core.codegen.routine import LANES
from psml_core.engines.base import REPORT_COLUMNS, Engine, Inspection, Offer, Request, Traits
from psml_core.engines.particles import routines
from psml_core.engines.particles.filter import Particles, filter_gaps
from psml_core.engines.particles.folds import folded_column
from psml_core.engines.particles.guide_tables import build_guide, guide_tables
from psml_core.engines.particles.long_series import long_series_sampling
from psml_core.engines.particles.samplers import SAMPLERS
from psml_core.engines.particles.samplers.base import ForwardSampler
from psml_core.engines.particles.samplers.pedersen import Pedersen
from psml_core.engines.particles.samplers.plain import Plain
from psml_core.errors import quote
from psml_core.kernels.buffers import LOG_RHO
from psml_core.kernels.design import Design, exponential_kernel, packs_for
from psml_core.kernels.noise import Normals, Seed, child, generator
from psml_core.kernels.random_starts import RandomStarts
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# What the filter does for a pack of paths after each gap, in kernel instructions.
_WEIGHING_WORK = 100
_RESAMPLING_WORK = 250
# Of the guide, where it must also find a random start.
_PASSES_TO_FIND_A_START = 6
# Hidden states that need more paths than this die out or meet boundaries, which makes bumps.
FEW_PATHS = 64


class ParticleFilter(Engine):
    title, names = "particles", SAMPLERS

    @classmethod
    def offer(cls, request: Request) -> Offer:
        if request.workspace.design.has_one_path:
            one = replace(request.sampling, name=Plain.name, paths=1, resample=False)
            return Offer(one, "the exact values give every draw, so one path is the only one")
        if found := long_series_sampling(request, cls):
            return Offer(
                found, "the series is long, and only a plain filter of many paths follows it"
            )
        return Offer(request.sampling, "no exact method serves this model")

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        problem, hidden = design.problem, design.has_hidden_states
        is_rough = (hidden and sampling.resample) or problem.model.draws_counts
        return Traits(
            is_exact=design.has_one_path,
            is_smooth=design.has_one_path or not is_rough,
            has_kinks=hidden and bool(problem.model.nonnegative),
            has_bumps=hidden and sampling.paths > FEW_PATHS,
            needs_scores=sampling.is_long,
            needs_grid=True,
        )

    @classmethod
    def caveats(cls, workspace: Workspace, sampling: Sampling, theta: Floats) -> list[Notice]:
        steers = not isinstance(SAMPLERS[sampling.name], ForwardSampler)
        column = folded_column(workspace, sampling, theta) if steers else None
        return [catalogue.FOLDED_COLUMN(column=quote(column))] if column else []

    def __init__(
        self,
        workspace: Workspace,
        sampling: Sampling,
        seed: Seed,
        reused: bool = True,
        pauses: Flags | bool = False,
    ) -> None:
        design, data = workspace.design, workspace.data
        if data.is_deterministic:  # One path, which nothing could steer.
            sampling = replace(sampling, name=Pedersen.name, paths=1, resample=False)
        super().__init__(workspace, sampling, seed)
        self._sampler, self.grid = SAMPLERS[sampling.name], design.grid(sampling.stepping)
        is_forward = isinstance(self._sampler, ForwardSampler)
        self._scheme = scheme = design.scheme(sampling.stepping, design.equations, is_forward)
        self._inputs, self._table = design.inputs(
            data, sampling.stepping, scheme, True, sampling.paths
        )
        self._random_starts = (
            RandomStarts(data, self._inputs, sampling.paths) if data.initial.laws else None
        )
        self.arguments = self._inputs.theta[:LOG_RHO]
        hidden = bool((self._inputs.origin < 0).any())
        self._guide = guide_tables(scheme, self.grid) if self._sampler.is_guided else None
        self._passes = 3 if hidden else 2
        if self._random_starts is not None and not self._random_starts.is_exact:
            self._passes = _PASSES_TO_FIND_A_START
        self._particles = self._make_particles(looks_ahead=hidden and self._guide is not None)
        self._filter = bound(filter_gaps, self._inputs, self._particles, np.empty(0), 0, 0)
        if self._guide is not None:
            self._build_guide = bound(build_guide, self._inputs, self._guide, 0, 0, True)
        self.work = self._count_work()
        self.normals = Normals(
            self.grid.first_step,
            len(self._particles.weights) * self._particles.noises,
            reused=reused,
            mirrored=self._guide is not None,
            in_vectors=is_forward,
            pauses=pauses,
        )
        self.reseed(seed)

    def reseed(self, seed: Seed) -> None:
        generator(child(seed, 0)).random(out=self._particles.uniforms)
        self.normals.reseed(child(seed, 1))
        if self._random_starts is not None:
            self._random_starts.reseed(child(seed, 4))
        once = self.normals.work if self.normals.kept else 0
        self.tally.work += once
        self._work_each_time = self.work + self.normals.work - once

    def evaluate(self) -> tuple[float, float]:
        self._begin(looks_ahead=True)
        loglik = variation = 0.0
        for normals, first, stop in self.normals.blocks():
            self.workspace.checkpoint()
            part, cv = self._filter(self._inputs, self._particles, normals, first, stop)
            if part == -math.inf:
                return part, 0.0
            loglik += part
            variation += cv
        return loglik, variation

    def _begin(self, looks_ahead: bool) -> None:
        self.tally.evaluations += 1
        self.tally.work += self._work_each_time + self._table.update(self._inputs.theta)
        if self._random_starts is not None:
            self._draw_starts(self._random_starts, looks_ahead)
        elif self._guide is not None:
            self._build_guide(self._inputs, self._guide, 0, self._passes, looks_ahead)

    def _draw_starts(self, starts: RandomStarts, looks_ahead: bool) -> None:
        """Each pass of the guide moves the start that the next one follows."""
        starts.begin()
        if self._guide is not None:
            for done in range(self._passes):
                ends_ahead = looks_ahead or done < self._passes - 1
                self._build_guide(self._inputs, self._guide, done, done + 1, ends_ahead)
                starts.steer(self._guide.at_starts)
        starts.draw()

    def inspect(self, theta: Floats) -> Inspection:
        loglik = self.at(theta)
        return Inspection(
            loglik, self._particles.report, self._arrived(), self.grid, len(self.grid.steps)
        )

    def _arrived(self) -> Floats:
        arrivals = self._particles.arrivals
        return arrivals.mT.reshape(-1, arrivals.shape[1])[: self.sampling.paths].copy()

    def _count_work(self) -> float:
        steps, gaps, kernels = len(self.grid.steps), len(self.grid.ends), self._scheme.kernels
        per_gap = _WEIGHING_WORK + (0 if self.traits.is_smooth else _RESAMPLING_WORK)
        packs = len(self._particles.paths)
        work = kernels[self.sampling.name].work(packs, steps, gaps) + packs * gaps * per_gap
        if self._guide is not None:
            visits = {"predict": 1, "retrace": self._passes, "follow": self._passes - 1}
            work += sum(
                times * kernels[name].work(1, steps, gaps) for name, times in visits.items()
            )
        return work + (self._random_starts.work if self._random_starts else 0)

    def _make_particles(self, looks_ahead: bool) -> Particles:
        scheme, sampling, gaps = self._scheme, self.sampling, len(self.grid.ends)
        sampler, equations = self._sampler, scheme.equations
        kernel = scheme.kernel(
            sampler.name,
            lambda: (
                routines.forward_propagation(scheme, sampler)
                if isinstance(sampler, ForwardSampler)
                else routines.propagation(scheme, sampler, looks_ahead)
            ),
            moves_paths=True,
        )
        packs, unguided = packs_for(sampling.paths), np.empty((0, 0))
        resamples = sampling.resample and not self.traits.is_smooth
        return Particles(
            propagate=kernel.address,
            exponential=exponential_kernel().address,
            scratch=kernel.scratch(self.grid.longest_gap),
            size=sampling.paths,
            noises=scheme.noises,
            paths=np.zeros((packs, equations.size, LANES)),
            arrivals=np.zeros((packs, equations.size, LANES)),
            outside=np.zeros(packs * LANES),
            log_weights=np.zeros(packs * LANES),
            carried_weights=np.zeros(packs * LANES),
            weights=np.zeros(packs * LANES),
            order=np.zeros(sampling.paths, dtype=np.uint32),
            buckets=np.zeros(sampling.paths + 2, dtype=np.uint32),
            parents=np.zeros(packs * LANES + 1, dtype=np.uint32),
            sort_state=self._sort_states() if resamples else np.full(gaps, -1),
            uniforms=np.zeros(gaps),
            report=np.zeros((gaps, len(REPORT_COLUMNS))),
            look_aheads=unguided if self._guide is None else self._guide.look_aheads,
            ahead=unguided if self._guide is None else self._guide.ahead,
        )

    def _sort_states(self) -> Integers:
        """Return for each gap the state to sort by.

        It is the one not given exactly that acts most directly on what is seen.
        """
        model, observations = self.data.model, self.data.observations
        rows = [
            [f, *(g[j] for j in nonzero(g))]
            for f, g in zip(model.drift, model.covariance, strict=True)
        ]
        reads, places = symbols_by_node(x for row in rows for x in row), model.places
        seen = symbols(o.mean for o in observations)
        nearest = [state for state in model.states if state in seen]
        for state in nearest:  # Breadth first: the list grows as it is read.
            acting = set().union(*(reads[x] for x in rows[places[state]]))
            nearest += (new := sorted(places.keys() & acting - seen, key=places.__getitem__))
            seen.update(new)
        direct = {o.mean.value for o in observations if o.direct and not o.increment}
        active = model.reads
        ranked = sorted(
            dict.fromkeys(nearest + model.states), key=lambda s: (s not in active, s in direct)
        )
        order = np.array([places[state] for state in ranked])
        is_pinned = self.workspace.design.pinned[self.grid.ends][:, order]
        return np.asarray(order[is_pinned.argmin(axis=1)])
