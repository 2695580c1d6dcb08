"""How each observed column relates to the states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import ZERO, Expr, change, substitute, symbol, symbols, where
from psml_core.errors import InputError, quote, suggest, unknown
from psml_core.job.spec import ObservationSpec
from psml_core.model.measurement import ERRORS
from psml_core.model.measurement.base import DirectError, NoisyError
from psml_core.model.measurement.direct import Rounded
from psml_core.model.model import Model, Rewriter

EXPECTED = "expected"
# Symbols: what an increment counts from, and 1 in a gap that begins a total's period.
BASELINE, ANEW = "the baseline", "counting anew"

# From a formula, its field, and the further names that it may use.
Reader = Callable[[str | float, str, list[str]], Expr]


@dataclass(frozen=True)
class Observation:
    column: str
    text: str
    error: DirectError | NoisyError
    # For a direct error: the index of the state that the column gives.
    state: int | None
    # As the error takes them; an increment's are in terms of BASELINE too.
    mean: Expr
    settings: list[Expr]
    # For an increment: what it is the change of.
    counted: Expr | None
    accumulates: bool
    # The states whose running total is read where their change might have been meant, by key.
    totals_read: dict[str, str]
    limits: dict[str, Expr]
    # Whether it is an exact count of a map, which has a probability and not a density.
    is_count: bool = False
    # Whether it is a map's nonnegative state, whose exact 0 stands for anything from there down.
    is_floored: bool = False

    @property
    def direct(self) -> bool:
        return self.state is not None

    @property
    def resolution(self) -> float:
        """The width of a value's cell; 0 where the likelihood is a density."""
        return self.error.resolution or float(self.is_count)

    @property
    def increment(self) -> bool:
        return self.counted is not None

    @property
    def formulas(self) -> list[Expr]:
        return [self.mean, *self.settings]

    @cached_property
    def reads(self) -> set[str]:
        return symbols(self.formulas)

    @property
    def field(self) -> str:
        return f"observe.{self.column}"

    def rewritten(self, rewrite: Rewriter) -> "Observation":
        mean, *settings = rewrite(self.formulas)
        counted = None if self.counted is None else rewrite([self.counted])[0]
        return replace(self, mean=mean, settings=settings, counted=counted)

    def memories(self, states: list[str]) -> dict[str, str]:
        """By state, the further state that holds its value from when this total's period began."""
        if not self.accumulates or self.counted is None:
            return {}
        read = symbols([self.counted])
        return {state: f"{state} at the last {self.column}" for state in states if state in read}

    def baseline(self, states: list[str]) -> Expr:
        """In terms of the states at a gap's start."""
        begun = {
            state: where(symbol(ANEW) > 0, symbol(state), symbol(memory))
            for state, memory in self.memories(states).items()
        }
        return ZERO if self.counted is None else substitute([self.counted], begun)[0]

    def reads_only_changes_of(self, state: str, states: list[str]) -> bool:
        if self.counted is None or state not in symbols([self.counted]):
            return False
        slope = jacobian([self.counted], [state])[0]
        return symbols(slope).isdisjoint(states) and state not in self.totals_read.values()


def read_observations(
    specs: Mapping[str, ObservationSpec], model: Model, read: Reader, has_own_expected: bool
) -> list[Observation]:
    """Exact columns first, then rounded, then noisy: the order in which a step meets them."""
    found = [_read(c, spec, model, read, has_own_expected) for c, spec in specs.items()]
    return sorted(found, key=lambda o: (not o.direct, not o.error.is_exact, o.state or 0))


def _read(
    column: str, spec: ObservationSpec, model: Model, read: Reader, has_own_expected: bool
) -> Observation:
    field = f"observe.{column}"
    kind = _error_of(spec, field)
    if spec.of is None and column not in model.states:
        raise InputError(
            f"say which state the column measures. {suggest(column, model.states)}", f"{field}.of"
        )
    formula = column if spec.of is None else spec.of
    text = str(formula).strip()
    of = read(formula, f"{field}.of", [])
    written = {key: _setting(spec, key, read, field) for key in kind.keys}
    baseline = symbol(BASELINE) if spec.increment else ZERO
    expected = (
        {} if has_own_expected else {EXPECTED: of if kind.counted_key else change(of, baseline)}
    )
    settings = dict(zip(written, substitute(written.values(), expected), strict=True))
    counted = settings[kind.counted_key] if kind.counted_key else of
    if spec.increment and kind.counted_key and symbols([counted]).isdisjoint(model.states):
        raise InputError(
            f"with an increment the trials are the change in {kind.counted_key}, which must depend "
            "on a state. For trials in a column, give each row's own and remove the increment.",
            f"{field}.{kind.counted_key}",
        )
    # Without an increment the state may be in the spread alone, as in stochastic volatility.
    if symbols([of, counted, *([] if spec.increment else settings.values())]).isdisjoint(
        model.states
    ):
        raise InputError(f"{quote(text)} does not depend on any state.", f"{field}.of")
    is_direct = issubclass(kind, DirectError)
    if is_direct and of.op != "symbol":
        raise InputError(
            f"the error {quote(spec.error)} needs a state, and {quote(text)} is an expression. "
            'Use a noisy error such as "normal" or "poisson", or make it a state.',
            f"{field}.of",
        )
    if kind.is_exact and model.jumps and of.value not in model.diffusing:
        if of.value not in model.jumping:
            raise InputError(
                f"with jump dynamics only a count or a state with a `diffusion` can be exact, and "
                f"{quote(text)} is neither. "
                'Use "rounded" or a noisy error.',
                f"{field}.error",
            )
        kind = Rounded  # Of a whole number that is the same thing, and a probability.
    floored = of.value in model.nonnegative and not spec.increment
    error = kind(spec.resolution or kind.default_resolution, floored)
    is_count = kind.is_exact and model.is_count(model.states.index(of.value))
    totals = symbols([counted]) & set(model.states) if spec.increment else set()
    others = {
        key: x for key, x in ({"of": of} | written).items() if key != (kind.counted_key or "of")
    }
    return Observation(
        column,
        text,
        error,
        model.states.index(of.value) if is_direct else None,
        *error.terms(of, list(settings.values()), baseline),
        counted=counted if spec.increment else None,
        accumulates=spec.increment == "accumulate",
        totals_read={k: min(used) for k, x in others.items() if (used := totals & symbols([x]))},
        limits={
            key: read(formula, f"{field}.{key}", [])
            for key, formula in (("below", spec.below), ("above", spec.above))
            if formula is not None
        },
        is_count=is_count,
        is_floored=kind.is_exact and model.is_map and floored and not is_count,
    )


def _error_of(spec: ObservationSpec, field: str) -> type[DirectError | NoisyError]:
    if (kind := ERRORS.get(spec.error)) is None:
        raise unknown(spec.error, ERRORS, f"{field}.error")
    for key in spec.settings:
        if key not in kind.keys + ("resolution",) * kind.takes_resolution:
            raise InputError(
                f"the error {quote(spec.error)} takes no {key}. Remove it, or set `error`.",
                f"{field}.{key}",
            )
    return kind


def _setting(spec: ObservationSpec, key: str, read: Reader, field: str) -> Expr:
    formula = getattr(spec, key)
    if formula is None:
        raise InputError(
            f"the error {quote(spec.error)} needs {key}: a number, or an expression such as a "
            "parameter to estimate.",
            f"{field}.{key}",
        )
    setting = read(formula, f"{field}.{key}", [EXPECTED])
    if setting.op == "constant" and setting.value <= 0:
        raise InputError(f"must be above zero, not {setting.value:g}.", f"{field}.{key}")
    return setting
