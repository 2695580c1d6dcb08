"""What a job should give: its log-likelihood, or draws of its states and columns at each row."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from tests.reference.beliefs import Cloud, Gaussian, Lattice, OutOfReachError
from tests.reference.dynamics import Dynamics
from tests.reference.errors import Column
from tests.reference.formulas import has_draw, names_in
from tests.reference.series import SAME_TIME, read_series
from tests.reference.swarm import Swarm

_DRAWS = 4000
# A swarm grows, by at most this factor, until a series' log-likelihood has this sd.
_MOST_GROWTH, _NOISE = 12, 0.012


@dataclass
class Answer:
    """`draws` is (series, row) → name → values, or None for a column that has none there.

    `error` bounds the reference's own error in `loglik`, and `width` that in a drawn state.
    `noise` is the sd of `loglik`, where that comes from paths.
    """

    loglik: float = 0.0
    error: float = 0.0
    width: float = 0.0
    noise: float = 0.0
    times: dict = field(default_factory=dict)
    draws: dict = field(default_factory=dict)


def answer(job):
    """The error is what half as fine a lattice, and half as many nodes, would change.

    With paths, it is twice their noise.
    """
    if Dynamics(read_series(job)[0]).needs_paths:
        found = _answer(job, fineness=2)
        found.error = 2 * found.noise * (job["kind"] == "loglik")
        return found
    # An increment squares a lattice's size, and draws need no fine one.
    is_costly = job["kind"] != "loglik" and any(x.get("increment") for x in job["observe"].values())
    found = _answer(job, fineness=1 if is_costly and Dynamics(read_series(job)[0]).is_noisy else 2)
    if job["kind"] == "loglik":
        found.error = abs(found.loglik - _answer(job, fineness=1).loglik) / 2
    return found


def finer_answer(job):
    """Slowly. Under a strong pulse, a grid's own noise can show at the usual fineness."""
    has_increment = any(spec.get("increment") for spec in job["observe"].values())
    return _answer(job, fineness=4 if has_increment else 8)


def _answer(job, fineness):
    everyone, found, known, noises = read_series(job), Answer(), {}, Counter()
    columns = _columns(job, everyone)
    for series in everyone:
        # Series that differ only in their label have one answer.
        key = repr(
            [{**row.cells, job["data"].get("series"): ""} for row in series.rows + series.table]
        )
        if key not in known:
            rng = np.random.default_rng(len(known))
            _, _, noise, _ = known[key] = _of_series(series, columns, fineness, rng)
            if (growth := (noise / _NOISE) ** 2) > 2 * _MOST_GROWTH:
                raise OutOfReachError("too few paths come near the data")
            if growth > 1.3:
                known[key] = _of_series(series, columns, fineness * min(growth, _MOST_GROWTH), rng)
        loglik, found.width, noise, rows = known[key]
        found.loglik += loglik
        noises[key] += noise
        for number, (time, draws) in enumerate(rows):
            found.times[series.label, number], found.draws[series.label, number] = time, draws
    found.noise = float(np.linalg.norm(list(noises.values())))
    return found


def _columns(job, everyone):
    rows = [row for series in everyone for row in series.rows]
    return [
        Column.of(name, spec, [row.cells.get(name, "") for row in rows])
        for name, spec in job["observe"].items()
    ]


def _of_series(series, columns, fineness, rng):
    kind = series.job["kind"]
    series, past = series.with_forecast_rows() if kind == "forecast" else (series, 0)
    walk, loglik, rows = Walk(series, columns, fineness, rng), 0.0, []
    for number, row in enumerate(walk):
        if kind == "loglik" or number < past:
            for column in columns:
                if (cell := row.cells[column.name]) and walk.is_scored(column):
                    loglik += np.log(walk.weigh(column, column.number(cell)))
        else:
            rows.append((row.time, walk.draws(row, _DRAWS, rng, is_cut=kind == "simulate")))
    return loglik, walk.belief.width, getattr(walk.belief, "noise", 0.0), rows


def simulated_cells(job, rng, digits=3):
    """Series → rows → column → a value, wherever the job's own cell is not empty."""
    everyone, found = read_series(job), {}
    columns = [Column(name, spec) for name, spec in job["observe"].items()]
    for series in everyone:
        walk = Walk(series, columns, 0.6, rng, reads_first_row=False)
        for row in walk:
            found.setdefault(series.label, []).append(cells := {})
            for column in (c for c in columns if row.cells[c.name]):
                drawn = column.draw(*walk.belief.sample(row.time, 20, rng), rng)
                if column.error == "exact" and walk.is_scored(column):
                    drawn = drawn + walk.belief.width * rng.uniform(-0.4, 0.4)
                drawn = drawn.round(digits)
                usable = drawn[drawn > 0] if column.error == "lognormal" else drawn
                cells[column.name] = usable[0] if usable.size else None
                if usable.size and walk.is_scored(column):
                    walk.weigh(column, usable[0])
    return found


class Walk:
    """Yields a series' rows, with `belief` at each before that instant's events."""

    def __init__(self, series, columns, fineness, rng, reads_first_row=True):
        self._series, self._columns, self.time = series, columns, series.start
        self._dynamics = dynamics = Dynamics(series)
        self._initial = dict(series.job["initial"])
        first = series.rows[0]
        for column in columns if reads_first_row and first.time == series.start else ():
            cell = first.cells.get(column.name)
            is_level = column.is_direct and not column.spec.get("increment")
            is_measured = cell and column.below < column.number(cell) < column.above
            if is_level and is_measured and not self._is_drawn(column):
                self._initial[column.spec["of"]] = column.number(cell)
        read = {name for x in self._initial.values() for name in names_in(x)} & set(first.cells)
        inputs = {name: float(first.cells[name]) for name in read} | {"t": series.start}
        inputs |= series.covariates(series.start)
        initial = [self._initial[state] for state in dynamics.states]
        kind = partial(Swarm, rng=rng) if dynamics.needs_paths else self._kind_of_belief()
        self.belief = kind(dynamics, initial, inputs, fineness)

    def _is_drawn(self, column):
        start = self._series.job["initial"][column.spec["of"]]
        return isinstance(start, dict) or start == "stationary" or has_draw(str(start))

    def _kind_of_belief(self):
        dynamics = self._dynamics
        if not dynamics.is_noisy:
            return Cloud
        if self._is_linear_and_normal():
            return Gaussian
        if dynamics.jumps or len(dynamics.states) == 1:
            return Lattice
        raise OutOfReachError("a grid serves one noisy state")

    def _is_linear_and_normal(self):
        dynamics = self._dynamics
        if dynamics.reactions or dynamics.nonnegative:
            return False
        if any(isinstance(x, dict) and "median" in x for x in self._initial.values()):
            return False
        for c in self._columns:
            has_limits = np.isfinite([c.below, c.above]).any()
            reads_states = names_in(c.spec.get("sd")) & {"expected", *dynamics.states}
            if c.error not in ("exact", "normal") or c.resolution or has_limits or reads_states:
                return False
        return dynamics.is_linear([c.spec["of"] for c in self._columns])

    def __iter__(self):
        series, waiting = self._series, list(self._series.happenings)
        counting = [c for c in self._columns if c.spec.get("increment")]
        for column in counting:
            self.belief.remember(column)
        for row in series.rows:
            inside = self._dynamics.stops(self.time, row.time)
            for start, end in pairwise([self.time, *inside, row.time]):
                if end - start > SAME_TIME:
                    if due := [h for h in waiting if h.time < start + SAME_TIME]:
                        self.belief.change(due)
                        waiting = [h for h in waiting if h.time >= start + SAME_TIME]
                    self.belief.advance(start, end)
            self._has_moved, self.time = row.time > self.time, row.time
            yield row
            for column in counting:
                if self._has_moved and self._ends_period(column, row):
                    self.belief.remember(column)

    def _ends_period(self, column, row):
        return column.spec["increment"] is True or bool(row.cells.get(column.name))

    def is_scored(self, column):
        if column.spec.get("increment"):
            return self._has_moved
        return self.time > self._series.start or not column.is_direct or self._is_drawn(column)

    def weigh(self, column, y):
        if not (found := self.belief.weigh(self.time, column, y)) > 0:
            raise OutOfReachError("the likelihood is zero")
        return found

    def draws(self, row, size, rng, is_cut):
        """With `is_cut`, the columns are cut off at their limits."""
        now, before = self.belief.sample(self.time, size, rng)
        found = {state: now[state] + np.zeros(size) for state in self._dynamics.states}
        for column in self._columns:
            increment = column.spec.get("increment")
            if increment == "accumulate" and not is_cut:
                continue  # Which of a forecast's rows end a period is not this module's to say.
            drawn = column.draw(now, before, rng)
            found[column.name] = drawn.clip(column.below, column.above) if is_cut else drawn
            if increment and not (self._has_moved and self._ends_period(column, row)):
                found[column.name] = None
        return found
