"""What every stage works from, and what it passes on."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel

from psml_core.errors import FitError, InputError
from psml_core.inference.coordinates import Coordinates, make_coordinates
from psml_core.inference.estimate import Estimate
from psml_core.inference.workspace import Workspace
from psml_core.job import Job
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.route import Route
from psml_core.problem.problem import Problem
from psml_core.profiles.trail import Trail
from psml_core.result import Notice
from psml_core.stage import Output


class Findings(BaseModel):
    """All that earlier stages have settled. `result` holds fields of the Result to come."""

    sampling: Sampling
    estimate: Estimate
    result: dict[str, Any] = {}
    method: dict[str, float | None] = {}
    warnings: list[Notice] = []
    # For `auto`: the other starts' ends that fit nearly as well.
    rivals: list[list[float]] = []
    # In the optimiser's coordinates: roughly minus the Hessian, and the Monte Carlo covariance.
    curvature: list[list[float]] | None = None
    scatter: list[list[float]] | None = None
    # For a forecast: the parameters of some bootstrap replicates.
    replicates: list[list[float]] = []
    # For each profile: what the search found below the estimate, and above it.
    trails: list[tuple[Trail, Trail]] = []
    evaluations: int = 0
    work: float = 0.0
    compile_s: float = 0.0
    compute_s: float = 0.0


@dataclass(frozen=True)
class Step(ABC):
    job: Job
    problem: Problem
    route: Route

    name = ""
    tolerates_failures = False

    @cached_property
    def space(self) -> Coordinates:
        return make_coordinates(self.problem.parameters)

    @abstractmethod
    def units(self) -> int: ...

    @abstractmethod
    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output: ...

    @abstractmethod
    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        """Add to `findings`."""

    def collect_stream(self, findings: Findings, outputs: Iterable[Output]) -> None:
        """A stage of very many units overrides this, so as never to hold all their outputs."""
        self.collect(findings, list(outputs))

    def check(self) -> None:  # noqa: B027
        """Raise InputError if the job's settings for this stage do not fit its model and data."""

    def check_start(self, findings: Findings, workspace: Workspace) -> None:  # noqa: B027
        """For a first stage: raise ZeroLikelihoodError if it could not begin."""

    def seed(self, *key: int) -> np.random.SeedSequence:
        """Random numbers fixed by the job's seed, the kind of stage, and `key`."""
        return np.random.SeedSequence(self.job.seed, spawn_key=(*self.name.encode(), *key))


def raise_failure(output: Output) -> None:
    if "failure" in output:
        raise (InputError if output.get("bad_start") else FitError)(output["failure"])
