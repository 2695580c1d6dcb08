"""What a job must not ask of a NONMEM data set, and what it may have asked by mistake."""

import re
from collections.abc import Iterator

import numpy as np

from psml_core.arrays import Flags
from psml_core.data.dates import as_text
from psml_core.data.dosing import Dosing
from psml_core.data.layout import rows_phrase
from psml_core.data.nonmem import FIELD, find_item, unmeasured_rows
from psml_core.data.panel import Panel
from psml_core.data.table import Table, folded, is_missing
from psml_core.errors import InputError, listed, quote
from psml_core.expressions.parser import TIME, names_in
from psml_core.job.initial import formulas_of
from psml_core.job.model import ModelSpec
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.definitions import Definitions
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

_DELAY = re.compile(r"\bdelay\s*\(")


def check_job(job: Job, model: ModelSpec, panel: Panel, dosing: Dosing) -> None:
    """Warnings go to the panel's table."""
    definitions = Definitions({"model.define": model.define, "define": job.define})
    formulas = _formulas(job, model)
    if model.dynamics == "map":
        _check_map(panel, dosing)
    if any(w.code == catalogue.TIME_RESTARTS.code for w in panel.table.warnings):
        _check_no_clock(job, formulas)
    if any(map(_DELAY.search, formulas)):
        _refuse(panel, dosing.records.resets, "is a reset, which would not clear a delay's past.")
    for column, spec in (job.observe or {}).items():
        read = {folded(name) for name in definitions.ingredients(spec.formulas)}
        _check_column(column, spec, read, panel, dosing)
    if not dosing.compartments:
        panel.table.warn(catalogue.NO_DOSES(file=panel.table.name))
    for warning in _second_doses(job, panel, dosing):
        panel.table.warn(warning)


def _refuse(panel: Panel, rows: Flags, reason: str, field: str = FIELD) -> None:
    if rows.any():
        raise InputError(f"{panel.where(int(np.argmax(rows)))} {reason}", field)


def _check_map(panel: Panel, dosing: Dosing) -> None:
    _refuse(panel, dosing.records.rate > 0, "has a RATE, but a map has no infusions.")
    _refuse(panel, dosing.records.steady > 0, "has SS, which is not supported for a map.")
    _refuse(
        panel,
        panel.time > panel.written_time,
        "is below a dose or a reset at its time, but in a map a row comes before its event.",
    )


def _check_no_clock(job: Job, formulas: list[str]) -> None:
    """Occasions that restart the time are moved, so nothing else may go by it."""
    users = {
        "t": any(TIME in names_in(formula) for formula in formulas),
        "covariates": job.covariates is not None,
        "an event's at": any(event.at for event in job.events or ()),
    }
    for user in (user for user, is_used in users.items() if is_used):
        raise InputError(
            f"the time goes back at a reset, so {user} has no single meaning. Make the time run "
            "on with data.columns, or make each occasion a series.",
            FIELD,
        )


def _formulas(job: Job, model: ModelSpec) -> list[str]:
    """All that the likelihood reads."""
    parts = [model.define, model.drift, model.diffusion, model.covariance, model.next, job.define]
    reactions = [[r.rate, r.noise, r.change, r.set] for r in model.reactions or ()]
    others = [part.formulas for part in (*(job.observe or {}).values(), *(job.events or ()))]
    return _texts_within([parts, reactions, others, *map(formulas_of, job.initial.values())])


def _texts_within(part: object) -> list[str]:
    if isinstance(part, list | dict):
        inner = part.values() if isinstance(part, dict) else part
        return [text for one in inner for text in _texts_within(one)]
    return [part] if isinstance(part, str) else []


def _check_column(
    column: str, spec: ObservationSpec, read: set[str], panel: Panel, dosing: Dosing
) -> None:
    """`read` has the names in its formulas. One that reads a label tells the samples apart."""
    table, pivot, field = panel.table, panel.pivot, f"observe.{column}"
    if panel.find(column) is None:
        return
    index, rows = panel.source_of(column)
    is_filled = np.isin(panel.order, rows)
    if spec.error == "exact" or spec.increment:
        _refuse(
            panel,
            is_filled & (panel.time > panel.written_time),
            "is below a dose or a reset at its time, which an exact value or an increment cannot "
            "be. Move it above, or observe a level with an error.",
            field,
        )
    if pivot and folded(pivot.column) not in read and len(set(pivot.of_rows[rows]) - {-1}) > 1:
        raise InputError(
            f"{quote(pivot.column)} says that these are different things. Observe each by its own "
            f"name: {listed(pivot.names(table.columns[index]))}.",
            field,
        )
    if (place := find_item(table, "CMT")) is not None and "cmt" not in read:
        cells = table.among(rows).cells(place)
        if len({as_text(x).removesuffix(".0") for x in cells if not is_missing(x)} - {"0"}) > 1:
            table.warn(catalogue.SEVERAL_COMPARTMENTS(column=quote(column)))
    if index != find_item(table, "DV") and index not in table.made:
        hidden = _with_values(table, index, ~dosing.records.is_sample[panel.places])
        if hidden and find_item(table, "DV") is not None:
            table.warn(
                catalogue.MDV_HIDES_VALUES(column=quote(column), file=table.name, rows=hidden)
            )


def _with_values(table: Table, index: int, rows: Flags) -> str:
    """Name those of the table's `rows` whose cell is neither empty nor 0."""
    part = table.among(np.flatnonzero(rows))
    pairs = zip(part.row_names, part.cells(index), strict=True)
    found = [name for name, x in pairs if not is_missing(x) and str(x).strip("0.,")]
    return rows_phrase(found) if found else ""


def _second_doses(job: Job, panel: Panel, dosing: Dosing) -> Iterator[Notice]:
    assert panel.spec.nonmem is not None
    for i, event in enumerate(job.events or ()):
        if event.when is None or panel.find(event.when) is None:
            continue
        happens = np.nan_to_num(panel.numbers(event.when, f"{event.field(i)}.when")) != 0
        for number, state in enumerate(panel.spec.nonmem.compartments):
            both = happens & (dosing.records.amount > 0) & (dosing.records.compartment == number)
            if state in event.change and both.any():
                row = panel.where(int(np.argmax(both)))
                yield catalogue.DOSED_TWICE(event=event.field(i), state=quote(state), row=row)


def misread_rows(panel: Panel, column: str) -> Iterator[Notice]:
    """Of an observed column: values that no label takes, and those that NONMEM would not score."""
    table, pivot = panel.table, panel.pivot
    if pivot is None and not any(folded(name) in ("mdv", "evid", "amt") for name in table.columns):
        return
    index, rows = panel.source_of(column)
    if pivot and panel.label_of(column) is not None:
        lost = pivot.of_rows < 0
        if panel.dosing is not None:
            lost &= panel.dosing.records.is_sample[panel.places]
        if names := _with_values(table, index, lost):
            yield catalogue.UNLABELLED_VALUES(
                column=quote(table.columns[index]),
                file=table.name,
                rows=names,
                pivot=quote(pivot.column),
            )
    if panel.dosing is None:
        wrong = rows[unmeasured_rows(table, panel.spec, table.columns[index])[rows]]
        if wrong.size:
            names = rows_phrase(table.among(wrong).row_names)
            yield catalogue.MDV_SCORED(column=quote(column), file=table.name, rows=names)
