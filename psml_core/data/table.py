"""Named columns of cells. A cell is interpreted only when a job uses its column."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from psml_core import limits
from psml_core.arrays import Integers
from psml_core.errors import InputError, quote, suggest
from psml_core.results.catalogue import Notice

# Text is stripped; an empty cell is "".
Cell = str | float | datetime
# A row's number as an editor shows it, and its cells.
Record = tuple[int, list[Cell]]

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "."])

_VALUE = re.compile(
    r"(?:[<>]=? ?|[≤≥] ?)?[-+−]?[.,]?\d[\d\s.,'’]*(?:[eE][-+]?\d+)?"
    r"|\d{1,4}[-/.]\d{1,2}(?:[-/.]\d{1,4})?(?:[T ][\d:.]+ ?(?:[AP]M|Z|[-+][\d:]+)?)?"
    r"|[-+]?[Ii]nf(?:inity)?|#(?:DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?"
    r"|\d{4}[- ]?Q\d|(?:\d{1,2}[-/. ]+)?[A-Z][a-z]{2,8}\.?[-/ ](?:\d{1,2},? )?\d{4}"
)
_GROUPED_NUMBER = re.compile(r"[-+−]?[.,]?\d+(?:[.,\s'’]\d+)*\.?(?:[eE][-+]?\d+)?")
_DECIMAL = re.compile(r"-?[0-9]{1,9}(?:[.,][0-9]{1,6})?(?:e[-+][0-9]{2})?")
_DASHES = dict.fromkeys(map(ord, "‐–—−"), "-")
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}
# What a header in an unmarked legacy file may really be in. It was read as Windows-1252.
_CODE_PAGES = (
    *(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 850, 437)),
    "mac_roman",
)


def narrowed(cell: Cell) -> Cell:
    """A number or a date in full-width characters, in the usual ones."""
    if not isinstance(cell, str) or cell.isascii() or len(cell) > 64:
        return cell
    narrow = cell.translate(_FULL_WIDTH)
    return narrow if _VALUE.fullmatch(narrow) else cell


def is_value(cell: Cell) -> bool:
    """Whether a cell looks like a number or a date, rather than a name."""
    if not isinstance(cell, str):
        return True
    return len(cell) < 64 and _VALUE.fullmatch(str(narrowed(cell))) is not None


def looks_numeric(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < 64 and _GROUPED_NUMBER.fullmatch(cell) is not None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def folded(name: str) -> str:
    """A name apart from its case, its padding and how its accents are composed."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def label_form(label: str) -> str:
    """A label apart from its form; if it is a number, apart from its zeros and its decimal mark."""
    if _DECIMAL.fullmatch(label := folded(label)):
        return f"{float(label.replace(',', '.')):.15g}"
    return label.translate(_DASHES)


def check_size(name: str, rows: int, columns: int, cells: int = 0) -> None:
    sizes = [
        ("rows", rows, limits.ROWS),
        ("columns", columns, limits.COLUMNS),
        ("cells", max(cells, rows * columns), limits.CELLS),
    ]
    for unit, size, limit in sizes:
        if size > limit:
            raise InputError(f"{name} has more than the limit of {limit:,} {unit}.", "data")


@dataclass
class Table:
    name: str
    columns: list[str]
    # The cells of the column at an index.
    cells: Callable[[int], Sequence[Cell]]
    # What the user calls each row.
    row_names: Sequence[object]
    notes: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    delimiter: str | None = None
    empty_rows: list[int] = field(default_factory=list)
    code_page_guessed: bool = False
    # By column: what to raise, or to warn of, if a job uses it.
    doubts: dict[int, InputError | Notice] = field(default_factory=dict)
    # The columns that a job's `columns` made.
    made: frozenset[int] = frozenset()
    # If this is a part of a table, or has columns made: the table as it was read.
    original: "Table | None" = None

    @property
    def rows(self) -> int:
        return len(self.row_names)

    def where(self, row: int) -> str:
        return f"{self.name} row {quote(self.row_names[row])[1:-1]}"

    def warn(self, warning: Notice) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def among(self, rows: Integers) -> "Table":
        """Return these rows, which are in order. They keep their names, and share the warnings."""
        if len(rows) == self.rows:
            return self
        kept, whole = rows.tolist(), self.cells

        def cells(index: int) -> list[Cell]:
            return list(map(whole(index).__getitem__, kept))

        names = list(map(list(self.row_names).__getitem__, kept))
        return replace(self, cells=cells, row_names=names, original=self.original or self)

    def whole_column(self, index: int) -> Sequence[Cell]:
        """Return a column with the rows that were left out, which may show how to read the rest."""
        return (self if index in self.made else self.original or self).cells(index)

    def find(self, name: str) -> int | None:
        """The column that `name` means: the same name, or else one that differs only in form."""
        found = [i for i, column in enumerate(self.columns) if column == name]
        wide = set[str]()
        if name.endswith("]"):  # A wide table may have cases_child for cases[child].
            wide = {name[:-1].replace("[", ",").replace(",", mark) for mark in "_. "}
            wide.add(name.replace(",", ", "))
            found = found or [i for i, column in enumerate(self.columns) if column in wide]
        if not found:
            spellings = set(map(folded, (name, *wide, *self._misreadings(name))))
            found = [i for i, column in enumerate(self.columns) if folded(column) in spellings]
        if len(found) > 1:
            places = " and ".join(str(i + 1) for i in found[:5])
            raise InputError(
                f"{self.name} has {len(found)} columns named {quote(name)} (numbers {places}). "
                "Rename all but one.",
                "data",
            )
        return found[0] if found else None

    def require(self, name: str, field: str) -> int:
        if (index := self.find(name)) is not None:
            if isinstance(doubt := self.doubts.get(index), InputError):
                raise doubt
            if doubt is not None:
                self.warn(doubt)
            return index
        advice = suggest(name, filter(None, self.columns))
        if not advice.startswith("Did"):
            advice += " If those are not the column names, set data.header_row or data.delimiter."
        raise InputError(f"{self.name} has no column {quote(name)}. {advice}", field)

    def _misreadings(self, name: str) -> list[str]:
        if not self.code_page_guessed or name.isascii():
            return []
        spellings = [name.encode(page, "replace") for page in _CODE_PAGES]
        return [as_windows_1252(raw) for raw in spellings if raw.count(b"?") == name.count("?")]


_WINDOWS_1252 = {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(0x80, 0xA0)}


def as_windows_1252(content: bytes) -> str:
    """As Windows itself does it: the five unassigned bytes pass, so no two names become one."""
    return content.decode("latin-1").translate(_WINDOWS_1252)
