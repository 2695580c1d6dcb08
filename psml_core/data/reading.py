"""Read a file, text or DataFrame into a Table. A file's content tells its format, not its name."""

from collections.abc import Sequence
from datetime import date, datetime
from numbers import Real
from typing import Any

from psml_core import limits
from psml_core.data import workbook
from psml_core.data.decoding import GUESSED, decode
from psml_core.data.delimited import DELIMITER_NAMES, find_delimiter, split_lines, split_records
from psml_core.data.layout import make_table
from psml_core.data.table import Cell, Table, check_size, narrowed
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec


def read_table(content: bytes | str, name: str, spec: DataSpec) -> Table:
    name = quote(name.replace("\\", "/").rsplit("/", 1)[-1] or "the data", 100)[1:-1]
    if len(content) > limits.FILE_BYTES:
        raise InputError(
            f"{name} is larger than the limit of {limits.FILE_BYTES >> 20} MiB.", "data"
        )
    if isinstance(content, bytes) and content.startswith(workbook.SIGNATURE):
        records, sheet, zeros = workbook.read_workbook(content, name, spec)
        table = make_table(records, name, spec, None)
        table.doubts = zeros.doubts(table)
        table.notes.insert(0, f"Read as xlsx, sheet {quote(sheet)}.")
        return table
    if isinstance(content, bytes):
        text, encoding = decode(content, name, spec.encoding)
    else:  # JSON can hold half of a surrogate pair, which nothing downstream could write.
        text, encoding = content.encode("utf-8", "replace").decode(), "inline"
    lines = split_lines(text, name)
    delimiter = find_delimiter(lines, spec.delimiter)
    table = make_table(split_records(lines, name, delimiter), name, spec, delimiter)
    table.code_page_guessed = encoding == GUESSED
    between = DELIMITER_NAMES.get(delimiter or "", quote(delimiter))
    shape = f"with {between} between cells" if delimiter else "in a single column"
    table.notes.insert(0, f"Read as {encoding} text, {shape}.")
    return table


def table_from_frame(frame: Any, time: str | None = None) -> Table:
    """A named index counts as a column, and so does an index of dates, as `date`."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"must be a pandas DataFrame, not {type(frame).__name__}.", "data")
    check_size("the DataFrame", *frame.shape)
    if frame.empty:
        raise InputError("the DataFrame is empty.", "data")
    columns = [(str(name).strip(), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    for level, name in enumerate(frame.index.names):
        if (name is not None or dated) and (name or "date") not in frame.columns:
            columns.append((str(name or "date"), frame.index.get_level_values(level)))

    if any(name == time and column.dtype.kind == "m" for name, column in columns):
        raise InputError(
            "the column holds durations. Divide it by their unit, such as pd.Timedelta(days=1).",
            "data.time",
        )

    def cell(value: object) -> Cell:
        if isinstance(value, pd.Period):
            value = value.start_time
        if isinstance(value, datetime):
            return value
        if isinstance(value, date):
            return datetime(value.year, value.month, value.day)
        # Large whole numbers are labels, which floats would run together.
        exact = isinstance(value, Real) and (isinstance(value, float) or abs(float(value)) < 2**53)
        return float(value) if exact and isinstance(value, Real) else narrowed(str(value).strip())

    def cells(index: int) -> Sequence[Cell]:
        column = columns[index][1]
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if empty else x if type(x) is float else cell(x) for x, empty in pairs]

    row_names = frame.index if frame.index.is_unique else range(len(frame))
    return Table("the DataFrame", [name for name, _ in columns], cells, row_names)
