"""Binomial, Student and discretised errors; limits of detection; totals over several rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psml_core
from tests.core.references import Kalman
from tests.core.support import SAMPLERS, assert_agrees, at, codes, loglik, noisy, one_state, refusal

STILL = {"time": "t", "initial": {"X": 4}, "seed": 1}
VALUES = [1, 2, 3, 5, 7, 9]


class Cells:
    """A normal law, to the nearest whole number."""

    def __init__(self, law):
        self.logcdf, self.logsf = lambda y: law.logcdf(y + 0.5), lambda y: law.logsf(y + 0.5)
        self.logpmf = lambda y: np.log(law.cdf(y + 0.5) - law.cdf(y - 0.5))


class Mixture:
    def __init__(self, share, one, other):
        for name in ("pmf", "cdf", "sf"):
            parts = getattr(one, name), getattr(other, name)
            setattr(
                self,
                f"log{name}",
                lambda y, f=parts: np.log((1 - share) * f[0](y) + share * f[1](y)),
            )


LAWS = [
    ({"error": "normal", "sd": "expected/2"}, stats.norm(4, 2)),
    ({"error": "normal", "sd": 2, "resolution": 1}, Cells(stats.norm(4, 2))),
    ({"error": "lognormal", "sd": 0.5}, stats.lognorm(0.5, scale=4)),
    ({"error": "student", "sd": 1.5, "df": 3}, stats.t(3, 4, 1.5)),
    ({"error": "student", "sd": 1.5, "df": 1e15}, stats.norm(4, 1.5)),
    ({"error": "poisson"}, stats.poisson(4)),
    ({"error": "negbin", "size": "expected"}, stats.nbinom(4, 0.5)),
    ({"error": "binomial", "of": "X/10", "size": 9}, stats.binom(9, 0.4)),
    (
        {"error": "binomial", "of": "0.4", "size": "X + 4.25"},
        Mixture(0.25, stats.binom(8, 0.4), stats.binom(9, 0.4)),
    ),
]


def still(function, spec, values=VALUES, **job):
    frame = pd.DataFrame({"t": range(len(values)), "y": values})
    return function(one_state(0), frame, observe={"y": {"of": "X"} | spec}, **STILL | job)


@pytest.mark.parametrize(("spec", "law"), LAWS)
def test_densities_and_tails_are_scipys_and_draws_follow_them(spec, law):
    is_count = hasattr(law, "logpmf") and not hasattr(getattr(law, "dist", None), "pdf")
    density = law.logpmf if is_count else law.logpdf
    assert still(psml_core.loglik, spec).loglik == pytest.approx(density(np.array(VALUES)).sum())
    limited, tails = spec | {"below": 2, "above": 7}, [law.logcdf(2), law.logsf(7 - is_count)]
    expected = 2 * sum(tails) + density(3) + density(5)
    assert still(psml_core.loglik, limited).loglik == pytest.approx(expected)
    draws = np.array(still(psml_core.simulate, limited, repeats=2000).simulations.observations["y"])
    assert [np.mean(draws == 2), np.mean(draws == 7)] == pytest.approx(np.exp(tails), abs=0.015)


def test_a_cell_brings_its_own_limit():
    found = still(psml_core.loglik, LAWS[0][0], ["<1", "≤ 2.5", "1", ">7"]).loglik
    law = LAWS[0][1]
    assert found == pytest.approx(law.logcdf([1, 2.5]).sum() + law.logpdf(1) + law.logsf(7))
    found = still(psml_core.loglik, {"error": "poisson"}, ["<5", "<=5", "5", ">5"]).loglik
    law = stats.poisson(4)
    assert found == pytest.approx(law.logcdf([4, 5]).sum() + law.logpmf(5) + law.logsf(5))


def test_an_sd_of_zero_leaves_the_cell_certain():
    spec = {"error": "normal", "sd": "sqrt(expected)", "resolution": 1, "below": 0}
    assert still(psml_core.loglik, spec, [0, 0], initial={"X": 0}).loglik == 0


@pytest.mark.parametrize("name", ["mbb", "guided"])
@pytest.mark.parametrize("error", ["exact", "rounded"])
def test_a_state_itself_may_be_censored(error, name):
    frame, half = pd.DataFrame({"t": range(3), "X": ["1", "<=0", "2"]}), 0.5 * (error == "rounded")
    result = loglik(one_state(0, 1), frame, name, observe={"X": {"error": error}})
    x = np.linspace(-9, half, 20_001)
    last = stats.norm.cdf(2.5, x) - stats.norm.cdf(1.5, x) if half else stats.norm.pdf(2, x)
    assert_agrees(result, np.log(np.trapezoid(stats.norm.pdf(x, 1) * last, x)))


def test_a_bootstraps_data_are_censored_as_the_real_ones_were():
    y = np.random.default_rng(0).normal(0, 1, 60)
    cells = ["<0.5" if value < 0.5 else f"{value:.3f}" for value in y]
    job = {"initial": {"X": "mu"}, "parameters": at(mu=1)}
    wald = still(psml_core.fit, {"error": "normal", "sd": 1}, cells, **job)
    result = still(psml_core.bootstrap, {"error": "normal", "sd": 1}, cells, replicates=400, **job)
    data = stats.CensoredData.left_censored(np.maximum(y.round(3), 0.5), y < 0.5)
    assert wald.estimates["mu"] == pytest.approx(stats.norm.fit(data, fscale=1)[0], abs=1e-3)
    assert result.standard_errors["mu"] == pytest.approx(wald.standard_errors["mu"], rel=0.1)
    assert wald.standard_errors["mu"] > 1.15 / np.sqrt(60)
    assert "poor_fit" not in codes(wald)
    plain = still(psml_core.fit, {"error": "normal", "sd": 1}, np.maximum(y.round(3), 0.5), **job)
    assert "cannot be compared" in refusal(psml_core.compare, {"a": wald, "b": plain})


def test_the_trials_of_an_increment_are_the_change_in_size():
    frame = pd.DataFrame({"t": [0, 1, 3], "y": [np.nan, 2, 7]})
    observe = {"y": {"of": "p", "size": "X", "error": "binomial", "increment": True}}
    result = psml_core.loglik(one_state(5), frame, time="t", observe=observe, parameters=at(p=0.6))
    assert result.loglik == pytest.approx(stats.binom.logpmf([2, 7], [5, 10], 0.6).sum())


def test_expected_is_an_increments_change_unless_the_job_has_that_name():
    frame = pd.DataFrame({"t": [0, 1, 3], "y": [np.nan, 4, 11]})
    job = {"time": "t", "observe": noisy("expected/5", increment=True)}
    result = psml_core.loglik(one_state(5), frame, **job)
    assert result.loglik == pytest.approx(stats.norm.logpdf([4, 11], [5, 10], [1, 2]).sum())
    assert not result.warnings
    result = psml_core.loglik(one_state(5), frame.assign(expected=15), **job)
    assert result.loglik == pytest.approx(stats.norm.logpdf([4, 11], [5, 10], 3).sum())


RIVER = {
    "states": ["Q", "W"],
    "drift": {"Q": "1 - Q/2", "W": "Q"},
    "diffusion": {"Q": 0.5, "W": 0.2},
}
FLOWS = pd.DataFrame(
    {
        "t": range(8),
        "y": [2, np.nan, 1.5, 2.2, np.nan, 2.6, 2.1, 1.7],
        "total": [np.nan] * 3 + [5.5] + [np.nan] * 2 + [7, np.nan],
    }
)


def river(sd, step=None):
    exact = Kalman([[-0.5, 0], [1, 0]], [1, 0], np.diag([0.25, 0.04]), [2, 0], step=step)
    for t, y, total in FLOWS.to_numpy():
        exact.until(t)
        if y == y:
            exact.observe(y, [1, 0], 0.3)
        if total == total:
            exact.observe(total, [0, 1], sd)
            exact.change(np.diag([1, 0]))
    return exact


def totals(sd):
    total = {"of": "W", "increment": "accumulate"} | ({"error": "normal", "sd": sd} if sd else {})
    return {
        "time": "t",
        "observe": noisy(of="Q") | {"total": total},
        "initial": {"Q": 2},
        "seed": 1,
    }


@pytest.mark.parametrize(
    ("name", "sd"), [*((name, 0.5) for name in SAMPLERS), ("mbb", 0), ("guided", 0)]
)
def test_a_total_spans_rows_in_which_other_columns_are_seen(name, sd):
    assert_agrees(loglik(RIVER, FLOWS, name, **totals(sd)), river(sd, step=0.25).loglik)


def test_a_totals_periods_go_on_in_forecasts_and_simulations():
    result = psml_core.forecast(RIVER, FLOWS, horizon=5, **totals(0.5))
    exact = river(0.5)
    assert result.loglik == pytest.approx(exact.loglik, abs=1e-6)
    first = exact.until(9).mean[1]
    expected = [None, first, None, None, exact.until(12).mean[1] - first]
    assert result.forecast.observations["total"].mean == pytest.approx(expected, abs=0.08)
    assert list(result.forecast.states) == list(result.states.smoothed) == ["Q", "W"]
    simulated = result.simulations.to_frame()
    assert simulated.dropna(subset="total").time.unique().tolist() == [3, 6]
    assert simulated.total.mean() == pytest.approx(6, abs=0.7)


@pytest.mark.parametrize(
    ("spec", "values", "message"),
    [
        (
            {"error": "binomial", "of": "X/9", "size": 8},
            VALUES,
            'observe.y.size: the DataFrame row 5: "y" is 9, which is more than its 8 trials',
        ),
        (
            {"error": "binomial", "of": "X/9", "size": 8, "increment": True},
            VALUES,
            "must depend on a state",
        ),
        ({"error": "student", "sd": 1}, VALUES, "observe.y.df: the error"),
        (
            {"error": "normal", "sd": 1, "below": 1},
            ["2", "<0.5"],
            'observe.y.below: the DataFrame row 1: "y" is <0.5, but the limit there is 1',
        ),
        (
            {"error": "normal", "sd": 1, "below": 3, "above": 2},
            VALUES,
            "is not under the upper one",
        ),
        (
            {"error": "normal", "sd": 1, "below": "X"},
            VALUES,
            "observe.y.below: a limit must be known",
        ),
        ({"error": "normal", "sd": 1}, ["1", "<LOQ"], '"<LOQ", which is not a finite number'),
        ({"error": "poisson", "increment": "yes"}, VALUES, 'must be true, false or "accumulate"'),
    ],
)
def test_a_bad_observation_is_named(spec, values, message):
    assert message in refusal(still, psml_core.loglik, spec, values)


@pytest.mark.parametrize(
    ("step", "expected"),
    [(1, [None] * 6 + [7] + [None] * 2), (4.5, [None, None]), (3.5, [None, 7, None])],
)
def test_a_forecast_total_covers_one_period_or_is_empty(step, expected):
    frame = pd.DataFrame(
        {"t": range(15), "y": [7 if t % 7 == 0 < t else np.nan for t in range(15)]}
    )
    job = {"time": "t", "observe": noisy(1e-3, increment="accumulate"), "horizon": 9, "step": step}
    assert psml_core.forecast(one_state(1), frame, **job).forecast.observations[
        "y"
    ].mean == pytest.approx(expected, abs=0.01)


def test_a_reset_of_an_increment_and_a_short_table_of_limits_are_pointed_out():
    events, spec = [{"at": [1], "set": {"X": 0}}], {"error": "normal", "sd": 1}
    assert "increment_reset" in codes(
        still(psml_core.loglik, spec | {"increment": True}, events=events)
    )
    table = pd.DataFrame({"t": [0, 2], "loq": 1})
    assert "does not cover t 3" in refusal(
        still, psml_core.loglik, spec | {"below": "loq"}, covariates=table
    )
    assert "is a probability, but is 1.5" in refusal(
        still, psml_core.loglik, {"error": "binomial", "of": "1.5", "size": "3*X"}
    )
