"""Constants from tables whose rows, and perhaps columns, are named by an index's labels."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.data.delimited import DELIMITER_NAMES, is_comment, split_lines, split_records
from psml_core.data.numbers import read_numbers
from psml_core.data.table import Table, is_value, label_form, narrowed
from psml_core.errors import InputError, listed, quote, suggest
from psml_core.job.data import DataSpec
from psml_core.job.model import LabelledTable

_NAME, _SAMPLE_LINES = "the table", 50
# A row's number as an editor shows it, and its cells.
_Row = tuple[int, list[str]]


def read_labelled(
    spec: LabelledTable, name: str, labels: Sequence[Sequence[str]], index: str, field: str
) -> Floats:
    """Return the numbers of the constant `name`, in the order of the `labels` of each axis.

    `index` is that of the rows.
    """
    if spec.csv is None or spec.path is not None:
        raise InputError(
            "give either path or csv. A server reads no paths, so there put the text in csv; "
            "`psml submit` does that for you.",
            field,
        )
    if len(labels) not in (1, 2) or (labels[1:] and spec.column is not None):
        raise InputError(
            "a table gives a constant with one index, from one of its columns, or one with two.",
            field,
        )
    try:
        layout = _Layout(spec, name, labels)
        table, row_labels = layout.table(index) if spec.has_labels else layout.in_order(labels)
        rows = _places(labels[0], row_labels, "row")
        wanted = labels[1] if labels[1:] else [spec.column or _only_column(table, name)]
        columns = _places(wanted, table.columns, "column", may_skip=not labels[1:])
        values = np.column_stack([_numbers(table, place, spec, field) for place in columns])
    except InputError as error:
        # The advice on cells is meant for a job's data.
        message = error.message.split(" Correct it, or if")[0].replace("data.decimal", "`decimal`")
        raise InputError(message, field) from None
    return values[rows] if labels[1:] else values[rows, 0]


class _Layout:
    """Finds a table in its text by the labels that it must have, since those may be numbers."""

    def __init__(self, spec: LabelledTable, name: str, labels: Sequence[Sequence[str]]) -> None:
        self._spec, self._rows = spec, set(map(label_form, labels[0]))
        self._columns = (
            set(map(label_form, labels[1])) if labels[1:] else {label_form(spec.column or name)}
        )
        self._is_matrix = len(labels) > 1
        lines = split_lines(spec.csv or "", _NAME)
        self._lines = ["" if is_comment(x) or "sep=" in x[:5].lower() else x for x in lines]
        self._delimiter = max(DELIMITER_NAMES, key=self._fit)

    def _split(self, lines: list[str], delimiter: str) -> list[_Row]:
        records = split_records(lines, _NAME, delimiter, most_columns=limits.INDEX_LABELS + 2)
        rows = [(n, [str(narrowed(x)) for x in cells]) for n, cells in records if any(cells)]
        margin = min((next(i for i, x in enumerate(cells) if x) for _, cells in rows), default=0)
        return [(number, cells[margin:]) for number, cells in rows]

    def _fit(self, delimiter: str) -> tuple[int, int]:
        """Count the rows that then hold a label, and those that it splits at all."""
        with suppress(InputError):
            rows = [cells for _, cells in self._split(self._lines[:_SAMPLE_LINES], delimiter)]
            split = [cells for cells in rows if cells[1:]]
            return sum(any(map(self._is_label, cells)) for cells in split), len(split)
        return 0, 0

    def _is_label(self, cell: str) -> bool:
        return label_form(cell) in self._rows

    def _names_the_columns(self, cells: list[str]) -> bool:
        return self._columns <= set(map(label_form, cells))

    def _is_text(self, cells: list[str]) -> bool:
        return not (self._is_label(cells[0]) or any(map(is_value, cells[1:])))

    def _without_titles(self, rows: list[_Row]) -> list[_Row]:
        while rows[2:] and not (
            self._names_the_columns(rows[0][1]) or self._is_label(rows[0][1][0])
        ):
            if not (self._names_the_columns(rows[1][1]) or self._is_text(rows[1][1])):
                break
            rows = rows[1:]
        # Units, and notes below it.
        return rows[:1] + [row for row in rows[1:] if not self._is_text(row[1])]

    def table(self, index: str) -> tuple[Table, list[str]]:
        """Return its columns of numbers, and each row's label."""
        rows = self._without_titles(self._split(self._lines, self._delimiter))
        firsts = [label_form(cells[0]) for _, cells in rows]
        is_bare = len(firsts) == len(self._rows) and set(firsts) == self._rows
        if is_bare and not self._is_matrix and not any(x for _, cells in rows for x in cells[2:]):
            rows.insert(0, (0, ["", self._spec.column or "value"]))
        if len(rows) < 2:
            raise InputError("the table needs a header, and then a row for each label.")
        header, body = self._header(rows[0], rows[1:]), rows[1:]
        if header[0] and not (self._is_matrix or self._spec.column) and is_value(header[-1]):
            raise InputError(
                f"the table needs a header, but its first row has the number {quote(header[-1])}. "
                "If that names a column, give it as `column`."
            )
        columns = [[x[i] if i < len(x) else "" for _, x in body] for i in range(len(header))]
        is_square = self._is_matrix and len(body) == len(header) == len(self._rows)
        if is_square and self._rows == self._columns and self._names_the_columns(header):
            header, columns = ["", *header], [header, *columns]  # The header serves both sides.
        of_labels = self._label_column(header, columns, index)
        # The rows' numbers are no part of it, and nor are a matrix's remarks.
        kept = [
            i
            for i, name in enumerate(header)
            if i != of_labels and (i or name)
            if any(map(is_value, columns[i]))
            or (label_form(name) in self._columns if self._is_matrix else name)
        ]
        names, numbers = [header[i] for i in kept], [number for number, _ in body]
        table = Table(_NAME, names, lambda i: columns[kept[i]], numbers, delimiter=self._delimiter)
        return table, columns[of_labels]

    def in_order(self, labels: Sequence[Sequence[str]]) -> tuple[Table, list[str]]:
        """The same, for one that has no labels."""
        names = list(labels[1]) if labels[1:] else [self._spec.column or "value"]
        for delimiter in DELIMITER_NAMES if names[1:] else "\t":
            rows = self._split(self._lines, delimiter)
            if [len(cells) for _, cells in rows] == [len(names)] * len(labels[0]):
                numbers = [number for number, _ in rows]
                columns = list(zip(*(cells for _, cells in rows), strict=True))
                table = Table(_NAME, names, columns.__getitem__, numbers)
                table.delimiter = delimiter
                return table, list(labels[0])
        raise InputError(
            f"with no labels, the table needs {len(labels[0]):,} rows of {len(names):,} number(s)."
        )

    def _header(self, first: _Row, body: list[_Row]) -> list[str]:
        """R writes it one cell short. So does a stray comma in each number, so that needs proof."""
        number, names = first
        width = max(max(i for i, cell in enumerate(cells) if cell) for _, cells in body) + 1
        is_from_r = self._lines[number - 1].startswith('"') or self._delimiter in "\t;"
        is_sure = (
            is_from_r or len(names) == 1 or (self._is_matrix and self._names_the_columns(names))
        )
        if len(names) == width - 1 and is_sure and all(len(cells) >= width for _, cells in body):
            return ["", *names]
        if len(names) < width:
            raise InputError(f"the header has {len(names)} cells, but some rows have {width}.")
        return names[: max(width, *(i + 1 for i, name in enumerate(names) if name))]

    def _label_column(self, header: list[str], columns: list[list[str]], index: str) -> int:
        """It is the one that is named like the index, if any is.

        Labels that are numbers come first, or after the numbers that R and pandas give rows.
        """
        others = [i for i, name in enumerate(header) if i and label_form(name) not in self._columns]
        forms = {i: list(map(label_form, columns[i])) for i in [0, *others]}
        if named := [i for i in forms if header[i] == index and self._rows & set(forms[i])]:
            return named[0]
        if header[2:] and len({tuple(x) for x in forms.values() if set(x) == self._rows}) > 1:
            raise InputError(
                "two of the table's columns hold the index's labels, in different orders. Name the "
                f"one that is meant {quote(index)}, or remove the other."
            )
        if all(map(is_value, self._rows)):
            is_numbered = not header[0] and len(header) > 2 and all(map(str.isdecimal, columns[0]))
            others = [i for i in others if i == 1 and is_numbered]
        return max([0, *others], key=lambda i: len(self._rows.intersection(forms[i])))


def _only_column(table: Table, name: str) -> str:
    if len(table.columns) == 1:
        return table.columns[0]
    if table.find(name) is None:
        raise InputError(f"say which `column` holds it. {suggest(name, table.columns)}")
    return name


def _places(
    wanted: Sequence[str], found: Sequence[str], what: str, may_skip: bool = False
) -> list[int]:
    """A label that the model lacks is refused, since its part of a matrix would be lost."""
    form = str if set(wanted) <= set(found) else label_form
    places: dict[str, list[int]] = {}
    for place, label in enumerate(found):
        places.setdefault(form(label), []).append(place)
    picks: dict[int, str] = {}
    for label in wanted:
        if (own := places.get(form(label))) is None or own[0] in picks:
            advice = suggest(label, found)
            if all(map(is_value, found)) and not places.keys() & set(map(form, wanted)):
                advice = "If it has no labels at all, set has_labels to false."
            raise InputError(f"the table has no {what} {quote(label)}. {advice}")
        if own[1:]:
            raise InputError(f"the table has the {what} {quote(label)} twice.")
        picks[own[0]] = label
    if not may_skip and (spare := [x for i, x in enumerate(found) if i not in picks]):
        raise InputError(
            f"the table has {what}s that are no labels of the index: {listed(spare, 5)}. Remove "
            "them, or add them to the index."
        )
    return list(picks)


def _numbers(table: Table, index: int, spec: LabelledTable, field: str) -> Floats:
    values = read_numbers(table, index, DataSpec(decimal=spec.decimal), field)
    if (empty := np.flatnonzero(np.isnan(values))).size:
        raise InputError(
            f"{table.where(int(empty[0]))} has no number for {quote(table.columns[index])}. "
            "Write 0 if that is meant."
        )
    return values
