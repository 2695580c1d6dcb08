"""Named expressions. Each is parsed once, and shared by the formulas that use it."""

from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from psml_core import limits
from psml_core.codegen.expr import Expr, nodes
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import check_name, names_in, parse

Formulas = Mapping[str, str | float]


class Definitions:
    """`groups` has each `define` under its field's path, such as the model's and the job's."""

    def __init__(self, groups: Mapping[str, Formulas]) -> None:
        self._texts: dict[str, str | float] = {}
        self._fields: dict[str, str] = {}
        for group, formulas in groups.items():
            for name, formula in formulas.items():
                field = f"{group}.{quote(name)[1:-1]}"
                if not getattr(formula, "field", None):  # A sum's vector has a name of ours.
                    check_name(name, field, may_have_labels=True)
                if name in self._fields:
                    raise InputError(f"this is defined already, in {self._fields[name]}.", field)
                self._texts[name], self._fields[name] = formula, field

    def __contains__(self, name: str) -> bool:
        return name in self._texts

    def ingredients(self, formulas: Iterable[str | float | None]) -> list[str]:
        """The other names that these formulas use, directly or through definitions."""
        found = list(dict.fromkeys(name for formula in formulas for name in names_in(formula)))
        seen = set(found)
        for name in found:  # The list grows as it is read.
            found += (
                new := [n for n in dict.fromkeys(names_in(self._texts.get(name))) if n not in seen]
            )
            seen.update(new)
        return [name for name in found if name not in self]

    @property
    def all_ingredients(self) -> list[str]:
        return self.ingredients(self._texts.values())

    def resolve(
        self, states: Collection[str], declared: Collection[str], others: Collection[str] = ()
    ) -> dict[str, Expr]:
        """Each as a graph of the names `declared`, which none may take, and of `others`."""
        names, declared, states = dict.fromkeys([*declared, *others]), {*declared}, {*states}
        found: dict[str, Expr] = {}
        operations: set[Expr] = set()
        for name in self._in_order():
            field = self._fields[name]
            if name in declared:
                raise InputError("a state, a parameter or a covariate has this name.", field)
            found[name] = parse(
                self._texts[name], names, field, found, may_draw=True, states=states
            )
            operations.update(list(nodes([found[name]], known=operations)))
            if len(operations) > limits.DEFINED_OPERATIONS:
                raise InputError(
                    f"the definitions hold more than the limit of {limits.DEFINED_OPERATIONS:,} "
                    "operations.",
                    field,
                )
        return found

    def _in_order(self) -> list[str]:
        uses = {
            name: [n for n in names_in(text) if n in self] for name, text in self._texts.items()
        }
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(
                f"the definitions form a cycle: {' uses '.join(map(quote, cycle))}.",
                self._fields[cycle[0]],
            ) from None
