"""The guide: how well each state would explain the observations to come.

That function of the state is approximated at every step by a Gaussian `LookAhead`, shared by all
paths. It comes from linearising the model along a nominal path and going backwards through the
whole series. The nominal path is first an extended Kalman filter's mean, then the mean path under
the guide itself. With a linear model, constant noise and Gaussian errors the guide is exact.

It takes the noise's variance to be G / ρ. Where G depends on the state, the true function
has longer tails than a Gaussian; a ρ below 1 keeps paths out there from getting huge weights.

An `increment` column's baseline joins the state for the length of a gap.
"""

from dataclasses import dataclass

from psml_core.codegen.expr import ZERO, Expr, exp, finite_or_zero, maximum, sqrt, total, where
from psml_core.codegen.matrix import (
    Matrix,
    Triangle,
    Vector,
    add,
    cholesky,
    dot,
    gram,
    identity,
    minus,
    pack,
    packed_size,
    plus,
    product,
    sandwich,
    scaled,
    subtract,
    times,
    transpose,
    unpack,
)
from psml_core.codegen.routine import Buffer, Routine
from psml_core.kernels.buffers import GuideBuffers, MomentBuffers
from psml_core.kernels.conditioning import Proposal
from psml_core.kernels.equations import Target
from psml_core.kernels.steps.base import Scheme, Step

# The name of the sampler that the guide steers.
GUIDED = "guided"
# The least variance of a column in the guide, beside that of one step. It balances the error
# of not being zero against the digits lost to its large reciprocal.
_NEARLY_EXACT = 1e-8
# The nominal path keeps at least this share of a nonnegative state in one move: at zero the model
# often stands still, and the guide would learn nothing.
_LEAST_KEPT = 0.1


@dataclass(frozen=True)
class LookAhead:
    """exp(slopeᵀ d - dᵀ curvature d / 2), with d = x - centre."""

    centre: Vector
    slope: Vector
    curvature: Matrix

    @staticmethod
    def width(size: int) -> int:
        return 2 * size + packed_size(size)

    @classmethod
    def read(cls, values: Vector, size: int) -> "LookAhead":
        return cls(values[:size], values[size : 2 * size], unpack(values[2 * size :]))

    def flat(self) -> Vector:
        return self.centre + self.slope + pack(self.curvature)

    def slope_at(self, x: Vector) -> Vector:
        return minus(self.slope, times(self.curvature, minus(x, self.centre)))

    def log_at(self, x: Vector) -> Expr:
        return 0.5 * dot(plus(self.slope, self.slope_at(x)), minus(x, self.centre))

    def tilt(self, mean: Vector, loading: Matrix) -> tuple[Triangle, Vector]:
        """Return C and u such that the noise ε, weighted by this function, is C⁻ᵀ (u + z)."""
        size, by_noise = len(loading), transpose(loading)
        block = [row[:size] for row in self.curvature[:size]]
        precision = add(identity(len(by_noise)), sandwich(by_noise, block))
        root = cholesky(precision, definite=True)
        return root, root.solve(times(by_noise, self.slope_at(mean)[:size]))


class Guide:
    """The buffers of the guide, and the formulas that write and read them."""

    def __init__(self, scheme: Scheme) -> None:
        equations = self.equations = scheme.equations
        self._scheme, size = scheme, equations.size
        self._counted = [c for c, col in enumerate(equations.columns) if col.observation.increment]
        self._extended = size + len(self._counted)
        self.nominal = Buffer("nominal", size, per_step=True)
        self.belief = Buffer("belief", size + packed_size(size))
        self.end = Buffer("end", size)
        # Each step's look-ahead on the state that it leads to.
        self.look_aheads = Buffer("look_aheads", LookAhead.width(self._extended), per_step=True)
        # The look-ahead on later gaps alone, at this gap's start and at its end.
        self.ahead = Buffer("ahead", 2 * LookAhead.width(size))
        both, half = self.ahead.row(), LookAhead.width(size)
        self.at_start = LookAhead.read(both[:half], size)
        self._at_end = LookAhead.read(both[half:], size)

    def propose(self, step: Step, normals: Vector, baselines: Vector) -> Proposal:
        look_ahead = LookAhead.read(self.look_aheads.row(), self._extended)
        root, pull = look_ahead.tilt(self._extend(step.mean, baselines), step.loading)
        return Proposal(root.solve_transposed(plus(pull, normals)), product(root.reciprocals))

    def tilt_last_step(self, mean: Vector, loading: Matrix) -> tuple[Vector, Matrix, Expr, Expr]:
        """Return the law of a gap's last step when it is weighted by later gaps.

        That is a mean and a loading, and then a and b such that its mass is exp(a) b.
        """
        root, pull = self._at_end.tilt(mean, loading)
        tilted = [root.solve(row) for row in loading]
        log_mass = self._at_end.log_at(mean) + 0.5 * dot(pull, pull)
        return plus(mean, times(tilted, pull)), tilted, log_mass, product(root.reciprocals)

    def predict(self) -> Routine:
        """Return the routine for one gap of the extended Kalman filter, which updates `belief`."""
        routine = Routine(GuideBuffers._fields, lanes=1)
        end, _ = self._kalman_gap(routine, measuring=False)
        routine.final_stores = self.end.store(end) + routine.final_stores
        return routine

    def moments(self) -> Routine:
        """Return that filter's routine. It records each state's and residual's two moments."""
        routine = Routine(MomentBuffers._fields, lanes=1)
        _, moments = self._kalman_gap(routine, measuring=True)
        routine.final_stores += Buffer("moments", len(moments)).store(moments)
        return routine

    def _kalman_gap(self, routine: Routine, measuring: bool) -> tuple[Vector, Vector]:
        equations, size = self.equations, self.equations.size
        belief = self.belief.row()
        start, baselines = belief[:size], equations.baselines(belief[:size])
        x = routine.carry(start)
        spread = routine.carry(pack(sandwich(self._extension(start), unpack(belief[size:]))))
        routine.step_stores = self.nominal.store(x)
        step = self._scheme.step(x)
        if measuring:
            routine.step_stores += Buffer("stiffness", size, per_step=True).store(step.stiffness)
        routine.update(x, step.noiseless_mean if measuring else self._kept(step.trusted, step.mean))
        noise = self._padded([scaled(equations.length, row) for row in step.covariance])
        routine.update(spread, pack(add(sandwich(self._transition(step), unpack(spread)), noise)))

        shift, covariance = [ZERO] * self._extended, unpack(spread)
        moments = [entry for i in range(size) for entry in (x[i], covariance[i][i])]
        targets = self._targets(x, baselines)
        is_limited = measuring and not all(column.side.equals(0) for column in equations.columns)
        tails = self._targets(x, baselines, is_literal=True) if is_limited else targets
        for column, target, tail in zip(equations.columns, targets, tails, strict=True):
            link = times(covariance, target.gradient)
            variance = dot(target.gradient, link) + target.variance
            gain = scaled(where(variance > 0, 1 / variance, 0), link)
            residual = target.residual - dot(target.gradient, shift)
            if not is_limited or column.side.equals(0):
                moments += [residual, variance]
            else:
                miss = _miss_of_tail(column.side, tail, shift, covariance)
                is_censored = abs(column.side) > 0
                moments += [where(is_censored, miss, residual), where(is_censored, 1, variance)]
            shift = plus(shift, scaled(residual, gain))
            covariance = subtract(covariance, [scaled(entry, link) for entry in gain])
        end = self._kept(x, plus(x, shift[:size]))
        routine.final_stores = self.belief.store(end + pack(covariance)[: packed_size(size)])
        return end, moments

    def retrace(self) -> Routine:
        """Carry the look-ahead back through one gap, along the nominal path."""
        equations, size = self.equations, self.equations.size
        routine = Routine(GuideBuffers._fields, lanes=1, backwards=True)
        step = self._scheme.step(x := self.nominal.row())
        # Before the loop, a buffer with a row for each step shows its first.
        carried = routine.carry(self._final_look_ahead(equations.baselines(x)).flat())
        later = LookAhead.read(carried, self._extended)
        routine.step_stores = self.look_aheads.store(carried)

        baselines, doubt = later.centre[size:], 1 / sqrt(equations.rho)
        loading = [scaled(doubt, row) for row in step.loading]
        mean = step.mean + baselines
        root, pull = later.tilt(mean, loading)
        absorbed = [root.solve(times(transpose(loading), row[:size])) for row in later.curvature]
        back = transpose(self._transition(step))
        slope = times(back, minus(later.slope_at(mean), times(absorbed, pull)))
        curvature = sandwich(back, subtract(later.curvature, gram(absorbed)))
        routine.update(carried, LookAhead(x + baselines, slope, curvature).flat())

        start = later.centre[:size]
        fold = transpose(self._extension(start))
        earlier = LookAhead(start, times(fold, later.slope), sandwich(fold, later.curvature))
        routine.final_stores = self.ahead.store(earlier.flat())
        return routine

    def follow(self) -> Routine:
        """Return the routine for the guided mean path through one gap, from `belief`'s mean."""
        equations, routine = self.equations, Routine(GuideBuffers._fields, lanes=1)
        start = self.belief.row()[: equations.size]
        x = routine.carry(start)
        routine.step_stores = self.nominal.store(x)
        step = self._scheme.step(x)
        noise = self.propose(step, [ZERO] * self._scheme.noises, equations.baselines(start))
        routine.update(
            x, self._kept(step.trusted, plus(step.mean, times(step.loading, noise.noise)))
        )
        routine.final_stores = self.end.store(x) + self.belief.store(x)
        return routine

    def _final_look_ahead(self, baselines: Vector) -> LookAhead:
        equations, end = self.equations, self.end.row()
        slope = self._at_end.slope_at(end) + [ZERO] * len(self._counted)
        curvature = self._padded(self._at_end.curvature)
        length, covariance = self._scheme.closing_noise(end)
        for column, target in zip(equations.columns, self._targets(end, baselines), strict=True):
            gradient = target.gradient[: equations.size]
            least = _NEARLY_EXACT * length * dot(gradient, times(covariance, gradient))
            variance = maximum(target.variance, least)
            variance = where(variance > 0, variance, column.usual_change * column.usual_change)
            weighted = scaled(1 / variance, target.gradient)
            slope = plus(slope, scaled(target.residual, weighted))
            curvature = add(curvature, [scaled(entry, weighted) for entry in target.gradient])
        return LookAhead(self._extend(end, baselines), slope, curvature)

    def _targets(self, x: Vector, baselines: Vector, is_literal: bool = False) -> list[Target]:
        """Return the columns at x, with gradients that include the baselines."""
        found = []
        for c, column in enumerate(self.equations.columns):
            target = self.equations.target(
                column, baselines[c], x, [ZERO] * len(x), lowest_mean=0.5, is_literal=is_literal
            )
            by_baseline = self.equations.gradient(column, x, baselines[c])[-1]
            steers = where(total(abs(slope) for slope in target.gradient) > 0, by_baseline, 0)
            gradient = target.gradient + [steers if c == other else ZERO for other in self._counted]
            found.append(Target(target.residual, gradient, target.variance))
        return found

    def _extend(self, x: Vector, baselines: Vector) -> Vector:
        return x + [baselines[c] for c in self._counted]

    def _extension(self, start: Vector) -> Matrix:
        """Return the derivative of the state and its baselines by the state at a gap's start."""
        equations = self.equations
        slopes = [equations.baseline_gradient(equations.columns[c], start) for c in self._counted]
        return identity(equations.size) + slopes

    def _padded(self, matrix: Matrix) -> Matrix:
        extra = len(self._counted)
        return [row + [ZERO] * extra for row in matrix] + [[ZERO] * self._extended] * extra

    def _transition(self, step: Step) -> Matrix:
        return add(identity(self._extended), self._padded(step.sensitivity_with_events))

    def _kept(self, old: Vector, new: Vector) -> Vector:
        model = self.equations.model
        return [
            maximum(after, _LEAST_KEPT * before) if state in model.nonnegative else after
            for state, before, after in zip(model.states, old, new, strict=True)
        ]


def _miss_of_tail(side: Expr, limit: Target, shift: Vector, covariance: Matrix) -> Expr:
    """Return by how many sds a prediction falls short of a limit: near 0 once it is well past it.

    A censored value corrects no state, but the steps' error must still show in its likelihood.
    """
    variance = dot(limit.gradient, times(covariance, limit.gradient)) + limit.variance
    short = side * (limit.residual - dot(limit.gradient, shift)) / sqrt(variance)
    softened = (short + sqrt(short * short + 4 * exp(-maximum(-short, 0)))) / 2
    return where(total(abs(slope) for slope in limit.gradient) > 0, finite_or_zero(softened), 0)
