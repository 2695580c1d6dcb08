"""How often 95% intervals hold the truth: python -m benchmarks.coverage [STUDY ...]"""

from functools import partial

import numpy as np

import psml_core
from benchmarks.common import arguments, in_parallel, joined, print_table
from benchmarks.designs import CWD_TRUTH, OU_TRUTH, STUDIES
from benchmarks.jump_process import cwd_profile_falls

REPLICATES = 99
# `auto` keeps a J and an M that it is given, which bounds the cost of 20,000 refits.
BOUNDED = {"paths": 128, "substeps": 12}
CASES = {
    "ou": (OU_TRUTH, {}),
    "cwd-counts": (CWD_TRUTH, BOUNDED),
}
DOUBTS = {"weakly_identified", "several_optima", "biased_replicates", "profile_unreliable"}


def analyse(key, number):
    """By kind of interval: each parameter's ends, and whether a warning cast doubt on them."""
    study = STUDIES[key]
    options = study.options | {"method": CASES[key][1], "seed": number, "states": False}
    resampled = psml_core.bootstrap(
        study.model, study.data(number), replicates=REPLICATES, **options
    )
    profiled = psml_core.profile(study.model, study.data(number), **options)
    estimates, errors = (
        np.array([found[name] for name in study.names], dtype=float)
        for found in (profiled.estimates, profiled.standard_errors)
    )

    def ends(result):
        found = np.array([result.intervals[name] or (0, 0) for name in study.names], dtype=float)
        return np.where(np.isnan(found), [-np.inf, np.inf], found)

    def warned(result):
        return bool(DOUBTS & {warning.code for warning in result.warnings})

    return estimates, {
        "Bootstrap percentiles": (ends(resampled), warned(resampled)),
        "± 1.96 standard errors": (
            estimates[:, None] + np.outer(errors, [-1.96, 1.96]),
            warned(profiled),
        ),
        "Profile": (ends(profiled), warned(profiled)),
    }


def exactly_covered(number):
    return cwd_profile_falls(STUDIES["cwd-counts"].data(number), CWD_TRUTH) < 1.96**2 / 2


def rows(key, options):
    """An interval that is missing counts as a miss."""
    truth, found = (
        CASES[key][0],
        in_parallel(partial(analyse, key), range(options.sets), options.workers),
    )
    for kind in found[0][1]:
        ends, warned = (np.array(x) for x in zip(*(one[kind] for _, one in found), strict=True))
        low, high = ends[:, :, 0], ends[:, :, 1]
        covered = (low <= truth) & (truth <= high)
        shares = [covered, low > truth, high < truth, covered[~warned], np.isinf(high)]
        yield kind, *(joined(100 * x.mean(axis=0), ".1f") for x in shares), warned.sum()
    if key == "cwd-counts":
        covered = in_parallel(exactly_covered, range(options.sets), options.workers)
        yield "The jump process's exact profile", joined(100 * np.mean(covered, axis=0), ".1f")
    estimates = np.array([estimates for estimates, _ in found])
    yield "Estimates above the truth", joined(100 * (estimates > truth).mean(axis=0), ".0f")


def main():
    options = arguments(__doc__, sets=200)
    headers = ["Covers, %", "Too high", "Too low", "Covers if unwarned", "Open above", "Warned"]
    for key in options.only or CASES:
        print_table([key, *headers], rows(key, options))


if __name__ == "__main__":
    main()
