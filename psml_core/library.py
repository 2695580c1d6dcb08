"""The kinds of job as functions of a DataFrame. Arguments are a job's fields: see docs/jobs.md."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

from psml_core.job.arguments import (
    AnyJob,
    Fields,
    FieldsButCovariates,
    Model,
    Progress,
    describe,
    given,
)
from psml_core.plan.preview import preview_job
from psml_core.plan.runner import run
from psml_core.report.shortcuts import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class _Running(FieldsButCovariates, total=False):
    workers: int
    progress: Progress


class Options(_Running, Fields, total=False):
    pass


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


def profile(
    model: Model,
    data: "DataFrame",
    *,
    of: str | Sequence[str] | None = None,
    points: int | None = None,
    calibrate: int | None = None,
    level: float = 0.95,
    **options: Unpack[Options],
) -> Result:
    """Fit, and then find profile likelihood intervals `of` parameters or derived quantities.

    With `calibrate`, that many simulated data sets set the cutoff at each end.
    """
    names = [of] if isinstance(of, str) else of
    settings = given(parameters=names, points=points, calibrate=calibrate, level=level)
    return _run("profile", model, data, options, profile=settings)


def forecast(
    model: Model,
    data: "DataFrame",
    *,
    horizon: float | str | None = None,
    step: float | str | None = None,
    covariates: "DataFrame | Mapping[str, Any] | None" = None,
    level: float = 0.95,
    replicates: int | None = None,
    model_step: float | str | None = None,
    **options: Unpack[_Running],
) -> Result:
    """Fit, and then forecast. With `replicates`, a bootstrap adds the parameters' uncertainty.

    `covariates` is their table, as for a fit; or, if it holds only numbers, their future values.
    `step` is the time between the forecast's rows, so the job's own step is `model_step` here.
    """
    are_values = isinstance(covariates, Mapping) and all(
        isinstance(x, Real) for x in covariates.values()
    )
    values, table = (covariates, None) if are_values else (None, covariates)
    settings = given(horizon=horizon, step=step, covariates=values, level=level)
    resampling = None if replicates is None else {"replicates": replicates, "level": level}
    return _run(
        "forecast",
        model,
        data,
        options,
        forecast=settings,
        bootstrap=resampling,
        covariates=table,
        step=model_step,
    )


def study(
    model: Model,
    data: "DataFrame",
    *,
    replicates: int = 100,
    methods: Sequence[str | Mapping[str, Any]] | None = None,
    intervals: Sequence[str] | None = None,
    level: float = 0.95,
    truth: Mapping[str, float] | None = None,
    bootstrap: Mapping[str, Any] | None = None,
    profile: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Simulate on the design of `data`, fit by each of `methods`, and measure how well that went.

    `bootstrap` and `profile` are the settings of those `intervals`.
    """
    settings = given(
        replicates=replicates, methods=methods, intervals=intervals, level=level, truth=truth
    )
    return _run("study", model, data, options, study=settings, bootstrap=bootstrap, profile=profile)


def preview(
    model: Model | AnyJob, data: "DataFrame | None" = None, **options: Unpack[Fields]
) -> "Figure":
    """Draw simulations at the starting values over the data, without fitting.

    It takes the arguments of `fit`, or those of `run`: a whole job, and no options.
    """
    if options and isinstance(model, str | Mapping):
        return preview_job(describe("fit", model, options), data)
    return preview_job(model, data)


def _run(kind: str, model: Model, data: "DataFrame", options: _Running, **others: Any) -> Result:
    fields: dict[str, Any] = dict(options)
    workers, progress = fields.pop("workers", 1), fields.pop("progress", None)
    return run(describe(kind, model, fields, **others), data, workers=workers, progress=progress)
