"""The guided sampler's precision, and `auto` on the paper's studies and from poor starts.

python -m benchmarks.auto [spread] [STUDY] [starts-STUDY], for the studies in KEYS
"""

from collections import Counter
from functools import partial

import numpy as np

import psml_core
from benchmarks.common import arguments, in_parallel, joined, print_table, rmse
from benchmarks.designs import CWD_TRUTH, LORENZ_TRUTH, STUDIES, lorenz_data
from benchmarks.jump_process import cwd_mle

KEYS = ["ou", "lorenz-fine", "cwd-counts"]
# Warnings that tell a user to doubt that the optimum was found.
DOUBTS = {"not_converged", "lone_optimum", "several_optima", "at_bound", "ran_off"}


def starting_at(study, values):
    return {name: {"start": value} for name, value in zip(study.names, values, strict=True)}


def spread_rows():
    """The median over 10 data sets of the sd over 32 seeds, at the true parameters, with J = 48."""
    parameters = starting_at(STUDIES["lorenz"], LORENZ_TRUTH)
    for gap, substeps, seen in [(0.05, 10, 3), (0.25, 50, 3), (0.1, 20, 1)]:
        spreads = {"mbb": [], "guided": []}
        for number in range(10):
            frame = lorenz_data(np.random.default_rng(number), substeps, gap)
            for name, found in spreads.items():
                result = psml_core.loglik(
                    "lorenz63",
                    frame[["t", *frame.columns[:seen]]],
                    time="t",
                    initial={"X2": -10, "X3": 30},
                    parameters=parameters,
                    method={"name": name, "paths": 48, "substeps": substeps},
                    repeats=32,
                    seed=number,
                )
                found.append(np.std(result.logliks, ddof=1))
        medians = [f"{np.median(found):.2g}" for found in spreads.values()]
        yield f"gaps {gap}, M = {substeps}, {seen} of 3 observed", *medians


def fit(key, number):
    study = STUDIES[key]
    return psml_core.fit(study.model, study.data(number), seed=number, **study.options)


def exact_estimate(number):
    return cwd_mle(STUDIES["cwd-counts"].data(number))


def study_rows(key, options):
    study = STUDIES[key]
    results = in_parallel(partial(fit, key), range(options.sets), options.workers)
    errors = np.array([study.errors(study.data(n), result) for n, result in enumerate(results)])
    methods = [result.method for result in results]
    yield "RMSE", joined(rmse(errors))
    yield "Median abs. error", joined(np.median(abs(errors), axis=0))
    if key == "cwd-counts":
        exact = np.array(in_parallel(exact_estimate, range(options.sets), options.workers))
        yield "The same, of the exact MLE", joined(np.median(abs(exact - CWD_TRUTH), axis=0))
        distance = np.median(abs(errors + CWD_TRUTH - exact), axis=0)
        yield "Median distance from the exact MLE", joined(distance)
    yield "Samplers", dict(Counter(method.name for method in methods))
    yield "Median J, M", joined(np.median([(m.paths, m.substeps) for m in methods], axis=0), "g")
    yield "Median seconds", f"{np.median([result.timing.compute_s for result in results]):.1f}"
    yield "Warnings", dict(Counter(c for r in results for c in {w.code for w in r.warnings}))


def refit(key, number):
    """The first data set again, from starts that are wrong by up to five times either way."""
    study, frame = STUDIES[key], STUDIES[key].data(0)
    factors = 5 ** np.random.default_rng(number).uniform(-1, 1, len(study.names))
    parameters = starting_at(study, study.reference(frame) * factors)
    return psml_core.fit(study.model, frame, seed=number, parameters=parameters, **study.options)


def start_rows(key, options):
    results = in_parallel(partial(refit, key), range(options.sets), options.workers)
    estimates = np.array([list(result.estimates.values()) for result in results])
    middle = np.median(estimates, axis=0)
    same = (np.abs(estimates / middle - 1) < 0.05).all(axis=1)
    warned = np.array([bool(DOUBTS & {w.code for w in r.warnings}) for r in results])
    yield "Every estimate within 5% of the median", f"{same.sum()} of {len(same)}"
    yield "The others, with a warning", f"{warned[~same].sum()} of {(~same).sum()}"
    yield "Median estimates", joined(middle)


def main():
    options = arguments(__doc__)
    for part in options.only or ["spread", *KEYS, *(f"starts-{key}" for key in KEYS)]:
        if part == "spread":
            print_table(["Lorenz", "mbb", "guided"], spread_rows())
        elif part.startswith("starts-"):
            print_table([part, ""], start_rows(part.removeprefix("starts-"), options))
        else:
            print_table([part, ""], study_rows(part, options))


if __name__ == "__main__":
    main()
