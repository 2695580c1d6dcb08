"""The commands that need no service: run, check, preview, init and models."""

import json
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.cores import cores
from psml_cli.exits import exit_codes, writing
from psml_core.errors import InputError, printable, quote

if TYPE_CHECKING:
    from psml_core.job.spec import Job
    from psml_core.plan.plan import Plan
    from psml_core.plan.units import StageStart
    from psml_core.report.shortcuts import Result
JobFile = Annotated[Path, typer.Argument(help="A job file, JSON or TOML.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone on stdout.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a field, as in kind=profile; KEY= removes it."
    ),
]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Worker processes. Default: one a core.")
]


def register(app: typer.Typer) -> None:
    for command in (run, check, preview, init, models):
        app.command(rich_help_panel="Work on this machine")(command)


def run(
    job: JobFile, as_json: AsJson = False, workers: Workers = None, changes: Changes = None
) -> None:
    """Run a job here, with no server."""
    with exit_codes():
        show(run_here(plan_of(job, changes), workers), as_json, rerun("run", job, changes))


def check(job: JobFile, as_json: AsJson = False, changes: Changes = None) -> None:
    """Show how a job and its data were understood, without fitting."""
    from rich.console import Console

    from psml_cli.display import show_summary

    with exit_codes():
        summary = plan_of(job, changes).summary()
    if as_json:
        typer.echo(json.dumps(summary))
    else:
        show_summary(summary, Console())


def preview(
    job: JobFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="PNG, SVG or PDF. Default: JOB-preview.png, here."),
    ] = None,
    changes: Changes = None,
) -> None:
    """Draw simulations at the starting values over the data, and print the picture's name."""
    from psml_core.plan.preview import preview_job
    from psml_core.report.canvas import save

    with exit_codes():
        path = output or Path(f"{job.stem}-preview.png")
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"{quote(path, 300)} must end in .png, .svg or .pdf.", "--output")
        figure = preview_job(job_at(job, changes))
        with writing():
            save(figure, path)
    typer.echo(printable(path))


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
        text, refusal = job_template(model, data, path.parent)
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(
                f"cannot write {quote(path, 300)}: {error.strerror}. Choose another with --output."
            ) from None
    typer.echo(printable(path))
    advice = "Read its comments, then try `psml preview` and `psml run` on it."
    typer.echo(f"It needs a change before it can run. {refusal}" if refusal else advice, err=True)


def models(
    name: Annotated[str | None, typer.Argument(help="Print this one's description.")] = None,
) -> None:
    """List the built-in models."""
    from psml_core.model.builtins import BUILTINS, find_builtin

    if name is not None:
        with exit_codes():
            typer.echo(find_builtin(name).model_dump_json(indent=2, exclude_unset=True))
        return
    indent = " " * (max(map(len, BUILTINS)) + 2)
    for key, found in BUILTINS.items():
        model = found.model
        names = f"States: {', '.join(model.states)}. Parameters: {', '.join(model.parameters)}."
        for first, text in ((key.ljust(len(indent)), f"{found.summary}."), (indent, names)):
            typer.echo(textwrap.fill(text, 79, initial_indent=first, subsequent_indent=indent))


def job_at(path: Path, changes: list[str] | None) -> "Job":
    """Its tables' paths lead from here, rather than from the job's folder."""
    from psml_core.data.constant_files import with_constant_files
    from psml_core.job.changes import with_settings
    from psml_core.job.files import read_job

    job = with_constant_files(with_settings(read_job(path), changes or []), path.parent)
    for key in ("data", "covariates"):
        if (table := getattr(job, key)) is not None and table.path is not None:
            place = str(path.parent / Path(table.path).expanduser())
            job = job.model_copy(update={key: table.model_copy(update={"path": place})})
    return job


def plan_of(path: Path, changes: list[str] | None = None) -> "Plan":
    from psml_core.data.constant_files import with_constant_files
    from psml_core.job.changes import with_settings
    from psml_core.job.files import read_covariate_file, read_data_file, read_job
    from psml_core.plan.plan import Plan

    job = with_constant_files(with_settings(read_job(path), changes or []), path.parent).seeded()
    return Plan(job, read_data_file(job, path.parent), None, read_covariate_file(job, path.parent))


def rerun(command: str, job: Path | str, changes: list[str] | None, *options: str) -> list[str]:
    settings = [part for change in changes or () for part in ("--set", change)]
    return [command, f"./{job}" if str(job).startswith("-") else str(job), *options, *settings]


def run_here(plan: "Plan", workers: int | None) -> "Result":
    from psml_core.plan.runner import run_plan
    from psml_core.report.progress import progress_bar

    count = workers or cores()

    def announce(stage: "StageStart") -> None:
        if line := stage.outlook(count):
            print(line, file=sys.stderr)

    with progress_bar(shown=sys.stderr.isatty()) as show:
        return run_plan(plan, count, show, announce)


def show(result: "Result", as_json: bool, again: Sequence[str] = ()) -> None:
    if as_json:
        typer.echo(result.model_dump_json())
        return
    from psml_cli.display import show_result

    show_result(result, again)
