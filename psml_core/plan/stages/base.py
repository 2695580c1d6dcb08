"""A stage declares three types: what it needs, what each of its units finds, and what it gives.

Fields are matched by name. What a stage gives serves later stages, and the result if it has a field
of that name. Warnings add up, and any other field replaces an earlier one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Generic, TypeVar, cast, get_args

import numpy as np
from pydantic import TypeAdapter

from psml_core.arrays import Floats
from psml_core.engines.base import Traits
from psml_core.engines.choose import traits_of
from psml_core.errors import FitError, InputError
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.estimate import Estimate
from psml_core.inference.long_series.effort import Effort
from psml_core.inference.maximum import coordinates_for
from psml_core.inference.settings import is_fitted
from psml_core.job.spec import Job
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.units import Failure, Message, Unit
from psml_core.problem.problem import Problem
from psml_core.results.catalogue import Notice

Matrix = list[list[float]]


class AtEstimate(Message):
    """What every stage may need. Before a fit, the estimate is the start."""

    sampling: Sampling
    estimate: Estimate
    # Roughly minus the Hessian, in coordinates.
    curvature: Matrix | None = None
    # Only for an engine that `needs_scores`.
    effort: Effort | None = None
    best_loglik: float | None = None

    @property
    def theta(self) -> Floats:
        return np.array(self.estimate.theta)

    @property
    def curvature_guess(self) -> Floats | None:
        return None if self.curvature is None else np.array(self.curvature)

    @property
    def planned(self) -> Effort:
        assert self.effort is not None
        return self.effort


class Findings(Message):
    warnings: list[Notice] = []
    # The name of this stage or an earlier one, if the job must go on from there.
    back_to: str | None = None
    # How many units that stage has this time, if it cannot tell by itself.
    units_then: int | None = None


Needs = TypeVar("Needs", bound=AtEstimate)
Found = TypeVar("Found", bound=Unit)
Gives = TypeVar("Gives", bound=Findings)


@dataclass(frozen=True)
class Stage(ABC, Generic[Needs, Found, Gives]):
    """A failed unit fails the job, unless `Found` includes `Failure`."""

    job: Job
    problem: Problem
    design: Design

    name: ClassVar[str]

    @classmethod
    def types(cls) -> tuple[Any, ...]:
        return get_args(cast(Any, cls).__orig_bases__[-1])

    @classmethod
    def read_unit(cls, stored: object) -> Found:
        unit: Found = _adapter(cls.types()[1] | Failure).validate_python(stored)
        if isinstance(unit, Failure) and Failure not in get_args(cls.types()[1]):
            raise error_of(unit)
        return unit

    @cached_property
    def is_fit(self) -> bool:
        return is_fitted(self.job, self.problem)

    def traits(self, given: AtEstimate) -> Traits:
        return traits_of(Workspace(self.design, self.problem), given.sampling)

    def space(self, given: AtEstimate) -> Coordinates:
        return coordinates_for(self.problem, given.sampling)

    def units(self) -> int:
        return 1

    def units_at(self, given: AtEstimate) -> int:
        """Return its units once the earlier stages have run. A stage with none is left out."""
        return self.units()

    def work(self, given: AtEstimate) -> float:
        """Return the work of all its units, where that is known and may be long."""
        return 0.0

    def fits(self) -> float:
        """Return about how many times it maximises the likelihood."""
        return 0

    @abstractmethod
    def run(self, given: Needs, index: int, workspace: Workspace) -> Found: ...

    def collect(self, given: Needs, units: Iterable[Found]) -> Gives:
        """`units` come in order, and may be too many to hold at once.

        By default a single unit has found just what the stage gives.
        """
        [unit] = units
        return cast(Gives, unit)

    def check(self) -> None:
        """Raise InputError if the job's settings for this stage do not fit its model and data."""

    def check_start(self, given: Needs, workspace: Workspace) -> None:
        """For a first stage: raise ZeroLikelihoodError if it could not begin."""

    def seed(self, *key: int) -> Seed:
        """Random numbers fixed by the job's seed, the stage's name, and `key`."""
        return Seed(self.job.seed, spawn_key=(*self.name.encode(), *key))


AnyStage = Stage[Any, Any, Any]
_adapter = cache(TypeAdapter)


def error_of(unit: Failure) -> InputError | FitError:
    return (InputError if unit.bad_start else FitError)(unit.failure)
