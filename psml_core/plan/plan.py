"""A job with its data, as stages of pure units.

A unit's output depends on the job, its data, the stage and the unit's index, and on nothing else.
So it does not matter where, in what order or how often units run: `psml run` and the service give
the same numbers, and a new kind of job needs no change to either.
"""

import time
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from psml_core.codegen.cache import cache_folder
from psml_core.data.covariate_table import read_covariate_table
from psml_core.data.panel import Panel, arrange
from psml_core.data.reading import read_table, table_from_frame
from psml_core.data.table import Table
from psml_core.errors import InputError
from psml_core.indices.expansion import data_to_read, with_labelled_settings
from psml_core.inference.settings import (
    check_few_parameters,
    check_kind,
    check_method,
    check_sampler,
    is_fitted,
    with_usual_budget,
)
from psml_core.job.data import DataSpec
from psml_core.job.files import File
from psml_core.job.spec import Job, parse_job
from psml_core.kernels.design import Design
from psml_core.plan.conclusion import scored_columns
from psml_core.plan.kinds import stages_of
from psml_core.plan.pipeline import Pipeline
from psml_core.plan.study import study_stages
from psml_core.problem.assemble import assemble
from psml_core.problem.summary import summarize
from psml_core.report.shortcuts import Result

if TYPE_CHECKING:
    from pandas import DataFrame

# Longer than warming up takes. In a shared cache the lock's holder may be a machine that has hung.
_LOCK_SECONDS = 30.0


class Plan(Pipeline):
    """`data` is the table, or the bytes of the file `name`, unless the job holds it as `csv`.

    Likewise `covariates` is the file of the job's second table.
    """

    def __init__(
        self,
        job: Job,
        data: "bytes | DataFrame | None" = None,
        name: str | None = None,
        covariates: File | None = None,
    ) -> None:
        if job.seed is None:
            raise ValueError("a plan needs a seeded job")
        unused = check_method(job.method) + check_kind(job)
        self.source, job = (job, data, name, covariates), with_labelled_settings(job)
        with np.errstate(all="ignore"):  # What is not finite is refused by name.
            panel = read_panel(data_to_read(job), data, name)
            spec = job.covariates
            table = read_covariate_table(spec, covariates, panel) if spec else None
            problem = assemble(job, panel, table)
            problem.warnings.extend(unused)
            if job.kind != "simulate":
                check_sampler(job.method, problem)
            if is_fitted(job, problem) and not job.method.is_auto:
                check_few_parameters(problem, "a named sampler")
            every_row = np.ones(len(problem.values), dtype=bool)
            design = Design(problem, every_row if job.kind == "simulate" else None)
            job = with_usual_budget(job, problem, design)
            if job.kind == "study":
                stages = study_stages(job, problem, design, table)
            else:
                stages = [kind(job, problem, design) for kind in stages_of(job, problem)]
            super().__init__(job, problem, design, stages)

    def summary(self) -> dict[str, Any]:
        return summarize(self.problem)

    def mismatch(self, result: Result) -> str | None:
        """Why `result` is plainly not this job's."""
        names = list(self.problem.estimates(self.problem.start))
        if (result.kind, list(result.estimates)) != (self.job.kind, names):
            return "its kind or its parameters differ"
        if result.scored and result.scored != list(scored_columns(self.problem)):
            return "its data differ"
        return None


def read_panel(spec: DataSpec, data: "bytes | DataFrame | None", name: str | None) -> Panel:
    return arrange(_table(spec, data, name), spec)


def _table(spec: DataSpec, data: "bytes | DataFrame | None", name: str | None) -> Table:
    given = [key for key in ("path", "csv", "dataset") if getattr(spec, key) is not None]
    is_frame = data is not None and not isinstance(data, bytes)
    if len(given) + is_frame != 1:
        found = " and ".join(given + ["a DataFrame"] * is_frame) or "none"
        raise InputError(f"give exactly one of path, csv and dataset; this has {found}.", "data")
    if is_frame:
        return table_from_frame(data, spec.time)
    if spec.csv is not None:
        return read_table(spec.csv, name or "data.csv", spec)
    if data is None:
        raise InputError("an uploaded data set exists only on a server. Use path or csv.", "data")
    return read_table(data, name or spec.path or "the data", spec)


def warm_up() -> None:
    """Compile the loops that every job shares, or load them from the cache.

    One process at a time, so that the first compiles and the others load what it cached.
    """
    import fcntl  # Only the service calls this, and Windows has none.

    with ExitStack() as stack:
        # Without the lock, only time is lost.
        with suppress(OSError):
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = stack.enter_context((cache_folder() / "warm-up.lock").open("w"))
            deadline = time.monotonic() + _LOCK_SECONDS
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        _run_small_jobs()


def _run_small_jobs() -> None:
    data = {"csv": "t,X\n0,1\n1,0.8\n2,0.7\n3,0.4\n4,0.5\n", "time": "t"}
    noisy = {"observe": {"X": {"error": "normal", "sd": 0.1}}, "initial": {"X": 1}}
    for job, method in (({}, {"name": "guided"}), (noisy, {"name": "psml-mbb", "lambda": 0.1})):
        small = method | {"paths": 8, "substeps": 2, "max_evaluations": 10}
        plan = Plan(parse_job({"model": "ou", "data": data, "method": small, "seed": 0, **job}))
        plan.run_unit(plan.first_stage(), 0)
