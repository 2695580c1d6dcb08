"""The commands that talk to a service."""

import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.exits import exit_codes
from psml_cli.local import AsJson, Changes, job_at, rerun, show
from psml_core.errors import InputError, printable, quote

if TYPE_CHECKING:
    from psml_client import Client, JobStatus

_JobId = Annotated[str, typer.Argument(metavar="ID", help="The job's id.")]
_Wait = Annotated[bool, typer.Option("--wait", help="Wait for the job, and print its result.")]


def register(app: typer.Typer) -> None:
    for command in (submit, jobs, result, cancel, extend, replicates, profile, forecast):
        app.command(rich_help_panel="Use a service (PSML_URL, PSML_TOKEN)")(command)


def submit(
    job: Annotated[Path, typer.Argument(help="A job file, or the id of a job to run again.")],
    wait: _Wait = False,
    as_json: AsJson = False,
    changes: Changes = None,
) -> None:
    """Send a job and its data file to the service, and print the job's id."""
    from psml_core.job.changes import as_change

    with exit_codes(), _connect() as client:
        if is_job_id(str(job)):
            _follow(client, client.rerun(str(job), *map(as_change, changes or ())), wait, as_json)
        else:
            again = rerun("submit", job, changes, "--wait")
            _follow(client, client.submit(job_at(job, changes)), wait, as_json, again)


def jobs(
    limit: Annotated[int, typer.Option(min=1, max=1000, help="How many to list.")] = 100,
    offset: Annotated[int, typer.Option(min=0, help="How many to skip.")] = 0,
    status: Annotated[str | None, typer.Option(help="Only those with this status.")] = None,
    kind: Annotated[str | None, typer.Option(help="Only those of this kind.")] = None,
    name: Annotated[str | None, typer.Option(help="Only those with this in their name.")] = None,
    as_json: AsJson = False,
) -> None:
    """List your jobs, newest first."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    with exit_codes(), _connect() as client:
        found = client.jobs(limit, offset, status=status, kind=kind, name=name)
    if as_json:
        typer.echo(json.dumps([job.model_dump(mode="json") for job in found]))
        return
    table = Table(
        Column("id", min_width=16), "status", "submitted", "job", box=None, pad_edge=False
    )
    for job in found:
        status = job.verdict.level if job.verdict else job.status
        status += f" {job.progress.done}/{job.progress.total}" * (job.status == "running")
        what = " to ".join(filter(None, (job.model, job.data)))
        about = printable(job.name or job.kind) + f"\n{printable(what)}" * bool(what)
        submitted = f"{job.created_at.astimezone():%Y-%m-%d %H:%M}"
        table.add_row(*map(Text, (job.id, status, submitted, about)))
    Console().print(table)


def result(job_id: _JobId, wait: _Wait = False, as_json: AsJson = False) -> None:
    """Print a job's result."""
    with exit_codes(), _connect() as client:
        found = client.wait(job_id) if wait else client.result(job_id)
        show(found, as_json, resubmit(job_id))


def cancel(job_id: _JobId) -> None:
    """Stop a job, and print its status."""
    with exit_codes(), _connect() as client:
        typer.echo(client.cancel(job_id).status)


def extend(
    job_id: _JobId,
    total: Annotated[int, typer.Argument(help="The number of replicates wanted in all.")],
    wait: _Wait = False,
    as_json: AsJson = False,
) -> None:
    """Add replicates to a finished bootstrap, as a new job, and print its id."""
    with exit_codes(), _connect() as client:
        _go_on(client, job_id, client.extend(job_id, total), wait, as_json)


def replicates(job_id: _JobId) -> None:
    """Print a finished bootstrap's replicates as CSV."""
    with exit_codes(), _connect() as client:
        sys.stdout.write(client.replicates(job_id))


def profile(
    job_id: _JobId,
    names: Annotated[
        list[str] | None, typer.Argument(help="Parameters or derived names. Default: all.")
    ] = None,
    calibrate: Annotated[
        int | None, typer.Option(help="Calibrate each end of each interval on so many replicates.")
    ] = None,
    wait: _Wait = False,
    as_json: AsJson = False,
) -> None:
    """Profile a finished fit or bootstrap, as a new job, and print its id."""
    with exit_codes(), _connect() as client:
        job = client.add_profile(job_id, parameters=names or None, calibrate=calibrate)
        _go_on(client, job_id, job, wait, as_json)


def forecast(
    job_id: _JobId,
    horizon: Annotated[str | None, typer.Option(help="How far ahead.")] = None,
    step: Annotated[str | None, typer.Option(help="The time between its rows.")] = None,
    covariate: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A covariate's future value.")
    ] = None,
    wait: _Wait = False,
    as_json: AsJson = False,
) -> None:
    """Forecast from a finished fit or bootstrap, as a new job, and print its id."""
    with exit_codes(), _connect() as client:
        values = dict(map(_assignment, covariate or []))
        job = client.add_forecast(job_id, horizon=horizon, step=step, covariates=values)
        _go_on(client, job_id, job, wait, as_json)


def is_job_id(source: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{16}", source)) and not Path(source).exists()


def resubmit(job_id: str) -> list[str]:
    return ["submit", job_id, "--wait"]


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"{quote(text)} is not NAME=NUMBER.", "--covariate") from None


def _go_on(client: "Client", source_id: str, job: "JobStatus", wait: bool, as_json: bool) -> None:
    if (earlier := client.status(source_id).version) != job.version:
        typer.echo(
            f"psml {printable(earlier)} ran that job, so this release fits it again from its data "
            "and seed. The estimates may differ.",
            err=True,
        )
    _follow(client, job, wait, as_json)


def _follow(
    client: "Client", job: "JobStatus", wait: bool, as_json: bool, again: Sequence[str] = ()
) -> None:
    if wait:
        typer.echo(f"Job {job.id} is queued. Ctrl-C stops waiting, not the job.", err=True)
        show(client.wait(job.id), as_json, again or resubmit(job.id))
    else:
        typer.echo(json.dumps(job.model_dump(mode="json")) if as_json else job.id)


def _connect() -> "Client":
    from psml_client import Client

    return Client()
