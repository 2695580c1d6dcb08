"""The commands that work from results, wherever those are: report, table and compare."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.exits import exit_codes, writing
from psml_cli.local import AsJson, Changes, Workers, plan_of, rerun, run_here
from psml_cli.remote import is_job_id, resubmit
from psml_core.errors import InputError, printable, quote

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from psml_core.report.shortcuts import Result

_SOURCES = "a job file, which is run; a result saved with --json; or a job's id on the service"
_Source = Annotated[str, typer.Argument(help=f"One of: {_SOURCES}.")]
_Figures = Annotated[Path | None, typer.Option(help="A folder for the pictures, as PNG and PDF.")]
_PICTURE_FORMATS = ("png", "pdf")


def register(app: typer.Typer) -> None:
    for command in (report, table, compare):
        app.command(rich_help_panel="Use results")(command)


def report(
    source: _Source,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: SOURCE.html, here.")
    ] = None,
    job: Annotated[
        Path | None, typer.Option(help="The job of a saved result, to show in the report.")
    ] = None,
    figures: _Figures = None,
    series: Annotated[
        list[str] | None,
        typer.Option(help="A series to draw; repeat it for more. Default: the first ones."),
    ] = None,
    workers: Workers = None,
    changes: Changes = None,
) -> None:
    """Write one self-contained HTML file with tables, pictures and the job; print its name."""
    from rich.console import Console

    from psml_cli.display import show_verdict, show_warnings

    with exit_codes():
        path = output or Path(f"{Path(source).stem}.html")
        _check_target(path)
        result = _result(source, workers, changes)
        if job is not None:
            _attach(result, job)
        with writing():
            result.report(path, series)
            if figures is not None:
                _save_figures(result.figures(series), figures)
    console, is_job = Console(stderr=True), Path(source).is_file() and _saved(Path(source)) is None
    again = rerun("report", source if is_job else job or "JOB", changes)
    show_verdict(result, console)
    show_warnings(result.warnings, console, resubmit(source) if is_job_id(source) else again)
    typer.echo(printable(path))


def table(
    source: _Source,
    name: Annotated[
        str,
        typer.Argument(
            help="estimates, states, residuals, profiles, forecast, simulations, individuals, "
            "fitted or study."
        ),
    ] = "estimates",
    workers: Workers = None,
    tidy: Annotated[
        bool, typer.Option("--tidy", help="A row for each quantity, and a column for each index.")
    ] = False,
) -> None:
    """Print one of a result's tables as CSV."""
    from psml_core.report.tables import check_table_name, table_csv, table_of

    with exit_codes():
        check_table_name(name)
        sys.stdout.writelines(table_csv(table_of(_result(source, workers), name, tidy)))


def compare(
    sources: Annotated[list[str], typer.Argument(help=f"Two or more, each {_SOURCES}.")],
    as_json: AsJson = False,
    workers: Workers = None,
    figures: _Figures = None,
) -> None:
    """Rank fits to the same data by AIC and BIC, and set their estimates side by side."""
    from psml_cli.display import show_comparison
    from psml_core.report import shortcuts

    with exit_codes():
        results = {printable(source): _result(source, workers) for source in dict.fromkeys(sources)}
        found = shortcuts.compare(results)
        if figures is not None:
            with writing():
                _save_figures(found.figures(), figures)
    if as_json:
        typer.echo(found.model_dump_json())
    else:
        show_comparison(found, results)


def _result(source: str, workers: int | None, changes: list[str] | None = None) -> "Result":
    path, is_id = Path(source), is_job_id(source)
    saved = None if is_id else _saved(path)
    if changes and (is_id or saved):
        raise InputError("this changes a job file, not a result.", "--set")
    if is_id:
        from psml_client import Client

        with Client() as client:
            return client.wait(source)
    return saved or run_here(plan_of(path, changes), workers)


def _saved(path: Path) -> "Result | None":
    """None for a job file."""
    from pydantic import ValidationError

    from psml_core.job.files import parse_json, read_file
    from psml_core.report.shortcuts import Result

    content = None if path.suffix.lower() == ".toml" else parse_json(read_file(path, None))
    if not (isinstance(content, dict) and "estimates" in content):
        return None
    try:
        return Result.model_validate(content)
    except ValidationError as error:
        where = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{quote(path.name)} is not a whole result: see {where}.") from None


def _attach(result: "Result", path: Path) -> None:
    from psml_core.report.shortcuts import with_job

    plan = plan_of(path)
    if mismatch := plan.mismatch(result):
        raise InputError(f"{quote(path.name)} did not give this result: {mismatch}.", "--job")
    with_job(result, plan.job)


def _check_target(path: Path) -> None:
    """Before a fit that may take hours."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{quote(path, 300)} must end in .html.", "--output")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{quote(path, 300)} is not a file in a folder that exists.", "--output")


def _save_figures(figures: "dict[str, Figure]", folder: Path) -> None:
    from psml_core.report.canvas import save

    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        for suffix in _PICTURE_FORMATS:
            save(figure, folder / f"{name}.{suffix}")
