"""Read request bodies: only once the caller is known, and never past a limit."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from psml_api.dependencies import UserId
from psml_core import limits
from psml_core.errors import InputError, quote
from psml_db.keys import storable

_SMALL_BYTES = 2**20
# Room for what surrounds a file of the largest size: a job, or the multipart headers.
_ENVELOPE_BYTES = 2**20
_NAME_LENGTH = 255


@dataclass(frozen=True)
class Upload:
    name: str
    content: bytes


async def _job(request: Request, _user_id: UserId) -> bytes:
    return await _whole(request, limits.FILE_BYTES + _ENVELOPE_BYTES)


async def _small(request: Request, _user_id: UserId) -> bytes:
    return await _whole(request, _SMALL_BYTES)


async def _upload(
    request: Request,
    _user_id: UserId,
    name: Annotated[str | None, Query(description="The file's name, for messages.")] = None,
) -> Upload:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type == "application/json":
        raise HTTPException(415, "Send the file itself as the body, or as multipart/form-data.")
    if media_type == "multipart/form-data":
        filename, content = await _only_file(request)
        name = name or filename
    else:
        content = await _whole(request, limits.FILE_BYTES)
    if not content:
        raise InputError("the file is empty.")
    name = name or "data"
    if len(name) > _NAME_LENGTH or storable(name) != name or any(c < " " for c in name):
        raise InputError(
            f"{quote(name)} must be up to {_NAME_LENGTH} characters, with no control character.",
            "name",
        )
    return Upload(name, content)


async def _only_file(request: Request) -> tuple[str | None, bytes]:
    chunks = _chunks(request, limits.FILE_BYTES + _ENVELOPE_BYTES)
    try:
        form = await MultiPartParser(request.headers, chunks, max_files=1, max_fields=10).parse()
    except (MultiPartException, ValueError) as error:
        raise InputError(f"not a valid multipart body with one file: {error}") from None
    try:
        file = next((part for _, part in form.multi_items() if isinstance(part, UploadFile)), None)
        if file is None:
            raise InputError("the form holds no file. With curl, use -F file=@PATH.", "file")
        if (file.size or 0) > limits.FILE_BYTES:
            raise _too_large(limits.FILE_BYTES)
        name = form.get("name")
        return name if isinstance(name, str) else file.filename, await file.read()
    finally:
        await form.close()


async def _whole(request: Request, limit: int) -> bytes:
    return b"".join([chunk async for chunk in _chunks(request, limit)])


async def _chunks(request: Request, limit: int) -> AsyncGenerator[bytes, None]:
    if int(request.headers.get("content-length", 0)) > limit:
        raise _too_large(limit)
    size = 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > limit:
            raise _too_large(limit)
        yield chunk


def _too_large(limit: int) -> HTTPException:
    return HTTPException(413, f"The body is larger than the limit of {limit >> 20} MiB.")


JobBody = Annotated[bytes, Depends(_job)]
SmallBody = Annotated[bytes, Depends(_small)]
UploadBody = Annotated[Upload, Depends(_upload)]
