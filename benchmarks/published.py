"""The published analyses of `examples/published/`, fitted from their wide ranges.

python -m benchmarks.published [--sets SEEDS] FOLDER [NAME ...]

FOLDER holds their data, which docs/published.md says where to find. With PYPOMP_PYTHON set, the
Heston model is also timed beside pypomp's own.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import arguments, print_machine, print_table, seconds
from benchmarks.research import FOLDER, PATHS, pypomp
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.inference.settings import sampling_of
from psml_core.job.files import read_covariate_file, read_data_file, read_job
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Workspace
from psml_core.plan.plan import Plan
from psml_core.plan.runner import run_plan

# The log-likelihood at the published estimates.
PUBLISHED = {
    "blowflies": -1470.8,
    "polio": -794.9,
    "pound-dollar": -923.49,
    "heston": 11850.9,
    "garch": -1106.608,
    "consett": -104.3,
    "fedfunds": 1566.45,
    "phenobarbital": -435.57,
    "contacts": -9554.1,
    "cholera": -3748.4,
    "measles": -3797.4,
}
HESTON = {"mu": 3.68e-4, "kappa": 0.0314, "theta": 1.12e-4, "xi": 2.27e-3, "rho": -0.738}


def plan(name, data, seed):
    job = read_job(FOLDER / f"{name}.toml").model_copy(update={"seed": seed})
    return Plan(job, read_data_file(job, data), None, read_covariate_file(job, data))


def fits(name, data, seeds):
    results = [run_plan(plan(name, data, seed)) for seed in range(1, seeds + 1)]
    logliks = ", ".join(f"{result.loglik:.2f}" for result in results)
    error = max(result.loglik_se for result in results)
    usual = np.median([result.timing.compute_s for result in results])
    verdicts = ", ".join(sorted({result.verdict.level for result in results}))
    return name, PUBLISHED[name], logliks, f"{error:.2f}", f"{usual:.3g}", verdicts


def heston_beside_pypomp(data, repeats=20):
    found, point = plan("heston", data, 1), HESTON | {"V_0": 7.66e-3**2}
    sampling = replace(
        sampling_of(found.job, found.problem, found.design), name="plain", paths=PATHS
    )
    engine = ParticleFilter(Workspace(found.design, found.problem), sampling, Seed(0), reused=False)
    theta = np.array([point[p.name] for p in found.problem.parameters])
    ours = np.median([seconds(lambda: engine.at(theta)) for _ in range(repeats)])
    theirs = pypomp("heston", "score", point=point)["seconds"]
    fit = run_plan(found).timing.compute_s
    each = (f"{1e9 * x / PATHS / len(engine.grid.steps):.3g}" for x in (ours, theirs))
    print_table(
        ["ns for a path-step: psml", "pypomp", "Ratio", "The fit, in pypomp's passes"],
        [[*each, f"{theirs / ours:.3g}", f"{fit / theirs:.3g}"]],
    )


def main():
    options = arguments(__doc__, sets=1)
    data, *names = options.only
    print_machine()
    headers = ["Job", "Published", "psml, by seed", "Its error", "Seconds", "Verdict"]
    print_table(headers, (fits(name, Path(data), options.sets) for name in names or PUBLISHED))
    if "PYPOMP_PYTHON" in os.environ:
        heston_beside_pypomp(Path(data))


if __name__ == "__main__":
    main()
