"""Where a job's labels meet its tables' columns."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from psml_core.data.panel import Panel
from psml_core.data.table import is_missing
from psml_core.errors import InputError, listed, quote
from psml_core.indices.expansion import indices_of
from psml_core.job.spec import Job
from psml_core.problem.sources import Sources
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


def with_labelled_keys(panel: Panel, given: Job, field: str) -> Panel:
    """Return the panel with labels for the indices in its `interpolation`."""
    if isinstance(how := panel.spec.interpolation, str):
        return panel
    entries = indices_of(given).entries(how, f"{field}.interpolation")
    spread = {name: how[key] for name, (key, _) in entries.items()}
    return replace(panel, spec=panel.spec.model_copy(update={"interpolation": spread}))


def check_labels_differ(names: Iterable[str], sources: Sources) -> None:
    """A column is found whatever its case, but labels such as AA and Aa are not the same."""
    readers: dict[str, str] = {}
    for name in (name for name in names if name.endswith("]")):
        column = sources.panel_of(name).find(name)
        if column and (other := readers.setdefault(column, name)) != name:
            raise InputError(
                f"{quote(other)} and {quote(name)} would both read the column {quote(column)}. "
                "Give each a column of its own.",
                "data",
            )


def unobserved_labels(given: Job, written: Job, panel: Panel) -> Iterator[Notice]:
    """An entry for each label by name leaves the others out on purpose; an index may lack some."""
    if (pivot := panel.pivot) is None or not given.observe or given.kind == "simulate":
        return
    table, indices = panel.table, indices_of(given)
    places = {
        name: pivot.split(name, table)
        for name in written.observe or ()
        if panel.label_of(name) is not None
    }
    entries = {
        place[0]: key
        for key in filter(indices.in_key, given.observe)
        for name in indices.names([key], "observe")
        if (place := places.get(name))
    }
    for column, key in entries.items():
        cells = zip(table.cells(column), pivot.of_rows.tolist(), strict=True)
        filled = {
            label
            for cell, label in cells
            if label >= 0 and cell == cell and not (is_missing(cell) or cell in panel.spec.missing)
        }
        if left := [x for x in sorted(filled) if (column, x) not in places.values()]:
            yield catalogue.LABELS_UNOBSERVED(
                column=quote(table.columns[column]),
                labels=listed([pivot.labels[label] for label in left], 5),
                entry=quote(key),
            )
