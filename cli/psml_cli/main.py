"""The `psml` command. Each command imports what it needs when it runs, so that help is quick."""

import os

import typer

from psml_cli import accounts, demo, hosting, local, publishing, remote


def main() -> None:
    # Work is spread over processes, one a core; threads within them would only compete.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    app = typer.Typer(
        help="Fit stochastic differential equations to sparse time series.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for commands in (local, publishing, demo, hosting, accounts, remote):
        commands.register(app)
    app(prog_name="psml")
