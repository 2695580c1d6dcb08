"""The commands that talk to a service: submit, jobs, result, cancel, extend and replicates."""

import json
import os
from typing import TYPE_CHECKING, Annotated

import typer

from psml_cli.exits import exit_codes, printable
from psml_cli.local import AsJson, JobFile
from psml_core.errors import InputError

if TYPE_CHECKING:
    from psml_client import Client, JobStatus
    from psml_core.result import Result

_JobId = Annotated[str, typer.Argument(metavar="ID", help="The job's id.")]
_Wait = Annotated[bool, typer.Option("--wait", help="Wait for the job, and print its result.")]


def register(app: typer.Typer) -> None:
    for command in (submit, jobs, result, cancel, extend, replicates):
        app.command(rich_help_panel="Use a service (PSML_URL, PSML_TOKEN)")(command)


def submit(
    job: JobFile,
    wait: _Wait = False,
    as_json: AsJson = False,
) -> None:
    """Send a job and its data file to the service, and print the job's id."""
    with exit_codes(), _connect() as client:
        _follow(client, client.submit_file(job), wait, as_json)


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
    table = Table(Column("id", min_width=16), "status", "done", "submitted", "name", box=None)
    for job in found:
        name = printable(job.name or job.kind)
        progress = f"{job.progress.done}/{job.progress.total}"
        submitted = f"{job.created_at.astimezone():%Y-%m-%d %H:%M}"
        table.add_row(*map(Text, (job.id, job.status, progress, submitted, name)))
    Console().print(table)


def result(job_id: _JobId, wait: _Wait = False, as_json: AsJson = False) -> None:
    """Print a job's result."""
    from psml_cli.waiting import wait_with_progress

    with exit_codes(), _connect() as client:
        _show(wait_with_progress(client, job_id) if wait else client.result(job_id), as_json)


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
        _follow(client, client.extend(job_id, total), wait, as_json)


def replicates(job_id: _JobId) -> None:
    """Print a finished bootstrap's replicates as CSV."""
    with exit_codes(), _connect() as client:
        for line in client.replicates(job_id).removesuffix("\r\n").split("\r\n"):
            typer.echo(printable(line))


def _follow(client: "Client", job: "JobStatus", wait: bool, as_json: bool) -> None:
    from psml_cli.waiting import wait_with_progress

    if wait:
        typer.echo(f"Job {job.id} is queued. Ctrl-C stops waiting, not the job.", err=True)
        _show(wait_with_progress(client, job.id), as_json)
    else:
        typer.echo(json.dumps(job.model_dump(mode="json")) if as_json else job.id)


def _connect() -> "Client":
    from psml_client import Client

    token = os.environ.get("PSML_TOKEN", "").strip()
    if not token:
        raise InputError("set it to the token that `psml user add NAME` printed.", "PSML_TOKEN")
    return Client(os.environ.get("PSML_URL") or "http://127.0.0.1:8000", token)


def _show(found: "Result", as_json: bool) -> None:
    if as_json:
        typer.echo(found.model_dump_json())
        return
    from rich.console import Console

    from psml_cli.display import show_result

    show_result(found, Console())
