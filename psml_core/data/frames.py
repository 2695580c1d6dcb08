"""A DataFrame as CSV text, which reads as the frame itself does."""

import csv
import io
from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING

from psml_core.data.covariate_table import of_covariates
from psml_core.data.reading import table_from_frame
from psml_core.data.table import Cell
from psml_core.errors import InputError
from psml_core.job.arguments import AnyJob
from psml_core.job.spec import Job

if TYPE_CHECKING:
    from pandas import DataFrame


def with_frame(job: Job, frame: "DataFrame") -> Job:
    if any(source is not None for source in (job.data.path, job.data.csv, job.data.dataset)):
        raise InputError("with a DataFrame, give none of path, csv and dataset.", "data")
    return job.model_copy(
        update={"data": job.data.model_copy(update=_as_csv(frame, job.data.time))}
    )


def with_covariate_text(job: AnyJob) -> AnyJob:
    """A job's `covariates` may be a DataFrame, or have one under `frame`."""
    if not isinstance(job, Mapping) or (given := job.get("covariates")) is None:
        return job
    spec = dict(given) if isinstance(given, Mapping) else {"frame": given}
    if "frame" not in spec or isinstance(spec["frame"], str | list):
        return job
    with of_covariates():
        if "csv" in spec:
            raise InputError("with a DataFrame, give none of path, csv and dataset.")
        frame = spec.pop("frame")
        return {**job, "covariates": spec | _as_csv(frame, spec.get("time"))}


def _as_csv(frame: "DataFrame", time: str | None) -> dict[str, str | int]:
    table, text = table_from_frame(frame, time), io.StringIO()
    columns = [map(_written, table.cells(index)) for index in range(len(table.columns))]
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # With numbers in front, as R writes them, no row can be taken for a comment or a title.
    writer.writerows([["", *table.columns], *zip(range(1, table.rows + 1), *columns, strict=True)])
    return {"csv": text.getvalue(), "delimiter": ",", "header_row": 1}


def _written(cell: Cell) -> str | float:
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, str):
        return cell
    return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
