"""The commands that run a service: serve, worker, migrate, backup and restore."""

import logging
import os
import secrets
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.exits import exit_codes
from psml_cli.local import Workers
from psml_core.errors import PsmlError

if TYPE_CHECKING:
    from psml_db.backup import Contents
    from psml_db.database import Database
    from psml_db.settings import Settings

PANEL = "Run a service"
Home = Annotated[
    Path | None,
    typer.Option(help="The service's folder. Default: PSML_HOME, or your user data folder."),
]


def register(app: typer.Typer) -> None:
    for command in (serve, worker, migrate, backup, restore):
        app.command(rich_help_panel=PANEL)(command)


def serve(
    home: Home = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    workers: Annotated[
        int | None, typer.Option(min=0, max=1024, help="Worker processes. Default: one a core.")
    ] = None,
) -> None:
    """Run the API and workers, with SQLite and a broker of their own.

    PSML_DATABASE_URL and PSML_BROKER_URL put PostgreSQL and Redis in their place.
    """
    with service_settings(home, "serve") as settings:
        require_unix()
        _warn_if_root()
        from psml_cli.service import running_service
        from psml_cli.supervisor import stopped_by_signals

        typer.echo("Starting. The first start compiles for some seconds.", err=True)
        secret = secrets.token_urlsafe(24)
        settings = settings.model_copy(update={"welcome_secret": secret})
        with stopped_by_signals(), running_service(settings, host, port, workers) as url:
            typer.echo(
                f"Serving at {url} (the web page; /docs has the API). Ctrl-C stops.", err=True
            )
            if not _has_users(settings):
                typer.echo(
                    f"This link signs the first user in, once: {url}/#welcome/{secret}", err=True
                )
            signal.pause()


def worker(
    home: Home = None,
    workers: Workers = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only ask if one is alive on this host.")
    ] = False,
) -> None:
    """Join a running service: the one in --home, or in PSML_DATABASE_URL and PSML_BROKER_URL."""
    with service_settings(home, "worker") as settings:
        require_unix()
        if check:
            return _check_worker(settings)
        _warn_if_root()
        from psml_cli.service import running_worker
        from psml_cli.supervisor import stopped_by_signals

        with stopped_by_signals(), running_worker(settings, workers):
            typer.echo("Joining the service. Ctrl-C stops.", err=True)
            signal.pause()


def migrate(home: Home = None) -> None:
    """Bring the database's schema up to date, as `psml serve` does when it starts."""
    with opened_database(home):
        typer.echo("The schema is up to date.", err=True)


def backup(file: Annotated[Path, typer.Argument(help="A new file.")], home: Home = None) -> None:
    """Copy the whole database to one file, even while jobs run, and verify the copy."""
    from psml_db.backup import back_up

    with service_settings(home, "backup") as settings:
        _tell("Backed up", back_up(settings, file))


def restore(file: Annotated[Path, typer.Argument(help="A backup.")], home: Home = None) -> None:
    """Fill an empty home or database from a backup, and verify it."""
    from psml_db.backup import restore

    with service_settings(home, "restore") as settings:
        _tell("Restored", restore(settings, file))


def _tell(done: str, contents: "dict[str, Contents]") -> None:
    names = {"users": "users", "datasets": "data sets", "models": "models", "jobs": "jobs"}
    counts = ", ".join(f"{word}: {contents[name].rows:,}" for name, word in names.items())
    typer.echo(f"{done} and verified. {counts.capitalize()}.", err=True)


@contextmanager
def service_settings(home: Path | None, role: str) -> Iterator["Settings"]:
    """Within it, no error or log shows a password."""
    from psml_db.credentials import start_logging, without_secrets
    from psml_db.settings import load_settings

    with exit_codes():
        settings = load_settings(home)
    start_logging(settings, role)
    with exit_codes(lambda text: without_secrets(text, settings)):
        try:
            yield settings
        except (PsmlError, typer.Exit):
            raise
        except Exception:
            logging.getLogger(__name__).exception("ending on an error")
            raise typer.Exit(1) from None


@contextmanager
def opened_database(home: Path | None) -> Iterator["Database"]:
    from psml_db.database import Database
    from psml_db.migrate import migrate

    with service_settings(home, "psml") as settings, closing(Database(settings)) as database:
        migrate(database)
        yield database


def _warn_if_root() -> None:
    if os.geteuid() == 0:
        logging.getLogger(__name__).warning("running as root; an account of its own is safer")


def _has_users(settings: "Settings") -> bool:
    from psml_db import users
    from psml_db.database import Database

    with closing(Database(settings)) as database:
        return bool(users.everyone(database))


def _check_worker(settings: "Settings") -> None:
    from psml_db import processes
    from psml_db.database import Database
    from psml_db.migrate import require_current

    with closing(Database(settings)) as database:
        require_current(database)
        if not processes.has_worker_on_this_host(database):
            raise PsmlError(
                "No worker of this release is alive on this host, and in reach of the broker."
            )


def require_unix() -> None:
    if os.name == "nt":
        raise PsmlError(
            "The service needs Linux, macOS or WSL. `psml run` and the client work here."
        )
