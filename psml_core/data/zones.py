"""Time zones. A file gives only each row's offset from UTC, so the rows stand in for its zone."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_SUMMER_TIME = np.timedelta64(1, "h")
# In one place the offset takes longer than this to change three times.
_HALF_YEAR = np.timedelta64(180, "D")


class Stamps(NamedTuple):
    """Times as a wall clock shows them, and their offsets from UTC; NaT where there is none."""

    wall: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, moments: Sequence[datetime]) -> "Stamps":
        wall = [(moment.replace(tzinfo=None) - _EPOCH) // _MICROSECOND for moment in moments]
        offsets = [moment.utcoffset() for moment in moments]
        return cls(
            np.array(wall, dtype=np.int64).view("datetime64[us]"),
            np.array(offsets, dtype="timedelta64[us]"),
        )


@dataclass(frozen=True)
class Zone:
    """The `offsets` of the data's rows, which were at `instants` in UTC, in order.

    The clock counts elapsed time, and shows it with the first row's offset. But rows that are
    all at one local time of day may go `by_the_wall`, so that summer time leaves them whole days
    apart. Rows from several places share no local time, so they never do.
    """

    instants: np.ndarray
    offsets: np.ndarray
    is_one_place: bool
    by_the_wall: bool

    @classmethod
    def of(cls, rows: Stamps, counts_days: bool) -> "Zone | None":
        """None if no row has a zone."""
        if not (has_zone := ~np.isnat(rows.offsets)).any():
            return None
        instants, firsts = np.unique((rows.wall - rows.offsets)[has_zone], return_index=True)
        offsets = rows.offsets[has_zone][firsts]
        changes = instants[1:][offsets[1:] != offsets[:-1]]
        is_one_place = bool(
            np.ptp(offsets) <= _SUMMER_TIME and (changes[2:] - changes[:-2] > _HALF_YEAR).all()
        )
        is_daily = counts_days and np.ptp(_time_of_day(rows.wall)) == 0
        return cls(instants, offsets, is_one_place, bool(is_one_place and is_daily))

    def on_clock(self, stamps: Stamps) -> np.ndarray:
        """A time without a zone is taken as local."""
        wall = stamps.wall
        offsets = np.where(np.isnat(stamps.offsets), self._at_wall(wall), stamps.offsets)
        instants = wall - offsets
        if not self.by_the_wall:
            return np.asarray(instants + self.offsets[0])
        before, after = self._at(instants), self._at(instants, next_row=True)
        # Beyond the rows, the same hour in another season shows itself by its offset.
        is_beyond = (instants < self.instants[0]) | (instants > self.instants[-1])
        is_same_hour = _time_of_day(wall) == _time_of_day(self.instants[0] + self.offsets[0])
        is_local = is_beyond & is_same_hour & (np.abs(offsets - before) <= _SUMMER_TIME)
        is_local |= (offsets == after) | np.isnat(stamps.offsets)
        return _in_order(np.where(is_local, wall, instants + before), instants)

    def local(self, on_clock: np.ndarray) -> Stamps:
        if self.by_the_wall:
            return Stamps(on_clock, self._at_wall(on_clock))
        offsets = self._at(instants := on_clock - self.offsets[0])
        return Stamps(instants + offsets, offsets)

    def _at(self, instants: np.ndarray, next_row: bool = False) -> np.ndarray:
        """The offset of the row at or before each instant, or else at or after it."""
        rows = np.searchsorted(self.instants, instants, "left" if next_row else "right")
        return np.asarray(self.offsets[(rows - (not next_row)).clip(0, len(self.offsets) - 1)])

    def _at_wall(self, wall: np.ndarray) -> np.ndarray:
        """The offset of the last row whose own wall clock showed no later time."""
        shown = np.maximum.accumulate(self.instants + self.offsets)
        return np.asarray(self.offsets[(np.searchsorted(shown, wall, "right") - 1).clip(0)])


def _in_order(wall: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """The hour that the wall clock shows twice takes next to no time the second time."""
    _, firsts, places = np.unique(instants, return_index=True, return_inverse=True)
    ticks = np.arange(len(firsts)) * np.timedelta64(1, "ms")
    return np.asarray((np.maximum.accumulate(wall[firsts] - ticks) + ticks)[places])


def _time_of_day(wall: np.ndarray) -> np.ndarray:
    return np.asarray(wall - wall.astype("datetime64[D]"))


def written_offset(offset: np.timedelta64) -> str:
    minutes = round(offset / np.timedelta64(1, "m"))
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"
