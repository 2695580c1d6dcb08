"""The dose rows of a NONMEM data set, as a job's events."""

from psml_core.data.panel import Panel
from psml_core.job.spec import Job


def with_doses(job: Job, panel: Panel) -> Job:
    return job
