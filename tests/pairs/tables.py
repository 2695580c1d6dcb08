"""Twins whose tables must be edited before they are the job's own."""

import re

from tests.pairs.jobs import as_csv
from tests.reference.clock import is_date
from tests.reference.dynamics import Dynamics
from tests.reference.series import cells_of, read_series

TABLES = ("data", "covariates")
# What the job calls each column that a twin renames.
OWN_NAMES = {"value[y]": "y", "value[z]": "z", "DV": "y"}
_NUMBERS = ("z", "c", "dose", "first", "past", "earlier")
# It is in every cell that must not be read.
_JUNK = 77


def with_rows_left_out(job):
    """Some of those are the earliest, so they would move a clock of dates."""
    for table in filter(None, map(job.get, TABLES)):
        rows = [row | {"site": "here", "grade (1-3)": 2} for row in cells_of(table)]
        junk = [row | {key: _JUNK for key in ("y", *_NUMBERS) if key in row} for row in rows]
        first = rows[0]["t"]
        early, limit = ("2001" + first[4:], '"2005-01-01"') if is_date(first) else (-99, -50)
        others = [{"site": "there"}, {"grade (1-3)": 1}, {"t": early}]
        junk = [row | others[number % 3] for number, row in enumerate(junk)]
        table["csv"] = as_csv([row for pair in zip(junk, rows, strict=True) for row in pair])
        table["where"] = f'site == "here" & `grade (1-3)` >= 2 & t > {limit}'


def with_made_columns(job):
    for table in filter(None, map(job.get, TABLES)):
        rows = cells_of(table)
        doubled = [key for key in ("t", *_NUMBERS) if rows[0].get(key) is not None]
        doubled = doubled[is_date(rows[0]["t"]) :]
        made = {key: f"{key}/2" for key in doubled}
        for row in rows:
            row |= {key: 2 * float(row[key]) for key in doubled if row[key]}
        if "y" in rows[0]:
            made |= {"is_bad": "grade < 1", "y": "ifelse(is_bad, NA, `y (raw)`)"}
            for row in rows:
                row |= {"grade": int(bool(row["y"])), "y (raw)": row.pop("y") or _JUNK}
        if "arm" in rows[0]:
            made["arm"] = 'ifelse(group == 1, "treated", "control")'
            for row in rows:
                row["group"] = int(row.pop("arm") == "treated")
        table |= {"csv": as_csv(rows)} | ({"columns": made} if made else {})


def with_a_row_for_each_column(job):
    """The other cells stand in each of those rows, and a dose must still be given once."""
    observed = job["observe"]
    rows = [
        {key: x for key, x in row.items() if key not in observed}
        | {"measure": name, "value": row[name]}
        for row in cells_of(job["data"])
        for name in observed
        if row[name] or name == "y" or job["kind"] == "simulate"
    ]
    job["data"] |= {"csv": as_csv(rows), "pivot": "measure"}
    job["observe"] = {f"value[{name}]": spec for name, spec in observed.items()}


def as_a_nonmem_file(job):
    """The file also gains a course of doses and an infusion, which the job takes away again."""
    everyone, data = read_series(job), job["data"]
    begins = min(set.intersection(*({row.time for row in own.rows} for own in everyone)))
    dynamics, nonmem = Dynamics(everyone[0]), {"compartments": job["model"]["states"][::-1]}
    moved = [event for event in job["events"] if event.get("change") == {"X": "dose"}]
    moved = moved if "dose" in everyone[0].rows[0].cells else []
    job["events"] = [event for event in job["events"] if event not in moved]
    lag = {key: event[key] for event in moved for key in event if key == "lag"}
    extra, share = [], 1
    if lag or dynamics.step or dynamics.counts or "stationary" in job["initial"].values():
        share = 0.5
        nonmem |= {"bioavailability": {"X": share}} | ({"lag": {"X": lag["lag"]}} if lag else {})
    else:
        extra.append({"AMT": 4, "RATE": 2.5})
        drift = job["model"].setdefault("drift", {})
        drift["X"] = f"{drift.get('X', 0)} - ifelse(t > {begins} & t < {begins + 1.6}, 2.5, 0)"
    if data.get("time_unit") in (None, "hours"):
        extra.append({"AMT": 3 / share, "ADDL": 1, "II": 2})
        job["events"].append({"at": [begins, begins + 2], "change": {"X": -3}} | lag)
    rows = [row for own in everyone for row in _records(own, bool(moved), share, begins, extra)]
    data |= {"csv": as_csv(rows), "nonmem": nonmem}
    if "covariates" in job:
        job["covariates"]["time"] = "t"
    del data["time"]
    data.pop("series", None)
    job["observe"] = {re.sub("^y$", "DV", name): spec for name, spec in job["observe"].items()}


def _records(series, has_doses, share, begins, extra):
    """The doses at one time follow all its samples, as events do."""
    job, doses = series.job, []
    for row, following in zip(series.rows, [*series.rows[1:], None], strict=True):
        cells = dict(row.cells)
        cells |= {"ID": cells.pop("id"), "TIME": cells.pop("t"), "DV": cells.pop("y")}
        if not series.label:
            del cells["ID"]
        amount = has_doses and cells.pop("dose")
        doses += [{"AMT": float(amount) / share}] if amount else []
        is_blank = not any(row.cells[name] for name in job["observe"])
        unread = {"DV": _JUNK, "MDV": 1}
        # A second row at this time would be a second row of the forecast.
        if not (is_blank and amount and job["kind"] == "forecast"):
            yield cells | {"EVID": 0, "MDV": 0} | (unread if is_blank else {})
        if following is None or following.time > row.time:
            unread |= {"EVID": 1, "CMT": len(job["model"]["states"])}
            unread |= {key: "" for key in ("dose", "z") if key in cells}
            for dose in doses + extra * (row.time == begins):
                yield cells | unread | dose
            doses = []
