"""A backup is one SQLite file, whichever database it came from and whichever it goes to.

Every table that is written is read back, and its digest compared with the source's.
"""

import hashlib
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import (
    URL,
    Column,
    Connection,
    Integer,
    MetaData,
    Table,
    Text,
    func,
    insert,
    inspect,
    select,
)
from sqlalchemy.exc import DBAPIError

from psml_core.errors import PsmlError, quote
from psml_db import tables
from psml_db.database import MIGRATION_LOCK, Database, now, sqlite_file, take_lock
from psml_db.migrate import migrate, revision_of
from psml_db.settings import Settings
from psml_db.sqlite_files import copy_whole

# It is true only of a running service.
_LEFT_OUT = tables.processes.name
# Rows of these can be large.
_ONE_AT_A_TIME, _ROWS_AT_ONCE = ("datasets", "documents", "stages"), 50
_MANIFEST = Table(
    "backup_manifest",
    MetaData(),
    Column("name", Text),
    Column("rows", Integer),
    Column("digest", Text),
)


class Contents(NamedTuple):
    rows: int
    digest: str


def back_up(settings: Settings, path: Path) -> dict[str, Contents]:
    """Of one moment, even while jobs run. The schema stays as it is, whatever its release."""
    if (file := sqlite_file(settings)) is not None and not file.is_file():
        raise PsmlError(f"There is no database at {file}. Give the service's --home.")
    if file is not None and not (os.access(file.parent, os.W_OK) or Path(f"{file}-shm").exists()):
        raise PsmlError(
            f"SQLite must be able to write in {quote(file.parent, 300)} to open the database. "
            "`psml restore` can read it as it is."
        )
    if not path.parent.is_dir():
        raise PsmlError(f"There is no folder {quote(path.parent, 300)}.")
    if path.exists():
        raise PsmlError(
            f"{quote(path, 300)} exists already, and is left as it is. Name a new file."
        )
    with (
        _explained("back up"),
        closing(Database(settings, 1)) as source,
        _snapshot(source) as reading,
    ):
        if (revision := revision_of(reading)) is None or not _count(reading, tables.users):
            raise PsmlError(
                "The database is empty, so there is nothing to back up. Is it the service's?"
            )
        with tempfile.TemporaryDirectory(prefix=".psml-backup-", dir=path.parent) as folder:
            with closing(_file_database(settings, draft := Path(folder, "backup"))) as target:
                migrate(target, revision)
                with target.write() as writing:
                    found = _copy(reading, writing)
                    _MANIFEST.create(writing)
                    writing.execute(
                        insert(_MANIFEST).values([(name, *x) for name, x in found.items()])
                    )
                with target.read() as connection:
                    connection.exec_driver_sql("PRAGMA journal_mode = DELETE")
            with closing(_file_database(settings, draft)) as written:
                _verify(written, path)
            draft.chmod(0o600)
            _move_durably(draft, path)
    return found


def restore(settings: Settings, path: Path) -> dict[str, Contents]:
    """Into an empty database, at this release's schema. The backup itself is only read."""
    if path.is_dir():
        raise PsmlError(f"{quote(path, 300)} is a folder. Name a backup, or a home's psml.sqlite.")
    with _explained("restore"), tempfile.TemporaryDirectory(prefix="psml-restore-") as folder:
        copy_whole(path, copy := Path(folder, "backup"))
        with closing(_file_database(settings, copy)) as source:
            _verify(source, path)
            migrate(source)
            with closing(Database(settings, 1)) as target, source.read() as reading:
                _require_unused(target)
                migrate(target)
                with target.write() as writing:
                    take_lock(writing, MIGRATION_LOCK)
                    if writing.dialect.name == "postgresql":
                        writing.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
                    found = _copy(reading, writing)
                    if writing.dialect.name == "postgresql":
                        sequence = func.pg_get_serial_sequence("users", "id")
                        writing.execute(select(func.setval(sequence, func.max(tables.users.c.id))))
    return found


def _move_durably(draft: Path, path: Path) -> None:
    # Windows flushes only a handle that may write (FlushFileBuffers needs GENERIC_WRITE).
    with draft.open("r+b") as content:
        os.fsync(content.fileno())
    draft.rename(path)
    # The new name is part of the folder. Windows and some file systems cannot flush one.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _require_unused(database: Database) -> None:
    with database.read() as connection:
        if revision_of(connection) is None:
            return
        if _count(connection, tables.users):
            raise PsmlError(
                "The database has users, and is left as it is. Restore into a new home or database."
            )
        if connection.scalar(
            select(tables.processes.c.id)
            .where(tables.processes.c.expires_at > now(connection))
            .limit(1)
        ):
            raise PsmlError("A service is running on this database. Stop it first.")


def _verify(database: Database, path: Path) -> None:
    """A plain copy of psml's SQLite file has no manifest, and is a backup too."""
    with database.read() as connection:
        if revision_of(connection) is None or not _count(connection, tables.users):
            raise PsmlError(f"{quote(path, 300)} is empty, or is not a backup of psml.")
        is_whole = connection.exec_driver_sql("PRAGMA integrity_check").scalar() == "ok"
        is_whole &= connection.exec_driver_sql("PRAGMA foreign_key_check").first() is None
        if is_whole and inspect(connection).has_table(_MANIFEST.name):
            expected = {
                name: Contents(*rest) for name, *rest in connection.execute(select(_MANIFEST))
            }
            is_whole = expected == {t.name: _contents(connection, t) for t in _tables(connection)}
    if not is_whole:
        raise PsmlError(f"{quote(path, 300)} is damaged: its contents fail their checks.")


def _copy(reading: Connection, writing: Connection) -> dict[str, Contents]:
    theirs, found = {table.name: table for table in _tables(reading)}, {}
    for table in _tables(writing):
        for rows in _batches(reading, theirs[table.name]):
            writing.execute(insert(table), rows)
        found[table.name] = _contents(reading, theirs[table.name])
        if _contents(writing, table) != found[table.name]:
            raise PsmlError(
                f"The table {table.name} did not read back as it was written. Nothing was kept."
            )
    return found


def _tables(connection: Connection) -> list[Table]:
    """As they are in that database, each after those that it refers to."""
    found = MetaData()
    found.reflect(
        connection, only=lambda name, _: name in tables.metadata.tables and name != _LEFT_OUT
    )
    return found.sorted_tables


def _batches(connection: Connection, table: Table) -> Iterator[list[dict[str, Any]]]:
    size = 1 if table.name in _ONE_AT_A_TIME else _ROWS_AT_ONCE
    for rows in (
        connection.execute(select(table).execution_options(yield_per=size)).mappings().partitions()
    ):
        yield [dict(row) for row in rows]


def _contents(connection: Connection, table: Table) -> Contents:
    """The rows' digests are added up, so that their order does not matter."""
    count = total = 0
    for row in (row for rows in _batches(connection, table) for row in rows):
        digest = hashlib.sha256()
        for _, value in sorted(row.items()):
            content = value if isinstance(value, bytes) else ascii(value).encode()
            digest.update(b"%d:" % len(content) + content)
        count, total = count + 1, (total + int.from_bytes(digest.digest())) % 2**256
    return Contents(count, f"{total:064x}")


def _count(connection: Connection, table: Table) -> int:
    return connection.scalar(select(func.count()).select_from(table)) or 0


def _file_database(settings: Settings, path: Path) -> Database:
    url = URL.create("sqlite", database=str(path.absolute())).render_as_string()
    return Database(settings.model_copy(update={"database_url": url}))


@contextmanager
def _snapshot(database: Database) -> Iterator[Connection]:
    with database.read() as connection:
        if connection.dialect.name == "sqlite":
            connection.exec_driver_sql("BEGIN")
        else:
            connection.execution_options(isolation_level="REPEATABLE READ")
        yield connection


@contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except DBAPIError as error:
        raise PsmlError(f"Cannot {action}: {error.orig}") from None
    except sqlite3.Error as error:
        raise PsmlError(f"Cannot {action}: {error}") from None
    except OSError as error:
        raise PsmlError(
            f"Cannot {action}: {error.strerror}: {quote(error.filename, 300)}."
        ) from None
