"""Other ways to write a job, which must give its answer. Each returns one job or several."""

import re
from copy import deepcopy

import pandas as pd

from tests.pairs import tables
from tests.pairs.jobs import as_csv
from tests.pairs.maps import as_map
from tests.reference.clock import is_date
from tests.reference.formulas import value
from tests.reference.series import cells_of, read_series

_DELAY, _DELAYING = r"delay\(X, tau\)", ("model", "events", "observe")


def twin_of(job, name):
    twin = deepcopy(job)
    return _TWINS[name](twin) or [twin]


def _rewrite_times(job, rewrite):
    """Wherever a time is written by itself."""
    for table in filter(None, map(job.get, tables.TABLES)):
        rows = cells_of(table)
        table["csv"] = as_csv(
            [row | {key: rewrite(row[key]) for key in ("t", "begun") if key in row} for row in rows]
        )
    if job["data"].get("start", "begun") != "begun":
        job["data"]["start"] = rewrite(job["data"]["start"])
    for event in (event for event in job["events"] if "at" in event):
        event["at"] = [rewrite(time) for time in event["at"]]


def _rewrite_rates(job, rewrite, rewrite_noise=None):
    model = job["model"]
    for reaction in model.get("reactions", []):
        reaction["rate"] = rewrite(reaction["rate"])
    for key, function in (("drift", rewrite), ("diffusion", rewrite_noise or rewrite)):
        if key in model:
            model[key] = {state: function(str(x)) for state, x in model[key].items()}


def _rewrite_formulas(job, keys, pattern, replacement):
    def rewritten(part):
        if isinstance(part, dict):
            return {key: rewritten(x) for key, x in part.items()}
        if isinstance(part, list):
            return [rewritten(x) for x in part]
        return re.sub(pattern, replacement, part) if isinstance(part, str) else part

    job |= {key: rewritten(job[key]) for key in keys if key in job}


def _step_of(job):
    return job.get("step", job["model"].get("step", 1))


def _listed(job):
    everyone = read_series(job)
    clock, end = everyone[0].clock, max(series.rows[-1].time for series in everyone)
    if job["kind"] == "forecast":
        end = max(series.with_forecast_rows()[0].rows[-1].time for series in everyone)
    for event in (event for event in job["events"] if "every" in event):
        every = event.pop("every")
        times = (clock.later(event["at"][0], n * every) for n in range(20))
        event["at"] = [time for time in times if time < end - 1e-6]


def _in_numbers(job):
    _listed(job)
    clock = read_series(job)[0].clock
    _rewrite_times(job, lambda time: clock.time(time) if is_date(time) else time)
    del job["data"]["time_unit"]


def _in_another_zone(job):
    def moved(time):
        return (
            pd.Timestamp(time).tz_convert("America/St_Johns").isoformat() if is_date(time) else time
        )

    _rewrite_times(job, moved)


def _in_a_smaller_unit(job):
    units = {None: (None, 1000), "days": ("hours", 24), "hours": ("minutes", 60)}
    unit, factor = units[job["data"].get("time_unit")]

    def longer(time):
        if is_date(time):
            return time
        return float(time) * factor if re.fullmatch(r"[-\d.]+", str(time)) else f"({time})*{factor}"

    _rewrite_times(job, longer)
    _rewrite_rates(job, lambda x: f"({x})/{factor}", lambda x: f"({x})/sqrt({factor})")
    _rewrite_formulas(job, ("model", "history"), r"\bt\b", f"(t/{factor})")
    _rewrite_formulas(job, _DELAYING, _DELAY, f"delay(X, tau*{factor})")
    if "next" in job["model"]:
        job["model"].setdefault("step", 1)
    job["data"] |= {"time_unit": unit} if unit else {}
    for part in [*job["events"], job.get("forecast", {}), job["model"], job]:
        part |= {
            key: longer(part[key]) for key in ("every", "lag", "horizon", "step") if key in part
        }


def _with_a_random_parameter(job):
    law, parameters = job["initial"]["X"], job["parameters"]
    key = "fixed" if "fixed" in parameters["x0"] else "start"
    parameters["x0"]["random"] = "normal" if "mean" in law else "lognormal"
    parameters["x0_sd"] = {key: law.get("sd") or law["log_sd"]}
    job["initial"]["X"] = "x0"


def _with_a_clock_state(job):
    """A pulse gets a clock that an event resets, in place of mod(t, 3)."""
    model, cycle = job["model"], r"mod\((t|\(t - ([\d.]+)\)), 3\)"
    model["states"] = [*model["states"], "clock"]
    job["initial"]["clock"] = "t"
    if pulse := re.search(cycle, str(model)):
        job["initial"]["clock"] = pulse[0]
        job["events"].append({"at": [float(pulse[2] or 0) - 3], "every": 3, "set": {"clock": 0}})
    _rewrite_formulas(job, ["model"], rf"{cycle}|\bt\b", "clock")
    key, move = ("next", f"clock + {_step_of(job)}") if "next" in model else ("drift", 1)
    job["model"][key] = job["model"].get(key, {}) | {"clock": move}


def _with_a_written_law(job):
    law = job["initial"]["X"]
    written = "normal({mean}, {sd})" if "mean" in law else "lognormal(log({median}), {log_sd})"
    job["initial"]["X"] = written.format(**law)


def _as_its_euler_map(job):
    job["model"] = as_map(job["model"], _step_of(job))


def _with_extra_states(job):
    """X1 is X a step ago, X2 is X two steps ago, and so on."""
    step, history = _step_of(job), job.pop("history", job["initial"])["X"]
    count = round(job["parameters"].pop("tau")["fixed"] / value(step))
    _rewrite_formulas(job, _DELAYING, _DELAY, f"X{count}")
    model = job["model"]
    model["parameters"] = [name for name in model["parameters"] if name != "tau"]
    for n in range(1, count + 1):
        model["states"].append(f"X{n}")
        model["next"][f"X{n}"] = f"X{n - 1 or ''}"
        job["initial"][f"X{n}"] = re.sub(r"\bt\b", f"(t - {n}*({step}))", str(history))


def _one_by_one(job):
    found = []
    for label in sorted({row["id"] for row in cells_of(job["data"])}):
        found.append(own := deepcopy(job))
        for table in (own[key] for key in tables.TABLES if own.get(key, {}).get("series")):
            table["csv"] = as_csv([row for row in cells_of(table) if row["id"] == label])
    # A limit in a cell holds for the simulations of every series, and a column needs a value.
    cells = [[row["y"] for row in cells_of(own["data"])] for own in found]
    is_shared = job["kind"] == "simulate" and any(
        cell[:1] in "<≤" for own in cells for cell in own if cell
    )
    return [job] if is_shared or not all(map(any, cells)) else found


def _spelt_otherwise(job):
    """Rows in reverse, and numbers as expressions."""

    def spelt(part):
        if isinstance(part, dict):
            return {key: spelt(x) for key, x in part.items()}
        if isinstance(part, list):
            return [spelt(x) for x in part]
        return part if isinstance(part, str | bool) else f"({2 * part})/2"

    for key in ("model", "initial", "observe", "events", "parameters", "forecast", "step"):
        if key in job:
            job[key] = spelt(job[key])
    for table in filter(None, map(job.get, tables.TABLES)):
        table["csv"] = as_csv(cells_of(table)[::-1])


_TWINS = {
    "numbers": _in_numbers,
    "zone": _in_another_zone,
    "unit": _in_a_smaller_unit,
    "list": _listed,
    "random start": _with_a_random_parameter,
    "clock state": _with_a_clock_state,
    "apart": _one_by_one,
    "spelling": _spelt_otherwise,
    "written law": _with_a_written_law,
    "euler map": _as_its_euler_map,
    "extra states": _with_extra_states,
    "where": tables.with_rows_left_out,
    "columns": tables.with_made_columns,
    "pivot": tables.with_a_row_for_each_column,
    "nonmem": tables.as_a_nonmem_file,
}
