"""A bootstrap's replicates as a table."""

from collections.abc import Iterable, Iterator

from psml_core.presentation.tables import Cell, csv_chunks
from psml_core.stage import Output


def chunks(names: list[str], replicates: Iterable[Output]) -> Iterator[str]:
    number, converged, failure = (
        _unlike(names, own) for own in ("replicate", "converged", "failure")
    )
    rows = ([row, *_cells(names, replicate)] for row, replicate in enumerate(replicates, 1))
    return csv_chunks([number, *names, converged, failure], rows)


def _cells(names: list[str], replicate: Output) -> list[Cell]:
    if "failure" in replicate:
        return [*[None] * len(names), None, replicate["failure"]]
    estimates = [replicate["estimates"][name] for name in names]
    return [*estimates, str(replicate["converged"]).lower(), None]


def _unlike(names: list[str], heading: str) -> str:
    while heading in names:
        heading += "_"
    return heading
