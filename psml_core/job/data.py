"""A table of a job: its `data`, or its `covariates`."""

from typing import Annotated, Literal

from pydantic import Field

from psml_core import limits
from psml_core.job.schema import DATE_AS_TEXT, Formula, Number, Spec, Text, expecting

TimeUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
_Interpolation = Literal["constant", "linear"]


class NonmemSpec(Spec):
    """`compartments` are the states that CMT numbers. The others are NONMEM's Fn and ALAGn."""

    compartments: list[Text] = Field(min_length=1, max_length=limits.STATES)
    bioavailability: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    lag: dict[Text, Formula] = Field({}, max_length=limits.STATES)


class DataSpec(Spec):
    """Where the table is, which columns order its rows, and how to read it."""

    path: Text | None = None
    csv: str | None = Field(None, max_length=limits.FILE_BYTES)
    dataset: Text | None = None

    time: Text | None = None
    dt: Number | None = Field(None, gt=0, lt=1e100)
    series: Text | None = None
    start: Annotated[
        float | Text | None, expecting("a number, a date or a column's name"), DATE_AS_TEXT
    ] = None
    interpolation: Annotated[
        _Interpolation | Annotated[dict[Text, _Interpolation], Field(max_length=limits.COLUMNS)],
        expecting('"constant", "linear", or one of those for each column'),
    ] = "constant"
    time_unit: TimeUnit | None = None

    # These act in this order.
    where: Text | None = None
    columns: dict[Text, Formula] = Field({}, max_length=limits.MADE_COLUMNS)
    pivot: Text | None = None
    nonmem: NonmemSpec | None = None

    # For what the file itself does not settle.
    date_format: Text | None = Field(None, max_length=100)
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = Field(None, max_length=1, pattern=r"^[,;\t |:]$")
    encoding: Text | None = Field(None, max_length=40)
    header_row: int | None = Field(None, ge=1)
    sheet: Text | None = None
    comments: bool = True
    missing: list[Text] = Field([], max_length=100)
