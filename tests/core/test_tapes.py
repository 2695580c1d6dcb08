"""The parts that serve large models, against compiled kernels and NumPy."""

import numpy as np
import pandas as pd
import pytest

import psml_core
from psml_core.codegen.call import call_kernel, compiled
from psml_core.codegen.expr import (
    Weights,
    apply,
    evaluate,
    lift,
    maximum,
    minimum,
    symbols,
    vector,
    weighted,
    where,
)
from psml_core.codegen.jit import Kernel
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.codegen.tape import Tape
from psml_core.kernels.solver.sparse import Pattern, factorise, solve_in_place
from tests.core.support import ARRIVALS, COUNTS, LINEAR, LINEAR_JOB, linear_path, noisy

INPUTS, PACKS = 5, 3


@compiled
def _run(address, inputs, outputs):
    call_kernel(address, PACKS, 0, (np.int64(inputs.ctypes.data), np.int64(outputs.ctypes.data)))


def random_formulas(rng, leaves, count):
    """Each is made of earlier ones, so that many are shared and registers are used again."""
    made = [*leaves, lift(0.0), lift(1.5)]
    for _ in range(count):
        a, b, c = (made[i] for i in rng.integers(len(made), size=3))
        terms = [made[i] for i in rng.integers(len(made), size=rng.integers(1, 12))]
        weights = Weights(np.arange(len(terms)), rng.normal(size=len(terms)))
        choices = [a + b, a - b, a * b, a / (1 + b * b), -a, maximum(a, b), minimum(a, b)]
        choices += [where(a < b, c, a), weighted(weights, vector(terms))]
        choices += [apply(op, a) for op in ("abs", "sin", "tanh")]
        choices += [apply(op, 1 + apply("tanh", a * a)) for op in ("exp", "log", "sqrt")]
        made.append(choices[rng.integers(len(choices))])
    return made[len(leaves) :: 7]


@pytest.mark.parametrize("seed", range(8))
def test_a_tape_computes_what_compiled_code_and_numpy_do(seed):
    rng, leaves = np.random.default_rng(seed), Buffer("inputs", INPUTS, per_path=True).row()
    formulas = random_formulas(rng, leaves, 120)
    stores = Buffer("outputs", len(formulas), per_path=True).store(formulas)
    routine = Routine(("inputs", "outputs"), final_stores=stores)
    inputs = rng.normal(size=(PACKS, INPUTS, LANES))
    values = {next(iter(symbols([leaf]))): inputs[:, i] for i, leaf in enumerate(leaves)}
    expected = np.stack(np.broadcast_arrays(*evaluate(formulas, values)), axis=1)
    for worth_compiling in (True, False):
        kernel, found = Kernel(routine, worth_compiling), np.empty(expected.shape)
        assert isinstance(kernel.code, Tape) != worth_compiling
        _run(kernel.address, inputs, found)
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)


def _linear(name):
    frame = pd.DataFrame({"t": range(6), "y": linear_path(np.arange(6.0))[:, 0]})
    job = LINEAR_JOB | {"observe": noisy(of="A"), "initial": {"A": 1, "B": -0.5, "C": 0.3}}
    return LINEAR, frame, job | {"method": {"name": name, "paths": 64, "substeps": 3}}


def _counts(**model):
    job = {"time": "t", "parameters": {"b": {"start": 1}}, "initial": {"X": 3}}
    job |= {"observe": {"X": {"of": "X + 0.1", "error": "poisson"}}}
    job |= {"events": [{"at": [4.5], "change": {"X": 2}}]}
    return ARRIVALS | model, COUNTS, job | {"method": {"name": "plain", "paths": 64}}


@pytest.mark.parametrize(
    "case",
    [_linear("mbb"), _linear("guided"), _counts(), _counts(dynamics="jump", step=0.5)],
    ids=["bridge", "guided", "reactions", "jumps"],
)
def test_a_filter_gives_the_same_numbers_from_tapes(case, monkeypatch):
    model, frame, job = case
    expected, made, begin = psml_core.loglik(model, frame, seed=1, **job), [], Kernel.__init__

    def as_tape(self, routine, _worth_compiling=True):
        begin(self, routine, "result" in routine.buffers)  # A tape calls compiled operations.
        made.append(self.code)

    monkeypatch.setattr(Kernel, "__init__", as_tape)
    found = psml_core.loglik(model, frame, seed=1, **job)
    assert any(isinstance(code, Tape) for code in made)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (7, 0), (12, 1), (40, 0.06), (90, 0.03)])
def test_sparse_factors_solve_as_numpy_does(size, density):
    rng = np.random.default_rng(size)
    rows, columns = np.nonzero(rng.random((size, size)) < density)
    pattern = Pattern.of(size, np.ascontiguousarray(rows), np.ascontiguousarray(columns))
    slopes, x = rng.normal(size=(len(rows), LANES)), rng.normal(size=(size, LANES))
    matrices = np.tile(np.eye(size), (LANES, 1, 1))
    matrices[:, rows, columns] -= 0.1 * slopes.T
    expected = np.linalg.solve(matrices, x.T[:, :, None])[:, :, 0].T
    factors = np.empty((len(pattern.columns), LANES))
    factorise(pattern, slopes, 0.1, factors, np.zeros((size, LANES)), np.ones(LANES))
    solve_in_place(pattern, factors, x)
    assert x == pytest.approx(expected, abs=1e-10)


def test_a_hub_is_eliminated_last_so_that_nothing_fills_in():
    size = 200
    rows, columns = np.r_[[0] * size, range(size)], np.r_[range(size), [0] * size]
    assert len(Pattern.of(size, rows, columns).columns) == 3 * size - 2
