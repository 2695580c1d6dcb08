"""Run jobs on a service, and get the same Result as the library gives."""

import os
import re
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack
from urllib.parse import unquote

from psml_client.status import JobStatus
from psml_client.transport import ServiceError, Transport
from psml_core.errors import InputError, quote
from psml_core.job.arguments import AnyJob, Fields, Model, describe, describe_study, load_job
from psml_core.job.changes import patched
from psml_core.job.files import File, read_file
from psml_core.job.schema import validate
from psml_core.job.spec import ForecastSpec, Job, ProfileSpec, parse_job
from psml_core.report.progress import outlook, progress_bar
from psml_core.report.shortcuts import Result, with_job

if TYPE_CHECKING:
    from pandas import DataFrame

_TABLES = ("data", "covariates")


class Client:
    """`url` and `token` default to PSML_URL and PSML_TOKEN.

    Bad input raises InputError, and any other failure ServiceError. Once the service has answered,
    requests are tried again for `patience` seconds while it is away.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, patience: float = 300.0
    ) -> None:
        if token is None and not (token := os.environ.get("PSML_TOKEN", "").strip()):
            raise InputError("set it to the token that `psml user add NAME` printed.", "PSML_TOKEN")
        url = url or os.environ.get("PSML_URL") or "http://127.0.0.1:8000"
        self._service = Transport(url, token, patience)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._service.close()

    def fit(
        self, model: Model, data: "DataFrame", *, progress: bool = True, **fields: Unpack[Fields]
    ) -> Result:
        """As `psml_core.fit`."""
        return self.run(describe("fit", model, fields), data, progress=progress)

    def study(
        self, model: Model, data: "DataFrame", *, progress: bool = True, **fields: Any
    ) -> Result:
        """As `psml_core.study`, on the server's workers."""
        return self.run(describe_study(model, fields), data, progress=progress)

    def run(self, job: AnyJob, data: "DataFrame | None" = None, *, progress: bool = True) -> Result:
        """As `psml_core.run`: submit, and wait."""
        return self.wait(self.submit(job, data).id, progress=progress)

    def submit(
        self, job: AnyJob, data: "DataFrame | None" = None, *, idempotency_key: str | None = None
    ) -> JobStatus:
        """Queue a job, given as a mapping or a file's path, with its data.

        The same job with the same key returns the first, unless its data are in a file.
        """
        # These load NumPy, which the commands that only ask after a job do without.
        from psml_core.data.constant_files import with_constant_files
        from psml_core.data.frames import with_covariate_text, with_frame

        job, folder = load_job(with_covariate_text(job))
        job = with_constant_files(job, folder)
        job = job if data is None else with_frame(job, data)
        return self._send(job, _files_of(job, folder), idempotency_key)

    def rerun(self, job_id: str, *changes: Mapping[str, Any]) -> JobStatus:
        """A new job on the same data, with `changes` such as a warning's `next_step` has."""
        earlier, files = self._service.json("GET", _path(job_id) + "/job"), {}
        job = parse_job(reduce(patched, changes, earlier))
        for field in _TABLES:
            table, dataset = getattr(job, field), (earlier.get(field) or {}).get("dataset")
            # Its data set may have been deleted, but a job keeps the bytes.
            if table is not None and dataset is not None and table.dataset == dataset:
                sent = self._service.request("GET", f"{_path(job_id)}/{field}")
                name = unquote(sent.headers["Content-Disposition"].partition("''")[2])
                files[field] = File(name, sent.content)
        return self._send(job, files | _files_of(job, Path()))

    def _send(self, job: Job, files: Mapping[str, File], key: str | None = None) -> JobStatus:
        with ExitStack() as uploads:
            for field, file in files.items():
                stored = {"path": None, "dataset": uploads.enter_context(self._uploaded(file))}
                job = job.model_copy(update={field: getattr(job, field).model_copy(update=stored)})
            return self._queue("/v1/jobs", job.to_json(), key)

    @contextmanager
    def _uploaded(self, file: File) -> Iterator[str]:
        stored = self._store(file.content, file.name)
        is_ours = not stored.get("existing")
        try:
            yield stored["id"]
            is_ours = True  # Now that a job uses it, deleting it undoes only this upload.
        finally:
            # An accepted job keeps its data, which then goes when the job does.
            if is_ours:
                with suppress(ServiceError):
                    self._service.request("DELETE", f"/v1/datasets/{stored['id']}")

    def upload(self, content: bytes, name: str) -> str:
        """Store a data file, and return the id to give as a table's `dataset`."""
        return str(self._store(content, name)["id"])

    def _store(self, content: bytes, name: str) -> Any:
        return self._service.json("POST", "/v1/datasets", content=content, params={"name": name})

    def wait(self, job_id: str, *, progress: bool = True) -> Result:
        """Poll until the job ends. One that failed or was cancelled raises ServiceError."""
        pause = 0.05
        with progress_bar(shown=progress) as show:
            while not (job := self.status(job_id)).ended:
                doing = job.progress.stage if job.status == "running" else job.status
                if (left := job.progress.stage_seconds_left) is not None and left >= 1:
                    doing += f", about {timedelta(seconds=round(left))} left"
                search = job.progress.cpu_seconds_left, job.progress.best_loglik
                doing = outlook(job.progress.stage, *search, " of CPU time") or doing
                show(job.progress.done, job.progress.total, doing)
                time.sleep(pause)
                pause = min(pause * 1.3, 0.5)
            show(job.progress.done, job.progress.total, job.status)
        return self.result(job_id)

    def jobs(
        self,
        limit: int = 100,
        offset: int = 0,
        *,
        status: str | None = None,
        kind: str | None = None,
        name: str | None = None,
    ) -> list[JobStatus]:
        """Newest first. `name` is any part of a job's name."""
        filters = {"status": status, "kind": kind, "name": name}
        # A command line can hold bytes that are no text.
        given = {
            key: text.encode(errors="replace").decode() for key, text in filters.items() if text
        }
        query = {"limit": limit, "offset": offset, **given}
        page = self._service.json("GET", "/v1/jobs", params=query)
        return [JobStatus(**item) for item in page["items"]]

    def status(self, job_id: str) -> JobStatus:
        return JobStatus(**self._service.json("GET", _path(job_id)))

    def result(self, job_id: str) -> Result:
        result = Result.model_validate(self._service.json("GET", _path(job_id) + "/result"))
        description = self._service.json("GET", _path(job_id) + "/job")
        return with_job(result, parse_job(description))

    def cancel(self, job_id: str) -> JobStatus:
        return JobStatus(**self._service.json("POST", _path(job_id) + "/cancel"))

    def delete(self, job_id: str) -> None:
        """Stop a job, and remove it with its result."""
        self._service.request("DELETE", _path(job_id))

    def extend(self, job_id: str, replicates: int) -> JobStatus:
        """A new job with this many replicates in all, of which the old job's are not redone."""
        return self._queue(_path(job_id) + "/extend", f'{{"replicates": {replicates:d}}}')

    def add_profile(self, job_id: str, **settings: Any) -> JobStatus:
        """A new job that goes on from a finished fit or bootstrap, with `profile` settings."""
        body = validate(ProfileSpec, settings, "profile").model_dump_json(exclude_unset=True)
        return self._queue(_path(job_id) + "/profile", body)

    def add_forecast(self, job_id: str, **settings: Any) -> JobStatus:
        """The same for a `forecast`. After a bootstrap it includes the parameters' uncertainty."""
        body = validate(ForecastSpec, settings, "forecast").model_dump_json(exclude_unset=True)
        return self._queue(_path(job_id) + "/forecast", body)

    def provisional(self, job_id: str) -> dict[str, Any]:
        """A running bootstrap's intervals so far."""
        return dict(self._service.json("GET", _path(job_id) + "/provisional"))

    def replicates(self, job_id: str) -> str:
        """A finished bootstrap's replicates, as CSV."""
        return self._service.request("GET", _path(job_id) + "/replicates").text

    def _queue(self, path: str, body: str, key: str | None = None) -> JobStatus:
        """Always with a key, so that a request whose answer was lost can be sent again."""
        if key is not None and not re.fullmatch(r"[!-~]{1,255}", key):
            raise InputError("must be one word of up to 255 ASCII characters.", "idempotency_key")
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": key or secrets.token_hex(),
        }
        return JobStatus(**self._service.json("POST", path, content=body, headers=headers))


def _files_of(job: Job, folder: Path) -> dict[str, File]:
    files = {}
    for field in _TABLES:
        if (table := getattr(job, field)) is not None and table.path is not None:
            if table.csv is not None or table.dataset is not None:
                raise InputError("give only one of path, csv and dataset.", field)
            path = folder / Path(table.path).expanduser()
            files[field] = File(path.name, read_file(path, f"{field}.path"))
    return files


def _path(job_id: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}", job_id, re.ASCII):
        raise InputError(f"{quote(job_id)} is not a job's id. `psml jobs` lists them.")
    return f"/v1/jobs/{job_id}"
