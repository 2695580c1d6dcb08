"""Results and checks, for a person to read."""

import os
import shlex
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from psml_core.errors import printable
from psml_core.job.changes import as_settings
from psml_core.report import wording
from psml_core.report.shortcuts import Comparison, Result, in_order
from psml_core.report.tables import table_csv, table_of
from psml_core.results.catalogue import NextStep, Notice

_MOST_ROWS_SHOWN, _MOST_LISTED = 20, 4
_STYLES = {"sound": "green", "caution": "yellow", "unreliable": "red", "serious": "red"}


def show_result(result: Result, rerun: Sequence[str] = ()) -> None:
    """`rerun` is the arguments that would run its job again."""
    console = Console(stderr=result.kind == "simulate")
    show_verdict(result, console)
    console.print()
    if result.kind == "simulate":
        sys.stdout.writelines(table_csv(table_of(result, "simulations")))
    else:
        headings, rows = wording.estimates(result)
        console.print(table(headings, _abridged(rows) if result.indices else rows), "")
    for listing in wording.study(result):
        console.print(table(*listing), "")
    if forecast := wording.forecast(result, _MOST_ROWS_SHOWN):
        console.print(table(*forecast), "")
    console.print(table(None, wording.facts(result)))
    show_warnings(result.warnings, console, rerun or ["run", "JOB"])


def _abridged(rows: list[list[str]]) -> Iterator[list[str]]:
    """The first rows of each name, which is their first cell."""
    for _, group in groupby(rows, lambda row: row[0].partition("[")[0]):
        yield from (own := list(group))[:_MOST_ROWS_SHOWN]
        if (more := len(own) - _MOST_ROWS_SHOWN) > 0:
            yield [f"{more:,} more"] + [""] * (len(own[0]) - 1)


def _condensed(names: list[str]) -> str:
    """A run of labels is given by its ends."""
    runs = [list(run) for _, run in groupby(names, lambda name: name.partition("[")[0])]
    return ", ".join(
        f"{run[0]} … {run[-1]} ({len(run):,})" if len(run) > _MOST_LISTED else ", ".join(run)
        for run in runs
    )


def show_verdict(result: Result, console: Console) -> None:
    level = Text(f"{result.verdict.level.capitalize()}. ", f"bold {_STYLES[result.verdict.level]}")
    console.print(Text.assemble(level, printable(result.verdict.reason)))


def show_comparison(comparison: Comparison, results: Mapping[str, Result]) -> None:
    console = Console()
    console.print(table(*wording.ranking(comparison)), "")
    console.print(table(*wording.side_by_side(in_order(comparison, results))))
    show_warnings(comparison.warnings, console)


def show_summary(summary: dict[str, Any], console: Console) -> None:
    series = summary["series"]
    console.print(
        Text(printable(f"{summary['source']}: {summary['rows']:,} rows, {len(series):,} series"))
    )
    for note in summary["notes"]:
        console.print(Text(f"  {printable(note)}"))
    spans = [[s["name"], s["rows"], f"{s['start']:.10g}", f"{s['end']:.10g}"] for s in series]
    if len(spans) > _MOST_ROWS_SHOWN:
        spans[_MOST_ROWS_SHOWN:] = [[f"{len(spans) - _MOST_ROWS_SHOWN:,} more", "", "", ""]]
    columns = [
        [c["name"], "change of " * c["increment"] + c["of"], c["error"], c["present"], c["missing"]]
        for c in summary["columns"]
    ]
    groups = ("hidden", "covariates", "estimated", "fixed")
    for part in (
        table(["series", "rows", "from", "to"], spans),
        table(["column", "measures", "error", "values", "missing"], _abridged(columns)),
        table(None, [[group, _condensed(summary[group])] for group in groups if summary[group]]),
    ):
        console.print()
        console.print(part)
    show_warnings(map(Notice.model_validate, summary["warnings"]), console)


def table(headers: list[str] | None, rows: Iterable[Iterable[object]]) -> Table:
    """Cells are plain text, and wrap rather than lose their ends."""
    columns = [Column(Text(printable(header)), overflow="fold") for header in headers or ["", ""]]
    found = Table(*columns, box=None, show_header=headers is not None, pad_edge=False)
    for row in rows:
        found.add_row(*(Text(printable(cell)) for cell in row))
    return found


def show_warnings(warnings: Iterable[Notice], console: Console, rerun: Sequence[str] = ()) -> None:
    """Notes come last, on a paragraph each."""
    for doubt in wording.doubts(warnings):
        codes, messages = printable(", ".join(doubt.codes)), list(map(printable, doubt.messages))
        if doubt.severity == "note":
            console.print(Text(f"\nNote ({codes}): {' '.join(messages)}", "dim"))
        else:
            label = Text(f"{doubt.severity.capitalize()} ({codes}): ", _STYLES[doubt.severity])
            console.print(Text.assemble("\n", label, printable(doubt.headline)))
            for message in messages:
                indented = textwrap.indent(textwrap.fill(message, max(console.width - 2, 20)), "  ")
                console.print(Text(indented), soft_wrap=True)
        for step in doubt.steps if rerun else ():
            console.print(Text(f"  {printable(step.label)}:"))
            console.print(Text(f"    {command_for(step, rerun)}", "cyan"), soft_wrap=True)


def command_for(step: NextStep, rerun: Sequence[str]) -> str:
    settings = [part for setting in as_settings(step.changes) for part in ("--set", setting)]
    return printable(shlex.join([os.environ.get("PSML_COMMAND") or "psml", *rerun, *settings]))
