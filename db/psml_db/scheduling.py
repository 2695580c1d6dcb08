"""Choose what runs next: a short queue, shared evenly between users."""

import math
from collections import Counter

from sqlalchemy import Connection, func, or_, select, update

from psml_core.version import __version__
from psml_db import processes, transitions
from psml_db.database import DISPATCH_LOCK, Database, now, take_lock
from psml_db.jobs import JobRecord
from psml_db.tables import batches, jobs
from psml_db.transitions import ACTIVE, AnyRow

BATCH_SECONDS = 0.5
LONGEST_BATCH_SECONDS = 1.0
BATCH_UNITS = 2_000


def queue_next(database: Database, seconds: float) -> str | None:
    """Mark one batch as queued and return its id, if there is work and room for it.

    Unless a worker claims it within `seconds`, it counts as lost.
    """
    # Mostly there is nothing to do, and finding that out needs no lock.
    with database.read() as connection:
        if _choose(connection) is None:
            return None
    with database.write() as connection:
        take_lock(connection, DISPATCH_LOCK)
        job_id = _choose(connection)
        job = None if job_id is None else transitions.lock_job(connection, job_id)
        if job is None or job.status not in ACTIVE:
            return None
        batch_id = _waiting_batch(connection, job) or _cut_batch(connection, job)
        if batch_id is not None:
            time = now(connection)
            transitions.update_batch(
                connection, batch_id, state="queued", expires_at=time + seconds
            )
            transitions.update_job(connection, job.id, dispatched_at=time)
        return batch_id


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


def _choose(connection: Connection) -> str | None:
    in_flight = connection.execute(
        select(jobs.c.id, jobs.c.user_id).join(batches).where(batches.c.state != "waiting")
    ).all()
    workers = processes.count(connection, "worker")
    if len(in_flight) >= 2 * workers:
        return None
    waiting = select(batches.c.job_id).where(batches.c.state == "waiting")
    candidates = connection.execute(
        select(jobs.c.id, jobs.c.user_id, jobs.c.unit_seconds, jobs.c.dispatched_at)
        .where(jobs.c.status.in_(ACTIVE), jobs.c.version == __version__)
        .where(or_(jobs.c.next_unit < jobs.c.stage_units, jobs.c.id.in_(waiting)))
        .order_by(jobs.c.created_at)
    ).all()
    if not candidates:
        return None

    last_served = _last_served(connection, {job.user_id for job in candidates})
    by_user = Counter(batch.user_id for batch in in_flight)
    by_job = Counter(batch.id for batch in in_flight)
    chosen = min(
        candidates,
        key=lambda job: (
            by_user[job.user_id],
            last_served.get(job.user_id) or 0.0,
            by_job[job.id],
            job.dispatched_at or 0.0,
        ),
    )
    # Only short batches wait in the broker: a long one there would hold up whoever comes next.
    is_short = chosen.unit_seconds is not None and chosen.unit_seconds <= LONGEST_BATCH_SECONDS
    return str(chosen.id) if is_short or len(in_flight) < workers else None


def _last_served(connection: Connection, user_ids: set[int]) -> dict[int, float | None]:
    if len(user_ids) == 1:
        return {}
    query = select(jobs.c.user_id, func.max(jobs.c.dispatched_at))
    rows = connection.execute(query.where(jobs.c.user_id.in_(user_ids)).group_by(jobs.c.user_id))
    return {row[0]: row[1] for row in rows}


def _waiting_batch(connection: Connection, job: AnyRow) -> str | None:
    query = select(batches.c.id).where(batches.c.job_id == job.id, batches.c.state == "waiting")
    return connection.scalar(query.order_by(batches.c.first_unit).limit(1))


def _cut_batch(connection: Connection, job: AnyRow) -> str | None:
    left = job.stage_units - job.next_unit
    if left == 0:
        return None
    units = 1
    if job.unit_seconds is not None:
        affordable = int(BATCH_SECONDS / max(job.unit_seconds, 1e-9))
        # Batches shrink towards the end of a stage, so that the workers finish together.
        share = math.ceil(left / max(processes.count(connection, "worker"), 1))
        worth_a_task = affordable // 8
        units = max(1, min(affordable, max(share, worth_a_task), left, BATCH_UNITS))
    transitions.update_job(connection, job.id, next_unit=job.next_unit + units)
    return transitions.add_batch(connection, job.id, job.next_unit, units)
