"""The one shape that every generated function has.

    for each pack of paths:
        carried = their initial values
        for each step:
            store `step_stores`; carried = their next values
        store `final_stores`

It is called as f(packs, steps, *buffers), with an address of doubles for each name in `buffers`.
Packs that share what they compute in each step need one called `scratch`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from psml_core.codegen.expr import Expr, nodes, symbol

# Paths move in packs of this many: one AVX-512 vector, or two of AVX2.
LANES = 8


@dataclass(frozen=True)
class Buffer:
    """The argument `name`, as rows of `width` values.

    With `per_step` there is a row for each step. With `per_path` there are rows for each pack,
    and each value is a vector with a lane for each path.
    """

    name: str
    width: int
    per_step: bool = False
    per_path: bool = False

    def row(self) -> list[Expr]:
        return [symbol(Slot(self, index)) for index in range(self.width)]

    def store(self, values: Iterable[Expr]) -> list["Store"]:
        return [(Slot(self, index), value) for index, value in enumerate(values)]


@dataclass(frozen=True)
class Slot:
    buffer: Buffer
    index: int


Store = tuple[Slot, Expr]


@dataclass(eq=False)
class Carried:
    """A value that passes from step to step."""

    initial: Expr
    next: Expr | None = None

    @property
    def following(self) -> Expr:
        return symbol(self) if self.next is None else self.next


@dataclass
class Routine:
    buffers: tuple[str, ...]
    lanes: int = LANES
    # The loop stops one row short, and `final_stores` see that last row.
    last_step_apart: bool = False
    backwards: bool = False
    carried: list[Carried] = field(default_factory=list)
    step_stores: list[Store] = field(default_factory=list)
    final_stores: list[Store] = field(default_factory=list)

    def carry(self, initial: Iterable[Expr]) -> list[Expr]:
        added = [Carried(value) for value in initial]
        self.carried += added
        return [symbol(carried) for carried in added]

    def update(self, current: Sequence[Expr], following: Iterable[Expr]) -> None:
        """Say what symbols from `carry` become at the end of a step."""
        for variable, value in zip(current, following, strict=True):
            variable.value.next = value

    def varying(self) -> set[Carried]:
        """The carried values that can differ between paths."""
        readers: dict[Expr | Carried, list[Expr | Carried]] = defaultdict(list)
        found: list[Expr | Carried] = []
        for carried in self.carried:
            readers[carried.initial].append(carried)
            readers[carried.following].append(carried)
        for node in nodes(x for x in list(readers) if isinstance(x, Expr)):
            for source in (node.value,) if isinstance(node.value, Carried) else node.args:
                readers[source].append(node)
            if isinstance(node.value, Slot) and node.value.buffer.per_path:
                found.append(node)
        for source in found:  # The list grows as it is read.
            found += readers.pop(source, [])
        return {source for source in found if isinstance(source, Carried)}
