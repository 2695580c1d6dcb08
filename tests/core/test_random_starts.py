"""Initial states that are drawn from a law, against Kalman filters and SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

import psml_core
from tests.core.references import Kalman, cir_loglik, ou_loglik
from tests.core.support import (
    DRIFT,
    LINEAR,
    LOADING,
    OFFSET,
    SAMPLERS,
    assert_agrees,
    at,
    codes,
    loglik,
    noisy,
    one_state,
    ou_frame,
    refusal,
)

ROWS = pd.DataFrame({"t": [0, 1, 2], "y": [1.8, 0.9, 1.1]})
OU = one_state("-X/2", 0.4)


def filtered(exact, frame=ROWS, load=1.0):
    for t, y in frame[["t", "y"]].to_numpy():
        exact.until(t).observe(y, load, 0.3)
    return exact


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_sampler_starts_from_a_normal(name):
    result = loglik(OU, ROWS, name, observe=noisy(), initial={"X": {"mean": 1, "sd": 0.7}})
    assert_agrees(result, filtered(Kalman(-0.5, 0, 0.16, 1, 0.49, step=0.25)).loglik)


def test_the_start_is_filtered_and_smoothed_even_before_the_first_row():
    job = {
        "time": "t",
        "observe": noisy(),
        "initial": {"X": {"mean": 1, "sd": 0.7}},
        "states": True,
        "seed": 1,
    }
    result = psml_core.loglik(OU, ROWS, **job)
    # A second state keeps the start.
    exact = filtered(
        Kalman(np.diag([-0.5, 0]), [0, 0], np.diag([0.16, 0]), [1, 1], 0.49), load=[1, 0]
    )
    band = result.states.smoothed["X"]
    assert (band.mean[0], (band.high[0] - band.low[0]) / 3.92) == pytest.approx(
        (exact.mean[1], exact.spread[1, 1] ** 0.5), abs=0.02
    )
    assert result.states.filtered["X"].mean[0] == pytest.approx(1 + 0.8 * 0.49 / 0.58, abs=0.02)
    assert result.residuals.observations["y"].quantile[0] == pytest.approx(
        stats.norm.cdf(0.8 / 0.58**0.5), abs=0.02
    )
    earlier = psml_core.loglik(OU, ROWS, start=-1, **job)
    assert earlier.loglik == pytest.approx(filtered(Kalman(-0.5, 0, 0.16, 1, 0.49, time=-1)).loglik)


@pytest.mark.parametrize("sd", [0.02, 0.3])
def test_an_ode_from_a_wide_lognormal_start(sd):
    frame = pd.DataFrame({"t": [0, 1, 2], "y": [40, 20.5, 13]})
    observe = {"y": {"of": "X", "error": "lognormal", "sd": sd}}
    result = psml_core.loglik(
        one_state("-0.6*X"),
        frame,
        time="t",
        observe=observe,
        initial={"X": {"median": 5, "log_sd": 1.5}},
        seed=1,
    )
    law = stats.multivariate_normal(np.log(5) - 0.6 * frame.t, 2.25 + sd**2 * np.eye(3))
    # One path in 16 is drawn from the start's own law, as a safeguard. It rarely lands in a peak
    # 75 times narrower, and until it does the estimate is short by about 1 / (16 * 75).
    assert_agrees(result, law.logpdf(np.log(frame.y)) - np.log(frame.y).sum(), slack=2 / (16 * 75))


def test_a_joint_stationary_law_is_conditioned_on_an_exact_first_value():
    frame = ROWS.assign(A=[0.5, np.nan, 1.0])
    result = psml_core.loglik(
        LINEAR,
        frame,
        time="t",
        observe={"A": {}} | noisy(of="B"),
        initial=dict.fromkeys("ABC", "stationary"),
        parameters=at(k=0.6),
        seed=1,
    )
    noise = LOADING @ LOADING.T
    exact = Kalman(
        DRIFT,
        OFFSET,
        noise,
        np.linalg.solve(DRIFT, -OFFSET),
        linalg.solve_continuous_lyapunov(DRIFT, -noise),
    )
    for t, y, a in frame.to_numpy():
        exact.until(t).observe(y, [0, 1, 0], 0.3)
        if a == a:
            exact.observe(a, [1, 0, 0])
    assert result.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert [column.values for column in result.scored] == [2, 3]


def test_a_stationary_fit_is_the_exact_one_and_its_bootstrap_draws_new_starts():
    frame = ou_frame(30, theta=(0.5, 0.5, 0.3), start=1.9)

    def exact(theta):
        first = stats.norm.logpdf(1.9, theta[0] / theta[1], theta[2] / np.sqrt(2 * theta[1]))
        return first + ou_loglik(theta, frame.t, frame.X.to_numpy())

    result = psml_core.bootstrap(
        "ou", frame, time="t", initial={"X": "stationary"}, replicates=10, seed=1
    )
    best = optimize.minimize(lambda x: -exact(np.exp(x)), np.log([0.5, 0.5, 0.3]))
    assert list(result.estimates.values()) == pytest.approx(np.exp(best.x), rel=2e-3)
    assert result.replicates.succeeded == 10
    starts = result.simulations.to_frame().query("time == 0")
    assert starts.X.tolist() == starts.X_state.tolist()
    assert starts.X.std() > 0.2


def double_well(x):
    def height(u):
        return np.exp(2 * (u**2 / 2 - u**4 / 4 + 0.05 * u) / 0.25)

    return np.log(height(x) / integrate.quad(height, -5, 5)[0])


@pytest.mark.parametrize(
    ("model", "values", "log_density"),
    [
        (one_state("2 - X", "sqrt(X)"), [0.3, 5], stats.gamma(4, scale=0.5).logpdf),
        (one_state("0.1 - X", "sqrt(X)"), [1e-6, 2], stats.gamma(0.2, scale=0.5).logpdf),
        (one_state("1e8 - X", "sqrt(X)"), [1e8, 1.0002e8], stats.gamma(2e8, scale=0.5).logpdf),
        (one_state("X*(1 - X/100)", "X/2"), [40, 150], stats.gamma(7, scale=12.5).logpdf),
        (one_state("1 - 3*X", "sqrt(X*(1 - X))"), [0.1, 0.8], stats.beta(2, 4).logpdf),
        (one_state("X - X^3 + 0.05", 0.5), [-1.2, 0, 0.9], double_well),
    ],
)
def test_the_stationary_law_of_one_state(model, values, log_density):
    frame = pd.DataFrame({"id": range(len(values)), "t": 0, "X": values})
    result = psml_core.loglik(model, frame, time="t", series="id", initial={"X": "stationary"})
    assert result.loglik == pytest.approx(log_density(np.array(values)).sum(), abs=5e-3)


def test_a_stationary_cir_fit_is_smooth_enough_for_standard_errors():
    frame = pd.DataFrame({"t": range(40)})
    frame["X"] = psml_core.simulate(
        "cir", frame, time="t", initial={"X": "stationary"}, seed=3
    ).simulations.states["X"]

    def cost(theta):
        kappa, mu, sigma = theta
        first = stats.gamma.logpdf(
            frame.X[0], 2 * kappa * mu / sigma**2, scale=sigma**2 / 2 / kappa
        )
        return -first - cir_loglik(*theta, frame.t, frame.X.to_numpy())

    result = psml_core.fit(
        "cir", frame, time="t", initial={"X": "stationary"}, states=False, seed=1
    )
    best, steps = optimize.minimize(cost, [0.5, 1, 0.3], method="Nelder-Mead").x, 1e-3 * np.eye(3)
    hessian = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert list(result.estimates.values()) == pytest.approx(best, rel=5e-3)
    assert list(result.standard_errors.values()) == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(hessian)) * 4e-6), rel=0.03
    )


def test_a_steady_state_takes_each_series_first_covariate():
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1] * 2, "inflow": [2, 3, 5, 5]})
    model = one_state("inflow - X/2", covariates=["inflow"])
    result = psml_core.simulate(model, frame, time="t", series="id", initial={"X": "stationary"})
    assert result.simulations.states["X"] == pytest.approx([4, 4, 10, 10])
    assert codes(result) == {"stationary_at_first_value"}


PAIR = {"states": ["X", "Y"], "drift": {"X": "Y - X", "Y": "-Y^3"}, "diffusion": {"Y": 1}}


@pytest.mark.parametrize(
    ("model", "initial", "message"),
    [
        (one_state(0, 1), "stationary", "has no stationary law: it wanders off"),
        (one_state("X/9", 1), "stationary", "has no stationary law"),
        (one_state("-X", "sqrt(X)"), "stationary", "has no stationary law"),
        (one_state("X*(1 - X)", "2*X"), "stationary", "has no stationary law"),
        (one_state("sin(t) - X", 1), "stationary", "depends on the time"),
        (PAIR, {"X": "stationary", "Y": 0}, 'depends on "Y", which is not stationary too'),
        (PAIR, {"X": "stationary", "Y": "stationary"}, "let it settle from an earlier data.start"),
        (OU, {"X": {"mean": 1, "log_sd": 1}}, "give mean and sd, or median and log_sd"),
        (OU, {"X": {"median": -1, "log_sd": 1}}, "a median must be above zero"),
        (OU, {"X": {"mean": 1, "sdd": 1}}, 'sdd: unknown key. Did you mean "sd"'),
    ],
)
def test_a_start_with_no_law_is_refused(model, initial, message):
    initial = {"X": initial} if isinstance(initial, str) else initial
    found = refusal(psml_core.loglik, model, ROWS, time="t", observe=noisy(), initial=initial)
    assert found.startswith("initial.X")
    assert message in found
