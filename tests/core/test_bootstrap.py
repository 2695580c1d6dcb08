"""Simulation, the bootstrap, and running units in any order."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psml_core
from psml_core.inference.settings import sampling_of
from psml_core.kernels.simulation import simulate_like
from psml_core.kernels.workspace import Workspace
from psml_core.plan import runner
from psml_core.plan.units import StageStart
from tests.core.support import CWD_JOB, at, codes, herds, numbers, ou_frame, plan_for

WALK = {"states": ["X"], "parameters": ["mu"], "drift": {"X": "mu"}, "diffusion": {"X": 2}}
STILL = {"states": ["X"], "drift": {"X": 0}, "diffusion": {}}
QUICK = {"name": "mbb", "paths": 2, "substeps": 1}


def test_simulation_has_the_exact_law():
    result = psml_core.simulate(
        "cir", pd.DataFrame({"t": [0, 2]}), time="t", initial={"X": 3}, repeats=4000, seed=1
    )
    scale = 0.09 * (1 - np.exp(-1)) / 2
    exact = stats.ncx2(2 / 0.09, 3 * np.exp(-1) / scale, scale=scale)
    assert (
        stats.kstest(result.simulations.to_frame().query("time == 2").X, exact.cdf).pvalue > 0.001
    )


@pytest.mark.parametrize(
    ("settings", "law"),
    [
        ({"error": "normal", "sd": "X/2"}, stats.norm(6.4, 3.2)),
        ({"error": "lognormal", "sd": 0.3}, stats.lognorm(0.3, scale=6.4)),
        ({"error": "poisson", "of": "X/2"}, stats.poisson(3.2)),
        ({"error": "negbin", "size": 2}, stats.nbinom(2, 2 / 8.4)),
        ({"error": "rounded", "resolution": 0.25}, stats.norm(6.5, 1e-9)),
    ],
)
def test_simulation_draws_from_the_errors(settings, law):
    job = {"observe": {"y": {"of": "X"} | settings}, "initial": {"X": 6.4}, "seed": 1}
    result = psml_core.simulate(STILL, pd.DataFrame({"t": [0, 1]}), time="t", repeats=5000, **job)
    drawn = np.array(result.simulations.observations["y"])
    points = law.ppf([0.1, 0.5, 0.9]) + 1e-6
    assert (drawn[:, None] <= points).mean(axis=0) == pytest.approx(law.cdf(points), abs=0.02)


def test_simulated_increments_are_changes_of_the_state():
    job = CWD_JOB | {"observe": {"new": {"of": "C", "increment": True}}}
    frame = psml_core.simulate("cwd", herds(), repeats=3, seed=1, **job).simulations.to_frame()
    np.testing.assert_allclose(frame.new, frame.groupby(["repeat", "series"]).C.diff())
    assert len(frame) == 3 * len(herds())


def test_a_simulation_that_blows_up_says_so():
    model = {"states": ["X"], "drift": {"X": "X^3"}, "diffusion": {"X": 0.1}}
    result = psml_core.simulate(model, pd.DataFrame({"t": [0, 9]}), time="t", initial={"X": 2})
    assert result.simulations.states["X"] == [2, None]
    assert "paths_lost" in codes(result)


def test_replicates_keep_the_design():
    frame = herds().assign(deaths=lambda f: f.deaths.round().mask(f.index % 5 == 4), sick=4)
    observe = {"deaths": {"of": "C", "error": "rounded"}, "sick": {"of": "I", "error": "poisson"}}
    data = {"time": "year", "series": "herd"}
    plan = plan_for(frame, model="cwd", data=data, observe=observe, initial=CWD_JOB["initial"])
    original, workspace = plan.problem, Workspace(plan.design, plan.problem)
    sampling = sampling_of(plan.job, original, plan.design)
    copies = np.array(
        [
            simulate_like(workspace, sampling.stepping, original.start, seed).values
            for seed in np.random.SeedSequence(0).spawn(400)
        ]
    )
    assert (np.isnan(copies) == np.isnan(original.values)).all()
    assert (np.nan_to_num(copies) % 1 == 0).all()
    # A direct value in the first row is the start, but a noisy one is drawn again.
    assert (copies[:, 0, 0] == 0).all()
    assert copies[:, 8, 1].mean() == pytest.approx(4, abs=0.4)
    assert copies[:, 8, 1].var() == pytest.approx(4, abs=1.2)


def test_intervals_match_the_exact_sampling_law():
    frame = pd.DataFrame({"t": [0, 1, 4, 9, 16], "X": [0, 1, 7, 9, 24.0]})
    job = {"time": "t", "parameters": at(mu=1), "derived": {"ten": "10*mu"}, "seed": 1}
    result = psml_core.bootstrap(WALK, frame, replicates=1000, level=0.9, method=QUICK, **job)
    assert result.standard_errors["mu"] == pytest.approx(0.5, rel=0.08)
    assert result.intervals["mu"] == pytest.approx(stats.norm.interval(0.9, 1.5, 0.5), abs=0.12)
    assert result.intervals["ten"] == pytest.approx(np.multiply(result.intervals["mu"], 10))
    assert (result.replicates.succeeded, codes(result)) == (1000, {"few_values"})


def test_failed_replicates_are_counted_and_reported():
    # About one simulation in five goes below zero, where this model has no square root.
    model = WALK | {"diffusion": {"X": "sqrt(X)"}}
    frame = pd.DataFrame({"t": [0, 1, 2, 3], "X": [1.5, 2, 1, 1.6]})
    job = {"time": "t", "parameters": at(mu=1), "method": QUICK, "seed": 1}
    result = psml_core.bootstrap(model, frame, replicates=100, **job)
    counts = result.replicates
    assert (
        0 < counts.failed == 100 - counts.succeeded == counts.failures["the simulated data blew up"]
    )
    assert "replicates_failed" in codes(result)


def test_a_biased_estimator_is_warned_of():
    # With four rows the estimated sd is nearly always below the one that made them.
    job = {"time": "t", "method": QUICK, "seed": 1, "replicates": 100}
    assert "biased_replicates" in codes(psml_core.bootstrap("ou", ou_frame(4), **job))


def bootstrap_job(method):
    return {"kind": "bootstrap", "model": "ou", "method": method, "bootstrap": {"replicates": 6}}


@pytest.mark.parametrize(
    "method", [{}, {"name": "psml-reg", "paths": 8, "substeps": 3, "lambda": [0.1, 0.4]}]
)
def test_units_give_the_same_numbers_in_any_order_and_place(method, monkeypatch):
    frame, job = ou_frame(15), bootstrap_job(method)
    expected = numbers(runner.run_plan(plan_for(frame, **job)))
    stage = plan_for(frame, **job).first_stage()
    while isinstance(stage, StageStart):
        plan, stage = (
            plan_for(frame, **job),
            StageStart.model_validate_json(stage.model_dump_json()),
        )
        outputs = [
            plan.run_unit(stage, index).model_dump() for index in reversed(range(stage.units))
        ]
        stage = plan.advance(stage, json.loads(json.dumps(outputs[::-1], allow_nan=False)))
    assert numbers(stage) == expected
    monkeypatch.setattr(runner, "_WORTH_A_POOL_S", -1)
    assert numbers(runner.run_plan(plan_for(frame, **job), workers=2)) == expected


def test_a_drawn_seed_is_reported_and_repeats_the_result():
    job = {"time": "t", "method": "mbb"}
    first = psml_core.loglik("ou", ou_frame(9), **job)
    assert numbers(psml_core.loglik("ou", ou_frame(9), seed=first.seed, **job)) == numbers(first)
    assert len(set(first.logliks)) == 8
