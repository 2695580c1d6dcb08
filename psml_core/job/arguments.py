"""Jobs as Python callers give them, to the library or to the client."""

import os
from collections.abc import Callable, KeysView, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

from psml_core.errors import InputError, quote, suggest
from psml_core.job.files import read_job
from psml_core.job.spec import Job, StudySpec, parse_job

if TYPE_CHECKING:
    from pandas import DataFrame

AnyJob = Mapping[str, Any] | Job | str | os.PathLike[str]
# Called with the units done and the units expected in all.
Progress = Callable[[int, int], None]
Model = str | Mapping[str, Any]
# A larger matrix goes as a table, since a job may hold only so many values.
_LONGEST_LIST = 10_000


class FieldsButCovariates(TypedDict, total=False):
    time: str
    dt: float
    series: str
    start: float | str
    time_unit: str
    date_format: str
    interpolation: str | Mapping[str, str]
    where: str
    columns: Mapping[str, float | str]
    pivot: str
    nonmem: Mapping[str, Any]
    dynamics: str
    indices: Mapping[str, int | str | Sequence[str | float]]
    constants: Mapping[str, Any]
    history: Mapping[str, float | str]
    define: Mapping[str, float | str]
    events: Sequence[Mapping[str, Any]]
    observe: Mapping[str, Mapping[str, Any]]
    initial: Mapping[str, float | str | Mapping[str, float | str]]
    parameters: Mapping[str, Mapping[str, float | bool | str | Sequence[float] | None]]
    correlated: Sequence[Sequence[str]]
    method: str | Mapping[str, Any]
    derived: Mapping[str, str]
    condition: str
    states: bool
    name: str
    seed: int


class Fields(FieldsButCovariates, total=False):
    """With those two whose names a forecast has its own use for."""

    covariates: "DataFrame | Mapping[str, Any]"
    step: float | str


_DATA_FIELDS = (
    "time",
    "dt",
    "series",
    "start",
    "time_unit",
    "date_format",
    "interpolation",
    "where",
    "columns",
    "pivot",
    "nonmem",
)


def load_job(job: AnyJob) -> tuple[Job, Path]:
    """The job, and the folder that its `data.path` is relative to."""
    if isinstance(job, str | os.PathLike):
        return read_job(Path(job)), Path(job).parent
    return job if isinstance(job, Job) else parse_job(_plain(job)), Path()


def describe(kind: str, model: Model, fields: Mapping[str, Any], **others: Any) -> dict[str, Any]:
    """A job from a function's arguments. Any of `others` that is None is left out."""
    job = dict(fields)
    for key in job:
        if key not in Fields.__annotations__:
            raise InputError(
                f"unknown argument {quote(key)}. {suggest(key, Fields.__annotations__)}"
            )
    if isinstance(job.get("method"), str):
        job["method"] = {"name": job["method"]}
    job["data"] = {key: job.pop(key) for key in _DATA_FIELDS if key in job}
    return {"kind": kind, "model": model, **job, **given(**others)}


def describe_study(model: Model, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The same, with the study's own settings among the `fields`."""
    rest = dict(fields)
    own = given(**{key: rest.pop(key, None) for key in StudySpec.model_fields})
    others = {key: rest.pop(key, None) for key in ("bootstrap", "profile")}
    return describe("study", model, rest, study=own, **others)


def given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _constants(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    return {key: _as_table(x) or _plain(_numeric(x)) for key, x in values.items()}


def _as_table(value: Any) -> dict[str, Any] | None:
    """A DataFrame or a Series is matched by its labels, unless pandas merely numbered it."""
    axes = value.axes if hasattr(value, "to_csv") else []
    numbered = [type(x).__name__ == "RangeIndex" and (x.start, x.name) == (0, None) for x in axes]
    if not all(numbered):
        if value.ndim == 1 and axes[0].nlevels == 2:  # As groupby leaves a matrix.
            value = value.unstack()
        elif value.ndim == 1:  # Its own name may be a number, which would not pass for a header.
            value = value.rename("value")
        # As read_csv leaves it, a frame has its labels in its first column.
        text = _numeric(value).to_csv(index=not numbered[0], sep="\t", lineterminator="\n")
        return {"csv": text, "decimal": "."}
    if len(getattr(value, "shape", ())) == 2 and value.size > _LONGEST_LIST:
        lines = ("\t".join(map(repr, row)) for row in _plain(_numeric(value)))
        return {"csv": "\n".join(lines), "decimal": ".", "has_labels": False}
    return None


def _numeric(value: Any) -> Any:
    """A matrix of truth values, such as `distances < 5`, is one of ones and zeros."""
    types = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    kinds = {getattr(x, "kind", "") for x in types}
    return value * 1 if kinds == {"b"} else value


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, tuples and other mappings, as JSON has them."""
    if isinstance(value, Mapping):
        return {
            key: _constants(entry) if key == "constants" else _plain(entry)
            for key, entry in value.items()
        }
    if isinstance(value, list | tuple | range | KeysView):
        return [_plain(entry) for entry in value]
    value = value.to_numpy() if hasattr(value, "to_csv") else value
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
