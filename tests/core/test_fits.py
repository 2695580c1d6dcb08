"""Fits, the choice of λ, and what must not change an answer."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import psml_core
from psml_core.inference.accuracy import MeasuredErrors, accuracy_of, repeat, value_at
from psml_core.inference.estimate import Estimate
from psml_core.inference.optimize import simplex
from psml_core.inference.penalty import search_penalty
from psml_core.inference.settings import sampling_of
from psml_core.job.spec import SearchSpec
from psml_core.kernels import noise
from psml_core.kernels.workspace import Workspace
from psml_core.model.builtins import BUILTINS
from tests.core import references
from tests.core.support import (
    CWD_JOB,
    SAMPLERS,
    at,
    codes,
    herds,
    loglik,
    numbers,
    ou_frame,
    plan_for,
)

OU = ["theta1", "theta2", "theta3"]


def fit_ou(method, frame=None, **job):
    return psml_core.fit(
        "ou", ou_frame() if frame is None else frame, time="t", method=method, seed=1, **job
    )


def values_of(result, names=OU):
    return np.array([result.estimates[name] for name in names])


@pytest.mark.parametrize("name", ["mbb", "guided"])
def test_one_substep_is_least_squares(name):
    x = ou_frame().X.to_numpy()
    slope, intercept = np.polyfit(x[:-1], np.diff(x), 1)
    expected = [intercept, -slope, np.std(np.diff(x) - slope * x[:-1])]
    result = fit_ou({"name": name, "paths": 2, "substeps": 1})
    assert values_of(result) == pytest.approx(expected, rel=2e-4)
    assert result.converged
    # Euler's θ₂ is 1 - exp(-θ₂): about 2.5 standard errors off here.
    assert "euler_bias" in codes(result)


@pytest.mark.parametrize("name", SAMPLERS[1:])
def test_every_sampler_comes_near_the_exact_estimate(name):
    method = {"name": name, "paths": 64, "substeps": 16}
    result = fit_ou(method | ({"lambda": 0.05} if "psml" in name else {}))
    assert values_of(result) == pytest.approx(references.ou_mle(ou_frame().X.to_numpy()), rel=0.03)


@pytest.mark.parametrize(
    ("theta", "start"),
    [((0.0187, 0.261, 0.0224), 1.0), ((116, 0.2, 0.8), 580.0), ((-3e4, 0.5, 900), 0.0)],
)
def test_auto_finds_the_exact_estimate_whatever_the_scale(theta, start):
    frame = ou_frame(theta=theta, start=start)
    exact, times, x = references.ou_mle(frame.X.to_numpy()), frame.t.to_numpy(), frame.X.to_numpy()
    result = fit_ou("auto", frame)
    # 0.08 standard errors from the maximum loses 0.08² / 2.
    assert (
        references.ou_loglik(exact, times, x) - references.ou_loglik(values_of(result), times, x)
        < 0.0032
    )
    assert (result.converged, result.warnings) == (True, [])


def test_auto_finds_the_kalman_filters_estimate_from_a_poor_start():
    frame = ou_frame(60, theta=(0.3, 0.3, 0.5))
    frame["X"] += np.random.default_rng(5).normal(0, 0.3, 60)
    frame.loc[0, "X"] = np.nan
    one = np.ones((1, 1))

    def exact(logs):
        speed, sigma, sd = np.exp(logs)
        decay = np.exp(-speed)
        noise_variance = one * sigma**2 * (1 - decay**2) / (2 * speed)
        chain = one * (decay - 1), np.array([0.3 * (1 - decay) / speed]), noise_variance
        return -references.kalman_loglik(
            *chain, [1], frame.t, 1, frame[["X"]].to_numpy(), one, [sd**2]
        )

    best = optimize.minimize(exact, np.log([0.3, 0.5, 0.3]))
    parameters = {name: {"start": 3, "lower": 0} for name in ("theta2", "theta3", "sd")}
    result = fit_ou(
        "auto",
        frame,
        observe={"X": {"error": "normal", "sd": "sd"}},
        initial={"X": 1},
        parameters=parameters | {"theta1": {"fixed": 0.3}},
    )
    assert exact(np.log(values_of(result, parameters))) - best.fun < 0.0032
    assert result.loglik == pytest.approx(-best.fun, abs=0.02)


def test_auto_says_when_its_budget_ran_out():
    frame = pd.DataFrame({"t": range(4), "X": [1, 150, 21_000, 3_300_000]})
    result = psml_core.loglik(
        "gbm", frame, time="t", parameters=at(mu=5, sigma=0.05), method={"budget": 1e-4}
    )
    [warning] = [warning for warning in result.warnings if warning.code == "budget_exhausted"]
    assert warning.severity == "serious"
    assert 'the fast rates of "X" between time 0 and time 1' in warning.message
    assert "auto" not in warning.message
    assert result.method.euler_bias > 0.5


def test_an_error_that_could_not_be_measured_is_not_reported_as_zero():
    plan = plan_for(ou_frame(5), model="ou")
    workspace, sampling = (
        Workspace(plan.design, plan.problem),
        sampling_of(plan.job, plan.problem, plan.design),
    )
    no_noise = np.array([0.02, 0.3, 0])
    repeated = repeat(workspace, sampling, value_at(no_noise), np.random.SeedSequence(0))
    accuracy = accuracy_of(plan.problem, sampling.stepping, repeated, is_fit=False)
    assert accuracy.reported() == MeasuredErrors(monte_carlo_error=None, euler_bias=None)


def test_auto_tunes_a_loglik():
    frame, theta = ou_frame(), [0.02, 0.3, 0.025]
    result = psml_core.loglik(
        "ou", frame, time="t", parameters=at(**dict(zip(OU, theta, strict=True))), seed=1
    )
    assert result.loglik == pytest.approx(
        references.ou_loglik(theta, frame.t, frame.X.to_numpy()), abs=0.06
    )


def test_an_sd_that_collapses_onto_the_first_row_is_no_estimate():
    result = fit_ou(
        {"name": "guided", "paths": 8, "substeps": 2},
        ou_frame(20),
        observe={"X": {"error": "normal", "sd": "sd"}},
        initial={"X": "X"},
        parameters={"sd": {"start": 0.001, "lower": 0}},
    )
    assert "unbounded_likelihood" in codes(result)
    # The first row's density is all that grows, and rounding error adds nothing to it.
    assert result.loglik + np.log(result.estimates["sd"]) < 60


def test_bounds_fixed_parameters_and_derived_quantities():
    parameters = {"theta1": {"fixed": 0.02}, "theta2": {"start": 0.1, "upper": 0.2}}
    derived = {"level": "theta1/theta2", "twice": "2*level", "never": "log(-theta3)"}
    result = fit_ou({"name": "mbb", "substeps": 1}, parameters=parameters, derived=derived)
    assert values_of(result, ["theta1", "theta2", "level", "twice"]) == pytest.approx(
        [0.02, 0.2, 0.1, 0.2]
    )
    assert (result.estimates["never"], result.fixed) == (None, ["theta1"])
    assert "at_bound" in codes(result)
    json.loads(result.model_dump_json(), parse_constant=pytest.fail)


def test_a_fit_that_is_cut_short_says_so():
    result = fit_ou({"name": "mbb", "max_evaluations": 10})
    assert result.converged is False
    assert "not_converged" in codes(result)


def test_the_grid_takes_the_smallest_prediction_error():
    result = fit_ou({"name": "psml-mbb", "paths": 8, "substeps": 4}, ou_frame(21))
    assert [point.penalty for point in result.lambda_path] == pytest.approx(np.arange(1, 40) / 40)
    best = min(result.lambda_path, key=lambda point: point.prediction_error)
    assert (result.penalty, result.estimates) == (best.penalty, best.estimates)


def test_the_prediction_error_is_the_mean_distance_of_simulations_from_the_data():
    frame = ou_frame(21)
    result = fit_ou({"name": "psml-reg", "paths": 8, "substeps": 1, "lambda": 0.2}, frame)
    a, b, sigma = values_of(result)
    means = a / b + (1 - a / b) * (1 - b) ** frame.t[1:]
    sds = sigma * np.sqrt((1 - (1 - b) ** (2 * frame.t[1:])) / (1 - (1 - b) ** 2))
    folded = references.stats.foldnorm.mean(abs(means - frame.X[1:]) / sds, scale=sds)
    assert result.prediction_error == pytest.approx(folded.mean(), rel=0.03)


@pytest.mark.parametrize(
    ("best", "settings", "chosen", "tried"),
    [
        (0.1, {}, 0.1, [0.3, 0.2, 0.1, 0]),
        (0.5, {}, 0.5, [0.3, 0.2, 0.4, 0.5, 0.6]),
        (-1, {"start": 0.15}, 0, [0.15, 0.05, 0]),
        (0.0, {"target_error": 1.25}, 0.2, [0.3, 0.2]),
        (0.0, {"min_improvement": 0.2}, 0.3, [0.3, 0.2, 0.4]),
    ],
)
def test_algorithm_1(best, settings, chosen, tried):
    def fit(penalty):
        return Estimate(theta=[], penalty=penalty, prediction_error=1 + abs(penalty - best))

    found, path = search_penalty(fit, SearchSpec(**({"start": 0.3, "step": 0.1} | settings)))
    assert (found.penalty, [estimate.penalty for estimate in path]) == (chosen, tried)


@pytest.mark.parametrize(("upper", "expected"), [(9, [1, 1, 1]), (0.5, [0.5, 0.25, 0.25])])
def test_nelder_mead_climbs_a_curved_valley_within_its_box(upper, expected):
    def height(x):
        return -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2 - (x[2] - x[1]) ** 2

    box = np.full(3, -9.0), np.array([upper, 9.0, 9.0])
    optimum = simplex.nelder_mead(height, np.array([-1.2, 1, 0]), box, 1e-12, 5000)
    assert optimum.converged
    assert optimum.point == pytest.approx(expected, abs=1e-4)


def test_renaming_changes_nothing():
    def fit(names):
        model = json.dumps(BUILTINS["cwd"].model.model_dump(exclude_unset=True))
        job = json.dumps(CWD_JOB | {"parameters": {"beta": {"start": 0.05}, "mu": {"start": 0.5}}})
        model, job = (
            json.loads(re.sub(r"\w+", lambda m: names.get(m[0], m[0]), x)) for x in (model, job)
        )
        method = {"name": "psml-mbb", "paths": 48, "substeps": 6, "lambda": 0.2}
        result = psml_core.fit(model, herds(), method=method, seed=1, **job)
        return [*result.estimates.values(), result.loglik, result.evaluations]

    expected = fit({})
    assert fit({"S": "N", "I": "E", "C": "S", "beta": "lambda", "mu": "gamma"}) == expected
    assert fit({"S": "I", "I": "pi", "C": "exp", "beta": "β", "mu": "beta"}) == expected


@pytest.mark.parametrize("name", ["mbb", "guided"])
@pytest.mark.parametrize("unit", [2.0**-40, 1e9])
@pytest.mark.parametrize("error", ["exact", "rounded"])
def test_changing_units_changes_nothing(name, unit, error):
    def at_scale(unit):
        model = BUILTINS["cwd"].model.model_dump(exclude_unset=True)
        for reaction in model["reactions"]:
            reaction["rate"] = re.sub(r"\b[SI]\b", rf"(\g<0>/{unit})", reaction["rate"])
            reaction["change"] = {state: unit * x for state, x in reaction["change"].items()}
        # The second herd's deaths stop, so that paths with no noise left come into it.
        frame = herds().assign(deaths=lambda f: f.deaths.round().mask(f.index > 10, 3))
        frame[["deaths", "S0", "I0"]] *= unit
        rounding = {"resolution": unit} if error == "rounded" else {}
        job = CWD_JOB | {"observe": {"deaths": {"of": "C", "error": error} | rounding}}
        return loglik(
            model, frame, name, 200, repeats=2, parameters=at(beta=0.03, mu=0.2), **job
        ).logliks

    jacobian = 12 * np.log(unit) if error == "exact" else 0
    assert np.add(at_scale(unit), jacobian) == pytest.approx(at_scale(1), abs=1e-5)


def test_changing_units_changes_no_estimate():
    method, frame = {"name": "mbb", "paths": 8, "substeps": 4}, ou_frame()
    small = frame.assign(X=frame.X * 1e-6, t=frame.t * 365)
    factors = np.array([1e-6 / 365, 1 / 365, 1e-6 / 365**0.5])
    starts = at(**dict(zip(OU, [0.05, 0.5, 0.05] * factors, strict=True)))
    scaled = values_of(fit_ou(method, small, parameters=starts)) / factors
    assert scaled == pytest.approx(values_of(fit_ou(method)), rel=1e-5)


def test_regenerated_random_numbers_are_the_kept_ones(monkeypatch):
    def fit():
        method = {"name": "mbb", "paths": 40, "substeps": 4, "max_evaluations": 30}
        return numbers(psml_core.fit("cwd", herds(), method=method, seed=1, **CWD_JOB))

    monkeypatch.setattr(noise, "_BLOCK_VALUES", 1000)
    kept = fit()
    monkeypatch.setattr(noise, "KEPT_VALUES", 0)
    assert fit() == kept


@pytest.mark.parametrize("name", BUILTINS)
def test_every_built_in_is_an_ordinary_description(name):
    builtin = BUILTINS[name].model_dump(exclude_unset=True)
    job = {
        "dt": 2 if "next" in builtin["model"] else 0.05,
        "seed": 1,
        "initial": dict.fromkeys(builtin["model"]["states"], 20),
        "constants": builtin["model"].get("constants", {}),
    }
    frame = pd.DataFrame({"a": [5.0] * 4, "m": 0.1, "dose": 1})
    by_name = psml_core.simulate(name, frame, **job)
    job |= {key: builtin[key] for key in ("parameters", "events") if key in builtin}
    described = psml_core.simulate(builtin["model"], frame, **job)
    assert numbers(by_name) == numbers(described)
    assert all(x[0] == 20 != x[-1] for x in by_name.simulations.states.values())
