"""Charts as JSON, for the page to draw."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from fastapi import Response
from pydantic_core import to_json


def with_charts(content: dict[str, Any]) -> Response:
    return Response(encoded(content), media_type="application/json")


def encoded(content: dict[str, Any]) -> bytes:
    return to_json(_plain(content), inf_nan_mode="null")


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
