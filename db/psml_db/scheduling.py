"""Choose what runs next: a short queue, with the workers' time shared evenly between users.

A unit on a worker is never interrupted, and may take hours. So beside the workers there are as many
express ones, for jobs that have had little time so far and find the others busy.
"""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from sqlalchemy import Connection, func, or_, select, update

from psml_core.version import __version__
from psml_db import processes, transitions
from psml_db.database import DISPATCH_LOCK, Database, now, take_lock
from psml_db.jobs import JobRecord
from psml_db.tables import batches, jobs
from psml_db.transitions import ACTIVE, AnyRow

# The work in one batch: the least that is aimed at, and the most. See `batch_seconds`.
BATCH_SECONDS, _MOST_BATCH_SECONDS = 0.5, 10.0
BATCH_UNITS = 2_000
# A unit that takes longer does not wait in the broker for a worker.
_SHORT_UNIT_SECONDS = 1.0
# The dispatcher keeps up with so many batches a second, and has time to spare.
_BATCHES_A_SECOND = 10
# A batch costs its worker about so many round trips to the database; and for so many of them it
# holds its job's lock.
_TRIPS, _LOCKED_TRIPS = 22, 12
# A job may use the express lane until it has had this much time.
EXPRESS_SECONDS = 20.0
# There it gives way to one that has had less than half as much, by this margin.
_HEAD_START = 0.5


class Queued(NamedTuple):
    batch_id: str
    is_express: bool


def queue_next(database: Database, seconds: float) -> Queued | None:
    """Mark one batch as queued, if there is work and room for it.

    Unless a worker claims it within `seconds`, it counts as lost.
    """
    # Mostly there is nothing to do, and finding that out needs no lock.
    with database.read() as connection:
        if _Queue(connection).choose() is None:
            return None
    with database.write() as connection:
        take_lock(connection, DISPATCH_LOCK)
        queue = _Queue(connection)
        job_id, is_express = queue.choose() or (None, False)
        job = None if job_id is None else transitions.lock_job(connection, job_id)
        if job is None or job.status not in ACTIVE:
            return None
        batch_id = _waiting_batch(connection, job) or _cut_batch(connection, job)
        if batch_id is None:
            return None
        time, turn = now(connection), max(queue.turn_of(job.user_id), job.turn_seconds or 0)
        transitions.update_batch(
            connection, batch_id, state="queued", express=is_express, expires_at=time + seconds
        )
        transitions.update_job(connection, job.id, dispatched_at=time, turn_seconds=turn)
        return Queued(batch_id, is_express)


def must_give_way(database: Database, spent: float) -> bool:
    """For an express worker, whose job has now had so many seconds."""
    if not _HEAD_START < spent < EXPRESS_SECONDS:
        return spent >= EXPRESS_SECONDS
    with database.read() as connection:
        return _Queue(connection).has_stranded((spent - _HEAD_START) / 2)


def take_back(database: Database, batch_id: str) -> None:
    """The batch could not be published. If its task arrives after all, it does no harm."""
    with database.write() as connection:
        unclaimed = update(batches).where(batches.c.id == batch_id, batches.c.state == "queued")
        connection.execute(unclaimed.values(state="waiting", expires_at=None))


def seconds_left_in_stage(database: Database, user_id: int, job: JobRecord) -> float | None:
    """From the recent pace of the job's units, and its fair share of the live workers."""
    if job.status != "running" or job.unit_seconds is None:
        return None
    query = select(jobs.c.user_id, func.count()).where(jobs.c.status.in_(ACTIVE))
    with database.read() as connection:
        workers = processes.count(connection, "worker")
        active = {row[0]: row[1] for row in connection.execute(query.group_by(jobs.c.user_id))}
    if not workers or user_id not in active:
        return None
    left = job.stage_units - job.stage_done
    share: float = workers / len(active) / active[user_id]
    return left * job.unit_seconds / min(share, max(left, 1))


def has_work(database: Database) -> bool:
    with database.read() as connection:
        query = select(jobs.c.id).where(jobs.c.status.in_(ACTIVE)).limit(1)
        return connection.scalar(query) is not None


class _Queue:
    """The unfinished jobs and their batches, as they stand."""

    def __init__(self, connection: Connection) -> None:
        self._workers, self._express_workers = (
            processes.count(connection, "worker"),
            processes.count(connection, "express"),
        )
        is_waiting = jobs.c.id.in_(select(batches.c.job_id).where(batches.c.state == "waiting"))
        is_ready = or_(jobs.c.next_unit < jobs.c.stage_units, is_waiting).label("is_ready")
        times = jobs.c.unit_seconds, jobs.c.dispatched_at, jobs.c.spent_seconds, jobs.c.turn_seconds
        active = connection.execute(
            select(jobs.c.id, jobs.c.user_id, is_ready, *times)
            .where(jobs.c.status.in_(ACTIVE), jobs.c.version == __version__)
            .order_by(jobs.c.created_at)
        ).all()
        self._ready = [job for job in active if job.is_ready]
        self._in_flight = connection.execute(
            select(jobs.c.id, jobs.c.user_id, batches.c.express)
            .join(batches)
            .where(batches.c.state != "waiting")
        ).all()
        self._ordinary = [batch.id for batch in self._in_flight if not batch.express]
        self._turns: dict[int, float] = {}
        for job in (job for job in active if job.turn_seconds is not None):
            self._turns[job.user_id] = max(self._turns.get(job.user_id, 0), job.turn_seconds)

    def turn_of(self, user_id: int) -> float:
        """The time that a user has had. A newcomer starts level with whoever has had least."""
        return self._turns.get(user_id, min(self._turns.values(), default=0.0))

    def choose(self) -> tuple[str, bool] | None:
        """A job, and whether it goes by the express lane."""
        if self._ready and len(self._ordinary) < self._workers:
            return self._fairest(self._ready).id, False
        young = list(filter(self._may_go_express, self._ready))
        if young and len(self._in_flight) - len(self._ordinary) < self._express_workers:
            # Whoever asks least of the lane goes first, so that a crowd of one user's jobs waits.
            asked: defaultdict[int, float] = defaultdict(float)
            for job in young:
                asked[job.user_id] += job.spent_seconds + _HEAD_START
            return min(young, key=lambda job: (asked[job.user_id], job.spent_seconds)).id, True
        others = [job for job in self._ready if not self._may_go_express(job)]
        if not others or len(self._ordinary) >= 2 * self._workers:
            return None
        # Only short batches wait in the broker: a long one there would hold up whoever comes next.
        job = self._fairest(others)
        is_short = job.unit_seconds is not None and job.unit_seconds <= _SHORT_UNIT_SECONDS
        return (job.id, False) if is_short else None

    def has_stranded(self, spent: float) -> bool:
        """Whether a job that has had less than this waits for the express lane, and it is full."""
        served = {batch.id for batch in self._in_flight}
        return len(self._in_flight) - len(self._ordinary) >= self._express_workers and any(
            job.spent_seconds < spent and job.id not in served and self._may_go_express(job)
            for job in self._ready
        )

    def _may_go_express(self, job: AnyRow) -> bool:
        is_young = job.spent_seconds + (job.unit_seconds or 0) < EXPRESS_SECONDS
        return bool(self._express_workers and is_young and job.id not in self._ordinary)

    def _fairest(self, candidates: list[AnyRow]) -> AnyRow:
        by_user = Counter(batch.user_id for batch in self._in_flight)
        by_job = Counter(batch.id for batch in self._in_flight)
        return min(
            candidates,
            key=lambda job: (
                by_user[job.user_id],
                self.turn_of(job.user_id),
                job.user_id in self._turns,
                by_job[job.id],
                job.dispatched_at or 0.0,
            ),
        )


def batch_seconds(workers: int, round_trip: float) -> float:
    """Short batches share the workers fairly and lose little in a crash, but each has its cost."""
    for_the_dispatcher = workers / _BATCHES_A_SECOND
    # Waiting on the network takes a tenth of a worker's time, and the lock is free half the time.
    for_the_network = round_trip * max(10 * _TRIPS, 2 * _LOCKED_TRIPS * workers)
    return min(max(BATCH_SECONDS, for_the_dispatcher, for_the_network), _MOST_BATCH_SECONDS)


def _waiting_batch(connection: Connection, job: AnyRow) -> str | None:
    query = select(batches.c.id).where(batches.c.job_id == job.id, batches.c.state == "waiting")
    return connection.scalar(query.order_by(batches.c.first_unit).limit(1))


def _cut_batch(connection: Connection, job: AnyRow) -> str | None:
    left = job.stage_units - job.next_unit
    if left == 0:
        return None
    units = 1
    if job.unit_seconds is not None:
        workers, round_trip = processes.workers_and_distance(connection)
        affordable = int(batch_seconds(workers, round_trip) / max(job.unit_seconds, 1e-9))
        # Batches shrink towards the end of a stage, so that the workers finish together.
        share = math.ceil(left / max(workers, 1))
        worth_a_task = affordable // 8
        units = max(1, min(affordable, max(share, worth_a_task), left, BATCH_UNITS))
    transitions.update_job(connection, job.id, next_unit=job.next_unit + units)
    return transitions.add_batch(connection, job.id, job.next_unit, units)
