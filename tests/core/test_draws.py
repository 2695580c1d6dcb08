"""Laws in expressions, against SciPy's; and draws in starts, events and jumps."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import psml_core
from psml_core import InputError
from psml_core.codegen.expr import evaluate, symbol
from psml_core.expressions.draws import at_means, by_quantiles, count_normals, drawn, draws_in
from psml_core.expressions.inversion import log_density_of
from psml_core.expressions.laws import LAWS
from psml_core.expressions.parser import names_in, parse
from tests.core.support import assert_agrees, at, codes, run_kernel

WRITTEN = {
    "normal(2, sd=0.5)": stats.norm(2, 0.5),
    "student(sd=2, 4, 1)": stats.t(4, 1, 2),
    "cauchy(1, 3)": stats.cauchy(1, 3),
    "lognormal(1, 0.4)": stats.lognorm(0.4, scale=np.e),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "beta(0.7, 2)": stats.beta(0.7, 2),
    "gamma(rate=2, shape=0.4)": stats.gamma(0.4, scale=0.5),
    "gamma(shape=30, scale=2)": stats.gamma(30, scale=2),
    "gamma(mean=3, sd=1.5)": stats.gamma(4, scale=0.75),
    "exponential(rate=4)": stats.expon(scale=0.25),
    "exponential(mean=4)": stats.expon(scale=4),
    "poisson(3.3)": stats.poisson(3.3),
    "poisson(400)": stats.poisson(400),
    "binomial(12, 0.8)": stats.binom(12, 0.8),
    "negbin(size=1.5, mean=6)": stats.nbinom(1.5, 0.2),
}
SHARES = np.array([0.002, 0.05, 0.3, 0.5, 0.7, 0.95, 0.998])


def read(text):
    return parse(text, ["x"], "f", may_draw=True)


def test_every_law_is_tried():
    assert {text.partition("(")[0] for text in WRITTEN} == set(LAWS)


@pytest.mark.parametrize("text", WRITTEN)
def test_a_law_is_scipys(text):
    formula, law, points = read(text), WRITTEN[text], WRITTEN[text].ppf(SHARES)
    normals = np.random.default_rng(0).standard_normal((count_normals([formula]), 100_000))
    [sample] = run_kernel(lambda *z: drawn([formula], iter(z)), *normals)
    [quantiles] = evaluate(by_quantiles([formula]), {draws_in([formula])[0]: normals[0]})
    below = law.cdf(points)
    for values in (sample, quantiles):
        found = (values[:, None] <= points).mean(axis=0)
        assert np.all(np.abs(found - below) <= 4.5 * np.sqrt(below * (1 - below) / len(values)))
    [density] = evaluate([log_density_of(formula, symbol("y"))], {"y": points})
    expected = law.logpmf(points) if hasattr(law, "logpmf") else law.logpdf(points)
    assert density == pytest.approx(expected, abs=1e-9)
    if not text.startswith("cauchy"):
        assert at_means([formula])[0].value == pytest.approx(law.mean())


def test_a_density_follows_any_chain_of_operations_that_can_be_undone():
    """Its integral between two values is the chance of the draws that lead to them."""
    wrappers = [
        "3*(%s) - 1",
        "2 - (%s)",
        "exp((%s)/4)",
        "log(50 + (%s))",
        "5/(60 + (%s))",
        "1.1^(%s)",
    ]
    rng = np.random.default_rng(0)
    for _ in range(20):
        text = "%s"
        for wrapper in rng.choice(wrappers, 3):
            text = wrapper % text
        ends = [read(text % x).value for x in (0.5, 2)]
        density = log_density_of(read(text % "gamma(shape=2, rate=1)"), symbol("y"))
        mass, _ = integrate.quad(lambda y, f=density: np.exp(evaluate([f], {"y": y})[0]), *ends)
        assert abs(mass) == pytest.approx(np.diff(stats.gamma(2).cdf([0.5, 2]))[0], rel=1e-6), text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gamma(2, 3)", "gamma(shape=…, rate=…) or gamma(shape=…, scale=…)"),
        ("gamma(shape=2, sd=3)", "gamma(mean=…, sd=…)"),
        ("exponential(2)", "names are needed"),
        ("negbin(2, 3)", "negbin(mean=…, size=…)"),
        ("normal(1)", "write normal(mean, sd)"),
        ("normal(1, 2, 3)", "write normal(mean, sd)"),
        ("normal(sd=1, sd=2)", "write normal(mean, sd)"),
        ("binomial(10, 1.5)", "impossible argument"),
        ("exp(x=1)", "have no names"),
    ],
)
def test_a_law_that_is_miswritten_is_refused(text, words):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert words in str(refusal.value)


def test_a_laws_name_and_its_arguments_names_stay_free():
    text = "gamma*gamma(mean=mean, sd=beta)"
    assert names_in(text) == ["gamma", "mean", "beta"]
    formula = parse(text, names_in(text), "f", may_draw=True)
    assert evaluate(at_means([formula]), {"gamma": 2, "mean": 3, "beta": 1}) == [6]


def still(initial, observe, values, **job):
    model = {"states": list(initial), "drift": dict.fromkeys(initial, 0)}
    frame = pd.DataFrame({"t": np.arange(len(next(iter(values.values())))), **values})
    return psml_core.loglik(model, frame, time="t", initial=initial, observe=observe, seed=1, **job)


def test_a_gamma_start_with_poisson_counts_is_negative_binomial():
    counts = np.array([4, 7, 5])
    result = still(
        {"X": "gamma(shape=2, rate=0.5)"}, {"y": {"of": "X", "error": "poisson"}}, {"y": counts}
    )
    split = stats.multinomial(counts.sum(), [1 / 3] * 3).logpmf(counts)
    assert_agrees(result, stats.nbinom(2, 0.5 / 3.5).logpmf(counts.sum()) + split, slack=1e-3)


def test_starts_share_a_draw_through_a_definition():
    observe = {name: {"of": name.upper(), "error": "normal", "sd": 1} for name in "ab"}
    result = still(
        {"A": "sick", "B": "10 - sick"},
        observe,
        {"a": [3.5], "b": [6.0]},
        define={"sick": "binomial(10, 0.2)"},
    )
    sick = np.arange(11)
    terms = stats.binom(10, 0.2).pmf(sick) * stats.norm.pdf(3.5 - sick) * stats.norm.pdf(sick - 4)
    assert_agrees(result, np.log(terms.sum()), slack=2e-3)


@pytest.mark.parametrize("start", ["1 + normal(0, 2)", "normal(1, 2)"])
def test_a_normal_start_that_is_written_as_a_draw_is_exact(start):
    result = still({"X": start}, {"y": {"of": "X", "error": "normal", "sd": 1}}, {"y": [2.0, 3.0]})
    expected = stats.multivariate_normal([1, 1], 4 + np.eye(2)).logpdf([2, 3])
    assert (result.method.engine, result.loglik) == ("kalman", pytest.approx(expected))


def test_an_exact_first_row_is_scored_by_its_starts_density():
    model = {"states": ["X"], "diffusion": {"X": 1}}
    frame = pd.DataFrame({"t": [0, 1], "X": [2.0, 2.5]})
    job = {"time": "t", "seed": 1}
    result = psml_core.loglik(model, frame, initial={"X": "3*beta(2, 2)"}, **job)
    assert_agrees(result, stats.beta(2, 2, scale=3).logpdf(2) + stats.norm.logpdf(0.5))
    with pytest.raises(InputError, match=r"initial\.X: the first row gives"):
        psml_core.loglik(model, frame, initial={"X": "beta(2, 2) + poisson(1)"}, **job)


def test_a_start_whose_draw_is_impossible_names_its_state():
    initial = {"A": "poisson(2)", "B": "binomial(5, p)"}
    observe = {"y": {"of": "A + B", "error": "poisson"}}
    with pytest.raises(InputError, match=r"initial\.B: at the starting values a draw has"):
        still(initial, observe, {"y": [1]}, parameters=at(p=2))


def test_each_time_that_an_event_happens_it_draws_afresh():
    model = {"states": ["X"], "diffusion": {"X": 0.5}}
    frame = pd.DataFrame({"t": range(5), "X": [0, 1.2, 3.1, 3.0, 5.5]})
    events = [{"at": [0.5], "every": 1, "change": {"X": "normal(1, 0.8)"}}]
    result = psml_core.loglik(model, frame, time="t", events=events, seed=1)
    assert_agrees(result, stats.norm(1, np.hypot(0.5, 0.8)).logpdf(np.diff(frame.X)).sum())


def test_an_event_thins_counts_binomially():
    model = {"states": ["N"], "reactions": [{"rate": "0.2*N", "change": {"N": -1}}]}
    events = [{"at": [0.5], "set": {"N": "binomial(N, 0.6)"}}]
    frame = pd.DataFrame({"t": [0, 1], "N": [20, 9]})
    result = psml_core.loglik(model, frame, time="t", dynamics="jump", events=events, seed=1)
    assert_agrees(result, stats.binom(20, 0.6 * np.exp(-0.2)).logpmf(9), slack=0.02)


@pytest.mark.parametrize("job", [{}, {"step": 1}])
def test_jumps_of_a_drawn_size_add_up_to_a_compound_poisson_law(job):
    reactions = [{"rate": 3, "change": {"X": "normal(1, 0.5)"}}]
    model = {"dynamics": "jump", "states": ["X"], "reactions": reactions}
    observe = {"y": {"of": "X", "error": "normal", "sd": 0.4}}
    frame = pd.DataFrame({"t": [0, 1], "y": [None, 5.2]})
    result = psml_core.loglik(
        model, frame, time="t", observe=observe, initial={"X": 0}, seed=1, **job
    )
    jumps = np.arange(40)
    terms = stats.poisson(3).pmf(jumps) * stats.norm(jumps, np.sqrt(0.16 + jumps / 4)).pdf(5.2)
    assert_agrees(result, np.log(terms.sum()))


@pytest.mark.parametrize("job", [{}, {"step": 1}])
def test_mertons_prices_are_exact(job):
    model = {"dynamics": "jump", "states": ["X"], "drift": {"X": 0.1}, "diffusion": {"X": 0.3}}
    model["reactions"] = [{"rate": 0.5, "change": {"X": "normal(-0.4, 0.6)"}}]
    frame, jumps = pd.DataFrame({"t": range(4), "X": [0, 0.2, -1.1, -0.8]}), np.arange(20)
    laws = stats.norm(0.1 - 0.4 * jumps, np.sqrt(0.09 + 0.36 * jumps))
    expected = np.log(laws.pdf(np.diff(frame.X)[:, None]) @ stats.poisson(0.5).pmf(jumps)).sum()
    assert_agrees(
        psml_core.loglik(model, frame, time="t", method={"paths": 20_000}, seed=1, **job), expected
    )


def test_many_firings_in_one_step_keep_their_mean_and_variance():
    reactions = [{"rate": "2*Z", "change": {"Z": -1, "X": "normal(2, 0.5)"}}]
    model = {"dynamics": "jump", "step": 1, "states": ["X", "Z"], "reactions": reactions}
    job = {"time": "t", "initial": {"X": 0, "Z": 8}, "repeats": 5000, "seed": 1}
    states = psml_core.simulate(model, pd.DataFrame({"t": [0, 1]}), **job).simulations.states
    x, fired = np.array(states["X"][1::2]), 8 - np.array(states["Z"][1::2])
    assert stats.kstest((x - 2 * fired) / np.sqrt(fired / 4), "norm").pvalue > 1e-3


def test_the_integral_of_a_renewed_rate_has_its_exact_moments():
    reactions = [{"rate": "r", "set": {"X": "gamma(mean=2, sd=1)"}}]
    model = {"dynamics": "jump", "states": ["X", "C"], "parameters": ["r"], "reactions": reactions}
    result = psml_core.simulate(
        model | {"drift": {"C": "X"}},
        pd.DataFrame({"t": [0, 3]}),
        time="t",
        initial={"X": "gamma(mean=2, sd=1)", "C": 0},
        parameters=at(r=0.7),
        repeats=40_000,
        seed=1,
    )
    totals = np.array(result.simulations.states["C"][1::2])
    assert totals.mean() == pytest.approx(6, abs=0.05)
    assert totals.var() == pytest.approx(2 * (2.1 - 1 + np.exp(-2.1)) / 0.49, rel=0.04)
    assert not codes(result)


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"drift": {"X": "normal(0, 1)"}}, "model.drift.X", "belongs in `diffusion`"),
        ({"define": {"w": "poisson(1)"}, "drift": {"X": "w"}}, "model.drift.X", '"w" holds a draw'),
        ({"reactions": [{"rate": 1, "set": {"X": 0}}]}, "model.reactions[0].set", '"jump"'),
        ({"reactions": [{"rate": 1}]}, "model.reactions[0].change", "give change"),
        ({"next": {"X": "X"}}, "model.next", 'set dynamics to "map"'),
        ({"dynamics": "map"}, "model.diffusion", "give a `step`"),
    ],
)
def test_a_draw_out_of_place_names_its_field(changes, field, words):
    model = {"states": ["X"], "diffusion": {"X": 1}} | changes
    with pytest.raises(InputError) as refusal:
        psml_core.loglik(model, pd.DataFrame({"t": [0, 1], "X": [0, 1]}), time="t")
    assert refusal.value.field == field
    assert words in refusal.value.message
