"""A model as users write it, and the settings of its parameters."""

from typing import Annotated, Literal

from pydantic import Field

from psml_core import limits
from psml_core.job.schema import Formula, Number, Spec, Text, expecting

NoiseLoadings = Annotated[
    Formula | Annotated[list[Formula], Field(min_length=1, max_length=limits.REACTIONS)],
    expecting(f"an expression, or a list of one for each noise (at most {limits.REACTIONS})"),
]
_Row = Annotated[list[Formula], Field(max_length=limits.STATES)]
Dynamics = Literal["diffusion", "jump"]


class ReactionSpec(Spec):
    rate: Formula
    change: dict[Text, Number] = Field(min_length=1, max_length=limits.STATES)
    noise: Formula | None = None


class ModelSpec(Spec):
    """`reactions` and `drift`, with `diffusion` or `covariance` or neither. Itô sense."""

    states: list[Text] = Field(min_length=1, max_length=limits.STATES)
    parameters: list[Text] = Field([], max_length=limits.PARAMETERS)
    covariates: list[Text] = Field([], max_length=limits.PARAMETERS)
    nonnegative: list[Text] = Field([], max_length=limits.STATES)
    dynamics: Dynamics = "diffusion"
    define: dict[Text, Formula] = Field({}, max_length=limits.DEFINITIONS)
    reactions: list[ReactionSpec] | None = Field(None, min_length=1, max_length=limits.REACTIONS)
    drift: dict[Text, Formula] | None = Field(None, max_length=limits.STATES)
    diffusion: dict[Text, NoiseLoadings] | None = Field(None, max_length=limits.STATES)
    covariance: list[_Row] | None = Field(None, max_length=limits.STATES)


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
    random: Literal["normal", "lognormal"] | None = None

    @property
    def has_value(self) -> bool:
        return (self.start, self.range) != (None, None) or not isinstance(self.fixed, bool | None)
