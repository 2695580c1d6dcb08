"""Constants from tables whose rows, and perhaps columns, are named by an index's labels."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from psml_core.arrays import Floats
from psml_core.data import workbook
from psml_core.data.dates import as_text
from psml_core.data.decoding import decode
from psml_core.data.delimited import DELIMITER_NAMES, is_comment, split_lines, split_records
from psml_core.data.numbers import read_numbers
from psml_core.data.table import Record, Table, folded, is_value
from psml_core.errors import InputError, listed, quote, suggest
from psml_core.job.data import DataSpec
from psml_core.job.files import read_file
from psml_core.job.model import ConstantSpec, LabelledTable, ModelSpec
from psml_core.job.spec import Job

_NAME = "the table"


def with_constant_files(job: Job, folder: Path) -> Job:
    """Return the job with the text of each constant's file in place of its path."""

    def filled(constants: Mapping[str, ConstantSpec], group: str) -> dict[str, ConstantSpec]:
        return {
            key: _with_text(spec, folder, f"{group}.{quote(key)[1:-1]}")
            for key, spec in constants.items()
        }

    if job.constants:
        job = job.model_copy(update={"constants": filled(job.constants, "constants")})
    if isinstance(model := job.model, ModelSpec) and model.constants:
        model = model.model_copy(update={"constants": filled(model.constants, "model.constants")})
        job = job.model_copy(update={"model": model})
    return job


def _with_text(spec: ConstantSpec, folder: Path, field: str) -> ConstantSpec:
    if not isinstance(spec, LabelledTable) or spec.path is None or spec.csv is not None:
        return spec
    content = read_file(folder / Path(spec.path).expanduser(), f"{field}.path")
    name = quote(Path(spec.path).name)[1:-1]
    try:
        if content.startswith(workbook.SIGNATURE):
            written = io.StringIO()
            records = workbook.read_workbook(content, name, DataSpec())[0]
            csv.writer(written).writerows(map(as_text, cells) for _, cells in records)
            text = written.getvalue()
        else:
            text = decode(content, name, None)[0]
    except InputError as error:
        raise InputError(error.message, field) from None
    kept = spec.model_dump(exclude_unset=True, exclude={"path"})
    return LabelledTable(**kept | {"csv": "\n".join(split_lines(text, name))})


def read_labelled(
    spec: LabelledTable, name: str, labels: Sequence[Sequence[str]], field: str
) -> Floats:
    """Return the numbers of the constant `name`, in the order of the `labels` of each axis."""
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
        table, row_labels = _table(spec.csv)
        rows = _places(labels[0], row_labels, "row")
        wanted = labels[1] if labels[1:] else [spec.column or _only_column(table, name)]
        part = table.among(np.unique(rows))
        columns = [
            _numbers(part, int(index), field)[np.searchsorted(np.unique(rows), rows)]
            for index in _places(wanted, table.columns, "column", may_skip=not labels[1:])
        ]
    except InputError as error:
        raise InputError(error.message.split(" Correct it, or if")[0], field) from None
    return np.column_stack(columns) if labels[1:] else columns[0]


def _table(text: str) -> tuple[Table, list[str]]:
    """The first row is the header, even if its labels are numbers. R writes it one cell short."""
    lines = split_lines(text, _NAME)
    lines = ["" if is_comment(line) or line.lower().startswith("sep=") else line for line in lines]
    first = next((line for line in lines if line.strip()), "")
    delimiter = next((mark for mark in DELIMITER_NAMES if mark in first.strip(" ")), None)
    delimiter = delimiter or next((mark for mark in DELIMITER_NAMES if mark in text), ",")
    records: list[Record] = [
        (number, cells) for number, cells in split_records(lines, _NAME, delimiter) if any(cells)
    ]
    if len(records) < 2:
        raise InputError("the table needs a header, and then a row for each label.")
    (_, header), *body = records
    width = max(max(i for i, cell in enumerate(cells) if cell) for _, cells in body) + 1
    names = [str(cell) for cell in header]
    while names and not names[-1]:
        names.pop()
    names = names[len(names) >= width :]
    if len(names) < width - 1:
        raise InputError(f"the header has {len(names)} cells, but some rows have {width}.")

    def cells_of(index: int) -> list[str]:
        return [str(cells[index + 1]) if index + 1 < len(cells) else "" for _, cells in body]

    table = Table(_NAME, names, cells_of, [number for number, _ in body], delimiter=delimiter)
    return table, cells_of(-1)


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
    is_exact = set(wanted) <= set(found)
    forms = [label if is_exact else _form(label) for label in found]
    places = {form: i for i, form in enumerate(forms)}
    picks = []
    for label in wanted:
        form = label if is_exact else _form(label)
        if form not in places:
            raise InputError(f"the table has no {what} {quote(label)}. {suggest(label, found)}")
        if forms.index(form) != places[form]:
            raise InputError(f"the table has the {what} {quote(label)} twice.")
        picks.append(places[form])
    if not may_skip and (spare := sorted(set(range(len(found))).difference(picks))):
        raise InputError(
            f"the table has {what}s that are no labels of the index: "
            f"{listed([found[i] for i in spare], 5)}. Remove them, or add them to the index."
        )
    return picks


def _form(label: str) -> str:
    """Return a label apart from its case, and a whole number apart from its decimals."""
    return folded(label.removesuffix(".0") if is_value(label) else label)


def _numbers(table: Table, index: int, field: str) -> Floats:
    values = read_numbers(table, index, DataSpec(), field)
    if (empty := np.flatnonzero(np.isnan(values))).size:
        raise InputError(
            f"{table.where(int(empty[0]))} has no number for {quote(table.columns[index])}. "
            "Write 0 if that is meant."
        )
    return values
