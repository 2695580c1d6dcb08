"""Models and simulated data that several test files use."""

import ctypes

import numpy as np
import pandas as pd
import pytest

import psml_core
from psml_core.codegen.jit import Kernel
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.job.spec import parse_job
from psml_core.plan.plan import Plan

SAMPLERS = ["pedersen", "mbb", "regularized", "psml-mbb", "psml-reg", "guided"]

# Three states with correlated noise.
DRIFT = np.array([[-0.6, 0.5, 0.0], [-0.3, -0.4, 0.2], [0.1, 0.0, -0.5]])
OFFSET = np.array([0.4, 0.1, -0.2])
LOADING = np.array([[0.5, 0.0, 0.1, 0.0], [0.3, 0.4, 0.0, 0.1], [-0.2, 0.1, 0.3, 0.2]])
LINEAR_START = [1.0, -0.5, 0.3]
LINEAR = {
    "states": ["A", "B", "C"],
    "parameters": ["k"],
    "drift": {
        "A": "0.4 - k*A + 0.5*B",
        "B": "0.1 - 0.3*A - 0.4*B + 0.2*C",
        "C": "0.1*A - 0.2 - C/2",
    },
    "diffusion": dict(zip("ABC", LOADING.tolist(), strict=True)),
}
LINEAR_JOB = {"time": "t", "parameters": {"k": {"start": 0.6}}}

CWD_JOB = {
    "time": "year",
    "series": "herd",
    "observe": {"deaths": {"of": "C"}},
    "initial": {"S": "S0", "I": "I0"},
}

COUNTS = pd.DataFrame({"t": range(16), "X": [3, 3, 2, 2, 4, 3, 3, 1, 2, 2, 3, 5, 4, 4, 2, 3]})
ARRIVALS = {
    "states": ["X"],
    "parameters": ["b"],
    "nonnegative": ["X"],
    "reactions": [{"rate": "b", "change": {"X": 1}}, {"rate": "X/3", "change": {"X": -1}}],
}


def linear_path(times, seed=0):
    rng, x, path = np.random.default_rng(seed), np.array(LINEAR_START), [LINEAR_START]
    for step in np.diff(times) / 20:
        for _ in range(20):
            x = x + (OFFSET + DRIFT @ x) * step + LOADING @ rng.normal(0, np.sqrt(step), 4)
        path.append(x)
    return np.array(path)


def ou_frame(rows=101, seed=0, theta=(0.0187, 0.261, 0.0224), start=1.0):
    rng, decay, level, x = (
        np.random.default_rng(seed),
        np.exp(-theta[1]),
        theta[0] / theta[1],
        [start],
    )
    sd = theta[2] * np.sqrt((1 - decay**2) / (2 * theta[1]))
    for _ in range(rows - 1):
        x.append(level + (x[-1] - level) * decay + sd * rng.standard_normal())
    return pd.DataFrame({"t": np.arange(rows, dtype=float), "X": x})


def herds():
    """Simulated cumulative deaths in two herds."""
    deaths = [0, 1.4, 2.9, 5.8, 8.1, 11.7, 14.2, 17.9, 0, 0.9, 2.6, 4.4, 7.5, 9.8]
    frame = pd.DataFrame({"herd": ["A"] * 8 + ["B"] * 6, "year": [*range(8), *range(6)]})
    frame[["S0", "I0"]] = [[30, 5]] * 8 + [[25, 4]] * 6
    return frame.assign(deaths=deaths, a=5.0, m=0.15)


def plan_for(frame, **job):
    return Plan(parse_job({"seed": 1, "data": {"time": "t"}} | job), frame)


def loglik(model, frame, name="mbb", paths=2000, substeps=4, repeats=16, **job):
    method = {"name": name, "paths": paths, "substeps": substeps} | job.pop("method", {})
    job = {"time": "t", "seed": 1} | job
    return psml_core.loglik(model, frame, method=method, repeats=repeats, **job)


def assert_agrees(result, expected, largest_error=0.05, slack=1e-6):
    """Within Monte Carlo error, which must be small enough for that to mean something."""
    assert result.loglik_se < largest_error
    assert abs(result.loglik - expected) < 4.5 * result.loglik_se + slack


def at(**values):
    return {name: {"start": value} for name, value in values.items()}


def positive(**starts):
    return {name: {"start": start, "lower": 0} for name, start in starts.items()}


def codes(result):
    return {warning.code for warning in result.warnings}


def numbers(result):
    return result.model_dump(exclude={"timing"})


def run_kernel(write, *columns):
    """Compile `write`, a function from symbols to formulas, and apply it to columns of numbers."""
    formulas = list(write(*Buffer("inputs", len(columns), per_path=True).row()))
    stores = Buffer("outputs", len(formulas), per_path=True).store(formulas)
    kernel = Kernel(Routine(("inputs", "outputs"), final_stores=stores))
    count, packs = len(columns[0]), -(-len(columns[0]) // LANES)
    inputs = np.stack([np.resize(column, (packs, LANES)) for column in columns], axis=1).astype(
        float
    )
    outputs = np.empty((packs, len(formulas), LANES))
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)
    signature(kernel.address)(packs, 0, inputs.ctypes.data, outputs.ctypes.data)
    return outputs.transpose(1, 0, 2).reshape(len(formulas), -1)[:, :count]


def one_state(drift, diffusion=None, *parameters, **more):
    model = {"states": ["X"], "parameters": list(parameters), "drift": {"X": drift}}
    return model | ({"diffusion": {"X": diffusion}} if diffusion else {}) | more


def noisy(sd=0.3, of="X", **more):
    return {"y": {"of": of, "error": "normal", "sd": sd} | more}


def refusal(function, *arguments, **keywords):
    with pytest.raises(psml_core.InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)
