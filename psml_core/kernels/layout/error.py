"""How far one grid's moments are from another's, in the unit that matters for a purpose."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.errors import quote
from psml_core.kernels.design import Design
from psml_core.kernels.equations import Equations
from psml_core.kernels.moments import Moments
from psml_core.problem.grid import Grid
from psml_core.problem.problem import Problem

# Stands for an error that is not finite, so that such errors can still be ranked and added.
HUGE = 1e30


@dataclass(frozen=True)
class StepError:
    """`fault` names what the steps follow worst, and when.

    `debtor` is a state whose debt below zero changes what Euler's chain gives.
    """

    size: float
    fault: str
    debtor: str | None = None
    # Whether the chain is the model, so that no other steps may take its place.
    is_model: bool = False


NO_ERROR = StepError(0.0, "the dynamics")


def worst(errors: Sequence[StepError]) -> StepError:
    debtor = next((error.debtor for error in errors if error.debtor), None)
    return replace(max(errors, key=lambda error: error.size), debtor=debtor)


class Purpose(ABC):
    subject: str
    unit: str
    # What `auto` aims for, and the errors that are serious with its steps and with Euler's chain.
    aim: float
    serious: float
    serious_for_euler: float

    def equations(self, design: Design) -> Equations:
        return design.equations

    @abstractmethod
    def errors(self, coarse: Moments, fine: Moments) -> tuple[float, Floats]:
        """The whole error, and a figure for each gap."""


class _Estimates(Purpose):
    """√(2 KL) between the data's two laws, which bounds the bias in any direction."""

    subject, unit = "the estimates", "standard errors"
    aim, serious, serious_for_euler = 0.02, 0.3, 1.0

    def errors(self, coarse: Moments, fine: Moments) -> tuple[float, Floats]:
        by_gap = _divergences(coarse, fine)[:, coarse.nominal.shape[1] :].sum(axis=1)
        return float(np.sqrt(by_gap.sum())), by_gap


class _Loglik(Purpose):
    subject, unit = "the log-likelihood", "units"
    aim, serious, serious_for_euler = 0.02, 0.5, 2.0

    def errors(self, coarse: Moments, fine: Moments) -> tuple[float, Floats]:
        ours, theirs = (m.means**2 / m.variances + np.log(m.variances) for m in (coarse, fine))
        changes = _ranked((ours - theirs) / 2, theirs)[:, coarse.nominal.shape[1] :].sum(axis=1)
        # Errors that happen to cancel between two grids need not between these and the truth.
        return float(abs(changes.sum()) + np.sqrt(changes @ changes)), np.abs(changes)


class _Simulation(Purpose):
    unit = "standard deviations"
    aim, serious, serious_for_euler = 0.01, 0.25, 0.25

    def __init__(self, subject: str) -> None:
        self.subject = subject

    def equations(self, design: Design) -> Equations:
        return design.no_columns

    def errors(self, coarse: Moments, fine: Moments) -> tuple[float, Floats]:
        by_gap = _divergences(coarse, fine).max(axis=1)
        return float(np.sqrt(by_gap.max())), by_gap


class _Filtered(_Simulation):
    """A hidden state can be off where that hardly changes the likelihood."""

    def equations(self, design: Design) -> Equations:
        return design.equations


STATES = _Filtered("the states")
ESTIMATES, LOGLIK = _Estimates(), _Loglik()
SIMULATION, FORECAST = _Simulation("the simulations"), _Simulation("the forecast")
BOOTSTRAP_DATA = _Simulation("the replicates' data")


def least_sd(means: Floats, ranges: Floats) -> Floats:
    """Return what stands in for the sd of a state that has next to no noise."""
    return np.asarray(1e-3 * np.minimum(np.abs(means), ranges) + 1e-7 * ranges)


def state_ranges(moments: Moments) -> Floats:
    """Return how far each state has moved so far, shape (gaps, states).

    What comes later may dwarf that.
    """
    first = moments.nominal[0]
    moves = np.maximum(np.abs(moments.nominal - first), np.abs(moments.step_ends - first))
    so_far = np.maximum.accumulate(np.nan_to_num(moves).clip(0, 1e100))
    return np.asarray(so_far[moments.grid.first_step[1:] - 1] + 1e-5 * np.abs(first))


def _divergences(coarse: Moments, fine: Moments) -> Floats:
    """Return twice the KL divergence of each state and residual, to second order."""
    floors, size = np.zeros_like(fine.means), fine.nominal.shape[1]
    floors[:, :size] = least_sd(fine.means[:, :size], state_ranges(fine)) ** 2
    ours, theirs = (np.abs(m.variances) + floors + 1e-300 for m in (coarse, fine))
    found = (coarse.seen_means - fine.seen_means) ** 2 / theirs + np.log(ours / theirs) ** 2 / 2
    found[:, fine.unshown] = 0
    return _ranked(found, fine.means + fine.variances)


def _ranked(errors: Floats, reference: Floats) -> Floats:
    """Where even the reference is not finite, nothing is known."""
    errors = np.nan_to_num(errors, nan=HUGE).clip(-HUGE, HUGE)
    return np.where(np.isfinite(reference), errors, 0.0)


def measure(problem: Problem, purpose: Purpose, coarse: Moments, fine: Moments) -> StepError:
    size, by_gap = purpose.errors(coarse, fine)
    gap = onset(by_gap)
    state = int(np.argmax(_divergences(coarse, fine)[gap, : coarse.nominal.shape[1]]))
    rates = coarse.stiffness[slice(*coarse.grid.first_step[gap : gap + 2])]
    if is_fast := bool((rates > 1).any()):
        state = int(np.nan_to_num(rates).max(axis=0).argmax())
    return StepError(size, describe_fault(problem, coarse.grid, gap, state, is_fast))


def unstable(problem: Problem, moments: Moments) -> StepError:
    step, state = divmod(int(np.nan_to_num(moments.stiffness).argmax()), moments.nominal.shape[1])
    gap = int(np.searchsorted(moments.grid.first_step, step, "right")) - 1
    return StepError(np.inf, describe_fault(problem, moments.grid, gap, state, is_fast=True))


def onset(by_gap: Floats) -> int:
    """An error lingers in later gaps, so the fault is where it first comes near its largest."""
    return int(np.argmax(by_gap >= by_gap.max() / 4))


def describe_fault(problem: Problem, grid: Grid, gap: int | None, state: int, is_fast: bool) -> str:
    term = "changes over time in the rate" if problem.is_timed(state) else "dynamics"
    what = f"the {'fast rates' if is_fast else term} of {quote(problem.model.states[state])}"
    return (
        what
        if gap is None
        else f"{what} {problem.timeline.span(*grid.rows_of(gap, problem.timeline))}"
    )
