"""Generated jobs against a second implementation; and that it, and its judge, can be believed."""

import math
from contextlib import nullcontext
from functools import cache
from itertools import combinations, islice
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import psml_core
from tests.pairs import judge
from tests.pairs.features import FACTORS, covering
from tests.reference.answers import answer
from tests.reference.indices import written_out

# About a minute of one core. benchmarks/pairs.py runs 2,000.
JOBS, AS_IF_LARGE, SEED = 20, 8, 0


@cache
def drawn():
    return list(islice(covering(SEED), 800))


@pytest.mark.slow
@pytest.mark.parametrize("number", range(JOBS + AS_IF_LARGE))
def test_a_generated_job_and_its_twin_are_right_or_say_why_not(number):
    if (case := judge.draw_case(drawn()[number], (SEED, number))) is None:
        pytest.skip("the reference has no answer")
    with judge.as_if_large() if number >= JOBS else nullcontext():
        trial = judge.try_case(case)
    # The manual lists this limit: an increment of a state that is reflected at zero.
    # That warning is as true where the numbers come out right, as on a chain that crosses zero.
    is_warned = trial.outcome in (judge.WARNED, judge.WARNED_NEEDLESSLY)
    is_excused = is_warned and "[boundary]" in trial.detail
    # A delay's cells are reported from a bias too small for the judge. The numbers must hold.
    is_excused |= trial.outcome == judge.WARNED_NEEDLESSLY and "[delay_bias]" in trial.detail
    assert trial.outcome == judge.RIGHT or is_excused, (drawn()[number], trial.detail)


@pytest.mark.slow
def test_every_pair_meets_that_any_job_can_have():
    met = set().union(*(features.pairs for features in drawn()))
    others = islice(covering(SEED + 1), 3000)
    assert set().union(*(features.pairs for features in others)) <= met
    levels = [(factor, level) for factor, own in FACTORS.items() for level in dict.fromkeys(own)]
    every_pair = [(a, b) for a, b in combinations(levels, 2) if a[0] != b[0]]
    assert len(met) > 0.95 * len(every_pair)


def test_the_reference_imports_no_psml():
    for path in (Path(__file__).parents[1] / "reference").glob("*.py"):
        assert "psml_" not in path.read_text(encoding="utf-8"), path


def job_of(model, csv, y, kind="loglik", **more):
    model = {"states": ["X"], "parameters": ["k"], **model}
    job = {"kind": kind, "seed": 1, "model": model, "parameters": {"k": {"start": 0.3}}}
    job |= {"data": {"csv": csv, "time": "t", "start": 0}, "initial": {"X": 10}}
    return job | {"observe": {"y": {"of": "X"} | y}} | more


DECAY, KEPT = {"drift": {"X": "-k*X"}}, math.exp(-0.6)
OU, SD = DECAY | {"diffusion": {"X": 1.5}}, 1.5 * math.sqrt((1 - KEPT**2) / 0.6)
DEATHS = {"dynamics": "jump", "reactions": [{"rate": "k*X", "change": {"X": -1}}]}
WALK = {"drift": {"X": 0}, "diffusion": {"X": 1.5}, "nonnegative": ["X"]}
NORMAL = {"error": "normal", "sd": 0.8}
CLOSED_FORMS = {
    "ode": (DECAY, {"error": "poisson"}, {}, stats.poisson.pmf(4, 10 * KEPT)),
    "dose": (
        DECAY,
        NORMAL,
        {"events": [{"at": [0], "every": 2, "lag": 1, "change": {"X": -2}}]},
        stats.norm.pdf(4, 10 * KEPT - 2 * KEPT**0.5, 0.8),
    ),
    "random start": (
        DECAY,
        NORMAL,
        {"initial": {"X": {"mean": 10, "sd": 2}}},
        stats.norm.pdf(4, 10 * KEPT, math.hypot(0.8, 2 * KEPT)),
    ),
    "random parameter": (
        {"drift": {"X": "-k"}},
        NORMAL,
        {"parameters": {"k": {"start": 2.5, "random": "normal"}, "k_sd": {"start": 0.5}}},
        stats.norm.pdf(4, 5, math.hypot(0.8, 1)),
    ),
    "kalman": (OU, {}, {}, stats.norm.pdf(4, 10 * KEPT, SD)),
    "kalman in time": (
        {"drift": {"X": "-3*t"}, "diffusion": {"X": 1}},
        {},
        {},
        stats.norm.pdf(4, 4, math.sqrt(2)),
    ),
    "grid": (OU, {"below": 4}, {}, stats.norm.cdf(4, 10 * KEPT, SD)),
    "grid increment": (
        OU,
        {"increment": True, "below": -9},
        {"initial": {"X": 0}},
        stats.norm.pdf(4, 0, SD),
    ),
    "reflected": (
        WALK,
        {"below": 0.1},
        {"initial": {"X": 1}},
        stats.foldnorm.pdf(4, 1 / math.sqrt(4.5), scale=math.sqrt(4.5)),
    ),
    "counts": (DEATHS, {}, {}, stats.binom.pmf(4, 10, KEPT)),
    "gamma parameter": (
        {"drift": {"X": "k"}},
        {"error": "poisson"},
        {
            "initial": {"X": 0},
            "parameters": {"k": {"start": 2, "random": "gamma"}, "k_sd": {"start": 1}},
        },
        stats.nbinom.pmf(4, 4, 0.5),
    ),
    "step": (OU | {"step": 1.5}, {}, {}, stats.norm.pdf(4, 4.9, 1.5 * math.hypot(1, 0.7))),
    "step of counts": (DEATHS, {}, {"step": 1}, stats.binom.pmf(4, 10, KEPT)),
    "map": (
        {"dynamics": "map", "next": {"X": "X*exp(normal(-k, 0.4))"}},
        {},
        {},
        stats.lognorm.pdf(4, 0.4 * math.sqrt(2), scale=10 * KEPT),
    ),
    "shared draw": (
        {"dynamics": "map", "define": {"n": "poisson(k)"}, "next": {"X": "X + n + n"}},
        {},
        {"initial": {"X": 2}},
        stats.poisson.pmf(1, 0.6),
    ),
    "drawn start": (
        OU,
        {},
        {"initial": {"X": "normal(10, 2)"}},
        stats.norm.pdf(4, 10 * KEPT, math.hypot(SD, 2 * KEPT)),
    ),
    "drawn count": (
        DEATHS,
        {},
        {"initial": {"X": "poisson(10)"}},
        stats.poisson.pmf(4, 10 * KEPT),
    ),
    "jump that sets": (
        {"dynamics": "jump", "reactions": [{"rate": "k", "set": {"X": "normal(5, 0.6)"}}]},
        NORMAL,
        {},
        (1 - KEPT) * stats.norm.pdf(4, 5, 1),
    ),
    # By the method of steps, X is 10 - 3t until t = 1, and then 7 - 3s + 0.45 s^2.
    "delay": ({"drift": {"X": "-k*delay(X, 1)"}}, NORMAL, {}, stats.norm.pdf(4, 4.45, 0.8)),
    "history": (
        {"drift": {"X": "-k*delay(X, 2)"}},
        NORMAL,
        {"history": {"X": "4 - 5*t"}},
        stats.norm.pdf(4, 4.6, 0.8),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_reference_gives_closed_forms(name):
    model, y, more, likelihood = CLOSED_FORMS[name]
    found = answer(job_of(model, "t,y\n2,4\n", y, **more))
    slack = (0.02 if found.width else 1e-3) + 3 * found.noise
    assert found.loglik == pytest.approx(math.log(likelihood), abs=slack)


@pytest.mark.parametrize("kind", ["loglik", "simulate", "forecast"])
@pytest.mark.parametrize(("model", "wrong_rate"), [(DECAY, 0.33), (OU, 0.4), (DEATHS, 0.4)])
def test_the_judge_sees_a_wrong_rate(kind, model, wrong_rate):
    more = {"forecast": {"horizon": 2, "step": 1}} if kind == "forecast" else {}
    more |= {"repeats": 2000} if kind == "simulate" else {}
    job = job_of(model, "t,y\n1,9.5\n2,7\n", NORMAL, kind, parameters={"k": {"fixed": 0.3}}, **more)
    case = judge.Case(job, [], answer(job))
    assert judge.try_case(case).outcome == judge.RIGHT
    wrong = job | {"parameters": {"k": {"fixed": wrong_rate}}}
    assert judge.try_case(case._replace(twins=[wrong])).outcome == judge.WRONG


def test_the_judge_tells_a_refusal_from_a_crash():
    job = job_of(DECAY, "t,y\n2,4\n", NORMAL)
    case = judge.Case(job, [], answer(job))
    assert (
        judge.try_case(case, lambda job: psml_core.run(job | {"seed": -1})).outcome == judge.REFUSED
    )
    assert judge.try_case(case, lambda job: np.zeros(1)[2]).outcome == judge.TRACEBACK


def test_the_reference_writes_out_indices_and_the_judge_sees_a_difference():
    model = {"indices": {"i": ["n", "s"], "j": "i"}, "constants": {"M[i, j]": [[0, 2], [3, 0]]}}
    model |= {"states": ["X[i]"], "drift": {"X[i]": "k*sum(j, M[i, j]*X[j])/10 - i"}}
    job = job_of(model, "t,y\n2,9\n", NORMAL | {"of": "X[s]"}, initial={"X[i]": 10}, events=[])
    assert written_out(job)["model"]["drift"]["X_s"] == "k*(((3)*X_n) + ((0)*X_s))/10 - 2"

    plain = job_of(DECAY, "t,y\n2,4\n", NORMAL)
    case = judge.Case(plain, [], answer(plain), patches=job)
    assert judge.try_case(case).outcome == judge.RIGHT

    def transposed(given):
        return psml_core.run(
            job | {"constants": {"M[j, i]": [[0, 3], [2, 0]]}} if given is job else given
        )

    assert judge.try_case(case, transposed).outcome == judge.WRONG
