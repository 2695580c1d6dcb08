"""The parameters of a job: which are estimated, from where, and within what bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from psml_core.errors import InputError
from psml_core.job.model import ParameterSpec


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False
    # Where searches may begin.
    range: tuple[float, float] | None = None
    # Whether it is one label's value; or the sd of a random parameter, which may well be zero.
    is_labelled: bool = False
    is_spread: bool = False

    @property
    def is_positive(self) -> bool:
        """Whether its natural scale is the logarithm."""
        return self.lower >= 0 and self.start > 0 and not self.is_spread


def resolve_parameters(
    names: Sequence[str], given: Mapping[str, ParameterSpec], defaults: Mapping[str, ParameterSpec]
) -> list[Parameter]:
    nothing = ParameterSpec()
    return [resolve(name, given.get(name, nothing), defaults.get(name, nothing)) for name in names]


def with_default(given: ParameterSpec, default: ParameterSpec) -> ParameterSpec:
    """A bound given as null lifts the default's, and a start frees what the default fixes."""
    replaced = {"fixed"} if given.has_value else set()
    replaced |= {"start"} if given.range is not None else set()
    settings = default.model_dump(exclude_unset=True, exclude=replaced)
    return ParameterSpec(**settings | given.model_dump(exclude_unset=True))


def resolve(name: str, given: ParameterSpec, default: ParameterSpec) -> Parameter:
    field = f"parameters.{name}"
    spec = with_default(given, default)
    start = spec.start if spec.fixed is None or isinstance(spec.fixed, bool) else spec.fixed
    if start is None and spec.range is not None and spec.fixed is not True:
        start = sum(spec.range) / 2
    if start is None:
        raise InputError('give a value, as {"start": …}, {"range": […, …]} or {"fixed": …}.', field)
    lower = -math.inf if spec.lower is None else spec.lower
    upper = math.inf if spec.upper is None else spec.upper
    if lower >= upper:
        raise InputError(
            f"lower ({lower:g}) must be below upper ({upper:g}). To hold a value, use fixed.", field
        )
    if spec.range is not None and not lower <= spec.range[0] < spec.range[1] <= upper:
        raise InputError(
            f"must rise, and lie within the bounds, {lower:g} to {upper:g}.", f"{field}.range"
        )
    fixed = spec.fixed is not None and spec.fixed is not False
    if not lower <= start <= upper:
        what = "fixed value" if fixed else "start" if given.start is not None else "default start"
        raise InputError(
            f"the {what} {start:g} is outside its bounds, {lower:g} to {upper:g}.", field
        )
    return Parameter(
        name,
        start,
        lower,
        upper,
        fixed,
        None if spec.range is None else (spec.range[0], spec.range[1]),
    )
