"""Events and the covariate table, against exact Kalman filters."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import psml_core
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from tests.core.references import Kalman
from tests.core.support import (
    SAMPLERS,
    assert_agrees,
    at,
    codes,
    loglik,
    noisy,
    one_state,
    plan_for,
    refusal,
)

DECAY = one_state("-k*X", 0.4, "k")
JOB = {"time": "t", "observe": noisy(), "initial": {"X": 1}, "seed": 1}


def exact_loglik(frame, changes, k=0.3, sd=0.3, step=None):
    """`changes` are (time, factor, added); those at one time are given as one."""
    exact = Kalman(-k, 0, 0.16, 1, time=frame.t.iloc[0], step=step)
    rows = [(t, 0, y, 0) for t, y in zip(frame.t, frame.y, strict=True) if y == y]
    for time, is_event, a, b in sorted(rows + [(t, 1, a, b) for t, a, b in changes]):
        exact.until(time).change(a, b) if is_event else exact.until(time).observe(a, sd=sd)
    return exact


def dosed(seed, rows=12):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.integers(0, 20, rows)) / 2
    doses = np.where(rng.random(rows) < 0.5, rng.uniform(1, 3, rows), np.nan)
    return pd.DataFrame(
        {"t": t, "y": rng.normal(2, 1, rows), "dose": doses, "wait": rng.integers(0, 8, rows) / 4}
    )


@pytest.mark.parametrize("lag", [None, "delay", "wait", "delay*wait"])
def test_any_schedule_of_doses_is_exact(lag):
    """Rows share times, and lags land on rows, on each other and past the end."""
    for seed in range(6):
        frame, delay = dosed(seed), 0.5 * (seed % 3)
        events = [{"when": "dose", "change": {"X": "dose"}} | ({"lag": lag} if lag else {})]
        parameters = at(k=0.3) | (at(delay=delay) if "delay" in str(lag) else {})
        result = psml_core.loglik(DECAY, frame, events=events, parameters=parameters, **JOB)
        given = frame.assign(
            t=frame.t + frame.eval(lag or "0", resolvers=[{"delay": delay}])
        ).dropna()
        expected = exact_loglik(
            frame, [(t, 1, dose) for t, dose in zip(given.t, given.dose, strict=True)]
        )
        assert result.loglik == pytest.approx(expected.loglik, abs=1e-5), seed


def test_events_at_one_instant_read_the_states_before_any_of_them():
    frame = pd.DataFrame({"t": range(6), "y": [1, 2, 0.5, 4, 1, 3.0]})
    events = [
        {"at": [-0.5], "every": 2, "change": {"X": "-X/2"}},
        {"at": [1.5, 1.5, 2], "change": {"X": "X/4 + t"}},
        {"at": ["3 + 0.5"], "set": {"X": 5}},
    ]
    result = psml_core.loglik(DECAY, frame, events=events, parameters=at(k=0.3), **JOB)
    expected = exact_loglik(frame, [(1.5, 1, 3), (2, 1.25, 2), (3.5, -0.5, 5)])
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)


def test_a_time_with_rounded_digits_is_still_the_rows_own():
    frame = pd.DataFrame({"t": np.round(1990 + np.arange(7) / 12, 8), "y": np.arange(7.0)})
    events = [{"at": [1990], "every": 1 / 12, "change": {"X": 1}}]
    result = psml_core.loglik(DECAY, frame, events=events, parameters=at(k=0.3), **JOB)
    assert result.loglik == pytest.approx(exact_loglik(frame, [(t, 1, 1) for t in frame.t]).loglik)


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_crosses_an_event(name):
    frame = pd.DataFrame({"t": range(4), "y": [1, 3.2, 1.4, 1]})
    events = [{"at": ["time"], "change": {"X": 3}}, {"at": [1, 2.5], "change": {"X": "-X/5"}}]
    result = loglik(DECAY, frame, name, events=events, parameters=at(k=0.3, time=0.25), **JOB)
    assert_agrees(
        result, exact_loglik(frame, [(0.25, 1, 3), (1, 0.8, 0), (2.5, 0.8, 0)], step=0.25).loglik
    )


@pytest.mark.parametrize("doublings", [None, 5])
def test_the_likelihood_is_continuous_as_a_lag_passes_a_node(doublings):
    frame = pd.DataFrame({"t": range(4), "y": [1, 3.2, 2.4, 2], "dose": [2, 0, 0, 0]})
    events = [{"when": "dose", "change": {"X": "dose"}, "lag": "delay"}]
    plan = plan_for(
        frame,
        model=one_state("-k*X^2", 0.4, "k"),
        observe=noisy(),
        initial={"X": 1},
        events=events,
        parameters=at(k=0.1, delay=0.5),
    )
    sampling = Sampling("mbb", 16, Stepping(4, doublings=doublings), resample=False)
    likelihood = ParticleFilter(Workspace(plan.design, plan.problem), sampling, Seed(1))
    for node in (1e-7, 0.5, 1.25):
        assert np.ptp([likelihood.at(np.array([0.1, node + x])) for x in (-1e-7, 0, 1e-7)]) < 0.01


def test_a_lag_is_estimated_with_its_error_and_reaches_into_the_forecast():
    t = np.arange(25) / 2
    frame = pd.DataFrame({"t": t, "dose": 8.0 * (t % 3 == 0)})
    job = JOB | {"events": [{"when": "dose", "change": {"X": "dose"}, "lag": "delay"}]}
    truth = at(k=0.6, delay=0.7)
    frame["y"] = psml_core.simulate(DECAY, frame, parameters=truth, **job).simulations.observations[
        "y"
    ]

    def exact(delay):
        return exact_loglik(frame, [(s + delay, 1, 8) for s in range(0, 13, 3)], k=0.6)

    parameters = {"k": {"fixed": 0.6}, "delay": {"start": 0.3, "lower": 0}}
    result = psml_core.forecast(DECAY, frame, parameters=parameters, horizon=1, step=1, **job)
    best = optimize.minimize_scalar(lambda x: -exact(x).loglik, bounds=(0.501, 0.999)).x
    bend = (2 * exact(best).loglik - exact(best - 1e-3).loglik - exact(best + 1e-3).loglik) / 1e-6
    assert result.estimates["delay"] == pytest.approx(best, abs=1e-3)
    assert result.standard_errors["delay"] == pytest.approx(bend**-0.5, rel=0.02)
    assert result.forecast.states["X"].mean == pytest.approx(exact(best).until(13).mean, abs=0.03)


def test_a_harvest_takes_no_more_than_there_is():
    model, events = one_state(1, nonnegative=["X"]), [{"at": [1], "change": {"X": -10}}]
    result = psml_core.simulate(
        model, pd.DataFrame({"t": range(3)}), time="t", initial={"X": 2}, events=events
    )
    assert result.simulations.states["X"] == pytest.approx([2, 3, 1])


def test_an_event_may_break_a_total_that_the_reactions_conserve():
    frame = pd.DataFrame({"t": range(3), "S": [90, 85, 130], "I": [10, 12, 14], "R": [0, 3, 6]})
    observe = {state: {"error": "rounded"} for state in "SIR"}
    job = {
        "time": "t",
        "parameters": at(beta=0.5, gamma=0.25),
        "events": [{"at": [1.5], "change": {"S": 50}}],
        "seed": 1,
    }
    whole = psml_core.loglik("sir", frame, observe=observe, **job)
    # With the total changed, R is scored too; but S and I nearly settle it.
    part = psml_core.loglik(
        "sir", frame, observe={s: observe[s] for s in "SI"}, initial={"R": 0}, **job
    )
    assert part.loglik - 1.5 < whole.loglik < part.loglik


WEATHER = pd.DataFrame(
    {"t": [-1, 0.4, 1.7, 2.2, 5], "warmth": [0, 3, np.nan, 1, 2], "rain": [1, 0, 2, 2, 0]}
)
DRIVEN = one_state("warmth + rain - k*X", 0.4, "k", covariates=["warmth", "rain"])
ROWS = pd.DataFrame({"t": [0, 1, 2, 3], "y": [1, 3, 4, 6.0]})


def driven(time):
    """The covariates' sum is a state of the reference, with its slope another."""
    exact = Kalman(
        [[-0.3, 1, 0], [0, 0, 1], [0, 0, 0]],
        np.zeros(3),
        np.diag([0.16, 0, 0]),
        [1, 3 / 1.4 + 1, 3 / 1.4],
    )
    changes = {0.4: [0, -1, -2 / 1.8 - 3 / 1.4], 1.7: [0, 2, 0], 2.2: [0, 0, 1 / 2.8 + 2 / 1.8]}
    for t in sorted([*changes, *ROWS.t]):
        exact.until(t).change(added=changes[t]) if t in changes else exact.until(t).observe(
            ROWS.y[t], [1, 0, 0], 0.3
        )
    return exact.until(time)


@pytest.mark.parametrize("source", ["frame", "csv", "path"])
def test_a_covariate_table_has_its_own_times_and_interpolation(source, tmp_path):
    WEATHER.to_csv(path := tmp_path / "weather.csv", index=False)
    table = {source: {"frame": WEATHER, "csv": path.read_text(), "path": str(path)}[source]}
    table["interpolation"] = {"warmth": "linear"}
    job = JOB | {"parameters": {"k": {"fixed": 0.3}}, "covariates": table}
    result = psml_core.forecast(DRIVEN, ROWS, horizon=1.5, step=1.5, **job)
    assert result.loglik == pytest.approx(driven(3).loglik, abs=1e-6)
    assert result.forecast.states["X"].mean[0] == pytest.approx(driven(4.5).mean[0], abs=0.03)
    assert "has no value at time 6" in refusal(psml_core.forecast, DRIVEN, ROWS, horizon=3, **job)


def test_a_table_serves_initial_events_and_observe_by_series_and_date():
    data = pd.DataFrame(
        {
            "id": list("aabb"),
            "t": pd.to_datetime(["2020-01-03", "2020-01-13"] * 2),
            "y": [1, 2, 3, 4],
        }
    )
    table = (
        "id,t,level,dose\nb,1 Jan 2020,5,\nb,21 Jan 2020,7,\na,1 Jan 2020,1,\na,8 Jan "
        "2020,,4\na,21 Jan 2020,3,\n"
    )
    result = psml_core.simulate(
        one_state(0),
        data,
        time="t",
        series="id",
        time_unit="days",
        covariates={"csv": table, "series": "id", "interpolation": "linear"},
        initial={"X": "level"},
        events=[{"when": "dose", "change": {"X": "dose"}}],
        observe=noisy(1e-9, "X*level"),
    )
    assert result.simulations.states["X"] == pytest.approx([1.2, 5.2, 5.2, 5.2])
    assert result.simulations.observations["y"] == pytest.approx(
        [1.44, 5.2 * 2.2, 5.2**2, 5.2 * 6.2]
    )


def test_eulers_chain_splits_a_step_at_a_jump_but_not_at_a_bend():
    job = JOB | {"parameters": at(k=0.3), "method": {"substeps": 2}}
    table = {"frame": WEATHER.assign(rain=[1, 0, 0, 0, 0]), "interpolation": {"warmth": "linear"}}
    assert psml_core.loglik(DRIVEN, ROWS, covariates=table, **job).method.steps == 1 + 6 + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"events": [{"at": [1, 3.5], "change": {"X": 1}}]},
            "events[0].at[1]: time 3.5 is outside the data's span, 0 to 3",
        ),
        (
            {"events": [{"at": [-1], "every": 9, "change": {"X": 1}}]},
            "events[0].at[0]: time -1 is outside",
        ),
        ({"events": [{"when": "rain", "change": {"X": 1}}]}, "events[0].when: time -1 is outside"),
        ({"events": [{"at": [0], "every": 1e-9, "change": {"X": 1}}]}, "the limit is 2,000,000"),
        (
            {"events": [{"at": [0], "lag": -1, "change": {"X": 1}}]},
            "events[0].lag: cannot be negative",
        ),
        ({"events": [{"at": ["X"], "change": {"X": 1}}]}, 'events[0].at[0]: in "X": unknown name'),
        ({"events": [{"at": [0], "change": {"x": 1}}]}, 'events[0].change: "x" is not a state'),
        ({"events": [{"at": [0]}]}, "events[0]: give change or set"),
        ({"events": [{"change": {"X": 1}}]}, "give either when"),
        (
            {"events": [{"when": "dos", "change": {"X": 1}}]},
            'events[0].when: there is no column "dos"',
        ),
        (
            {"events": [{"when": "rain", "change": {"X": "warmth"}}]},
            'has a "rain", but "warmth" has no value',
        ),
        ({"events": [{"at": [0], "change": {"X": 1}}] * 201}, "at most 200"),
        ({"covariates": WEATHER[:-1]}, 'covariates: "warmth" in covariates.csv does not cover t 3'),
        ({"covariates": WEATHER[1:]}, "does not cover t 0"),
        ({"covariates": WEATHER.assign(t=[-1, 1, 2, 1, 5])}, "covariates.series: at t 1"),
        ({"covariates": WEATHER.assign(rain="wet")}, "list it in covariates.missing"),
        (
            {"covariates": WEATHER.assign(y=1), "initial": {"X": "y"}},
            'have a column "y". Rename one',
        ),
        (
            {"covariates": {"frame": WEATHER, "time": "day"}},
            "covariates.time: covariates.csv has no column",
        ),
        (
            {"covariates": {"frame": WEATHER, "interpolation": {"rian": "linear"}}},
            'Did you mean "rain"',
        ),
        ({"covariates": {"path": "absent.csv"}}, "covariates.path: cannot read"),
        (
            {"covariates": {"csv": "t,rain\n2020-01-01,1\n2020-02-01,1", "time_unit": "days"}},
            "dates in this table",
        ),
    ],
)
def test_a_bad_event_or_table_is_named(change, message):
    job = JOB | {"parameters": at(k=0.3), "covariates": WEATHER} | change
    assert message in refusal(psml_core.loglik, DRIVEN, ROWS, **job)


def test_an_event_that_never_happens_is_pointed_out():
    events = [{"when": "dose", "change": {"X": 1}}]
    result = psml_core.loglik(DECAY, ROWS.assign(dose=0), events=events, parameters=at(k=1), **JOB)
    assert codes(result) == {"event_never_happens"}


def test_a_table_of_several_series_is_not_misread_in_silence():
    data = pd.DataFrame({"id": list("aabb"), "t": [0, 3, 2, 3]})
    job = {
        "time": "t",
        "series": "id",
        "initial": {"X": 0},
        "events": [{"when": "dose", "change": {"X": "dose"}}],
    }

    def simulate(rows, **table):
        return psml_core.simulate(
            one_state(0), data, covariates={"csv": "id,t,dose\n" + rows, **table}, **job
        )

    assert codes(simulate("a,2,5\nb,2,7")) == {"table_pooled"}
    assert codes(simulate("a,2,5\nB,2,7", series="id")) == {"series_unmatched"}
    assert "time 1 is outside the data's span, 2 to 3" in refusal(
        simulate, "a,1,5\nb,1,7", series="id"
    )


def test_a_date_in_at_is_a_date():
    data = pd.DataFrame({"t": pd.to_datetime(["1980-01-01", "2015-10-14", "2015-10-16"])})
    job = {"time": "t", "initial": {"X": 0}, "events": [{"at": ["2015-10-15"], "change": {"X": 1}}]}
    assert psml_core.simulate(one_state(0), data, time_unit="years", **job).simulations.states[
        "X"
    ] == [0, 0, 1]
    assert "is a date, but" in refusal(psml_core.simulate, one_state(0), ROWS, **job)
