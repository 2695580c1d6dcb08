"""Intervals for few data: calibrated profiles, the bootstrap's own check, and conditions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies
from scipy import stats

import psml_core
from psml_core.inference.coordinates import make_coordinates
from psml_core.inference.profiles.calibration import cutoff_of
from psml_core.inference.profiles.constrained import ConstrainedFit
from psml_core.inference.profiles.profiler import Profiler
from psml_core.inference.replicates import simulate_replicate
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Workspace
from psml_core.problem.grid import Stepping
from tests.core.populations import LEVEL, frame_of, level_job
from tests.core.support import codes, plan_for, refusal

SAMPLE = np.array([1.2, 2.9, 0.4, 2.1])
JOB = level_job() | {"states": False}


@pytest.mark.slow
def test_a_calibrated_interval_for_a_normal_mean_is_students():
    """With four values χ² gives an interval only 0.69 times as wide."""
    derived = {"shifted": "a + 10"}
    result = psml_core.profile(
        LEVEL, frame_of([SAMPLE]), of=["a", "shifted"], calibrate=599, derived=derived, **JOB
    )
    exact = 2 * np.log1p(stats.t.ppf(0.975, 3) ** 2 / 3)
    for name, centre in (("a", SAMPLE.mean()), ("shifted", SAMPLE.mean() + 10)):
        ends = result.profiles[name].calibration
        assert np.mean([end.cutoff for end in ends]) == pytest.approx(exact, abs=0.5)
        for end, value in zip(ends, result.intervals[name], strict=True):
            assert (end.succeeded, end.failed) == (599, 0)
            assert 0.05 < end.cutoff_se < 0.5
            assert 2 * np.log1p((value - centre) ** 2 / SAMPLE.var()) == pytest.approx(
                end.cutoff, abs=0.05
            )
    assert "calibrated interval" in result.report()


def test_a_cutoff_keeps_its_level_with_few_replicates():
    draws = np.random.default_rng(0).chisquare(1, (4000, 40))
    accepted = [row[0] <= cutoff_of(row[1:], 0.95)[0] for row in draws]
    assert np.mean(accepted) == pytest.approx(0.95, abs=0.01)


def test_too_few_replicates_are_refused():
    assert "at least 19" in refusal(
        psml_core.profile, LEVEL, frame_of([SAMPLE]), calibrate=18, **JOB
    )


@pytest.mark.parametrize(("rows", "is_short"), [(4, True), (400, False)])
def test_the_bootstrap_says_when_its_interval_is_too_short(rows, is_short):
    """For an sd from four values it covers about 60% of the time."""
    y = np.random.default_rng(1).normal(2, 1, (1, rows))
    result = psml_core.bootstrap(LEVEL, frame_of(y), replicates=300, **JOB)
    warned = [w.message for w in result.warnings if w.code == "percentiles_too_short"]
    assert len(warned) == is_short
    assert all('"s"' in message and "profile.calibrate" in message for message in warned)


COUNTS = JOB | {
    "observe": {"y": {"of": "X", "error": "poisson"}},
    "parameters": {"a": {"start": 1, "lower": 0}},
}


def test_a_condition_leaves_out_series_and_counts_them():
    frame = frame_of([[1, 0], [0, 1]])
    result = psml_core.bootstrap(LEVEL, frame, replicates=400, condition="sum(y) > 0", **COUNTS)
    # Each series' total is Poisson with a mean of 1, less its zeros.
    kept = 1 - np.exp(-1)
    assert result.replicates.succeeded == 400
    assert result.replicates.left_out == pytest.approx(800 * (1 - kept) / kept, rel=0.2)
    assert result.intervals["a"][0] == pytest.approx(0.5, abs=1e-3)
    assert f"{result.replicates.left_out} simulated series" in result.report()


def test_a_condition_binds_only_the_series_that_really_meet_it():
    job = {key: COUNTS[key] for key in ("observe", "parameters", "initial")}
    plan = plan_for(
        frame_of([[3, 0], [0, 0]]),
        model=LEVEL,
        data={"time": "t", "series": "unit"},
        condition="max(y) > 2",
        **job,
    )
    workspace, seeds = Workspace(plan.design, plan.problem), np.random.SeedSequence(0).spawn(30)
    largest = np.array(
        [
            simulate_replicate(workspace, Stepping(1), np.ones(1), s)[0]
            .values.reshape(2, 2)
            .max(axis=1)
            for s in seeds
        ]
    )
    assert largest[:, 0].min() > 2 >= np.median(largest[:, 1])


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    strategies.lists(
        strategies.lists(strategies.none() | strategies.integers(0, 9), min_size=3, max_size=3),
        min_size=1,
        max_size=4,
    )
)
def test_summaries_agree_with_pandas(rows):
    frame = frame_of(np.array([[1, 2, 3], *rows], dtype=float), column="new cases")
    job = {
        "model": LEVEL,
        "data": {"time": "t", "series": "unit"},
        "initial": {"X": 1},
        "kind": "loglik",
    }
    for name in ("sum", "mean", "min", "max", "last"):
        problem = plan_for(
            frame,
            observe={"new cases": {"of": "X", "error": "poisson"}},
            condition=f"{name}(new_cases) < 7",
            **job,
        ).problem
        expected = frame.groupby("unit")["new cases"].agg(name) < 7
        assert problem.condition.binds.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("y > 0", "as in max(y) > 10"),
        ("max(z) > 0", 'unknown name "z"'),
        ("sum(max(y)) > 0", "another summary"),
        ("max(y) > 50", "no series of the real data"),
    ],
)
def test_conditions_that_are_refused(condition, words):
    frame = pd.DataFrame({"unit": 0, "t": [0, 1], "y": [1, 2]})
    assert words in refusal(psml_core.bootstrap, LEVEL, frame, condition=condition, **COUNTS)


def test_a_condition_that_simulations_never_meet_fails_the_replicates():
    frame = frame_of([[0, 0, 0, 40]])
    result = psml_core.bootstrap(LEVEL, frame, replicates=2, condition="max(y) > 39", **COUNTS)
    assert result.replicates.failed == 2
    assert "replicates_failed" in codes(result)


@pytest.mark.slow
def test_where_the_sums_give_out_an_interval_is_open():
    """The counts fall from 30 at one rate, so the data allow A to empty at once."""
    model = {
        "states": ["A", "B"],
        "parameters": ["fast", "slow"],
        "dynamics": "jump",
        "reactions": [
            {"rate": "fast*A", "change": {"A": -1, "B": 1}},
            {"rate": "slow*B", "change": {"B": -1}},
        ],
    }
    frame = pd.DataFrame({"t": range(6), "B": [0, 19, 13, 8, 5, 3]})
    starts = {"fast": {"start": 3, "lower": 0}, "slow": {"start": 0.5, "lower": 0}}
    result = psml_core.profile(
        model, frame, time="t", initial={"A": 30}, parameters=starts, of="fast", points=9, seed=1
    )
    assert result.method.name == "summed"
    assert result.intervals["fast"][1] is None
    assert "open_interval" in {warning.code for warning in result.warnings}


def test_a_replicates_ratio_reaches_to_a_second_peak():
    """The mean is m³ − 3m, so each of three values of m can give it; n tells them apart."""
    frame = pd.DataFrame({"t": [0, 1], "y": [np.nan, 0.0], "n": [np.nan, 1.0]})
    plan = plan_for(
        frame,
        model={"states": ["X"], "parameters": ["m"], "drift": {"X": "m"}},
        observe={
            "y": {"of": "X^3 - 3*X", "error": "normal", "sd": 0.5},
            "n": {"of": "X", "error": "normal", "sd": 1},
        },
        initial={"X": 0},
        parameters={"m": {"start": 1}},
    )
    theta, workspace = np.zeros(1), Workspace(plan.design, plan.problem)
    # A curvature that puts three standard errors on the far side of the valley.
    fit = ConstrainedFit(
        plan.problem, make_coordinates(plan.problem.parameters), "m", theta, np.array([[5.0]])
    )
    profiler = Profiler(fit, workspace, plan._sampling, None)
    ratio, _ = profiler.likelihood_ratio(fit.scale.of(0), theta, Seed(1))
    m = np.linspace(-3, 3, 60_001)
    logliks = stats.norm.logpdf(0, m**3 - 3 * m, 0.5) + stats.norm.logpdf(1, m)
    assert m[logliks.argmax()] > 1.7
    assert ratio == pytest.approx(logliks.max() - logliks[30_000], abs=0.01)
