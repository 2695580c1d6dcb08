"""Hidden states, forecasts and residuals, against a Kalman smoother and known laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psml_core
from psml_core import InputError
from tests.core import references
from tests.core.support import (
    CWD_JOB,
    DRIFT,
    LINEAR,
    LINEAR_START,
    LOADING,
    OFFSET,
    at,
    codes,
    herds,
    linear_path,
    ou_frame,
)

TIMES = np.arange(41) / 2
LINEAR_JOB = {
    "time": "t",
    "initial": dict(zip("ABC", LINEAR_START, strict=True)),
    "parameters": {"k": {"fixed": 0.6}},
    "seed": 1,
}
WALK = {"states": ["X"], "parameters": ["mu"], "drift": {"X": "mu"}, "diffusion": {"X": 2}}
QUICK = {"time": "t", "method": {"name": "mbb", "paths": 2, "substeps": 1}, "seed": 1}


def seen(sd):
    values = linear_path(TIMES)[:, 0] + np.random.default_rng(1).normal(0, sd, len(TIMES))
    values[[0, 5, 6, 20, 39, 40]] = np.nan
    return values


def observing(sd):
    return {"A": {"error": "normal", "sd": sd} if sd else {}}


def kalman(times, values, sd):
    return references.kalman_smoother(
        DRIFT, OFFSET, LOADING @ LOADING.T, LINEAR_START, times, 4, values, np.eye(3)[0], sd**2
    )


def assert_bands(bands, means, sds, slack):
    """Within `slack` of the widest sd, on average; and six times that at any row."""
    for i, band in enumerate(bands.values()):
        expected = means[:, i] + np.outer([0, -1.96, 1.96], sds[:, i])
        misses = np.abs([band.mean, band.low, band.high] - expected) / sds[:, i].max()
        assert misses.mean() < slack
        assert misses.max() < 6 * slack


@pytest.mark.parametrize("sd", [0, 0.2])
@pytest.mark.parametrize(("name", "slack"), [("guided", 0.04), ("mbb", 0.1)])
def test_states_and_gaps_match_a_kalman_smoother(name, slack, sd):
    # Two series, so that nothing may carry over from one to the next.
    frame = pd.DataFrame({"t": [*TIMES, *TIMES], "A": [*seen(sd)] * 2, "s": np.repeat([1, 2], 41)})
    job = {"series": "s", "observe": observing(sd), "method": {"name": name, "substeps": 4}}
    result = psml_core.loglik(LINEAR, frame, states=True, **job, **LINEAR_JOB)
    exact = {key: np.concatenate([x, x]) for key, x in kalman(TIMES, seen(sd), sd).items()}
    assert_bands(result.states.filtered, exact["filtered"], exact["filtered_sd"], slack)
    assert_bands(result.states.smoothed, exact["smoothed"], exact["smoothed_sd"], slack)
    table = result.residuals.to_frame()
    np.testing.assert_allclose(table.loglik, exact["loglik"], atol=0.15)
    np.testing.assert_allclose(table.A_quantile, stats.norm.cdf(exact["score"]), atol=0.05)
    assert table.effective_sample_size.dropna().between(100, result.residuals.paths + 1e-6).all()


def test_a_long_series_is_smoothed_without_its_ancestors_dying_out():
    times = np.arange(600) / 2
    values = linear_path(times)[:, 0] + np.random.default_rng(1).normal(0, 0.2, len(times))
    job = {"observe": observing(0.2), "method": {"name": "mbb", "substeps": 4}, "states": True}
    result = psml_core.loglik(LINEAR, pd.DataFrame({"t": times, "A": values}), **job, **LINEAR_JOB)
    exact = kalman(times, values, 0.2)
    assert_bands(result.states.smoothed, exact["smoothed"], exact["smoothed_sd"], 0.15)


@pytest.mark.parametrize("name", ["guided", "mbb"])
def test_a_forecast_matches_the_kalman_filters(name):
    frame = pd.DataFrame({"t": TIMES, "A": seen(0.2)})
    job = {"observe": observing(0.2), "method": {"name": name, "substeps": 4}, **LINEAR_JOB}
    forecast = psml_core.forecast(LINEAR, frame, horizon=3, **job).forecast
    # It starts from the last observation, at 19, and the data's own empty rows come first.
    assert forecast.time == [19.5, 20, 20.5, 21, 21.5, 22]
    exact = kalman(np.arange(45) / 2, np.append(seen(0.2), [np.nan] * 4), 0.2)
    means, sds = exact["filtered"][-6:], exact["filtered_sd"][-6:]
    assert_bands(forecast.states, means, sds, 0.05)
    assert_bands(forecast.observations, means, np.hypot(sds, 0.2), 0.05)


def test_a_bootstrap_widens_a_forecast_by_the_estimates_variance():
    frame = pd.DataFrame({"t": [0, 1, 4, 9, 16], "X": [0, 1, 7, 9, 24.0]})
    job = {"horizon": 32, "step": 16, "parameters": at(mu=1), **QUICK}
    known = psml_core.forecast(WALK, frame, **job)
    unsure = psml_core.forecast(WALK, frame, replicates=500, **job)
    ahead = np.array([[16], [32]])
    assert_bands(known.forecast.states, 24 + 1.5 * ahead, np.sqrt(4 * ahead), 0.05)
    assert_bands(unsure.forecast.states, 24 + 1.5 * ahead, np.sqrt(4 * ahead + ahead**2 / 4), 0.1)
    assert (known.forecast.parameter_sets, unsure.forecast.parameter_sets > 490) == (1, True)
    assert codes(known) - codes(unsure) == {"parameters_taken_as_known"}


def test_a_forecast_leaves_out_replicates_that_the_data_rule_out():
    # From a single case, about one simulated outbreak in three dies at once.
    frame = pd.DataFrame({"t": range(9), "y": [1, 3, 7, 16, 38, 70, 118, 160, 171]})
    job = {"observe": {"y": {"of": "I", "error": "poisson"}}, "initial": {"S": 599, "I": 1, "R": 0}}
    job |= {"time": "t", "method": {"name": "guided", "substeps": 4}, "horizon": 1, "seed": 1}
    result = psml_core.forecast("sir", frame, replicates=40, **job)
    assert "replicates_ruled_out" in codes(result)
    assert 15 < result.forecast.parameter_sets < 35
    # The counts are at their peak, so the day after cannot be far from 171.
    assert result.forecast.states["I"].mean[0] == pytest.approx(171, rel=0.1)


def test_a_forecast_needs_its_covariates_and_uses_them():
    model = {"states": ["X"], "covariates": ["u"], "drift": {"X": "u"}, "diffusion": {"X": 1e-6}}
    frame = pd.DataFrame({"t": [0, 1, 2, 3], "X": [0, 1, None, None], "u": [1, 2, 3, None]})
    assert psml_core.forecast(model, frame, **QUICK).forecast.states["X"].mean == pytest.approx(
        [3, 6]
    )
    with pytest.raises(InputError, match=r'forecast.covariates: "u" has no value at time 3'):
        psml_core.forecast(model, frame, horizon=3.5, **QUICK)
    forecast = psml_core.forecast(model, frame, horizon=3.5, covariates={"u": 10}, **QUICK).forecast
    assert forecast.time == [2, 3, 4, 4.5]
    assert forecast.states["X"].mean == pytest.approx([3, 6, 16, 21])


@pytest.mark.parametrize(("interpolation", "expected"), [("constant", 19), ("linear", 21)])
def test_a_horizon_between_two_rows_takes_the_covariate_from_them(interpolation, expected):
    model = {"states": ["X"], "covariates": ["u"], "drift": {"X": "u"}, "diffusion": {"X": 1e-6}}
    frame = pd.DataFrame({"t": [2, 3, 4, 10], "X": [2, 3, None, None], "u": [1, 1, 5, 5]})
    job = {"horizon": 4, "covariates": {"u": 0}, "interpolation": interpolation, "time": "t"}
    result = psml_core.forecast(model, frame, method={"name": "mbb", "substeps": 500}, **job)
    assert result.forecast.states["X"].mean[-1] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 1e6}, "may have up to 10,000 rows"),
        ({"horizon": 1e9, "step": 1e8}, "forecast.step: may be at most"),
        ({"covariates": {"x": 1}}, "not a column that the model reads"),
    ],
)
def test_a_forecast_out_of_reach_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        psml_core.forecast("ou", ou_frame(9), **settings, **QUICK)


@pytest.mark.parametrize(
    "error",
    [
        {"error": "rounded"},
        {"error": "rounded", "increment": True},
        {"error": "poisson", "increment": True},
        {"error": "negbin", "size": 3, "of": "I"},
        {"error": "lognormal", "sd": 0.3, "of": "S"},
    ],
)
def test_residuals_are_uniform_under_the_true_model(error):
    design = pd.DataFrame(
        [(herd, year, 30, 15, 5, 0.15) for herd in range(60) for year in range(8)],
        columns=["herd", "year", "S0", "I0", "a", "m"],
    )
    job = CWD_JOB | {
        "observe": {"y": {"of": "C"} | error},
        "initial": {"S": "S0", "I": "I0", "C": 0},
        "parameters": at(beta=0.03, mu=0.2),
        "method": {"name": "mbb", "substeps": 4},
    }
    drawn = psml_core.simulate("cwd", design, seed=2, **job).simulations.observations["y"]
    result = psml_core.loglik("cwd", design.assign(y=drawn), states=True, seed=1, **job)
    quantiles = result.residuals.to_frame().y_quantile.dropna()
    assert len(quantiles) >= 420
    assert stats.kstest(quantiles, "uniform").pvalue > 0.01


def test_residuals_show_a_wrong_model():
    frame, rng = ou_frame(300), np.random.default_rng(0)
    assert "poor_fit" not in codes(psml_core.fit("ou", frame, **QUICK))
    jumps = np.cumsum(rng.normal(0, 0.3, 300) * (rng.random(300) < 0.05))
    jumpy = psml_core.fit("ou", frame.assign(X=frame.X + jumps), **QUICK)
    assert stats.kstest(jumpy.residuals.to_frame().X_quantile.dropna(), "uniform").pvalue < 1e-3
    assert any("tails unlike the model's" in w.message for w in jumpy.warnings)
    seasonal = psml_core.fit("ou", frame.assign(X=frame.X + np.sin(frame.t / 4) / 3), **QUICK)
    assert any("correlated from one to the next" in w.message for w in seasonal.warnings)


def test_an_outlier_shows_in_its_residual_and_in_a_warning():
    frame = herds()
    frame.loc[7, "deaths"] = 60
    job = CWD_JOB | {"method": {"name": "pedersen", "substeps": 2}, "states": True, "seed": 1}
    result = psml_core.loglik("cwd", frame, **job)
    assert "rough_states" in codes(result)
    assert result.residuals.observations["deaths"].residual[7] > 3
    assert None not in result.states.smoothed["I"].mean[8:]


def test_states_are_left_out_of_a_long_fit_unless_asked_for():
    assert psml_core.fit("ou", ou_frame(2001), **QUICK).states is None
    assert psml_core.fit("ou", ou_frame(9), states=False, **QUICK).residuals is None
    states = psml_core.fit("ou", frame := ou_frame(2001), states=True, **QUICK).states
    assert states.smoothed["X"].mean == states.smoothed["X"].low == frame.X.tolist()
