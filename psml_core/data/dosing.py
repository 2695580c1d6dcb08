"""Every dose that a NONMEM data set's rows stand for, with those of ADDL written out.

A reset, or a dose with SS 1 or 3, cancels the additional doses and the infusions of the rows
above it.
"""

from dataclasses import dataclass

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats, Integers
from psml_core.data.nonmem import FIELD, Records
from psml_core.errors import InputError

SUPERPOSED = 2
# As a share of II. Times in files have limited digits.
_SAME_TIME = 1e-6


@dataclass(frozen=True)
class Doses:
    """Each has the row that gives it, its time, and the time at which it is over."""

    rows: Integers
    times: Floats
    ends: Floats

    def at(self, picks: Flags) -> "Doses":
        return Doses(self.rows[picks], self.times[picks], self.ends[picks])


@dataclass(frozen=True)
class Dosing:
    """The first four have an entry for each row, in order of series and time."""

    records: Records
    series: Integers
    time: Floats
    # When what the row gives is cancelled; infinite if it never is.
    cancelled: Floats
    doses: Doses

    @property
    def compartments(self) -> list[int]:
        """Those that are given anything."""
        records = self.records
        given = (records.amount > 0) | (records.steady > 0)
        return list(map(int, np.unique(records.compartment[given])))

    def boluses(self, compartment: int) -> Doses:
        return self._into(compartment, self.records.rate == 0)

    def infusions(self, compartment: int) -> Doses:
        return self._into(compartment, self.records.rate > 0)

    def _into(self, compartment: int, rows: Flags) -> Doses:
        return self.doses.at((rows & (self.records.compartment == compartment))[self.doses.rows])

    @property
    def is_steady(self) -> Flags:
        """The rows with SS, but for those that a row below them cancels at once."""
        return np.asarray((self.records.steady > 0) & (self.time < self.cancelled))

    @property
    def note(self) -> str:
        records, rows = self.records, self.doses.rows
        counts = {
            "sample(s)": records.is_sample.sum(),
            "of them censored": (records.censored != 0).sum(),
            "bolus dose(s)": (records.rate[rows] == 0).sum(),
            "infusion(s)": (records.rate[rows] > 0).sum(),
            "row(s) at steady state": self.is_steady.sum(),
            "reset(s)": records.resets.sum(),
            "other row(s) not scored": (
                ~(records.is_sample | records.is_dose | records.resets)
            ).sum(),
        }
        found = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        return f"Read as a NONMEM data set, with {found or 'no sample'}."


def dosing_of(records: Records, series: Integers, written: Floats, time: Floats) -> Dosing:
    """`time` keeps the order of the rows that are `written` at one time."""
    clears = records.resets | ((records.steady > 0) & (records.steady != SUPERPOSED))
    rows, count = np.arange(len(time)), len(time)
    below = np.minimum.accumulate(np.append(np.where(clears, rows, count), count)[::-1])[::-1][1:]
    is_own = np.append(series, -1)[below] == series
    cancelled = np.where(is_own, np.append(time, np.inf)[below], np.inf)

    given = np.flatnonzero(records.amount > 0)
    rate, interval = records.rate[given], records.interval[given]
    lengths = records.amount[given] / np.where(rate > 0, rate, np.inf)
    # At steady state, earlier infusions still run if they last longer than their interval.
    earlier = np.floor(lengths / np.where(records.steady[given] > 0, interval, np.inf))
    counts = earlier + 1 + records.additional[given]
    if not counts.sum() <= limits.NODES:
        raise InputError(
            f"with ADDL there are {counts.sum():,.0f} doses; the limit is {limits.NODES:,}.", FIELD
        )
    own = np.repeat(np.arange(len(given)), counts.astype(np.int64))
    numbers = np.arange(len(own)) - (np.cumsum(counts) - counts + earlier)[own]
    rows, due = given[own], written[given[own]] + numbers * interval[own]
    later = _after_rows(series, written, time, series[rows], due, _SAME_TIME * interval[own])
    times = np.where(numbers > 0, later, time[rows])
    ends = np.minimum(np.where(numbers < 0, due, times) + lengths[own], cancelled[rows])
    kept = (times < cancelled[rows]) & ((numbers >= 0) | (ends > times))
    return Dosing(records, series, time, cancelled, Doses(rows, times, ends).at(kept))


def _after_rows(
    series: Integers, written: Floats, time: Floats, own: Integers, due: Floats, slack: Floats
) -> Floats:
    """An additional dose comes after all rows at its time, so a sample there is a trough."""
    last = np.searchsorted(series + 1j * written, own + 1j * (due + slack), "right") - 1
    return np.where((series[last] == own) & (written[last] >= due - slack), time[last], due)
