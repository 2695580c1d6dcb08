"""From text to rows of cells: find the delimiter, and split on it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

from psml_core import limits
from psml_core.data.table import Cell, Record, check_size, is_missing, is_value
from psml_core.errors import InputError

SPACES = " "
DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", SPACES: "spaces"}

_DECLARED = re.compile(r'"?sep=(.)"?\1*\s*', re.IGNORECASE)
# A row of data can open with a spreadsheet's error, such as #N/A.
_COMMENT = re.compile(r"\s*(//|#(?!N/A|[A-Z/0]{3,5}[!?]))")
_SAMPLE_LINES = 300
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\x1a"))


def split_lines(text: str, name: str) -> list[str]:
    text = text.rstrip("\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name} row {row} holds a NUL byte: the file is damaged, or is neither text nor xlsx.",
            "data",
        )
    if any(chr(code) in text for code in _INVISIBLE):
        text = text.translate(_INVISIBLE)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Empty and comment lines get as much room again as the rows.
    check_size(name, text.count("\n") // 2, 1)
    return text.split("\n")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def find_delimiter(lines: list[str], given: str | None) -> str | None:
    """None for a single column. A `sep=` line is obeyed, and emptied."""
    if declared := _DECLARED.fullmatch(lines[0][:2000]):
        lines[0] = ""
        return given or declared[1]
    if given:
        return given
    sample = [line[:20_000] for line in islice(filter(str.strip, lines), _SAMPLE_LINES)]
    return max([*DELIMITER_NAMES, None], key=lambda delimiter: _score(sample, delimiter))


def _score(sample: list[str], delimiter: str | None) -> float:
    """The number of values that splitting gives, if some line could then be the header."""
    try:
        rows = [_split(line, iter(()), delimiter) for line in sample]
    except csv.Error:
        return -1
    data = [row for row, line in zip(rows, sample, strict=True) if not is_comment(line)] or rows
    data = [row for row in data if any(map(is_value, row))]
    if not data:
        return 0 if delimiter is None or not any(len(row) > 1 for row in rows) else 0.25
    width = Counter(map(len, data)).most_common(1)[0][0]
    if width == 1 and delimiter is not None and max(map(len, data)) == 1:
        return 0.25 if len(rows[0]) > 1 and delimiter != SPACES else -1
    values = sum(is_value(cell) or (cell != "" and is_missing(cell)) for r in data for cell in r)
    names = [row for row in rows if not any(map(is_value, row))]
    header_width = max(map(len, names), default=0)
    # With no header at all the error is clearest when the columns are split.
    if not names or header_width >= width:
        return values
    has_names = header_width == width - 1 and has_row_names([r for r in data if len(r) == width])
    return values - 0.5 if has_names else 0.1


def has_row_names(rows: list[list[Cell]]) -> bool:
    """Whether the first cells could be R's row names, for which it writes no header."""
    firsts = [str(row[0]) for row in rows]
    if len(set(firsts)) < len(firsts):
        return False
    if all(first.isascii() and first.isdigit() and len(first) < 12 for first in firsts):
        # "1,5" and "2,7" in one column are decimal commas rather than row names.
        wide = len(rows[0]) > 2 or not all(str(row[-1]).isdigit() for row in rows)
        return wide or list(map(int, firsts)) == list(range(1, len(firsts) + 1))
    return not all(first.lstrip("-+").isdigit() for first in firsts)


def _split(
    line: str, following: Iterator[str], delimiter: str | None, most: int = limits.COLUMNS
) -> list[Cell]:
    """`following` gives the next lines, for a quoted cell that runs on."""
    if delimiter == SPACES:
        line = line.strip().replace("\t", " ")
    if '"' in line:
        source = (part + "\n" for part in chain([line], following))
        cells = next(csv.reader(source, delimiter=delimiter or "\x1f", skipinitialspace=True))
    elif delimiter is None:
        cells = [line]
    else:
        cells = line.split(None if delimiter == SPACES else delimiter, most + 1)
    return [cell.strip() for cell in cells]


def split_records(
    lines: list[str], name: str, delimiter: str | None, most_columns: int = limits.COLUMNS
) -> list[Record]:
    """Every line's cells, comments included: a comment may turn out to be the header."""
    records: list[Record] = []
    numbered, cells_so_far = enumerate(lines, 1), 0
    for number, line in numbered:
        following = iter(()) if is_comment(line) else (text for _, text in numbered)
        try:
            cells = _split(line, following, delimiter, most_columns)
        except csv.Error:
            raise _unclosed(name, number) from None
        if '"' in line and _swallowed_rows(cells, delimiter):
            raise _unclosed(name, number)
        cells_so_far += len(cells)
        if len(cells) > most_columns or cells_so_far > limits.CELLS:
            check_size(name, 1, len(cells), cells_so_far)
        records.append((number, cells))
    return records


def _swallowed_rows(cells: list[Cell], delimiter: str | None) -> bool:
    inner = [line for cell in cells for line in str(cell).split("\n")[1:]]
    pieces = (line.split(delimiter or "\n") for line in inner)
    return any(len(p) >= len(cells) and any(is_value(x.strip()) for x in p) for p in pieces)


def _unclosed(name: str, number: int) -> InputError:
    return InputError(
        f"{name} row {number}: a quotation mark opens here and runs on over later rows. Close it "
        "or remove it.",
        "data",
    )
