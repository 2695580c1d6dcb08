"""Which workers and dispatchers are alive."""

import socket
from typing import Literal

from sqlalchemy import ColumnElement, Connection, and_, delete, func, insert, or_, select, true

from psml_core.version import __version__
from psml_db.database import Database, now
from psml_db.tables import processes

Role = Literal["worker", "express", "dispatcher"]


def announce(
    database: Database,
    process_id: str,
    seconds: float,
    role: Role = "worker",
    reaches_broker: bool | None = None,
    round_trip_seconds: float | None = None,
) -> float:
    """Count this process as alive for so many seconds, forget silent ones, and give the time."""
    with database.write() as connection:
        time = now(connection)
        silent = select(processes.c.id).where(processes.c.expires_at < time)
        forgotten = processes.c.id.in_(silent.with_for_update(skip_locked=True))
        connection.execute(delete(processes).where(or_(processes.c.id == process_id, forgotten)))
        connection.execute(
            insert(processes).values(
                id=process_id,
                role=role,
                host=socket.gethostname(),
                version=__version__,
                reaches_broker=reaches_broker,
                expires_at=time + seconds,
                round_trip_seconds=round_trip_seconds,
            )
        )
    return time


def retire(database: Database, process_id: str) -> None:
    with database.write() as connection:
        connection.execute(delete(processes).where(processes.c.id == process_id))


def alive(connection: Connection, role: Role | None = None) -> ColumnElement[bool]:
    """A worker that cannot reach the broker can be given no work, so it does not count."""
    is_of_use = or_(processes.c.role == "dispatcher", processes.c.reaches_broker.is_not(False))
    has_role = true() if role is None else processes.c.role == role
    return and_(has_role, is_of_use, processes.c.expires_at >= now(connection))


def _ours(connection: Connection, role: Role) -> ColumnElement[bool]:
    return and_(alive(connection, role), processes.c.version == __version__)


def count(connection: Connection, role: Role, *conditions: ColumnElement[bool]) -> int:
    """The live processes of this release."""
    return connection.scalar(select(func.count()).where(_ours(connection, role), *conditions)) or 0


def workers_and_distance(connection: Connection) -> tuple[int, float]:
    """This release's live workers, and their mean round trip to the database, in seconds."""
    query = select(func.count(), func.avg(processes.c.round_trip_seconds))
    workers, round_trip = connection.execute(query.where(_ours(connection, "worker"))).one()
    return workers, round_trip or 0.0


def has_worker_on_this_host(database: Database) -> bool:
    with database.read() as connection:
        return count(connection, "worker", processes.c.host == socket.gethostname()) > 0
