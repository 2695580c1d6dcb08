"""Conditions, splines and definitions; reactions beside drift; ODEs; built-ins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, optimize, special, stats

import psml_core
from psml_core import InputError
from psml_core.codegen import expr
from psml_core.codegen.derivative import jacobian
from psml_core.expressions.parser import parse
from tests.core.references import Kalman, cir_loglik
from tests.core.support import at, codes, noisy, one_state, ou_frame, plan_for, refusal, run_kernel

QUICK = settings(derandomize=True, deadline=None, max_examples=60)


def both_ways(text, x):
    """By NumPy and by a kernel, which must agree; and the slope."""
    graph = parse(text, ["x"], "f")
    formulas = [graph, *jacobian([graph], ["x"])[0]]
    value, slope = run_kernel(lambda a: expr.substitute(formulas, {"x": a}), x)
    np.testing.assert_allclose(value, expr.evaluate([graph], {"x": x})[0] + 0 * x, 1e-13, 1e-300)
    return value, slope


def conditions():
    """psml's text with no needless bracket, Python's with all of them, and the precedence."""
    leaves = st.sampled_from([(x, x, 9) for x in ("x", "0", "1", "2")])
    levels = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6} | dict.fromkeys(
        ["<", "<=", ">", ">=", "==", "!="], 4
    )
    names = {"|": "logical_or({}, {})", "&": "logical_and({}, {})"}

    def within(part, level):
        return part[0] if part[2] >= level else f"({part[0]})"

    def binary(a, sign, b):
        level = levels[sign]
        python = names.get(sign, f"(({{}}) {sign} ({{}}))").format(a[1], b[1])
        return (
            f"{within(a, level + (level == 4))} {sign} {within(b, level + 1)}",
            f"1.0*{python}",
            level,
        )

    def combine(inner):
        return st.one_of(
            st.builds(binary, inner, st.sampled_from(list(levels)), inner),
            st.builds(lambda a: (f"!{within(a, 3)}", f"1.0*logical_not({a[1]})", 3), inner),
            st.builds(lambda a: (f"mod({a[0]}, -3)", f"mod({a[1]}, -3)", 9), inner),
            st.builds(
                lambda f, a: (f"{f}({a[0]})", f"{f}({a[1]})", 9),
                st.sampled_from(["floor", "ceil", "round"]),
                inner,
            ),
            st.builds(
                lambda *a: (
                    "ifelse({}, {}, {})".format(*(x[0] for x in a)),
                    "where({}, {}, {})".format(*(x[1] for x in a)),
                    9,
                ),
                inner,
                inner,
                inner,
            ),
        )

    return st.recursive(leaves, combine, max_leaves=8)


@QUICK
@given(conditions())
def test_conditions_have_the_precedence_of_r(texts):
    x = np.array([-2, -1.5, -0.5, 0, 0.5, 1, 2, 2.5])
    np.testing.assert_array_equal(
        both_ways(texts[0], x)[0], eval(texts[1], {**vars(np), "x": x}) + 0 * x
    )


@settings(QUICK, max_examples=500)
@given(
    st.lists(st.sampled_from([*"x1()<>=!&|,-", "ifelse(", "mod(", "periodic_spline("]), max_size=9)
)
def test_any_run_of_tokens_is_an_expression_or_a_clear_error(tokens):
    try:
        assert expr.symbols([parse("".join(tokens), ["x"], "f")]) <= {"x"}
    except InputError as error:
        assert error.field == "f"  # noqa: PT017


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ifelse(x > 0, sqrt(x), 7)", 7),
        ("x > 0 & log(x) < 1", 0),
        ("x < 0 | log(x) < 1", 1),
        ("log(x) < 1", np.nan),
        ("!sqrt(x)", np.nan),
        ("x < 0 & log(x) < 1", np.nan),
        ("ifelse(log(x) < 1, 2, 3)", np.nan),
        ("mod(-49*x, 49)", 0),
    ],
)
def test_a_nan_spoils_only_what_rests_on_it(text, expected):
    np.testing.assert_array_equal(both_ways(text, np.array([-1.0]))[0], [expected])


@pytest.mark.parametrize("name", ["log1p", "expm1", "expit", "logit"])
def test_functions_keep_their_digits(name):
    x = np.array([1e-300, 1e-20, 1e-9, 0.01, 0.39, 0.41, 0.7, 0.99])
    x = x if name == "logit" else np.concatenate([x, -x, 30 * x])
    function, (value, slope) = getattr(special, name), both_ways(f"{name}(x)", x)
    np.testing.assert_allclose(value, function(x), rtol=1e-13)
    difference = (function(x + 1e-7) - function(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(slope[abs(x) > 0.005], difference[abs(x) > 0.005], 1e-5, 1e-8)


@pytest.mark.parametrize("count", [4, 7])
def test_a_periodic_spline_is_scipys(count):
    rng = np.random.default_rng(0)
    weights, x = rng.normal(size=count), rng.uniform(-30, 30, 50)
    knots, wrapped = (
        np.arange(-3, count + 4) * 12 / count,
        weights[np.arange(-1, count + 2) % count],
    )
    spline = interpolate.BSpline(knots, wrapped, 3, extrapolate="periodic")
    value, slope = both_ways(f"periodic_spline(x, 12, {', '.join(map(str, weights))})", x)
    np.testing.assert_allclose([value, slope], [spline(x), spline(x, 1)], atol=1e-12)


@pytest.mark.parametrize(
    ("rate", "python", "breaks"),
    [
        ("ifelse(floor(t*1.3) >= 2, -X, -k*X)", lambda t: -1 if t >= 2 / 1.3 else -0.2, [2 / 1.3]),
        ("-(floor(t*1.3) == 2)*X", lambda t: -(2 <= t * 1.3 < 3), [2 / 1.3, 3 / 1.3]),
        (
            "ifelse(t > 1.1, -sqrt(t - 1.1), k)*X",
            lambda t: -np.sqrt(t - 1.1) if t > 1.1 else 0.2,
            [1.1],
        ),
        ("ifelse(t < 9, -k*X, log(-X))", lambda t: -0.2, []),
        ("-max(X, t - 9)*k", lambda t: -0.2, []),
        (
            "-9*X*(mod(t, 1) >= 0.37 & mod(t, 1) < 0.38)",
            lambda t: -9 * (0.37 <= t % 1 < 0.38),
            np.add.outer(range(4), [0.37, 0.38]).ravel(),
        ),
    ],
)
def test_a_switch_between_rows_is_followed(rate, python, breaks):
    result = psml_core.simulate(
        one_state(rate, None, "k"),
        pd.DataFrame({"t": [0, 4]}),
        time="t",
        initial={"X": 1},
        parameters=at(k=0.2),
    )
    growth, _ = integrate.quad(python, 0, 4, points=breaks)
    assert result.simulations.states["X"][-1] == pytest.approx(np.exp(growth), rel=1e-4)
    assert not result.warnings


def test_a_switch_in_time_is_found_exactly():
    model = one_state("ifelse(t < 0.3, -k*X, 2 - X)", 0.5, "k")
    frame = pd.DataFrame({"t": [0, 1], "X": [1, 1.2]})
    result = psml_core.loglik(model, frame, time="t", parameters=at(k=3), seed=1)
    exact = Kalman(-3, 0, 0.25, 1).until(0.3)
    exact.drift, exact.offset = -np.ones((1, 1)), np.array([2.0])
    exact.until(1).observe(1.2)
    assert result.loglik == pytest.approx(exact.loglik, abs=1e-6)


def test_definitions_that_double_at_every_level_cost_nothing():
    define = {f"d{n}": f"(d{n - 1} + d{n - 1})/2" for n in range(1, 200)}
    job = {"time": "t", "parameters": at(k=0.3), "seed": 1}
    nested = one_state("d199", 0.1, "k", define=define | {"d0": "sin(t) - k*X"})
    found, plain = (
        psml_core.loglik(m, ou_frame(9), **job)
        for m in (nested, one_state("sin(t) - k*X", 0.1, "k"))
    )
    assert found.loglik == pytest.approx(plain.loglik, abs=0.05)


def test_a_jobs_definitions_serve_its_model_and_all_else():
    frame = pd.DataFrame({"t": [0, 1, 2], "y": [np.nan, 3, 4], "weight": 2.0})
    result = psml_core.loglik(
        one_state("-rate*X", None, "k", define={"half": "k/2"}),
        frame,
        time="t",
        define={"rate": "2*half", "load": "5*weight", "seen": "X/weight", "spread": "expected/4"},
        observe=noisy("spread", "seen"),
        initial={"X": "load"},
        events=[{"at": [1], "change": {"X": "half*X"}}],
        derived={"life": "1/rate"},
        parameters=at(k=0.5),
    )
    means = 5 * np.exp([-0.5, -1]) * [1, 1.25]
    assert result.loglik == pytest.approx(stats.norm.logpdf([3, 4], means, means / 4).sum())
    assert result.estimates["life"] == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"define": {"a": "b", "b": "c + 1", "c": "a"}},
            'define.a: the definitions form a cycle: "a" uses "b" uses "c"',
        ),
        ({"define": {"a": "a"}}, '"a" uses "a"'),
        ({"define": {"X": "1"}}, "define.X: a state, a parameter or a covariate has this name"),
        (
            {"define": {"a": "thetta1"}},
            'define.a: in "thetta1": unknown name "thetta1". Did you mean',
        ),
        (
            {"define": {"a": "2*X"}, "derived": {"b": "a"}},
            'derived.b: in "a": "a" is made from "X"',
        ),
        (
            {"define": {"a": "2*X"}, "initial": {"X": "a"}},
            'initial.X: in "a": "a" is made from "X"',
        ),
        (
            {"define": {f"a{n}": "+".join(["X"] * 900) for n in range(170)}},
            "limit of 300,000 operations",
        ),
        ({"derived": {"a": "1 < theta1 < 2"}}, "cannot be chained"),
        ({"derived": {"a": "theta1 = 2"}}, "write =="),
        ({"derived": {"a": "periodic_spline(1, 2, 3, 4, 5)"}}, "at least 6 arguments, not 5"),
        ({"derived": {"a": "mod(theta1, 0)"}}, "cannot be 0"),
    ],
)
def test_a_bad_definition_or_condition_is_named(change, message):
    assert message in refusal(plan_for, ou_frame(5), model="ou", **change)


def test_reactions_add_to_drift_and_diffusion():
    model = one_state(
        "a - d*X", "s*sqrt(X)", "a", "d", "s", reactions=[{"rate": "0.1*X", "change": {"X": 2}}]
    )
    frame = pd.DataFrame({"t": range(5), "X": [30, 32, 36.8, 32.4, 38.6]})
    result = psml_core.loglik(model, frame, time="t", parameters=at(a=20, d=0.7, s=0.7))
    expected = cir_loglik(0.5, 40, np.sqrt(0.89), frame.t, frame.X.to_numpy())
    assert result.loglik == pytest.approx(expected, abs=1e-4)


def test_noise_on_a_rate_adds_its_square():
    model = {
        "states": ["X", "Y"],
        "reactions": [{"rate": 3, "change": {"X": 2, "Y": -1}, "noise": 0.5}],
    }
    frame = pd.DataFrame({"t": [0, 2], "X": [0, 9.0]})
    result = psml_core.loglik(model, frame, time="t", initial={"Y": 0})
    assert result.loglik == pytest.approx(stats.norm.logpdf(9, 12, np.sqrt(2 * 4 * (3 + 2.25))))


def test_a_state_that_nothing_moves_is_pointed_out():
    model = {"states": ["X", "Y"], "drift": {"X": "Y - X"}, "diffusion": {"X": 1}}
    result = psml_core.loglik(model, ou_frame(4), time="t", initial={"Y": 1})
    assert codes(result) == {"state_never_moves"}


def one_compartment(theta, t, dose=100):
    ka, clearance, volume = theta
    ke = clearance / volume
    return dose * ka / volume / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def test_an_ode_is_solved_once_and_gives_least_squares():
    t = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
    y = one_compartment([1.5, 1.2, 12], t) + np.random.default_rng(0).normal(0, 0.2, len(t))
    frame = pd.DataFrame({"t": [0, *t], "y": [np.nan, *y], "dose": [100] + [0] * len(t)})
    job = {"observe": noisy("s", "concentration"), "parameters": {"s": {"start": 1, "lower": 0}}}
    result = psml_core.bootstrap("pk1", frame, time="t", replicates=40, seed=1, **job)
    best = optimize.least_squares(lambda x: one_compartment(x, t) - y, [1.5, 1.2, 12])
    assert list(result.estimates.values()) == pytest.approx(
        [*best.x, np.sqrt(np.mean(best.fun**2))], rel=1e-3
    )
    assert (result.method.name, result.method.paths, result.loglik_se) == ("ode", 1, 0)
    assert result.replicates.succeeded == 40
    quantiles = stats.norm.cdf(-best.fun / result.estimates["s"])
    assert result.residuals.observations["y"].quantile[1:] == pytest.approx(quantiles, abs=0.03)
    assert "rough_states" not in codes(result)


def test_two_compartments_match_the_matrix_exponential():
    frame = pd.DataFrame({"t": [0, 1, 12, 13], "dose": [100, 0, 50, 0]})
    found = psml_core.simulate("pk2", frame, time="t").simulations.states
    exact = Kalman(
        [[-1, 0, 0], [1, -0.2, 0.05], [0, 0.1, -0.05]], np.zeros(3), np.zeros((3, 3)), [100, 0, 0]
    )
    exact.until(12).change(added=[50, 0, 0])
    assert [column[-1] for column in found.values()] == pytest.approx(
        exact.until(13).mean, rel=1e-6
    )


def test_gompertz_growth_is_linear_in_its_logarithm():
    frame = pd.DataFrame({"t": range(5), "N": [20, 35, 60, 71, 95.0]})
    result, exact = (
        psml_core.loglik("gompertz", frame, time="t", seed=1),
        Kalman(-0.5, 0.5 * np.log(100) - 0.02, 0.04, np.log(20)),
    )
    for t, size in frame.to_numpy()[1:]:
        exact.until(t).observe(np.log(size))
    assert result.loglik == pytest.approx(exact.loglik - np.log(frame.N[1:]).sum(), abs=0.1)


def test_hestons_log_price_has_its_mean_and_variance():
    result = psml_core.simulate(
        "heston", pd.DataFrame({"t": [0, 0.25], "X": [0, None]}), time="t", repeats=20_000, seed=1
    )
    x, v = (np.array(column).reshape(-1, 2) for column in result.simulations.states.values())
    assert stats.kstest(v[:, 0], stats.gamma(2 * 3 * 0.04 / 0.09, scale=0.09 / 6).cdf).pvalue > 1e-3
    assert x[:, 1].mean() == pytest.approx(0.25 * 0.03, abs=0.003)
    assert x[:, 1].var() == pytest.approx(0.25 * 0.04, rel=0.06)


def test_the_seasonal_epidemic_follows_its_ode_in_a_large_population():
    start = np.array([0.066, 4e-4, 2.5e-4, 0.93335, 0])

    def slopes(t, x):
        s, e, i, r, _ = x
        infections = 15 * 73.02 * 45.02 / 45 * (1 + 0.1 * np.cos(2 * np.pi * (t - 0.1))) * s * i
        return [
            0.02 * (1 - s) - infections,
            infections - 45.02 * e,
            45 * e - 73.02 * i,
            73 * i - 0.02 * r,
            73 * i,
        ]

    initial = dict(zip("SEIRC", 1e12 * start, strict=True))
    result = psml_core.simulate(
        "seir-seasonal", pd.DataFrame({"t": [0, 0.5]}), time="t", initial=initial, seed=1
    )
    expected = 1e12 * integrate.solve_ivp(slopes, (0, 0.5), start, rtol=1e-9, atol=1e-14).y[:, -1]
    assert [column[1] for column in result.simulations.states.values()] == pytest.approx(
        expected, rel=5e-3
    )
