"""A first job for a table and a model, from their names and values: for `init` and the page."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psml_core.arrays import Floats
from psml_core.data.nonmem import is_nonmem
from psml_core.data.panel import Panel
from psml_core.data.preview import observable_columns, preview
from psml_core.data.reading import read_table
from psml_core.data.reshaping import reshaped
from psml_core.data.table import folded
from psml_core.errors import PsmlError
from psml_core.expressions.names import renamed, split_name
from psml_core.expressions.syntax import NAME
from psml_core.indices.expansion import indices_of
from psml_core.indices.labels import Indices
from psml_core.job.data import DataSpec
from psml_core.job.files import File
from psml_core.job.spec import parse_job
from psml_core.model.builtins import Builtin, Template
from psml_core.plan.labelled_guess import gathered, guess_pivot, measured_by, relabelled
from psml_core.plan.plan import Plan, read_panel
from psml_core.problem.grid import OFF_STEP

Part = dict[str, Any]
_DOSE, _SMALL_SD = 100, 0.001
_LOGARITHM = re.compile("(?<![a-z])(log|ln)")
# Compartments that an outbreak starts without.
_EMPTY = ("E", "R", "C")


def guess_data(file: File, spec: DataSpec) -> Part:
    """The time and the series, where `spec` has no time yet."""
    given = spec.model_dump(exclude_unset=True)
    if spec.time is not None or spec.dt is not None:
        return given
    found = preview(read_table(file.content, file.name, spec), spec)
    guessed = {"time": found.time, "time_unit": found.time_unit, "series": found.series}
    guessed = {key: value for key, value in guessed.items() if value is not None}
    return (guessed if found.time else {"dt": 1, **guessed}) | given


def guess_job(
    template: Template, file: File, spec: DataSpec, given: Part | None = None
) -> tuple[Part, str | None]:
    """Its parts but for the model; and why it is refused, if no guess would run.

    `given` has the job's own `indices` and `constants`.
    """
    given = given or {}
    data, labels = _with_labels(template, file, guess_data(file, spec), given)
    own = parse_job({"model": template.model, "data": {}} | given | labels)
    indices = indices_of(own)
    if spec.nonmem is None and "dt" not in data and _looks_like_nonmem(file, spec):
        data["nonmem"] = {"compartments": list(template.model.states)}
    panel = read_panel(DataSpec(**data | {"path": file.name, "dataset": None}), file.content, None)
    refusals = []
    for is_wary in (False, True):
        made_up = {f"constants.{key}": x for key, x in labels.get("constants", {}).items()}
        guess = _Guess(template, panel, indices, is_wary, placeholders=made_up)
        job = {"data": data} | labels | guess.job(made_up_dt=spec.dt is None)
        whole = given | job | {"model": template.model, "data": panel.spec, "seed": 1}
        try:
            Plan(template.written_into(parse_job(whole)), file.content).preflight()
        except PsmlError as error:
            refusals.append((job, str(error)))
        else:
            return job, None
    return refusals[0]


def _with_labels(template: Template, file: File, data: Part, given: Part) -> tuple[Part, Part]:
    """Return the data with any pivot; and new indices and constants, if a built-in needs them."""
    indices = indices_of(parse_job({"model": template.model, "data": {}} | given))
    if not indices.labels:
        return data, {}
    spec = DataSpec(**data)
    table, found = reshaped(read_table(file.content, file.name, spec), spec), {}
    if (pivot := guess_pivot(table, spec, indices)) is None:
        if isinstance(template, Builtin) and not given:
            found = relabelled(table, spec, template.model)
        pivot = found.pop("pivot", None)
    if pivot is not None:
        data = {key: x for key, x in data.items() if (key, x) != ("series", pivot)}
        data["pivot"] = pivot
    return data, found


def _looks_like_nonmem(file: File, spec: DataSpec) -> bool:
    return is_nonmem(reshaped(read_table(file.content, file.name, spec), spec))


@dataclass
class _Guess:
    """One that `is_wary` takes no column as exact, so that any path can explain the data."""

    template: Template
    panel: Panel
    indices: Indices
    is_wary: bool
    observe: Part = field(default_factory=dict)
    initial: Part = field(default_factory=dict)
    parameters: Part = field(default_factory=dict)
    placeholders: Part = field(default_factory=dict)

    def __post_init__(self) -> None:
        model, spec = self.template.model, self.panel.spec
        inputs = [
            spec.time,
            spec.series,
            *model.covariates,
            *(e.when for e in self.template.events),
        ]
        inputs += [f"{state}0" for state in model.states]
        unusable = {folded(name) for name in inputs if name}
        self.numeric = gathered(
            observable_columns(self.panel), self.panel, model.states, self.indices
        )
        self.is_wary |= self.panel.dosing is not None
        self.measured = {c: x for c, x in self.numeric.items() if folded(c) not in unusable}
        self.builtin = self.template if isinstance(self.template, Builtin) else None

    def job(self, made_up_dt: bool) -> Part:
        if made_up_dt and self.panel.spec.dt is not None:
            self.placeholders["data.dt"] = self.panel.spec.dt
        for column, state in self._matches().items():
            state = measured_by(column, state, self.indices)
            if self.builtin and (usual := self.builtin.observation) is not None:
                self.observe[column] = usual.model_dump(exclude_unset=True)
            elif self._is_raw(column, state):
                self._observe_raw(column, state)
            else:
                self._observe(column, state)
        events = self._doses() | self._step()
        self._start_states()
        for name in self.template.model.covariates:
            if self.panel.find(name) is None and name not in self.numeric:
                self.parameters[name] = {"fixed": self._made_up(f"parameters.{name}.fixed", 0.1)}
        parts = {"observe": self.observe, "initial": self.initial, "parameters": self.parameters}
        parts |= {"placeholders": self.placeholders}
        return {key: part for key, part in parts.items() if part} | events

    def _matches(self) -> dict[str, str]:
        """Columns and their states: by name, or else the columns that vary most, in order."""
        states, measured = self.template.model.states, self.measured
        if named := {c: s for s in states for c in measured if folded(c) == folded(s)}:
            return named
        if self.panel.dosing is not None:  # The first DVID is usually the drug itself.
            seen = self.builtin and self.builtin.seen
            state = seen or ("central" if "central" in states else states[-1])
            return dict.fromkeys(list(measured)[:1], state)
        if named := {
            c: s for s in states for c in measured if folded(c).endswith(f"[{folded(s)}]")
        }:
            return named
        varied = sorted(measured, key=lambda column: -len(np.unique(measured[column])))
        varied = [column for column in varied if self.indices.in_key(column)] or varied
        if self.builtin and self.builtin.seen is not None:
            return dict.fromkeys(varied[:1], self.builtin.seen)
        largest = sorted(varied[: len(states)], key=lambda column: -np.nanmean(measured[column]))
        return dict(zip(largest, states, strict=False))

    def _is_raw(self, column: str, state: str) -> bool:
        """Whether the state is its logarithm."""
        is_named = folded(column) == folded(state) or _LOGARITHM.search(folded(column))
        is_positive = np.nanmin(self.measured[column]) > 0
        return bool(self.builtin and self.builtin.is_log and is_positive and not is_named)

    def _observe_raw(self, column: str, state: str) -> None:
        """Only a state can be exact, so it gets a small error."""
        values, sd = self.measured[column], _SMALL_SD
        if "." not in column:  # A placeholder's field is split at its dots.
            self._made_up(f"observe.{column}.sd", sd)
        self.observe[column] = {"of": f"exp({state})", "error": "lognormal", "sd": sd}
        if NAME.fullmatch(column) and not np.isnan(values[self.panel.offsets[:-1]]).any():
            self.initial[state] = f"log({column})"
        else:
            self._estimate_start(state, np.log(values))

    def _observe(self, column: str, state: str) -> None:
        model, values = self.template.model, self.measured[column]
        present = values[~np.isnan(values)]
        are_counts = bool(((present % 1 == 0) & (present >= 0)).all())
        steps = np.concatenate([np.diff(x[~np.isnan(x)]) for x in self._by_series(values)])
        base = _base(state)
        is_increment = base == "C" and bool(steps.size and (steps < 0).mean() > 0.2)
        # A count of one compartment among several is a report, unless it bears that name.
        is_report = bool(model.reactions) and folded(column) != folded(state) and base != "C"
        is_ode = not (model.reactions or model.diffusion or model.covariance or model.next)
        if not (self.is_wary or is_increment or is_report or is_ode or state not in model.states):
            error = "rounded" if are_counts else "exact"
            if are_counts and model.next:  # A map's paths would seldom meet a cell by chance.
                error = "poisson"
            self.observe[column] = {"of": state, "error": error}
        else:
            error, key, start = "normal", "sd", _rough(present.std() / 4) or 1
            if are_counts and base in [*map(_base, model.nonnegative), "C"]:
                error, key, start = "negbin", "size", 5
            name = key if len(self._matches()) == 1 else f"{key}_{base}"
            name += "_obs" * (name in [*model.parameters, *model.states])
            self.observe[column] = {"of": state, "error": error, key: name}
            self.observe[column] |= {"increment": True} if is_increment else {}
            self.parameters[name] = {"start": start, "lower": 0}
        if self.builtin and self.builtin.level and present.mean() > 0:
            self.parameters[self.builtin.level] = {"start": _rough(present.mean())}

    def _step(self) -> Part:
        """A map whose own step does not suit the rows takes one step between the nearest two."""
        model = self.template.model
        if model.next is None:
            return {}
        gaps = np.concatenate(list(map(np.diff, self._by_series(self.panel.time))))
        gaps = gaps[gaps > 0]
        steps = gaps / (model.step or 1)
        if np.allclose(steps, steps.round().clip(1), rtol=0, atol=OFF_STEP):
            return {}
        return {"step": self._made_up("step", float(f"{gaps.min():.12g}"))}

    def _doses(self) -> Part:
        """A dose in every row of a series is one dose, at its start."""
        if (nonmem := self.panel.spec.nonmem) is not None:
            self.initial |= {s: 0 for s in nonmem.compartments if s not in self.template.initial}
            return {"events": []} if self.template.events else {}
        for event in self.template.events:
            doses = self.numeric.get(name := self.panel.find(event.when or "") or "")
            if doses is not None and not all(
                x.min() == x.max() != 0 for x in self._by_series(doses)
            ):
                continue
            for state in event.change:
                is_known = doses is not None
                self.initial[state] = name if is_known else self._made_up(f"initial.{state}", _DOSE)
            return {"events": []}
        return {}

    def _start_states(self) -> None:
        model, seen = self.template.model, {spec["of"]: c for c, spec in self.observe.items()}
        for state in model.states:
            spec = self.observe.get(seen.get(state, ""), {})
            firsts = (
                self.measured[seen[state]][self.panel.offsets[:-1]] if spec else np.array([np.nan])
            )
            is_direct = spec.get("error") in ("exact", "rounded") and not np.isnan(firsts).any()
            if is_direct or state in self.template.initial or state in self.initial:
                continue
            if (column := self.panel.find(f"{state}0")) is not None and NAME.fullmatch(column):
                self.initial[state] = column
            elif spec and not spec.get("increment"):
                self._estimate_start(state, self.measured[seen[state]])
            elif _base(state) in _EMPTY and model.reactions:
                self.initial[state] = 0
            else:
                self.initial[state] = self._made_up(f"initial.{state}", self._size_of(state))

    def _estimate_start(self, state: str, values: Floats) -> None:
        name, series = renamed(state, "_0"), [x[~np.isnan(x)] for x in self._by_series(values)]
        start = float(f"{np.median([x[0] for x in series if x.size]):.5g}")
        self.initial[state], self.parameters[name] = name, {"start": start}
        if state in self.template.model.nonnegative:
            self.parameters[name] = {"start": start if start > 0 else 1, "lower": 0}

    def _size_of(self, state: str) -> float:
        """There must be more susceptibles than ever fall ill."""
        totals = [np.nansum(x) for c in self.observe for x in self._by_series(self.measured[c])]
        if _base(state) != "S" or not totals:
            return 1
        peak = max(np.nanmax(self.measured[column]) for column in self.observe)
        is_total = any(
            spec["of"] == "C" and "increment" not in spec for spec in self.observe.values()
        )
        return max(_rough(3 * peak if is_total else max(3 * peak, 1.2 * max(totals))), 10)

    def _by_series(self, values: Floats) -> list[Floats]:
        return np.split(values, self.panel.offsets[1:-1])

    def _made_up(self, name: str, value: float) -> float:
        self.placeholders[name] = value
        return value


def _base(state: str) -> str:
    """Return a state's name without its subscripts, or any sums over those."""
    return split_name(state.rstrip(")"))[0].rpartition(" ")[2]


def _rough(value: float) -> float:
    rounded = float(f"{value:.2g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
