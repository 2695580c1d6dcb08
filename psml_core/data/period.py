"""A length of time that is repeated: an event's `every`, or a forecast's step."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.data.calendar import MONTHS, SECONDS, Scale
from psml_core.errors import InputError, quote
from psml_core.job.schema import DURATION

_SECONDS = SECONDS | {unit: count * 365.2425 / 12 * 86400 for unit, count in MONTHS.items()}
_DAYS = {"days": 1.0, "weeks": 7.0}
# So that 0.0833 years is a month.
_SAME_LENGTH = 1e-3
# February, as a share of the usual month.
_SHORTEST_MONTH = 0.9


@dataclass(frozen=True)
class Period:
    """`length` is in the model's time. With a `scale`, it is `count` of a `unit` of that calendar.

    Unless it `is_in_words`, the calendar serves only after a time that was written as a date.
    """

    length: float
    scale: Scale | None = None
    count: float = 0
    unit: Literal["months", "days", "seconds"] = "seconds"
    is_in_words: bool = False

    @classmethod
    def of(cls, written: float | str, scale: Scale | None, field: str) -> "Period":
        """From a number, or from words such as "3 months"."""
        words = DURATION.fullmatch(written) if isinstance(written, str) else None
        if scale is None:
            if words:
                raise InputError(
                    f"{quote(written)} needs dates, but the data's times are numbers. Give it as a "
                    "number, in their unit.",
                    field,
                )
            return cls(float(written))
        count, unit = (
            (float(words[1]), words[2].lower() + "s") if words else (float(written), scale.unit)
        )
        length, is_in_words = count * (_SECONDS[unit] / _SECONDS[scale.unit]), words is not None
        if months := _whole(count * MONTHS.get(unit, 0)):
            return cls(length, scale, months, "months", is_in_words)
        days = count * _DAYS.get(unit, np.nan)
        # Without a zone all days are alike.
        if days.is_integer() and (scale.zone or scale.unit in MONTHS):
            return cls(length, scale, days, "days", is_in_words)
        if is_in_words and scale.unit in MONTHS:
            return cls(length, scale, count * _SECONDS[unit], "seconds", is_in_words)
        return cls(length)

    @property
    def shortest(self) -> float:
        return self.length * (1 if self.scale is None else _SHORTEST_MONTH)

    def after(self, times: Floats, counts: Floats, are_dates: Flags | bool = True) -> Floats:
        """The times that are `counts` whole periods later."""
        plain, scale = times + counts * self.length, self.scale
        if scale is None:
            return plain
        later = {
            "months": scale.months_later,
            "days": scale.days_later,
            "seconds": scale.seconds_later,
        }
        found = later[self.unit](*np.broadcast_arrays(times, counts * self.count))
        return np.where((are_dates | self.is_in_words) & (counts != 0), found, plain)


def _whole(months: float) -> int:
    """0 unless it is a whole number, and one that a calendar can hold."""
    nearest = round(months) if months < 1e5 else 0
    return nearest if abs(months - nearest) <= _SAME_LENGTH * min(nearest, 12) else 0
