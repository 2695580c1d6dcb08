"""A model as users write it, and the settings of its parameters."""

from typing import Annotated, Literal

from pydantic import Field

from psml_core import limits
from psml_core.job.schema import Formula, Number, NumberOrFormula, Spec, Text, expecting

NoiseLoadings = Annotated[
    Formula | Annotated[list[Formula], Field(min_length=1, max_length=limits.REACTIONS)],
    expecting(f"an expression, or a list of one for each noise (at most {limits.REACTIONS})"),
]
_Row = Annotated[list[Formula], Field(max_length=limits.STATES)]
Dynamics = Literal["diffusion", "jump", "map"]
Step = Annotated[Number, Field(gt=0, lt=1e100)]


class ReactionSpec(Spec):
    """With jump dynamics, a `change` may be an expression, and `set` replaces a state."""

    rate: Formula
    change: dict[Text, NumberOrFormula] = Field({}, max_length=limits.STATES)
    set: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    noise: Formula | None = None


class ModelSpec(Spec):
    """`reactions` and `drift`, with `diffusion` or `covariance` or neither, in Itô's sense.

    A map has `next` instead. With a `step`, the chain of such steps is the model.
    """

    states: list[Text] = Field(min_length=1, max_length=limits.STATES)
    parameters: list[Text] = Field([], max_length=limits.PARAMETERS)
    covariates: list[Text] = Field([], max_length=limits.PARAMETERS)
    nonnegative: list[Text] = Field([], max_length=limits.STATES)
    dynamics: Dynamics = "diffusion"
    step: Step | None = None
    define: dict[Text, Formula] = Field({}, max_length=limits.DEFINITIONS)
    reactions: list[ReactionSpec] | None = Field(None, min_length=1, max_length=limits.REACTIONS)
    drift: dict[Text, Formula] | None = Field(None, max_length=limits.STATES)
    diffusion: dict[Text, NoiseLoadings] | None = Field(None, max_length=limits.STATES)
    covariance: list[_Row] | None = Field(None, max_length=limits.STATES)
    next: dict[Text, Formula] | None = Field(None, min_length=1, max_length=limits.STATES)


class ParameterSpec(Spec):
    """`start`, or a `range` for searches to begin in, with optional bounds; or `fixed`.

    It differs between series if it goes `by` a column's labels, or is `random`.
    """

    start: Number | None = None
    range: list[Number] | None = Field(None, min_length=2, max_length=2)
    lower: Number | None = None
    upper: Number | None = None
    fixed: Annotated[
        Number | bool | None, expecting("a finite number, or true to fix it at its start")
    ] = None
    by: Text | None = None
    random: Literal["normal", "lognormal", "gamma", "logitnormal"] | None = None

    @property
    def has_value(self) -> bool:
        return (self.start, self.range) != (None, None) or not isinstance(self.fixed, bool | None)
