"""Every sampler against answers found another way."""

import numpy as np
import pandas as pd
import pytest

from psml_core.codegen.routine import LANES
from psml_core.engines.base import CV, LARGEST, RELATIVE_MEAN
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from tests.core import references
from tests.core.support import (
    DRIFT,
    LINEAR,
    LINEAR_JOB,
    LINEAR_START,
    LOADING,
    OFFSET,
    SAMPLERS,
    assert_agrees,
    at,
    linear_path,
    loglik,
    ou_frame,
    plan_for,
)

TIMES = np.array([0, 0.5, 1.3, 1.6, 2.5, 3.0, 4.1, 4.5])
INITIAL = dict(zip("ABC", LINEAR_START, strict=True))


def kalman(values, loads, variances, times=TIMES, substeps=4):
    return references.kalman_loglik(
        DRIFT, OFFSET, LOADING @ LOADING.T, LINEAR_START, times, substeps, values, loads, variances
    )


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("seen", [[1], [2, 0], [0, 1, 2]])
def test_exact_observations_agree_with_a_kalman_filter(name, seen):
    values = linear_path(TIMES)[:, seen]
    frame = pd.DataFrame(values, columns=["ABC"[i] for i in seen]).assign(t=TIMES)
    result = loglik(LINEAR, frame, name, paths=8000, initial=INITIAL, **LINEAR_JOB)
    assert_agrees(result, kalman(values, np.eye(3)[seen], np.zeros(len(seen))))


@pytest.mark.parametrize("name", SAMPLERS)
def test_mixed_errors_with_missing_cells_agree_with_a_kalman_filter(name):
    loads = np.array([[0, 1, 0], [1, 0, 0], [2, 0, -1.0]])
    sds = np.array([0, 0.2, 0.3])
    values = linear_path(TIMES) @ loads.T + sds * np.random.default_rng(1).normal(size=(8, 3))
    # The first rows are nearly empty, one row is wholly so, and u and v are never seen together.
    values[[0, 1, 4, 6], 0] = values[[1, 3, 4, 5], 1] = values[[0, 1, 2, 4, 6, 7], 2] = np.nan
    frame = pd.DataFrame(values, columns=["B", "u", "v"]).assign(t=TIMES, precision=0.3)
    observe = {
        "v": {"of": "2*A - C", "error": "normal", "sd": "precision"},
        "u": {"of": "A", "error": "normal", "sd": 0.2},
        "B": {},
    }
    result = loglik(LINEAR, frame, name, 8000, observe=observe, initial=INITIAL, **LINEAR_JOB)
    assert_agrees(result, kalman(values, loads, sds**2))


def test_a_wary_guide_estimates_the_same_likelihood():
    values = linear_path(TIMES)[:, :1]
    frame = pd.DataFrame({"t": TIMES, "A": values[:, 0]})
    result = loglik(LINEAR, frame, "guided", method={"rho": 0.7}, initial=INITIAL, **LINEAR_JOB)
    assert_agrees(result, kalman(values, np.eye(3)[:1], [0]))
    assert result.loglik_se > 1e-4


@pytest.mark.parametrize("error", [{}, {"error": "normal", "sd": 0.2}])
def test_the_guide_is_exact_for_a_linear_model_with_hidden_states(error):
    values = linear_path(TIMES)[:, :1]
    frame = pd.DataFrame({"t": TIMES, "A": values[:, 0]})
    job = {"observe": {"A": error}, "initial": INITIAL, **LINEAR_JOB}
    result = loglik(LINEAR, frame, "guided", paths=2, **job)
    expected = kalman(values, np.eye(3)[:1], [error.get("sd", 0) ** 2])
    assert result.logliks == pytest.approx([expected] * 16, abs=1e-5)


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("model", ["ou", "cir"])
def test_more_substeps_approach_the_exact_density(name, model):
    times, x = np.array([0, 1, 1.5, 3.0]), np.array([1.6, 1.25, 1.3, 0.95])
    if model == "ou":
        parameters = at(theta1=0.9, theta2=0.8, theta3=0.4)
        exact = references.ou_loglik([0.9, 0.8, 0.4], times, x)
    else:
        parameters = at(kappa=0.8, mu=1.1, sigma=0.4)
        exact = references.cir_loglik(0.8, 1.1, 0.4, times, x)
    frame = pd.DataFrame({"t": times, "X": x})
    # A ρ below 1 shrinks every step, so its weights spread without limit as M grows.
    method = {"rho": 0.97} if name == "psml-mbb" else {}
    results = [
        loglik(model, frame, name, 20_000, substeps, 8, parameters=parameters, method=method)
        for substeps in (2, 8, 32)
    ]
    errors = [abs(result.loglik - exact) for result in results]
    # Euler's error is of first order: a quarter, for four times the steps.
    assert 0.15 < errors[1] / errors[0] < 0.35
    assert errors[2] < errors[1] / 3 + 4 * results[2].loglik_se
    assert results[2].loglik_se < errors[1] / 5


def herd_drift(x):
    _, sick, well = x
    return np.array([0.2 * sick, 0.03 * well * sick - 0.35 * sick, 5 - well * (0.03 * sick + 0.15)])


def herd_covariance(x):
    _, sick, well = x
    infections, deaths = 0.03 * well * sick, 0.2 * sick
    return np.array(
        [
            [deaths, -deaths, 0],
            [-deaths, infections + 0.35 * sick, -infections],
            [0, -infections, 5 + infections + 0.15 * well],
        ]
    )


@pytest.mark.parametrize(
    ("name", "rho"),
    [("pedersen", 1), ("mbb", 1), ("regularized", 0.1), ("psml-mbb", 0.7), ("psml-reg", 0.6)],
)
@pytest.mark.parametrize("seen", [1, 2, 3])
@pytest.mark.parametrize("other_column", [False, True])
def test_kernels_follow_the_papers_matrix_formulas(name, rho, seen, other_column):
    """`other_column` is absent from this gap, but makes psml use its general step."""
    start, target, steps = np.array([0, 40, 60.0]), np.array([11.0, 75, 12])[:seen], 5
    model = {
        "states": ["C", "I", "S"],
        "reactions": [
            {"rate": 5, "change": {"S": 1}},
            {"rate": "0.15*S", "change": {"S": -1}},
            {"rate": "0.03*S*I", "change": {"S": -1, "I": 1}},
            {"rate": "0.15*I", "change": {"I": -1}},
            {"rate": "0.2*I", "change": {"I": -1, "C": 1}},
        ],
    }
    frame = pd.DataFrame([start[:seen], target], columns=list("CIS")[:seen]).assign(t=[0, 1])
    observe = {column: {} for column in "CIS"[:seen]}
    if other_column:
        frame["count"], observe["count"] = [58, None], {"of": "I", "error": "poisson"}
    initial = dict(zip("CIS", start.tolist(), strict=True))
    plan = plan_for(frame, kind="loglik", model=model, observe=observe, initial=initial)
    sampling = Sampling(name, LANES, Stepping(steps), rho=rho)
    likelihood = ParticleFilter(
        Workspace(plan.design, plan.problem), sampling, np.random.SeedSequence(3)
    )
    last = likelihood.inspect(np.array([])).by_gap[-1]

    [(normals, _, _)] = likelihood.normals.blocks()
    normals = normals.reshape(-1, 3, LANES)[-steps:]
    ends, log_weights = zip(
        *(
            references.paper_path(name, rho, herd_drift, herd_covariance, start, target, 1, z)
            for z in normals.transpose(2, 0, 1)
        ),
        strict=True,
    )
    weights = np.exp(log_weights)
    mean = np.exp(last[LARGEST]) * last[RELATIVE_MEAN]
    assert mean == pytest.approx(weights.mean(), rel=1e-10)
    assert last[CV] == pytest.approx(weights.std(ddof=1) / weights.mean(), rel=1e-9)
    np.testing.assert_allclose(likelihood._particles.arrivals[0].T, ends, rtol=1e-11)


def test_effective_sample_size_is_all_paths_when_weights_are_equal():
    result = loglik("ou", ou_frame(), paths=24, substeps=1)
    assert result.diagnostics.effective_sample_size == pytest.approx(24)


@pytest.mark.parametrize("name", ["mbb", "guided"])
@pytest.mark.parametrize("paths", [3, 13])
@pytest.mark.parametrize("resample", [True, False])
def test_the_likelihood_is_unbiased_with_very_few_paths(name, paths, resample):
    """Only correct resampling leaves no bias at all; a fault there hides among many paths."""
    times, counts = np.arange(4.0), [np.nan, 4, 9, 6]
    observe = {"y": {"of": "X", "error": "poisson"}}
    plan = plan_for(
        pd.DataFrame({"t": times, "y": counts}),
        model="ou",
        observe=observe,
        initial={"X": 6},
        parameters=at(theta1=1.8, theta2=0.3, theta3=1.5),
    )
    sampling = Sampling(name, paths, Stepping(2), resample)
    likelihood = ParticleFilter(
        Workspace(plan.design, plan.problem), sampling, np.random.SeedSequence(0)
    )
    values = []
    for seed in np.random.SeedSequence(1).spawn(3000):
        likelihood.reseed(seed)
        values.append(likelihood.at(plan.problem.start))
    exact = references.quadrature_loglik(
        lambda x: 1.8 - 0.3 * x,
        lambda x: np.full_like(x, 1.5),
        6,
        np.linspace(-6, 20, 600),
        0.5,
        2,
        [lambda x, y=y: references.stats.poisson.pmf(y, x.clip(0)) for y in counts[1:]],
    )
    ratios = np.exp(np.array(values) - exact)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < 0.01
    assert abs(ratios.mean() - 1) < 4 * error
