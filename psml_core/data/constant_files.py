"""The files of a job's constants, as text, so that the job can be sent or stored by itself."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from psml_core.data import workbook
from psml_core.data.dates import as_text
from psml_core.data.decoding import decode
from psml_core.data.delimited import split_lines
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec
from psml_core.job.files import read_file
from psml_core.job.model import ConstantSpec, LabelledTable, ModelSpec
from psml_core.job.spec import Job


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
        is_workbook = content.startswith(workbook.SIGNATURE)
        text = _sheet(content, name, spec) if is_workbook else decode(content, name, None)[0]
        lines = split_lines(text, name)
    except InputError as error:
        raise InputError(error.message, field + ".sheet" * (error.field == "data.sheet")) from None
    kept = spec.model_dump(exclude_unset=True, exclude={"path", "sheet"})
    return LabelledTable(**kept | {"csv": "\n".join(lines)})


def _sheet(content: bytes, name: str, spec: LabelledTable) -> str:
    records, _, zeros = workbook.read_workbook(content, name, DataSpec(sheet=spec.sheet))
    if zeros.cells and zeros.never_calculated:
        raise InputError(
            f"{name} was never calculated: the formula in cell {zeros.cells[0]} has 0 in place of "
            "its result. Open the file in a spreadsheet program, recalculate it, and save it again."
        )
    rows, written = dict(records), io.StringIO()
    # With the empty rows too, so that a message gives the row's own number.
    for number in range(1, max(rows, default=0) + 1):
        csv.writer(written).writerow(map(as_text, rows.get(number, ())))
    return written.getvalue()
