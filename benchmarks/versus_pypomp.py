"""CPU time to reach a log-likelihood sd of 0.1, against pypomp's particle filter. Run it alone.

PYPOMP_PYTHON=ENV/bin/python python -m benchmarks.versus_pypomp [--sets N] [CASE ...]

pypomp needs an environment of its own. Both sides get one core, and compiling is not timed.
"""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import arguments, joined, plan_of, print_machine, print_table
from benchmarks.designs import LORENZ_TRUTH, SIR_TRUTH, STUDIES, lorenz_data, sir_data
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping

TARGET, SUBSTEPS, REPEATS = 0.1, 10, 40
# From an sd this small, the cost of the target follows from the variance falling as 1 / J.
NEAR = 0.5
OURS = [
    {"name": "guided", "resample": False},
    {"name": "guided", "resample": True},
    {"name": "guided", "resample": True, "rho": 0.7},
    {"name": "mbb"},
]
# `thresh` is the ratio of the largest weight to the smallest above which it resamples.
THEIRS = [{"generator": g, "thresh": t} for g in ("threefry2x32", "rbg") for t in (0, 1e6)]


def lorenz_case(rng, sd, seen):
    frame = lorenz_data(rng)[["t", *seen]]
    frame[seen] += rng.normal(0, sd, (len(frame), len(seen)))
    frame.loc[0, seen] = np.nan
    return {
        "model": "lorenz63",
        "data": frame.to_dict("list"),
        "theta": dict(zip(STUDIES["lorenz"].names, map(float, LORENZ_TRUTH), strict=True)),
        "initial": {"X1": -10, "X2": -10, "X3": 30},
        "observe": {column: {"error": "normal", "sd": sd} for column in seen},
        "sd": sd,
        "substeps": SUBSTEPS,
    }


def sir_case(rng):
    return {
        "model": "sir",
        "data": sir_data(rng).to_dict("list"),
        "theta": dict(zip(("beta", "gamma"), SIR_TRUTH, strict=True)),
        "initial": {"S": 753, "I": 10, "R": 0},
        "observe": {"cases": {"of": "I", "error": "poisson"}},
        "substeps": SUBSTEPS,
    }


CASES = {
    "lorenz-precise": partial(lorenz_case, sd=0.1, seen=["X1", "X2", "X3"]),
    "lorenz-hidden": partial(lorenz_case, sd=1.0, seen=["X1"]),
    "sir": sir_case,
}


def ours(case, setting, paths):
    """Each repeat draws its own random numbers, and that is timed too."""
    options = {"time": "t", "initial": case["initial"], "observe": case["observe"]}
    options["parameters"] = {name: {"start": value} for name, value in case["theta"].items()}
    plan = plan_of(case["model"], pd.DataFrame(case["data"]), options, kind="loglik")
    sampling = Sampling(paths=paths, stepping=Stepping(SUBSTEPS), **setting)
    seeds = np.random.SeedSequence(paths).spawn(REPEATS)
    likelihood = ParticleFilter(
        Workspace(plan.design, plan.problem), sampling, seeds[0], reused=False
    )
    likelihood.at(theta := plan.problem.start)
    logliks, started = [], time.process_time()
    for seed in seeds:
        likelihood.reseed(seed)
        logliks.append(likelihood.at(theta))
    return logliks, (time.process_time() - started) / REPEATS


def theirs(server, case, setting, paths):
    request = {"case": case, "setting": setting, "paths": paths, "repeats": REPEATS}
    print(json.dumps(request), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def our_cost(measure):
    """Seconds at the first J that reaches the target, the log-likelihood, and that J."""
    for paths in 8 * 2 ** np.arange(11):
        logliks, seconds = measure(int(paths))
        if np.std(logliks, ddof=1) <= TARGET:
            return seconds, np.mean(logliks), paths
    return np.inf, np.nan, paths


def their_cost(measure):
    """The same, scaled to the target from a J at which pypomp's fixed costs do not count."""
    paths = 4096
    trials = [(*measure(setting, paths), setting) for setting in THEIRS]
    logliks, seconds, setting = min(trials, key=lambda trial: np.var(trial[0]) * trial[1])
    while (sd := np.std(logliks, ddof=1)) > NEAR:
        paths *= 4
        logliks, seconds = measure(setting, paths)
    return seconds * (sd / TARGET) ** 2, np.mean(logliks) + sd**2 / 2, paths


def rows(server, key, sets):
    for number in range(sets):
        case = CASES[key](np.random.default_rng(number))
        own = min(our_cost(partial(ours, case, setting)) for setting in OURS)
        other = their_cost(partial(theirs, server, case))
        seconds, logliks, paths = zip(own, other, strict=True)
        milliseconds = joined(1000 * np.array(seconds), ".4g")
        yield (
            key,
            joined(paths, "d"),
            joined(logliks, ".2f"),
            milliseconds,
            f"{other[0] / own[0]:.0f}",
        )


def main():
    options = arguments(__doc__, sets=3)
    print_machine()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    command = [os.environ["PYPOMP_PYTHON"], "-P", Path(__file__).with_name("pypomp_filter.py")]
    headers = ["Case", "J tried: psml, pypomp", "Log-likelihood", "Milliseconds", "Ratio"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as server:
        for key in options.only or CASES:
            print_table(headers, rows(server, key, options.sets))


if __name__ == "__main__":
    main()
