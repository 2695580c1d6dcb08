"""The commands that run a service: serve, worker and migrate."""

import os
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.exits import exit_codes
from psml_cli.local import Workers, cores
from psml_core.errors import PsmlError

if TYPE_CHECKING:
    from psml_db.database import Database

PANEL = "Run a service"
Home = Annotated[
    Path | None,
    typer.Option(help="The service's folder. Default: PSML_HOME, or your user data folder."),
]


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=PANEL)(serve)
    app.command(rich_help_panel=PANEL)(worker)
    app.command(rich_help_panel=PANEL)(migrate)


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
    with exit_codes():
        require_unix()
        from psml_cli.service import running_service
        from psml_cli.supervisor import stopped_by_signals
        from psml_db.settings import load_settings

        processes = cores() if workers is None else workers
        settings = load_settings(home)
        typer.echo("Starting. The first start compiles for some seconds.", err=True)
        with stopped_by_signals(), running_service(settings, host, port, processes) as url:
            typer.echo(
                f"Serving at {url} (the web page; /docs has the API). Ctrl-C stops.", err=True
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
    with exit_codes():
        require_unix()
        if check:
            return _check_worker(home)
        from psml_cli.service import running_worker
        from psml_cli.supervisor import stopped_by_signals
        from psml_db.settings import load_settings

        with stopped_by_signals(), running_worker(load_settings(home), workers or cores()):
            typer.echo("Joining the service. Ctrl-C stops.", err=True)
            signal.pause()


def migrate(home: Home = None) -> None:
    """Bring the database's schema up to date, as `psml serve` does when it starts."""
    with opened_database(home):
        typer.echo("The schema is up to date.", err=True)


@contextmanager
def opened_database(home: Path | None) -> Iterator["Database"]:
    from psml_db.database import Database
    from psml_db.migrate import migrate
    from psml_db.settings import load_settings

    with exit_codes(), closing(Database(load_settings(home))) as database:
        migrate(database)
        yield database


def _check_worker(home: Path | None) -> None:
    from psml_db import processes
    from psml_db.database import Database
    from psml_db.migrate import require_current
    from psml_db.settings import load_settings

    with closing(Database(load_settings(home))) as database:
        require_current(database)
        if not processes.has_worker_on_this_host(database):
            raise PsmlError("No worker of this release is alive on this host.")


def require_unix() -> None:
    if os.name == "nt":
        raise PsmlError(
            "The service needs Linux, macOS or WSL. `psml run` and the client work here."
        )
