"""The state of the whole service, for health, metrics and admins."""

from dataclasses import dataclass

from sqlalchemy import func, select

from psml_db.database import Database, now
from psml_db.processes import alive, count
from psml_db.quotas import UNITS_LEFT
from psml_db.tables import batches, jobs, processes, users
from psml_db.transitions import ACTIVE


@dataclass(frozen=True)
class Liveness:
    workers: int
    dispatchers: int
    # None when there is no dispatcher to tell.
    broker_is_up: bool | None


@dataclass(frozen=True)
class Backlog:
    jobs_by_status: dict[str, int]
    batches_by_state: dict[str, int]
    units_left: int
    longest_wait_seconds: float


@dataclass(frozen=True)
class Waiting:
    """An unfinished job as an admin sees it: without its name, model or data."""

    user: str
    kind: str
    status: str
    stage: str
    done: int
    total: int
    created_at: float


@dataclass(frozen=True)
class Host:
    """Live processes of one role and release on one machine."""

    host: str
    role: str
    version: str
    processes: int


def waiting_jobs(database: Database, limit: int, offset: int) -> list[Waiting]:
    """Oldest first."""
    done = jobs.c.units_before + jobs.c.stage_done
    columns = jobs.c.kind, jobs.c.status, jobs.c.stage_name, done, done + UNITS_LEFT
    query = select(users.c.name, *columns, jobs.c.created_at).join_from(jobs, users)
    query = query.where(jobs.c.status.in_(ACTIVE)).order_by(jobs.c.created_at, jobs.c.id)
    with database.read() as connection:
        return [Waiting(*row) for row in connection.execute(query.limit(limit).offset(offset))]


def hosts(database: Database) -> list[Host]:
    columns = processes.c.host, processes.c.role, processes.c.version
    query = select(*columns, func.count()).group_by(*columns).order_by(*columns)
    with database.read() as connection:
        rows = connection.execute(query.where(alive(connection)))
        return [Host(*row) for row in rows]


def liveness(database: Database) -> Liveness:
    with database.read() as connection:
        dispatchers = count(connection, "dispatcher")
        connected = count(connection, "dispatcher", processes.c.reaches_broker.is_(True))
        workers = count(connection, "worker")
    return Liveness(workers, dispatchers, connected > 0 if dispatchers else None)


def backlog(database: Database) -> Backlog:
    with database.read() as connection:
        by_status, by_state = (
            {
                row[0]: row[1]
                for row in connection.execute(select(column, func.count()).group_by(column))
            }
            for column in (jobs.c.status, batches.c.state)
        )
        units = connection.scalar(select(func.sum(UNITS_LEFT)).where(jobs.c.status.in_(ACTIVE)))
        oldest = connection.scalar(
            select(func.min(jobs.c.created_at)).where(jobs.c.status == "queued")
        )
        wait = 0.0 if oldest is None else now(connection) - oldest
    return Backlog(by_status, by_state, int(units or 0), wait)
