"""The exact engines, beside their peers. Run it alone.

PEER_PYTHON=ENV/bin/python python -m benchmarks.engines [kalman] [random] [JOB:PETAB:BEST ...]

`kalman` needs statsmodels in that environment. An ODE is given as psml's job, the same problem's
YAML file in the PEtab benchmark collection, and its best known log-likelihood; that needs
pypesto[amici,fides,petab].
"""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import psml_core
from benchmarks.common import arguments, print_machine, print_table
from psml_core.job.files import read_data_file, read_job
from psml_core.plan.plan import Plan
from psml_core.plan.runner import run_plan

RUNS, ROWS, SUBJECTS = 7, 1000, 16
# A start succeeds if it ends this near the best known log-likelihood.
SUCCESS = 0.1
PEER_SECONDS = 240
OU = {
    "states": ["X"],
    "parameters": ["k", "mu", "s"],
    "drift": {"X": "k*(mu - X)"},
    "diffusion": {"X": "s"},
}


def peer(do, **request):
    script = Path(__file__).with_name("engine_peers.py")
    command = [os.environ["PEER_PYTHON"], "-P", script, do]
    answer = subprocess.check_output(command, input=json.dumps(request), text=True)
    return json.loads(answer.splitlines()[-1])


def positive(**starts):
    return {name: {"start": start, "lower": 0} for name, start in starts.items()}


def timed(fit):
    """The result, and the median CPU time of a whole call once its kernels are in the cache."""
    result, times = fit(), []
    for _ in range(RUNS):
        started = time.process_time()
        fit()
        times.append(time.process_time() - started)
    return result, float(np.median(times))


def ou_paths(means, rows, rng):
    decay, x = np.exp(-0.3), [rng.normal(means, 0.6**-0.5)]
    for _ in range(rows - 1):
        x.append(rng.normal(means + decay * (x[-1] - means), np.sqrt((1 - decay**2) / 0.6)))
    return np.transpose(x)


def kalman():
    rng = np.random.default_rng(0)
    y = rng.normal(ou_paths(np.array([5.0]), ROWS, rng)[0], 0.5)
    theirs = peer("state_space", y=y.tolist(), runs=RUNS)
    fit = partial(
        psml_core.fit,
        OU,
        pd.DataFrame({"t": range(ROWS), "y": y}),
        time="t",
        observe={"y": {"of": "X", "error": "normal", "sd": "tau"}},
        initial={"X": "stationary"},
        parameters=positive(k=1, s=1, tau=1) | {"mu": {"start": 4}},
        states=False,
        seed=1,
    )
    rows = [("statsmodels", f"{theirs['loglik']:.6f}", "", f"{theirs['seconds']:.3f}", 1)]
    for name, method in (("psml", {}), ("psml, from one start", {"starts": 1})):
        result, seconds = timed(partial(fit, method=method))
        miss = max(abs(result.estimates[key] / x - 1) for key, x in theirs["estimates"].items())
        ratio = f"{seconds / theirs['seconds']:.2f}"
        rows.append((name, f"{result.loglik:.6f}", f"{miss:.1e}", f"{seconds:.3f}", ratio))
    print_table(["Fit", "Log-likelihood", "Estimates differ by", "CPU s", "Ratio"], rows)


def frame_of(values, times):
    units = np.repeat(range(len(values)), len(times))
    return pd.DataFrame({"id": units, "t": np.tile(times, len(values)), "y": values.ravel()})


def random_starts(rng):
    y = rng.normal(ou_paths(rng.normal(10, 2, SUBJECTS), 7, rng), 0.3)
    options = {
        "observe": {"y": {"of": "X", "error": "normal", "sd": 0.3}},
        "parameters": positive(k=1, s=1) | {"mu": {"start": 8, "random": "normal"}},
    }
    starts = ({"initial": {"X": start}} for start in ("stationary", "mu"))
    return OU, frame_of(y, range(7)), *(options | start for start in starts)


def random_starts_of_an_ode(rng):
    times, sizes = np.arange(0, 12, 1.5), (SUBJECTS, 1)
    rates, starts = rng.lognormal(np.log(0.6), 0.2, sizes), rng.lognormal(np.log(5), 0.3, sizes)
    y = rng.normal(100 / (1 + (100 / starts - 1) * np.exp(-rates * times)), 2)
    model = {"states": ["X"], "parameters": ["r", "K"], "drift": {"X": "r*X*(1 - X/K)"}}
    shared = positive(K=80, s=3, x0=4) | {"r": {"start": 0.5, "random": "lognormal"}}
    known = {"observe": {"y": {"of": "X", "error": "normal", "sd": "s"}}, "initial": {"X": "x0"}}
    drawn = {"initial": {"X": {"median": "x0", "log_sd": "w"}}}
    jobs = known | drawn | {"parameters": shared | positive(w=0.3)}, known | {"parameters": shared}
    return model, frame_of(y, times), *jobs


def random_lags(rng):
    times = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8])
    since = np.maximum(times - rng.lognormal(np.log(0.5), 0.5, (SUBJECTS, 1)), 0)
    y = rng.normal(10 * 1.5 / 1.3 * (np.exp(-0.2 * since) - np.exp(-1.5 * since)), 0.25)
    options = {
        "start": 0,
        "events": [{"at": [0], "lag": "lag", "change": {"depot": 100}}],
        "observe": {"y": {"of": "concentration", "error": "normal", "sd": "s"}},
    }
    shared = positive(ka=1, CL=1.5, V=12, s=0.3, lag=0.5)
    each = (
        shared | {name: shared[name] | {"random": "lognormal"} for name in names}
        for names in (["lag"], [])
    )
    return "pk1", frame_of(y, times), *(options | {"parameters": p} for p in each)


def random():
    rows = []
    makers = {
        "A random start": random_starts,
        "The same, of a curved ODE": random_starts_of_an_ode,
        "A random lag": random_lags,
    }
    for name, make in makers.items():
        model, frame, *jobs = make(np.random.default_rng(0))
        fit = partial(psml_core.fit, model, frame, time="t", series="id", states=False, seed=1)
        ours, plain = (timed(partial(fit, **job))[1] for job in jobs)
        rows.append((name, f"{ours:.3f}", f"{plain:.3f}", f"{ours / plain:.1f}"))
    print_table(["A fit of 16 series", "CPU s", "Without it", "Ratio"], rows)


def ode(path, petab, best, seeds):
    job, best = read_job(Path(path)), float(best)
    table = read_data_file(job, Path(path).parent)
    started = time.process_time()
    results = [
        run_plan(Plan(job.model_copy(update={"seed": s}), table)) for s in range(1, seeds + 1)
    ]
    ends = [search.loglik or -np.inf for result in results for search in result.searches]
    found = sum(result.loglik > best - SUCCESS for result in results)
    ours = {"logliks": ends, "seconds": time.process_time() - started}
    print(f"psml found it on {found} seeds of {seeds}, in {ours['seconds'] / seeds:.1f} s each.\n")
    theirs = peer("multistart", yaml=petab, seconds=PEER_SECONDS)

    def row(name, run):
        successes = sum(loglik > best - SUCCESS for loglik in run["logliks"])
        each = f"{run['seconds'] / successes:.2g}" if successes else "none"
        return name, len(run["logliks"]), successes, f"{run['seconds']:.0f}", each

    rows = [row("psml", ours), row("pyPESTO", theirs)]
    print_table([Path(path).stem, "Starts", "Successes", "CPU s", "For each success"], rows)


def main():
    options = arguments(__doc__, sets=10)
    print_machine()
    parts = {"kalman": kalman, "random": random}
    for part in options.only or parts:
        parts[part]() if part in parts else ode(*part.split(":"), options.sets)


if __name__ == "__main__":
    main()
