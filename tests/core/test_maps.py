"""Maps, and chains whose step is the model, against closed forms and a plain grid filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import psml_core
from psml_core import InputError
from tests.core.references import standard_errors
from tests.core.support import assert_agrees, at, codes, positive

JOB = {"time": "t", "seed": 1}


def a_map(*parameters, **following):
    return {
        "dynamics": "map",
        "states": list(following),
        "parameters": list(parameters),
        "next": following,
    }


def rows(**columns):
    return pd.DataFrame({"t": range(len(next(iter(columns.values())))), **columns})


def grid_loglik(y, start, following, seen, nodes):
    """A filter on fixed, even nodes. `start`, `following` and `seen` give densities."""
    weights, found, width = start(nodes), 0.0, nodes[1] - nodes[0]
    moves = following(nodes[:, None], nodes) * width
    for value in y:
        weights = weights * (1 if np.isnan(value) else seen(value, nodes))
        found += np.log(mass := weights.sum() * width)
        weights = weights / mass @ moves
    return found


def volatility_loglik(y, phi, sigma, beta):
    return grid_loglik(
        y,
        stats.norm(0, sigma / np.sqrt(1 - phi**2)).pdf,
        lambda old, new: stats.norm.pdf(new, phi * old, sigma),
        lambda value, h: (
            np.exp(-0.5 * (value / beta) ** 2 * np.exp(-h) - h / 2) / beta / np.sqrt(2 * np.pi)
        ),
        np.linspace(-8, 8, 161),
    )


def returns(count):
    rng, h = np.random.default_rng(0), [0.0]
    for _ in range(count - 1):
        h.append(0.9 * h[-1] + 0.45 * rng.standard_normal())
    return 0.7 * np.exp(np.array(h) / 2) * rng.standard_normal(count)


VOLATILITY = {"observe": {"y": {"of": 0, "error": "normal", "sd": "volatility"}}, **JOB}


def test_stochastic_volatility_has_a_fixed_grids_maximum_and_errors():
    y = returns(200)
    y[[3, 50, 51]] = np.nan
    result = psml_core.fit("sv", rows(y=y), **VOLATILITY)
    best = minimize(lambda x: -volatility_loglik(y, *x), [0.9, 0.45, 0.7], method="Nelder-Mead")
    errors = standard_errors(lambda x: volatility_loglik(y, *x), best.x)
    assert (result.method.engine, result.method.scheme, codes(result)) == ("grid", "map", set())
    assert result.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.03)


def test_paths_agree_with_the_grid():
    y = returns(40)
    result = psml_core.loglik("sv", rows(y=y), method={"paths": 4000}, **VOLATILITY)
    assert result.method.engine == "particles"
    assert_agrees(result, volatility_loglik(y, 0.9, 0.3, 1))


def test_hestons_chain_is_the_same_on_the_grid_and_on_paths():
    """The grid is even in the root of the variance, and paths are made to meet the exact prices."""
    frame = rows(X=np.cumsum(returns(30)) / 60)
    job = {"step": 1, "initial": {"V": 1e-4}, **JOB}
    job["parameters"] = at(mu=0, kappa=0.05, theta=1.5e-4, xi=0.002, rho=-0.6)
    on_grid = psml_core.loglik("heston", frame, **job)
    assert on_grid.method.engine == "grid"
    for name in ("plain", "pedersen"):
        on_paths = psml_core.loglik("heston", frame, method={"name": name, "paths": 20_000}, **job)
        assert_agrees(on_paths, on_grid.loglik, slack=0.01)


def test_a_grid_that_cannot_follow_a_tiny_noise_says_so_or_is_right():
    y = np.array([3, 5, 4, 6, 2, 4, 5, 3.0])
    job = {"observe": {"y": {"of": "exp(X)", "error": "poisson"}}, "initial": {"X": "normal(0, 3)"}}
    result = psml_core.loglik(a_map(X="X + normal(0, 1e-6)"), rows(y=y), **job, **JOB)
    x = np.linspace(-5, 5, 4001)
    terms = stats.norm(0, 3).pdf(x) * stats.poisson(np.exp(x)).pmf(y[:, None]).prod(axis=0)
    is_right = abs(result.loglik - np.log(terms.sum() * (x[1] - x[0]))) < 0.05
    assert is_right or "rough_integral" in codes(result)


def test_rickers_map_with_counts_agrees_with_a_grid_of_its_logarithm():
    y = np.array([np.nan, 95, 130, 88, np.nan, 140, 75, 120])
    job = {"observe": {"y": {"of": "N", "error": "poisson"}}, "initial": {"N": "lognormal(4, 0.2)"}}
    expected = grid_loglik(
        y,
        stats.norm(4, 0.2).pdf,
        lambda old, new: stats.norm.pdf(new, old + 1 - np.exp(old) / 100, 0.3),
        lambda value, x: stats.poisson.pmf(value, np.exp(x)),
        np.linspace(2, 7, 301),
    )
    assert_agrees(psml_core.loglik("ricker", rows(y=y), **job, **JOB), expected)


X = np.array([2.0, 2.6, 1.1, 3.4, 2.2])
COUNTS = np.array([5, 7, 3, 0, 2])


def thinned_and_joined(old, new):
    kept = np.arange(old + 1)
    return np.log(stats.binom(old, 0.5).pmf(kept) @ stats.poisson(2).pmf(new - kept))


@pytest.mark.parametrize(
    ("following", "values", "log_density"),
    [
        ("X*exp(normal(0, 0.5))", X, lambda a, b: stats.lognorm.logpdf(b, 0.5, scale=a)),
        ("X/2 + student(3, 1, 0.6)", X, lambda a, b: stats.t.logpdf(b, 3, 1 + a / 2, 0.6)),
        ("X*gamma(mean=1, sd=0.5)", X, lambda a, b: stats.gamma.logpdf(b, 4, scale=a / 4)),
        (
            "4*expit(normal(X - 2, 1))",
            X,
            lambda a, b: stats.norm.logpdf(np.log(b / (4 - b)), a - 2) + np.log(4 / b / (4 - b)),
        ),
        (
            "X + normal(0, ifelse(binomial(1, 0.3), 2, 0.5))",
            X,
            lambda a, b: np.log(0.3 * stats.norm.pdf(b, a, 2) + 0.7 * stats.norm.pdf(b, a, 0.5)),
        ),
        ("binomial(X, 0.5) + poisson(2)", COUNTS, thinned_and_joined),
        ("poisson(2) + binomial(X, 0.5)", [3, 14, 5], thinned_and_joined),
        (
            "poisson((1 + X)*gamma(shape=3, rate=3))",
            COUNTS,
            lambda a, b: stats.nbinom.logpmf(b, 3, 3 / (4 + a)),
        ),
        ("negbin(mean=X, size=X)", [4, 2, 0, 0], lambda a, b: a and stats.nbinom.logpmf(b, a, 0.5)),
        ("X*lognormal(0, 1)", [0.0, 0.0], lambda a, b: 0),
    ],
)
def test_an_exact_column_has_its_own_density(following, values, log_density):
    result = psml_core.loglik(a_map(X=following), rows(X=values), **JOB)
    assert_agrees(result, sum(map(log_density, values, values[1:])))
    assert "exact_counts" not in codes(result) or "lognormal" in following


def test_two_exact_counts_may_share_a_draw_and_must_then_agree():
    model = a_map(S="S - caught", I="caught") | {"define": {"caught": "binomial(S, 1 - 0.9^I)"}}
    frame = rows(S=[10, 8, 5, 5], I=[1, 2, 3, 0])
    expected = stats.binom.logpmf(frame.I[1:], frame.S[:-1], 1 - 0.9 ** frame.I[:-1]).sum()
    assert_agrees(psml_core.loglik(model, frame, **JOB), expected)
    with pytest.raises(InputError, match="likelihood is zero"):
        psml_core.loglik(model, frame.assign(S=[10, 8, 4, 4]), **JOB)


@pytest.mark.parametrize(
    ("cell", "limits", "least", "most"),
    [("6", {"below": 6}, 0, 6), ("6", {"above": 6}, 6, 99), ("<6", {}, 0, 5), (">6", {}, 7, 99)],
)
def test_a_censored_count_takes_its_limit_only_if_it_says_so(cell, limits, least, most):
    job = {"model": a_map(X="poisson(6)"), "observe": {"X": limits}, "initial": {"X": 0}}
    data = {"csv": f"t,X\n1,{cell}\n", "time": "t", "start": 0}
    result = psml_core.run(job | {"kind": "loglik", "data": data, "seed": 1})
    assert_agrees(result, np.log(stats.poisson(6).pmf(range(least, most + 1)).sum()))
    assert result.scored[0].scale == "probability"


def test_a_nonnegative_states_exact_zero_has_a_probability():
    model = a_map(X="0.5*X + normal(0.1, 1)") | {"nonnegative": ["X"]}
    result = psml_core.loglik(model, rows(X=[0, 1.2, 0, 0, 0.4]), **JOB)
    expected = stats.norm.logpdf([1.1, 0.3]).sum() + stats.norm.logcdf([-0.7, -0.1]).sum()
    assert_agrees(result, expected)
    assert not codes(result)


def test_replicates_may_reach_a_limit_that_the_data_did_not():
    model = a_map("s", X="0.5*X + normal(0.3, s)") | {"nonnegative": ["X"]}
    job = {"parameters": positive(s=1), "replicates": 6, "states": False, **JOB}
    result = psml_core.bootstrap(model, rows(X=np.tile(X, 4)), **job)
    assert (result.replicates.succeeded, result.replicates.failed) == (6, 0)


@pytest.mark.parametrize("step", [1, 2, 6])
def test_a_forecasts_step_does_not_put_off_a_future_covariate(step):
    model, frame = a_map(X="X + z") | {"covariates": ["z"]}, rows(y=[0, 1, 2], z=[1, 1, 1])
    job = {"observe": {"y": {"of": "X", "error": "normal", "sd": 1}}, "initial": {"X": 0}, **JOB}
    result = psml_core.forecast(model, frame, horizon=6, step=step, covariates={"z": 100}, **job)
    assert result.forecast.states["X"].mean[-1] == 503


def test_a_garch_model_has_one_path_and_an_exact_likelihood():
    def loglik(x):
        variance, found = 0.5, 0.0
        for value in y:
            found -= 0.5 * (value**2 / variance + np.log(2 * np.pi * variance))
            variance = x[0] + x[1] * value**2 + x[2] * variance
        return found

    y, model = returns(1200), a_map("w", "a", "b", y="e", h="w + a*e^2 + b*h")
    model |= {"define": {"e": "normal(0, sqrt(h))"}}
    job = {"initial": {"y": 0, "h": 0.5}, "parameters": positive(w=0.1, a=0.2, b=0.6), "start": -1}
    result = psml_core.fit(model, rows(y=y), states=False, **job, **JOB)
    best = minimize(lambda x: -loglik(x), [0.1, 0.2, 0.6], method="Nelder-Mead")
    assert (result.method.paths, result.loglik) == (1, pytest.approx(-best.fun, abs=1e-3))
    errors = standard_errors(loglik, best.x)
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize(
    ("condition", "step", "times", "count"),
    [
        ("t >= 1", 0.1, [0, 0.1, 1.2], 2),
        ("t == 0.3", 0.1, [0, 1], 1),
        ("t > 0.3", 0.1, [0, 0.7], 3),
        ("mod(t, 1) < 1/3", "1/12", [2000, 2003.25, 2010], 40),
        ("floor(12*mod(t, 1)) == 1", "1/12", [2000, 2010], 10),
        ("mod(t, 7) == 0", 1, [0.02, 50.03, 98], 14),
    ],
)
def test_rounding_does_not_decide_a_condition_on_time(condition, step, times, count):
    model = a_map(X=f"X + ({condition})") | {"step": step}
    result = psml_core.simulate(model, pd.DataFrame({"t": times}), initial={"X": 0}, **JOB)
    assert result.simulations.states["X"][-1] == count


@pytest.mark.parametrize(
    ("following", "words"),
    [("lag(X, 1)", "delay(X, lag)"), ("X(t - 1)", "delay(X, lag)"), ("N(0, 1)", "normal(")],
)
def test_another_tools_spelling_is_told_ours(following, words):
    with pytest.raises(InputError) as refusal:
        psml_core.loglik(a_map(X=following), rows(X=[1.0, 2.0]), **JOB)
    assert words in refusal.value.message


def test_a_covariate_need_reach_only_the_last_steps_start():
    model, table = a_map(X="X - c") | {"covariates": ["c"]}, rows(c=[1, 2, 4])
    job = {"covariates": table, "initial": {"X": 10}, **JOB}
    assert (
        psml_core.simulate(model, pd.DataFrame({"t": [0, 3]}), **job).simulations.states["X"][1]
        == 3
    )
    with pytest.raises(InputError, match="does not cover"):
        psml_core.simulate(model, pd.DataFrame({"t": [0, 4]}), **job)


def test_steps_with_no_row_are_crossed():
    frame = pd.DataFrame({"t": [0, 3.02, 4], "X": [20, 3, 1]})
    result = psml_core.loglik(a_map(X="binomial(X, 0.6)"), frame, **JOB)
    assert_agrees(result, stats.binom.logpmf(3, 20, 0.6**3) + stats.binom.logpmf(1, 3, 0.6))


def test_at_one_time_the_row_comes_first_then_the_event_and_then_the_step():
    model = a_map(X="2*X + t + u") | {"step": 0.5, "covariates": ["u"]}
    result = psml_core.simulate(
        model,
        pd.DataFrame({"t": [0, 1, 2]}),
        covariates=pd.DataFrame({"t": [0, 0.49, 0.75, 2], "u": [0, 10, 100, 100]}),
        events=[{"at": [1.01, 1.49], "change": {"X": 1000}}],
        initial={"X": 1},
        **JOB,
    )
    at_one = 2 * (2 * 1) + 0.5 + 10
    at_two = 2 * (2 * (at_one + 1000) + 1 + 100 + 1000) + 1.5 + 100
    assert result.simulations.states["X"] == [1, at_one, at_two]


def test_a_linear_map_starts_from_its_own_stationary_law():
    model = a_map(X="1 + 0.5*X - 0.3*Z + normal(0, 1)", Z="X")
    job = {"initial": {"X": "stationary", "Z": "stationary"}, **JOB}
    result = psml_core.loglik(model, rows(X=[2.0, 0.5]), **job)
    lag_one, variance = 0.5 / 1.3, 1.3 / (0.7 * (1.3**2 - 0.25))
    law = stats.multivariate_normal([1.25] * 2, variance * np.array([[1, lag_one], [lag_one, 1]]))
    assert result.loglik == pytest.approx(law.logpdf([2.0, 0.5]))


def test_a_step_is_the_model_and_substeps_are_told_of_it():
    frame = rows(X=[1, 0.1, 0.9, 0.3, 0.8, 0.2, 0.7, 0.5, 0.6, 0.3])
    job = {"parameters": positive(theta1=1, theta2=1.5, theta3=0.2), **JOB}
    result = psml_core.fit("ou", frame, step=1, **job)
    slope, level = np.polyfit(frame.X[:-1], frame.X[1:], 1)
    assert [result.estimates["theta1"], result.estimates["theta2"]] == pytest.approx(
        [level, 1 - slope], rel=1e-4
    )
    assert codes(result) <= {"few_values"}
    approximate = psml_core.fit("ou", frame, method={"substeps": 1}, **job)
    [message] = [w.message for w in approximate.warnings if w.code == "step_error"]
    assert "For continuous time" in message
    assert "`step`" in message
    both = psml_core.fit("ou", frame, step=1, method={"substeps": 8}, **job)
    assert both.estimates == result.estimates
    assert "setting_unused" in codes(both)


@pytest.mark.parametrize(("digits", "is_whole"), [(6, True), (4, True), (3, False)])
def test_rounded_times_keep_their_steps_or_are_told_of(digits, is_whole):
    frame = pd.DataFrame({"t": (np.arange(13) / 12).round(digits), "X": np.cos(np.arange(13))})
    result = psml_core.loglik("ou", frame, step="1/12", **JOB)
    assert (result.method.steps == 12, "step_overrun" in codes(result)) == (is_whole, not is_whole)


def test_a_step_makes_jumps_euler_multinomial():
    reactions = [{"rate": "0.05*N^2", "change": {"N": -1}}]
    model = {"dynamics": "jump", "step": 1, "states": ["N"], "reactions": reactions}
    result = psml_core.loglik(model, rows(N=[20, 8, 5]), **JOB)
    assert_agrees(result, stats.binom.logpmf([8, 5], [20, 8], np.exp([-1, -0.4])).sum(), slack=2e-3)


def test_a_totals_period_does_not_split_a_forecasts_steps():
    model = {"states": ["X", "C"], "step": 1, "drift": {"X": "-X/2", "C": "X"}}
    observe = {"y": {"of": "C", "increment": "accumulate", "error": "normal", "sd": 1}}
    frame = pd.DataFrame({"t": [0, 1, 3], "y": [None, 8, 6]})
    job = {"observe": observe, "initial": {"X": 8}, "horizon": 2, "step": 1, **JOB}
    assert psml_core.forecast(model, frame, **job).forecast.states["X"].mean == pytest.approx(
        [0.5, 0.25]
    )


def test_a_forecast_and_a_curve_keep_to_whole_steps():
    model, frame = a_map(X="0.5*X + normal(0, 1)"), pd.DataFrame({"t": [0, 3, 4], "X": [0, 1, 8.0]})
    result = psml_core.forecast(model, frame, horizon=2, step=1, states=True, **JOB)
    assert result.fitted.time == [0, 1, 2, 3, 4]
    assert result.forecast.states["X"].mean == pytest.approx([4, 2], abs=0.06)
    with pytest.raises(InputError, match=r"forecast: a map's rows must be whole steps"):
        psml_core.forecast(model, frame, horizon=2.5, step=1, **JOB)


@pytest.mark.parametrize(
    ("following", "job", "field", "words"),
    [
        ("X + normal(0, 1)", {"step": 0.4}, "data", "2.5 steps between time 0 and time 1"),
        ("X + normal(0, 1)", {"events": [{"at": [0.5], "set": {"X": 0}}]}, "events[0]", "between"),
        ("max(X + normal(0, 1), 0)", {}, "observe.X", "density of an exact"),
        ("ifelse(binomial(1, 0.5), normal(0, 1), cauchy(0, 2))", {}, "observe.X", "mixture"),
        ("X/2", {}, "observe.X", "no noise of its own"),
        ("poisson(X)", {"initial": {"X": "stationary"}}, "initial.X", "linear and normal"),
        (
            "X",
            {"observe": {"X": {"of": 1, "error": "normal", "sd": 1}}},
            "observe.X.of",
            "any state",
        ),
    ],
)
def test_what_a_map_cannot_do_is_refused_by_field(following, job, field, words):
    with pytest.raises(InputError) as refusal:
        psml_core.loglik(a_map(X=following), rows(X=[1.0, 2.0, 1.5]), **job, **JOB)
    assert refusal.value.field == field
    assert words in refusal.value.message
