"""Generated code against NumPy and SciPy."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from psml_core import InputError
from psml_core.codegen import expr
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.jit import Kernel, compile_clock
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.expressions.parser import parse
from psml_core.inference.settings import sampling_of
from psml_core.kernels.workspace import Workspace
from psml_core.model.measurement.truncated import truncated_normal
from tests.core.support import ou_frame, plan_for, run_kernel

SPECIAL = [0.0, np.inf, -np.inf, np.nan, 1.0, -1.0, 5e-324, 1.7e308]
QUICK = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def test_exp_and_log_match_numpy_everywhere():
    x = np.concatenate([SPECIAL, np.linspace(-760, 720, 4000), np.logspace(-320, 308, 4000)])
    found = run_kernel(lambda x: [expr.exp(x), expr.log(x)], x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [np.exp(x), np.log(x)], rtol=1e-15, atol=1e-323)


def test_powers_match_numpy():
    base, exponent = np.meshgrid([-2.5, 0, 1e-9, 0.7, 1, 31.0], [-3, -0.5, 0, 1, 1.45, 2.0])
    [found] = run_kernel(lambda a, b: [expr.apply("pow", a, b)], base.ravel(), exponent.ravel())
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, (base**exponent).ravel(), rtol=1e-13)


def test_the_truncated_normal_matches_scipy():
    rng = np.random.default_rng(0)
    low = np.concatenate([rng.normal(0, 2, 1000), rng.normal(0, 30, 1000)])
    high, z = low + 10 ** rng.uniform(-3, 1.5, 2000), rng.normal(size=2000)
    log_mass, point = run_kernel(lambda *args: truncated_normal(*args), low, high, z)
    cell = stats.truncnorm(low, high)
    np.testing.assert_allclose(log_mass, stats.norm.logpdf(low) - cell.logpdf(low), atol=1e-9)
    np.testing.assert_allclose(point, cell.ppf(special.ndtr(z)), atol=1e-7)


def formulas():
    """Pairs of psml's text and Python's."""
    leaves = st.sampled_from([("x", "x"), ("lambda", "y"), ("2", "2"), (".5e1", "5.0")])

    def combine(inner):
        signs = st.sampled_from([("+", "+"), ("-", "-"), ("*", "*"), ("/", "/")])
        calls = st.sampled_from(["sin", "cos", "tanh", "abs", "-", ""])
        return st.one_of(
            st.builds(lambda a, s, b: [a[i] + s[i] + b[i] for i in (0, 1)], inner, signs, inner),
            st.builds(lambda f, a: [f"{f}({text})" for text in a], calls, inner),
            st.builds(lambda a, b: [f"max({a[i]}, {b[i]})" for i in (0, 1)], inner, inner),
            st.builds(lambda a: [f"-x^-sin({a[0]})^2", f"-x**-sin({a[1]})**2"], inner),
            st.builds(lambda a: [f"log(1 + exp(cos({text})))" for text in a], inner),
        )

    return st.recursive(leaves, combine, max_leaves=8)


@QUICK
@given(formulas())
def test_an_expression_means_what_it_means_in_python(texts):
    x, y = np.random.default_rng(0).uniform(0.5, 2, (2, LANES))
    try:
        graph = parse(texts[0], ["x", "lambda"], "f")
    except InputError as error:
        assert "division by zero" in str(error)  # noqa: PT017
        return

    def python(x):
        with np.errstate(all="ignore"):
            return eval(texts[1], {**vars(np), "max": np.maximum, "x": x, "y": y}) + 0 * x

    def write(a, b):
        return expr.substitute([graph, *jacobian([graph], ["x"])[0]], {"x": a, "lambda": b})

    value, slope = run_kernel(write, x, y)
    usable = np.abs(python(x)) < 100
    np.testing.assert_allclose(value[usable], python(x)[usable], atol=1e-10)
    difference = (python(x + 1e-7) - python(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(slope[usable], difference[usable], rtol=1e-3, atol=1e-5)


@settings(QUICK, max_examples=500)
@given(st.text("xy019.e+-*/^(), _'[]=<\né", max_size=12))
def test_any_text_is_an_expression_or_a_clear_error(text):
    try:
        assert expr.symbols([parse(text, ["x"], "f")]) <= {"x"}
    except InputError as error:
        assert error.field == "f"  # noqa: PT017


@pytest.mark.parametrize("name", ["psml-mbb", "guided"])
def test_the_step_loop_uses_vector_instructions(name):
    plan = plan_for(ou_frame(), model="ou", method={"name": name})
    sampling = sampling_of(plan.job, plan.problem, plan.design)
    ParticleFilter(Workspace(plan.design, plan.problem), sampling, np.random.SeedSequence(0))
    scheme = plan.design.scheme(sampling.stepping, plan.design.equations)
    packed = re.compile(r"\bv?(mul|add|fn?m(add|sub)\d+)pd\b|\bf(mul|add|mla)\b.*\.2d")
    # LLVM labels each block of the assembly with its name in the IR.
    blocks = re.split(r"\n(?=\.?L\w+:|\S+ %bb)", scheme.kernels[name].code.assembly())
    [loop] = [block for block in blocks if "%s.step" in block.partition("\n")[0]]
    assert len(packed.findall(loop)) >= 4


def test_another_process_does_not_compile_again(tmp_path):
    script = (
        "from psml_core.codegen.jit import Kernel, compile_clock;"
        "from psml_core.kernels.routines import exponential;"
        "Kernel(exponential()); print(compile_clock.seconds > 0)"
    )
    environment = os.environ | {"PSML_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    runs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert runs == ["True\n", "False\n"]


def test_a_damaged_cache_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setenv("PSML_CACHE_DIR", str(tmp_path))
    routine = Routine(("out",), final_stores=Buffer("out", 1, per_path=True).store([expr.ONE]))
    Kernel(routine)
    [path] = (tmp_path / "kernels").iterdir()
    whole, before = path.read_bytes(), compile_clock.seconds
    path.write_bytes(whole[:-9])
    Kernel(routine)
    assert compile_clock.seconds > before
    assert path.read_bytes() == whole
