"""The base of every part of a job: strict fields, and errors that name the one at fault."""

import re
from collections.abc import Iterator
from datetime import date
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)
from pydantic_core import ErrorDetails

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.syntax import Written

# Names the arms of a union in pydantic's error paths; users never wrote it, so it is left out.
ARM = "arm:"


class Spec(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, serialize_by_alias=True
    )


def expecting(description: str) -> WrapValidator:
    """Give a union one complaint in place of one for each of its arms."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"must be {description}, not {quote(value)}") from None

    return WrapValidator(validate)


def _printable(text: str) -> str:
    if any(c < " " or "\ud800" <= c <= "\udfff" for c in text):
        raise ValueError(f"{quote(text)} holds a control character")
    return text


def _kept_if_written(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """pydantic would make it plain text, which has lost its labels."""
    return value if isinstance(value, Written) else handler(value)


_Bounded = Annotated[str, Field(max_length=limits.TEXT_LENGTH)]
Text = Annotated[_Bounded, AfterValidator(_printable)]
Formula = Annotated[
    _Bounded | float,
    expecting(
        "a finite number or an expression in quotes, of up to "
        f"{limits.EXPRESSION_LENGTH:,} characters"
    ),
    WrapValidator(_kept_if_written),
]

# A length of time in words, such as "3 months".
DURATION = re.compile(
    r"\s*(\d{1,9}(?:\.\d+)?) *(second|minute|hour|day|week|month|year)s?\s*", re.I | re.ASCII
)


def constant(text: str) -> float:
    """Compute an expression of numbers, such as "1/12"."""
    # Not at the top: the command and the client start without NumPy.
    from psml_core.expressions.parser import parse

    return float(parse(text, (), "").value)


def _computed(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return constant(value)
    except InputError as error:
        reason = error.message.removesuffix(" There are none to choose from.")
        raise ValueError(f"must be a number, or an expression of numbers alone; {reason}") from None


def _computed_if_constant(value: Any) -> Any:
    try:
        return _computed(value)
    except ValueError:
        return value


def _computed_whole(value: Any) -> Any:
    number = _computed(value)
    return int(number) if isinstance(value, str) and number.is_integer() else number


def _span(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, str) and (words := DURATION.fullmatch(value)) and float(words[1]) > 0:
        return value
    if not 0 < (number := handler(_computed(value))) < 1e100:
        raise ValueError(f"must be above 0 and below 1e100, not {quote(value)}")
    return number


Number = Annotated[float, BeforeValidator(_computed, json_schema_input_type=float | _Bounded)]
NumberOrFormula = Annotated[Formula, BeforeValidator(_computed_if_constant)]
Whole = Annotated[int, BeforeValidator(_computed_whole, json_schema_input_type=int | _Bounded)]
# A length of the model's time; or one in words, which needs dates.
Span = Annotated[
    float | _Bounded, expecting('a number, or a length such as "3 months"'), WrapValidator(_span)
]
# TOML and pandas have dates of their own.
DATE_AS_TEXT = BeforeValidator(lambda value: str(value) if isinstance(value, date) else value)

SpecT = TypeVar("SpecT", bound=Spec)


def validate(spec: type[SpecT], value: object, field: str = "") -> SpecT:
    """Check plain JSON or TOML values against `spec`; `field` is where they stand in a job."""
    _check_size(value, field)
    try:
        return spec.model_validate(value)
    except ValidationError as failure:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        error = min(failure.errors(), key=lambda found: found["type"] != "extra_forbidden")
        path = [part for part in error["loc"] if not str(part).startswith((ARM, "[key]"))]
        where = field + "".join(_segment(part) for part in path)
        raise InputError(_explain(spec, path, error), where.lstrip(".") or None) from None


def _check_size(value: object, field: str) -> None:
    """Before pydantic, which keeps a record of every fault that it finds."""
    left, waiting = limits.JOB_VALUES, [(field, value, 0)]
    while waiting:
        where, part, depth = waiting.pop()
        if not isinstance(part, dict | list):
            continue
        if (left := left - len(part)) < 0:
            raise too_many_values(where.lstrip(".") or None)
        is_named = isinstance(part, dict) and depth < 2
        for key, inner in part.items() if isinstance(part, dict) else enumerate(part):
            waiting.append((where + _segment(key) if is_named else where, inner, depth + 1))


def too_many_values(field: str | None) -> InputError:
    return InputError(
        f"a job may hold up to {limits.JOB_VALUES:,} values, apart from its tables.", field
    )


def _segment(part: str | int) -> str:
    return f"[{part}]" if isinstance(part, int) else "." + quote(part)[1:-1]


def _explain(spec: type[Spec], path: list[str | int], error: ErrorDetails) -> str:
    given = error["input"]
    match error["type"]:
        case "extra_forbidden":
            return f"unknown key. {suggest(str(path[-1]), _keys_at(spec, path[:-1]))}"
        case "missing":
            return "this field is required."
        case "literal_error":
            choices = error["ctx"]["expected"].split("'")[1::2]
            return f"{quote(given)} is not known. {suggest(str(given), choices)}"
        case "value_error":
            return f"{error['ctx']['error']}".rstrip(".") + "."
        case "finite_number":
            return f"must be a finite number, not {quote(given)} (NaN and Infinity are refused)."
        case "model_type" | "dict_type":
            return f"must be an object with named keys, not {quote(given)}."
        case "string_unicode":
            return f"{quote(given)} holds something that is not a character."
        case "string_too_long":
            return f"has {len(given):,} characters; the limit is {error['ctx']['max_length']:,}."
        case "too_long" | "too_short":
            return f"{error['msg'].replace(' after validation', '')}."
    return f"{error['msg'].replace('Input should', 'must')}, not {quote(given)}."


def _keys_at(spec: type[Spec], path: list[str | int]) -> list[str]:
    fields = {field.alias or name: field for name, field in spec.model_fields.items()}
    if not path:
        return list(fields)
    inner, depth = next(_specs_within(fields[str(path[0])].annotation))
    return _keys_at(inner, path[1 + depth :])


def _specs_within(annotation: Any, depth: int = 0) -> Iterator[tuple[type[Spec], int]]:
    """Each Spec in a type, with the number of lists and dicts around it."""
    if isinstance(annotation, type) and issubclass(annotation, Spec):
        yield annotation, depth
    is_container = getattr(annotation, "__origin__", None) in (list, dict)
    for argument in get_args(annotation):
        yield from _specs_within(argument, depth + is_container)
