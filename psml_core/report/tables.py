"""A result's tables, by name and as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Literal, get_args

from psml_core.errors import InputError, printable, quote, suggest
from psml_core.report.tidy import Cell, Columns, tidied, with_labels
from psml_core.results.fields import ResultFields
from psml_core.results.performance import Performance
from psml_core.results.records import Timed

TableName = Literal[
    "estimates",
    "states",
    "residuals",
    "profiles",
    "forecast",
    "simulations",
    "individuals",
    "fitted",
    "study",
]

_CHUNK_CHARACTERS = 2**16


def table_names(result: ResultFields) -> list[str]:
    return [name for name in get_args(TableName) if getattr(result, name)]


def check_table_name(name: str) -> None:
    if name not in get_args(TableName):
        raise InputError(f"there is no table {quote(name)}. {suggest(name, get_args(TableName))}")


def table_of(result: ResultFields, name: str, tidy: bool = False) -> Columns:
    """A `tidy` table over time has a row for each quantity at each time. The others always are."""
    if name not in (names := table_names(result)):
        raise InputError(
            f"this result has no table {quote(name)}, only {', '.join(names) or 'none'}."
        )
    if isinstance(found := getattr(result, name), Timed):
        return tidied(found, result.labelling) if tidy else found.columns()
    columns = _by_name(result, name)
    return with_labels(columns, result.labelling) if result.indices else columns


def _by_name(result: ResultFields, name: str) -> Columns:
    if name == "estimates":
        return _estimates(result)
    if name == "individuals":
        return _by_row(
            {"series": series, "name": parameter, **dict(value)}
            for series, values in (result.individuals or {}).items()
            for parameter, value in values.items()
        )
    if name == "study":
        return _by_row(row for one in result.study or () for row in _study_rows(one, result))
    stacked: dict[str, list[Cell]] = {"name": []}
    for quantity, profile in (result.profiles or {}).items():
        stacked["name"] += [quantity] * len(profile.value)
        for heading, column in profile.columns().items():
            stacked.setdefault(heading, []).extend(column)
    return stacked


def _estimates(result: ResultFields) -> Columns:
    names = list(result.estimates)
    intervals = [(result.intervals or {}).get(name) or (None, None) for name in names]
    return {
        "name": names,
        "estimate": list(result.estimates.values()),
        "standard_error": [(result.standard_errors or {}).get(name) for name in names],
        "monte_carlo_error": [(result.monte_carlo_errors or {}).get(name) for name in names],
        "low": [low for low, _ in intervals],
        "high": [high for _, high in intervals],
    }


def _by_row(rows: Iterable[dict[str, Cell]]) -> Columns:
    rows = list(rows)
    return {heading: [row[heading] for row in rows] for heading in rows[0]}


def _study_rows(one: Performance, result: ResultFields) -> Iterator[dict[str, Cell]]:
    for name in one.bias:
        row: dict[str, Cell] = {"method": one.method, "name": name, "truth": result.estimates[name]}
        row |= {"succeeded": one.succeeded, "failed": one.failed}
        for field in ("bias", "bias_se", "rmse", "rmse_se", "median_error", "median_error_se"):
            row[field] = getattr(one, field)[name]
        for kind, field in product(
            one.coverage, ("coverage", "coverage_se", "median_width", "open_share")
        ):
            row[f"{kind}_{field}"] = getattr(one, field)[kind].get(name)
        yield row


def table_csv(columns: Columns) -> Iterator[str]:
    return csv_chunks(list(columns), zip(*columns.values(), strict=True))


def csv_chunks(headings: Sequence[str] | None, rows: Iterable[Sequence[Cell]]) -> Iterator[str]:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    if headings is not None:
        writer.writerow(map(as_text, headings))
    for row in rows:
        writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in row)
        if buffer.tell() > _CHUNK_CHARACTERS:
            yield buffer.getvalue()
            buffer.seek(0)
            buffer.truncate()
    yield buffer.getvalue()


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running the cell as a formula, and a terminal from obeying it."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + printable(cell)
