"""Likelihoods that rounding, a second solution or a poor start could spoil, against plain sums."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import psml_core
from tests.core.populations import frame_of
from tests.core.references import standard_errors
from tests.core.support import assert_agrees, codes, noisy, one_state, positive

JOB = {"time": "t", "seed": 1}


def stray_count(day):
    """Daily counts of a decay, and one more long after. Also the exact estimate and its error."""
    days = np.arange(1.0, day + 1)
    y = np.random.default_rng(0).poisson(2000 * np.expm1(0.5) * np.exp(-0.5 * days)) + (days == day)

    def loglik(k):
        return stats.poisson.logpmf(y, 2000 * np.expm1(k) * np.exp(-k * days)).sum()

    best = optimize.minimize_scalar(lambda k: -loglik(k), bounds=(0.3, 0.7)).x
    return pd.DataFrame({"t": days, "y": y}), best, standard_errors(loglik, np.array([best]))[0]


def decay_fit(frame, rate, increment=True, **more):
    counts = {"y": {"of": "C", "increment": increment, "error": "poisson"}}
    return psml_core.fit(
        {"states": ["A", "C"], "parameters": ["k"], "drift": {"A": f"-{rate}", "C": rate}},
        frame,
        start=0,
        observe=counts | more,
        initial={"A": 2000, "C": 0},
        parameters=positive(k=0.3),
        method={"starts": 2},
        **JOB,
    )


@pytest.mark.parametrize("increment", [True, "accumulate"])
@pytest.mark.parametrize("rate", ["k*A", "k*A/(1 + 1e-12*A)"])
def test_a_tiny_increment_of_a_large_total_keeps_its_digits(rate, increment):
    frame, best, error = stray_count(95)
    result = decay_fit(frame, rate, increment)
    assert result.estimates["k"] == pytest.approx(best, abs=0.01 * error)
    assert result.standard_errors["k"] == pytest.approx(error, rel=0.01)
    total = 2000 * -np.expm1(-result.estimates["k"] * frame.t)
    assert result.states.smoothed["C"].mean == pytest.approx(total.tolist(), rel=1e-6)
    assert result.simulations.states["C"][:95] == pytest.approx(total.tolist(), rel=1e-6)


@pytest.mark.parametrize("day", [54, 58, 62, 65])
def test_rounding_errors_are_never_taken_for_curvature_without_a_warning(day):
    """A second column reads the total itself, so the increments do lose their digits."""
    frame, _, error = stray_count(day)
    result = decay_fit(frame.assign(z=2000), "k*A", z={"of": "C", "error": "normal", "sd": 1e6})
    is_right = result.standard_errors["k"] == pytest.approx(error, rel=0.15)
    assert is_right or (day > 58 and result.verdict.level != "sound")


SIZES = np.array([1, 0.8, 0.2, 0.5, 0.1, 0.3, 0.9, 1.2, 0.4, 0.1])


def of_a_fold(of, level=0.4, values=SIZES, **job):
    frame, model = pd.DataFrame({"t": range(10), "y": values}), one_state(f"{level} - X", 1)
    return psml_core.loglik(model, frame, observe=noisy(0.1, of), **JOB | job)


@pytest.mark.parametrize(("of", "function"), [("abs(X)", np.abs), ("X^2", np.square)])
def test_both_states_that_give_a_value_count(of, function):
    x, sd = np.linspace(-4, 4, 801), np.sqrt(-np.expm1(-2) / 2)
    moves = 0.01 * stats.norm.pdf(x, 0.4 + (x[:, None] - 0.4) / np.e, sd)
    mass = 1.0 * np.isclose(x, 1)
    for value in SIZES:
        mass = mass * stats.norm.pdf(value, function(x), 0.1) @ moves
    result = of_a_fold(of, initial={"X": 1})
    assert_agrees(result, np.log(mass.sum()), largest_error=0.1)
    assert result.verdict.level == "sound"
    assert "folded_column" in codes(of_a_fold(of, initial={"X": 1}, method="guided"))


def test_a_fold_that_the_states_never_reach_is_no_matter():
    result = of_a_fold("X^2/40", 20, 10 + SIZES, initial={"X": 20})
    assert (result.method.name, result.warnings) == ("guided", [])


def test_starts_go_on_where_they_agree_on_an_edge():
    """The level is highest at zero, its bound."""
    frame = pd.DataFrame({"t": range(12), "y": -1 + 0.1 * np.sin(range(12))})
    job = JOB | {"observe": noisy(1), "initial": {"X": "a"}, "states": False}
    edge, inside = (
        psml_core.fit(one_state(0), frame, parameters={"a": {"start": 1, "lower": low}}, **job)
        for low in (0, -5)
    )
    assert (len(edge.searches) >= 40, len(inside.searches)) == (True, 8)


def growth(count=12):
    rng, times = np.random.default_rng(0), np.arange(0, 10.5, 1.5)
    rates, starts = rng.lognormal(np.log([[[0.6]], [[5]]]), [[[0.2]], [[0.3]]], (2, count, 1))
    return rng.normal(logistic(rates, starts, times), 2), times


def logistic(rate, start, times):
    return 100 / (1 + (100 / start - 1) * np.exp(-rate * times))


GROWTH = one_state("r*X*(1 - X/100)", None, "r")


@pytest.mark.parametrize("median", ["m", "m*r/0.6"])
def test_a_populations_random_start_is_integrated_out_of_an_ode(median):
    y, times = growth()
    z = np.linspace(-6, 6, 161)
    log_weights = stats.norm.logpdf(z) + np.log(z[1] - z[0])

    def loglik(x):
        rate = x[0] * np.exp(x[3] * z)[:, None, None]
        start = x[1] * np.exp(x[2] * z)[:, None] * (1 if median == "m" else rate / 0.6)
        curves = logistic(rate, start, times)
        squares = (curves**2).sum(axis=2)[..., None] - 2 * curves @ y.T + (y**2).sum(axis=1)
        terms = log_weights[:, None, None] + log_weights[:, None] - squares / 8
        return special.logsumexp(terms, axis=(0, 1)).sum() + y.size * stats.norm.logpdf(0, 0, 2)

    result = psml_core.fit(
        GROWTH,
        frame_of(y, times),
        series="unit",
        observe=noisy(2),
        initial={"X": {"median": median, "log_sd": "w"}},
        parameters={"r": {"start": 0.5, "random": "lognormal"}} | positive(m=4, w=0.3),
        states=False,
        **JOB,
    )
    names = ["r", "m", "w", "r_sd"]
    best = np.array([result.estimates[name] for name in names])
    assert (result.method.engine, result.loglik_se) == ("ode", 0)
    assert result.loglik == pytest.approx(loglik(best), abs=0.005)
    errors = standard_errors(loglik, best)
    assert [result.standard_errors[name] for name in names] == pytest.approx(errors, rel=0.02)
    slopes = [(loglik(best + move) - loglik(best - move)) / 0.2 for move in np.diag(errors / 10)]
    assert np.abs(slopes).max() < 0.05


def test_a_populations_starts_correct_orders_of_magnitude():
    y, times = growth()
    near, far = (
        psml_core.fit(
            GROWTH,
            frame_of(y, times),
            series="unit",
            observe=noisy("s"),
            initial={"X": 5},
            parameters={"r": {"start": rate, "random": "lognormal"}} | positive(s=sd),
            states=False,
            **JOB,
        )
        for rate, sd in ((0.5, 2), (5000, 1e5))
    )
    assert far.estimates == pytest.approx(near.estimates, rel=0.01)
    assert "lone_optimum" not in codes(far)


def test_an_event_that_may_pass_a_row_gets_a_caution():
    """The dose came half a standard error after a row, where the likelihood jumps."""
    times = np.arange(0, 10.0)
    y = np.where(times > 3, 5 * np.exp(-0.3 * (times - 3.03)), 0)
    result = psml_core.fit(
        one_state("-0.3*X"),
        pd.DataFrame({"t": times, "y": y}),
        observe=noisy(0.1),
        initial={"X": 0},
        events=[{"at": ["when"], "change": {"X": 5}}],
        parameters={"when": {"start": 3.5}},
        states=False,
        **JOB,
    )
    assert result.estimates["when"] == pytest.approx(3.03, abs=1e-3)
    assert "rough_standard_errors" in codes(result)
