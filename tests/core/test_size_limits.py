"""Jobs at and past each limit on size, in a process whose memory and time are capped."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from psml_core import limits

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux"),
]

# Bytes of address space, and CPU seconds. Both are far above what any job here needs.
MEMORY, SECONDS = 4 * 2**30, 240
RUNNER = f"""
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, ({MEMORY}, {MEMORY}))
resource.setrlimit(resource.RLIMIT_CPU, ({SECONDS}, {SECONDS}))
import psml_core

def outcome(job):
    try:
        result = psml_core.run(job)
    except psml_core.InputError as error:
        return str(error)
    return result.model_dump(include={{"loglik", "loglik_se", "estimates"}})

print(json.dumps([outcome(job) for job in json.load(sys.stdin)]))
"""


def capped(*jobs):
    """Each job's result, or its refusal."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", RUNNER]
    return json.loads(
        subprocess.check_output(command, input=json.dumps(jobs).encode(), env=one_thread)
    )


def decay(size=20, seen=1, kind="loglik", **model):
    """Every state halves in a unit of time, and what is seen lies on its mean."""
    header = ",".join(["t", *(f"y_{c + 1}" for c in range(seen))])
    rows = [",".join(map(str, [t] + [64 / 2**t] * seen)) for t in (1, 2, 3)]
    indices = {"i": min(size, 1000), "j": "i", "c": seen} | model.pop("indices", {})
    names = ["X[i]", *(f"spare{n}" for n in range(size - 1000))]
    return {
        "kind": kind,
        "seed": 1,
        "model": {"indices": indices, "states": names, "parameters": ["k"]}
        | ({} if {"reactions", "next"} & model.keys() else {"drift": {"X[i]": "-k*X[i]"}})
        | model,
        "data": {"csv": "\n".join([header, *rows]), "time": "t", "start": 0},
        "observe": {"y[c]": {"of": "X[c]", "error": "normal", "sd": 2}},
        "initial": {"X[i]": 64},
        "parameters": {"k": {"start": np.log(2), "lower": 0}},
    }


def on_the_mean(seen=1, spread=0):
    """The log-likelihood of `decay`, if the states' covariance over the rows is `spread`."""
    return seen * stats.multivariate_normal.logpdf(np.zeros(3), cov=spread + 4 * np.eye(3))


def written_out(states):
    job, names = decay(), [f"X{n}" for n in range(states)]
    job["model"] = {"states": names, "parameters": ["k"], "drift": {x: f"-k*{x}" for x in names}}
    job["observe"] = {"y_1": {"of": names[-1], "error": "normal", "sd": 2}}
    return job | {"initial": dict.fromkeys(names, 64)}


def test_states():
    stiff = decay(limits.STATES, drift={"X[i]": "-k*X[i] + 1e6*(X[mod(i, 1000) + 1] - X[i])"})
    *at_limit, past, past_by_hand = capped(
        decay(limits.STATES),
        stiff,
        written_out(limits.STATES),
        decay(limits.STATES + 1),
        written_out(limits.STATES + 1),
    )
    assert [x["loglik"] for x in at_limit] == pytest.approx([on_the_mean()] * 3, abs=1e-3)
    assert "1,000" in past
    assert "at most 1000" in past_by_hand


def test_states_with_noise():
    times = np.arange(1, 4)
    spread = 0.5 ** abs(times - times[:, None]) - 0.5 ** (times + times[:, None])
    diffusion = decay(limits.STATES, diffusion={"X[i]": "sqrt(2*k)"})
    a_map = decay(
        limits.STATES, dynamics="map", next={"X[i]": "exp(-k)*X[i] + normal(0, 0.75^0.5)"}
    )
    by_paths = a_map | {"method": {"name": "pedersen", "paths": 500}}
    for found in capped(diffusion, a_map, by_paths):
        slack = 1e-6 + 4.5 * found["loglik_se"]
        assert found["loglik"] == pytest.approx(on_the_mean(spread=spread), abs=slack)


def test_reactions():
    def deaths(causes):
        reactions = [{"rate": f"k*X[i]/{causes} + 0*n", "change": {"X[i]": -1}}]
        return decay(100, indices={"n": causes}, reactions=reactions, dynamics="jump", step=1)

    found, past = capped(deaths(limits.REACTIONS // 100), deaths(limits.REACTIONS // 100 + 1))
    counts, law, expected = np.arange(65), np.eye(65)[64], 0
    for value in (32, 16, 8):
        law = stats.binom.pmf(counts[:, None], counts, 0.5) @ law * stats.norm.pdf(value, counts, 2)
        law, expected = law / law.sum(), expected + np.log(law.sum())
    assert found["loglik"] == pytest.approx(expected, abs=4.5 * found["loglik_se"])
    assert found["loglik_se"] < 0.1
    assert "10,000" in past


def test_observed_columns():
    most = limits.OBSERVED_COLUMNS
    found, past = capped(decay(most, most), decay(most + 1, most + 1))
    assert found["loglik"] == pytest.approx(on_the_mean(most), abs=1e-3)
    assert "200" in past


def test_estimated_parameters():
    def fit(extra):
        """Each patch has a rate and a start of its own, and some have an inflow too."""
        inflow = f"ifelse(i > {extra}, 0, b[i])"
        job = decay(200, 200, "fit", indices={"h": extra}, drift={"X[i]": f"{inflow} - k[i]*X[i]"})
        job["model"]["parameters"] = ["k[i]", "b[h]"]
        starts = {"k[i]": {"start": 0.6}, "b[h]": {"start": 0.5}, "x0[i]": {"start": 60}}
        return job | {"parameters": starts, "initial": {"X[i]": "x0[i]"}}

    found, past = capped(fit(limits.ESTIMATED - 400), fit(limits.ESTIMATED - 399))
    assert len(found["estimates"]) == limits.ESTIMATED
    assert found["loglik"] == pytest.approx(on_the_mean(200), abs=1e-2)
    assert "500" in past


def test_what_would_not_fit_is_refused_before_it_is_made():
    nested = "sum(j, sum(m, sum(n, X[j]*X[m]*X[n]*exp(-(j - m)*(n - i)))))"
    jumps = {"reactions": [{"rate": "k*X[i]", "change": {"X[i]": -1}}], "dynamics": "jump"}
    sums, names, paths, master, results = capped(
        decay(1000, indices={"m": "i", "n": "i"}, drift={"X[i]": f"-k*{nested}"}),
        decay(1000, indices={"m": "i"}, states=["X[i]", "Y[i, j, m]"]),
        decay(1000, diffusion={"X[i]": "X[i]"}) | {"method": {"name": "mbb", "paths": 10**6}},
        decay(32, **jumps) | {"method": {"name": "master"}},
        decay(1000, kind="simulate", **jumps) | {"repeats": 100_000},
    )
    assert "terms" in sums
    assert "1,000,000,000" in names
    assert "GiB" in paths
    assert "method" in master
    assert "limit" in results
