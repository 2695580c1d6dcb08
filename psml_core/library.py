"""The kinds of job as functions of a DataFrame. Arguments are a job's fields: see docs/jobs.md."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np

from psml_core.errors import InputError, quote, suggest
from psml_core.result import Result
from psml_core.runner import Progress, run

if TYPE_CHECKING:
    from pandas import DataFrame

Model = str | Mapping[str, Any]


class Options(TypedDict, total=False):
    time: str
    dt: float
    series: str
    start: float | str
    time_unit: str
    date_format: str
    interpolation: str
    observe: Mapping[str, Mapping[str, Any]]
    initial: Mapping[str, float | str]
    parameters: Mapping[str, Mapping[str, float | bool | None]]
    method: str | Mapping[str, Any]
    derived: Mapping[str, str]
    seed: int
    workers: int
    progress: Progress


_DATA_FIELDS = ("time", "dt", "series", "start", "time_unit", "date_format", "interpolation")


def fit(model: Model, data: "DataFrame", **options: Unpack[Options]) -> Result:
    """Estimate the parameters of `model`, a built-in's name or a description."""
    return _run("fit", model, data, options)


def bootstrap(
    model: Model,
    data: "DataFrame",
    *,
    replicates: int = 1000,
    level: float = 0.95,
    **options: Unpack[Options],
) -> Result:
    """Fit, and then find intervals by refitting data simulated from the fit."""
    settings = {"replicates": replicates, "level": level}
    return _run("bootstrap", model, data, options, bootstrap=settings)


def loglik(
    model: Model, data: "DataFrame", *, repeats: int | None = None, **options: Unpack[Options]
) -> Result:
    """The log-likelihood at the starting values, `repeats` times with independent noise."""
    return _run("loglik", model, data, options, repeats=repeats)


def simulate(
    model: Model, data: "DataFrame", *, repeats: int = 1, **options: Unpack[Options]
) -> Result:
    """Simulate at the starting values. `data` gives the times, series and covariates."""
    return _run("simulate", model, data, options, repeats=repeats)


def _run(kind: str, model: Model, data: "DataFrame", options: Options, **fields: Any) -> Result:
    job: dict[str, Any] = dict(options)
    for key in job:
        if key not in Options.__annotations__:
            raise InputError(
                f"unknown argument {quote(key)}. {suggest(key, Options.__annotations__)}"
            )
    workers, progress = job.pop("workers", 1), job.pop("progress", None)
    if isinstance(job.get("method"), str):
        job["method"] = {"name": job["method"]}
    job["data"] = {key: job.pop(key) for key in _DATA_FIELDS if key in job}
    description = _plain({"kind": kind, "model": model, **job, **fields})
    return run(description, data, workers=workers, progress=progress)


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, tuples and other mappings, as JSON has them."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value
