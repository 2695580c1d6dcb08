"""Steps that follow the model, against closed forms and ODE solvers."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize
from scipy.stats import kstest, lognorm, ncx2, norm

import psml_core
from benchmarks.alarms import in_units
from benchmarks.designs import ou_mle
from benchmarks.linear_models import judge
from psml_core import InputError
from psml_core.codegen.expr import evaluate, lift
from psml_core.expressions.parser import parse
from psml_core.kernels.steps import square_root
from psml_core.model.forcing import Forcing, separate_forcing
from psml_core.problem.grid import Stepping
from tests.core.support import assert_agrees, at, codes, ou_frame, plan_for, run_kernel


def one_state(drift, diffusion, *parameters, **others):
    formulas = {"drift": {"X": drift}, "diffusion": {"X": diffusion}}
    return {"states": ["X"], "parameters": list(parameters), **formulas, **others}


def positive(**starts):
    return {name: {"start": start, "lower": 0} for name, start in starts.items()}


def serious(result):
    return " ".join(w.message for w in result.warnings if w.severity == "serious")


def path(model, times, initial, **job):
    frame = pd.DataFrame({"t": times} | job.pop("columns", {}))
    return psml_core.simulate(model, frame, time="t", initial=initial, seed=1, **job)


@pytest.mark.parametrize("number", [*range(6), 9, 26, 352])
def test_random_linear_models_are_right_within_their_stated_errors(number):
    """In 9 and 26 a hidden state's error hardly shows; in 352 two wrong grids agree by chance."""
    assert set(judge(number).values()) == {"right"}


TERMS = [
    ("exp(-((t - 0.37)/1e-7)^2)/1e-7", math.sqrt(math.pi)),
    ("max(0, 1 - abs(t - 0.81)/1e-5)/1e-5", 1),
    ("1/(1 + exp(-1e4*(t - 0.3)))", 0.7),
    ("(tanh(1e6*(t - 0.5)) - tanh(1e6*(t - 0.5001)))*1e4", 2),
    ("1e-6/(1e-12 + (t - 0.6)^2)", math.atan(4e5) + math.atan(6e5)),
    ("cos(2*pi*1024*t)^2", 0.5),
    ("((1 + cos(2*pi*7*t))/2)^400", math.comb(800, 400) / 4**400),
    ("sqrt(abs(t - 0.25))", (0.25**1.5 + 0.75**1.5) / 1.5),
    ("(t - 0.1)/abs(t - 0.1) + 1", 1.8),
    ("exp(sin(2*pi*t)/1e9 + 30*exp(-((t - 0.2)/1e-4)^2) - 30)*1e4", None),
]


@pytest.mark.parametrize(("term", "integral"), TERMS)
def test_no_pulse_or_cycle_escapes_the_quadrature(term, integral):
    if integral is None:
        integral = quad(lambda z: math.exp(30 * math.exp(-z * z) - 30), -9, 9, points=[0])[0]
    frame = pd.DataFrame({"t": [0, 1], "X": [0, 1]})
    design = plan_for(frame, kind="loglik", model=one_state(term, 1)).design
    found = design.tabulation(0).quadrature.integrate(design.grid(Stepping(1)), np.ones(2))
    assert found.averages[0, 0] == pytest.approx(integral, rel=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_taking_out_the_forcing_changes_no_value(seed):
    rng = np.random.default_rng(seed)

    def draw(depth):
        if not depth:
            return rng.choice(["t", "t", "X", "Y", "a", "2"])
        form = rng.choice(["({} + {})", "({} - {})", "({} * {})", "({} / {})", "max({}, sin({}))"])
        return form.format(draw(depth - 1), draw(rng.integers(depth)))

    formula = parse(f"0.3 + t*{draw(4)}".replace("(2 - 2)", "2"), "tXYa", "f")
    [separated], terms = separate_forcing([formula], ["t"], ["X", "Y"])
    values = dict(zip("tXYa", rng.uniform(0.5, 2, (4, 20)), strict=True))
    forcing = {Forcing(i): x for i, x in enumerate(evaluate(terms, values))}
    [expected], [found] = (
        evaluate([formula], values),
        evaluate([separated], values | forcing | {"t": np.nan}),
    )
    np.testing.assert_allclose(found[np.isfinite(expected)], expected[np.isfinite(expected)], 1e-9)


@pytest.mark.parametrize(
    "drift",
    [
        "X*(1 - X/10) - 200*exp(-(400*(t - 1.3))**2)*X",
        "3 - X**2/(0.1 + 50*sin(8*pi*t)**2 + X)",
        "sin(X + 20*t)",
        "1e4*(2 + cos(t) - X**3)",
    ],
)
def test_a_nonlinear_path_is_the_solvers(drift):
    slope = eval(f"lambda t, X: {drift}", dict(vars(np)))
    result = path(one_state(drift, 0), [0, 1, 2, 3], {"X": 2})
    options = {"t_eval": [0, 1, 2, 3], "max_step": 1e-3, "rtol": 1e-9, "method": "LSODA"}
    assert result.simulations.states["X"] == pytest.approx(
        solve_ivp(slope, (0, 3), [2], **options).y[0], 3e-5
    )
    assert not result.warnings


def test_robertsons_stiff_reactions_take_few_steps():
    drift = {"A": "1e4*B*C - 0.04*A", "B": "0.04*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"}
    model = {"states": list(drift), "drift": drift, "diffusion": {}}
    result = path(model, [0, 40], {"A": 1, "B": 0, "C": 0})
    found = [column[1] for column in result.simulations.states.values()]
    # The standard test problem's values, which Radau's method gives too.
    assert found == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=1e-4)
    assert result.method.steps < 3000


def test_a_linear_covariate_is_integrated_inside_its_term():
    model = one_state("exp(u)", 0, covariates=["u"])
    result = path(model, [0, 2], {"X": 0}, columns={"u": [0, 6]}, interpolation="linear")
    assert result.simulations.states["X"][1] == pytest.approx(math.expm1(6) / 3, rel=1e-7)


def test_auto_finds_the_exact_estimate_of_a_linear_model_in_one_step_a_row():
    result = psml_core.fit("ou", frame := ou_frame(), time="t", seed=1)
    assert list(result.estimates.values()) == pytest.approx(ou_mle(frame), rel=2e-4)
    assert (result.method.scheme, result.method.steps) == ("linearized", 100)


def change_point():
    """A walk whose drift rises from 0 to 2 at 10.4, its job, and its exact log-likelihood."""

    def means(t0):
        return 2 * np.clip(np.arange(1, 21) - t0, 0, 1)

    steps = means(10.4) + np.random.default_rng(5).normal(0, 0.2, 20)
    frame = pd.DataFrame({"t": range(21), "X": np.append(0, steps.cumsum())})
    model = one_state("1 + tanh(1e5*(t - t0))", 0.2, "t0")
    return model, frame, {"time": "t", "parameters": at(t0=10.31), "seed": 1}, 11 - steps[10] / 2


def test_a_change_point_has_its_true_standard_error():
    model, frame, job, expected = change_point()
    result = psml_core.fit(model, frame, **job)
    assert result.estimates["t0"] == pytest.approx(expected, abs=1e-3)
    assert result.standard_errors["t0"] == pytest.approx(0.1, rel=1e-2)


def test_eulers_chain_is_warned_that_a_change_point_makes_stairs():
    model, frame, job, _ = change_point()
    result = psml_core.fit(model, frame, method={"name": "mbb", "substeps": 200}, **job)
    assert 'the change that "t0" moves between time 10 and time 11' in serious(result)


@pytest.mark.parametrize("method", [{"name": "psml-mbb", "lambda": 0.1}, {"substeps": 8}])
@pytest.mark.parametrize("kind", ["fit", "loglik", "simulate"])
def test_eulers_chain_is_warned_of_a_pulse_that_it_misses(kind, method):
    model = one_state("1e4*exp(-((t - 3.03)/1e-3)^2) - k*X", 0.1, "k")
    job = {"time": "t", "parameters": positive(k=0.3), "method": method, "seed": 1}
    result = getattr(psml_core, kind)(model, ou_frame(9), **job)
    assert result.method.scheme == "euler"
    assert 'over time in the rate of "X" between time 3 and time 4' in serious(result)
    assert ('the method "auto"' in serious(result)) == ("name" in method)


def test_a_stiff_model_is_refused_by_eulers_chain_for_the_right_reason():
    job = {
        "time": "t",
        "parameters": at(theta2=1e5),
        "method": {"name": "pedersen", "substeps": 200},
    }
    with pytest.raises(InputError, match=r'"X" decays at a rate of 1e\+05.*max_step below 1e-05'):
        psml_core.fit("ou", ou_frame(9), **job)


def test_a_cycle_too_fast_to_integrate_is_a_serious_warning():
    result = path(one_state("X*cos(1e9*t)^2", 1e-3), [0, 1], {"X": 1})
    assert 'cannot follow the changes over time in the rate of "X"' in serious(result)
    assert result.method.euler_bias is None


@pytest.mark.parametrize("rate", [1e6, 1e9])
def test_the_solver_does_not_damp_away_a_cycle_that_it_cannot_follow(rate):
    pendulum = {"states": ["X", "V"], "drift": {"X": f"{rate}*V", "V": f"-{rate}*sin(X)"}}
    assert "empty" in serious(path(pendulum, [0, 1], {"X": 1, "V": 0}))


def test_a_forecast_lays_its_own_steps():
    model = one_state("r*X", "0.2*X", covariates=["r"])
    frame = pd.DataFrame({"t": range(4), "X": [1, 1.1, 0.9, 1], "r": [0, 0, 0, None]})
    job = {"time": "t", "horizon": 3, "step": 3, "covariates": {"r": 2}, "seed": 1}
    forecast = psml_core.forecast(model, frame, **job).forecast
    law, band = lognorm(0.2 * math.sqrt(3), scale=math.exp(6 - 0.06)), forecast.states["X"]
    assert band.mean[0] == pytest.approx(law.mean(), abs=4 * law.std() / math.sqrt(4000))
    assert law.cdf([band.low[0], band.high[0]]) == pytest.approx([0.025, 0.975], abs=0.01)
    assert forecast.step_error < 0.05
    assert "the forecast by" in serious(psml_core.forecast(model, frame, method="mbb", **job))


def test_a_simulation_gets_the_skew_that_moments_do_not_show():
    result = path("gbm", [0, 1], {"X": 1}, parameters=at(mu=0, sigma=0.8), repeats=20_000)
    assert (
        kstest(result.simulations.states["X"][1::2], lognorm(0.8, scale=math.exp(-0.32)).cdf).pvalue
        > 1e-3
    )


def test_the_bootstrap_reports_its_datas_step_error():
    job = {"time": "t", "replicates": 3, "seed": 1}
    assert psml_core.bootstrap("ou", ou_frame(30), **job).replicates.step_error < 1e-6
    coarse = psml_core.bootstrap("ou", ou_frame(30), method={"substeps": 1}, **job)
    assert coarse.replicates.step_error > 0.1


CIR = {"kappa": 3, "mu": 0.05, "sigma": 0.9}


def cir_law(x, gap, kappa, mu, sigma):
    decay = np.exp(-kappa * gap)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    return ncx2(4 * kappa * mu / sigma**2, x * decay / scale, scale=scale)


def cir_frame(rows):
    rng, x = np.random.default_rng(1), [0.05]
    for _ in range(rows):
        x.append(cir_law(x[-1], 0.1, **CIR).rvs(random_state=rng))
    return pd.DataFrame({"t": np.arange(rows + 1) / 10, "X": x})


def cir_loglik(frame, *theta):
    t, x = frame.dropna().to_numpy().T
    return cir_law(x[:-1], np.diff(t), *theta).logpdf(x[1:]).sum()


def test_a_cir_process_that_reaches_zero_has_its_exact_estimate():
    frame = cir_frame(80)
    model = one_state("kappa*(mu - X)", "sigma*sqrt(X)", *CIR)
    result = psml_core.fit(
        model, frame, time="t", parameters=positive(kappa=1, mu=1, sigma=1), seed=1
    )
    best = minimize(lambda x: -cir_loglik(frame, *np.exp(x)), np.log(list(CIR.values())))
    assert frame.X.min() < frame.X.median() / 1000
    assert list(result.estimates.values()) == pytest.approx(np.exp(best.x), rel=2e-3)
    assert result.loglik == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["", " - 1e-9*X^2"])
def test_steps_between_rows_keep_the_law_near_zero(extra):
    frame = cir_frame(30)
    frame.loc[[5, 11, 12], "X"] = np.nan
    model, job = (
        one_state(f"kappa*(mu - X){extra}", "sigma*sqrt(X)", *CIR),
        {"parameters": at(**CIR)},
    )
    result = psml_core.loglik(model, frame, time="t", seed=1, **job)
    assert_agrees(result, cir_loglik(frame, *CIR.values()), largest_error=0.1, slack=0.05)
    drawn = path(model, [0, 0.5], {"X": 0.05}, repeats=10_000, **job).simulations.states["X"][1::2]
    assert kstest(drawn, cir_law(0.05, 0.5, **CIR).cdf).pvalue > 1e-3


def test_a_branching_diffusion_dies_out_as_often_as_it_should():
    result = path(one_state(0, "sqrt(X)"), [0, 2], {"X": 1}, repeats=10_000)
    drawn = np.array(result.simulations.states["X"][1::2])
    assert (drawn < 1e-9).mean() == pytest.approx(math.exp(-1), abs=0.02)
    assert drawn.mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 3, 40])
def test_the_kernels_noncentral_chi_square_is_scipys(shape):
    z, u = (x.ravel() for x in np.meshgrid(np.linspace(-3, 3, 25), [1e-3, 0.5, 3, 4.4, 8, 500]))

    def write(z, u):
        law = shape + u, lift(0.5), u
        value = square_root.quantile(z, *law, near_zero=True)
        return value, square_root.log_density(value, *law)

    values, densities = run_kernel(write, z, u)
    law = ncx2(2 * shape, 2 * u, scale=0.5)
    np.testing.assert_allclose(law.cdf(values), norm.cdf(z), atol=0.01)
    np.testing.assert_allclose(densities[values > 0], law.logpdf(values)[values > 0], atol=1e-5)


@pytest.mark.parametrize(("column", "factor"), [("X", 1e-6), ("X", 1e6), ("t", 1e-6), ("t", 1e6)])
def test_other_units_change_no_warning(column, factor):
    frame = ou_frame(60)
    result = psml_core.fit("ou", frame.assign(**{column: frame[column] * factor}), time="t", seed=1)
    speed = result.estimates["theta2"] * (factor if column == "t" else 1)
    assert speed == pytest.approx(ou_mle(frame)[1], rel=2e-3)
    assert codes(result) == codes(psml_core.fit("ou", frame, time="t", seed=1)) == set()


@pytest.mark.parametrize("number", [10, 29, 56, 60])
def test_starts_in_other_units_reach_the_same_maximum_with_no_warning(number):
    """10 has two parameters on plateaus, and in 29 a rate beyond the steps' reach mimics the best.

    In the others a signed parameter ends at a millionth of its start.
    """
    assert not np.any(in_units(number))


@pytest.mark.parametrize("start", [1e-8, 1e-2, 1e4])
def test_an_sd_at_zero_leaves_the_other_standard_errors(start):
    """Rows smoother than a walk put the measurement error's sd at zero."""
    shocks = np.random.default_rng(2).normal(0.5, 1, 61)
    steps = shocks[1:] + shocks[:-1]
    frame = pd.DataFrame({"t": range(1, 61), "X": steps.cumsum()})
    job = {"observe": {"X": {"error": "normal", "sd": "e"}}, "initial": {"X": 0}, "states": False}
    parameters = positive(a=1, s=1, e=start)
    model = one_state("a", "s", "a", "s")
    result = psml_core.fit(model, frame, time="t", start=0, parameters=parameters, seed=1, **job)
    assert [(w.code, w.message[:3]) for w in result.warnings] == [("at_bound", '"e"')]
    expected = {"a": steps.std() / math.sqrt(60), "s": steps.std() / math.sqrt(120)}
    assert result.standard_errors.pop("e") is None
    assert result.standard_errors == pytest.approx(expected, rel=0.01)


def test_an_exact_zero_is_the_atom_of_a_state_that_dies_out_and_a_warning_otherwise():
    frame, job = pd.DataFrame({"t": [0, 2], "X": [1, 0]}), {"time": "t", "seed": 1}
    dead = [psml_core.loglik(one_state(0, f"sqrt({v}*X)"), frame, **job) for v in (1, 4)]
    assert dead[0].loglik - dead[1].loglik == pytest.approx(-1 + 1 / 4, abs=1e-5)
    assert not dead[0].warnings
    assert codes(psml_core.loglik(one_state(0.1, "sqrt(X)"), frame, **job)) == {"exact_zero"}


@pytest.mark.parametrize(
    ("drift", "times", "expected"),
    [
        ("min(1, max(0, 100*(1 - X)))", [0, 5], 1),
        ("1 + (1 + tanh(1000*(X - 1)))/2", [0, 4.2], 7.4),
        ("10*exp(-X/10 - ((t - 3.7)/0.1)^2)", [0, 30], 10 * math.log1p(math.sqrt(math.pi) / 10)),
        ("(1 + (t - 2003.3)/abs(t - 2003.3))/2", [2000, 2010], 6.7),
        ("0.5*t^(-0.5)", [0, 4], 2),
    ],
)
def test_thresholds_in_a_state_and_awkward_terms_in_time(drift, times, expected):
    result = path(one_state(drift, 0), times, {"X": 0}, observe={"X": {"error": "normal", "sd": 1}})
    assert result.simulations.states["X"][1] == pytest.approx(expected, rel=3e-4)
    assert not result.warnings


def test_a_simulation_that_blows_up_says_when():
    result = path(one_state("X^2", 0), [0, 0.5, 2], {"X": 1}, method={"budget": 1})
    assert result.simulations.states["X"][1] == pytest.approx(2, rel=1e-3)
    assert "time 2" in serious(result)


@pytest.mark.slow
def test_four_steps_that_agree_with_one_are_not_taken_for_right():
    logs = np.random.default_rng(1).normal(0, 0.3, 100)
    frame = pd.DataFrame({"t": range(101), "X": np.exp(np.append(0, logs.cumsum()))})
    result = psml_core.fit("gbm", frame, time="t", states=False, seed=1)
    assert result.estimates["sigma"] == pytest.approx(
        logs.std(), abs=0.12 * logs.std() / math.sqrt(200)
    )


def test_a_change_point_in_calendar_years_is_sought_among_them():
    model, frame, job, expected = change_point()
    job |= {"parameters": at(t0=2003.5)}
    result = psml_core.fit(model, frame.assign(t=frame.t + 2000), **job)
    assert result.estimates["t0"] == pytest.approx(2000 + expected, abs=1e-3)
    assert not result.warnings
