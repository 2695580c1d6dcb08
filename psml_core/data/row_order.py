"""The times of a NONMEM data set's rows, made such that their order is the file's.

Everywhere else, an observation comes before an event at its time. So a row that is below a dose or
a reset at its time is put a hair later, which serves every engine alike. Results show the time as
it was written.
"""

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.data.nonmem import FIELD
from psml_core.data.table import Table
from psml_core.errors import InputError, quote
from psml_core.results import catalogue

# As a share of the usual gap between rows; but at least so many units in a time's last place.
_HAIR, _LAST_PLACES = 1e-8, 256


def continued_times(table: Table, series: Integers, time: Floats, resets: Flags) -> Floats:
    """A reset may turn the clock back. Return times in which it follows the row above instead."""
    rows = np.argsort(series, kind="stable")
    own, found = series[rows], time[rows]
    is_first = np.diff(own, prepend=-1) != 0
    goes_back = (np.diff(found, prepend=0) < 0) & ~is_first
    restarts = goes_back & resets[rows]
    if (wrong := np.flatnonzero(goes_back & ~restarts & np.isin(own, own[restarts]))).size:
        raise InputError(
            f"{table.where(int(rows[wrong[0]]))} is earlier than the row above it. Where a reset "
            "turns an individual's clock back, its other rows must be in order of time.",
            FIELD,
        )
    bounds = np.append(np.flatnonzero(is_first | restarts), len(rows))
    for place in np.flatnonzero(restarts[bounds[:-1]]):
        first, stop = bounds[place : place + 2]
        found[first:stop] = found[first - 1] + (found[first:stop] - found[first])
    if restarts.any():
        table.warn(catalogue.TIME_RESTARTS(row=table.where(int(rows[restarts].min()))))
    return found[np.argsort(rows)]


def warn_of_reused_labels(table: Table, column: str, series: Integers, time: Floats) -> None:
    """NONMEM begins a new individual wherever ID changes, even to a value that it had before."""
    rows = np.argsort(series, kind="stable")
    returns = (np.diff(series[rows]) == 0) & (np.diff(rows) > 1) & (np.diff(time[rows]) < 0)
    if returns.any():
        row = table.where(int(rows[1:][returns].min()))
        table.warn(catalogue.ID_REUSED(row=row, column=quote(column)))


def separated_times(series: Integers, time: Floats, acts: Flags) -> Floats:
    """Return the times with a hair added after each row that `acts`. The rows are in order."""
    changes = np.diff(series, prepend=-1) != 0
    is_new = changes | (np.diff(time, prepend=0) != 0)
    counts = np.cumsum(~is_new & np.roll(acts, 1) & ~acts)
    firsts, groups = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    hairs = counts - counts[firsts][groups]
    gaps = np.append(np.where(changes[firsts][1:], np.inf, np.diff(time[firsts])), np.inf)
    usual = np.median(gaps[gaps < np.inf]) if (gaps < np.inf).any() else 1.0
    hair = max(_HAIR * usual, _LAST_PLACES * np.spacing(np.abs(time).max()))
    # However near the next row is, they stay before it.
    room = gaps[groups] / 2 * (hairs + 1) / (hairs + 2)
    return np.asarray(time + np.minimum(hairs * hair, room))
