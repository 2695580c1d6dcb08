"""Connections and transactions that behave alike on SQLite and PostgreSQL."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, func, make_url, select
from sqlalchemy.exc import (
    ArgumentError,
    DBAPIError,
    InterfaceError,
    InternalError,
    OperationalError,
)
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from psml_core.errors import InputError, PsmlError
from psml_db.credentials import usable_url
from psml_db.settings import Settings

# The database is away or busy: worth trying again.
UNAVAILABLE = (OperationalError, InterfaceError, InternalError, PoolTimeoutError)

MIGRATION_LOCK = 0x70736D6C01
DISPATCH_LOCK = 0x70736D6C02
# For the API's threads; and for a worker process and its heartbeat.
API_CONNECTIONS, WORKER_CONNECTIONS = 8, 2
# The API's helper processes in each of their lanes. Each has one connection.
HELPERS = {"small": 6, "large": 2, "light": 2, "preview": 4}


class Database:
    """Belongs to one process: make it after a fork, never before.

    It opens up to so many `connections` to PostgreSQL.
    """

    def __init__(self, settings: Settings, connections: int = API_CONNECTIONS) -> None:
        self.settings = settings
        self.engine = _engine(_url(settings), connections)

    @property
    def file(self) -> Path | None:
        return sqlite_file(self.settings)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.engine.begin() as connection:
            if connection.dialect.name == "sqlite":
                # A transaction that reads before it takes the write lock can lose updates.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                # A machine that dies in mid-transaction must not keep its locks.
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '10s'")
            yield connection

    def ping(self) -> None:
        with self.read() as connection:
            connection.execute(select(1))

    def round_trip_seconds(self) -> float:
        """The least of a few, since a busy machine only ever adds to it."""
        times = []
        with self.read() as connection:
            for _ in range(5):
                started = time.perf_counter()
                connection.execute(select(1))
                times.append(time.perf_counter() - started)
        return min(times)

    def close(self) -> None:
        self.engine.dispose()


def now(connection: Connection) -> float:
    """Seconds since 1970 by the database's clock, since workers' clocks may disagree."""
    if connection.dialect.name == "sqlite":
        return time.time()
    return float(
        connection.exec_driver_sql("SELECT extract(epoch FROM clock_timestamp())").one()[0]
    )


def take_lock(connection: Connection, key: int) -> None:
    """Wait for other holders, and hold until the commit. SQLite has one writer anyway."""
    if connection.dialect.name == "postgresql":
        connection.execute(select(func.pg_advisory_xact_lock(key)))


def checkpoint(database: Database) -> bool:
    """Move SQLite's write-ahead log into its file. False if some of it had to stay behind."""
    try:
        with database.read() as connection:
            is_busy, *_ = connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()
    except DBAPIError:
        return False
    return not is_busy


def sqlite_file(settings: Settings) -> Path | None:
    """None for PostgreSQL. It need not exist."""
    if settings.database_url is None:
        return settings.home / "psml.sqlite"
    url = _url(settings)
    return Path(url.database or "") if url.get_backend_name() == "sqlite" else None


def _url(settings: Settings) -> URL:
    if settings.database_url is None:
        path = settings.home / "psml.sqlite"
        try:
            settings.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Only when absent: closing a file drops the locks that SQLite holds on it.
            if not path.exists():
                path.touch(mode=0o600)
        except OSError as error:
            raise PsmlError(f"Cannot use {settings.home} as the home: {error.strerror}.") from None
        return URL.create("sqlite", database=str(path))
    try:
        url = make_url(
            usable_url(
                settings.database_url,
                None if settings.database_url.startswith("sqlite") else settings.database_password,
            )
        )
    except (ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise InputError(
        "must look like postgresql://USER:PASSWORD@HOST/NAME or sqlite:///FILE.",
        "PSML_DATABASE_URL",
    )


def _engine(url: URL, connections: int) -> Engine:
    if url.get_backend_name() == "postgresql":
        return _postgresql_engine(url, connections)
    engine = create_engine(
        url, hide_parameters=True, connect_args={"timeout": 30, "isolation_level": None}
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")
        # Some builds overwrite all that is deleted, for which a full disk has no room.
        connection.execute("PRAGMA secure_delete = FAST")

    return engine


def _postgresql_engine(url: URL, connections: int) -> Engine:
    # Without these, a server that vanishes from the network is waited for for hours.
    timeouts = {
        "connect_timeout": 5,
        "keepalives_idle": 5,
        "keepalives_interval": 2,
        "keepalives_count": 3,
        "tcp_user_timeout": 15_000,
    }
    try:
        engine = create_engine(
            url,
            hide_parameters=True,
            pool_pre_ping=True,
            pool_size=connections,
            max_overflow=0,
            # A database in SQL_ASCII would otherwise answer in bytes.
            connect_args={**timeouts, "client_encoding": "utf8"},
        )
    except ImportError:
        raise PsmlError(
            "PostgreSQL's driver is missing. Install libpq, and psml with its extra: "
            'pip install ".[postgresql]".'
        ) from None

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        # Likewise the server would keep a vanished machine's connections, and any lock that one
        # held in mid-statement.
        connection.execute(
            "SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; "
            "SET tcp_keepalives_count = 3; SET tcp_user_timeout = 15000"
        )
        connection.commit()

    return engine
