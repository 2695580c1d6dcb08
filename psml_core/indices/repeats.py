"""Reactions and events, which repeat over the indices that are free in them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats
from psml_core.errors import InputError, quote
from psml_core.expressions.names import split_name
from psml_core.expressions.syntax import summed_formulas
from psml_core.indices.formulas import Formula, Formulas
from psml_core.indices.labels import Positions
from psml_core.indices.nodes import NUMBER_COST, Node
from psml_core.job.events import EventSpec
from psml_core.job.model import ReactionSpec

_FEWER = "Let it repeat over fewer indices; a sum in one formula can take the place of many."


class _Repeats:
    """The grid of all labels of the `free` indices, and which of its cells `where` keeps."""

    def __init__(
        self,
        spec: ReactionSpec | EventSpec,
        others: Sequence[Formula | None],
        formulas: Formulas,
        field: str,
        named: Iterable[str] = (),
    ) -> None:
        self._spec, self._formulas, self._field = spec, formulas, field
        labels = formulas.indices.labels
        # For each state's key, its own indices.
        self._own = {
            key: node.free if (node := formulas.key_node(key, f"{field}.{part}")) else ()
            for part in ("change", "set")
            for key in getattr(spec, part)
        }
        self._parts = parts = [*others, *spec.change.values(), *spec.set.values()]
        free = {*named, *formulas.free_in([*parts, spec.where], field)}.union(*self._own.values())
        self.free = [name for name in labels if name in free]
        formulas.spend(formulas.indices.count(self.free) * NUMBER_COST, field, _FEWER)
        self._shape = [len(labels[name]) for name in self.free]
        self.kept = self._where()

    def _values(self, node: Node) -> Floats:
        indices = self._formulas.indices
        self._formulas.spend(
            NUMBER_COST * node.cost(indices.count(node.free), indices), self._field, _FEWER
        )
        return node.on_grid(self.free, indices)

    def _where(self) -> Flags:
        where, formulas, field = self._spec.where, self._formulas, f"{self._field}.where"
        if where is None:
            return np.ones(self._shape, dtype=bool)
        node, holds = formulas.node(where, field), np.full(self._shape, np.nan)
        if node is not None and node.lookups is not None:
            holds = np.array(self._values(node), dtype=float)
        unsettled = np.asarray(~np.isfinite(holds))
        formulas.spend(formulas.cost_of([where], unsettled.sum(), field), field, _FEWER)
        for at in self._cells(unsettled):
            if isinstance(value := formulas.written(where, at, field), str):
                raise InputError(
                    "this may read only indices and constants. For a condition on anything else, "
                    "use ifelse.",
                    field,
                )
            holds[tuple(at.values())] = value
        return np.asarray(holds != 0)

    def _cells(self, chosen: Flags) -> list[Positions]:
        return [dict(zip(self.free, cell, strict=True)) for cell in np.argwhere(chosen).tolist()]

    def each(self) -> list[Positions]:
        times = int(self.kept.sum())
        cost = times * len(self._own) + self._formulas.cost_of(self._parts, times, self._field)
        self._formulas.spend(cost, self._field, _FEWER)
        return self._cells(self.kept)

    def states_changed(self) -> list[str]:
        found: list[str] = []
        for key in self._spec.change:
            others = tuple(i for i, name in enumerate(self.free) if name not in self._own[key])
            cells = np.asarray(self.kept.any(axis=others, keepdims=True))
            self._formulas.spend(cells.sum(), self._field, _FEWER)
            found += (self._state(key, at, "change") for at in self._cells(cells))
        return found

    def drop_zeros(self, rate: Formula) -> None:
        """A sparse matrix then costs only its entries that are not zero."""
        node = self._formulas.node(rate, f"{self._field}.rate")
        for sign, factor in node.factors() if node else ():
            if sign == "*" and factor.lookups is not None:
                self.kept = np.asarray(self.kept & (self._values(factor) != 0))

    def _state(self, key: str, at: Positions, part: str) -> str:
        return self._formulas.name(key, at, f"{self._field}.{part}")

    def _written(self, part: str, key: str, at: Positions) -> Formula:
        formula = getattr(self._spec, part)[key]
        return self._formulas.written(formula, at, f"{self._field}.{part}.{key}")

    def change(self, repeats: Sequence[Positions]) -> dict[str, Formula]:
        """Changes of one state add up."""
        added: dict[str, list[Formula]] = {}
        for at in repeats:
            for key in self._spec.change:
                state = self._state(key, at, "change")
                added.setdefault(state, []).append(self._written("change", key, at))
        totals = {state: summed_formulas(terms) for state, terms in added.items()}
        return {state: x for state, x in totals.items() if x != 0}

    def set(self, repeats: Sequence[Positions]) -> dict[str, Formula]:
        """Where two entries set a state, the one with fewer indices holds."""
        claims: dict[str, dict[tuple[object, ...], tuple[str, Positions]]] = {}
        for key, formula in self._spec.set.items():
            read = self._formulas.free_in([formula], self._field)
            for at in repeats:
                claim = key, *(at[name] for name in read)
                claims.setdefault(self._state(key, at, "set"), {})[claim] = key, at
        found = {}
        for state, claimed in claims.items():
            (key, at), *others = sorted(claimed.values(), key=lambda x: len(self._own[x[0]]))
            if others and len(self._own[others[0][0]]) == len(self._own[key]):
                raise InputError(
                    f"this gives {quote(state)} more than one value.", f"{self._field}.set"
                )
            found[state] = self._written("set", key, at)
        return found

    def check_exceptions(self, part: str, repeated: Sequence[str]) -> None:
        """An entry for one label would act again for each of these indices' other labels."""
        entries: Mapping[str, Formula] = getattr(self._spec, part)
        for key, formula in entries.items():
            own = {*self._own[key], *self._formulas.free_in([formula], self._field)}
            for other in entries:
                is_kin = split_name(other)[0] == split_name(key)[0]
                is_wider = set(self._own[key]) < set(self._own[other])
                if is_kin and is_wider and set(repeated) & set(self._own[other]) - own:
                    raise InputError(
                        f"{quote(key)} would be {'changed' if part == 'change' else 'set'} once "
                        f"for each repeat of {quote(other)}. Use an ifelse on the index, or a "
                        "second event.",
                        f"{self._field}.{part}",
                    )


def reactions_of(specs: Sequence[ReactionSpec], formulas: Formulas) -> list[ReactionSpec]:
    """One whose rate is zero is left out, but a state that only those change is still a count."""
    found: list[ReactionSpec] = []
    changed: dict[str, int] = {}
    for number, spec in enumerate(specs):
        field = f"model.reactions[{number}]"
        if not (spec.change or spec.set):
            raise InputError("give change, to say what happens to which state.", f"{field}.change")
        repeats = _Repeats(spec, [spec.rate, spec.noise], formulas, field)
        changed |= dict.fromkeys(repeats.states_changed(), number)
        repeats.drop_zeros(spec.rate)
        # Some may yet drop out, but not so many.
        _check_reactions(int(repeats.kept.sum()) // 2, field)
        for at in repeats.each():
            change, replaced = repeats.change([at]), repeats.set([at])
            if not (change or replaced):  # It moves a member to where it is.
                continue
            if (rate := formulas.written(spec.rate, at, f"{field}.rate")) == 0:
                continue
            noise = spec.noise and formulas.written(spec.noise, at, f"{field}.noise")
            parts = {"rate": rate, "noise": noise, "change": change, "set": replaced, "where": None}
            found.append(spec.model_copy(update=parts).numbered(number))
            _check_reactions(len(found), field)
    moved = {state for reaction in found for state in reaction.change}
    for state in (state for state in changed if state not in moved):
        found.append(ReactionSpec(rate=0.0, change={state: 1.0}).numbered(changed[state]))
    return found


def _check_reactions(count: int, field: str) -> None:
    if count > limits.REACTIONS:
        raise InputError(
            f"with this one there are more than the limit of {limits.REACTIONS:,} reactions. Keep "
            "fewer with `where`, or let a sum in one rate take the place of many.",
            field,
        )


def events_of(specs: Sequence[EventSpec], formulas: Formulas) -> list[EventSpec]:
    """The repeats that happen at the same times are one event, which reads the states before it."""
    found: list[EventSpec] = []
    indices = formulas.indices
    for number, spec in enumerate(specs):
        field, times = f"events[{number}]", [*(spec.at or ()), spec.every, spec.lag]
        # A column's name may have brackets of its own, as "dose [mg]" has.
        named = indices.in_key(spec.when or "")
        timing = [*dict.fromkeys([*named, *formulas.free_in(times, field)])]
        repeats = _Repeats(spec, times, formulas, field, named)
        repeats.check_exceptions("change", repeats.free)
        repeats.check_exceptions("set", timing)
        groups: dict[tuple[int, ...], list[Positions]] = {}
        for at in repeats.each():
            groups.setdefault(tuple(at[name] for name in timing), []).append(at)
        if len(found) + len(groups) > limits.EVENTS:
            raise InputError(
                f"with this one there are more than the limit of {limits.EVENTS} events. Repeats "
                "that happen at the same times count as one.",
                field,
            )
        for group in groups.values():
            at = {name: group[0][name] for name in timing}
            change, replaced = repeats.change(group), repeats.set(group)
            parts = {
                "when": formulas.name(spec.when or "", at, f"{field}.when") if named else spec.when,
                "at": spec.at and [formulas.written(x, at, f"{field}.at") for x in spec.at],
                "every": spec.every and formulas.written(spec.every, at, f"{field}.every"),
                "lag": spec.lag and formulas.written(spec.lag, at, f"{field}.lag"),
                "change": change,
                "set": replaced,
                "where": None,
            }
            labels = f" ({indices.described(at)})" * bool(at)
            if change or replaced or not spec.change:
                found.append(spec.model_copy(update=parts).named(field + labels))
    return found
