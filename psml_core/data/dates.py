"""From a column of dates to moments, with one format for the whole column."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone

from psml_core.data.table import Cell
from psml_core.errors import InputError, quote

_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d{1,2})", r"(?P<day>\d{1,2})"
_NAME, _GAP = r"(?P<name>[a-z]{3,9})\.?", r"(?:[-/]|\. ?)"
_NTH = rf"{_DAY}(?:st|nd|rd|th)?"
_DAY_FIRST, _MONTH_FIRST = "day/month/year", "month/day/year"
_FORMATS = {
    name: re.compile(pattern, re.IGNORECASE | re.ASCII)
    for name, pattern in {
        "year-month-day": rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}{_CLOCK}",
        _DAY_FIRST: rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}{_CLOCK}",
        _MONTH_FIRST: rf"{_MONTH}{_GAP}{_DAY}{_GAP}{_YEAR}{_CLOCK}",
        "day, month name, year": rf"(?:{_NTH}[-/. ]*)?{_NAME}[-/, ]*{_YEAR}{_CLOCK}",
        "month name, day, year": rf"{_NAME}[-/ ]{_NTH}[-/, ]+{_YEAR}{_CLOCK}",
        "year-month": rf"{_YEAR}[-/M]{_MONTH}",
        "month/year": rf"{_MONTH}[-/]{_YEAR}",
        "year and quarter": rf"{_YEAR}[- :]?Q(?P<quarter>[1-4])",
        "quarter and year": rf"Q(?P<quarter>[1-4])[- /]{_YEAR}",
        "yyyymmdd": r"(?P<year>(?:18|19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        "yyyymm": r"(?P<year>(?:18|19|20)\d\d)(?P<month>\d\d)",
    }.items()
}
_MONTH_NAMES = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
# Day 0 of spreadsheets' serial dates, and the first day that all of them agree on.
SERIAL = {"serial": (datetime(1899, 12, 30), 61), "serial-1904": (datetime(1904, 1, 1), 0)}
# A number such as 1.5e-06 has the same shape.
_SHORT_YEAR = re.compile(r"(?!\d+\.\d+[eE]-)\d{1,2}[-/. ]\w{1,9}[-/. ]\d\d\b.*|[A-Za-z]{3}-\d\d")

_LIKE_A_DATE = re.compile(
    r"\s*(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3\d{4}|(1[89]|20)\d\d-[01]\d)(?![\d.])"
)

Parser = Callable[[str], datetime | None]


def as_text(cell: Cell) -> str:
    if not isinstance(cell, float):
        return str(cell)
    # A whole number keeps every digit, or two long labels would become one series.
    return f"{cell:.17g}" if cell.is_integer() else f"{cell:.15g}"


def could_be_date(cell: Cell) -> bool:
    text = as_text(cell)
    if isinstance(cell, datetime) or _SHORT_YEAR.fullmatch(text):
        return True
    return any(_parser(name)(text) for name in _FORMATS)


def is_like_a_date(text: str) -> bool:
    """Whether it begins as a date does, valid or not, and so must not be taken for arithmetic."""
    return bool(_LIKE_A_DATE.match(text))


def read_dates(
    cells: Sequence[Cell],
    given: str | None,
    where: Callable[[int], str],
    others: Sequence[Cell] = (),
) -> tuple[list[datetime], str]:
    """The moments, each with its zone if it has one; and the format that fitted.

    `others` are cells of the same column, which may settle the order of day and month.
    """
    texts = list(dict.fromkeys(as_text(c) for c in cells if not isinstance(c, datetime)))
    parsers = {given: _given_parser(given)} if given else {name: _parser(name) for name in _FORMATS}
    if not texts:
        parsers = dict(list(parsers.items())[:1])
    readings: dict[str, dict[str, datetime]] = {name: {} for name in parsers}
    for name, parse in parsers.items():
        for text in texts:
            if (moment := parse(text)) is None:
                break
            readings[name][text] = moment
    fitting = [name for name, read in readings.items() if len(read) == len(texts)]

    def first_place(text: str) -> str:
        return f"{where([as_text(cell) for cell in cells].index(text))}: {quote(text)}"

    if not fitting:
        best = max(readings, key=lambda name: len(readings[name]))
        text = texts[len(readings[best])]
        reason = f"is not a date in the form {quote(best)}"
        if not given and not readings[best]:
            reason = "has a year of two digits" if _SHORT_YEAR.fullmatch(text) else "is not a date"
        raise InputError(
            f"{first_place(text)} {reason}. Correct it, or set data.date_format, "
            'such as "%d/%m/%y".',
            "data.time",
        )
    if _DAY_FIRST in fitting and _MONTH_FIRST in fitting:
        fitting = _settled_by(others) or fitting
    if _DAY_FIRST in fitting and _MONTH_FIRST in fitting:
        day_first, month_first = readings[_DAY_FIRST], readings[_MONTH_FIRST]
        if text_in_doubt := next((t for t in texts if day_first[t] != month_first[t]), None):
            gap = re.sub(r"\d", "", text_in_doubt)[0]
            raise InputError(
                f"{first_place(text_in_doubt)} could be {day_first[text_in_doubt]:%d %B} or "
                f"{month_first[text_in_doubt]:%d %B}, and no other date settles it. Set "
                f'data.date_format to "%d{gap}%m{gap}%Y" or "%m{gap}%d{gap}%Y".',
                "data.time",
            )
    read = readings[fitting[0]]
    return [c if isinstance(c, datetime) else read[as_text(c)] for c in cells], fitting[0]


def _settled_by(cells: Sequence[Cell]) -> list[str]:
    """Return each order of day and month that alone fits some cell."""
    orders = {name: _parser(name) for name in (_DAY_FIRST, _MONTH_FIRST)}
    fits = [[name for name, parse in orders.items() if parse(as_text(x))] for x in set(cells)]
    return [name for name in orders if [name] in fits]


def read_date(text: str, form: str | None) -> datetime | None:
    """Read one more date, in a column's format `form` or else in any that leaves no doubt.

    Digits alone are a date only in the column's own format.
    """
    text = text.strip()
    if form and (moment := (_parser if form in _FORMATS else _given_parser)(form)(text)):
        return moment
    if text.isdigit() or not any(_parser(name)(text) for name in _FORMATS):
        return None
    return read_dates([text], None, lambda _: "the date")[0][0]


def _given_parser(form: str) -> Parser:
    def parse(text: str) -> datetime | None:
        try:
            if form in SERIAL:
                zero, least = SERIAL[form]
                days = float(text.replace(",", "."))
                # To the second: a spreadsheet's fractions of a day are not exact.
                return zero + timedelta(seconds=round(days * 86400)) if days >= least else None
            return datetime.strptime(text, form)
        except (ValueError, OverflowError, re.error):
            return None

    return parse


def _parser(name: str) -> Parser:
    def parse(text: str) -> datetime | None:
        found = _FORMATS[name].fullmatch(text[:64])
        try:
            return _moment(found.groupdict()) if found else None
        except (ValueError, OverflowError):
            return None

    return parse


def _moment(parts: dict[str, str]) -> datetime:
    month = int(parts.get("month") or 3 * int(parts.get("quarter") or 1) - 2)
    if name := parts.get("name"):
        month = 1 + [full.startswith(name.lower()) for full in _MONTH_NAMES].index(True)
    hour = int(parts.get("hour") or 0)
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.upper() == "PM")
    day, minute = int(parts.get("day") or 1), int(parts.get("minute") or 0)
    moment = datetime(int(parts["year"]), month, day, hour, minute)
    if second := parts.get("second"):
        moment += timedelta(seconds=float(second))
    if not (zone := parts.get("zone")):
        return moment
    offset = timedelta()
    if zone[0] in "+-":
        offset = timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].lstrip(":") or 0))
    return moment.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))
