"""The file in an upload's body, for a helper."""

from collections.abc import AsyncGenerator

import anyio
from starlette.datastructures import Headers, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from psml_api.bodies import Body
from psml_core import limits
from psml_core.errors import InputError, quote
from psml_core.job.files import File
from psml_db.errors import TooLargeError
from psml_db.keys import storable

_NAME_LENGTH = 255


def uploaded_file(body: Body, name: str | None) -> File:
    content = body.read()
    if body.media_type.strip().lower().startswith("multipart/form-data"):
        filename, content = anyio.run(_only_file, body.media_type, content)
        name = name or filename
    if not content:
        raise InputError("the file is empty.")
    if len(content) > limits.FILE_BYTES:
        raise TooLargeError(f"The body is larger than the limit of {limits.FILE_BYTES >> 20} MiB.")
    name = name or "data"
    if len(name) > _NAME_LENGTH or storable(name) != name or any(c < " " for c in name):
        raise InputError(
            f"{quote(name)} must be up to {_NAME_LENGTH} characters, with no control character.",
            "name",
        )
    return File(name, content)


async def _only_file(media_type: str, content: bytes) -> tuple[str | None, bytes]:
    async def chunks() -> AsyncGenerator[bytes, None]:
        yield content

    headers = Headers({"content-type": media_type})
    parser = MultiPartParser(headers, chunks(), max_files=1, max_fields=10)
    # It is in memory already, and the temporary folder may be gone.
    parser.spool_max_size = len(content) + 1
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError) as error:
        raise InputError(f"not a valid multipart body with one file: {error}") from None
    try:
        file = next((part for _, part in form.multi_items() if isinstance(part, UploadFile)), None)
        if file is None:
            raise InputError("the form holds no file. With curl, use -F file=@PATH.", "file")
        name = form.get("name")
        return name if isinstance(name, str) else file.filename, await file.read()
    finally:
        await form.close()
