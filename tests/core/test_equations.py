"""The report says what a model is: maps, steps, draws, delays and the laws of random parameters."""

from xml.etree import ElementTree

import numpy as np
import pytest

import psml_core
from psml_core.job.spec import parse_job
from psml_core.report import wording
from psml_core.report.equations import model_lines, observation_lines
from psml_core.report.figures import charts_of
from psml_core.report.methods import methods_of
from psml_core.report.typesetting import expression, markup
from tests.core.support import ou_frame

MAP = {"states": ["N", "M"], "dynamics": "map", "next": {"N": "r*N*exp(normal(0, sigma))"}}
ODE = {"states": ["X"], "drift": {"X": "-X"}}
SDE = ODE | {"diffusion": {"X": 1}}
JUMPS = {"states": ["X"], "dynamics": "jump", "reactions": [{"rate": "X", "change": {"X": -1}}]}


def text_of(formula):
    return "".join(ElementTree.fromstring(f"<p>{formula}</p>").itertext())


def job_of(model, **job):
    return parse_job({"model": model, "data": {}} | job)


def lines_of(model, **job):
    job = job_of(model, **job)
    return [
        "".join(text_of(part) if is_formula else part for is_formula, part in line)
        for line in [*model_lines(job), *observation_lines(job, [])]
    ]


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("gamma*gamma(mean=1, sd=sigma)", "γGamma(mean=1,sd=σ)"),
        ("beta(beta, 2)", "Beta(β,2)"),
        ("negbin(mean=m, size=k)", "NegBin(mean=m,size=k)"),
        ("r*delay(N, tau)", "r⋅N(t−τ)"),
        ("delay(N, tau + 1)", "N(t−(τ+1))"),
        ("delay + 1", "delay+1"),
        ("delay(N)", "delay(N)"),
    ],
)
def test_draws_and_delays(formula, text):
    assert text_of(markup(expression(formula))) == text


def test_a_map_gives_each_states_next_value():
    assert lines_of(MAP)[:2] == ["N(t+1)=rNexp(Normal(0,σ))", "M(t+1)=M"]
    assert lines_of(MAP | {"step": 2})[0].startswith("N(t+2)=")
    assert lines_of(MAP | {"step": 2}, step=0.5)[0].startswith("N(t+0.5)=")


@pytest.mark.parametrize(
    ("model", "chain"), [(ODE, "Euler"), (SDE, "Euler–Maruyama"), (JUMPS, "Euler-multinomial")]
)
def test_a_step_makes_the_chain_the_model(model, chain):
    assert f"is the {chain} chain" in lines_of(model, step=0.25)[-1]
    assert not any("chain" in line for line in lines_of(model))


def test_jumps_that_set_a_state_or_have_a_size_of_their_own():
    reactions = [
        {"rate": "a", "change": {"X": "exponential(mean=m) - 1", "Y": -1}},
        {"rate": "b", "set": {"X": "X/2 + 1"}},
    ]
    assert lines_of(JUMPS | {"states": ["X", "Y"], "reactions": reactions}) == [
        "X←X+(Exponential(mean=m)−1),Y←Y−1 at the rate r1=a",
        "X←X2+1 at the rate r2=b",
        "dX=(Exponential(mean=m)−1)dN1+(X2+1−X)dN2",
        "dY=−dN1",
    ]


def test_starts_histories_and_random_parameters():
    assert lines_of(
        ODE,
        observe={"y": {"of": 0, "error": "normal", "sd": "exp(X)"}},
        initial={"X": "poisson(5)"},
        history={"X": "a*t"},
        parameters={"a": {"random": "gamma"}, "p": {"random": "logitnormal"}},
        correlated=[["a", "p"]],
    )[1:] == [
        "y ~ normal(mean 0, sd exp(X))",
        "X starts from a draw of Poisson(5)",
        "Before the start, X(t)=at",
        "Each series' a ~ gamma(mean a, sd asd)",
        "Each series' p ~ logit-normal(median p, sd of the logit psd)",
        "a,p are correlated, by a Gaussian copula",
    ]


@pytest.fixture(scope="module")
def fit():
    method = {"name": "mbb", "paths": 4, "substeps": 2}
    return psml_core.fit("ou", ou_frame(12), time="t", method=method, seed=1)


def with_method(result, **changes):
    return result.model_copy(update={"method": result.method.model_copy(update=changes)})


@pytest.mark.parametrize(
    ("model", "method", "said"),
    [
        (MAP, {"scheme": "map"}, "a map with a time step of 1."),
        (MAP, {"scheme": "map", "name": "ode"}, "by iterating the model"),
        (SDE | {"step": "1/12"}, {}, "Euler–Maruyama chain with time steps of at most 1/12."),
        (JUMPS | {"step": 0.5}, {"name": "plain"}, "Euler-multinomial chain"),
    ],
)
def test_the_methods_take_a_chain_as_the_model(fit, model, method, said):
    paragraph, _ = methods_of(with_method(fit, **method), job_of(model))
    assert said in paragraph
    for untrue in ("a model in", "Markov jump", "steps between observations", "solving"):
        assert untrue not in paragraph


def test_the_methods_name_delays(fit):
    late = {"define": {"past": "delay(X, 1)"}}
    assert "stochastic delay differential" in methods_of(fit, job_of(SDE | late)).paragraph
    assert "Markov" not in methods_of(fit, job_of(JUMPS | late)).paragraph


def test_a_maps_summary_and_pictures_keep_to_its_steps(fit):
    facts = dict(wording.facts(with_method(fit, scheme="map", step=2.0)))
    assert "the model's own steps of 2" in facts["method"]
    [panel] = charts_of(fit, job_of(MAP))["fitted"].panels
    bars, *others = panel.marks
    assert np.nanmax(np.abs(np.diff(bars.x))) == 0
    assert {mark.kind for mark in others} == {"dots"}
