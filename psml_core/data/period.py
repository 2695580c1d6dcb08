"""A length of time that is repeated: an event's `every`, or a forecast's step."""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.data.calendar import MONTHS, SECONDS, Scale
from psml_core.errors import InputError, quote
from psml_core.job.schema import DURATION

_SECONDS = SECONDS | {unit: count * 365.2425 / 12 * 86400 for unit, count in MONTHS.items()}
# So that 0.0833 years is a month.
_SAME_LENGTH = 1e-3
# February, as a share of the usual month.
_SHORTEST_MONTH = 0.9


@dataclass(frozen=True)
class Period:
    """`length` is in the model's time. On the calendar of `scale` it is `months`, or `seconds`.

    Unless it `is_in_words`, the calendar serves only after a time that was written as a date.
    """

    length: float
    scale: Scale | None = None
    months: int = 0
    seconds: float = 0.0
    is_in_words: bool = False

    @classmethod
    def of(cls, written: float | str, scale: Scale | None, field: str) -> "Period":
        """From a number, or from words such as "3 months"."""
        if not isinstance(written, str):
            months = written * MONTHS.get(scale.unit, 0) if scale else 0
            return cls(written, scale, _whole(months)) if _whole(months) else cls(written)
        words = DURATION.fullmatch(written)
        assert words is not None
        if scale is None:
            raise InputError(
                f"{quote(written)} needs dates, but the data's times are numbers. Give it as a "
                "number, in their unit.",
                field,
            )
        count, unit = float(words[1]), words[2] + "s"
        seconds, months = count * _SECONDS[unit], _whole(count * MONTHS.get(unit, 0))
        length = seconds / _SECONDS[scale.unit]
        if not months and scale.unit in SECONDS:
            return cls(length)
        return cls(length, scale, months, 0.0 if months else seconds, is_in_words=True)

    @property
    def shortest(self) -> float:
        return self.length * (1 if self.scale is None else _SHORTEST_MONTH)

    def after(self, times: Floats, counts: Floats, are_dates: Flags | bool = True) -> Floats:
        """The times that are `counts` whole periods later."""
        plain = times + counts * self.length
        if self.scale is None:
            return plain
        times, counts = np.broadcast_arrays(times, counts)
        if self.months:
            found = self.scale.months_later(times, counts * self.months)
        else:
            found = self.scale.seconds_later(times, counts * self.seconds)
        return np.where((are_dates | self.is_in_words) & (counts != 0), found, plain)


def _whole(months: float) -> int:
    """0 unless it is a whole number, and one that a calendar can hold."""
    nearest = round(months) if months < 1e5 else 0
    return nearest if abs(months - nearest) <= _SAME_LENGTH * min(nearest, 12) else 0
