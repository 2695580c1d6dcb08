"""Changes of the states at an instant, as users write them."""

from pydantic import Field

from psml_core import limits
from psml_core.job.schema import Formula, Spec, Text


class EventSpec(Spec):
    """`change` adds to states, or `set` replaces them: `when` a column says so, or `at` times."""

    when: Text | None = None
    at: list[Formula] | None = Field(None, min_length=1, max_length=limits.EVENT_TIMES)
    every: float | None = Field(None, gt=0)
    lag: Formula | None = None
    change: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    set: dict[Text, Formula] = Field({}, max_length=limits.STATES)

    @property
    def formulas(self) -> list[str | float | None]:
        return [*(self.at or ()), self.lag, *self.change.values(), *self.set.values()]
