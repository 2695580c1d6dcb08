"""Bring a database to this release's schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from alembic.util import CommandError
from sqlalchemy.exc import DBAPIError

from psml_core.errors import PsmlError
from psml_db.database import MIGRATION_LOCK, Database, take_lock


def migrate(database: Database) -> None:
    config = _config()
    try:
        if database.engine.dialect.name == "sqlite":
            with database.read() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        with database.write() as connection:
            take_lock(connection, MIGRATION_LOCK)
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except DBAPIError as error:
        raise PsmlError(f"Cannot use the database: {error.orig}") from None
    except CommandError as error:
        raise PsmlError(f"The database is from a newer psml, or not psml's: {error}.") from None


def require_current(database: Database) -> None:
    """For a process that joins a service, and must not change the schema under it."""
    try:
        with database.read() as connection:
            found = MigrationContext.configure(connection).get_current_revision()
    except DBAPIError as error:
        raise PsmlError(f"Cannot use the database: {error.orig}") from None
    needed = ScriptDirectory.from_config(_config()).get_current_head()
    if found != needed:
        raise PsmlError(
            f"The database's schema is {found or 'missing'}, and this release needs {needed}. "
            "Install the service's release here, or start `psml serve` first."
        )


def _config() -> Config:
    config = Config()
    scripts = Path(__file__).with_name("migrations")
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config
