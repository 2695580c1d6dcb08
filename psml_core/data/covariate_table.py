"""The job's second table, which is read as the data are and put on their clock."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from psml_core.data.panel import Panel, arrange
from psml_core.data.reading import read_table
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec
from psml_core.job.files import File
from psml_core.results.catalogue import Notice

FIELD = "covariates"
_SETTINGS = "|".join(key for key in DataSpec.model_fields if key not in ("csv", "path", "dataset"))


def read_covariate_table(spec: DataSpec, file: File | None, data: Panel) -> Panel:
    given = [key for key in ("path", "csv", "dataset") if getattr(spec, key) is not None]
    if len(given) != 1:
        found = " and ".join(given) or "none"
        raise InputError(f"give exactly one of path, csv and dataset; this has {found}.", FIELD)
    if spec.csv is None and file is None:
        raise InputError("an uploaded data set exists only on a server. Use path or csv.", FIELD)
    if spec.start is not None:
        raise InputError("only the data have a start. Remove this.", f"{FIELD}.start")
    if spec.nonmem is not None:
        raise InputError("only the data can be a NONMEM data set. Remove this.", f"{FIELD}.nonmem")
    if spec.series is not None and data.spec.series is None:
        raise InputError("the data have no series. Set data.series too.", f"{FIELD}.series")
    unit = data.spec.time_unit
    if data.scale and spec.time_unit not in (None, unit):
        raise InputError(f"must be the data's, {quote(unit)}.", f"{FIELD}.time_unit")
    time = data.spec.time if spec.time is None and spec.dt is None else spec.time
    spec = spec.model_copy(
        update={"time": time, "time_unit": unit if data.scale else spec.time_unit}
    )
    name, content = file or ("covariates.csv", spec.csv or "")
    with of_covariates():
        panel = arrange(read_table(content, name, spec), spec, data.scale)
    # Other units count from a table's earliest date, and so have no meaning outside it.
    if bool(panel.scale) != bool(data.scale) and spec.time_unit != "years":
        dated, plain = ("this table", "the data") if panel.scale else ("the data", "this table")
        raise InputError(
            f"the times are dates in {dated} and numbers in {plain}. Write both the same way.",
            f"{FIELD}.time",
        )
    return panel


@contextmanager
def of_covariates() -> Iterator[None]:
    """What reads tables names the fields of `data`; here they are those of `covariates`."""
    try:
        yield
    except InputError as error:
        field = re.sub(r"^data\b", FIELD, error.field or FIELD)
        raise InputError(_renamed(error.message), field) from None


def covariate_warnings(panel: Panel) -> list[Notice]:
    return [w.model_copy(update={"message": _renamed(w.message)}) for w in panel.table.warnings]


def covariate_notes(panel: Panel) -> list[str]:
    """How it was read, if the job reshapes it."""
    spec = panel.spec
    is_reshaped = spec.where is not None or spec.columns or spec.pivot is not None
    return [f"In {FIELD}: {note}" for note in panel.table.notes if is_reshaped]


def _renamed(message: str) -> str:
    return re.sub(rf"(?<![^ ])data\.(?=(?:{_SETTINGS})\b)", f"{FIELD}.", message)
