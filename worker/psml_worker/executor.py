"""Run one batch in a worker process."""

import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

from psml_core.errors import PsmlError
from psml_core.job import parse_job, parse_json
from psml_core.plan import Plan
from psml_core.stage import Output, Stage
from psml_db import leases
from psml_db.database import UNAVAILABLE, Database
from psml_db.leases import Lease, LeaseLostError
from psml_db.scheduling import LONGEST_BATCH_SECONDS
from psml_db.settings import Settings
from psml_worker.heartbeat import Heartbeat

_CACHED_JOBS = 4

logger = logging.getLogger(__name__)


class _StoppingError(Exception):
    """The worker is shutting down."""


class Executor:
    def __init__(self, settings: Settings, is_stopping: Callable[[], bool]) -> None:
        self._database = Database(settings)
        self._lease_seconds = settings.lease_seconds
        self._is_stopping = is_stopping
        self._heartbeat = Heartbeat(self._database, settings.lease_seconds)
        self._plan = lru_cache(_CACHED_JOBS)(self._load_plan)
        self._stage = lru_cache(_CACHED_JOBS)(partial(leases.read_stage, self._database))

    def close(self) -> None:
        with suppress(*UNAVAILABLE):
            self._heartbeat.stop()

    def run(self, batch_id: str) -> None:
        try:
            lease = leases.claim(self._database, batch_id, self._lease_seconds)
            if lease is not None:
                self._heartbeat.lease = lease
                self._deliver(self._compute(lease))
        except LeaseLostError:
            logger.debug("batch %s is no longer ours", batch_id)
        except UNAVAILABLE as error:
            logger.warning("batch %s will run again; no database: %s", batch_id, error)
        finally:
            self._heartbeat.lease = None

    def _compute(self, lease: Lease) -> Callable[[], None]:
        """Do the work, and return the write that records it."""
        try:
            plan = self._plan(lease.job_id)
            stage = self._stage(lease.job_id, lease.stage_number)
            if lease.units:
                return self._run_units(lease, plan, stage)
            return self._advance(lease, plan, stage)
        except (LeaseLostError, *UNAVAILABLE):
            raise
        except PsmlError as error:
            message = str(error)
        except Exception as error:
            # A fault of ours is no failed replicate: carrying on could bias the answer.
            logger.exception("job %s met an internal error", lease.job_id)
            message = f"Internal error ({type(error).__name__}); the service's log has the details."
        logger.info("job %s failed", lease.job_id)
        return partial(leases.store_failure, self._database, lease, message)

    def _run_units(self, lease: Lease, plan: Plan, stage: Stage) -> Callable[[], None]:
        def checkpoint() -> None:
            if self._heartbeat.lost is lease:
                raise LeaseLostError
            if self._is_stopping():
                raise _StoppingError

        found: list[Output] = []
        started, seconds = time.perf_counter(), 0.0
        with suppress(_StoppingError):
            for index in lease.units:
                checkpoint()
                found.append(plan.run_unit(stage, index, checkpoint))
                seconds = time.perf_counter() - started
                if seconds > LONGEST_BATCH_SECONDS:
                    break
        content = json.dumps(found, allow_nan=False, separators=(",", ":"))
        return partial(leases.store_outputs, self._database, lease, len(found), content, seconds)

    def _advance(self, lease: Lease, plan: Plan, stage: Stage) -> Callable[[], None]:
        found = leases.read_outputs(self._database, lease.job_id, lease.stage_number)
        if len(found) != stage.units:
            # The job was deleted meanwhile.
            raise LeaseLostError
        following = plan.advance(stage, found)
        if isinstance(following, Stage):
            return partial(leases.store_stage, self._database, lease, following)
        logger.info("job %s has its result", lease.job_id)
        return partial(leases.store_result, self._database, lease, following)

    def _deliver(self, write: Callable[[], None]) -> None:
        """Hold on to finished work while the database is briefly away."""
        deadline = time.monotonic() + self._lease_seconds
        while time.monotonic() < deadline and not self._is_stopping():
            with suppress(*UNAVAILABLE):
                return write()
            time.sleep(0.5)
        write()

    def _load_plan(self, job_id: str) -> Plan:
        description, data, name = leases.read_inputs(self._database, job_id)
        return Plan(parse_job(parse_json(description)), data, name)
