"""The columns that expressions may read, in whichever of a job's two tables holds them."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.data.covariate_table import FIELD, covariate_notes, covariate_warnings, of_covariates
from psml_core.data.panel import Panel
from psml_core.errors import InputError, quote, suggest
from psml_core.problem.curve import Curve
from psml_core.problem.infusions import infusion_names, infusion_rate
from psml_core.problem.timeline import Timeline, instants
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


@dataclass(frozen=True)
class Sources:
    """`table` is the job's `covariates`."""

    timeline: Timeline
    table: Panel | None

    def __post_init__(self) -> None:
        _check_interpolation(self.timeline.panel, "data")
        if self.table is not None:
            _check_interpolation(self.table, FIELD)

    def warnings(self) -> Iterator[Notice]:
        data, table = self.timeline.panel, self.table
        if table is None:
            return
        yield from covariate_warnings(table)
        if table.spec.series is None and (column := table.find(data.spec.series or "")):
            yield catalogue.TABLE_POOLED(column=quote(column))
        spare = np.setdiff1d(np.arange(len(table.labels)), self._table_series)
        if spare.size and (lacking := np.flatnonzero(self._table_series < 0)).size:
            yield catalogue.SERIES_UNMATCHED(
                ours=data.which(lacking[0]), theirs=table.which(spare[0])
            )

    @property
    def notes(self) -> list[str]:
        return covariate_notes(self.table) if self.table else []

    @property
    def columns(self) -> list[str]:
        return [*self.timeline.panel.columns, *(self.table.columns if self.table else ())]

    @cached_property
    def infusions(self) -> dict[str, int]:
        return infusion_names(self.timeline.panel.dosing)

    def has(self, name: str) -> bool:
        return self.timeline.panel.find(name) is not None or self.is_in_table(name)

    def has_curve(self, name: str) -> bool:
        """Whether it has times of its own, apart from the data's rows."""
        return name in self.infusions or self.is_in_table(name)

    def is_in_table(self, name: str) -> bool:
        """A name that is spelt just as a column is means that one, before one of another case.

        A column that the job made comes before one that a file merely has.
        """
        data, table = self.timeline.panel, self.table
        if table is None or (theirs := table.find(name)) is None:
            return False
        if (ours := data.find(name)) is None or (ours == name) != (theirs == name):
            return ours is None or theirs == name
        if ours in (data.find(key) for key in (data.spec.time, data.spec.series) if key):
            return False
        if data.is_made(name) != table.is_made(name):
            return table.is_made(name)
        raise InputError(
            f"both {data.table.name} and {table.table.name} have a column {quote(name)}. Rename "
            "one.",
            FIELD,
        )

    def panel_of(self, name: str) -> Panel:
        return self.table if self.table and self.is_in_table(name) else self.timeline.panel

    def is_linear(self, name: str) -> bool:
        panel = self.panel_of(name)
        if name in self.infusions:
            return False
        if isinstance(how := panel.spec.interpolation, str):
            return how == "linear"
        own = panel.find(name) or ""
        # What is said of a column holds for each that a pivot spreads from it.
        meant = (own, own.rpartition("[")[0] if panel.label_of(name) is not None else own)
        said = {panel.find(key): x for key, x in how.items()}
        return said.get(meant[0], said.get(meant[1])) == "linear"

    def numbers(self, name: str, field: str) -> Floats:
        """In the order of the rows of `panel_of(name)`."""
        if not self.is_in_table(name):
            return self.timeline.panel.numbers(name, field)
        with of_covariates():
            return self.panel_of(name).numbers(name, FIELD)

    def series_in(self, panel: Panel) -> Integers:
        """For each of the data's series, its number in `panel`; -1 where that lacks it."""
        return self._table_series if panel is self.table else np.arange(len(panel.labels))

    @cached_property
    def _table_series(self) -> Integers:
        labels = self.timeline.panel.labels
        if self.table is None or self.table.spec.series is None:
            return np.zeros(len(labels), dtype=np.int64)
        numbers = {unicodedata.normalize("NFKC", x): i for i, x in enumerate(self.table.labels)}
        return np.array([numbers.get(unicodedata.normalize("NFKC", x), -1) for x in labels])

    def curve(self, name: str, field: str) -> Curve:
        if name in self.infusions and (dosing := self.timeline.panel.dosing):
            return infusion_rate(dosing, self.infusions[name])
        panel, column = self.panel_of(name), self.numbers(name, field)
        rows = np.flatnonzero(~np.isnan(column))
        series = np.searchsorted(panel.offsets, rows, "right") - 1
        knots = instants(series, panel.time[rows])
        is_repeat = np.diff(knots, append=np.nan) == 0
        clashes = np.flatnonzero(is_repeat & (np.diff(column[rows], append=np.nan) != 0))
        if panel is self.table and clashes.size:
            row, other = rows[clashes[0] : clashes[0] + 2]
            raise InputError(
                f"at {panel.when(row)}, {quote(name)} is {column[row]:.10g} in {panel.where(row)} "
                f"and {column[other]:.10g} in {panel.where(other)}. If these are separate series, "
                "name "
                "their column here.",
                f"{FIELD}.series",
            )
        kept = ~is_repeat
        return Curve(knots[kept], column[rows][kept], self.series_in(panel), self.is_linear(name))

    def at_rows(self, name: str, field: str) -> Floats:
        """For each row of the timeline: the data's own cell, or the table's value at that time."""
        if name in self.infusions:  # As for a stationary start, which comes before any dose.
            return np.zeros(len(self.timeline.time))
        if self.is_in_table(name):
            return self.curve(name, field).at(self.timeline.series, self.timeline.time)
        return self.timeline.numbers(name, field)

    def at_starts(self, name: str, needed: Flags, field: str) -> Floats:
        """For each series: the cell in its first row, or the table's value at its start time."""
        timeline = self.timeline
        if self.has_curve(name):
            column = self.at_rows(name, field)[timeline.firsts]
            self.check_cover(name, timeline.firsts[needed & np.isnan(column)])
            return column
        rows = timeline.source[timeline.firsts]
        column = timeline.panel.numbers(name, field)[rows]
        if (empty := rows[needed & np.isnan(column)]).size:
            raise InputError(
                f"{timeline.panel.where(int(empty[0]))}: {quote(name)} is empty in the first row "
                "of its series.",
                field,
            )
        return column

    def check_cover(self, name: str, uncovered: Integers) -> None:
        """Refuse if the table's column `name` has no value at some rows of the timeline."""
        if uncovered.size:
            timeline, row = self.timeline, int(uncovered[0])
            raise InputError(
                f"{quote(name)} in {self.panel_of(name).table.name} does not cover "
                f"{timeline.when(row)}{timeline.within(row)}. It needs a value at or before that "
                "time, and one at or after it.",
                FIELD,
            )


def _check_interpolation(panel: Panel, field: str) -> None:
    how = panel.spec.interpolation
    for name in how if isinstance(how, dict) else ():
        if panel.find(name) is None:
            advice = suggest(name, filter(None, panel.table.columns))
            raise InputError(
                f"{panel.table.name} has no column {quote(name)}. {advice}",
                f"{field}.interpolation",
            )
