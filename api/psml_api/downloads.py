"""Answers that a browser must save rather than show."""

import re
import unicodedata
from collections.abc import AsyncIterable
from urllib.parse import quote

from fastapi import Response
from fastapi.responses import StreamingResponse

BYTES, CSV, HTML = "application/octet-stream", "text/csv", "text/html"


def download(name: str, media_type: str, content: bytes | str | AsyncIterable[str]) -> Response:
    names = f"filename=\"{_plain(name)}\"; filename*=UTF-8''{quote(name, safe='')}"
    headers = {"Content-Disposition": f"attachment; {names}"}
    if isinstance(content, bytes | str):
        return Response(content, headers=headers, media_type=media_type)
    return StreamingResponse(content, headers=headers, media_type=media_type)


def shown_json(name: str, content: str) -> Response:
    """A browser may show it, and `curl -OJ` saves it under this name."""
    headers = {"Content-Disposition": f'inline; filename="{_plain(name)}"'}
    return Response(content, headers=headers, media_type="application/json")


def _plain(name: str) -> str:
    """For curl and others that read only `filename`: ASCII, and no path, quote or hidden file."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    return re.sub(r"[^\w .()+,-]|^[ .-]", "_", letters, flags=re.ASCII)


def described(media_type: str) -> dict[int | str, dict[str, object]]:
    return {200: {"content": {media_type: {}}}}
