"""Changes of the states at an instant, as users write them."""

from typing import Annotated, Self

from pydantic import Field, PrivateAttr

from psml_core import limits
from psml_core.job.data import DataSpec
from psml_core.job.schema import DATE_AS_TEXT, Formula, Spec, Text


class EventSpec(Spec):
    """`change` adds to states, or `set` replaces them: `when` a column says so, or `at` times."""

    when: Text | None = None
    at: list[Annotated[Formula, DATE_AS_TEXT]] | None = Field(
        None, min_length=1, max_length=limits.EVENT_TIMES
    )
    every: Formula | None = None
    lag: Formula | None = None
    change: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    set: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    # A condition on its indices.
    where: Formula | None = None
    # For a repeat over indices: the field that the user wrote, and its labels.
    _name: str | None = PrivateAttr(None)

    def named(self, name: str) -> Self:
        self._name = name
        return self

    def field(self, number: int) -> str:
        return self._name or f"events[{number}]"

    @property
    def formulas(self) -> list[str | float | None]:
        times = [*(self.at or ()), self.every, self.lag]
        return [*times, *self.change.values(), *self.set.values()]


def default_events(of_model: list[EventSpec], data: DataSpec) -> list[EventSpec]:
    """A NONMEM data set's doses take the place of those that a model reads from a column."""
    return [event for event in of_model if event.when is None or data.nonmem is None]
