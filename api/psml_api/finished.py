"""Stored results, read back in a helper."""

from psml_api.admission import stored_inputs
from psml_api.helpers.lanes import weigh
from psml_core.job.spec import Job
from psml_core.report.shortcuts import Result
from psml_db import contents, jobs
from psml_db.database import Database

_MOST_WITH_CURVES = 6


def weighed(database: Database, user_id: int, job_id: str) -> jobs.JobRecord:
    """The user's job, for work that is about to load what it holds."""
    job = jobs.get(database, user_id, job_id)
    weigh(contents.stored_size(database, job.id))
    return job


def result_text(database: Database, user_id: int, job_id: str) -> str:
    return jobs.result(database, user_id, weighed(database, user_id, job_id).id)


def stored_result(database: Database, user_id: int, job_id: str) -> Result:
    return Result.model_validate_json(result_text(database, user_id, job_id))


def job_with_paths(database: Database, job_id: str) -> Job:
    """As it would stand in a file, beside its tables."""
    job, _, name, covariates = stored_inputs(database, job_id)
    names = {"data": name, "covariates": covariates and covariates.name}
    tables = {
        key: getattr(job, key).model_copy(update={"path": x}) for key, x in names.items() if x
    }
    return job.model_copy(update=tables)


def results_by_name(database: Database, user_id: int, job_ids: list[str]) -> dict[str, Result]:
    """Without most tables, since fifty results' would fill the memory."""
    found = [jobs.get(database, user_id, job_id) for job_id in dict.fromkeys(job_ids)]
    unused = ["states", "simulations", "forecast"]
    unused += ["fitted", "residuals"] * (len(found) > _MOST_WITH_CURVES)
    return {
        f"{one.name} ({one.id})" if one.name else one.id: stored_result(
            database, user_id, one.id
        ).model_copy(update=dict.fromkeys(unused))
        for one in found
    }
