"""The commands that run a service: serve, worker and user add."""

import os
import signal
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from psml_cli.exits import exit_codes
from psml_core.errors import PsmlError

_PANEL = "Run a service"
_Home = Annotated[
    Path | None,
    typer.Option(help="The service's folder. Default: PSML_HOME, or your user data folder."),
]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Worker processes. Default: one a core.")
]


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=_PANEL)(serve)
    app.command(rich_help_panel=_PANEL)(worker)
    user = typer.Typer(help="Manage the service's users.", no_args_is_help=True)
    user.command("add")(add_user)
    app.add_typer(user, name="user", rich_help_panel=_PANEL)


def serve(
    home: _Home = None,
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
            typer.echo(f"Serving at {url} (API pages: {url}/docs). Ctrl-C stops.", err=True)
            signal.pause()


def worker(home: _Home = None, workers: Workers = None) -> None:
    """Join a running service: the one in --home, or in PSML_DATABASE_URL and PSML_BROKER_URL."""
    with exit_codes():
        require_unix()
        from psml_cli.service import running_worker
        from psml_cli.supervisor import stopped_by_signals
        from psml_db.settings import load_settings

        with stopped_by_signals(), running_worker(load_settings(home), workers or cores()):
            typer.echo("Joining the service. Ctrl-C stops.", err=True)
            signal.pause()


def add_user(
    name: Annotated[str, typer.Argument(help="The user's name.")], home: _Home = None
) -> None:
    """Make a user and print their token, which cannot be shown again."""
    from psml_db import users
    from psml_db.database import Database
    from psml_db.migrate import migrate
    from psml_db.settings import load_settings

    with exit_codes(), closing(Database(load_settings(home))) as database:
        migrate(database)
        typer.echo(users.add(database, name))


def require_unix() -> None:
    if os.name == "nt":
        raise PsmlError(
            "The service needs Linux, macOS or WSL. `psml run` and the client work here."
        )


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
