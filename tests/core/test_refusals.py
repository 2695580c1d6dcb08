"""Bad input is refused before any work, by a message that names the cause."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psml_core
from psml_core import InputError, limits
from psml_core.job.files import parse_json
from psml_core.job.spec import parse_job
from psml_core.plan.plan import Plan
from psml_core.plan.runner import run_plan

JOB = {
    "model": {
        "states": ["X", "Y"],
        "parameters": ["beta"],
        "drift": {"X": "-beta*X + Y", "Y": "-Y"},
        "diffusion": {"X": 1, "Y": 1},
    },
    "data": {
        "csv": "herd,year,seen\nA,1,1\nA,2,2\nB,1,3\nB,2,-4\n",
        "time": "year",
        "series": "herd",
    },
    "observe": {"seen": {"of": "X"}},
    "initial": {"Y": 0},
    "parameters": {"beta": {"start": 1, "lower": 0}},
    "method": {"name": "mbb", "paths": 8, "substeps": 2},
    "seed": 1,
}
GONE = object()


def changed(changes):
    job = json.loads(json.dumps(JOB))
    for path, value in changes.items():
        *parents, key = path.split(".")
        place = job
        for parent in parents:
            place = place.setdefault(parent, {})
        place[key] = value
        if value is GONE:
            del place[key]
    return job


def admit(job):
    plan = Plan(parse_job(parse_json(json.dumps(job))).seeded())
    plan.preflight()
    return plan


def covariance(*rows):
    return {"model.diffusion": GONE, "model.covariance": rows}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.drift.X": "-bta*X"}, 'model.drift.X: .*unknown name "bta". Did you mean "beta"'),
        ({"model.drift.X": "beta*sqr(X)"}, 'unknown function "sqr". Did you mean "sqrt"'),
        ({"model.drift.X": "__import__(os)"}, "unknown function"),
        ({"model.drift.X": "X.real"}, '"." at character 2 is not allowed'),
        (
            {"model.drift.X": "X[0]"},
            "has a subscript, but nothing that may stand here has `indices`",
        ),
        ({"model.drift.X": "X if beta else Y"}, 'found "if"'),
        ({"model.drift.X": "beta + 9^9^9"}, r'"9\^9\^9" is not a finite number'),
        ({"model.drift.X": "beta/0"}, "division by zero"),
        ({"model.drift.X": "(" * 60 + "X" + ")" * 60}, "limit of 50 levels"),
        ({"model.drift.X": "X+" * 1001 + "X"}, "limit is 2,000"),
        ({"model.states": ["X", "t"]}, '"t" is the time'),
        ({"model.states": ["X", "beta"]}, "already in states"),
        ({"model.states": [f"x{i}" for i in range(limits.STATES + 1)]}, "at most 1000"),
        ({"model.diffusion": {"X": [1, 2], "Y": [1]}}, "one entry for each noise"),
        ({"model.covariance": [[1, 0], [0, 1]]}, "one of diffusion and covariance"),
        (covariance([1, "X"], ["Y", 1]), "must be symmetric"),
        (covariance([1, 2], [2, 1]), "negative variance"),
        ({"model": "lorenz"}, 'Did you mean "lorenz63"'),
        ({"methd": {}}, 'methd: unknown key. Did you mean "method"'),
        ({"method.lamda": 1}, 'method.lamda: unknown key. Did you mean "lambda"'),
        ({"method.name": "psml"}, 'Did you mean "psml-'),
        ({"method.paths": 0}, "method.paths: must be greater"),
        ({"method.paths": 10**6, "method.substeps": 10**4}, "GiB of memory"),
        ({"method.max_step": 1e-300}, "GiB of memory"),
        (
            {"kind": "bootstrap", "bootstrap.replicates": 10**6, "method.paths": 10**6},
            r"limit is 1e\+14",
        ),
        (
            {
                "kind": "simulate",
                "repeats": 10**5,
                "data.csv": "herd,year,seen\n" + "".join(f"A,{i},1\n" for i in range(20)),
            },
            "limit is 5,000,000",
        ),
        ({"parameters.beta.start": -1}, "parameters.beta: the start -1 is outside its bounds"),
        ({"parameters.beta.start": float("nan")}, "parameters.beta.start: must be a finite"),
        ({"initial.Y": float("inf")}, "initial.Y: must be a finite"),
        ({"parameters.beta": GONE}, "parameters.beta: give a value"),
        ({"parameters.betta": {"start": 1}}, 'nothing uses this name. Did you mean "beta"'),
        ({"parameters.beta": {"fixed": 1}}, "no parameter to estimate"),
        ({"initial.X": "X0", "parameters.X0": {"start": 1}}, "first row already gives"),
        ({"derived.R0": "beta*X"}, 'derived.R0: .*unknown name "X"'),
        ({"initial.Y": GONE}, 'state "Y" has no value at year 1 in herd "A"'),
        ({"initial.Z": 1}, '"Z" is not a state'),
        ({"observe": {"sen": {"of": "X"}}}, 'no column "sen". Did you mean "seen"'),
        ({"observe": GONE}, "no column is named like a state"),
        ({"observe.seen.of": "2*X"}, "needs a state"),
        ({"observe.seen.sd": 1}, "takes no sd"),
        ({"observe.seen.error": "normal"}, "needs sd"),
        ({"observe.seen.error": "poisson"}, 'row 5: "seen" is -4.*whole numbers'),
        ({"observe.seen": {"of": "X", "error": "normal", "sd": "seen/9"}}, "is an observed column"),
        ({"model.covariates": ["rain"], "model.drift.Y": "rain"}, 'no column "rain".*constant'),
        ({"data.series": GONE}, "row 4: year 1 appears twice.*data.series"),
        ({"data.path": "herds.csv"}, "exactly one of path, csv and dataset"),
        ({"seed": 2**31}, "seed: must be less"),
        (
            {"model.diffusion.X": "sqrt(X)", "data.csv": JOB["data"]["csv"] + "B,3,1\n"},
            'zero at the starting values, in herd "B" between year . and year .*Try',
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_message_names_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        admit(changed(changes))


def test_a_setting_with_no_effect_is_warned_of():
    result = run_plan(admit(changed({"method.lambda": 0.5, "method.rho": 0.5, "forecast": {}})))
    [unused] = [warning for warning in result.warnings if warning.code == "setting_unused"]
    assert unused.message.count("does not use") == 3
    assert result.estimates == run_plan(admit(JOB)).estimates


def test_json_with_a_key_twice_is_refused():
    with pytest.raises(InputError, match='"seed" appears twice'):
        parse_json('{"seed": 1, "seed": 2}')


def test_the_library_refuses_what_is_no_frame_and_a_misspelt_argument():
    with pytest.raises(InputError, match="must be a pandas DataFrame"):
        psml_core.fit("ou", [1, 2], time="t")
    with pytest.raises(InputError, match='Did you mean "series"'):
        psml_core.fit("ou", None, serie="t")


def paths_in(value, prefix=""):
    for key, inner in value.items():
        yield prefix + key
        if isinstance(inner, dict):
            yield from paths_in(inner, f"{prefix}{key}.")


ODD = [
    None,
    True,
    0,
    -1,
    1e308,
    1e-308,
    10**400,
    "",
    "X",
    "beta",
    "year",
    "\ud800",
    "\0",
    [],
    [[]],
    {},
]
EXTRA = [
    "data.start",
    "data.dt",
    "method.max_step",
    "observe.seen.increment",
    "parameters.beta.upper",
]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.sampled_from([*paths_in(JOB), *EXTRA]), st.sampled_from([*ODD, {"\ud800": 1}]))
def test_any_one_wrong_field_is_refused_or_gives_strict_json(path, value):
    try:
        result = run_plan(admit(changed({path: value})))
    except InputError as error:
        assert str(error).encode()  # noqa: PT017
    else:
        assert json.loads(result.model_dump_json(), parse_constant=pytest.fail)["estimates"]


DRIVEN = {"states": ["X"], "covariates": ["u"], "drift": {"X": "u"}, "diffusion": {"X": 1}}


def messages(csv, **job):
    job = {"kind": "loglik", "model": DRIVEN, "data": {"csv": csv, "time": "t"}, "seed": 1} | job
    return " ".join(warning.message for warning in psml_core.run(job).warnings)


def test_two_values_of_a_covariate_at_one_time_are_named():
    found = messages("t,X,u\n0,0,0\n1,1,0\n1,,4\n2,5,4")
    assert 'At t 1 the covariate "u" is 0 in data.csv row 3 and 4 in data.csv row 4' in found
    assert not messages("t,X,u\n0,0,0\n1,1,4\n1,,4\n2,5,4")


@pytest.mark.parametrize(("sd", "row"), [("w", 4), ("0.1*X", 2), ("0.1*(2 - t)", 4)])
def test_an_sd_of_zero_is_named_with_its_row(sd, row):
    job = {"observe": {"y": {"of": "X", "error": "normal", "sd": sd}}, "initial": {"X": 0}}
    with pytest.raises(psml_core.InputError, match=f'row {row}\\): the sd of "y" is 0 there'):
        messages("t,y,u,w\n0,0,1,1\n1,1,1,1\n2,2,1,0", **job)


def test_an_increment_whose_sd_follows_the_running_total_is_named():
    observe = {"y": {"of": "X", "error": "normal", "sd": "0.1*X", "increment": True}}
    found = messages("t,y,u\n0,,5\n1,5,5\n2,6,5", observe=observe, initial={"X": 9})
    assert '"y" is an increment, but its sd uses "X", which is the running total' in found
    assert "data.csv row 3" in found


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_counts_are_told_from_measurements_in_any_unit(unit):
    def is_warned(values):
        rows = "".join(f"\n{t},{x * unit!r},0" for t, x in enumerate(values))
        return "taken as exact" in messages("t,X,u" + rows)

    assert is_warned([20, 22, 22, 25, 24])
    assert not is_warned([5.31, 5.92, 5.92, 4.77, 5.32, 6.4])
