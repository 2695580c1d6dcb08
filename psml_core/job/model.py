"""A model as users write it, and the settings of its parameters."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, PrivateAttr, Tag

from psml_core import limits
from psml_core.job.schema import ARM, Formula, Number, NumberOrFormula, Spec, Text, expecting

_OF_NOISES = Field(min_length=1, max_length=limits.REACTIONS)
NoiseLoadings = Annotated[
    Formula | Annotated[list[Formula], _OF_NOISES] | Annotated[dict[Text, Formula], _OF_NOISES],
    expecting(
        "an expression; or one for each noise, in a list or by the noises' names (at most "
        f"{limits.REACTIONS:,})"
    ),
]
IndexSpec = Annotated[
    Annotated[int, Field(ge=1, le=limits.INDEX_LABELS)]
    | Annotated[list[Text | float], Field(min_length=1, max_length=limits.INDEX_LABELS)]
    | Text,
    expecting(f"a list of labels, a count up to {limits.INDEX_LABELS:,}, or another index's name"),
]
_Row = Annotated[list[Formula], Field(max_length=limits.STATES)]
Dynamics = Literal["diffusion", "jump", "map"]
Step = Annotated[Number, Field(gt=0, lt=1e100)]


class LabelledTable(Spec):
    """Its first column holds labels, and so does its header if it is a matrix."""

    path: Text | None = None
    csv: str | None = Field(None, max_length=limits.FILE_BYTES)
    # For a constant with one index, if the table has several.
    column: Text | None = None
    # If not, it holds only numbers, in the order of the indices.
    has_labels: bool = True
    # For what the file itself does not settle.
    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None


def _form(value: Any) -> str:
    depth = 0
    while isinstance(value, list) and depth < 3:
        value, depth = value[0] if value else 0, depth + 1
    return ARM + ("table" if isinstance(value, dict | LabelledTable) and not depth else str(depth))


_BY_LABEL = Field(max_length=limits.INDEX_LABELS)
_Vector = Annotated[list[Number], _BY_LABEL]
_Matrix = Annotated[list[_Vector], _BY_LABEL]
ConstantSpec = Annotated[
    Annotated[Number, Tag(ARM + "0")]
    | Annotated[_Vector, Tag(ARM + "1")]
    | Annotated[_Matrix, Tag(ARM + "2")]
    | Annotated[list[_Matrix], _BY_LABEL, Tag(ARM + "3")]
    | Annotated[LabelledTable, Tag(ARM + "table")],
    Discriminator(_form),
]


class ReactionSpec(Spec):
    """With jump dynamics, a `change` may be an expression, and `set` replaces a state.

    It repeats over the indices that are free in it, wherever `where` holds.
    """

    rate: Formula
    change: dict[Text, NumberOrFormula] = Field({}, max_length=limits.STATES)
    set: dict[Text, Formula] = Field({}, max_length=limits.STATES)
    noise: Formula | None = None
    where: Formula | None = None
    # For a repeat: the place in the list of what the user wrote.
    _number: int | None = PrivateAttr(None)

    def numbered(self, number: int) -> Self:
        self._number = number
        return self

    def place(self, number: int) -> str:
        return f"reactions[{number if self._number is None else self._number}]"


class ModelSpec(Spec):
    """`reactions` and `drift`, with `diffusion` or `covariance` or neither, in Itô's sense.

    A map has `next` instead. With a `step`, the chain of such steps is the model.
    """

    indices: dict[Text, IndexSpec] = Field({}, max_length=limits.INDICES)
    constants: dict[Text, ConstantSpec] = Field({}, max_length=limits.PARAMETERS)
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


def listed_in(indices: Mapping[str, IndexSpec], name: str) -> IndexSpec:
    """Return an index's labels or count, through any other index that it names; or else `name`."""
    found: IndexSpec = name
    for _ in indices:
        found = indices.get(found, found) if isinstance(found, str) else found
    return found
