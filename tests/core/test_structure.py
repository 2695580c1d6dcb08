"""The catalogue, the stages' wiring and the caches."""

import math
import os
import re
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import laplace, norm

import psml_core
from psml_core.codegen import expr
from psml_core.engines.particles.samplers import SAMPLERS
from psml_core.engines.particles.samplers.base import Sampler
from psml_core.engines.particles.samplers.bridge import bridge
from psml_core.job.spec import Kind
from psml_core.model.measurement import ERRORS
from psml_core.model.measurement.base import NoisyError
from psml_core.plan.stages.base import AtEstimate
from psml_core.results.catalogue import ENTRIES
from tests.core.support import assert_agrees, loglik, ou_frame, plan_for

PACKAGE = Path(psml_core.__file__).parent


def table_rows():
    def plain(text):
        return re.sub(r"\{[^}]*\}", "…", text)

    for entry in ENTRIES:
        cells = f"`{entry.code}`", entry.severity, plain(entry.finding), plain(entry.advice)
        yield f"| {' | '.join(cells)} |"


def test_the_manuals_table_is_the_catalogue():
    manual = (PACKAGE.parent / "docs" / "warnings.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `.*", manual.partition("| Code |")[2], re.MULTILINE) == list(
        table_rows()
    )


def test_a_code_has_one_severity_and_one_cause():
    for code, entries in groupby(sorted(ENTRIES, key=lambda e: e.code), lambda e: e.code):
        assert len({(entry.severity, entry.cause) for entry in entries}) == 1, code


def test_warnings_come_only_from_the_catalogue():
    makers = [p.name for p in PACKAGE.rglob("*.py") if "Notice(" in p.read_text(encoding="utf-8")]
    assert makers == ["catalogue.py"]


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": {"name": "psml-mbb"}}, {"parameters": {"theta1": {"random": "normal"}}}],
)
@pytest.mark.parametrize("kind", get_args(Kind))
def test_each_stage_is_given_what_it_needs(kind, settings):
    job = {"data": {"time": "t", "series": "unit"}, "profile": {"calibrate": 19}} | settings
    plan = plan_for(ou_frame(9).assign(unit=1), model="ou", kind=kind, **job)
    given = {name: field.annotation for name, field in AtEstimate.model_fields.items()}
    for stage in plan._stages.values():
        needs, _, gives = stage.types()
        for name, field in needs.model_fields.items():
            if name in given or (field.is_required() and name != "usage"):
                assert field.annotation in (given[name], given[name] | None), (stage, name)
        given |= {name: field.annotation for name, field in gives.model_fields.items()}


def test_the_command_and_the_client_start_without_the_numerical_stack():
    script = "import sys, psml_cli.main, psml_client; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"numpy", "scipy", "numba", "matplotlib"}.isdisjoint(loaded)


def test_a_change_in_another_file_reaches_the_compiled_loops(tmp_path):
    """`_mirror` freezes LANES, which lives in a file that numba does not watch."""
    shutil.copytree(PACKAGE, tmp_path / "psml_core", ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        "import numpy; from psml_core.kernels.noise import _mirror;"
        "z = numpy.arange(1.0, 9); _mirror(z); print(z[2])"
    )
    options = {"cwd": tmp_path, "env": os.environ | {"PSML_CACHE_DIR": str(tmp_path / "cache")}}
    assert float(subprocess.check_output([sys.executable, "-c", script], **options)) == 3
    assert list(tmp_path.glob("cache/loops/*"))
    routine = tmp_path / "psml_core" / "codegen" / "routine.py"
    routine.write_text(routine.read_text().replace("LANES = 8", "LANES = 2 * 2"))
    assert float(subprocess.check_output([sys.executable, "-c", script], **options)) == -1


def test_the_manuals_sampler_and_error_work_once_they_are_listed(monkeypatch):
    manual = (PACKAGE.parent / "docs" / "development.md").read_text(encoding="utf-8")
    names = {"Sampler": Sampler, "NoisyError": NoisyError, "bridge": bridge} | vars(expr)
    exec("\n".join(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[1:3]), names)
    monkeypatch.setitem(SAMPLERS, "timid", names["Timid"]())
    monkeypatch.setitem(ERRORS, "laplace", names["Laplace"])
    walk = {"states": ["X"], "drift": {"X": 0}, "diffusion": {"X": 1}}
    job = {"observe": {"X": {"error": "laplace", "sd": 0.5}}, "initial": {"X": 0}, "states": True}
    result = loglik(walk, pd.DataFrame({"t": [0, 1], "X": [None, 0.8]}), "timid", **job)
    density, _ = quad(lambda x: norm.pdf(x) * laplace.pdf(0.8, x, 0.5), -9, 9, points=[0.8])
    assert_agrees(result, math.log(density))
    assert "X ~ Laplace(mean X, scale 0.5)" in re.sub("<.*?>", "", result.report())
