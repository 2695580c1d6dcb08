"""Which series each row belongs to, and labels that may be one series spelt in two ways."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from psml_core.arrays import Integers
from psml_core.data.dates import as_text
from psml_core.data.table import Table, as_windows_1252, folded, is_missing
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec
from psml_core.results import catalogue

_MOST_WARNINGS = 5
_UNREADABLE = "\ufffd"
# Marks that change a number: 1.5 is not 15, nor -1 the same as 1.
_IN_A_NUMBER = re.compile(r"(?<=\d)\W+(?=\d)|^[-−](?=\d)")


def read_series(table: Table, spec: DataSpec) -> tuple[list[str], Integers]:
    """Labels in an order that does not depend on that of the rows, and each row's label."""
    if spec.series is None:
        return [""], np.zeros(table.rows, dtype=np.int64)
    names = [as_text(cell) for cell in table.cells(table.require(spec.series, "data.series"))]
    if "" in names:
        raise InputError(
            f"{table.where(names.index(''))} has no {quote(spec.series)}. Every row needs its "
            "series; in a spreadsheet, unmerge the cells and fill them down.",
            "data.series",
        )
    return numbered(table, spec.series, names)


def numbered(table: Table, column: str, names: list[str]) -> tuple[list[str], Integers]:
    """The labels among a column's cells, and each row's; -1 for an empty one."""
    # Spellings that differ only in Unicode form or width take the commonest of them.
    forms: dict[str, str] = {}
    counts = Counter(filter(None, names))
    spellings = {
        name: forms.setdefault(unicodedata.normalize("NFKC", name), name)
        for name in sorted(counts, key=lambda name: (-counts[name], name))
    }
    for label, other in islice(_doubtful(list(forms.values()), table), _MOST_WARNINGS):
        row, apart = table.where(names.index(label)), other and f", apart from {quote(other)}"
        row += f", column {quote(column)},"
        warning = catalogue.DOUBTFUL_SERIES(label=quote(label), row=row, other=apart)
        table.warnings.extend([warning] * (warning not in table.warnings))
    labels = sorted(forms.values(), key=_natural)
    numbers = {label: number for number, label in enumerate(labels)}
    return labels, np.array([numbers[spellings[x]] if x else -1 for x in names], dtype=np.int64)


def _doubtful(labels: list[str], table: Table) -> Iterator[tuple[str, str]]:
    """From labels with the commonest first: each doubtful one, and the one it is like, or ""."""
    seen: dict[str, str] = {}
    for label in labels:
        keys = [skeleton(label)]
        if table.code_page_guessed:  # Bytes of another encoding, or stray ones, became letters.
            as_utf8 = as_windows_1252(label.encode("utf-8", "replace"))
            keys += [skeleton(as_utf8), skeleton(label.encode("ascii", "ignore").decode())]
        like = next((seen[key] for key in keys if key in seen), "")
        if _UNREADABLE in label and not like:
            others = [other for other in labels[:1000] if other != label]
            like = "".join(difflib.get_close_matches(label, others, n=1, cutoff=0.5))
        if like or is_missing(label):
            yield label, like
        for key in filter(None, keys):
            seen.setdefault(key, label)


def skeleton(label: str) -> str:
    """Without case, accents, spaces, punctuation and invisible characters."""
    parts = unicodedata.normalize("NFD", _IN_A_NUMBER.sub("=", folded(label)))
    return "".join(
        c
        for c in parts
        if unicodedata.category(c)[0] not in "PZC"
        and c not in "`´\ufffd"
        and not "\u0300" <= c <= "\u036f"
    )


def _natural(label: str) -> tuple[str, str]:
    """Puts 2 before 10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), label), label
