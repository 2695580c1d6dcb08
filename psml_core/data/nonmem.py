"""The data items of a NONMEM data set, with the meaning that its help pages give them.

CENS, DVID and names in CMT are not NONMEM's own, and are read as nlmixr2 reads them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.data.numbers import read_numbers
from psml_core.data.table import Table, folded, is_missing
from psml_core.errors import InputError, listed, quote
from psml_core.job.data import DataSpec

FIELD = "data.nonmem"
ITEMS = ("ID", "TIME", "AMT", "CMT", "EVID", "MDV", "RATE", "ADDL", "II", "SS", "DVID", "CENS")
OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)
# Each changes what other rows or items mean.
_UNSUPPORTED = ("CONT", "CALL", "PCMT", "L2", "MRG_", "RAW_", "RPT_", "REPL_", "XVID1")
_DATES = ("DATE", "DAT1", "DAT2", "DAT3")


def find_item(table: Table, item: str) -> int | None:
    """In any case. A column that the job made comes before one of the file's."""
    made = [i for i in sorted(table.made) if folded(table.columns[i]) == folded(item)]
    return made[-1] if made else table.find(item)


def is_nonmem(table: Table) -> bool:
    names = {folded(column) for column in table.columns}
    return {"time", "dv"} <= names and not names.isdisjoint(("amt", "evid"))


def with_item_names(table: Table, spec: DataSpec) -> DataSpec:
    """Return `spec` with ID as its series and TIME as its time, unless it names others."""
    if spec.dt is not None:
        raise InputError("a NONMEM data set has its times in TIME. Remove this.", "data.dt")
    time, series = (find_item(table, item) for item in ("TIME", "ID"))
    if spec.time is None and time is None:
        raise InputError(f'{table.name} has no column "TIME". Name its time in data.time.', FIELD)
    names = {
        key: table.columns[index]
        for key, index in (("time", time), ("series", series))
        if index is not None and getattr(spec, key) is None
    }
    return spec.model_copy(update=names)


@dataclass(frozen=True)
class Records:
    """Each array has an entry for each row. What describes a dose is 0 in the other rows."""

    evid: Integers
    is_sample: Flags
    # 1 where DV is a lower limit of detection, and -1 where it is an upper one.
    censored: Integers
    amount: Floats
    rate: Floats
    additional: Floats
    interval: Floats
    steady: Integers
    # From 0.
    compartment: Integers

    @property
    def is_dose(self) -> Flags:
        return np.isin(self.evid, (DOSE, RESET_AND_DOSE))

    @property
    def resets(self) -> Flags:
        return np.isin(self.evid, (RESET, RESET_AND_DOSE))

    def at(self, rows: Integers) -> "Records":
        return Records(**{name: column[rows] for name, column in vars(self).items()})


@dataclass
class _Items:
    table: Table
    spec: DataSpec

    @cached_property
    def every_row(self) -> Flags:
        return np.ones(self.table.rows, dtype=bool)

    def numbers(self, item: str, needed: Flags) -> Floats:
        """NaN where the cell is empty or not `needed`, or if there is no such column."""
        found, rows = np.full(self.table.rows, np.nan), np.flatnonzero(needed)
        if (index := find_item(self.table, item)) is not None:
            self.table.require(self.table.columns[index], FIELD)
            found[rows] = read_numbers(self.table.among(rows), index, self.spec, FIELD)
        return found

    def code(self, item: str, needed: Flags, allowed: range) -> Integers:
        values = np.nan_to_num(self.numbers(item, needed))
        choices = f"{', '.join(map(str, allowed[:-1]))} or {allowed[-1]}"
        self.refuse(
            ~np.isin(values, allowed), item, f"which is not supported. It can be {choices}."
        )
        return values.astype(np.int64)

    def is_filled(self, item: str) -> Flags:
        """Where the cell is neither empty nor 0."""
        if (index := find_item(self.table, item)) is None:
            return ~self.every_row
        cells = self.table.cells(index)
        idle = {x for x in set(cells) if is_missing(x) or not str(x).strip("0.,")}
        return np.array([cell not in idle for cell in cells], dtype=bool)

    def refuse(self, rows: Flags, item: str, reason: str) -> None:
        if rows.any():
            row, index = int(np.argmax(rows)), find_item(self.table, item)
            cell = "" if index is None else self.table.cells(index)[row]
            shown = quote(f"{cell:.10g}" if isinstance(cell, float) else cell)[1:-1]
            state = "empty" if is_missing(cell) else shown
            raise InputError(f"{self.table.where(row)}: {item} is {state}, {reason}", FIELD)


def read_records(table: Table, spec: DataSpec) -> Records:
    assert spec.nonmem is not None
    items = _Items(table, spec)
    _refuse_other_items(items)
    every_row = items.every_row
    amount = items.numbers("AMT", every_row)
    items.refuse(amount < 0, "AMT", "but a dose cannot be negative.")
    is_absent = items.code("MDV", every_row, range(2)) == 1
    # Without an EVID, the other items say what a row is.
    gives = (amount > 0) | (items.is_filled("SS") & items.is_filled("RATE"))
    implied = np.where(gives, DOSE, np.where(is_absent, OTHER, OBSERVATION))
    is_implied = np.isnan(items.numbers("EVID", every_row))
    evid = np.where(is_implied, implied, items.code("EVID", every_row, range(5)))
    is_dose, is_sample = np.isin(evid, (DOSE, RESET_AND_DOSE)), (evid == OBSERVATION) & ~is_absent
    items.refuse((amount > 0) & ~is_dose, "AMT", "but only a row with EVID 1 or 4 gives a dose.")
    rate, additional, interval = (
        np.nan_to_num(items.numbers(item, is_dose)) for item in ("RATE", "ADDL", "II")
    )
    records = Records(
        evid,
        is_sample,
        _censored(items, is_sample),
        np.nan_to_num(amount),
        rate,
        additional,
        interval,
        items.code("SS", is_dose, range(4)),
        _compartments(items, is_dose, spec.nonmem.compartments),
    )
    lacks_amount = is_dose & np.isnan(amount) & ((records.steady == 0) | (interval > 0))
    items.refuse(lacks_amount, "AMT", "but EVID makes the row a dose. Write 0 if none was given.")
    _check_doses(items, records)
    return records


def _refuse_other_items(items: _Items) -> None:
    table = items.table
    for item in _UNSUPPORTED:
        items.refuse(items.is_filled(item), item, f"but that item is not supported. {_drop(item)}")
    time = table.find(items.spec.time or "")
    if time == find_item(table, "TIME") and time not in table.made:
        for item in (item for item in _DATES if find_item(table, item) != time):
            items.refuse(
                items.is_filled(item),
                item,
                "but a date beside TIME is not supported. Give the whole time in TIME. "
                + _drop(item),
            )
    # The usual IGNORE=C of a control file, which is not here to say so.
    if folded(name := table.columns[0]) == "c":
        is_marked = np.array([str(cell).startswith("C") for cell in table.cells(0)])
        items.refuse(
            is_marked,
            name,
            f"which usually marks a row to ignore. Set data.where to '{name} != \"C\"'. "
            + _drop(name),
        )


def _drop(item: str) -> str:
    return f'If the column means something else, set data.columns.{item} to "NA".'


def _censored(items: _Items, is_sample: Flags) -> Integers:
    censored = items.code("CENS", is_sample, range(-1, 2))
    if (index := find_item(items.table, "LIMIT")) is not None:
        cells = items.table.cells(index)
        is_bounded = np.array([not is_missing(x) and "inf" not in str(x).lower() for x in cells])
        items.refuse(
            is_bounded & is_sample,
            "LIMIT",
            'but a second limit is not supported. To do without, set data.columns.LIMIT to "NA".',
        )
    return censored


def censored_signs(
    table: Table, index: int, values: Floats, signs: list[str], censored: Integers
) -> list[str]:
    """Return the `signs` of a column's `values`, with those that CENS stands for."""
    if not censored.any():
        return signs
    is_dv, name = index == find_item(table, "DV"), table.columns[index]
    for row in np.flatnonzero((censored != 0) & (np.isnan(values) if is_dv else ~np.isnan(values))):
        reason = "DV is empty. It must hold the limit."
        if not is_dv:
            reason = (
                f"that describes DV alone. To observe {quote(name)}, name it in data.columns as DV."
            )
        raise InputError(f"{table.where(int(row))}: CENS is {censored[row]}, but {reason}", FIELD)
    marks = {1: "<=", -1: ">="}
    pairs = zip(censored.tolist(), signs or [""] * len(values), strict=True)
    return [marks.get(side, sign) for side, sign in pairs]


def _compartments(items: _Items, is_dose: Flags, names: list[str]) -> Integers:
    named = np.zeros(items.table.rows)
    if (index := find_item(items.table, "CMT")) is not None:
        places = {name: number for number, name in enumerate(names, 1)}
        named[:] = [places.get(str(cell), 0) for cell in items.table.cells(index)]
        is_off = np.array([str(cell).startswith(("-", "−")) for cell in items.table.cells(index)])
        items.refuse(is_off, "CMT", "but turning a compartment off is not supported.")
    numbers = (np.nan_to_num(items.numbers("CMT", is_dose & (named == 0))) + named) * is_dose
    items.refuse(
        ~np.isin(numbers, range(len(names) + 1)),
        "CMT",
        f"but compartments has only {listed(names)}. List a state for each number, in order.",
    )
    return np.asarray(np.maximum(numbers, 1).astype(np.int64) - 1)


def _check_doses(items: _Items, records: Records) -> None:
    rate, additional, interval = records.rate, records.additional, records.interval
    is_steady, has_amount = records.steady > 0, records.amount > 0
    items.refuse(
        rate < 0,
        "RATE",
        "but a rate (-1) or a duration (-2) that the model gives is not supported. Give the rate "
        'itself, such as "AMT/DUR" in data.columns.RATE.',
    )
    for item in ("DUR", "TINF"):
        items.refuse(
            items.is_filled(item) & has_amount & (rate == 0),
            item,
            f'but only RATE makes an infusion. Set data.columns.RATE to "ifelse({item} > 0, '
            f'AMT/{item}, 0)". {_drop(item)}',
        )
    is_count = (additional >= 0) & (additional % 1 == 0)
    items.refuse(~is_count, "ADDL", "but only a whole number from 0 up is supported.")
    items.refuse(interval < 0, "II", "but an interval cannot be negative.")
    items.refuse((additional > 0) & (interval == 0), "II", "but ADDL needs the time between doses.")
    lacks_interval = is_steady & has_amount & (interval == 0)
    items.refuse(lacks_interval, "II", "but SS needs the time between doses.")
    items.refuse(
        is_steady & ~has_amount & (rate > 0) & (interval > 0),
        "II",
        "but a constant infusion at steady state, with no AMT, has no interval.",
    )


def unmeasured_rows(table: Table, spec: DataSpec, column: str) -> Flags:
    """Return the rows that NONMEM would not score, of a table that is not read as its data set."""
    items, found = _Items(table, spec), np.zeros(table.rows, dtype=bool)
    try:
        for item, codes in (("MDV", (0, 1, 100, 101)), ("EVID", (*range(5), 101))):
            values = np.nan_to_num(items.numbers(item, items.every_row))
            # A column of other values only shares the name.
            if folded(column) != folded(item) and np.isin(values, codes).all():
                found |= values != 0
        if folded(column) == "dv":
            found |= items.is_filled("AMT") & ~items.is_filled(column)
    except InputError:
        return found
    return found
