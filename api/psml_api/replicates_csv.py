"""A bootstrap's replicates as a table."""

from collections.abc import Iterable

from psml_core.plan.units import Failure, Replicate
from psml_core.report.tables import csv_chunks
from psml_core.report.tidy import Cell


def lines(names: list[str], replicates: Iterable[Replicate | Failure], done: int) -> str:
    """Those that follow the first `done` replicates. The headings come before the very first."""
    number, converged, failure = (
        _unlike(names, own) for own in ("replicate", "converged", "failure")
    )
    rows = ([row, *_cells(names, replicate)] for row, replicate in enumerate(replicates, done + 1))
    return "".join(csv_chunks(None if done else [number, *names, converged, failure], rows))


def _cells(names: list[str], replicate: Replicate | Failure) -> list[Cell]:
    if isinstance(replicate, Failure):
        return [*[None] * len(names), None, replicate.failure]
    estimates = [replicate.estimates[name] for name in names]
    return [*estimates, str(replicate.converged).lower(), None]


def _unlike(names: list[str], heading: str) -> str:
    while heading in names:
        heading += "_"
    return heading
