"""Which worker processes are alive, so that the dispatcher knows how much to queue."""

from sqlalchemy import Connection, delete, func, insert, or_, select

from psml_core.version import __version__
from psml_db.database import Database, now
from psml_db.tables import workers


def announce(database: Database, worker_id: str, seconds: float) -> None:
    """Count this process as alive for so many seconds, and forget those that fell silent."""
    with database.write() as connection:
        time = now(connection)
        stale = select(workers.c.id).where(
            or_(workers.c.id == worker_id, workers.c.expires_at < time)
        )
        connection.execute(delete(workers).where(workers.c.id.in_(stale.with_for_update())))
        connection.execute(
            insert(workers).values(id=worker_id, version=__version__, expires_at=time + seconds)
        )


def retire(database: Database, worker_id: str) -> None:
    with database.write() as connection:
        connection.execute(delete(workers).where(workers.c.id == worker_id))


def count(connection: Connection) -> int:
    alive = (workers.c.version == __version__, workers.c.expires_at >= now(connection))
    return connection.scalar(select(func.count()).where(*alive)) or 0
