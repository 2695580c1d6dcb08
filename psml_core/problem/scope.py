"""What the names in a job's formulas stand for, outside its model."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from psml_core.codegen.expr import Expr, symbols
from psml_core.model.definitions import Definitions
from psml_core.model.parameters import Parameter
from psml_core.model.parser import TIME, parse
from psml_core.problem.sources import Sources


@dataclass(frozen=True)
class Scope:
    """A name is a state, a parameter, a definition or the time, and failing those a column."""

    states: list[str]
    parameters: list[Parameter]
    definitions: Definitions
    defined: dict[str, Expr]
    sources: Sources

    @property
    def starts(self) -> dict[str, float]:
        return {parameter.name: parameter.start for parameter in self.parameters}

    @property
    def declared(self) -> list[str]:
        return [*self.states, *self.starts, TIME]

    def columns_in(self, formulas: Iterable[str | float | None]) -> list[str]:
        declared, used = set(self.declared), self.definitions.ingredients(formulas)
        return [name for name in used if name not in declared and self.sources.has(name)]

    def columns_read(self, formulas: Iterable[Expr]) -> list[str]:
        return sorted(symbols(formulas).difference(self.declared))

    def read(self, formula: str | float, field: str, others: Collection[str] = ()) -> Expr:
        """A formula of parameters, columns and `others`."""
        # Columns that are not spelt as here are there to be suggested.
        spare = set(self.sources.columns).difference(self.declared)
        names = dict.fromkeys([*self.starts, *others, *self.columns_in([formula]), *sorted(spare)])
        return parse(formula, names, field, self.defined)
