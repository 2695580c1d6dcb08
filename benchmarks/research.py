"""Cholera in Dacca and measles in London, beside pypomp. Run it alone; it takes over an hour.

PYPOMP_PYTHON=ENV/bin/python python -m benchmarks.research [--sets SEEDS] [PART:STUDY ...]

The parts are step, fits, if2 and workers. `examples/published/get_data.py` must have been run.
"""

import json
import os
import resource
import subprocess
import time
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from benchmarks.common import arguments, joined, print_machine, print_table
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.job.files import read_covariate_file, read_data_file, read_job
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.plan import Plan
from psml_core.plan.runner import run_plan
from psml_core.problem.grid import own_stepping

FOLDER = Path(__file__).parents[1] / "examples" / "published"
PATHS, IF2_STARTS = 1000, 2
PUBLISHED = {
    "cholera": {"gamma": 20.8, "m": 0.06, "eps": 19.1, "trend": -0.00498, "sigma": 3.13}
    | {f"b{k + 1}": b for k, b in enumerate([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])}
    | {
        f"w{k + 1}": float(np.log(omega))
        for k, omega in enumerate([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    }
    | {"tau": 0.23, "S_0": 0.621, "I_0": 0.378, "R1_0": 8.43e-4, "R2_0": 9.72e-4, "R3_0": 1.16e-7},
    "measles": {"sigma": 28.9, "gamma": 30.4, "rho": 0.488, "R0": 56.8, "amplitude": 0.554}
    | {"alpha": 0.976, "iota": 2.9, "cohort": 0.557, "psi": 0.116, "sigmaSE": 0.0878}
    | {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97},
}


def plan(study, **changes):
    job = read_job(FOLDER / f"{study}.toml")
    job = type(job).model_validate(job.model_dump(by_alias=True, exclude_unset=True) | changes)
    return Plan(job, read_data_file(job, FOLDER), None, read_covariate_file(job, FOLDER))


def our_score(study, point, paths=PATHS, repeats=6):
    """With fresh random numbers, whose making is timed too."""
    starts = {name: {"start": point[name]} for name in PUBLISHED[study]}
    found = plan(study, kind="loglik", parameters=starts)
    sampling = Sampling("plain", paths, own_stepping(found.problem.model))
    workspace, theta = Workspace(found.design, found.problem), found.problem.start
    likelihood = ParticleFilter(workspace, sampling, Seed(0), reused=False)
    likelihood.at(theta)
    started = time.process_time()
    logliks = likelihood.repeated(theta, repeats, Seed(paths))
    seconds = (time.process_time() - started) / repeats
    return {"logliks": logliks, "seconds": seconds, "steps": len(likelihood.grid.steps)}


def pypomp(study, do, **request):
    script = Path(__file__).with_name("pypomp_research.py")
    request = json.dumps({"study": study, "do": do, **request})
    command = [os.environ["PYPOMP_PYTHON"], "-P", script, request]
    core = max(os.sched_getaffinity(0))
    answer = subprocess.check_output(command, preexec_fn=lambda: os.sched_setaffinity(0, {core}))
    return json.loads(answer.splitlines()[-1])


def pooled(score):
    return float(logsumexp(score["logliks"]) - np.log(len(score["logliks"])))


def fit(study, seed, workers=1, clock=time.process_time):
    """The result, and the seconds that it took apart from compiling."""
    started = clock()
    result = run_plan(plan(study, seed=seed), workers)
    return result, clock() - started - result.timing.compile_s / workers


def step(study, _):
    both = our_score(study, PUBLISHED[study]), pypomp(study, "score", point=PUBLISHED[study])
    seconds = np.array([score["seconds"] for score in both])
    nanoseconds = joined(1e9 * seconds / PATHS / both[0]["steps"], ".4g")
    row = joined(map(pooled, both), ".1f"), nanoseconds, f"{seconds[1] / seconds[0]:.1f}"
    print_table(["Log-likelihood: psml, pypomp", "ns a path-step", "Ratio"], [row])


def fits(study, seeds):
    """A result's log-likelihood is already of fresh random numbers and many paths."""
    one_pass = pypomp(study, "score", point=PUBLISHED[study])["seconds"]

    def row(seed):
        result, seconds = fit(study, seed)
        agreeing = sum(search.agrees for search in result.searches)
        loglik = f"{result.loglik:.1f} ± {result.loglik_se:.1f}"
        return seed, loglik, agreeing, round(seconds), round(seconds / one_pass)

    headers = ["Seed", "Log-likelihood", "Starts that agree", "Seconds", "In pypomp's passes"]
    print_table(headers, map(row, range(1, seeds + 1)))


def if2(study, _):
    against_if2(study, *fit(study, seed=1))


def against_if2(study, result, seconds):
    """From the fit's own first random starts. Choosing the best of its ends is free."""
    starts = [
        {name: value for name, value in search.start.items() if name not in result.fixed}
        for search in result.searches[:IF2_STARTS]
    ]
    found = pypomp(study, "searches", starts=starts, seconds=seconds)
    ends = [pooled(our_score(study, end, 5000, 2)) for end in found["ends"]]
    theirs = pooled(pypomp(study, "score", point=result.estimates, paths=5000, repeats=3))
    headers = ["psml's end", "By pypomp's filter", "IF2's passes for each start", "Its ends"]
    row = f"{result.loglik:.1f}", f"{theirs:.1f}", found["passes"], joined(ends, ".1f")
    print_table(headers, [row])


def workers(study, _):
    one, two = (fit(study, 1, count, time.perf_counter)[1] for count in (1, 2))
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss >> 10
    row = joined([one, two], ".0f"), f"{one / two:.2f}", memory
    print_table(["Seconds: one worker, two", "Ratio", "A worker's peak MiB"], [row])


def main():
    options = arguments(__doc__, sets=5)
    print_machine()
    # The memory of children is measured before pypomp is one.
    parts = {part.__name__: part for part in (workers, step, fits, if2)}
    for chosen in options.only or [f"{part}:{study}" for part in parts for study in PUBLISHED]:
        part, study = chosen.split(":")
        print(chosen)
        with np.errstate(all="ignore"):
            parts[part](study, options.sets)


if __name__ == "__main__":
    main()
