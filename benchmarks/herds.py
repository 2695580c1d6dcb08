"""Coverage on the two small herds, with jump dynamics: python -m benchmarks.herds

An interval holds the truth just when the test at the truth accepts. So coverage needs no interval,
and one replicate for each data set gives the cutoff when they are pooled (Giacomini, Politis &
White 2013). Widths come from the first sixteenth's whole profiles, read at that cutoff. The part
`whole` runs calibrated jobs as a user would, on the first hundredth.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import psml_core
from benchmarks.common import arguments, in_parallel, joined, plan_of, print_table
from benchmarks.designs import CWD_TRUTH, DYING, HERDS, STUDIES
from psml_core.engines.choose import engine_of
from psml_core.errors import FitError
from psml_core.inference.maximum import coordinates_for, refit
from psml_core.inference.profiles.adjustment import plain_cutoff
from psml_core.inference.profiles.constrained import ConstrainedFit
from psml_core.inference.profiles.profiler import Profiler
from psml_core.inference.replicates import replicate_steps, simulate_replicate
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping

STUDY = STUDIES["cwd-counts"]
OPTIONS = STUDY.options | {
    "dynamics": "jump",
    "derived": {"R0": f"{HERDS['A'][0]}*beta/(mu + {DYING})"},
    "states": False,
}
NAMES = ("beta", "mu", "R0")
TRUTH = (*CWD_TRUTH, HERDS["A"][0] * CWD_TRUTH[0] / (CWD_TRUTH[1] + DYING))
SUMMED = Sampling("summed", 1, Stepping(1, doublings=0), resample=False, is_rough=True)
# Roughly that of a typical data set, in logarithms. It only helps the optimiser along.
CURVATURE = np.array([[20.0, 14.0], [14.0, 16.0]])
FAR_START = np.array([0.08, 0.1])
# The runs are long, so what they find is kept, and a run that was cut off goes on.
KEPT = Path(".cache/herds")


def kept(function, number):
    path = KEPT / f"{function.__name__}-{number}.json"
    if not path.exists():
        found = json.dumps(function(number))
        KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(found)
    return json.loads(path.read_text())


@np.errstate(all="ignore")
def tests(number):
    """For each quantity: the likelihood ratio at the truth, and that of one replicate."""
    plan, truth, seed = (
        plan_of("cwd", STUDY.data(number), OPTIONS),
        np.array(CWD_TRUTH),
        Seed(number),
    )
    real = Workspace(plan.design, plan.problem)
    ends = [refit(real, SUMMED, start, CURVATURE, seed, None).theta for start in (truth, FAR_START)]
    loglik = engine_of(real, SUMMED, seed).at
    top, found = max(map(loglik, ends)), []
    for k, (name, value) in enumerate(zip(NAMES, TRUTH, strict=True)):
        fit = ConstrainedFit(
            plan.problem, coordinates_for(plan.problem, SUMMED), name, truth, CURVATURE
        )
        held = fit.climb(real, SUMMED, fit.scale.of(value), truth, seed, None)
        theta = np.array(held.theta)
        ratio = max(top - loglik(theta), 0) + fit.shortfall(held)
        stepping, *_ = replicate_steps(real, plan.job.method, SUMMED, theta, child(seed, k, 0))
        try:
            data, _ = simulate_replicate(real, stepping, theta, child(seed, k, 1))
            profiler = Profiler(fit, replace(real, data=data), SUMMED, None)
            found.append(
                (ratio, profiler.likelihood_ratio(fit.scale.of(held.value), theta, seed)[0])
            )
        except FitError:
            found.append((ratio, np.nan))
    return found


def profiles(number):
    """Each one's values, and how far it has fallen there."""
    options = OPTIONS | {"method": {"starts": 2}, "seed": number}
    result = psml_core.profile("cwd", STUDY.data(number), points=9, **options)
    found = [result.profiles[name] for name in NAMES]
    return [(p.value, [np.inf if x is None else p.maximum - x for x in p.smoothed]) for p in found]


def whole(number):
    """For β: the interval, and its two cutoffs."""
    options = OPTIONS | {"method": {"starts": 2}, "seed": number}
    result = psml_core.profile(
        "cwd", STUDY.data(number), of="beta", points=11, calibrate=39, **options
    )
    return result.intervals["beta"], [
        end and end.cutoff for end in result.profiles["beta"].calibration
    ]


def ends(values, falls, cutoff):
    """An open end is 0 or infinity, and so are both of a profile that failed."""
    known = np.isfinite(falls)
    if not known.any():
        return 0, np.inf
    values, roots = np.array(values)[known], np.sqrt(np.clip(falls, 0, 50))[known]
    first, last = np.flatnonzero(roots <= np.sqrt(cutoff))[[0, -1]]

    def crossing(inside, outside):
        return np.interp(np.sqrt(cutoff), roots[[inside, outside]], values[[inside, outside]])

    low = crossing(first, first - 1) if first else 0
    return low, crossing(last, last + 1) if last + 1 < len(values) else np.inf


def rows(options):
    def gathered(function, sets):
        return in_parallel(partial(kept, function), range(sets), options.workers)

    real, simulated = np.array(gathered(tests, options.sets)).T
    curves = gathered(profiles, options.sets // 16)
    for name, cutoffs in (
        ("χ²", np.full(len(NAMES), plain_cutoff(0.95))),
        ("Calibrated", np.nanquantile(simulated, 0.95, axis=1)),
    ):
        found = np.array(
            [[ends(*p, c) for p, c in zip(one, cutoffs, strict=True)] for one in curves]
        )
        low, high = found.T
        yield (
            name,
            joined(cutoffs, ".2f"),
            joined(100 * (real <= cutoffs[:, None]).mean(axis=1), ".1f"),
            joined(np.median(high - low, axis=1)),
            joined(100 * ((low == 0) | np.isinf(high)).mean(axis=1), ".0f"),
        )
    yield "Replicates that failed", joined(np.isnan(simulated).sum(axis=1), "d")


def whole_rows(options):
    numbers = range(max(options.sets // 100, 1))
    for number, (interval, cutoffs) in enumerate(
        in_parallel(partial(kept, whole), numbers, options.workers)
    ):
        yield number, interval, cutoffs, f"{kept(tests, number)[0][0]:.2f}"


def main():
    options = arguments(__doc__, sets=400)
    if "whole" in options.only:
        print_table(
            ["Data set", "Interval for β", "Cutoffs", "Ratio at the truth"], whole_rows(options)
        )
    else:
        print_table(
            [", ".join(NAMES), "Cutoff", "Covers, %", "Median width", "Open, %"], rows(options)
        )


if __name__ == "__main__":
    main()
