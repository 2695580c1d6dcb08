"""Between a job's dates and its time, by pandas' calendar."""

import re

import pandas as pd

from tests.reference.formulas import value

_LENGTHS = {"hours": pd.Timedelta(hours=1), "days": pd.Timedelta(days=1)}
_MONTHS = {"months": 1, "years": 12}


def is_date(written):
    return isinstance(written, str) and bool(re.match(r"\d{4}-\d\d", written))


class Clock:
    """`cells` are the data's times."""

    def __init__(self, cells, unit):
        self.unit = unit
        if unit is not None:
            moments = [pd.Timestamp(cell) for cell in cells]
            # Local midnights are whole days apart, whatever summer time does.
            self._by_the_wall = unit != "hours" and len({m.time() for m in moments}) == 1
            self._by_months = all(moment.day == 1 for moment in moments)
            self._earliest = min(map(self._moment, cells))

    def time(self, written, names=None):
        return self._time(self._moment(written)) if is_date(written) else value(written, names)

    def later(self, written, span, names=None):
        """Whole months after a date go by the calendar."""
        months = span * _MONTHS.get(self.unit, 0)
        if not (is_date(written) and months and abs(months - round(months)) < 1e-9):
            return self.time(written, names) + span
        first = self._moment(written)
        moment = first + pd.DateOffset(months=round(months))
        return self._time(moment + pd.offsets.MonthEnd(0) if first.is_month_end else moment)

    def _moment(self, written):
        moment = pd.Timestamp(written)
        return moment.tz_localize(None) if self._by_the_wall else moment

    def _time(self, moment):
        if self.unit in _LENGTHS:
            return (moment - self._earliest) / _LENGTHS[self.unit]
        if self.unit == "months":
            return _months(moment) - _months(self._earliest)
        if self._by_months:
            return _months(moment) / 12
        return moment.year + (moment.day_of_year - 1) / (365 + moment.is_leap_year)


def _months(moment):
    return 12 * moment.year + moment.month - 1 + (moment.day - 1) / moment.days_in_month
