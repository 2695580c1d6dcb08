"""The commands that need no service: run, check, init and models."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.exits import exit_codes, printable
from psml_core.errors import InputError, quote

if TYPE_CHECKING:
    from psml_core.plan import Plan

JobFile = Annotated[Path, typer.Argument(help="A job file, JSON or TOML.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone on stdout.")]


def register(app: typer.Typer) -> None:
    for command in (run, check, init, models):
        app.command(rich_help_panel="Work on this machine")(command)


def run(
    job: JobFile,
    as_json: AsJson = False,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Processes to use. Default: one a core.")
    ] = None,
) -> None:
    """Run a job here, with no server."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from psml_cli.display import show_result
    from psml_core.runner import run_plan

    errors = Console(stderr=True)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    with exit_codes():
        plan = _plan(job)
        with Progress(
            *columns, console=errors, transient=True, disable=not errors.is_terminal
        ) as bar:
            task = bar.add_task(plan.job.kind, total=None)
            result = run_plan(
                plan,
                workers or _cores(),
                lambda done, total: bar.update(task, completed=done, total=total),
            )
    if as_json:
        typer.echo(result.model_dump_json())
    else:
        show_result(result, Console())


def check(job: JobFile, as_json: AsJson = False) -> None:
    """Show how a job and its data were understood, without fitting."""
    from rich.console import Console

    from psml_cli.display import show_summary

    with exit_codes():
        summary = _plan(job).summary()
    if as_json:
        typer.echo(json.dumps(summary))
    else:
        show_summary(summary, Console())


def init(
    model: Annotated[str, typer.Argument(help="A built-in model; see `psml models`.")],
    data: Annotated[Path, typer.Argument(help="A table: CSV, other text, or xlsx.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: DATA-MODEL.toml, here.")
    ] = None,
) -> None:
    """Write a commented job file to start from, and print its name."""
    from psml_cli.template import job_template

    with exit_codes():
        path = output or Path(f"{data.stem}-{model}.toml")
        text = job_template(model, data, path.parent)
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(
                f"cannot write {quote(path, 300)}: {error.strerror}. Choose another with --output."
            ) from None
    typer.echo(printable(path))
    typer.echo("Read its comments, then try `psml check` and `psml run` on it.", err=True)


def models(
    name: Annotated[str | None, typer.Argument(help="Print this one's description.")] = None,
) -> None:
    """List the built-in models."""
    from rich.console import Console

    from psml_cli.display import table
    from psml_core.model.builtins import BUILTINS, find_builtin

    if name is not None:
        with exit_codes():
            typer.echo(find_builtin(name).model_dump_json(indent=2, exclude_unset=True))
        return
    rows = [
        [key, ", ".join(found.model.states), ", ".join(found.model.parameters), found.summary]
        for key, found in BUILTINS.items()
    ]
    listing = table(["name", "states", "parameters", ""], rows)
    listing.columns[0].no_wrap = True
    Console().print(listing)


def _plan(path: Path) -> "Plan":
    from psml_core.job import read_data_file, read_job
    from psml_core.plan import Plan

    job = read_job(path).seeded()
    return Plan(job, read_data_file(job, path.parent))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
