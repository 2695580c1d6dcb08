"""States that reach zero, pass through windows, or empty in a finite time."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import wrightomega

import psml_core
from tests.core.support import codes, noisy, one_state

# It loses 2 a day, is dry from day 5, and gains 1 a day from day 10.
POND = one_state("ifelse(t > 10, 3, 0) - e", None, "e", nonnegative=["X"])
DAYS, DEPTHS = [0, 2, 4, 9, 11, 13, 20], [10, 6, 2, 0, 1, 3, 10]
EULER = {"max_step": 0.05}


def job_of(model, kind="simulate", times=DAYS, values=DEPTHS, **more):
    rows = "".join(f"{t},{y}\n" for t, y in zip(times, values, strict=False))
    job = {"kind": kind, "model": model, "data": {"csv": "t,y\n" + rows, "time": "t"}, "seed": 1}
    job |= {"initial": {"X": 10}, "observe": noisy(0.5), "parameters": {"e": {"start": 2}}}
    return job | more


def simulated(job, state="X"):
    result = psml_core.run(job)
    assert not result.warnings
    return np.reshape(result.simulations.states[state], (job.get("repeats", 1), -1))


def test_a_store_that_empties_keeps_no_debt():
    assert simulated(job_of(POND))[0] == pytest.approx(DEPTHS, abs=1e-6)
    fit = psml_core.run(job_of(POND, "fit", parameters={"e": {"start": 1.5}}))
    assert fit.estimates["e"] == pytest.approx(2, abs=1e-3)
    assert "boundary" not in codes(fit)


def test_other_states_see_an_empty_store_as_empty():
    model = POND | {"states": ["X", "Y"], "drift": POND["drift"] | {"Y": "X"}}
    areas = simulated(job_of(model, initial={"X": 10, "Y": 0}), "Y")[0]
    assert areas == pytest.approx([0, 16, 24, 25, 25.5, 29.5, 75], rel=1e-4)


@pytest.mark.parametrize("pump", [3, 7, 4.1])
@pytest.mark.parametrize("inflow", [0, 0.3, -0.5])
def test_a_pump_that_stops_at_zero_moves_no_more_than_there_was(pump, inflow):
    flow = f"ifelse(X > 0, {pump}, 0)"
    model = POND | {"states": ["X", "Y"], "drift": {"X": f"e - {flow}", "Y": flow}}
    job = job_of(
        model, times=[0, 12], initial={"X": 10, "Y": 0}, parameters={"e": {"start": inflow}}
    )
    expected = 10 + 12 * inflow if inflow >= 0 else pump * 10 / (pump - inflow)
    result = psml_core.run(job | {"method": {"budget": 0.5}})
    assert result.simulations.states["Y"][1] == pytest.approx(expected, rel=1e-3)


def test_a_store_beside_jumps_keeps_no_debt():
    reactions = [{"rate": "0.1*N", "change": {"N": -1}}]
    model = POND | {"states": ["X", "N"], "reactions": reactions, "dynamics": "jump"}
    assert simulated(job_of(model, initial={"X": 10, "N": 5}))[0] == pytest.approx(DEPTHS, abs=0.01)


def test_growth_that_outruns_a_harvest_is_not_held_back():
    model = one_state("3*X - 10*e", None, "e", nonnegative=["X"])
    found = simulated(job_of(model, times=[0, 3]))[0]
    assert found[1] == pytest.approx(20 / 3 + 10 / 3 * math.exp(9), rel=1e-4)


def test_noise_is_reflected_at_zero():
    walk = one_state(0, "e", "e", nonnegative=["X"])
    job = job_of(walk, times=[0, 4], values=["", 1], initial={"X": 1})
    law = stats.foldnorm(1 / 4, scale=4)
    assert simulated(job | {"repeats": 20_000})[:, 1].mean() == pytest.approx(law.mean(), abs=0.1)
    result = psml_core.run(job | {"kind": "loglik"})
    density = law.expect(lambda x: stats.norm.pdf(1, x, 0.5), ub=10)
    assert result.loglik == pytest.approx(math.log(density), abs=0.1)
    assert not result.warnings


def test_reactions_near_zero_still_conserve_their_total():
    job = job_of("seir", initial={"S": 30, "E": 1, "I": 1, "R": 0}, observe=noisy(of="I"))
    job |= {"parameters": {}, "repeats": 2000}
    states = psml_core.run(job).simulations.states
    # What is shown leaves out overshoots, each of less than an individual.
    assert np.mean(np.sum(list(states.values()), axis=0)) == pytest.approx(32, abs=0.5)


FIXED = {"parameters": {"e": {"fixed": 2}}}
KINDS = {
    "simulate": {},
    "loglik": {},
    "fit": {"observe": noisy(3)},
    "profile": {"observe": noisy(3)},
    "bootstrap": {"observe": noisy(3), "bootstrap": {"replicates": 2}},
    "study": {"study": {"replicates": 2}},
    "forecast": FIXED | {"values": DEPTHS[:3], "forecast": {"horizon": 16}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_warns_of_a_debt_on_eulers_chain(kind):
    result = psml_core.run(job_of(POND, kind, method=EULER, **KINDS[kind]))
    assert "negative_debt" in codes(result)
    assert result.verdict.level == "unreliable"


def test_eulers_chain_keeps_its_debt():
    result = psml_core.run(job_of(POND, method=EULER))
    assert result.simulations.states["X"] == pytest.approx([10, 6, 2, 0, 0, 0, 0], abs=1e-6)


def test_a_population_and_a_noisy_state_are_warned_of_too():
    rows = pd.DataFrame({"id": np.repeat([1, 2], 7), "t": DAYS * 2, "y": DEPTHS * 2})
    job = {"time": "t", "series": "id", "initial": {"X": 10}, "observe": noisy(), "method": EULER}
    parameters = {"e": {"start": 2, "by": "id"}}
    assert "negative_debt" in codes(psml_core.loglik(POND, rows, parameters=parameters, **job))
    walk = one_state(0, "5*e", "e", nonnegative=["X"])
    assert "negative_debt" in codes(psml_core.run(job_of(walk, method=EULER, repeats=100)))


@pytest.mark.parametrize("kind", ["simulate", "loglik"])
def test_a_debt_that_is_never_called_in_is_not_warned_of(kind):
    result = psml_core.run(job_of(POND, kind, times=DAYS[:4], method=EULER))
    assert codes(result) <= {"boundary"}


@pytest.mark.parametrize("nonnegative", [[], ["X"]])
@pytest.mark.parametrize("half", [0.3, 0.01, 1e-4])
@pytest.mark.parametrize("kind", ["simulate", "loglik"])
def test_saturated_elimination_is_followed_down_to_nothing(kind, half, nonnegative):
    model = one_state(f"-e*X/({half} + X)", None, "e", nonnegative=nonnegative)
    times, doses = np.array(DAYS, dtype=float), [{"at": [10], "set": {"X": 10}}]
    since = np.where(times > 10, times - 10, times)
    exact = half * wrightomega(math.log(10 / half) + (10 - 2 * since) / half)
    job = job_of(model, kind, values=exact, events=doses)
    if kind == "simulate":
        assert simulated(job)[0] == pytest.approx(exact, abs=1e-3)
    else:
        result = psml_core.run(job)
        assert result.loglik == pytest.approx(7 * stats.norm.logpdf(0, scale=0.5), abs=0.05)
        assert not result.warnings


def test_a_tank_that_drains_by_a_root_stays_empty():
    model = one_state("-e*sqrt(X)", None, "e", nonnegative=["X"])
    found = simulated(job_of(model, times=[0, 1, 3, 5]))[0]
    assert found == pytest.approx(
        np.maximum(math.sqrt(10) - np.array([0, 1, 3, 5]), 0) ** 2, abs=1e-3
    )


@pytest.mark.parametrize("event", [{"set": {"since": 0}}, {"change": {"since": "-since"}}])
def test_a_window_on_a_state_that_an_event_resets_is_found(event):
    drift = {"X": "ifelse(since > 3.5 & since < 4, 200, 0) - e*X", "since": 1}
    job = job_of(
        {"states": ["X", "since"], "parameters": ["e"], "drift": drift},
        times=[0, 24, 48],
        initial={"X": 0, "since": 100},
        events=[{"at": [8], "every": 24} | event],
        parameters={"e": {"start": 0.05}},
    )
    first = 200 / 0.05 * -math.expm1(-0.025) * math.exp(-0.6)
    assert simulated(job)[0] == pytest.approx([0, first, first * (1 + math.exp(-1.2))], rel=1e-3)


@pytest.mark.parametrize("term", ["floor(t/6)", "ceil(t/6) - 1", "(t - mod(t, 6))/6"])
def test_a_switch_at_each_row_of_many_series(term):
    rows = pd.DataFrame({"id": np.repeat(range(300), 4), "t": [6, 12, 18, 24] * 300, "y": 5})
    result = psml_core.loglik(
        one_state(f"a^({term})", None, "a"),
        rows,
        time="t",
        series="id",
        start=0,
        observe={"y": {"of": "X", "increment": True, "error": "poisson"}},
        parameters={"a": {"start": 0.9}},
    )
    assert result.loglik == pytest.approx(
        300 * stats.poisson.logpmf(5, 6 * 0.9 ** np.arange(4)).sum()
    )


@pytest.mark.parametrize(
    "error",
    [
        {"error": "normal", "sd": "cv*expected"},
        {"error": "student", "sd": "cv*expected", "df": 5},
        {"error": "lognormal", "sd": "cv"},
    ],
)
def test_a_censored_sample_before_the_dose_changes_nothing(error):
    times = np.arange(0.0, 14)
    values = [*(10 * np.exp(-0.2 * times + 0.1 * np.sin(times**2))).round(3)]
    job = {
        "initial": {"X": 0},
        "events": [{"at": [0], "change": {"X": 10}}],
        "observe": {"y": {"of": "X"} | error},
    }
    job["parameters"] = {"e": {"start": 0.3, "lower": 0}, "cv": {"start": 0.2, "lower": 0}}
    censored, empty = (
        psml_core.run(
            job_of(one_state("-e*X", None, "e"), "fit", times, [first, *values[1:]], **job)
        )
        for first in ("<0.1", "")
    )
    assert censored.estimates == pytest.approx(empty.estimates, rel=1e-3)
    assert censored.verdict.level == empty.verdict.level != "unreliable"


def test_the_steps_follow_the_model_where_only_censored_values_show_it():
    model, above = one_state("5*(1 + sin(8*t)) - e*X", None, "e"), noisy(0.1, above=3)
    exact = 2.5 + 5 * (2 * math.sin(40) - 8 * math.cos(40)) / 68 + math.exp(-10) * (7.5 + 40 / 68)
    result = psml_core.run(job_of(model, "loglik", [0, 5], ["", 3], observe=above))
    assert result.loglik == pytest.approx(stats.norm.logsf(3, exact, 0.1), abs=0.05)


@pytest.mark.parametrize(
    ("flow", "is_moved"),
    [
        ("ifelse(A > 0, e, 0)", True),
        ("ifelse(clock < 10/e, e, 0)", True),
        ("ifelse(t < 10/e, e, 0)", False),
        ("ifelse(clock < 3.3, e, 0)", False),
        ("min(A, e)", False),
        ("e*A/(A + 0.01)", False),
    ],
)
def test_a_switch_on_a_state_is_followed_or_else_warned_of(flow, is_moved):
    drift = {"A": f"-{flow}", "X": f"{flow} - 0.2*X", "clock": 1}
    model = {"states": list(drift), "parameters": ["e"], "drift": drift, "nonnegative": ["A"]}
    times = np.arange(12.0)
    values = 15 * -np.expm1(-0.2 * times.clip(max=10 / 3)) * np.exp(-0.2 * (times - 10 / 3).clip(0))
    job = job_of(model, "fit", times, values, initial={"A": 10, "X": 0, "clock": 0})
    job |= {"parameters": {"e": {"start": 2, "lower": 0}}, "states": False}
    result = psml_core.run(job)
    assert "moved_switch" not in codes(result)
    miss = 1e-3 if "ifelse" in flow and "3.3" not in flow else 0.7 if "min" in flow else 0.05
    assert result.estimates["e"] == pytest.approx(3, abs=miss)
    on_a_chain = psml_core.run(job | {"method": {"substeps": 4, "starts": 1}})
    assert ("moved_switch" in codes(on_a_chain)) == is_moved
