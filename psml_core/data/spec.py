"""The `data` part of a job."""

from typing import Annotated, Literal

from pydantic import Field

from psml_core.schema import Spec, Text, expecting


class DataSpec(Spec):
    """Where the table is, how to read it, and which columns order its rows."""

    path: Text | None = None
    csv: str | None = None
    dataset: Text | None = None

    time: Text | None = None
    dt: float | None = Field(None, gt=0)
    series: Text | None = None
    start: Annotated[float | Text | None, expecting("a number, a date or a column's name")] = None
    interpolation: Literal["constant", "linear"] = "constant"
