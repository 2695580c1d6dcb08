"""The cost of a path's step inside a fit, of compiling, and of longer series. Run it alone.

python -m benchmarks.speed [step] [compile] [rows]
"""

import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import psml_core
from benchmarks.common import arguments, plan_of, print_machine, print_table, seconds
from benchmarks.designs import STUDIES, ou_data
from psml_core.inference.penalized import Fitter
from psml_core.inference.settings import sampling_of
from psml_core.kernels.workspace import Workspace

FITS = [("ou", "psml-mbb", 8, 8), ("lorenz", "psml-reg", 32, 10), ("cwd", "psml-mbb", 48, 12)]


def normal_seconds():
    room, rng = np.ones(100_000), np.random.default_rng(0)
    return seconds(lambda: rng.standard_normal(out=room)) / len(room)


def step_rows(sets):
    """The whole maximisation is timed, optimiser included, between two draws of normals."""
    for key, name, paths, substeps in FITS:
        study, ratios, steps = STUDIES[key], [], []
        for number in range(sets):
            method = {"name": name, "paths": paths, "substeps": substeps, "lambda": 0.25}
            plan = plan_of(study.model, study.data(number), study.options, method=method)
            workspace, sampling = (
                Workspace(plan.design, plan.problem),
                sampling_of(plan.job, plan.problem, plan.design),
            )
            fitter = Fitter(workspace, plan.job.method, sampling, np.random.SeedSequence(number))
            before = normal_seconds()
            taken = seconds(partial(fitter.maximum, plan.problem.start, 0.25))
            count = (
                workspace.tally.evaluations * paths * len(plan.design.grid(sampling.stepping).steps)
            )
            steps.append(taken / count)
            ratios.append(steps[-1] / ((before + normal_seconds()) / 2))
        yield key, name, paths, f"{1e9 * np.median(steps):.1f}", f"{np.median(ratios):.2f}"


def compile_rows():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PSML_CACHE_DIR": folder}
        cases = [("first ever", "lorenz"), ("a new model", "cwd"), ("the same again", "cwd")]
        for case, key in cases:
            study, path = STUDIES[key], Path(folder, "job.json")
            options = dict(study.options)
            data = {name: options.pop(name) for name in ("time", "series") if name in options}
            data["csv"] = study.data(0).to_csv(index=False)
            job = {"model": study.model, "data": data, "method": {"name": "mbb"}, "seed": 1}
            path.write_text(json.dumps(job | options))
            command = [sys.executable, "-m", "psml_cli", "run", str(path), "--json"]
            run = partial(subprocess.run, env=os.environ | caches, capture_output=True, check=True)
            yield case, f"{seconds(partial(run, command)):.1f}"


def size_rows():
    measured = []
    for rows in (1_000, 15_000, 150_000):
        text = ou_data(np.random.default_rng(rows), rows).to_csv(index=False)
        method = {"name": "mbb", "paths": 16, "substeps": 4}
        job = {"model": "ou", "data": {"csv": text, "time": "t"}, "method": method, "seed": 1}
        loglik = partial(psml_core.run, job | {"kind": "loglik"})
        tracemalloc.start()
        loglik()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        measured.append((seconds(loglik), peak / 2**20, seconds(partial(psml_core.run, job))))
    _, small, large = measured  # The first only warms up.
    names = ["Read, and 8 log-likelihoods (s)", "Its peak memory (MiB)", "Read and fit (s)"]
    for name, a, b in zip(names, small, large, strict=True):
        yield name, f"{a:.3g}", f"{b:.3g}", f"{b / a:.1f}"


def main():
    options = arguments(__doc__, sets=30)
    print_machine()
    parts = {
        "step": (["Model", "Method", "J", "ns a step", "Ratio"], partial(step_rows, options.sets)),
        "compile": (["`psml run`, to its result", "Seconds"], compile_rows),
        "rows": (["", "15,000 rows", "150,000 rows", "Ratio"], size_rows),
    }
    for part in options.only or parts:
        headers, rows = parts[part]
        print_table(headers, rows())


if __name__ == "__main__":
    main()
