"""Say where a likelihood is zero, and what to try."""

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.estimate import ZeroLikelihoodError
from psml_core.likelihood.filter import Likelihood


def require_positive(likelihood: Likelihood, theta: Floats) -> None:
    if likelihood.at(theta) == -np.inf:
        reason = explain_zero(likelihood)
        raise ZeroLikelihoodError(f"the likelihood is zero at the starting values{reason}")


def explain_zero(likelihood: Likelihood) -> str:
    """The end of a sentence about the last evaluation, which was zero."""
    grid, timeline, paths = likelihood.grid, likelihood.data.timeline, likelihood.sampling.paths
    gap = int(np.argmax(likelihood.by_gap("largest") == -np.inf))
    end = int(grid.ends[gap])
    start = int(timeline.firsts[grid.series[gap]] if grid.opens_series[gap] else grid.ends[gap - 1])
    place = f"between {timeline.when(start)} and {timeline.when(end)}"
    if timeline.time[start] == timeline.time[end]:
        place = f"at {timeline.when(end)}"
    if likelihood.by_gap("paths_lost")[gap] == paths:
        reason = (
            f"all {paths} paths blew up or left the model's domain (such as the root or log of a "
            "negative number, or a negative variance or sd). Try other starting values, more "
            "substeps, bounds on the parameters, or listing states under nonnegative"
        )
    else:
        reason = (
            f"none of the {paths} paths could give what was observed, as when a population has "
            "died out or a state has no noise left. Try other starting or initial values, more "
            'paths, the method "auto", or an error that allows for more noise'
        )
    if any(warning.code == "exact_counts" for warning in likelihood.data.warnings):
        reason += '. Counts need the error "rounded" rather than "exact"'
    return f",{timeline.within(end)} {place} ({timeline.where(end)}): {reason}."
