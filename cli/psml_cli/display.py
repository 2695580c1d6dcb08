"""Results and checks, for a person to read."""

import csv
import math
from collections.abc import Iterable, Iterator
from typing import Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from psml_cli.exits import printable
from psml_core.result import Result, Simulations

_MOST_SERIES_SHOWN = 20


def show_result(result: Result, console: Console) -> None:
    if result.simulations is not None:
        _write_csv(result.simulations, console)
        console = Console(stderr=True)
    else:
        console.print(_estimates(result))
        console.print()
    console.print(table(None, _facts(result)))
    _show_warnings((warning.model_dump() for warning in result.warnings), console)


def show_summary(summary: dict[str, Any], console: Console) -> None:
    series = summary["series"]
    console.print(
        Text(printable(f"{summary['source']}: {summary['rows']:,} rows, {len(series):,} series"))
    )
    for note in summary["notes"]:
        console.print(Text(f"  {printable(note)}"))
    spans = [[s["name"], s["rows"], f"{s['start']:.10g}", f"{s['end']:.10g}"] for s in series]
    if len(spans) > _MOST_SERIES_SHOWN:
        spans[_MOST_SERIES_SHOWN:] = [[f"{len(spans) - _MOST_SERIES_SHOWN:,} more", "", "", ""]]
    columns = [
        [c["name"], "change of " * c["increment"] + c["of"], c["error"], c["present"], c["missing"]]
        for c in summary["columns"]
    ]
    groups = ("hidden", "covariates", "estimated", "fixed")
    for part in (
        table(["series", "rows", "from", "to"], spans),
        table(["column", "measures", "error", "values", "missing"], columns),
        table(None, [[group, ", ".join(summary[group])] for group in groups if summary[group]]),
    ):
        console.print()
        console.print(part)
    _show_warnings(summary["warnings"], console)


def table(headers: list[str] | None, rows: Iterable[Iterable[object]]) -> Table:
    """Cells are plain text, and wrap rather than lose their ends."""
    columns = [Column(header, overflow="fold") for header in headers or ["", ""]]
    found = Table(*columns, box=None, show_header=headers is not None, pad_edge=False)
    for row in rows:
        found.add_row(*(Text(printable(cell)) for cell in row))
    return found


def _show_warnings(warnings: Iterable[dict[str, str]], console: Console) -> None:
    for warning in warnings:
        label = Text(f"Warning ({printable(warning['code'])}): ", style="yellow")
        console.print(Text.assemble("\n", label, printable(warning["message"])))


def _number(value: float | None, error: float | None = None) -> str:
    """Five digits, or as many as it takes to show a small error."""
    if value is None:
        return "undefined"
    needed = math.log10(abs(value)) - math.log10(error) + 3 if value and error else 0
    return f"{value:.{min(max(int(needed), 5), 15)}g}"


def _estimates(result: Result) -> Table:
    headers = ["parameter", "value" if result.kind == "loglik" else "estimate"]
    if result.intervals is not None:
        headers += ["std. error", f"{100 * (result.level or 0):g}% interval"]
    rows = []
    for name, value in result.estimates.items():
        error = (result.standard_errors or {}).get(name)
        row = [name, _number(value, error) + " (fixed)" * (name in result.fixed)]
        if result.intervals is not None and (interval := result.intervals.get(name)):
            row += [f"{error:.3g}", " to ".join(_number(end, error) for end in interval)]
        rows.append(row)
    return table(headers, rows)


def _facts(result: Result) -> Iterator[tuple[str, str]]:
    method = result.method
    if result.loglik is not None:
        error = "unknown" if result.loglik_se is None else f"{result.loglik_se:.3f}"
        yield "log-likelihood", f"{result.loglik:.3f} (Monte Carlo error {error})"
    longest = f", steps of at most {method.max_step:.4g}" if method.max_step else ""
    yield "method", f"{method.name}, {method.paths:,} paths, {method.substeps:,} substeps{longest}"
    if result.penalty is not None:
        tried = f"of {len(result.lambda_path or ())} tried"
        yield (
            "lambda",
            f"{result.penalty:g} {tried}; prediction error {_number(result.prediction_error)}",
        )
    if result.rho is not None:
        yield "rho", f"{result.rho:.3g}"
    if (found := result.diagnostics) is not None:
        smallest = f"smallest {found.smallest_effective_sample_size:,.1f}"
        yield "effective paths", f"{found.effective_sample_size:,.1f} ({smallest})"
    if result.converged is not None:
        yield "converged", "yes" if result.converged else "NO"
    if (counts := result.replicates) is not None:
        yield "replicates", f"{counts.succeeded:,} succeeded, {counts.failed:,} failed"
    yield "seed", str(result.seed)


def _write_csv(simulations: Simulations, console: Console) -> None:
    def cell(value: str | float) -> str | float:
        if not isinstance(value, str):
            return "" if math.isnan(value) else value
        # A spreadsheet would run text that opens like a formula.
        return "'" * value.startswith(("=", "+", "-", "@")) + printable(value)

    frame, writer = simulations.to_frame(), csv.writer(console.file, lineterminator="\n")
    writer.writerow(map(cell, frame.columns))
    writer.writerows(map(cell, row) for row in frame.itertuples(index=False, name=None))
