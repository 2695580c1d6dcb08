"""How each observed column relates to the states."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import ZERO, Expr, symbols
from psml_core.errors import InputError, quote, suggest
from psml_core.job import ErrorName, ObservationSpec
from psml_core.model.build import Model
from psml_core.model.measurement import NOISY_ERRORS, NoisyError
from psml_core.model.parser import parse


@dataclass(frozen=True)
class Observation:
    column: str
    text: str
    of: Expr
    error: ErrorName
    increment: bool
    # An exact or rounded column is direct: it pins down the state with this index.
    state: int | None = None
    resolution: float = 0.0
    spread: Expr = ZERO

    @property
    def direct(self) -> bool:
        return self.state is not None

    @property
    def noise(self) -> NoisyError:
        return NOISY_ERRORS[self.error]

    @property
    def field(self) -> str:
        return f"observe.{self.column}"

    def is_linear_in(self, state: str, states: Collection[str]) -> bool:
        slope = jacobian([self.of], [state])[0]
        return symbols(slope).isdisjoint(states) and state not in symbols([self.spread])


def read_observations(
    specs: Mapping[str, ObservationSpec], model: Model, names: Collection[str]
) -> list[Observation]:
    """Exact columns first, then rounded, then noisy: the order in which a step meets them."""
    found = [_read(column, spec, model, names) for column, spec in specs.items()]
    return sorted(found, key=lambda o: (not o.direct, o.error == "rounded", o.state or 0))


def _read(column: str, spec: ObservationSpec, model: Model, names: Collection[str]) -> Observation:
    field = f"observe.{column}"
    noise = NOISY_ERRORS.get(spec.error)
    own_key = noise.spread_key if noise else "resolution" if spec.error == "rounded" else None
    for key in ("resolution", "sd", "size"):
        if key != own_key and getattr(spec, key) is not None:
            raise InputError(
                f"the error {quote(spec.error)} takes no {key}. Remove it, or set `error`.",
                f"{field}.{key}",
            )
    if spec.of is None and column not in model.states:
        raise InputError(
            f"say which state the column measures. {suggest(column, model.states)}", f"{field}.of"
        )
    text = (column if spec.of is None else spec.of).strip()
    of = parse(text, names, f"{field}.of")
    if symbols([of]).isdisjoint(model.states):
        raise InputError(f"{quote(text)} does not depend on any state.", f"{field}.of")
    if noise is None:
        if of.op != "symbol":
            raise InputError(
                f"the error {quote(spec.error)} needs a state, and {quote(text)} is an expression. "
                'Use a noisy error such as "normal" or "poisson", or make it a state.',
                f"{field}.of",
            )
        resolution = (spec.resolution or 1.0) if spec.error == "rounded" else 0.0
        state = model.states.index(of.value)
        return Observation(column, text, of, spec.error, spec.increment, state, resolution)
    spread = ZERO if own_key is None else _spread(spec, own_key, names, field)
    return Observation(column, text, of, spec.error, spec.increment, spread=spread)


def _spread(spec: ObservationSpec, key: str, names: Collection[str], field: str) -> Expr:
    formula = getattr(spec, key)
    if formula is None:
        raise InputError(
            f"the error {quote(spec.error)} needs {key}: a number, or an expression such as a "
            "parameter to estimate.",
            f"{field}.{key}",
        )
    spread = parse(formula, names, f"{field}.{key}")
    if spread.op == "constant" and spread.value <= 0:
        raise InputError(f"must be above zero, not {spread.value:g}.", f"{field}.{key}")
    return spread
