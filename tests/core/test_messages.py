"""What psml says of a fit or a failure is true."""

import json
import math
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import psml_core
from psml_cli.main import main
from psml_core.engines.particles import long_series
from psml_core.errors import BugError, percent
from psml_core.inference.residuals import misfits
from psml_core.job.changes import patched
from psml_core.plan.faults import computing
from psml_core.plan.stages.bootstrap import Bootstrap
from psml_core.plan.stages.repeats import Repeats
from psml_core.plan.units import Replicate
from psml_core.report import wording
from tests.core.populations import LEVEL, frame_of, level_job, levels
from tests.core.support import at, codes, noisy, one_state, ou_frame, plan_for, refusal

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = {"name": "mbb", "paths": 2, "substeps": 1}
JOB = {"time": "t", "seed": 1}
STEPS = pd.DataFrame({"t": range(5), "X": [0, 1.2, 3.1, 4.4, 6.0]})
WALK = {"model": one_state("a", "1", "a"), "parameters": at(a=1), "method": QUICK}


def message(result, code):
    [warning] = [warning for warning in result.warnings if warning.code == code]
    return warning.message


def fit_drift(drift, **a):
    model = one_state(drift, "1", "a")
    return psml_core.fit(model, STEPS, parameters={"a": a}, method=QUICK, **JOB)


def test_an_estimate_on_a_plateau_is_not_said_to_be_at_its_bound():
    result = fit_drift("1.5 + max(a - 40, 0)", start=17.9, lower=1e-5)
    assert "at_bound" not in codes(result)
    said = message(result, "weakly_identified")
    assert '"a" ended at 17.9, but the data cannot tell that from its bound, 1e-05' in said


def test_an_estimate_at_or_next_to_its_bound_is_said_to_be_so():
    at_it, beside = (fit_drift("a", start=0.5, upper=upper) for upper in (1, 1.503))
    assert "ended at its bound, 1," in message(at_it, "at_bound")
    assert re.search(r"at 1\.(5|49)\d*, next to its bound, 1.503", message(beside, "at_bound"))


def test_a_start_on_an_endless_plateau_is_not_said_to_have_run_off():
    result = fit_drift("1.5 + max(4 - a, 0)", start=17.9, lower=0)
    assert codes(result) & {"ran_off", "never_moved"} == {"never_moved"}


def test_an_estimate_that_fell_to_zero_is_not_said_to_have_run_off():
    assert "ran_off" not in codes(fit_drift("3 + sqrt(a)", start=1))


def test_a_population_far_from_a_bound_is_not_said_to_be_at_it():
    job = level_job(random="normal") | {"observe": noisy("1 + b/1e9")}
    job["parameters"] = {"a": job["parameters"]["a"], "b": {"start": 1e11, "lower": 1e-5}}
    result = psml_core.fit(LEVEL, frame_of(levels(10, 4, 2, seed=1) / 2), **job)
    assert "at_bound" not in codes(result)
    assert f'"b" ended at {result.estimates["b"]:g}, but' in message(result, "weakly_identified")


@pytest.mark.slow
def test_a_search_far_from_a_bound_is_not_said_to_be_at_it(monkeypatch):
    monkeypatch.setattr(long_series, "_LARGE", 0)
    monkeypatch.setattr(long_series, "_SMOOTH_VARIANCE", 0)
    # As if the estimate were within a small share of a standard error of the bound.
    monkeypatch.setattr(
        "psml_core.plan.stages.standard_errors.axes_of", lambda *_: np.zeros((1, 0))
    )
    frame = pd.DataFrame({"t": range(101), "y": ou_frame(101, theta=(0.8, 0.4, 0.6)).X})
    result = psml_core.fit(
        one_state("k*(2 - max(X, -99))", "0.5", "k"),
        frame,
        observe=noisy(0.5),
        initial={"X": 1},
        parameters={"k": {"range": [0.05, 2], "lower": 1e-5}},
        method={"substeps": 1, "budget": 0.1},
        states=False,
        **JOB,
    )
    assert "at_bound" not in codes(result)
    assert 'so little of "k"' in message(result, "weakly_identified")


def test_a_residual_correlation_is_at_most_one():
    # The series of one row have no pairs, and residuals of zero.
    scores = np.append(np.full(20, 1.5), np.zeros(10))
    series = np.append(np.zeros(20), np.arange(1, 11))
    [warning] = misfits("y", norm.cdf(scores), np.zeros(30), series)
    assert "to the next (1.00)" in warning.message


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 1e-7, 0.0012, 0.25, 0.996, 1]
    assert list(map(percent, shares)) == ["0%", "under 0.01%", "0.12%", "25%", "over 99%", "100%"]


def test_a_forecast_that_loses_every_path_says_so_plainly():
    model = one_state("ifelse(t > 4.5, X^3, 1.5)", "1")
    result = psml_core.forecast(model, STEPS, horizon=30, method=QUICK, **JOB)
    assert " 100% blew up" in message(result, "forecast_paths_lost")


TICKS = np.array([20, 21, 21, 22, 24, 23, 23, 22, 25, 26, 26, 24])


@pytest.mark.parametrize(
    ("values", "code", "advice"),
    [
        (TICKS, "exact_counts", 'For counts, set observe.X.error to "rounded".'),
        (TICKS / 8, "exact_counts", "multiples of 0.125"),
        (np.log(TICKS), "exact_repeats", "carried forward"),
        (np.log(TICKS).round(4), "exact_repeats", "carried forward"),
    ],
)
def test_advice_on_repeated_values_fits_them(values, code, advice):
    frame = pd.DataFrame({"t": range(12), "X": values})
    result = psml_core.loglik(one_state("0", "1"), frame, method=QUICK, **JOB)
    assert codes(result) == {code}
    assert advice in (said := message(result, code))
    assert ("rounded" in said) == (code == "exact_counts")


def fit_columns(frame):
    states = list(frame)[1:]
    model = {"states": states, "parameters": ["a"], "drift": dict.fromkeys(states, "a")}
    model["diffusion"] = dict.fromkeys(states, 1)
    return psml_core.fit(model, frame, parameters=at(a=1), method=QUICK, states=False, **JOB)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (STEPS.assign(X=STEPS.X * 2), 'both score 4 of "X", but not the same numbers'),
        (STEPS[:-1], 'the first scores 4 of "X", and the second 3 of "X"'),
        (STEPS.assign(Y=STEPS.X * 2), 'only the second scores 4 of "Y"'),
    ],
    ids=["numbers", "rows", "columns"],
)
def test_a_refused_comparison_says_what_differs(other, reason):
    assert reason in refusal(psml_core.compare, {"a": fit_columns(STEPS), "b": fit_columns(other)})


EULER = {"name": "pedersen", "substeps": 8}
POISSON = {"y": {"of": "X", "error": "poisson"}}


@pytest.mark.parametrize(
    ("model", "observe", "method", "cause"),
    [
        (one_state("400*X"), noisy(), "auto", 'solution blew up, and "X" reached 5.22e+173'),
        (one_state("5*X^2", "0.1"), noisy(), EULER, 'every path blew up, and "X" reached'),
        (one_state("-3"), POISSON, "auto", """"y" is 1, against the model's -2"""),
        (one_state("-900*t*X", nonnegative=["X"]), POISSON, "auto", "solution cannot give"),
        (one_state("-900*t*X", nonnegative=["X"]), POISSON, EULER, "steps of 0.125 overshoot"),
        (
            one_state("X*(60 - X^2)", "0.01*X", nonnegative=["X"]),
            POISSON,
            EULER,
            'the steps took "X" far below zero',
        ),
    ],
)
def test_a_zero_likelihood_is_put_down_to_its_cause(model, observe, method, cause):
    frame = pd.DataFrame({"t": [1, 2], "y": [1, 2]})
    job = {"observe": observe, "initial": {"X": 1}, "start": 0, "method": method}
    said = refusal(psml_core.loglik, model, frame, **job, **JOB)
    assert cause in said
    assert "died out" not in said
    assert "diffusion" in model or "paths" not in said


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ([5, 0, 4], ', and "X" had died out.'),
        ([0, 0, 4], ', and "X" could not leave 0.'),
        ([5, 3, 4], "the reactions cannot lead to what was observed."),
    ],
)
def test_dying_out_is_named_only_where_something_did(counts, cause):
    model = {"states": ["X"], "dynamics": "jump", "reactions": [{"rate": "X", "change": {"X": -1}}]}
    assert cause in refusal(psml_core.loglik, model, STEPS[:3].assign(X=counts), **JOB)


def log_of(x):
    return math.log(x)


def ratio(x, y):
    return x / y


@pytest.mark.parametrize(
    ("fault", "is_numerical"),
    [
        (lambda: math.exp(1000), True),
        (lambda: round(math.nan), True),
        (lambda: np.linalg.eigvals(np.full((2, 2), np.nan)), True),
        (lambda: np.linalg.cholesky(-np.eye(2)), True),
        (lambda: np.random.default_rng(0).poisson(1e30), True),
        (lambda: Replicate(estimates={"a": math.inf}, converged=True), True),
        (lambda: log_of(-math.inf), True),
        (lambda: ratio(1e-200, 1e-200**2), True),
        (lambda: log_of(-1.0), False),
        (lambda: ratio(1.0, len([])), False),
        (lambda: np.linalg.inv(np.ones((2, 3))), False),
        (lambda: np.ones(2) + np.ones(3), False),
        (lambda: Replicate(estimates={"a": math.inf}), False),
        (lambda: max([]), False),
        (lambda: {}["a"], False),
    ],
)
def test_only_a_numerical_failure_is_a_fit_error(fault, is_numerical):
    expected = psml_core.FitError if is_numerical else BugError
    with pytest.raises(expected, match='in the stage "s"'), computing("s"):
        fault()


def break_with(monkeypatch, target, error):
    def broken(*_):
        raise error

    monkeypatch.setattr(f"psml_core.plan.{target}", broken)


@pytest.mark.parametrize(
    ("kind", "target", "error", "stage"),
    [
        ("bootstrap", "stages.bootstrap.Bootstrap._refit", ValueError("a slip"), Bootstrap.name),
        ("bootstrap", "stages.bootstrap.count_warnings", IndexError(), Bootstrap.name),
        ("study", "stages.repeats.repeat_of", ValueError("a slip"), Repeats.name),
        ("study", "conclusion.merged", AssertionError(), "conclusion"),
    ],
)
def test_a_bug_stops_the_job_and_is_called_one(kind, target, error, stage, monkeypatch):
    break_with(monkeypatch, target, error)
    job = WALK | {"kind": kind, kind: {"replicates": 2}, "data": {"time": "t"}}
    with pytest.raises(BugError, match=f'bug of its own, in the stage "{stage}"') as caught:
        psml_core.run(job, STEPS)
    assert caught.value.__cause__ is error
    assert not isinstance(caught.value, psml_core.PsmlError)


def test_an_overflow_is_still_a_failed_replicate(monkeypatch):
    break_with(monkeypatch, "stages.bootstrap.Bootstrap._refit", OverflowError())
    job = WALK | {"kind": "bootstrap", "bootstrap": {"replicates": 2}, "data": {"time": "t"}}
    assert psml_core.run(job, STEPS).replicates.failed == 2


class CallersOwnError(Exception):
    pass


def interrupt(*_):
    raise CallersOwnError


@pytest.mark.parametrize("kind", ["fit", "study"])
def test_what_the_caller_raises_is_no_bug(kind, monkeypatch):
    plan = plan_for(STEPS, kind=kind, **WALK)
    stage = plan.first_stage()
    while kind == "study" and stage.name != "study":
        stage = plan.advance(stage, [plan.run_unit(stage, i) for i in range(stage.units)])
    # With no checkpoint while it simulates, a study is stopped within its inner job.
    monkeypatch.setattr("psml_core.plan.study.simulate_replicate", lambda w, *_: (w.data, 0))
    with pytest.raises(CallersOwnError):
        plan.run_unit(stage, 0, interrupt)
    with pytest.raises(CallersOwnError):
        plan.advance(stage, map(interrupt, [0]))


def test_the_command_calls_a_bug_one(tmp_path, monkeypatch, capsys):
    break_with(monkeypatch, "stages.repeats.repeat_of", KeyError("a slip"))
    job = WALK | {"data": {"csv": STEPS.to_csv(index=False), "time": "t"}}
    (path := tmp_path / "job.json").write_text(json.dumps(job))
    monkeypatch.setattr("sys.argv", ["psml", "run", str(path), "--workers", "1"])
    monkeypatch.setattr("sys.excepthook", sys.excepthook)  # Typer replaces it.
    with pytest.raises(SystemExit, match=r"^1$"):
        main()
    printed = capsys.readouterr().err
    assert "KeyError: 'a slip'" in printed
    assert printed.splitlines()[-1].startswith("Error: psml stopped on a bug of its own")


def test_a_bootstrap_tells_its_standard_errors_from_the_curvatures():
    job = {"model": "cir", "data": {"time": "year"}, "observe": {"rate": {"of": "X"}}, "seed": 1}
    job |= {"parameters": {"mu": {"start": 5, "lower": 0}}, "method": QUICK}
    frame = pd.read_csv(EXAMPLES / "tbill.csv")
    fit = psml_core.run(job, frame)
    result = psml_core.run(
        patched(job, {"kind": "bootstrap", "bootstrap": {"replicates": 3}}), frame
    )
    share = fit.standard_errors["mu"] / fit.estimates["mu"]
    said = message(result, "weakly_identified")
    assert f"curvature gives it a standard error of {share:.0%} of its value" in said
    assert [wording.estimates(r).headings[2] for r in (fit, result)] == [
        "std. error",
        "bootstrap std. error",
    ]
