"""The solver and the engines, against closed forms, SciPy's Radau and a Kalman filter in NumPy."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

import psml_core
from psml_core.codegen.expr import evaluate, lift, symbol
from psml_core.engines import choose
from psml_core.engines.base import Engine, Offer, Traits
from psml_core.inference.coordinates import make_coordinates
from psml_core.inference.optimize.objective import Objective
from psml_core.kernels.noise import Seed
from psml_core.kernels.solver.rosenbrock import SHARE, rodas4
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import ADAPTIVE, Stepping
from tests.core.populations import frame_of, integrated
from tests.core.references import standard_errors
from tests.core.support import at, codes, noisy, one_state, plan_for, positive, refusal

JOB = {"time": "t", "seed": 1}
DEATHS = {
    "states": ["N"],
    "parameters": ["d"],
    "dynamics": "jump",
    "reactions": [{"rate": "d*N", "change": {"N": -1}}],
}


def solution(model, times, initial, **job):
    result = psml_core.simulate(model, pd.DataFrame({"t": times}), initial=initial, **JOB | job)
    return np.array(list(result.simulations.states.values()), dtype=float).T, result


def test_rodas4_is_of_fourth_order():
    """y' = -2ty² has the solution 1 / (1 + t²)."""

    def error(steps):
        y = 1.0
        for n in range(steps):
            rates = [-2 * symbol(SHARE) * symbol("y") * symbol("y")]
            step = rodas4(
                rates, ["y"], [lift(y)], lambda c, n=n: lift((n + c) / steps), lift(1 / steps)
            )
            [y] = evaluate(step.end, {})
        return abs(y - 0.5)

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.3)


def test_robertsons_stiff_reactions_take_few_steps():
    def rates(_, y):
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [b - a, a - b - c, c]

    drift = {"A": "1e4*B*C - 0.04*A", "B": "0.04*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"}
    model, times = {"states": list(drift), "drift": drift}, np.array([0, 0.4, 40, 4e3, 4e5])
    exact = integrate.solve_ivp(
        rates, (0, 4e5), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16
    ).y.T
    start = {"A": 1, "B": 0, "C": 0}
    assert solution(model, times, start)[0] == pytest.approx(exact, rel=1e-5)
    frame = pd.DataFrame({"t": times, "y": exact[:, 0] + 0.01})
    result = psml_core.loglik(model, frame, observe=noisy(0.01, "A"), initial=start, **JOB)
    assert result.loglik == pytest.approx(5 * stats.norm.logpdf(0.01, 0, 0.01), abs=1e-4)
    assert (result.method.engine, result.verdict.level) == ("ode", "sound")
    assert result.method.steps < 1000


@pytest.mark.parametrize("fast", [1, 1e6, 1e15])
def test_a_slow_rate_keeps_its_digits_beside_any_fast_one(fast):
    model = {"states": ["A", "B"], "parameters": ["k"], "drift": {"A": "-k*A", "B": "k*A - 0.3*B"}}
    times = np.array([0, 1, 2.5, 200])
    found, _ = solution(model, times, {"A": 1, "B": 0}, parameters=at(k=fast))
    exact = fast / (fast - 0.3) * (np.exp(-0.3 * times) - np.exp(-fast * times))
    assert found[:, 1] == pytest.approx(exact, rel=1e-11, abs=0)


def test_a_solution_ends_at_its_pole():
    found, result = solution(one_state("X^2"), [0, 0.5, 2, 3], {"X": 1})
    assert found[1, 0] == pytest.approx(2, rel=1e-6)
    assert np.isnan(found[2:]).all()
    assert result.verdict.level == "unreliable"


def test_fast_growth_from_almost_nothing_is_not_damped():
    found, _ = solution(one_state("1e9*X*(1 - X)"), [0, 1], {"X": 1e-30})
    assert found[1, 0] == pytest.approx(1)


def test_a_steady_state_is_a_known_start():
    model = {
        "states": ["A", "B"],
        "covariates": ["u"],
        "drift": {"A": "u - 1e6*A", "B": "1e6*A - B/2"},
    }
    frame = pd.DataFrame({"t": [0, 1, 3], "u": [2, 0, 0], "y": [4.1, 3.9, 1.5]})
    initial = dict.fromkeys("AB", "stationary")
    result = psml_core.loglik(model, frame, observe=noisy(0.1, "B"), initial=initial, **JOB)
    assert result.method.engine == "ode"
    assert result.loglik == pytest.approx(
        stats.norm.logpdf(frame.y, [4, 4, 4 / np.e], 0.1).sum(), abs=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("curved", [False, True])
def test_each_lanes_own_events_are_those_of_a_job_of_its_own(seed, curved):
    """The lags are fixed in the reference, so that its events are nodes of the grid."""
    rng = np.random.default_rng(seed)
    times = np.append(0, np.sort(rng.uniform(0, 6, 6)).round(1) + np.arange(6) / 10 + 0.1)
    frame = pd.DataFrame({"t": times, "y": rng.normal(3, 1, 7), "c": rng.uniform(0.5, 2, 7)})
    frame["dose"] = rng.choice([0, 1, 3], 7)
    job = {
        "model": one_state("-c*X/(1 + X/9)" if curved else "-c*X", None, covariates=["c"]),
        "data": {"time": "t", "interpolation": "linear" if seed % 2 else "constant"},
        "events": [
            {"when": "dose", "lag": "a", "change": {"X": "dose"}},
            {"at": ["b"], "every": 1.7, "set": {"X": "X/2 + 1"}},
            {"at": [2], "change": {"X": 1}},
        ],
        "observe": noisy(1),
        "initial": {"X": 2},
        "kind": "loglik",
    }
    # One event meets a row, and one the event that does not move.
    thetas = np.vstack([[times[1], 2], rng.uniform(0, 3, (10, 2))])
    plan = plan_for(frame, parameters=at(a=1, b=1), **job)
    assert [p.name for p in plan.problem.parameters] == ["a", "b"]
    engine = choose.engine_of(
        Workspace(plan.design, plan.problem), Sampling("ode", 1, ADAPTIVE), Seed(0)
    )
    alone = []
    for a, b in thetas:
        own = plan_for(frame, parameters={"a": {"fixed": a}, "b": {"fixed": b}}, **job)
        workspace = Workspace(own.design, own.problem)
        alone.append(choose.engine_of(workspace, engine.sampling, Seed(0)).at(own.problem.start))
    assert engine.logliks(thetas) == pytest.approx(alone, abs=1e-4)


def joint_loglik(y, times, k, mu, s, tau):
    """A stationary Ornstein-Uhlenbeck process with errors is one multivariate normal."""
    covariance = s**2 / (2 * k) * np.exp(-k * np.abs(times[:, None] - times)) + tau**2 * np.eye(
        len(y)
    )
    return stats.multivariate_normal(np.full(len(y), mu), covariance).logpdf(y)


def test_a_linear_fit_is_exact_to_six_digits():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.2, 1.5, 80))
    y = rng.multivariate_normal(
        np.full(80, 3), np.exp(-0.4 * np.abs(times[:, None] - times)) + 0.2 * np.eye(80)
    )
    result = psml_core.fit(
        one_state("k*(mu - X)", "s", "k", "mu", "s"),
        pd.DataFrame({"t": times, "y": y}),
        observe=noisy("tau"),
        initial={"X": "stationary"},
        parameters=positive(k=1, mu=1, s=1, tau=1),
        states=False,
        **JOB,
    )
    found = np.array(list(result.estimates.values()))
    assert result.loglik == pytest.approx(joint_loglik(y, times, *found), abs=1e-9)
    options = {"xatol": 1e-8, "fatol": 1e-13}
    best = optimize.minimize(
        lambda x: -joint_loglik(y, times, *x), 1.01 * found, method="Nelder-Mead", options=options
    )
    assert found == pytest.approx(best.x, rel=5e-6)
    assert (result.method.name, result.loglik_se) == ("kalman", 0)
    assert "linear with normal errors" in result.method.reason
    assert [search.agrees for search in result.searches] == [True] * 8


def test_the_extended_filter_is_the_textbooks_and_says_that_it_is_approximate():
    times, y = np.arange(6.0), np.array([np.nan, 2.1, 3.9, 6.2, 7.7, 9.3])

    def rates(_, moments):
        m, p = moments
        return [0.8 * m * (1 - m / 10), 2 * 0.8 * (1 - m / 5) * p + (0.2 * m) ** 2]

    moments, expected = [1, 0], 0
    for value in y[1:]:
        m, p = integrate.solve_ivp(rates, (0, 1), moments, rtol=1e-10, atol=1e-12).y[:, -1]
        miss, variance = np.log(value / m), p / m**2 + 0.1**2
        expected += stats.norm.logpdf(miss, 0, variance**0.5) - np.log(value)
        moments = m + p / m / variance * miss, p - (p / m) ** 2 / variance
    job = JOB | {"observe": noisy(0.1, error="lognormal"), "initial": {"X": 1}, "method": "kalman"}
    model, frame = one_state("0.8*X*(1 - X/10)", "0.2*X"), pd.DataFrame({"t": times, "y": y})
    result = psml_core.loglik(model, frame, **job)
    assert result.loglik == pytest.approx(expected, abs=1e-4)
    assert codes(result) == {"approximate_likelihood"}
    assert "extended" in result.report()
    job["observe"] = noisy(0.1, below=3)
    assert "past a limit of detection" in refusal(psml_core.loglik, model, frame, **job)


def test_the_kalman_filter_on_eulers_chain_with_two_states():
    drift, y = np.array([[-0.5, 0.3], [0.2, -0.9]]), np.array([0.4, -0.2, 0.9])
    step, mean, covariance, expected = (
        np.eye(2) + drift / 3,
        np.array([1.0, 0]),
        np.zeros((2, 2)),
        0,
    )
    for value in y:
        for _ in range(3):
            mean, covariance = (
                step @ mean,
                step @ covariance @ step.T + linalg.block_diag(0.36, 0) / 3,
            )
        variance = covariance[1, 1] + 0.25
        expected += stats.norm.logpdf(value, mean[1], variance**0.5)
        gain = covariance[1] / variance
        mean, covariance = (
            mean + gain * (value - mean[1]),
            covariance - np.outer(gain, covariance[1]),
        )
    model = {
        "states": ["A", "B"],
        "drift": {"A": "0.3*B - A/2", "B": "0.2*A - 0.9*B"},
        "diffusion": {"A": 0.6},
    }
    job = JOB | {"start": 0, "observe": noisy(0.5, "B"), "initial": {"A": 1, "B": 0}}
    result = psml_core.loglik(
        model, pd.DataFrame({"t": [1, 2, 3], "y": y}), method={"substeps": 3}, **job
    )
    assert (result.method.name, result.method.scheme) == ("kalman", "euler")
    assert result.loglik == pytest.approx(expected, abs=1e-10)


def test_starts_span_the_decades_and_go_on_until_the_best_is_confirmed():
    """The frequency has an optimum near each of many values, and the size is known to no decade."""
    times = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.2, 1, 25)))
    y = 3e-3 * np.sin(2.2 * times) + np.random.default_rng(1).normal(0, 3e-4, 26)
    result = psml_core.fit(
        {"states": ["X", "V"], "parameters": ["w"], "drift": {"X": "w*V", "V": "-w*X"}},
        pd.DataFrame({"t": times, "y": y}),
        observe=noisy(3e-4),
        initial={"X": 0, "V": "size"},
        parameters={
            "w": {"range": [0.05, 20], "lower": 0, "upper": 20},
            "size": {"range": [1e-6, 1e6], "lower": 0},
        },
        states=False,
        **JOB,
    )
    assert result.estimates == pytest.approx({"w": 2.2, "size": 3e-3}, rel=0.1)
    assert len(result.searches) > 8
    assert sum(search.agrees for search in result.searches) >= 2
    assert np.median([search.start["size"] for search in result.searches]) < 1


def test_an_estimated_count_is_a_whole_number_at_the_true_maximum():
    y = np.array([[11, 9, 4], [13, 6, 7], [9, 10, 5], [12, 8, 3]])

    def loglik(count, d):
        counts = np.arange(count + 1)
        survives, total = stats.binom.pmf(counts, counts[:, None], np.exp(-d)), 0
        for row in y:
            chances = 1.0 * (counts == count)
            for value in row:
                chances = chances @ survives * stats.poisson.pmf(value, counts)
            total += np.log(chances.sum())
        return total

    fits = {
        n: optimize.minimize_scalar(lambda d, n=n: -loglik(n, d), bounds=(0.01, 2))
        for n in range(12, 24)
    }
    best = min(fits, key=lambda n: fits[n].fun)
    result = psml_core.fit(
        DEATHS,
        frame_of(y, np.arange(1.0, 4)),
        start=0,
        series="unit",
        observe={"y": {"of": "N", "error": "poisson"}},
        initial={"N": "N0"},
        parameters=positive(d=0.2, N0=12),
        method={"starts": 1},
        states=False,
        **JOB,
    )
    assert result.estimates == pytest.approx({"d": fits[best].x, "N0": best}, abs=0.01)
    assert result.loglik == pytest.approx(-fits[best].fun, abs=0.005)
    bend = (fits[best - 2].fun + fits[best + 2].fun - 2 * fits[best].fun) / 4
    assert result.standard_errors["N0"] == pytest.approx(bend**-0.5, rel=0.15)


def test_large_exact_counts_of_two_states_are_met():
    """Each of A turns into B, and each of B dies, so the pair has a multinomial law."""
    reactions = [
        {"rate": "0.4*A", "change": {"A": -1, "B": 1}},
        {"rate": "0.2*B", "change": {"B": -1}},
    ]
    model = {"states": ["A", "B"], "dynamics": "jump", "reactions": reactions}
    stays, passes = np.exp(-0.4), 2 * (np.exp(-0.2) - np.exp(-0.4))
    counts = np.random.default_rng(0).multinomial(
        50_000, shares := [stays, passes, 1 - stays - passes]
    )
    frame = pd.DataFrame({"t": [0, 1], "A": [50_000, counts[0]], "B": [0, counts[1]]})
    result = psml_core.loglik(model, frame, **JOB)
    expected = stats.multinomial.logpmf(counts, 50_000, shares)
    assert result.loglik == pytest.approx(expected, abs=0.1 + 4 * result.loglik_se)
    assert "too many values to sum over" in result.method.reason


def test_a_subject_whose_values_are_all_censored_has_its_true_curvature():
    rng, times = np.random.default_rng(1), np.array([1.0, 2, 4, 8])
    rates = np.append(4, rng.lognormal(-1.5, 0.5, 7))[:, None]
    y = np.maximum(10 * np.exp(-rates * times + rng.normal(0, 0.1, (8, 4))), 0.5)

    def loglik(x):
        def given(log_rate):
            mean = np.log(10) - np.exp(log_rate) * times
            below = stats.norm.logcdf(np.log(0.5), mean, 0.1)
            return np.where(y <= 0.5, below, stats.norm.logpdf(np.log(y), mean, 0.1) - np.log(y))

        return integrated(given, np.log(x[0]), x[1])

    result = psml_core.fit(
        one_state("-k*X", None, "k"),
        frame_of(y, times),
        start=0,
        series="unit",
        initial={"X": 10},
        observe=noisy(0.1, error="lognormal", below=0.5),
        parameters={"k": {"start": 0.2, "random": "lognormal"}},
        states=False,
        **JOB,
    )
    best = np.array(list(result.estimates.values()))
    errors = standard_errors(loglik, best, 0.01)
    assert result.loglik == pytest.approx(loglik(best), abs=0.01)
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.05)
    assert result.converged


def test_the_manuals_engine_serves_fits_profiles_and_populations_once_it_is_listed(monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "development.md").read_text(encoding="utf-8")
    names = {
        "Engine": Engine,
        "Offer": Offer,
        "Traits": Traits,
        "replace": replace,
        "np": np,
        "norm": stats.norm,
    }
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0], names)
    monkeypatch.setattr(choose, "ENGINES", [names["Walk"], *choose.ENGINES])
    x = np.random.default_rng(0).normal(0, [[1], [3]], (2, 30)).cumsum(axis=1)
    sds = np.sqrt((np.diff(x) ** 2).mean(axis=1))
    model, job = one_state(0, "walk_sd", "walk_sd"), JOB | {"parameters": positive(walk_sd=2)}
    result = psml_core.profile(model, pd.DataFrame({"t": range(30), "X": x[0]}), **job)
    assert (result.method.engine, result.method.reason) == ("random walk", "It has a closed form.")
    assert result.estimates["walk_sd"] == pytest.approx(sds[0], rel=1e-3)
    assert result.standard_errors["walk_sd"] == pytest.approx(sds[0] / 58**0.5, rel=0.01)
    assert result.intervals["walk_sd"][0] < sds[0] < result.intervals["walk_sd"][1]
    job["parameters"]["walk_sd"]["by"] = "unit"
    result = psml_core.fit(model, frame_of(x, column="X"), series="unit", **job)
    assert list(result.estimates.values()) == pytest.approx(sds, rel=0.01)


@pytest.mark.parametrize("rate", [3, 12])
def test_a_state_returns_from_any_trough(rate):
    """Logistic growth undoes a logistic decline, here from 1e-26 and 1e-104 of the start."""
    model = one_state(f"ifelse(t < 20, -1, 1)*{rate}*X*(1 - X/1000)")
    frame = pd.DataFrame({"t": [0, 40], "y": [np.nan, 500]})
    result = psml_core.loglik(model, frame, observe=noisy(1), initial={"X": 500}, **JOB)
    assert result.loglik == pytest.approx(stats.norm.logpdf(0), abs=1e-4)


def test_an_epidemic_that_the_rough_solver_loses_is_not_refused():
    def in_logs(t, y):
        return 0.02 * (1 - y[0]) - 75 * y[0] * np.exp(y[1]), 75 * y[0] - 26

    times, start = np.arange(0, 41.0, 2), [0.999, np.log(0.001)]
    exact = integrate.solve_ivp(
        in_logs, (0, 40), start, "DOP853", times, rtol=1e-11, atol=1e-12, max_step=0.05
    )
    model = {"states": ["X", "I"], "drift": {"X": "0.02*(1 - X) - 75*X*I", "I": "(75*X - 26)*I"}}
    frame, initial = pd.DataFrame({"t": times, "y": exact.y[0]}), {"X": 0.999, "I": 0.001}
    result = psml_core.loglik(model, frame, observe=noisy(0.01), initial=initial, **JOB)
    assert result.loglik == pytest.approx(21 * stats.norm.logpdf(0, 0, 0.01), abs=1e-4)


def test_a_diffuse_start_costs_the_kalman_filter_no_digits():
    frame = pd.DataFrame({"t": [0, 1], "y": [1000.3, 1002.1]})
    initial = {"X": {"mean": 0, "sd": 1e12}}
    result = psml_core.loglik(one_state(0, 2), frame, observe=noisy(1), initial=initial, **JOB)
    expected = stats.norm.logpdf(0, 0, 1e12) + stats.norm.logpdf(1.8, 0, 6**0.5)
    assert result.loglik == pytest.approx(expected, abs=1e-6)


def test_monte_carlo_slopes_read_points_in_any_layout():
    plan = plan_for(
        pd.DataFrame({"t": [0, 1, 2], "X": [1, 0.7, 0.9]}),
        model=one_state("a - b*X", 1, "a", "b"),
        parameters=at(a=1, b=2),
    )
    sampling = Sampling("mbb", 8, Stepping(2))
    engine = choose.engine_of(Workspace(plan.design, plan.problem), sampling, Seed(1))
    objective = Objective(engine, make_coordinates(plan.problem.parameters), plan.problem.start)
    points = np.arange(6.0).reshape(3, 2) / 10
    assert objective.many(np.asfortranarray(points)).tolist() == objective.many(points).tolist()
