"""Run one batch in a worker process."""

import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import TypeVar

from psml_core.errors import BugError, PsmlError
from psml_core.plan.plan import Plan
from psml_core.plan.units import StageStart, Unit
from psml_db import contents, leases
from psml_db.database import UNAVAILABLE, WORKER_CONNECTIONS, Database
from psml_db.errors import NotFoundError
from psml_db.leases import Lease, LeaseLostError
from psml_db.scheduling import BATCH_SECONDS, must_give_way
from psml_db.settings import Settings
from psml_db.transitions import RESTART
from psml_worker.heartbeat import Heartbeat
from psml_worker.watchdog import Watchdog

T = TypeVar("T")

_CACHED_JOBS = 4
_ASKING_SECONDS = 0.1

logger = logging.getLogger(__name__)


class _StoppingError(Exception):
    """The worker is shutting down, or must give way to a smaller job."""


class Executor:
    def __init__(self, settings: Settings, is_express: bool) -> None:
        self._database = Database(settings, WORKER_CONNECTIONS)
        self._lease_seconds = settings.lease_seconds
        self._is_express, self._is_stopping, self._asked_at = is_express, False, 0.0
        self._heartbeat = Heartbeat(
            self._database, settings.lease_seconds, "express" if is_express else "worker"
        )
        self._watchdog = Watchdog(settings, self._is_lost, self._last_words)
        self._plan = lru_cache(_CACHED_JOBS)(self._load_plan)
        self._stage = lru_cache(_CACHED_JOBS)(partial(contents.read_stage, self._database))

    def stop(self) -> None:
        """Hand back the batch at its next checkpoint."""
        self._is_stopping = True

    def note_broker(self, is_reached: bool) -> None:
        self._heartbeat.reaches_broker = is_reached

    def close(self) -> None:
        with suppress(*UNAVAILABLE):
            self._heartbeat.stop()

    def run(self, batch_id: str) -> None:
        try:
            lease = self._patiently(
                partial(leases.claim, self._database, batch_id, self._lease_seconds)
            )
            if lease is not None:
                self._run_claimed(lease)
        except UNAVAILABLE as error:
            logger.warning("batch %s will run again; no database: %s", batch_id, error)

    def _run_claimed(self, lease: Lease) -> None:
        logger.debug("job %s: stage %d, units %s", lease.job_id, lease.stage_number, lease.units)
        self._heartbeat.lease = lease
        try:
            self._patiently(self._patiently(partial(self._compute, lease)))
        except (LeaseLostError, NotFoundError):
            logger.info("job %s: dropped a batch that is no longer ours", lease.job_id)
            self._patiently(partial(self._excuse, lease))
        finally:
            self._heartbeat.lease = None

    def _excuse(self, lease: Lease) -> None:
        """Otherwise a network that fails three times would make a unit count as fatal."""
        if self._heartbeat.was_cut_off(lease):
            leases.forgive(self._database, lease)

    def _is_lost(self, lease: Lease) -> bool:
        return self._heartbeat.lost is lease

    def _must_give_way(self, lease: Lease) -> bool:
        since = time.monotonic() - max(self._asked_at, lease.claimed_at)
        if not self._is_express or since < _ASKING_SECONDS:
            return False
        self._asked_at = time.monotonic()
        with suppress(*UNAVAILABLE):
            return must_give_way(self._database, lease.spent_before + lease.seconds)
        return False

    def _last_words(self, lease: Lease, overrun: str | None) -> None:
        if overrun is not None:
            leases.surrender(self._database, lease, overrun)
        else:
            self._excuse(lease)
        self._heartbeat.stop()

    def _compute(self, lease: Lease) -> Callable[[], None]:
        """Do the work, and return the write that records it."""
        try:
            with self._watchdog.watching(lease):
                plan = self._plan(lease.job_id)
            stage = self._stage(lease.job_id, lease.stage_number)
            if lease.units:
                return self._run_units(lease, plan, stage)
            with self._watchdog.watching(lease):
                return self._advance(lease, plan, stage)
        except (LeaseLostError, NotFoundError, *UNAVAILABLE):
            raise
        except PsmlError as error:
            message = str(error)
        except BugError as error:
            logger.exception("job %s met a bug", lease.job_id)
            message = f"{error} The service's log has the details."
        except Exception as error:
            # A fault of ours is no failed replicate: carrying on could bias the answer.
            logger.exception("job %s met an internal error", lease.job_id)
            message = f"Internal error ({type(error).__name__}); the service's log has the details."
        logger.info("job %s failed", lease.job_id)
        return partial(leases.store_failure, self._database, lease, message)

    def _run_units(self, lease: Lease, plan: Plan, stage: StageStart) -> Callable[[], None]:
        def checkpoint() -> None:
            if self._is_lost(lease):
                raise LeaseLostError
            if self._is_stopping or self._must_give_way(lease):
                raise _StoppingError

        found: list[Unit] = []
        started, seconds = time.perf_counter(), 0.0
        with suppress(_StoppingError):
            for index in lease.units:
                checkpoint()
                with self._watchdog.watching(lease):
                    found.append(plan.run_unit(stage, index, checkpoint))
                seconds = time.perf_counter() - started
                # These units are slower than the job's earlier ones, so the rest go back.
                if seconds > 2 * max(lease.expected_seconds, BATCH_SECONDS):
                    break
        stored = [unit.model_dump() for unit in found]
        content = json.dumps(stored, allow_nan=False, separators=(",", ":"))
        return partial(leases.store_outputs, self._database, lease, len(found), content, seconds)

    def _advance(self, lease: Lease, plan: Plan, stage: StageStart) -> Callable[[], None]:
        if stage == RESTART:
            return partial(leases.store_stage, self._database, lease, plan.first_stage())
        found = contents.all_outputs(self._database, lease.job_id, lease.stage_number, stage.units)
        following = plan.advance(stage, found)
        if isinstance(following, StageStart):
            return partial(leases.store_stage, self._database, lease, following)
        logger.info("job %s has its result", lease.job_id)
        return partial(leases.store_result, self._database, lease, following)

    def _patiently(self, step: Callable[[], T]) -> T:
        """Wait out the database's absence, so that finished work is kept."""
        while not self._is_stopping:
            with suppress(*UNAVAILABLE):
                return step()
            time.sleep(0.5)
        return step()

    def _load_plan(self, job_id: str) -> Plan:
        return Plan(*contents.read_inputs(self._database, job_id))
