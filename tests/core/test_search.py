"""The search for large problems, on one that a Kalman filter can check.

The model is linear, but written so that psml cannot tell.
"""

import functools
import logging

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import psml_core
from psml_core.engines.particles import long_series
from psml_core.engines.particles.neighbours import Neighbours
from psml_core.inference.coordinates import make_coordinates
from psml_core.inference.estimate import Estimate
from psml_core.inference.identification import Identification
from psml_core.inference.maximum import refit
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from tests.core.support import codes, noisy, numbers, one_state, plan_for, refusal, run_kernel

TRUTH = {"k": 0.4, "mu": 2.0, "sigma": 0.6, "tau": 0.5}
MODEL = one_state("k*(mu - max(X, -99))", "sigma", "k", "mu", "sigma")
RANGES = {"k": [0.05, 2], "mu": [-5, 5], "sigma": [0.1, 2], "tau": [0.1, 2]}
PARAMETERS = {
    name: {"range": ends} | ({} if name == "mu" else {"lower": 0}) for name, ends in RANGES.items()
}
JOB = {
    "time": "t",
    "observe": noisy("tau"),
    "initial": {"X": 2},
    "parameters": PARAMETERS,
    "seed": 1,
    "states": False,
}
ROWS = 300


@functools.cache
def frame():
    rng, x = np.random.default_rng(0), [2.0]
    for _ in range(2 * ROWS):
        x.append(x[-1] + 0.2 * (2 - x[-1]) + 0.6 * np.sqrt(0.5) * rng.normal())
    return pd.DataFrame({"t": range(ROWS + 1), "y": [np.nan, *x[2::2] + rng.normal(0, 0.5, ROWS)]})


def by_row(theta):
    k, mu, sigma, tau = theta
    mean, variance, found = 2.0, 0.0, []
    for y in frame().y.to_numpy()[1:]:
        for _ in range(2):
            mean, variance = mean + k * (mu - mean) / 2, variance * (1 - k / 2) ** 2 + sigma**2 / 2
        total = variance + tau**2
        found.append(-((y - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2)
        mean, variance = mean + variance / total * (y - mean), variance * tau**2 / total
    return np.array(found)


@functools.cache
def exact():
    """The maximum, its standard errors by the exact Hessian and not by scores, and its height."""
    best = optimize.minimize(lambda theta: -by_row(theta).sum(), list(TRUTH.values()))
    moves = 1e-3 * np.eye(4)
    hessian = [
        [
            sum(i * j * by_row(best.x + i * a + j * b).sum() for i in (1, -1) for j in (1, -1))
            / 4e-6
            for a in moves
        ]
        for b in moves
    ]
    return best.x, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), -best.fun


@pytest.fixture(autouse=True)
def any_size_is_large(monkeypatch):
    monkeypatch.setattr(long_series, "_LARGE", 0)
    monkeypatch.setattr(long_series, "_SMOOTH_VARIANCE", 0)


def fit(function=psml_core.fit, method=None, **more):
    return function(MODEL, frame(), method={"substeps": 2} | (method or {}), **JOB | more)


def assert_is_the_maximum(result):
    best, errors, highest = exact()
    assert (
        np.abs(np.array([result.estimates[name] for name in TRUTH]) - best) < 0.5 * errors
    ).all()
    # A stated error includes the estimate's own Monte Carlo error.
    errors = np.hypot(errors, [result.monte_carlo_errors[name] for name in TRUTH])
    assert [result.standard_errors[name] for name in TRUTH] == pytest.approx(errors, rel=0.25)
    assert result.loglik == pytest.approx(highest, abs=0.5)
    assert (result.method.name, result.converged) == ("plain", True)


@pytest.mark.parametrize("shares_ancestry", [True, False])
def test_neighbours_differences_are_the_scores(shares_ancestry):
    plan = plan_for(
        frame(), model=MODEL, **{key: JOB[key] for key in ("observe", "initial", "parameters")}
    )
    neighbours = Neighbours(
        Workspace(plan.design, plan.problem), Sampling("plain", 8000, Stepping(2))
    )
    thetas = np.array(list(TRUTH.values())) + np.vstack(
        [np.zeros(4), (1e-4 if shares_ancestry else 0.2) * np.eye(4)]
    )
    found, expected = (
        neighbours.logliks(thetas, Seed(1), shares_ancestry),
        np.array(list(map(by_row, thetas))),
    )
    for ours, theirs in zip(found[1:] - found[0], expected[1:] - expected[0], strict=True):
        assert np.linalg.norm(ours - theirs) < 0.35 * np.linalg.norm(theirs)


def test_a_search_finds_the_maximum_and_says_how_it_went(caplog):
    with caplog.at_level(logging.INFO, "psml"):
        result = fit()
    assert_is_the_maximum(result)
    assert [len(search.trace) for search in result.searches] == [3] * 2 + [2] * 2 + [1] * 8
    assert all(
        low <= s.start[name] <= high
        for s in result.searches
        for name, (low, high) in RANGES.items()
    )
    assert sum(search.agrees for search in result.searches) >= 3
    assert "best log-likelihood so far" in caplog.text
    assert "reached this optimum" in result.report()
    assert "searches" in result.figures()


def test_separate_filters_find_it_too(monkeypatch):
    monkeypatch.setattr("psml_core.inference.long_series.climb._AGREEMENT", np.inf)
    assert_is_the_maximum(fit(method={"starts": 3}))


@pytest.mark.parametrize("budget", [0.3, 2])
def test_the_budget_is_a_limit_and_what_it_cut_is_said(budget):
    plan = plan_for(
        frame(),
        model=MODEL,
        method={"substeps": 2, "budget": budget},
        **{k: v for k, v in JOB.items() if k != "time"},
    )
    stage = plan.first_stage()
    while not isinstance(stage, psml_core.Result):
        units = [plan.run_unit(stage, index) for index in range(stage.units)]
        spent = stage.context["usage"][1] + sum(unit.usage.work for unit in units)
        stage = plan.advance(stage, units)
    assert 0.5 * budget < spent / 1e9 <= budget
    assert "search_cut_short" in codes(stage)


@pytest.mark.slow
def test_workers_give_the_same_numbers():
    # Too many rows for a test's own thresholds to be needed, which workers would not have.
    job = {
        "dynamics": "jump",
        "observe": {"y": {"of": "I", "error": "poisson"}},
        "initial": {"S": 9e4, "I": 900, "R": 0},
    }
    job |= {
        "time": "t",
        "seed": 1,
        "method": {"substeps": 1, "budget": 3},
        "parameters": {"beta": {"start": 0.1}, "gamma": {"start": 0.05}},
    }
    design = pd.DataFrame({"t": range(120)})
    data = design.assign(y=psml_core.simulate("sir", design, **job).simulations.observations["y"])
    one, two = (psml_core.fit("sir", data, workers=workers, **job) for workers in (1, 2))
    assert numbers(one) == numbers(two)
    assert abs(one.estimates["beta"] - 0.1) < 4 * one.standard_errors["beta"] < 0.02
    assert one.searches[0].trace


@pytest.mark.slow
def test_a_profile_and_a_bootstrap_climb_from_the_fit():
    best, errors, highest = exact()
    result = fit(
        psml_core.profile, {"starts": 2}, of=["k", "twice"], points=9, derived={"twice": "2*mu"}
    )

    def ends(i, *limits):
        def fall(value):
            found = optimize.minimize(
                lambda rest: -by_row(np.insert(rest, i, value)).sum(), np.delete(best, i)
            )
            return found.fun + highest - 1.92

        return np.array([optimize.brentq(fall, best[i], far, xtol=1e-3) for far in limits])

    assert result.intervals["k"] == pytest.approx(ends(0, 0.05, 1.5), abs=0.44 * errors[0])
    assert result.intervals["twice"] == pytest.approx(2 * ends(1, 1, 3), abs=0.8 * errors[1])
    result = fit(psml_core.bootstrap, {"starts": 2}, replicates=40)
    assert [result.standard_errors[name] for name in TRUTH] == pytest.approx(errors, rel=0.4)


@pytest.mark.parametrize("seed", range(3))
def test_a_refit_persists_where_the_filter_is_noisy_or_says_how_short_it_is(seed):
    # With k held here the best tau is 0, where few paths come near any row.
    start = np.array([0.79, 2.03, 0.9, 0.25])
    job = {key: JOB[key] for key in ("observe", "initial")}
    plan = plan_for(frame(), model=MODEL, parameters=PARAMETERS | {"k": {"fixed": 0.79}}, **job)
    sampling = Sampling("plain", 12000, Stepping(2), resample=True, is_long=True)
    top = -optimize.minimize(lambda rest: -by_row([0.79, *rest]).sum(), start[1:]).fun
    workspace = Workspace(plan.design, plan.problem)
    once, more = (
        refit(workspace, sampling, start, None, Seed(seed), None, persistence=persistence)
        for persistence in (0, 1)
    )
    # A shortfall of 0.4 is the least that a profile warns of.
    assert top - by_row(once.theta).sum() < max(once.unclimbed, 0.4)
    assert top - by_row(more.theta).sum() < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"budget": 1}, {"paths": 500}])
def test_a_profile_says_when_its_points_may_be_too_low(method):
    result = fit(psml_core.profile, {"starts": 2} | method, of=["k"], points=9)
    assert any("too narrow an interval" in warning.message for warning in result.warnings)


def test_the_space_reaches_each_bound_and_maps_back():
    parameters = {
        "k": {"start": 0.5, "lower": 0},
        "mu": {"start": -2},
        "sigma": {"range": [-3, 1], "upper": 2},
        "tau": {"start": 0, "lower": 0, "upper": 1},
    }
    problem = plan_for(
        frame(), model=MODEL, observe=noisy("tau"), initial={"X": 2}, parameters=parameters
    ).problem
    space = make_coordinates(problem.parameters, walks=True)
    thetas = np.array([[0, -9, 2, 1], [40, 7, -50, 0], problem.start])
    points = np.array([space.of(theta) for theta in thetas])
    assert space.thetas(problem.start, points) == pytest.approx(thetas, abs=1e-9)
    in_kernel = run_kernel(lambda *point: space.in_kernel(list(point))[1], *points.T)
    assert pytest.approx(thetas, abs=1e-9) == in_kernel.T


def test_a_small_problem_draws_its_starts_from_the_ranges(monkeypatch):
    monkeypatch.setattr(long_series, "_LARGE", np.inf)
    job = JOB | {"parameters": PARAMETERS | {"tau": {"fixed": 0.5}}}
    result = psml_core.fit(
        one_state("k*(mu - X)", "sigma", "k", "mu", "sigma"),
        frame()[:40],
        method={"starts": 3},
        **job,
    )
    assert [search.agrees for search in result.searches] == [True] * 3
    assert all(
        RANGES[name][0] <= x <= RANGES[name][1]
        for s in result.searches
        for name, x in s.start.items()
    )
    wrong = {"parameters": PARAMETERS | {"k": {"range": [-1, 1], "lower": 0}}}
    assert "parameters.k.range: must rise" in refusal(psml_core.fit, MODEL, frame(), **JOB | wrong)


def test_an_error_that_other_starts_belie_is_withheld_and_named():
    job = {key: JOB[key] for key in ("observe", "initial", "parameters")}
    problem = plan_for(
        frame(), model=MODEL, derived={"twice": "2*mu", "half": "k/2"}, **job
    ).problem
    space, estimate = (
        make_coordinates(problem.parameters, walks=True),
        Estimate(theta=list(TRUTH.values())),
    )
    # In standard errors: the starts scatter by 1 in k and by 3 in mu. And tau is hardly known.
    axes = np.diag([0.1, 0.1, 0.1, 0.6])
    scatter = (axes * [1, 3, 0, 0]) ** 2
    plain, found = (
        Identification(problem, space, estimate, {}, between_starts).of(
            axes, [np.eye(4)] * 2, scatter.tolist()
        )
        for between_starts in (None, 0 * axes)
    )
    assert [name for name, error in found.standard_errors.items() if error is None] == [
        "mu",
        "tau",
        "twice",
    ]
    assert found.standard_errors["sigma"] == pytest.approx(plain.standard_errors["sigma"])
    assert found.standard_errors["half"] == pytest.approx(2**0.5 * plain.standard_errors["half"])
    said = {warning.code: warning.message for warning in found.warnings}
    assert '"mu"' in said["understated_errors"]
    assert '"tau"' in said["weakly_identified"]
