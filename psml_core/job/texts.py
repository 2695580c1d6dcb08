"""A job written out for people: as a file, and as Python. Users' text stays text in both."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

_WIDTH = 76


def as_file(description: Mapping[str, Any]) -> tuple[str, str]:
    """Its suffix and its text. TOML has no null, with which a job lifts a built-in's bound."""
    if _has_null(description):
        return ".json", json.dumps(description, indent=2, ensure_ascii=False) + "\n"
    return ".toml", "\n".join(_toml_lines(description)).lstrip() + "\n"


def as_python(description: Mapping[str, Any]) -> str:
    return (
        f"import psml_core\n\njob = {_literal(description, '')}\n\n"
        "result = psml_core.run(job)\n"
        "print(result.verdict, result.estimates, result.standard_errors)\n"
        'result.report("report.html")\n'
    )


def _has_null(value: Any) -> bool:
    if isinstance(value, Mapping | list):
        return any(map(_has_null, value.values() if isinstance(value, Mapping) else value))
    return value is None


def _toml_lines(description: Mapping[str, Any]) -> Iterator[str]:
    tables = {k: v for k, v in description.items() if isinstance(v, Mapping) and v}
    yield from (toml_pair(key, value) for key, value in description.items() if key not in tables)
    for name, table in tables.items():
        yield from ("", f"[{toml_key(name)}]", *(toml_pair(*entry) for entry in table.items()))


def toml_pair(key: str, value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], Mapping | list):
        return f"{toml_key(key)} = [\n" + "".join(f"    {toml_value(x)},\n" for x in value) + "]"
    return f"{toml_key(key)} = {toml_value(value)}"


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{toml_key(key)} = {toml_value(x)}" for key, x in value.items())
        return f"{{ {', '.join(pairs)} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(_whole(value)) if not isinstance(value, str) else _quoted(value)


def _quoted(text: str) -> str:
    """JSON's escapes are also TOML's and Python's."""
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)


def _whole(value: Any) -> Any:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if is_whole else value


def _literal(value: Any, indent: str) -> str:
    if not isinstance(value, Mapping | list):
        return _quoted(value) if isinstance(value, str) else repr(_whole(value))
    inner, (opening, closing) = indent + "    ", "{}" if isinstance(value, Mapping) else "[]"
    if isinstance(value, Mapping):
        items = [f"{_quoted(key)}: {_literal(x, inner)}" for key, x in value.items()]
    else:
        items = [_literal(x, inner) for x in value]
    if len(line := ", ".join(items)) + len(inner) < _WIDTH and "\n" not in line:
        return opening + line + closing
    if all(isinstance(x, int | float) for x in value):  # A constant may have thousands.
        items = [row.removesuffix(",") for row in textwrap.wrap(line, _WIDTH)]
    return f"{opening}\n" + "".join(f"{inner}{item},\n" for item in items) + indent + closing
