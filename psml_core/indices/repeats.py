"""Reactions and events, which repeat over the indices that are free in them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from psml_core import limits
from psml_core.errors import InputError, quote
from psml_core.expressions.names import split_name
from psml_core.expressions.syntax import summed_formulas
from psml_core.indices.formulas import Formulas
from psml_core.indices.labels import Positions
from psml_core.job.events import EventSpec
from psml_core.job.model import ReactionSpec

_Formula = str | float


def reactions_of(specs: Sequence[ReactionSpec], formulas: Formulas) -> list[ReactionSpec]:
    """One whose rate is zero is left out, unless it alone makes some state a count."""
    found: list[ReactionSpec] = []
    idle: dict[str, ReactionSpec] = {}
    for number, spec in enumerate(specs):
        field = f"model.reactions[{number}]"
        parts = [spec.rate, spec.noise, *_keys_and_values(spec.change, spec.set)]
        for at in _repeats(parts, spec.where, formulas, field):
            change, replaced = _effects(spec.change, spec.set, [at], formulas, field)
            if spec.change and not (change or replaced):  # It moves a member to where it is.
                continue
            rate = formulas.written(spec.rate, at, f"{field}.rate")
            noise = spec.noise and formulas.written(spec.noise, at, f"{field}.noise")
            parts_now = {"rate": rate, "noise": noise, "change": change, "set": replaced}
            reaction = spec.model_copy(update=parts_now | {"where": None}).numbered(number)
            if rate == 0:
                idle |= dict.fromkeys(change, reaction)
            elif len(found) < limits.REACTIONS:
                found.append(reaction)
            else:
                raise InputError(
                    f"with this one there are more than the limit of {limits.REACTIONS:,} "
                    "reactions. A sum in one rate can take the place of many.",
                    field,
                )
    moved = {state for reaction in found for state in reaction.change}
    found += {id(r): r for state, r in idle.items() if state not in moved}.values()
    if not found:
        raise InputError("none is left once the indices are written out.", "model.reactions")
    return found


def events_of(specs: Sequence[EventSpec], formulas: Formulas) -> list[EventSpec]:
    """The repeats that happen at the same times are one event, which reads the states before it."""
    found: list[EventSpec] = []
    for number, spec in enumerate(specs):
        field, times = f"events[{number}]", [spec.when, *(spec.at or ()), spec.every, spec.lag]
        _check_changes(spec.change, formulas, field)
        groups: dict[tuple[int, ...], list[Positions]] = {}
        when = spec.when if split_name(spec.when or "")[1] else None
        timing = _free([when, *times[1:]], formulas, field)
        parts = [when, *times[1:], *_keys_and_values(spec.change, spec.set)]
        for at in _repeats(parts, spec.where, formulas, field):
            groups.setdefault(tuple(at[name] for name in timing), []).append(at)
        for repeats in groups.values():
            if len(found) == limits.EVENTS:
                raise InputError(
                    f"with this one there are more than the limit of {limits.EVENTS} events. "
                    "Repeats that happen at the same times count as one.",
                    field,
                )
            at = {name: repeats[0][name] for name in timing}
            change, replaced = _effects(spec.change, spec.set, repeats, formulas, field)
            changes = {
                "when": formulas.written(when, at, f"{field}.when") if when else spec.when,
                "at": spec.at and [formulas.written(x, at, f"{field}.at") for x in spec.at],
                "every": spec.every and formulas.written(spec.every, at, f"{field}.every"),
                "lag": spec.lag and formulas.written(spec.lag, at, f"{field}.lag"),
                "change": change,
                "set": replaced,
                "where": None,
            }
            labels = f" ({formulas.indices.described(at)})" * bool(at)
            if change or replaced or not spec.change:
                found.append(spec.model_copy(update=changes).named(field + labels))
    return found


def _keys_and_values(*maps: Mapping[str, _Formula]) -> list[_Formula]:
    return [x for part in maps for pair in part.items() for x in pair]


def _free(parts: Iterable[_Formula | None], formulas: Formulas, field: str) -> list[str]:
    free = {name for part in parts for name in formulas.free_in(part, field)}
    return [name for name in formulas.indices.labels if name in free]


def _repeats(
    parts: list[_Formula | None], where: _Formula | None, formulas: Formulas, field: str
) -> Iterator[Positions]:
    free, indices = _free([*parts, where], formulas, field), formulas.indices
    size = sum(formulas.size_of(part, field) for part in parts)
    formulas.spend(indices.count(free) * (size if where is None else 1), field)
    kept = list(indices.combinations(free))
    if where is not None:
        holds = [formulas.written(where, at, f"{field}.where") for at in kept]
        if any(isinstance(x, str) for x in holds):
            raise InputError(
                "this may read only indices and constants. For a condition on anything else, "
                "use ifelse.",
                f"{field}.where",
            )
        kept = [at for at, x in zip(kept, holds, strict=True) if x]
        formulas.spend(len(kept) * size, field)
    yield from kept


def _effects(
    change: Mapping[str, _Formula],
    replaced: Mapping[str, _Formula],
    repeats: list[Positions],
    formulas: Formulas,
    field: str,
) -> tuple[dict[str, _Formula], dict[str, _Formula]]:
    """Changes of one state add up. Where two entries set a state, the one for its label holds."""
    added: dict[str, list[_Formula]] = {}
    claims: dict[str, dict[tuple[str, str], Positions]] = {}
    for at in repeats:
        for key, formula in change.items():
            state = _state(key, at, formulas, f"{field}.change")
            added.setdefault(state, []).append(
                formulas.written(formula, at, f"{field}.change.{key}")
            )
        for key, formula in replaced.items():
            own = str([at[name] for name in _free([key, formula], formulas, field)])
            claims.setdefault(_state(key, at, formulas, f"{field}.set"), {})[key, own] = at
    values = {}
    for state, claimed in claims.items():
        ranks = {claim: len(formulas.free_in(claim[0], field)) for claim in claimed}
        first, *others = sorted(claimed, key=ranks.__getitem__)
        if others and ranks[others[0]] == ranks[first]:
            raise InputError(f"this gives {quote(state)} more than one value.", f"{field}.set")
        values[state] = formulas.written(replaced[first[0]], claimed[first], f"{field}.set")
    totals = {state: summed_formulas(terms) for state, terms in added.items()}
    return {state: x for state, x in totals.items() if x != 0}, values


def _state(key: str, at: Positions, formulas: Formulas, field: str) -> str:
    found = formulas.written(key, at, field)
    return found if isinstance(found, str) else key


def _check_changes(change: Mapping[str, _Formula], formulas: Formulas, field: str) -> None:
    general = {split_name(key)[0]: key for key in change if formulas.free_in(key, field)}
    for key, formula in change.items():
        if (other := general.get(split_name(key)[0])) and not _free(
            [key, formula], formulas, field
        ):
            raise InputError(
                f"{quote(key)} would be changed once for each repeat of {quote(other)}. Use an "
                "ifelse on the index, or a second event.",
                f"{field}.change",
            )
