"""A NONMEM data set's infusions, as a covariate that adds to each compartment's drift."""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.data.dosing import Dosing
from psml_core.problem.curve import Curve
from psml_core.problem.timeline import instants


@dataclass(frozen=True)
class Rate(Curve):
    """It is zero before a series' first knot and after its last, so it covers every time."""

    def at(self, series: Integers, time: Floats) -> Floats:
        before = np.searchsorted(self.knots, instants(self.series[series], time), "right")
        return np.asarray(np.append(0, self.values)[before])


def infusion_names(dosing: Dosing | None) -> dict[str, int]:
    """Return the covariates' names, and the compartment of each."""
    if dosing is None:
        return {}
    return {f"CMT{c + 1}_RATE": c for c in dosing.compartments if dosing.infusions(c).rows.size}


def infusion_rate(dosing: Dosing, compartment: int) -> Rate:
    doses = dosing.infusions(compartment)
    series, rates = dosing.series[doses.rows], dosing.records.rate[doses.rows]
    moments = instants(np.tile(series, 2), np.append(doses.times, doses.ends))
    knots, places = np.unique(moments, return_inverse=True)
    signs = np.repeat([1.0, -1.0], len(rates))
    running, total = (np.cumsum(np.bincount(places, signs * x)) for x in (1, np.tile(rates, 2)))
    # Rounding must not leave a trickle once all have ended.
    values = np.where(running > 0, total, 0)
    return Rate(knots, values, np.arange(dosing.series[-1] + 1), is_linear=False)
