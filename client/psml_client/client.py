"""Requests to the service, with its refusals raised as psml's own errors."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import httpx

from psml_client.status import JobStatus
from psml_core.errors import InputError, PsmlError, quote
from psml_core.job import Job, read_data_file, read_job
from psml_core.result import Result

# How long `wait` puts up with a service that is restarting.
_OUTAGE_SECONDS = 60.0


class ServiceError(PsmlError):
    """The service refused, or (with `status` None) could not be reached."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Client:
    """Bad input raises InputError; any other failure raises ServiceError."""

    def __init__(self, url: str, token: str) -> None:
        if not re.fullmatch(r"[!-~]+", token):
            raise InputError("the token must be one word of ASCII, as `psml user add` printed it.")
        try:
            address = httpx.URL(url)
        except (httpx.InvalidURL, UnicodeError):
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError(f"{quote(url)} is not an address such as http://127.0.0.1:8000.")
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"},
            # A submission compiles its model before it is answered.
            timeout=httpx.Timeout(300, connect=10),
            # A proxy cannot reach this machine's loopback, and must not see the token.
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def upload(self, content: bytes, name: str) -> str:
        """Store a data file, and return the id to give as `data.dataset`."""
        return str(self._call("POST", "/v1/datasets", content=content, params={"name": name})["id"])

    def submit(self, job: Job, idempotency_key: str | None = None) -> JobStatus:
        """Submitting the same job with the same key again returns the first."""
        headers = {"Content-Type": "application/json"}
        if idempotency_key is not None:
            if not re.fullmatch(r"[!-~]{1,255}", idempotency_key):
                raise InputError(
                    "must be one word of up to 255 ASCII characters.", "idempotency_key"
                )
            headers["Idempotency-Key"] = idempotency_key
        return JobStatus(**self._call("POST", "/v1/jobs", content=job.to_json(), headers=headers))

    def submit_file(self, path: Path) -> JobStatus:
        """Submit a job file, and send along the data file that it names."""
        job = read_job(path)
        if job.data.path is None:
            return self.submit(job)
        if job.data.csv is not None or job.data.dataset is not None:
            raise InputError("give only one of path, csv and dataset.", "data")
        dataset = self.upload(read_data_file(job, path.parent) or b"", Path(job.data.path).name)
        data = job.data.model_copy(update={"path": None, "dataset": dataset})
        try:
            return self.submit(job.model_copy(update={"data": data}))
        finally:
            # An accepted job keeps its data, which then goes when the job does.
            with suppress(ServiceError):
                self._call("DELETE", f"/v1/datasets/{dataset}")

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
        page = self._call("GET", "/v1/jobs", params={"limit": limit, "offset": offset, **given})
        return [JobStatus(**item) for item in page["items"]]

    def status(self, job_id: str) -> JobStatus:
        return JobStatus(**self._call("GET", _path(job_id)))

    def result(self, job_id: str) -> Result:
        return Result.model_validate(self._call("GET", _path(job_id) + "/result"))

    def cancel(self, job_id: str) -> JobStatus:
        return JobStatus(**self._call("POST", _path(job_id) + "/cancel"))

    def extend(self, job_id: str, replicates: int) -> JobStatus:
        """A new job with this many replicates in all, of which the old job's are not redone."""
        body = {"replicates": replicates}
        return JobStatus(**self._call("POST", _path(job_id) + "/extend", json=body))

    def provisional(self, job_id: str) -> dict[str, Any]:
        """A running bootstrap's intervals so far."""
        return dict(self._call("GET", _path(job_id) + "/provisional"))

    def replicates(self, job_id: str) -> str:
        """A finished bootstrap's replicates, as CSV."""
        return str(self._call("GET", _path(job_id) + "/replicates"))

    def wait(self, job_id: str, report: Callable[[JobStatus], None] | None = None) -> Result:
        """Poll until the job ends. One that failed or was cancelled raises ServiceError."""
        pause, last_heard = 0.05, time.monotonic()
        while True:
            try:
                status = self.status(job_id)
                last_heard = time.monotonic()
                if report is not None:
                    report(status)
                if status.ended:
                    return self.result(job_id)
            except ServiceError as error:
                may_pass = error.status in (None, 429, 502, 503, 504)
                if not may_pass or time.monotonic() - last_heard > _OUTAGE_SECONDS:
                    raise
            time.sleep(pause)
            pause = min(pause * 1.3, 0.5)

    def _call(self, method: str, path: str, **options: Any) -> Any:
        where = self._http.base_url.copy_with(userinfo=b"")
        try:
            response = self._http.request(method, path, **options)
        except httpx.RequestError as error:
            raise ServiceError(f"Cannot reach the service at {where}: {error}") from None
        status = response.status_code
        if status == 204:
            return None
        if response.is_success and response.headers.get("content-type", "").startswith("text/csv"):
            return response.text
        try:
            body = response.json()
            if response.is_success:
                return body
            detail, field = str(body["detail"]), body.get("field")
        except (ValueError, KeyError, TypeError):
            raise ServiceError(
                f"{where} answered {status}, but not as psml does.", status
            ) from None
        if status in (413, 422):
            raise InputError(detail.removeprefix(f"{field}: "), field)
        raise ServiceError(detail, status)


def _path(job_id: str) -> str:
    if not re.fullmatch(r"[\w-]{1,64}", job_id, re.ASCII):
        raise InputError(f"{quote(job_id)} is not a job's id. `psml jobs` lists them.")
    return f"/v1/jobs/{job_id}"
