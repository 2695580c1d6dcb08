"""Delays, against the method of steps and against states that are written out."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares

import psml_core
from psml_core import InputError
from tests.core.support import assert_agrees, at, codes

JOB = {"time": "t", "seed": 1}
DECAY = {"states": ["X"], "parameters": ["a", "tau"], "drift": {"X": "-a*delay(X, tau)"}}
TIMES = np.arange(0, 8.01, 0.4)


def after_a_kick(t, a, tau):
    """The solution of x' = -a x(t - tau) that jumps from 0 to 1 at time 0."""
    terms = ((-a) ** k * np.maximum(t - k * tau, 0) ** k / math.factorial(k) for k in range(1, 90))
    return (t >= 0) * (1 + sum(terms))


def from_a_constant(t, a, tau):
    return after_a_kick(t + tau, a, tau)


def solved(tau, **job):
    job = {"parameters": at(a=0.9) | {"tau": tau}, "initial": {"X": 1}, **JOB, **job}
    return np.array(
        psml_core.simulate(DECAY, pd.DataFrame({"t": TIMES}), **job).simulations.states["X"]
    )


@pytest.mark.parametrize(
    ("tau", "tolerance"),
    [
        ({"fixed": 1.3}, 1e-5),
        ({"start": 1.3, "upper": 200}, 1e-5),
    ],
)
def test_a_delayed_ode_follows_the_method_of_steps(tau, tolerance):
    lag = tau.get("fixed", tau.get("start"))
    tau = tau | {"lower": 0}
    assert solved(tau) == pytest.approx(from_a_constant(TIMES, 0.9, lag), abs=tolerance)
    assert solved(tau, history={"X": 0}) == pytest.approx(
        after_a_kick(TIMES, 0.9, lag), abs=10 * tolerance
    )


def test_the_default_history_is_from_before_any_event():
    events = [{"at": [0, 2], "change": {"X": 3}}]
    kicks = sum(3 * after_a_kick(TIMES - t - 1e-9, 0.9, 1.3) for t in (0, 2))
    expected = from_a_constant(TIMES, 0.9, 1.3) + kicks
    assert solved({"fixed": 1.3}, events=events) == pytest.approx(expected, abs=1e-3)


def test_a_history_reads_the_time():
    """cos t solves the equation with these values, so it goes on."""
    job = {"history": {"X": "cos(t)"}, "parameters": {"a": {"fixed": 1}, "tau": {"fixed": "pi/2"}}}
    assert solved(None, **job) == pytest.approx(np.cos(TIMES), abs=1e-5)


def noisy_fit(kind="fit", **job):
    y = from_a_constant(TIMES, 0.9, 1.3) + np.random.default_rng(0).normal(0, 0.03, len(TIMES))
    job = {"initial": {"X": 1}, "observe": {"y": {"of": "X", "error": "normal", "sd": 0.03}}, **job}
    job["parameters"] = {
        "a": {"start": 0.7, "lower": 0},
        "tau": {"start": 1, "lower": 0, "upper": 2},
    }
    return y, getattr(psml_core, kind)(DECAY, pd.DataFrame({"t": TIMES, "y": y}), **job, **JOB)


def test_a_lag_is_estimated_and_a_forecast_remembers_the_past():
    y, result = noisy_fit("forecast", horizon=1.2)
    best = least_squares(lambda x: (from_a_constant(TIMES, *x) - y) / 0.03, [0.9, 1.3])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert list(result.estimates.values()) == pytest.approx(best.x, abs=errors.min() / 20)
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.05)
    ahead = from_a_constant(np.array(result.forecast.time), *best.x)
    assert result.forecast.states["X"].mean == pytest.approx(ahead, abs=1e-3)
    assert not {"delay_bias", "delay_error"} & codes(result)
    assert list(result.states.smoothed) == ["X"]


def test_a_lag_far_below_its_bound_is_right_or_told_of():
    result = psml_core.fit(
        DECAY,
        pd.DataFrame({"t": TIMES, "y": from_a_constant(TIMES, 0.9, 0.1)}),
        initial={"X": 1},
        observe={"y": {"of": "X", "error": "normal", "sd": 0.003}},
        parameters={"a": {"fixed": 0.9}, "tau": {"start": 0.1, "lower": 0, "upper": 3}},
        **JOB,
    )
    is_right = abs(result.estimates["tau"] - 0.1) < 0.5 * result.standard_errors["tau"]
    assert is_right or {"delay_bias", "delay_error"} & codes(result)


def test_too_few_cells_are_told_of():
    _, result = noisy_fit(method={"delay_cells": 2})
    assert {"delay_bias", "delay_error"} & codes(result)


@pytest.mark.parametrize(("kind", "job"), [("simulate", {}), ("forecast", {"horizon": 12})])
def test_a_pulse_that_the_cells_cannot_follow_is_told_of(kind, job):
    """All of the dose should arrive, after the data have ended in the forecast."""
    model = {"states": ["A", "B"], "drift": {"A": "-5*A", "B": "5*delay(A, 10)"}}
    frame = pd.DataFrame({"t": [0, 1.3, 2.1, 4 if job else 15], "y": 0.0})
    job |= {"initial": {"A": 0, "B": 0}, "events": [{"at": [0.37], "change": {"A": 100}}]}
    job |= {"observe": {"y": {"of": "B", "error": "normal", "sd": 1}}}
    result = getattr(psml_core, kind)(model, frame, **job, **JOB)
    end = (
        result.forecast.states["B"].mean[-1]
        if result.forecast
        else result.simulations.states["B"][-1]
    )
    assert abs(end - 100) < 1 or "delay_error" in codes(result)


def test_a_delayed_diffusion_has_its_normal_law():
    times, y = np.array([0.7, 1.9, 3.0]), np.array([0.1, -0.6, 0.2])
    s = np.linspace(0, 3, 30_001)[:-1] + 5e-5
    kernels = 0.5 * after_a_kick(times[:, None] - s, 0.9, 1.3)
    law = stats.multivariate_normal(
        from_a_constant(times, 0.9, 1.3), kernels @ kernels.T * 1e-4 + 0.09 * np.eye(3)
    )
    result = psml_core.loglik(
        DECAY | {"diffusion": {"X": 0.5}},
        pd.DataFrame({"t": times, "y": y}),
        start=0,
        initial={"X": 1},
        observe={"y": {"of": "X", "error": "normal", "sd": 0.3}},
        parameters=at(a=0.9) | {"tau": {"fixed": 1.3}},
        **JOB,
    )
    assert_agrees(result, law.logpdf(y), slack=0.02)


def test_delayed_births_have_the_mean_of_their_equation():
    reactions = [{"rate": "0.5*delay(N, 1)", "change": {"N": 1}}]
    model = {"dynamics": "jump", "states": ["N"], "reactions": reactions}
    frame = pd.DataFrame({"t": [0, 3]})
    result = psml_core.simulate(model, frame, initial={"N": 4}, repeats=20_000, **JOB)
    counts = np.array(result.simulations.states["N"][1::2])
    assert (counts % 1 == 0).all()
    assert not codes(result)
    assert counts.mean() == pytest.approx(4 * from_a_constant(3, -0.5, 1), abs=0.12)


Y = pd.DataFrame({"t": np.arange(8) * 2.0, "y": [1.2, 0.3, -0.8, 0.1, 1.5, 0.9, -0.2, 0.4]})
SEEN = {"observe": {"y": {"of": "X", "error": "normal", "sd": 0.3}}, **JOB}


@pytest.mark.parametrize(
    "model",
    [
        {"dynamics": "map", "next": {"X": "X - 0.6*delay(X, 4) + normal(0, sqrt(2))"}},
        {"drift": {"X": "-0.3*delay(X, 4)"}, "diffusion": {"X": 1}},
    ],
)
def test_a_chains_delay_is_its_states_written_out(model):
    following = {"X": "X - 0.6*B + normal(0, sqrt(2))", "A": "X", "B": "A"}
    written = {"dynamics": "map", "step": 2, "states": list(following), "next": following}
    model = {"states": ["X"], "step": 2, **model}
    earlier = pd.DataFrame({"t": [-4, -2], "old": [5.0, 7.0]})
    job = {"history": {"X": "old + t"}, "covariates": earlier, "initial": {"X": 1}}
    expected = psml_core.loglik(written, Y, initial={"X": 1, "A": 5, "B": 1}, **SEEN)
    assert psml_core.loglik(model, Y, **job, **SEEN).loglik == pytest.approx(expected.loglik)


def test_the_default_history_shares_a_random_start():
    model = {"dynamics": "map", "step": 2, "states": ["X"], "next": {"X": "delay(X, 4)"}}
    result = psml_core.loglik(model, Y, initial={"X": "normal(1, 2)"}, **SEEN)
    expected = stats.multivariate_normal(np.ones(8), 4 + 0.09 * np.eye(8)).logpdf(Y.y)
    assert result.loglik == pytest.approx(expected)


def test_a_column_can_see_a_delayed_state():
    model = {"dynamics": "map", "step": 2, "states": ["X"], "next": {"X": "X + 1"}}
    observe = {"y": {"of": "delay(X, 4)", "error": "normal", "sd": 1}}
    result = psml_core.loglik(model, Y, observe=observe, initial={"X": 0}, **JOB)
    assert result.loglik == pytest.approx(stats.norm.logpdf(Y.y, [0, 0, 0, 1, 2, 3, 4, 5]).sum())


MAP = {"dynamics": "map", "step": 2, "drift": None, "next": {"X": "a*delay(X, tau)"}}
SHORT = {"history": {"X": "old"}, "covariates": pd.DataFrame({"t": [-2, 0], "old": [1, 1]})}


@pytest.mark.parametrize(
    ("changes", "tau", "job", "field", "words"),
    [
        ({}, {"start": 1}, {}, "parameters.tau", "`upper`"),
        ({}, {"fixed": -1}, {}, "model", "0 or more"),
        ({}, {"fixed": 4}, SHORT, "history.X", "reaches back to time -"),
        ({}, {"fixed": 1}, {"history": {"X": "log(t)"}}, "history.X", "not a finite number"),
        ({}, {"fixed": 1}, {"history": {"Z": 0}}, "history", "not a state"),
        ({}, {"fixed": 1}, {"method": {"delay_cells": 200}}, "method.delay_cells", "limit is 300"),
        ({"drift": {"X": "-a*tau"}}, {"fixed": 1}, {"history": {"X": 0}}, "history.X", "no effect"),
        ({"drift": {"X": "delay(a*X, tau)"}}, {"fixed": 1}, {}, "model.drift.X", "X is a state"),
        ({"drift": {"X": "a*delay(X, X)"}}, {"fixed": 1}, {}, "model.drift.X", "parameters alone"),
        (MAP, {"fixed": 3}, {}, "model", "whole number of its steps"),
        (MAP, {"fixed": 1000}, {}, "model", "limit is 300"),
        (MAP, {"start": 2, "lower": 0, "upper": 6}, {}, "parameters.tau", "cannot be estimated"),
    ],
)
def test_a_delay_that_cannot_be_followed_is_refused_by_field(changes, tau, job, field, words):
    job = {"parameters": at(a=0.5) | {"tau": tau}, "initial": {"X": 1}, **job}
    with pytest.raises(InputError) as refusal:
        psml_core.fit(DECAY | changes, Y, **job, **SEEN)
    assert refusal.value.field == field
    assert words in refusal.value.message
