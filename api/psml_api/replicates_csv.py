"""A bootstrap's replicates as a table."""

import csv
import io
from collections.abc import Iterable, Iterator

from psml_core.errors import PsmlError
from psml_core.stage import Output

_CHUNK_CHARACTERS = 2**16


def chunks(names: list[str], replicates: Iterable[Output], expected: int) -> Iterator[str]:
    buffer = io.StringIO()
    table = csv.writer(buffer)
    number, converged, failure = (
        _unlike(names, own) for own in ("replicate", "converged", "failure")
    )
    table.writerow([number, *map(as_text, names), converged, failure])
    written = 0
    for written, replicate in enumerate(replicates, 1):
        if "failure" in replicate:
            table.writerow([written, *[None] * len(names), None, as_text(replicate["failure"])])
        else:
            estimates = [replicate["estimates"][name] for name in names]
            table.writerow([written, *estimates, str(replicate["converged"]).lower(), None])
        if buffer.tell() > _CHUNK_CHARACTERS:
            yield buffer.getvalue()
            buffer.seek(0)
            buffer.truncate()
    if written != expected:
        # Breaks the connection: a shorter table must not pass for the whole.
        raise PsmlError("The job was deleted during the download.")
    yield buffer.getvalue()


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running the cell as a formula."""
    is_formula = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_formula else cell


def _unlike(names: list[str], heading: str) -> str:
    while heading in names:
        heading += "_"
    return heading
