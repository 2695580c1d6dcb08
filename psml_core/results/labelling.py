"""Which index each label of a result's names belongs to, and the totals that those names have."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from psml_core.expressions.names import labelled, split_name
from psml_core.results.records import Record

# In a total's name, it stands for the labels that were added up.
EVERY = "*"


class Parts(NamedTuple):
    """A name without its indices' labels, and those by index. A label of `by` stays in `stem`."""

    stem: str
    labels: dict[str, str]


class Labelling(Record):
    """Each index's `labels`, and the `names` that have subscripts, as in "E[a,k]"."""

    labels: dict[str, list[str]] = {}
    names: list[str] = []

    @cached_property
    def _axes(self) -> dict[str, list[tuple[str, ...]]]:
        found: dict[str, list[tuple[str, ...]]] = {}
        for base, axes in sorted(map(split_name, self.names), key=lambda name: -len(name[1])):
            found.setdefault(base, []).append(axes)
        return found

    @cached_property
    def _known(self) -> dict[str, set[str]]:
        return {index: {*labels, EVERY} for index, labels in self.labels.items()}

    def parts(self, name: str) -> Parts:
        base, labels = split_name(name)
        for axes in self._axes.get(base, ()):
            own = dict(zip(axes, labels, strict=False))
            if len(own) == len(axes) and all(x in self._known.get(i, ()) for i, x in own.items()):
                return Parts(labelled(base, labels[len(axes) :]), own)
        return Parts(name, {})

    def totals(self, names: Iterable[str]) -> dict[str, list[int]]:
        """Return each total's name, and the places of the names that it adds up.

        There is one over all of a name's indices and, if it has several, one for each label.
        """
        found: dict[str, list[int]] = {}
        for place, name in enumerate(names := list(names)):
            stem, labels = self.parts(name)
            for kept in [*labels] * (len(labels) > 1) + [""] * bool(labels):
                own = (x if index == kept else EVERY for index, x in labels.items())
                found.setdefault(labelled(stem, own), []).append(place)
        taken = set(names)
        return {name: places for name, places in found.items() if name not in taken}
