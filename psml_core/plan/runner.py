"""Run a plan on this machine, in this process or in several."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

from psml_core.data.constant_files import with_constant_files
from psml_core.data.frames import with_covariate_text
from psml_core.errors import FitError, InputError
from psml_core.job.arguments import AnyJob, Progress, load_job
from psml_core.job.files import read_covariate_file, read_data_file
from psml_core.plan.plan import Plan
from psml_core.plan.units import StageStart, Unit
from psml_core.report.shortcuts import Result

if TYPE_CHECKING:
    from pandas import DataFrame

# Processes take a second or two to start, so they are only started for more work than this.
_WORTH_A_POOL_S = 4.0
_BATCH_S = 0.5

logger = logging.getLogger("psml")


def run(
    job: AnyJob,
    data: "DataFrame | None" = None,
    *,
    workers: int = 1,
    progress: Progress | None = None,
) -> Result:
    """Run a job, given as a mapping or as the path of a JSON or TOML file."""
    job, folder = load_job(with_covariate_text(job))
    job = with_constant_files(job, folder)
    table = read_data_file(job, folder) if data is None else data
    return run_plan(
        Plan(job.seeded(), table, None, read_covariate_file(job, folder)), workers, progress
    )


def run_plan(
    plan: Plan,
    workers: int = 1,
    progress: Progress | None = None,
    announce: Callable[[StageStart], None] | None = None,
) -> Result:
    """`announce` is told of each stage as it begins."""
    if workers < 1:
        raise InputError(f"must be at least 1, not {workers}.", "workers")
    plan.preflight()
    pool, done = _Pool(plan, workers), 0
    stage: StageStart | Result = plan.first_stage()
    try:
        while isinstance(stage, StageStart):
            if outlook := stage.outlook(workers):
                logger.info("%s", outlook)
            if announce:
                announce(stage)
            total, outputs = done + stage.units + stage.units_after, {}
            for index, output in _run_stage(plan, stage, pool):
                outputs[index] = output
                if progress:
                    progress(done + len(outputs), total)
            done += stage.units
            stage = plan.advance(stage, [outputs[index] for index in range(stage.units)])
    finally:
        pool.close()
    return stage


def _run_stage(plan: Plan, stage: StageStart, pool: "_Pool") -> Iterator[tuple[int, Unit]]:
    spent = 0.0
    for index in range(stage.units):
        each, left = spent / max(index, 1), stage.units - index
        # Stages that repeat may each be short, and long together.
        is_long = (
            max(each * left + min(pool.missed, 10 * each * left), (stage.seconds_left or 0) / 4)
            > _WORTH_A_POOL_S
        )
        if pool.workers > 1 and left > 1 and (pool.started or is_long):
            yield from pool.run(stage, index, each)
            return
        output = plan.run_unit(stage, index)
        spent += output.usage.compute_s
        pool.missed += output.usage.compute_s * (stage.units > 1)
        yield index, output


class _Pool:
    def __init__(self, plan: Plan, workers: int) -> None:
        self._plan, self.workers = plan, workers
        # Seconds of work so far that it could have shared.
        self.missed = 0.0
        self._executor: ProcessPoolExecutor | None = None

    @property
    def started(self) -> bool:
        return self._executor is not None

    def run(self, stage: StageStart, first: int, seconds_each: float) -> Iterator[tuple[int, Unit]]:
        executor = self._executor or self._start()
        running: set[Future[tuple[range, list[Unit], float]]] = set()
        while first < stage.units or running:
            while first < stage.units and len(running) < 2 * self.workers:
                share = (stage.units - first) / (2 * self.workers)
                size = max(int(min(_BATCH_S / seconds_each, share)), 1) if seconds_each else 1
                running.add(executor.submit(_run_batch, stage, range(first, first + size)))
                first += size
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for future in finished:
                try:
                    indices, outputs, seconds_each = future.result()
                except BrokenProcessPool:
                    raise FitError(
                        "a worker process died. It may have run out of memory; and a script that "
                        'uses workers must keep its work under `if __name__ == "__main__":`.'
                    ) from None
                yield from zip(indices, outputs, strict=True)

    def _start(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        lifeline, self._lifeline = context.Pipe(duplex=False)
        arguments = (self._plan.source, lifeline)
        self._executor = ProcessPoolExecutor(self.workers, context, _start_worker, arguments)
        return self._executor

    def close(self) -> None:
        if self._executor is not None:
            self._lifeline.close()
            self._executor.shutdown(cancel_futures=True)


_worker_plan: Plan


def _start_worker(source: Any, lifeline: Connection) -> None:
    def leave_with_parent() -> None:
        lifeline.poll(None)
        os._exit(0)

    global _worker_plan
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    _worker_plan = Plan(*source)


def _run_batch(stage: StageStart, indices: range) -> tuple[range, list[Unit], float]:
    started = time.perf_counter()
    outputs = [_worker_plan.run_unit(stage, index) for index in indices]
    return indices, outputs, (time.perf_counter() - started) / len(indices)
