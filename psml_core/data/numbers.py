"""From a column's cells to numbers, whichever way its decimals and thousands are marked."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.data.layout import rows_phrase
from psml_core.data.table import Cell, Table, is_missing, looks_numeric
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec
from psml_core.results import catalogue

_SAMPLE_ROWS = 2000
_PLAIN = re.compile(r"[-+.0-9eE]*")
_SENTINELS = (-999.0, -9999.0, -99999.0)


# The side of each sign, and whether it leaves out the number itself.
SIGNS = {"<": (-1, True), "<=": (-1, False), "≤": (-1, False)}
SIGNS |= {">": (1, True), ">=": (1, False), "≥": (1, False)}
_LIMITED = re.compile(r"([<>]=?|[≤≥])\s*([-+−]?[.,]?\d.*)")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}\s'’][0-9]{{3}})+"
    return re.compile(
        rf"[-+−]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    mark: str.maketrans({"−": "-", other: None, mark: "."} | dict.fromkeys(" \xa0\u202f\u2009'’"))
    for mark, other in (".,", ",.")
}


def read_numbers(table: Table, index: int, spec: DataSpec, field: str) -> Floats:
    """NaN for a missing cell."""
    cells = table.cells(index)
    markers = {marker.strip() for marker in spec.missing}
    if not markers and (plain := _plain_numbers(cells, table, spec)) is not None:
        _warn_of_sentinels(table, index, plain)
        return plain
    texts = [
        cell
        for cell in dict.fromkeys(cells)
        if isinstance(cell, str) and not is_missing(cell) and cell not in markers
    ]
    mark = spec.decimal or _decimal_mark(table, index, texts, field)
    if mark == "," and (note := "Numbers have decimal commas.") not in table.notes:
        table.notes.append(note)
    parsed = {text: parse_number(text, mark) for text in texts}
    values = np.array(
        [parsed.get(c, math.nan) if isinstance(c, str) else _stored(c) for c in cells], dtype=float
    )
    marked = np.isin(values, [parse_number(marker, mark) for marker in markers])
    values[marked & np.isfinite(values)] = np.nan
    if np.isinf(values).any():
        row = int(np.argmax(np.isinf(values)))
        if index in table.made and isinstance(cells[row], float):
            raise InputError(
                f"this gives no finite number in {table.where(row)}. To leave such a cell empty, "
                "write a condition, as in ifelse(x > 0, log(x), NA).",
                f"data.columns.{quote(table.columns[index])[1:-1]}",
            )
        raise InputError(
            f"{table.where(row)}: {quote(table.columns[index])} is {quote(cells[row])}, which is "
            "not a finite number. Correct it, or if it means missing, list it in data.missing.",
            field,
        )
    _warn_of_sentinels(table, index, values)
    return values


def read_limited(table: Table, index: int, spec: DataSpec, field: str) -> tuple[Floats, list[str]]:
    """Numbers, and the sign that each has in front, as in <0.1; no signs at all if none has."""
    cells = table.cells(index)
    if not any(isinstance(cell, str) and cell.startswith(tuple(SIGNS)) for cell in set(cells)):
        return read_numbers(table, index, spec, field), []
    markers = {marker.strip() for marker in spec.missing}
    found = [
        _LIMITED.fullmatch(c) if isinstance(c, str) and c not in markers else None for c in cells
    ]
    bare = [match[2] if match else cell for match, cell in zip(found, cells, strict=True)]
    stripped = replace(table, cells=lambda i: bare if i == index else table.cells(i))
    return read_numbers(stripped, index, spec, field), [
        match[1] if match else "" for match in found
    ]


def _plain_numbers(cells: Sequence[Cell], table: Table, spec: DataSpec) -> Floats | None:
    """A fast path for finite numbers whose decimal mark is not in doubt; None for anything else."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    joined = "".join(texts)
    if len(texts) < len(cells) or spec.decimal == "," or not _PLAIN.fullmatch(joined):
        return None
    point_is_decimal = spec.decimal == "." or table.delimiter == ","
    if "." in joined and not point_is_decimal and "." not in _proofs(texts[:_SAMPLE_ROWS]):
        return None
    try:
        values = np.array([float(text or "nan") for text in texts])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _stored(cell: Cell) -> float:
    return cell if isinstance(cell, float) else math.inf


def parse_number(text: str, mark: str) -> float:
    """Infinite for text that is no number."""
    if len(text) > 400 or not _PATTERNS[mark].fullmatch(text):
        return math.inf
    try:
        return float(text.translate(_TO_PLAIN[mark]))
    except ValueError:  # Thousands set apart by an unusual kind of space.
        return math.inf


def _proofs(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a text that is a number with that mark alone."""
    found: dict[str, str] = {}
    for text in texts:
        if ("," in text or ("." in text and "." not in found)) and len(text) < 400:
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                found.setdefault(fits[0], text)
    return found


def _decimal_mark(table: Table, index: int, texts: list[str], field: str) -> str:
    proofs, name = _proofs(texts), quote(table.columns[index])
    if len(proofs) == 2:
        cells = table.cells(index)
        first, second = (f"{quote(t)} in {table.where(cells.index(t))}" for t in proofs.values())
        raise InputError(
            f"{name} has both {first} and {second}. Write its numbers with one decimal mark.", field
        )
    if proofs:
        return next(iter(proofs))
    # What is left reads both ways: 1,234 or 1.234. A point is in doubt only beside semicolons or
    # decimal commas.
    doubtful = next((t for t in texts if ("," in t or "." in t) and looks_numeric(t)), None)
    if doubtful is None or ("," not in doubtful and table.delimiter == ","):
        return "."
    proofs = _proofs(cell for cell in table.whole_column(index) if isinstance(cell, str))
    whole = table.original or table
    others = (whole.cells(i)[:_SAMPLE_ROWS] for i in range(len(whole.columns)))
    proofs = proofs or _proofs(x for column in others for x in column if isinstance(x, str))
    if len(proofs) == 1:
        return next(iter(proofs))
    if "," not in doubtful and not proofs and table.delimiter != ";":
        return "."
    readings = " or ".join(f"{parse_number(doubtful, mark):.15g}" for mark in ".,")
    raise InputError(
        f"{table.where(table.cells(index).index(doubtful))}: {name} is {quote(doubtful)}, which "
        f'could be {readings}. Set data.decimal to "." or "," to say which mark the file uses.',
        field,
    )


def _warn_of_sentinels(table: Table, index: int, values: Floats) -> None:
    suspect = np.isin(values, _SENTINELS)
    if suspect.any() and not (values[~suspect] < -100).any():
        rows = [table.row_names[int(row)] for row in np.flatnonzero(suspect)]
        column = quote(table.columns[index])
        warning = catalogue.MISSING_MARKER(
            column=column, value=values[suspect][0], rows=rows_phrase(rows)
        )
        if warning not in table.warnings:
            table.warnings.append(warning)
