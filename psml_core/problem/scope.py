"""What the names in a job's formulas stand for, outside its model."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from psml_core.codegen.expr import Expr, symbols
from psml_core.expressions.parser import TIME, names_in, parse
from psml_core.model.definitions import Definitions
from psml_core.model.parameters import Parameter
from psml_core.problem.sources import Sources


@dataclass(frozen=True)
class Scope:
    """A name is a state, a parameter, a definition or the time, and failing those a column."""

    states: list[str]
    parameters: list[Parameter]
    definitions: Definitions
    defined: dict[str, Expr]
    sources: Sources
    # The parameters that differ between series.
    varying: Collection[str] = ()

    @property
    def starts(self) -> dict[str, float]:
        return {parameter.name: parameter.start for parameter in self.parameters}

    @property
    def declared(self) -> list[str]:
        return [*self.states, *self.starts, TIME]

    def columns_in(self, formulas: Iterable[str | float | None]) -> list[str]:
        declared, used = set(self.declared), self.definitions.ingredients(formulas)
        return [name for name in used if name not in declared and self.sources.has(name)]

    def columns_read(self, formulas: Iterable[Expr], with_states: bool = False) -> list[str]:
        """Unless the formulas were read `with_states`, a state's name is a column's."""
        return sorted(symbols(formulas).difference(self.starts, [TIME], self.states * with_states))

    def read(
        self, formula: str | float, field: str, others: Collection[str] = (), may_draw: bool = False
    ) -> Expr:
        """A formula of parameters, columns and `others`."""
        used = self.definitions.ingredients([formula])
        # A definition's states are states, so they cannot be taken for columns.
        defined = [self.defined[name] for name in names_in(formula) if name in self.defined]
        hidden = {TIME} | (symbols(defined) & set(self.states))
        columns = [*filter(self.sources.has, used), *self.sources.columns]
        names = [*self.starts, *others, *(name for name in columns if name not in hidden)]
        states = set(self.states).intersection(others)
        return parse(
            formula, dict.fromkeys(names), field, self.defined, may_draw=may_draw, states=states
        )
