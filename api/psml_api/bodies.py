"""Read request bodies: only once the caller is known, and never past a limit.

A large body waits on disk, and each user has only a few under way, so memory does not grow with
the number of requests.
"""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Annotated, Any, BinaryIO

from fastapi import Depends, HTTPException, Request

from psml_api import scratch
from psml_api.dependencies import Db, Transfer
from psml_api.helpers.lanes import weigh
from psml_core import limits
from psml_core.errors import InputError
from psml_core.job.files import parse_request
from psml_db import quotas

_SMALL_BYTES = 2**20
# Room for what surrounds a file of the largest size: a job, or the multipart headers.
_ENVELOPE_BYTES = 2**20


@dataclass(frozen=True)
class Body:
    """For a helper to read."""

    media_type: str
    size: int
    content: bytes | BinaryIO

    def read(self) -> bytes:
        weigh(self.size)
        if isinstance(self.content, bytes):
            return self.content
        self.content.seek(0)
        return self.content.read()

    def json(self) -> Any:
        return parse_request(self.read())

    def json_object(self) -> dict[str, Any]:
        if not isinstance(found := self.json(), dict):
            raise InputError("a job is an object with named keys.")
        return found

    def settings(self) -> Any:
        """Where an empty body stands for the defaults."""
        return self.json() if self.size else {}


async def _job(request: Request, _: Transfer) -> AsyncIterator[Body]:
    async with _received(request, limits.FILE_BYTES + _ENVELOPE_BYTES) as body:
        yield body


async def _small(request: Request, _: Transfer) -> AsyncIterator[Body]:
    async with _received(request, _SMALL_BYTES) as body:
        yield body


async def _upload(request: Request, database: Db, _: Transfer) -> AsyncIterator[Body]:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type == "application/json":
        raise HTTPException(415, "Send the file itself as the body, or as multipart/form-data.")
    envelope, settings = _ENVELOPE_BYTES * (media_type == "multipart/form-data"), database.settings
    limit, refusal = limits.FILE_BYTES + envelope, None
    if (quota := quotas.allowed(settings).bytes) + _ENVELOPE_BYTES < limit:
        limit = quota + _ENVELOPE_BYTES
        refusal = (
            f"The file is larger than your storage quota of {settings.quota_storage_mib:g} MiB."
        )
    async with _received(request, limit, refusal) as body:
        yield body


@asynccontextmanager
async def _received(
    request: Request, limit: int, refusal: str | None = None
) -> AsyncIterator[Body]:
    too_large = HTTPException(
        413, refusal or f"The body is larger than the limit of {limit >> 20} MiB."
    )
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    with ExitStack() as stack:
        size, held, file = 0, bytearray(), None
        async for chunk in request.stream():
            if (size := size + len(chunk)) > limit:
                raise too_large
            held += chunk
            if size > _SMALL_BYTES:
                file = file or stack.enter_context(scratch.temporary_file())
                file.write(held)
                file.flush()
                held.clear()
        media_type = request.headers.get("content-type", "")
        yield Body(media_type, size, bytes(held) if file is None else file)


JobBody = Annotated[Body, Depends(_job)]
SmallBody = Annotated[Body, Depends(_small)]
UploadBody = Annotated[Body, Depends(_upload)]
