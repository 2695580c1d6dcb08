"""Between dates and the model's time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from psml_core.arrays import Floats
from psml_core.data.zones import Stamps, Zone, written_offset
from psml_core.job.data import TimeUnit

SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
MONTHS = {"months": 1, "years": 12}
# In microseconds: 100,000 years.
_FARTHEST = 3e18
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Scale:
    """Years count from the year 0, and other units from the `earliest` date.

    Months and years go by the calendar's `period`. Monthly dates all lie so far `into` their
    months, or have so much `left` of them, and then count as whole months.
    """

    unit: TimeUnit
    zone: Zone | None
    earliest: np.datetime64
    has_whole_days: bool
    period: str = "M"
    into: np.timedelta64 | None = None
    left: np.timedelta64 | None = None

    @property
    def origin(self) -> str:
        if self.unit == "years":
            return ", so that mid-1974 is 1974.5"
        moment = str(np.datetime_as_string(self.earliest, "m")).replace("T", " ")
        if self.zone is not None and not self.has_whole_days:
            moment += written_offset(self.zone.offsets[0])
        return f" since {moment}".removesuffix(" 00:00")

    def times(self, moments: Sequence[datetime]) -> Floats:
        """Where the data have no zone, a moment's own is ignored."""
        stamps = Stamps.of(moments)
        return self._times(stamps.wall if self.zone is None else self.zone.on_clock(stamps))

    def dates(self, times: Floats, to_days: bool) -> list[str]:
        """ISO text, in local time. Where the file had whole days, `to_days` gives the nearest."""
        at = self._moments(times)
        if to_days and self.has_whole_days:
            at = (at + np.timedelta64(12, "h")).astype("datetime64[D]").astype(at.dtype)
        at, offsets = (at, None) if self.zone is None else self.zone.local(at)
        unit = next(u for u in ("D", "s", "ms") if (at.astype(f"datetime64[{u}]") == at).all())
        texts = [str(moment) for moment in at.astype(f"datetime64[{unit}]")]
        if offsets is None or unit == "D" or not offsets.any():
            return texts
        return [text + written_offset(x) for text, x in zip(texts, offsets, strict=True)]

    def seconds_later(self, times: Floats, seconds: Floats) -> Floats:
        return self._times(self._moments(times) + _microseconds(1e6 * seconds))

    def days_later(self, times: Floats, days: Floats) -> Floats:
        """At the same local time of day."""
        later = self._to_wall(self._moments(times)) + _microseconds(1e6 * SECONDS["days"] * days)
        return self._times(self._from_wall(later))

    def months_later(self, times: Floats, months: Floats) -> Floats:
        """On the same day of the month, or on the last where that is shorter or the first was."""
        at = self._to_wall(self._moments(times))
        day, month = at.astype("datetime64[D]"), at.astype("datetime64[M]")
        later = month + months.clip(-1e6, 1e6).astype(np.int64)
        is_last, last = (day + 1).astype(month.dtype) > month, later + 1 - _DAY
        found = np.where(is_last, last, np.minimum(later + (day - month), last)) + (at - day)
        if self.into is not None or self.left is not None:  # In line with monthly rows.
            found = np.where(at == self._whole(month), self._whole(later), found)
        return self._times(self._from_wall(found))

    @property
    def _summer_time(self) -> Zone | None:
        """The zone, if the clock counts elapsed time and so parts from the local wall clock."""
        zone = self.zone
        return zone if zone and zone.is_one_place and not zone.by_the_wall else None

    def _to_wall(self, at: np.ndarray) -> np.ndarray:
        return self._summer_time.local(at).wall if self._summer_time else at

    def _from_wall(self, wall: np.ndarray) -> np.ndarray:
        stamps = Stamps(wall, np.full(wall.shape, np.timedelta64("NaT", "us")))
        return self._summer_time.on_clock(stamps) if self._summer_time else wall

    @property
    def _first_of_year(self) -> float:
        """The time at which January 1970 counts as whole."""
        january = np.array(0, dtype="datetime64[M]")
        return 1970 + float((self._whole(january) - january) / (31 * _DAY)) / 12

    @property
    def _in_a_year(self) -> int:
        return 12 if self.period == "M" else 1

    def _whole(self, begun: np.ndarray) -> np.ndarray:
        """The moment at which each of these periods counts as whole."""
        if self.left is not None:
            return np.asarray(begun + 1 - self.left)
        if self.into is None:
            return begun.astype("datetime64[us]")
        # February's 30th is its last day.
        return np.asarray(np.minimum(begun + self.into, begun + 1 - _DAY + self.into % _DAY))

    def _periods(self, at: np.ndarray) -> Floats:
        begun = at.astype(f"datetime64[{self.period}]")
        begun = np.where(at < self._whole(begun), begun - 1, begun)
        first, last = self._whole(begun), self._whole(begun + 1)
        return np.asarray(begun.astype(np.int64) + (at - first) / (last - first))

    def _times(self, at: np.ndarray) -> Floats:
        if self.unit in SECONDS:
            return np.asarray((at - self.earliest) / np.timedelta64(SECONDS[self.unit], "s"))
        if self.unit == "months":
            return self._periods(at) - self._periods(np.array([self.earliest]))
        return self._first_of_year + self._periods(at) / self._in_a_year

    def _moments(self, times: Floats) -> np.ndarray:
        """To the millisecond, since a year such as 2020.5 has no more digits."""
        if self.unit in SECONDS:
            at = self.earliest + _microseconds(times * 1e6 * SECONDS[self.unit])
        else:
            periods = (times - self._first_of_year) * self._in_a_year
            if self.unit == "months":
                periods = times + self._periods(np.array([self.earliest]))
            whole, share = np.divmod(periods.clip(-1e5, 1e5), 1)
            begun = whole.astype(np.int64).astype(f"datetime64[{self.period}]")
            first, last = self._whole(begun), self._whole(begun + 1)
            at = first + _microseconds(share * (last - first).astype(float))
        return np.asarray(
            (at + np.timedelta64(500, "us")).astype("datetime64[ms]").astype(at.dtype)
        )


def scale_of(moments: list[datetime], unit: TimeUnit) -> Scale:
    stamps = Stamps.of(moments)
    zone = Zone.of(stamps, counts_days=SECONDS.get(unit, np.inf) >= SECONDS["days"])
    at = stamps.wall if zone is None else zone.on_clock(stamps)
    known = unit, zone, at.min(), bool((at.astype("datetime64[D]") == at).all())
    months = at.astype("datetime64[M]")
    # Dates at the same place in every month are whole months apart, however long those months are.
    into, left = at - months, months + 1 - at
    if np.ptp(left) == 0 and (np.ptp(into) > 0 or left[0] <= _DAY):
        return Scale(*known, left=left[0])
    if np.ptp(into) == 0:
        return Scale(*known, into=into[0])
    return Scale(*known, period="M" if unit == "months" else "Y")


def _microseconds(counts: Floats) -> np.ndarray:
    return np.nan_to_num(counts).clip(-_FARTHEST, _FARTHEST).round().astype("timedelta64[us]")
