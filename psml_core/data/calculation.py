"""What an expression of a table's columns means, row by row.

Among numbers, NaN is an empty cell, and infinity is a result that is no number, such as log(0).
Each spreads to whatever is computed from it. A term is computed only in the rows that need it, so
the branch that `ifelse` does not take may hold anything.
"""

import math
import operator
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import compress, islice
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import evaluate, symbol
from psml_core.data.dates import as_text, could_be_date, is_like_a_date, read_date, read_dates
from psml_core.data.numbers import read_numbers
from psml_core.data.series import skeleton
from psml_core.data.table import Cell, Table, is_missing, is_value
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.functions import FUNCTIONS
from psml_core.expressions.syntax import Term, fault_in
from psml_core.job.data import DataSpec
from psml_core.results import catalogue

EMPTY, IS_EMPTY = "NA", "is_na"
_CONSTANTS = {EMPTY: math.nan, "pi": math.pi}
# That are searched for another spelling of a text.
_MOST_LABELS = 10_000
# So many different cells show what a column holds.
_SAMPLED_CELLS = 200
_Operation = Callable[[Any, Any], Any]
_ARITHMETIC: dict[str, _Operation] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_EQUALITIES: dict[str, _Operation] = {"==": operator.eq, "!=": operator.ne}
_COMPARISONS: dict[str, _Operation] = _EQUALITIES | {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Calculation:
    """The terms of `formula`, in `table`. A condition that `selects` rows takes no text as empty.

    So `flag != "bad"` keeps the rows that have no flag.
    """

    table: Table
    spec: DataSpec
    formula: str
    field: str
    selects: bool = False

    def cells(self, term: Term, rows: Integers) -> Sequence[Cell]:
        """A column that is only copied or chosen keeps its text, its dates and its limits."""
        if term.kind == "brackets":
            return self.cells(term.parts[0], rows)
        if term.kind == "text":
            return [term.text] * len(rows)
        if (index := self._column(term)) is not None:
            return self.table.among(rows).cells(index)
        if term.kind == "call" and term.text == "ifelse":
            condition, branches = self._branches(term, rows)
            found = np.array(_as_cells(condition), dtype=object)
            for branch, taken in branches:
                found[taken] = np.array(self.cells(branch, rows[taken]), dtype=object)
            return list(found)
        return _as_cells(self.numbers(term, rows))

    def numbers(self, term: Term, rows: Integers) -> Floats:
        if (index := self._column(term)) is not None:
            return read_numbers(self.table.among(rows), index, self.spec, self.field)
        match term.kind:
            case "number":
                return np.full(len(rows), float(term.text))
            case "name":
                return np.full(len(rows), _CONSTANTS[term.text])
            case "text":
                self._fail(
                    f"{quote(term.text)} is text, where a number is needed. For a column of that "
                    "name, use backquotes."
                )
            case "call":
                return self._call(term, rows)
            case "chain":
                return self._chain(term, rows)
        inner = self.numbers(term.parts[0], rows)
        return _result(
            -inner if term.text == "-" else inner == 0 if term.text == "!" else inner, inner
        )

    def _column(self, term: Term) -> int | None:
        if term.kind not in ("name", "column") or _is_empty_cell(term):
            return None
        if self.table.find(term.text) is not None:
            return self.table.require(term.text, self.field)
        if term.kind == "name" and term.text in _CONSTANTS:
            return None
        advice = suggest(term.text, filter(None, self.table.columns))
        if term.text in self.spec.columns:
            advice = "It is made later: where acts first, and then each of columns in turn."
        elif not advice.startswith("Did"):
            advice += " Put text in quotes, and a name with spaces or signs in backquotes."
        self._fail(f"{self.table.name} has no column {quote(term.text)}. {advice}")

    def _call(self, term: Term, rows: Integers) -> Floats:
        self._check_call(term)
        if term.text == IS_EMPTY:
            return self._are_empty(self.cells(term.parts[0], rows)).astype(float)
        if term.text == "ifelse":
            found, branches = self._branches(term, rows)
            for branch, taken in branches:
                found[taken] = self.numbers(branch, rows[taken])
            return found
        arguments = [self.numbers(part, rows) for part in term.parts]
        formula = FUNCTIONS[term.text].write(*map(symbol, range(len(arguments))))
        return _result(evaluate([formula], dict(enumerate(arguments)))[0], *arguments)

    def _check_call(self, term: Term) -> None:
        name, given = term.text, len(term.parts)
        if name not in (known := [*FUNCTIONS, IS_EMPTY]):
            self._fail(f"unknown function {quote(name)}. {suggest(name, known)}")
        if any(term.keywords):
            self._fail(f"the arguments of {name} have no names. To compare, write ==.")
        wanted, is_open = (1, False) if name == IS_EMPTY else FUNCTIONS[name][1:3]
        if given < wanted or (given > wanted and not is_open):
            count = f"{'at least ' * is_open}{wanted} argument{'s' * (wanted > 1)}"
            self._fail(f"{name} takes {count}, not {given}.")

    def _branches(self, term: Term, rows: Integers) -> tuple[Floats, list[tuple[Term, Flags]]]:
        """Return the condition of an `ifelse`, and each branch with the rows that take it."""
        self._check_call(term)
        test, if_true, if_false = term.parts
        condition = self.numbers(test, rows)
        holds = np.isfinite(condition) & (condition != 0)
        return condition, [(if_true, holds), (if_false, condition == 0)]

    def _chain(self, term: Term, rows: Integers) -> Floats:
        if term.signs[0] in _COMPARISONS:
            return self._compared(term.signs[0], term.parts[0], term.parts[1], rows)
        if term.signs[0] in "&|":
            return self._joined(term.parts, term.signs[0] == "|", rows)
        found = self.numbers(term.parts[0], rows)
        for sign, part in zip(term.signs, term.parts[1:], strict=True):
            other = self.numbers(part, rows)
            found = _result(_ARITHMETIC[sign](found, other), found, other)
        return found

    def _joined(self, parts: Sequence[Term], decisive: bool, rows: Integers) -> Floats:
        """One part that is true settles an `|`, and one that is false an `&`, whatever the rest."""
        found, unsettled = np.full(len(rows), float(not decisive)), np.arange(len(rows))
        for part in parts:
            values = self.numbers(part, rows[unsettled])
            settles = np.isfinite(values) & ((values != 0) == decisive)
            found[unsettled] = np.where(
                settles, decisive, _result(found[unsettled], found[unsettled], values)
            )
            unsettled = unsettled[~settles]
        return found

    def _compared(self, sign: str, left: Term, right: Term, rows: Integers) -> Floats:
        sides = [_unbracketed(left), _unbracketed(right)]
        if any(map(_is_empty_cell, sides)):
            self._fail(f"nothing compares with {EMPTY}. To find empty cells, write {IS_EMPTY}(…).")
        kinds = {self._kind(side) for side in sides}
        is_quoted = any(side.kind == "text" for side in sides)
        if "date" in kinds and kinds <= {"date", "digits"}:
            return self._compared_as_dates(sign, sides, rows)
        if not is_quoted and kinds != {"text"}:
            if kinds == {"date", "number"}:
                self._fail('dates compare only with dates. Write one in quotes, as "1990-12-31".')
            one, other = (self.numbers(side, rows) for side in sides)
            return _result(_COMPARISONS[sign](one, other), one, other)
        if sign not in _EQUALITIES:
            self._fail(
                f"{sign} needs two numbers or two dates. Write a number without quotes, and a "
                'date as "1990-12-31".'
            )
        return self._compared_as_text(sign, sides, rows)

    def _kind(self, term: Term) -> str:
        """Return "date", "text" or "number"; or "digits" for what is both, as 19901231 is."""
        if term.kind == "text":
            return "date" if self._is_date(term.text) else "text"
        if (index := self._column(term)) is None:
            return "number"
        cells = list(islice(dict.fromkeys(self.table.cells(index)), _SAMPLED_CELLS))
        sample = list(compress(cells, ~self._are_empty(cells)))
        dates = [cell for cell in sample if self._is_date(cell)]
        if not sample:  # It holds nothing, so any comparison can be made.
            return "digits"
        if dates and all(as_text(cell).replace(".", "", 1).isdigit() for cell in dates):
            return "digits"
        return "date" if dates else "number" if any(map(is_value, sample)) else "text"

    def _is_date(self, cell: Cell) -> bool:
        if could_be_date(cell) or is_like_a_date(as_text(cell)):
            return True
        form = self.spec.date_format
        try:
            return form is not None and read_date(as_text(cell), form) is not None
        except InputError:
            return True

    def _compared_as_dates(self, sign: str, sides: list[Term], rows: Integers) -> Floats:
        moments: dict[int, Sequence[datetime | None]] = {}
        form = None
        for i, side in enumerate(sides):
            if (index := self._column(side)) is not None:
                moments[i], form = self._moments(index, rows)
        for i, side in enumerate(sides):
            if i not in moments:
                moments[i] = [self._quoted_moment(side.text, form)] * len(rows)
        holds = [
            math.nan if a is None or b is None else _COMPARISONS[sign](*_in_one_zone(a, b))
            for a, b in zip(moments[0], moments[1], strict=True)
        ]
        return np.array(holds, dtype=float)

    def _moments(self, index: int, rows: Integers) -> tuple[list[datetime | None], str]:
        filled = np.flatnonzero(~self._are_empty(self.table.among(rows).cells(index)))
        part, found = self.table.among(rows[filled]), list[datetime | None]([None] * len(rows))
        try:
            moments, form = read_dates(
                part.cells(index), self.spec.date_format, part.where, part.whole_column(index)
            )
        except InputError as error:
            raise InputError(error.message, self.field) from None
        for row, moment in zip(filled, moments, strict=True):
            found[row] = moment
        return found, form

    def _quoted_moment(self, text: str, form: str | None) -> datetime:
        try:
            moment = read_date(text, form)
        except InputError:
            moment = None
        if moment is None:
            self._fail(f'{quote(text)} is no date, or could be two. Write it as "1990-12-31".')
        return moment

    def _compared_as_text(self, sign: str, sides: list[Term], rows: Integers) -> Floats:
        cells = [self.cells(side, rows) for side in sides]
        one, other = (_spellings(column) for column in cells)
        found = np.asarray(_EQUALITIES[sign](one, other), dtype=float)
        for side, column, opposite in zip(sides, cells, sides[::-1], strict=True):
            if side.kind == "text":
                self._warn_of_spellings(side.text, opposite)
            elif not self.selects:  # But "NA" in quotes may be a label, such as Namibia's.
                found[self._are_empty(column) & (one != other)] = np.nan
        return found

    def _warn_of_spellings(self, text: str, other: Term) -> None:
        if (index := self._column(other)) is None:
            return
        known = dict.fromkeys(_spellings(self.table.whole_column(index)))
        labels, own = list(filter(None, known))[:_MOST_LABELS], _spelling(text)
        names = {
            "field": self.field,
            "text": quote(text),
            "column": quote(self.table.columns[index]),
        }
        if own not in known:
            self.table.warn(catalogue.TEXT_NOT_FOUND(advice=suggest(text, labels), **names))
        elif key := skeleton(own):
            for label in [x for x in labels if x != own and skeleton(x) == key][:1]:
                self.table.warn(catalogue.TEXT_NEARLY_FOUND(other=quote(label), **names))

    def _are_empty(self, cells: Sequence[Cell]) -> Flags:
        markers = {_spelling(marker.strip()) for marker in self.spec.missing}
        empty = {cell for cell in set(cells) if is_missing(cell) or _spelling(cell) in markers}
        return np.array([cell in empty for cell in cells], dtype=bool)

    def _fail(self, reason: str) -> NoReturn:
        raise fault_in(self.formula, reason, self.field)


def _result(values: Any, *ingredients: Floats) -> Floats:
    found = np.array(values, dtype=float)
    found[~np.isfinite(found) | np.isinf(ingredients).any(axis=0)] = np.inf
    found[np.isnan(ingredients).any(axis=0)] = np.nan
    return found


def _as_cells(values: Floats) -> list[Cell]:
    return ["" if math.isnan(x) else x + 0.0 for x in values.tolist()]


def _is_empty_cell(term: Term) -> bool:
    return term.kind == "name" and term.text == EMPTY


def _unbracketed(term: Term) -> Term:
    return _unbracketed(term.parts[0]) if term.kind == "brackets" else term


def _spelling(cell: Cell) -> str:
    return unicodedata.normalize("NFKC", as_text(cell))


def _spellings(cells: Sequence[Cell]) -> NDArray[np.object_]:
    known = {cell: _spelling(cell) for cell in set(cells)}
    return np.array(list(map(known.__getitem__, cells)), dtype=object)


def _in_one_zone(*moments: datetime) -> list[datetime]:
    """A time without a zone is in the other's local time."""
    if all(moment.tzinfo for moment in moments):
        return list(moments)
    return [moment.replace(tzinfo=UTC) for moment in moments]
