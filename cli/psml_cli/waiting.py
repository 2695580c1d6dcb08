"""Wait for a job behind a progress bar on stderr."""

from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from psml_client import Client, JobStatus
from psml_core.result import Result


def wait_with_progress(client: Client, job_id: str) -> Result:
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("queued", total=None)

        def report(job: JobStatus) -> None:
            doing = job.progress.stage if job.status == "running" else job.status
            if (left := job.progress.stage_seconds_left) is not None and left >= 1:
                doing += f", about {timedelta(seconds=round(left))} left"
            bar.update(
                task, description=doing, completed=job.progress.done, total=job.progress.total
            )

        return client.wait(job_id, report)
