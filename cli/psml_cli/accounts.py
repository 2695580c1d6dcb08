"""`psml user`: manage users straight in the database, with or without a running service."""

from typing import Annotated

import typer

from psml_cli.hosting import PANEL, Home, opened_database

_Name = Annotated[str, typer.Argument(help="The user's name.")]


def register(app: typer.Typer) -> None:
    user = typer.Typer(help="Manage the service's users.", no_args_is_help=True)
    user.command()(add)
    user.command("list")(list_users)
    user.command()(token)
    user.command()(revoke)
    app.add_typer(user, name="user", rich_help_panel=PANEL)


def add(
    name: _Name,
    admin: Annotated[bool, typer.Option("--admin", help="May manage users over REST.")] = False,
    home: Home = None,
) -> None:
    """Make a user and print their token, which cannot be shown again."""
    from psml_db import users

    with opened_database(home) as database:
        typer.echo(users.add(database, name, admin))


def list_users(home: Home = None) -> None:
    """Print each user's name, role and number of tokens."""
    from psml_db import users

    with opened_database(home) as database:
        for user in users.everyone(database):
            tokens = len(users.list_tokens(database, user.id))
            typer.echo(f"{user.name}\t{'admin' if user.admin else 'user'}\t{tokens}")


def token(name: _Name, home: Home = None) -> None:
    """Print one more token for a user."""
    from psml_db import users

    with opened_database(home) as database:
        typer.echo(users.add_token(database, users.named(database, name).id))


def revoke(name: _Name, home: Home = None) -> None:
    """Revoke all of a user's tokens. Their jobs and data stay."""
    from psml_db import users

    with opened_database(home) as database:
        revoked = users.revoke_all(database, users.named(database, name).id)
        typer.echo(f"Tokens revoked: {revoked}.", err=True)
