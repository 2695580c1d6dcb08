"""Weighted paths, summed up as a mean and a central band."""

from collections.abc import Iterable

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.problem.by_label import LabelTotals
from psml_core.results.records import Band


def band(values: Floats, level: float, weights: Floats | None = None) -> Floats:
    """Return (mean, low, high) for each quantity, from values of shape (paths, quantities)."""
    if weights is not None:
        values, weights = values[weights > 0], weights[weights > 0]
    tails = [(1 - level) / 2, (1 + level) / 2]
    ends = np.quantile(values, tails, axis=0, weights=weights, method="inverted_cdf")
    # About the first path, so that a state that all paths share comes out exactly.
    mean = values[0] + np.average(values - values[0], axis=0, weights=weights)
    return np.vstack([mean, ends])


def named_bands(names: Iterable[str], bands: Floats) -> dict[str, Band]:
    """Return a `Band` for each named quantity, from an array of shape (rows, 3, quantities)."""
    return {
        name: Band(mean=nullable(mean), low=nullable(low), high=nullable(high))
        for name, (mean, low, high) in zip(names, bands.T, strict=False)
    }


def named_totals(**fields: tuple[LabelTotals, Floats]) -> dict[str, dict[str, Band]]:
    """Return a table's `totals`, from each field's bands, among which those come last."""
    return {
        field: named_bands(totals.places, bands[:, :, -len(totals.places) :])
        for field, (totals, bands) in fields.items()
        if totals.places
    }
