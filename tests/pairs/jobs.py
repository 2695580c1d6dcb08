"""From features to a tiny job, whose data the reference simulates.

Its state X is about 10, and its rows are a unit of time or two apart.
"""

import csv
import io

import numpy as np
import pandas as pd

from tests.pairs.features import EFFECTS, JUMPS, MAPS, ODES
from tests.pairs.maps import as_map
from tests.reference.answers import simulated_cells
from tests.reference.beliefs import OutOfReachError
from tests.reference.errors import Column

_MANY, _SEVERAL = 120, 9
_REPEATS = 2000
# Marks a cell that is yet to be simulated.
_WANTED = "?"
_UNITS = {"zone": "hours", "summer time": "days", "year-month": "months"}
# About the value of t at the first row.
_ORIGINS = {"years as numbers": 1950, "years": 2018.75}
# Each has a mean of about m. An exact column needs a smooth density, or a count.
_SMOOTH_LAWS = (
    "normal({m}, {m}/4)",
    "normal(sd=-{m}/5, mean={m})",
    "lognormal(log({m}), 0.3)",
    "student(8, {m}, {m}/6)",
    "{m}*2.5*beta(3, 4)",
    "gamma(shape=6, rate=6/({m}))",
    "gamma(scale={m}/5, shape=5)",
    "gamma(mean={m}, sd={m}/3)",
)
_COUNT_LAWS = ("poisson({m})", "binomial(1.63*{m}, 0.6)", "negbin(mean={m}, size=7)")
_OTHER_LAWS = (
    "uniform({m}/2, 1.5*{m})",
    "({m}/2 + exponential(rate=2/({m})))",
    "({m}/2 + exponential(mean={m}/2))",
    "min(abs(cauchy({m}, {m}/8)), 2*{m})",
)


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(
        text, dict.fromkeys(key for row in rows for key in row), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def draw_job(features, rng):
    return _Draft(features, rng).job()


class _Draft:
    def __init__(self, features, rng):
        self._features, self._rng, self._parameters = features, rng, {}
        self._is_fixed = features.kind == "forecast" or rng.random() < 0.3
        # Some clocks have rows only at whole units.
        self._is_whole = features.clock in ("year-month", "summer time") or features.is_on_steps
        self._has_second = features.dynamics.startswith("two")
        self._labels = ["a", "b", "c"][: 1 if features.series == "one" else rng.integers(2, 4)]
        self._day = int(rng.choice([1, 15, 31])) if not features.steps else 1
        steps = [1, 1, 0.5, "1/3"] if features.is_on_steps else [0.25, "1/2", 0.7, 1]
        self._step, self._definitions = steps[rng.integers(4)], {}
        origin = _ORIGINS.get(features.clock)
        self._time = f"(t - {origin})" if origin else "t"
        self._events_in_utc = rng.random() < 0.5

    def job(self):
        features = self._features
        job = {"kind": features.kind, "seed": int(self._rng.integers(2**31))}
        job |= {"model": self._model(), "initial": self._initial(), "observe": self._observe()}
        job |= {"events": self._events(), "parameters": self._parameters}
        job |= self._history() | self._steps(job["model"])
        rows = {label: self._rows(label) for label in self._labels}
        job |= self._tables(rows)
        if features.kind == "simulate":
            job["repeats"] = _REPEATS // (10 if features.series == "many" else 1)
        if features.kind == "forecast":
            future = {"covariates": {"c": 1.2}} if features.covariate else {}
            job["states"] = False
            job["forecast"] = {"horizon": 3, "step": int(self._rng.integers(1, 3))} | future
        self._vary()
        self._fill(job, rows)
        if features.series == "many":
            self._copy_series(job, rows)
        return job

    def _uniform(self, low, high):
        return round(float(self._rng.uniform(low, high)), 3)

    def _parameter(self, name, low, high):
        key = "fixed" if self._is_fixed else "start"
        self._parameters.setdefault(name, {key: self._uniform(low, high), "lower": 0})
        return name

    def _span(self, name, low, high):
        """A parameter that is a length of time. In a map it is fixed at whole steps."""
        if not self._features.is_on_steps:
            return self._parameter(name, low, high)
        self._parameters.setdefault(name, {"fixed": int(self._rng.integers(1, high + 1))})
        return name

    def _between(self, time):
        """An event's time, which is between two rows if the model allows it."""
        return float(np.floor(time)) if self._features.is_on_steps else time

    def _draw(self, mean, is_seen=False):
        """`is_seen` says that a column may give the draw away."""
        is_direct = is_seen and self._features.error in ("exact", "rounded")
        laws = _SMOOTH_LAWS if is_direct else _SMOOTH_LAWS + _COUNT_LAWS + _OTHER_LAWS
        if self._features.dynamics in JUMPS and (is_direct or self._features.steps == "map"):
            laws = _COUNT_LAWS
        return laws[self._rng.integers(len(laws))].format(m=mean)

    def _delayed(self):
        features = self._features
        if features.steps == "map" or features.twin == "euler map":
            return f"delay(X, {self._span('tau', 1, 2)})"
        self._parameters[self._parameter("tau", 0.6, 1.9)] |= {"lower": 0.5, "upper": 2}
        return "delay(X, tau)"

    def _history(self):
        formulas = {
            "history": lambda: f"{self._parameter('h', 12, 18)} + 2*{self._time}",
            "history table": lambda: "earlier",
            "history column": lambda: "2*past",
        }
        formula = formulas.get(self._features.delay)
        return {"history": {"X": formula()}} if formula else {}

    def _steps(self, model):
        """The finished model, and the job's own step."""
        steps, step = self._features.steps, self._step
        model = model | ({"define": self._definitions} if self._definitions else {})
        if steps == "map":
            model = model if "next" in model else as_map(model, step)
            return {"model": model if step == 1 else model | {"step": step}}
        if steps == "job's":
            return {"model": model | ({"step": 0.1} if step == 1 else {}), "step": step}
        return {"model": model | {"step": step} if steps else model}

    def _written(self, time, is_row=False, in_full=False):
        """A time, counted from the first row, as this job's clock writes it."""
        clock, (whole, share) = self._features.clock, divmod(time, 1)
        if not self._features.is_dated:
            return _ORIGINS.get(clock, 0) + time
        if clock == "days":
            return str(pd.Timestamp("2020-02-25") + pd.Timedelta(days=time))
        if clock == "zone":
            moment = pd.Timestamp("2024-05-06 21:00+02:00") + pd.Timedelta(hours=time)
            return (
                moment.tz_convert("UTC") if self._events_in_utc and not is_row else moment
            ).isoformat()
        if clock == "summer time":
            local = pd.Timestamp("2024-03-28") + pd.Timedelta(days=time)
            return local.tz_localize("Europe/Paris").isoformat()
        if clock == "years":
            moment = pd.Timestamp(2018 + int(whole), 10, 1) + pd.Timedelta(days=round(360 * share))
        else:
            first = pd.Timestamp(2019, 12, self._day if clock == "months" else 1)
            moment = first + pd.DateOffset(months=int(whole)) + pd.Timedelta(days=round(28 * share))
        is_short = clock == "year-month" and not (share or in_full)
        return f"{moment:%Y-%m}" if is_short else f"{moment:%Y-%m-%d}"

    def _inflow(self):
        features, time = self._features, self._time
        terms = {
            "season": lambda: f"(1 + 0.8*sin(2*pi*{time}/{self._parameter('P', 0.7, 4)}))",
            "switch": lambda: f"ifelse({time} > {self._parameter('tc', 1, 4)}, 1.5, 0.3)",
            "pulse": lambda: f"ifelse(mod({time}, 3) > 1.3 & mod({time}, 3) < 1.45, 12, 0.4)",
            "staircase": lambda: f"{self._parameter('q', 0.7, 0.95)}^floor({time}/2)",
        }
        factors = [self._parameter("a", 2, 4), *["c"] * bool(features.covariate)]
        if features.delay not in (None, "observed", "in an event"):
            # A linear model stays so, and no other's rate falls below zero.
            feedback = "(1.6 - {}/16)" if "linear" in features.dynamics else "2/(1 + ({}/9)^2)"
            factors.append(feedback.format(self._delayed()))
        return "*".join(factors + ([terms[features.term]()] if features.term else []))

    def _model(self):
        features, inflow = self._features, self._inflow()
        dynamics = features.dynamics
        self._parameter("k", 0.25, 0.4)
        model = {"states": ["X", "Z"] if self._has_second else ["X"]}
        if dynamics in EFFECTS:
            model |= self._jumps_of_any_size(inflow)
        elif dynamics in MAPS:
            model |= {"dynamics": "map", "next": {"X": self._next(inflow)}}
        elif dynamics in (*JUMPS, "reactions"):
            path = [{"Z": 1}, {"Z": -1, "X": 1}] if self._has_second else [{"X": 1}]
            rates = [inflow, f"{self._parameter('m', 0.6, 1)}*Z"] if self._has_second else [inflow]
            pairs = zip([*rates, "k*X"], [*path, {"X": -1}], strict=True)
            model["reactions"] = [{"rate": rate, "change": change} for rate, change in pairs]
            model["dynamics"] = "jump" if dynamics in JUMPS else "diffusion"
        else:
            outflow = {"saturated ode": "12*k*X/(0.05 + X)", "logistic": "k*X*X/10"}.get(
                dynamics, "k*X"
            )
            if features.floor == "empties":
                outflow += f" - {self._parameter('w', 2.5, 4.5)}"
            fastest = 1 if features.steps else 3  # A chain must be stable.
            source = f"{self._parameter('m', 0.6, fastest)}*Z" if self._has_second else inflow
            model["drift"] = {"X": f"{source} - {outflow}"}
            model["drift"] |= {"Z": f"{inflow} - m*Z"} if self._has_second else {}
            if "ode" not in dynamics:
                s = self._parameter("s", 1, 1.6)
                noise = {"logistic": f"{s}*X/8", "square root": f"{s}*sqrt(X)/3"}.get(dynamics, s)
                model["diffusion"] = {"X": noise} | ({"Z": 0.7} if self._has_second else {})
        model["parameters"] = list(self._parameters)
        model["covariates"] = ["c"] if features.covariate else []
        return model | {"nonnegative": model["states"] if features.floor else []}

    def _jumps_of_any_size(self, inflow):
        dynamics, drift = self._features.dynamics, f"{inflow} - k*X"
        rate, size = self._parameter("m", 0.4, 0.7), self._parameter("b", 1.5, 2.5)
        if dynamics == "shots":
            reactions = [{"rate": rate, "change": {"X": self._draw(size)}}]
        elif dynamics == "resets":
            reactions = [{"rate": f"{rate}*abs(X)/10", "set": {"X": self._draw(f"3*{size}")}}]
        else:
            burst = {"rate": f"{rate}*Z", "change": {"Z": -1, "X": self._draw(size)}}
            reactions, drift = [{"rate": f"{inflow}/3", "change": {"Z": 1}}, burst], "1 - k*X"
        return {"dynamics": "jump", "reactions": reactions, "drift": {"X": drift}}

    def _next(self, inflow):
        step = f"({self._step})"
        if self._features.dynamics == "multiplied":
            noise = f"normal(0, {self._parameter('s', 0.15, 0.25)}*sqrt({step}))"
            return f"(X + {step}*{inflow})*exp({noise} - {step}*k)"
        drawn = self._draw(self._parameter("b", 3, 4), is_seen=True)
        return f"X + {step}*({inflow} - k*X - b) + sqrt({step})*{drawn} - b*(sqrt({step}) - {step})"

    def _initial(self):
        starts = {
            "number": lambda: int(self._rng.integers(4, 12)),
            "parameter": lambda: f"2*{self._parameter('x0', 2.3, 5.2)}",
            "column": lambda: "first",
            "normal": lambda: {"mean": self._parameter("x0", 7, 11), "sd": 1.2},
            "lognormal": lambda: {"median": self._parameter("x0", 6, 10), "log_sd": 0.2},
            "stationary": lambda: "stationary",
            "drawn": lambda: self._draw(self._parameter("x0", 6, 10), is_seen=True),
        }
        second = "stationary" if self._features.initial == "stationary" else 2
        return {"X": starts[self._features.initial]()} | ({"Z": second} if self._has_second else {})

    def _observe(self):
        features = self._features
        of = "X*c" if features.covariate and self._rng.random() < 0.3 else "X"
        errors = {
            "exact": lambda: {"of": "X"},
            "rounded": lambda: {"of": "X", "resolution": 1 if features.dynamics in JUMPS else 0.5},
            "normal": lambda: {"sd": self._parameter("e", 0.6, 1.5)},
            "proportional": lambda: {"error": "normal", "sd": "0.3 + 0.1*abs(expected)"},
            "normal in cells": lambda: {"error": "normal", "sd": 0.8, "resolution": 0.5},
            "student": lambda: {"sd": self._parameter("e", 0.6, 1.5), "df": 6},
            "lognormal": lambda: {"sd": self._parameter("e", 0.15, 0.3)},
            "spread": lambda: {
                "of": 0 if self._rng.random() < 0.5 else self._parameter("mu", 1, 3),
                "error": "normal",
                "sd": f"{self._parameter('e', 0.2, 0.5)}*exp(X/6)",
            },
            "poisson": dict,
            "negbin": lambda: {"size": self._parameter("e", 4, 20)},
            "binomial": lambda: (
                {"of": "X*X/(X*X + 80)", "size": 20}
                if not features.increment and self._rng.random() < 0.5
                else {"of": 0.7, "size": "X"}
            ),
        }
        y = {"of": of, "error": features.error, "increment": features.increment}
        found = {"y": y | errors[features.error]()}
        if features.cells == "two columns":
            found["z"] = {"of": "X + Z" if self._has_second else "X/2", "error": "normal", "sd": 1}
        if features.delay == "observed":
            found["z"] = {"of": self._delayed(), "error": "normal", "sd": 1}
        return found

    def _events(self):
        dose, time = {"when": "dose", "change": {"X": "dose"}}, self._written
        origin, first = _ORIGINS.get(self._features.clock, 0), int(self._rng.integers(0, 3))
        events = {
            "dose": lambda: [dose],
            "dose table": lambda: [dose],
            "set": lambda: [
                {
                    "at": [time(1), time(self._between(2.75))],
                    "set": {"X": self._parameter("u", 3, 8)},
                }
            ],
            "every": lambda: [
                {
                    "at": [time(self._between(first + float(self._rng.choice([0, 0, 0.25]))))],
                    "every": int(self._rng.integers(1, 3)),
                    "change": {"X": "-0.173*X"},
                }
            ],
            "lag": lambda: [dose | {"lag": self._span("delay", 0.1, 1.3)}],
            "estimated time": lambda: [
                {"at": [f"{origin} + {self._span('te', 0.3, 3.5)}"], "change": {"X": 5}}
            ],
            "together": lambda: [
                {"at": [time(first)], "change": {"X": "0.373*X"}},
                {"at": [time(first), time(self._between(3.5))], "set": {"X": 4}},
            ],
            "drawn dose": lambda: [{"when": "dose", "change": {"X": self._draw("dose")}}],
            "shared draw": lambda: [self._shared_draw([time(first), time(self._between(3.5))])],
        }
        found = events.get(self._features.event, list)()
        if self._features.delay == "in an event":
            found.append({"at": [time(1), time(3)], "change": {"X": f"0.373*{self._delayed()}"}})
        return found

    def _shared_draw(self, times):
        self._definitions["gift"] = self._draw(self._parameter("u", 3, 5))
        second = {"change": {"Z": "abs(gift)"}} if self._has_second else {}
        return {"at": times, "set": {"X": "gift + abs(gift)"}} | second

    def _rows(self, label):
        features, rng = self._features, self._rng
        gaps = rng.choice([1, 1, 2] if self._is_whole else [0.5, 1, 1, 1.25, 2], rng.integers(3, 5))
        times = np.append(0, np.cumsum(gaps))
        times[-1] = max(times[-1], 4)
        if not self._is_whole:  # So that no other rule of the calendar applies by chance.
            times[-1] = np.floor(times[-1]) + 0.75 + (times[-2] >= np.floor(times[-1]) + 0.75)
        if features.cells == "repeated times":
            times = np.sort(np.append(times, times[1:3]))
        levels = {time: self._uniform(0.6, 1.4) for time in times}
        rows = [{"id": label, "t": self._written(float(time), is_row=True)} for time in times]
        has_second = features.cells == "two columns" or features.delay == "observed"
        for column in ("y", "z") if has_second else ("y",):
            is_full = features.cells in ("full", "repeated times")
            for number, row in enumerate(rows):
                row[column] = _WANTED if is_full or number == 2 or rng.random() < 0.6 else ""
        own = {"arm": "treated" if label == "b" else "control"} if features.by else {}
        own |= {"first": int(rng.integers(4, 12))} if features.initial == "column" else {}
        if features.covariate in ("held", "linear"):
            for row, time in zip(rows, times, strict=True):
                row["c"] = levels[time]
        if features.event in ("dose", "lag", "drawn dose"):
            for number in rng.choice(4, 2, replace=False):
                rows[number]["dose"] = int(rng.integers(2, 7))
        begins = -1 - (features.start == "column") * int(rng.integers(2))
        own |= {"begun": self._written(begins)} if features.start == "column" else {}
        if features.start and "c" in rows[0]:  # The covariate must cover the start.
            empty = dict.fromkeys(rows[0], "") | {"id": label, "c": 1}
            rows.insert(0, empty | {"t": self._written(begins, is_row=True)})
        if features.delay == "history column":
            rows = [row | {"past": int(rng.integers(1, 10))} for row in rows]
        return [row | own for row in rows]

    def _tables(self, rows):
        features, rng = self._features, self._rng
        data = {"csv": as_csv([row for own in rows.values() for row in own]), "time": "t"}
        data |= {"series": "id"} if features.series != "one" else {}
        data |= (
            {"time_unit": _UNITS.get(features.clock, features.clock)} if features.is_dated else {}
        )
        data |= (
            {"start": self._written(-1) if features.start == "earlier" else "begun"}
            if features.start
            else {}
        )
        data |= {"interpolation": "linear"} if features.covariate == "linear" else {}
        is_pooled, table = features.series != "few" or rng.random() < 0.5, []
        for label in [None] if is_pooled else self._labels:
            own = {"id": label} if label else {}
            if "table" in (features.covariate or ""):
                times = [-2, *np.sort(rng.choice(np.arange(-1, 10, 0.75), 5, replace=False)), 12]
                table += [
                    own | {"t": self._written(float(t), in_full=True), "c": self._uniform(0.6, 1.4)}
                    for t in times
                ]
            if features.event == "dose table":
                table += [
                    own | {"t": self._written(t, in_full=True), "dose": int(rng.integers(2, 7))}
                    for t in (1, self._between(2.5), self._between(2.5))
                ]
            if features.delay == "history table":
                table += [
                    own | {"t": self._written(t, in_full=True), "earlier": self._uniform(2, 18)}
                    for t in (-5, -3, -2.25, -1, -0.5, 0)
                ]
        if not table:
            return {"data": data}
        covariates = {"csv": as_csv(table)} | ({} if is_pooled else {"series": "id"})
        covariates |= {"interpolation": "linear"} if features.covariate == "linear table" else {}
        return {"data": data, "covariates": covariates}

    def _vary(self):
        features, parameters = self._features, self._parameters
        key = "fixed" if self._is_fixed else "start"
        if features.by:
            parameters["k"]["by"] = "arm"
            parameters["k[treated]"] = {key: self._uniform(0.4, 0.6)}
        if features.by and "upper" in parameters.get("tau", {}):
            parameters["tau"]["by"] = "arm"
            parameters["tau[treated]"] = {key: self._uniform(0.6, 1.9)}
        if features.random:
            name, law, sd = {
                "rate": ("k", "lognormal", 0.2),
                "inflow": ("a", "normal", 0.35),
                "gamma": ("k", "gamma", 0.07),
                "logitnormal": ("k", "logitnormal", 0.3),
            }[features.random]
            parameters[name]["random"] = law
            parameters[f"{name}_sd"] = {key: sd}

    def _fill(self, job, rows):
        simulated = simulated_cells(job, self._rng)
        for own, values in zip(rows.values(), simulated.values(), strict=True):
            for row, cells in zip(own, values, strict=True):
                row |= {column: "" if x is None else f"{x + 0:.10g}" for column, x in cells.items()}
        every_row = [row for own in rows.values() for row in own]
        if not any(row["y"] for row in every_row if row["t"] != rows[row["id"]][0]["t"]):
            raise OutOfReachError("no value could be simulated")
        if self._features.censoring:
            self._censor(job["observe"]["y"], [row for row in every_row if row["y"]])
        job["data"]["csv"] = as_csv(every_row)

    def _censor(self, spec, rows):
        how, resolution = self._features.censoring, Column("y", spec).resolution
        values = [float(row["y"]) for row in rows] or [1.0]
        limit = float(np.quantile(values, 0.7 if how == "above" else 0.3, method="nearest"))
        if how != "cells":
            spec[how] = limit
            return
        for row in rows:
            if float(row["y"]) <= limit:
                row["y"] = f"<{limit + resolution:.10g}"
        if spec["error"] == "exact" and self._features.dynamics in JUMPS:
            for row in rows:
                row["y"] = row["y"].replace("<", "≤")

    def _copy_series(self, job, rows):
        """The reference answers for each different series once.

        Paths and grids cost more, so they get few series; or many, of which few have values.
        """
        features, is_cheap = self._features, self._features.dynamics in (*ODES, "two linear")
        is_cheap &= not (features.needs_paths and features.has_chance)
        is_sparse = features.kind == "loglik" and not (is_cheap or features.random)
        copies = (_MANY if is_cheap or is_sparse else _SEVERAL) // len(rows)
        every_row = [
            row | {"id": f"{n:02d}{row['id']}"}
            for n in range(copies)
            for own in rows.values()
            for row in own
        ]
        for row in every_row[: len(every_row) // copies * (copies - 3) * is_sparse]:
            row |= dict.fromkeys(job["observe"], "")
        job["data"]["csv"] = as_csv(every_row)
