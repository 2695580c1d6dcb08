"""Small multiples: which labels and totals get a panel, and where those stand."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from psml_core.report.charts import Chart, Panel, label
from psml_core.results.labelling import EVERY, Labelling

T = TypeVar("T")

_ACROSS, _ROWS_IN_A_SHEET = 4, 5
# Of names with subscripts, and of those without; and the most panels that one name has.
_MOST_NAMES, _MOST_PANELS = 8, _ACROSS * _ROWS_IN_A_SHEET
_Key = tuple[str, ...]


class Cell(NamedTuple):
    """What a panel shows: the quantity with this number."""

    number: int
    axis: str
    title: str = ""


class Layout(NamedTuple):
    """Each block begins a row. `note` says what is left out."""

    blocks: list[list[Cell | None]]
    columns: int
    note: str

    def sheets(self, blocks: list[list[Panel | None]], is_one: bool = False) -> list[Chart]:
        """Return charts of these blocks' panels, with no block split between two."""
        sheets: list[list[Panel | None]] = [[]]
        for block in blocks:
            if sheets[-1] and len(sheets[-1] + block) > _ROWS_IN_A_SHEET * self.columns:
                sheets += [[]] * (not is_one)
            sheets[-1] += block + [None] * (-len(block) % self.columns)
        height = 2.4 if len(sheets[0]) <= self.columns else 1.9 if len(sheets[0]) <= 8 else 1.6
        return [Chart(panels, self.columns, height, scales="y") for panels in sheets]


def title_of(labels: Mapping[str, str]) -> str:
    """A number alone would not say what it counts."""
    words = (f"{i} = {x}" if x.isdigit() else x for i, x in labels.items() if x != EVERY)
    return ", ".join(words)


@dataclass
class _Family:
    """One name's quantities and totals: the number of each, by its labels."""

    axis: str
    indices: tuple[str, ...]
    numbers: dict[_Key, int] = field(default_factory=dict)

    def block(self, most: int) -> tuple[list[_Key | None], str]:
        """Return the labels of up to so many panels, and words for them if they are not all."""
        members = [key for key in self.numbers if EVERY not in key]
        whole = [key for key in self.numbers if set(key) == {EVERY}]
        room = most - len(whole)
        if (table := self._table(members)) and len(self.numbers) <= most:
            return table, ""
        if len(members) <= room:
            return [*members, *whole], ""
        if room < 1 and whole:
            return [*whole], "only the total"
        # Of several indices, each has totals over the others.
        margins = [
            [key for key in self.numbers if key[axis] != EVERY and EVERY in key]
            for axis in range(len(self.indices))
        ]
        if all(margins):
            if sum(map(len, margins)) <= room:
                return [*(key for own in margins for key in own), *whole], "only totals"
            members = margins[0]
        shown = _spaced(members, max(room, 1))
        words = [f"{len(shown)} of {len(members):,} labels"] * (len(shown) < len(members))
        if all(margins):
            words.insert(0, f"only totals by {self.indices[0]}")
        return [*shown, *whole], ", for ".join(words)

    def _table(self, members: list[_Key]) -> list[_Key | None]:
        """Two short indices are rows and columns, with their totals in the margins."""
        if len(self.indices) != 2:
            return []
        first, second = (list(dict.fromkeys(key[i] for key in self.numbers)) for i in (0, 1))
        first, second = (sorted(own, key=EVERY.__eq__) for own in (first, second))
        rows = [[(a, b) for b in second] for a in first]
        if len(second) > _ACROSS:
            rows = [[(a, b) for a in first] for b in second]
        if not members or len(rows) > _ROWS_IN_A_SHEET or len(rows[0]) > _ACROSS:
            return []
        padded = (key for row in rows for key in [*row, *[None] * (_ACROSS - len(row))])
        return [key if key in self.numbers else None for key in padded]

    def cell(self, key: _Key) -> Cell:
        title = title_of(dict(zip(self.indices, key, strict=True)))
        words = [title] * bool(title) + ["total"] * (EVERY in key)
        return Cell(self.numbers[key], self.axis, ", ".join(words))


def _spaced(items: Sequence[T], count: int) -> list[T]:
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[place] for place in places]


class Multiples:
    """`names` has each quantity's name, and what follows that on its axis."""

    def __init__(self, labelling: Labelling, names: Sequence[tuple[str, str]]) -> None:
        families: dict[tuple[str, tuple[str, ...]], _Family] = {}
        self._plain: list[Cell] = []
        for number, (name, suffix) in enumerate(names):
            stem, labels = labelling.parts(name)
            if labels:
                key = stem + suffix, tuple(labels)
                families.setdefault(key, _Family(*key)).numbers[tuple(labels.values())] = number
            else:
                self._plain.append(Cell(number, name + suffix))
        self._families = list(families.values())

    @property
    def has_labels(self) -> bool:
        return bool(self._families)

    @property
    def panels(self) -> int:
        """How many there are if room is no object."""
        blocks = self.layout(_MOST_NAMES * (_MOST_PANELS + 1)).blocks
        return sum(cell is not None for block in blocks for cell in block)

    def without_plain(self) -> "Multiples":
        found = copy(self)
        found._plain = []
        return found

    def layout(self, most: int) -> Layout:
        """Lay out about so many panels. Small families leave their room to the others."""
        families, plain = self._families[:_MOST_NAMES], self._plain[:_MOST_NAMES]
        room, chosen = most - len(plain), {}
        for done, i in enumerate(
            sorted(range(len(families)), key=lambda i: len(families[i].numbers))
        ):
            share = min(room // (len(families) - done), _MOST_PANELS)
            if len(families[i].numbers) > share > _ACROSS:  # Whole rows, or 16 and the total.
                share = 17 if len(families[i].indices) == 1 and share >= 17 else share
                share -= share % _ACROSS * (share < 17)
            chosen[i] = families[i].block(share)
            room -= sum(key is not None for key in chosen[i][0])
        blocks, notes = list[list[Cell | None]](), dict[str, list[str]]()
        for i, family in enumerate(families):
            keys, words = chosen[i]
            blocks.append([family.cell(key) if key else None for key in keys])
            notes.setdefault(words, []).append(label(family.axis))
        if all(len(block) == 1 for block in blocks):
            blocks = [[cell for block in blocks for cell in block]]
        blocks += [[*plain]] * bool(plain)
        said = [f"Of {', '.join(names)}, {words}" for words, names in notes.items() if words]
        if more := len(self._families) + len(self._plain) - len(families) - len(plain):
            said.append(f"{more:,} more name{'s are' if more > 1 else ' is'} left out")
        rows = [block[i : i + _ACROSS] for block in blocks for i in range(0, len(block), _ACROSS)]
        columns = max(i + 1 for row in rows for i, cell in enumerate(row) if cell)
        blocks = [[x for i, x in enumerate(block) if i % _ACROSS < columns] for block in blocks]
        return Layout(blocks, columns, ". ".join(said))
