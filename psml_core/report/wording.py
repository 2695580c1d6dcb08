"""A result's numbers as the terminal, a notebook and the report all show them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from psml_core.errors import percent
from psml_core.results.catalogue import NextStep, Notice, Severity
from psml_core.results.comparison import Ranking
from psml_core.results.fields import ResultFields
from psml_core.results.labelling import EVERY
from psml_core.results.verdict import by_cause, said_once, sentence

_MOST_CORRELATED, _MOST_FORECAST_COLUMNS = 40, 2


class Listing(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


class Doubt(NamedTuple):
    """The warnings of one cause."""

    severity: Severity
    headline: str
    codes: list[str]
    messages: list[str]
    steps: list[NextStep]


def number(value: float | None, error: float | None = None, least: int = 1) -> str:
    """To the place of its error's second digit, but with at `least` so many digits."""
    if value is None:
        return "undefined"
    if not (value and error and error > 1e-13 * abs(value)):
        return f"{value + 0.0:.5g}"
    size = _place(value)
    last = min(_place(error) - 1, size - least + 1)
    if -5 < size < 7:
        return f"{round(value, -last):.{max(-last, 0)}f}"
    return f"{value:.{size - last}e}"


def _place(value: float) -> int:
    """Of the first digit, once the value is rounded to two."""
    return int(f"{value:.1e}".partition("e")[2])


def _error(error: float | None) -> str:
    return "unknown" if error is None else number(error, error)


def estimate(result: ResultFields, name: str) -> str:
    value = result.estimates[name]
    if name in result.fixed or (value is not None and result.converged is None):
        return f"{value:.10g}" + " (fixed)" * (name in result.fixed)
    if value is None or _error_of(result, name) is not None:
        return number(value, _error_of(result, name))
    return f"{value:.3g}"


def _error_of(result: ResultFields, name: str) -> float | None:
    """A few wild replicates can make a standard error far larger than its interval."""
    low, high = (result.intervals or {}).get(name) or (None, None)
    known = [] if low is None or high is None else [high / 4 - low / 4]
    known += [error] if (error := (result.standard_errors or {}).get(name)) is not None else []
    return min(known, default=None)


def doubts(warnings: Iterable[Notice]) -> list[Doubt]:
    return [
        Doubt(
            group[0].severity,
            sentence(group[0].cause),
            [warning.code for warning in group],
            said_once(group),
            _distinct(warning.next_step for warning in group),
        )
        for group in by_cause(warnings)
    ]


def _distinct(steps: Iterable[NextStep | None]) -> list[NextStep]:
    return list({step.label: step for step in steps if step is not None}.values())


def estimates(result: ResultFields) -> Listing:
    headings = ["parameter", "value" if result.converged is None else "estimate"]
    if result.study is not None:
        headings[1] = "true value"
    errors, noise, intervals = result.standard_errors, result.monte_carlo_errors, result.intervals
    if errors is not None:
        error = "std. error" if result.replicates is None else "bootstrap std. error"
        headings += [error, "Monte Carlo error"]
    if intervals is not None:
        source = "profile" if result.kind == "profile" else "bootstrap"
        source = "calibrated" if _is_calibrated(result) else source
        headings.append(f"{100 * (result.level or 0):g}% {source} interval")
    rows, labelling = [], result.labelling
    parts = {name: labelling.parts(name) for name in result.estimates}
    indices = list(dict.fromkeys(index for one in parts.values() for index in one.labels))
    headings[1:1] = indices
    for name, (stem, labels) in parts.items():
        row = [stem, *(labels.get(index, "") for index in indices), estimate(result, name)]
        if errors is not None and name in errors:
            row += [_error(errors[name]), _noise((noise or {}).get(name), errors[name])]
        if intervals is not None and name in intervals:
            row.append(interval(result, name))
        rows.append(row + [""] * (len(headings) - len(row)))
    return Listing(headings, rows)


def _is_calibrated(result: ResultFields) -> bool:
    return any(profile.calibration for profile in (result.profiles or {}).values())


def study(result: ResultFields) -> Iterator[Listing]:
    """The estimates' errors, and then the intervals' coverage; each ± its Monte Carlo error."""
    if not (found := result.study):
        return
    yield Listing(
        ["method", "parameter", "bias", "RMSE", "median error"],
        [
            [
                one.method,
                name,
                _give_or_take(one.bias[name], one.bias_se[name]),
                _give_or_take(one.rmse[name], one.rmse_se[name]),
                _give_or_take(one.median_error[name], one.median_error_se[name]),
            ]
            for one in found
            for name in one.bias
        ],
    )
    rows = [
        [
            one.method,
            name,
            kind,
            f"{100 * (share or 0):.1f} ± {100 * (one.coverage_se[kind][name] or 0):.1f}%",
            "endless" if (width := one.median_width[kind][name]) is None else f"{width:.3g}",
            percent(one.open_share[kind][name] or 0),
        ]
        for one in found
        for kind, shares in one.coverage.items()
        for name, share in shares.items()
    ]
    if rows:
        level = f"{100 * (result.level or 0):g}% interval"
        yield Listing(["method", "parameter", level, "covers", "median width", "open"], rows)


def _give_or_take(value: float | None, error: float | None) -> str:
    return "unknown" if value is None else f"{number(value, error)} ± {_error(error)}"


def _noise(error: float | None, beside: float | None) -> str:
    return "negligible" if error is not None and beside and error < beside / 1000 else _rough(error)


def _rough(error: float | None, form: str = ".1g") -> str:
    return "unknown" if error is None else format(error, form)


def interval(result: ResultFields, name: str) -> str:
    if (ends := (result.intervals or {}).get(name)) is None:
        return "unknown"
    error = _error_of(result, name)
    return " to ".join("no limit" if x is None else number(x, error or abs(x), 2) for x in ends)


def correlations(result: ResultFields) -> Listing | None:
    if not 2 <= len(found := result.correlations or {}) <= _MOST_CORRELATED:
        return None
    rows = [[name, *(_rough(x, ".2f") for x in row.values())] for name, row in found.items()]
    return Listing(["", *found], rows)


def facts(result: ResultFields) -> Iterator[tuple[str, str]]:
    method = result.method
    if result.loglik is not None:
        noise = result.loglik_se
        form = f".{min(max(-_place(noise), 0), 3) if noise else 3}f"
        yield "log-likelihood", f"{result.loglik:{form}} (Monte Carlo error {_rough(noise, form)})"
        if result.aic is not None:
            yield "AIC, BIC", f"{result.aic:{form}}, {result.bic:{form}}"
    longest = f", steps of at most {method.max_step:.4g}" if method.max_step else ""
    steps = f"{method.substeps:,} substeps{longest}"
    if method.step is not None:
        steps = f"the model's own steps of {method.step:.4g}"
    elif method.scheme != "euler":
        steps = f"{method.steps:,} steps that follow the model"
    paths = f"{method.paths:,} path{'s' * (method.paths > 1)}, {steps}"
    how = paths if method.paths > 1 or method.name not in ("ode", "kalman", "grid") else steps
    how = "by the master equation" if method.scheme == "master equation" else how
    nodes = f"; {method.nodes:,} nodes for each series' random parameters" if method.nodes else ""
    yield "simulation" if result.study else "method", f"{method.name}, {how}{nodes}"
    if method.reason:
        yield "why", method.reason
    for one in result.study or ():
        stopped = f", {one.not_converged:,} of them before converging" * bool(one.not_converged)
        yield f"fits by {one.method}", f"{one.succeeded:,} ended{stopped}; {one.failed:,} failed"
    ends = [end for p in (result.profiles or {}).values() for end in p.calibration or () if end]
    left_out = sum(
        part.left_out or 0 for part in [*ends, *(result.study or ())[:1], result.replicates] if part
    )
    if left_out:
        yield "condition", f"{left_out:,} simulated series failed it, and were drawn again"
    if result.searches:
        agreeing = sum(search.agrees for search in result.searches)
        yield "starts", f"{agreeing} of {len(result.searches)} reached this optimum"
    simulated = {
        "simulations": method.euler_bias if result.kind == "simulate" else None,
        "replicates' data": result.replicates and result.replicates.step_error,
        "forecast": result.forecast and result.forecast.step_error,
    }
    for what, error in simulated.items():
        if isinstance(error, float) and method.step is None:
            yield "step error", f"{error:.3f} standard deviations, in the {what}"
    if result.penalty is not None:
        tried, distance = len(result.lambda_path or ()), number(result.prediction_error)
        yield "lambda", f"{result.penalty:g} of {tried} tried; prediction error {distance}"
    if result.rho is not None:
        yield "rho", f"{result.rho:.3g}"
    if (found := result.diagnostics) is not None and method.paths > 1:
        smallest = f"smallest {found.smallest_effective_sample_size:,.1f}"
        yield "effective paths", f"{found.effective_sample_size:,.1f} ({smallest})"
    if result.converged is not None:
        yield "converged", "yes" if result.converged else "NO"
    if (counts := result.replicates) is not None:
        yield "replicates", f"{counts.succeeded:,} succeeded, {counts.failed:,} failed"
    yield "seed", str(result.seed)


def forecast(result: ResultFields, most: int) -> Listing | None:
    """The observed columns in the first `most` rows. Many labels give way to their totals."""
    if (found := result.forecast) is None:
        return None
    headings = ["series"] * (found.series is not None) + ["date" if found.date else "time"]
    bands = found.observations
    if found.totals and len(bands) > _MOST_FORECAST_COLUMNS:
        parts = {name: result.labelling.parts(name) for name in found.with_totals("observations")}
        bands = {
            parts[name].stem + ", in total" * bool(parts[name].labels): band
            for name, band in found.with_totals("observations").items()
            if set(parts[name].labels.values()) <= {EVERY}
        }
    for name in bands:
        headings += [name, f"{100 * found.level:g}% band"]
    rows = []
    for i, time in enumerate(found.time[:most]):
        row = [*(found.series or [])[i : i + 1], found.date[i] if found.date else f"{time:.10g}"]
        for band in bands.values():
            mean, low, high = band.mean[i], band.low[i], band.high[i]
            spread = None if low is None or high is None else high / 4 - low / 4
            row += [number(mean, spread), f"{number(low, spread)} to {number(high, spread)}"]
        rows.append(row)
    if len(found.time) > most:
        rows.append([f"{len(found.time) - most:,} more"] + [""] * (len(headings) - 1))
    return Listing(headings, rows)


def ranking(comparison: Ranking) -> Listing:
    headings = [
        "fit",
        "parameters",
        "log-likelihood",
        "ΔAIC",
        "weight",
        "ΔBIC",
        "MC error",
    ]
    rows = [
        [
            fit.name,
            str(fit.parameters),
            *(f"{x:.2f}" for x in (fit.loglik, fit.delta_aic, fit.weight, fit.delta_bic)),
            "" if fit.delta_se is None else f"{fit.delta_se:.2f}",
        ]
        for fit in comparison.fits
    ]
    return Listing(headings, rows)


def side_by_side(results: Mapping[str, ResultFields]) -> Listing:
    def cell(result: ResultFields, name: str) -> str:
        if name not in result.estimates:
            return ""
        error = (result.standard_errors or {}).get(name)
        return estimate(result, name) + f" ± {_error(error)}" * (error is not None)

    names = dict.fromkeys(name for result in results.values() for name in result.estimates)
    rows = [[name, *(cell(result, name) for result in results.values())] for name in names]
    verdicts = ["verdict", *(result.verdict.level for result in results.values())]
    return Listing(["", *results], [verdicts, *rows])
