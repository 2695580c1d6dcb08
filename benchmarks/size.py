"""Models with many states: how cost grows, and psml beside diffrax, pypomp and statsmodels.

PEERS_PYTHON=ENV/bin/python python -m benchmarks.size [growth peers fits]

The peers need an environment of their own. Run it alone. Times are CPU seconds on one core. Each
of psml's figures comes from a new process that has compiled psml's own code, but not the model.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import psml_core
from benchmarks import structured
from benchmarks.common import arguments, print_machine, print_table
from benchmarks.structured import EPIDEMIC, FIRST_GUESS, HEAT, epidemic_job, heat_job
from psml_core import limits
from psml_core.engines.choose import choose, engine_of
from psml_core.job.spec import parse_job
from psml_core.kernels.workspace import Workspace
from psml_core.plan.plan import Plan

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
DYNAMICS = "ode", "diffusion", "jump", "linear"
SEED = np.random.SeedSequence(1)


def job_of(dynamics, states, kind, seen=None):
    if dynamics == "sir":
        model = {"model": "sir", "initial": {"S": 990, "I": 10, "R": 0}, "kind": kind, "seed": 1}
        data = {"csv": "t,y\n0,10\n1,14\n2,25\n3,31\n4,50\n", "time": "t"}
        return model | {"data": data, "observe": {"y": {"of": "I", "error": "poisson"}}}
    if dynamics == "linear":
        return heat_job(states, kind)
    return epidemic_job(states // 4, dynamics, kind, seen)


def engine_for(job, paths):
    plan = Plan(parse_job(job))
    workspace = Workspace(plan.design, plan.problem)
    sampling, _ = choose(workspace, plan.job.method, plan._sampling, False, SEED)
    sampling = replace(sampling, paths=sampling.paths if sampling.paths == 1 else paths)
    return engine_of(workspace, sampling, SEED), plan.problem.start


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(what, dynamics, states, seen=None):
    """In a process of its own, where a small job first loads all that is not the model."""
    if what in ("fit", "climb"):
        job = job_of(dynamics, states, "fit", limits.OBSERVED_COLUMNS)
        job |= {"method": {"starts": 1}, "states": False} if what == "climb" else {}
        psml_core.run(job_of(dynamics, 20, "fit") | {"method": {"starts": 1, "budget": 1}})
        started = time.process_time()
        result = psml_core.run(job)
        found = {"verdict": result.verdict.level, "warnings": [w.code for w in result.warnings]}
        return found | {
            "seconds": time.process_time() - started,
            "loglik": result.loglik,
            "peak": peak_mib(),
        }
    job = job_of(dynamics, states, "loglik", seen)
    small = job_of("ode", 4, "loglik") if dynamics == "sir" else job_of(dynamics, 16, "loglik")
    engine, theta = engine_for(small, 8)
    engine.at(theta)
    before, started = peak_mib(), time.process_time()
    engine, theta = engine_for(job, 1000)
    built = time.process_time()
    loglik, seconds = engine.at(theta), [time.process_time() - built]
    found = {
        "compiling": built - started,
        "seconds": time.process_time() - started,
        "loglik": loglik,
    }
    while sum(seconds) < 1:
        started = time.process_time()
        engine.at(theta)
        seconds.append(time.process_time() - started)
    return found | {"each": min(seconds), "peak": peak_mib(), "grown": peak_mib() - before}


def ours(*request):
    """Only the loops are cached, so the model is compiled anew."""
    with tempfile.TemporaryDirectory() as folder:
        loops = Path(tempfile.gettempdir(), "psml-benchmark-loops")
        loops.mkdir(exist_ok=True)
        Path(folder, "loops").symlink_to(loops)
        command = [sys.executable, "-m", "benchmarks.size", json.dumps(request)]
        environment = os.environ | ONE_THREAD | {"PSML_CACHE_DIR": folder}
        return json.loads(subprocess.check_output(command, env=environment))


def theirs(do, **request):
    script = Path(__file__).with_name("size_peers.py")
    given = json.dumps({"do": do, **request}, default=np.ndarray.tolist)
    one_core = ["taskset", "-c", "0"] if shutil.which("taskset") else []
    command = [*one_core, os.environ["PEERS_PYTHON"], script, given]
    return json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))


def growth():
    rows = []
    for dynamics in DYNAMICS:
        # A filter's weights would collapse if it saw all groups, and its pass would end early.
        seen = 200 if dynamics == "ode" else 5
        found = {states: ours("loglik", dynamics, states, seen) for states in (20, 200, 100, 1000)}
        for small, large in ((20, 200), (100, 1000)):
            a, b = found[small], found[large]
            times = f"{a['seconds']:.2f}, {b['seconds']:.2f}", f"{b['seconds'] / a['seconds']:.1f}"
            sizes = f"{a['peak']:.0f}, {b['peak']:.0f}", f"{b['peak'] / a['peak']:.1f}"
            rows.append(
                [
                    dynamics,
                    f"{small}, {large}",
                    *times,
                    *sizes,
                    f"{a['grown']:.0f}, {b['grown']:.0f}",
                ]
            )
    print_table(["Dynamics", "States", "Seconds", "Ratio", "Peak MiB", "Ratio", "MiB added"], rows)


def peers():
    def epidemic(groups, is_noisy=False):
        names = "people", "contacts", "times", "cases"
        known = dict(zip(names, structured.ages(groups, is_noisy), strict=True))
        return known | {"onset": structured.ONSET, "seeded": structured.SEEDED}

    def row(measure, own, other, key="seconds", times=1):
        logliks = f"{own['loglik']:.2f}, {other['loglik']:.2f}"
        mine, peer = own[key], times * other["seconds"]
        return [
            measure,
            f"{mine:.3g}",
            f"{peer:.3g}",
            f"{peer / mine:.2f}",
            logliks,
            own.get("verdict", ""),
        ]

    small, large = ours("loglik", "sir", 3), ours("loglik", "ode", 64)
    print(
        f"Compiling: sir {small['compiling']:.3f} s, the 64-state ODE {large['compiling']:.3f} s\n"
    )
    diffrax = theirs("diffrax_fit", **epidemic(16), start=list(FIRST_GUESS.values()))
    pypomp = theirs("pypomp_pass", **epidemic(8, True), theta=EPIDEMIC, step=structured.STEP)
    chain = dict(
        zip(("rates", "push", "start", "seen", "values"), structured.heat(100), strict=True)
    )
    statsmodels = theirs("statsmodels_loglik", **chain, noise=HEAT["sigma"], sd=HEAT["s"])
    rows = [
        row("The 64-state ODE's fit; diffrax", ours("fit", "ode", 64), diffrax),
        row("The same from one start, with no states", ours("climb", "ode", 64), diffrax),
        row("A pass of 1,000 paths with jumps; pypomp", ours("loglik", "jump", 32), pypomp, "each"),
        row("That model's fit; 100 of pypomp's passes", ours("fit", "jump", 32), pypomp, times=100),
        row("A Kalman likelihood; statsmodels", ours("loglik", "linear", 100), statsmodels, "each"),
    ]
    print_table(["Measure", "psml", "Peer", "Times faster", "Log-likelihoods", "Verdict"], rows)
    print(f"statsmodels' filter alone, with its matrices given: {statsmodels['filter']:.3g} s\n")


def fits():
    sizes = {
        "ode": (64, 200, 1000),
        "linear": (20, 100, 300),
        "diffusion": (16, 32, 64),
        "jump": (16, 32, 64),
    }
    found = ((dynamics, n, ours("fit", dynamics, n)) for dynamics in sizes for n in sizes[dynamics])
    print_table(
        ["Dynamics", "States", "Seconds", "Peak MiB", "Verdict", "Warnings"],
        (
            [
                name,
                n,
                f"{x['seconds']:.1f}",
                round(x["peak"]),
                x["verdict"],
                ", ".join(x["warnings"]),
            ]
            for name, n, x in found
        ),
    )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):
        print(json.dumps(measured(*json.loads(sys.argv[1]))))
    else:
        parts = {"growth": growth, "peers": peers, "fits": fits}
        print_machine()
        for name in arguments(__doc__).only or parts:
            parts[name]()
