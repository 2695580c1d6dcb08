"""A job's indices and constants as lines of MathML, and the indices that a formula leaves free."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from psml_core.arrays import Floats
from psml_core.errors import InputError
from psml_core.expressions.names import as_label, split_name
from psml_core.expressions.parser import SUM, names_in
from psml_core.expressions.syntax import Term
from psml_core.indices.constants import read_constants
from psml_core.indices.expansion import indices_of
from psml_core.job.model import ModelSpec
from psml_core.job.spec import Job
from psml_core.report.typesetting import (
    Line,
    Piece,
    bracketed,
    expression,
    line,
    name,
    node,
    row,
    separated,
    term_of,
)

# The most that are written one by one: labels, a list's numbers, and a matrix's rows or columns.
_MOST_LABELS, _MOST_NUMBERS, _MOST_ROWS = 20, 20, 5


def free_indices(formulas: Iterable[str | float | None], indices: Collection[str]) -> list[str]:
    def within(term: Term) -> set[str]:
        if term.kind == "name":
            base, subscripts = split_name(term.text)
            words = (word for part in subscripts for word in names_in(part))
            return {base, *words}
        found = set[str]().union(*map(within, term.parts))
        is_sum = term.kind == "call" and term.text == SUM and term.parts[1:]
        return found - {term.parts[0].text} if is_sum else found

    found: set[str] = set()
    for formula in formulas if indices else ():
        try:
            found |= within(term_of(formula or 0))
        except InputError:
            continue
    return [index for index in indices if index in found]


def index_lines(spec: ModelSpec) -> Iterator[Line]:
    for index, given in spec.indices.items():
        subject = line("{index} runs over ", index=[name(index)])
        if isinstance(given, str):
            yield subject + line("the same labels as {other}", other=[name(given)])
        elif isinstance(given, int):
            yield [*subject, (False, f"1 to {given:,}")]
        else:
            labels = list(map(as_label, given))
            if len(labels) > _MOST_LABELS:
                labels[5:] = ["…", f"{labels[-1]} ({len(labels):,} labels)"]
            yield [*subject, (False, ", ".join(labels))]


def constant_lines(job: Job, spec: ModelSpec) -> Iterator[Line]:
    """As the job has them in the end, with its changes to parts. None, if they cannot be read."""
    try:
        indices = indices_of(job)
        found = read_constants({"model": spec.constants, "job": job.constants}, indices)
    except InputError:
        return
    wholes = {
        split_name(key)[0]: key
        for key in [*spec.constants, *job.constants]
        if len(indices.in_key(key)) == len(split_name(key)[1])
    }
    for base, key in wholes.items():
        yield _constant(key, found[base].values)


def _constant(key: str, values: Floats) -> Line:
    subject, axes = name(key), [name(x.strip()) for x in split_name(key)[1]]
    if values.min() == values.max():
        return line("{whole}", whole=[subject, "=", _number(values.min())])
    if values.ndim == 1 and values.size <= _MOST_NUMBERS:
        return line("{whole}", whole=[subject, "=", *separated(map(_number, values))])
    if values.ndim == 2 and max(values.shape) <= _MOST_ROWS:
        whole: list[Piece] = [subject, "=", bracketed(node("mtable", *map(_table_row, values)))]
        return line("{whole}, with a row for each {index}", whole=whole, index=axes[:1])
    shape, zeros = " × ".join(f"{n:,}" for n in values.shape), np.count_nonzero(values == 0)
    return line(
        f"{{subject}} holds {shape} numbers from {{low}} to {{high}}"
        + f", of which {zeros:,} are 0" * bool(zeros > 1),
        subject=[subject],
        low=[_number(values.min())],
        high=[_number(values.max())],
    )


def _table_row(values: Sequence[float]) -> Piece:
    return node("mtr", *(node("mtd", _number(value)) for value in values))


def _number(value: float) -> Piece:
    return row(*expression(float(f"{value:.6g}") if value % 1 else float(value)))
