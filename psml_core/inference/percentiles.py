"""What a bootstrap's replicates say, and when not to believe it."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from psml_core.arrays import Floats, named_matrix
from psml_core.errors import quote
from psml_core.inference.profiles.points import Bracket
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Histogram, Interval, Replicates

_LOPSIDED = 0.8
# An end must be this share of its usual number of standard errors out, by the likelihood ratio.
_FAR_ENOUGH = 0.8


class SamplingSpread:
    """`replicates` has the successful replicates' values, by name."""

    def __init__(self, replicates: dict[str, Floats]) -> None:
        self._all = replicates
        self._usable = {n: x for n, x in replicates.items() if len(x) > 1 and np.isfinite(x).all()}

    def intervals(self, level: float) -> dict[str, Interval | None]:
        found = {name: percentile_interval(x, level) for name, x in self._usable.items()}
        return {name: found.get(name) for name in self._all}

    def standard_errors(self) -> dict[str, float | None]:
        found = {name: _standard_deviation(x) for name, x in self._usable.items()}
        return {name: found.get(name) for name in self._all}

    def correlations(self) -> dict[str, dict[str, float | None]]:
        scaled = [x / (np.abs(x).max(initial=0) or 1) for x in self._all.values()]
        found = np.full((len(scaled), len(scaled)), np.corrcoef(scaled) if self._usable else np.nan)
        return named_matrix(list(self._all), found)

    def histograms(self, level: float) -> dict[str, Histogram]:
        return {name: _histogram(x, level) for name, x in self._usable.items()}

    def warnings(self, estimates: dict[str, float | None]) -> Iterator[Notice]:
        for name, values in self._all.items():
            if len(values) > 1 and name not in self._usable:
                yield catalogue.UNDEFINED_DERIVED(name=quote(name))
        yield from _shape_warnings(self._usable, estimates)


def percentile_interval(values: Floats, level: float) -> tuple[float, float]:
    # The k-th of B sorted values leaves k / (B + 1) below it, which keeps the level for small B.
    tail = (1 - level) / 2
    low, high = np.quantile(values, [tail, 1 - tail], method="weibull").tolist()
    return low, high


def _standard_deviation(values: Floats) -> float:
    size = np.abs(values).max() or 1.0
    return float(size * (values / size).std(ddof=1))


def _histogram(values: Floats, level: float) -> Histogram:
    """Return a histogram of little more than the interval, so that outliers do not squash it."""
    low, high = percentile_interval(values, level)
    count = int(np.clip(np.sqrt(len(values)), 12, 60)) + 1
    if logarithmic := 0 < 10 * low < high:
        edges = np.geomspace(max(values.min(), low / 2), min(values.max(), 2 * high), count)
    else:
        margin = (high - low) / 2
        edges = np.linspace(
            max(values.min(), low - margin), min(values.max(), high + margin), count
        )
    counts, _ = np.histogram(values, edges)
    return Histogram(
        edges=edges.tolist(),
        counts=counts.tolist(),
        logarithmic=logarithmic,
        outside=len(values) - counts.sum(),
    )


def count_warnings(counts: Replicates, level: float, unconverged: int) -> Iterator[Notice]:
    if counts.failed:
        cause = next(iter(counts.failures)).rstrip(".")
        yield catalogue.REPLICATES_FAILED(
            count=counts.failed, requested=counts.requested, cause=cause
        )
    if unconverged:
        yield catalogue.REPLICATES_NOT_CONVERGED(count=unconverged, requested=counts.requested)
    if (counts.succeeded + 1) * (1 - level) / 2 < 2.4:
        enough = 50 / (1 - level)
        yield catalogue.FEW_REPLICATES(count=counts.succeeded, percent=100 * level, enough=enough)


def too_short(
    intervals: Mapping[str, Interval | None],
    profiles: Mapping[str, tuple[Bracket, Bracket]],
    level: float,
    replicates: int,
) -> Iterator[Notice]:
    """Warn where values beyond an interval fit the real data about as well as those inside it."""
    tail, usual = (1 - level) / 2, float(ndtri((1 + level) / 2))
    noise = math.sqrt(2 * math.pi * tail * (1 - tail) / max(replicates, 1)) * math.exp(usual**2 / 2)
    least = min(_FAR_ENOUGH * usual, usual - 2.5 * noise)
    found = [
        quote(name)
        for name, brackets in profiles.items()
        for end, bracket, side in zip(intervals[name] or (), brackets, (-1, 1), strict=False)
        if end is not None and _distance(bracket, end, side) < least
    ]
    if found:
        yield catalogue.PERCENTILES_TOO_SHORT(names=", ".join(dict.fromkeys(found)))


def _distance(bracket: Bracket, value: float, side: int) -> float:
    """Return the root of the likelihood ratio at `value`, or infinity past the last point."""
    points = [
        (side * p.value, p.loglik, p.loglik_se) for p in bracket.points if p.loglik is not None
    ]
    if len(points) < 2 or side * value >= points[-1][0]:
        return math.inf
    values, logliks, errors = np.array(sorted(points)).T
    falls = logliks.max() - logliks + np.hypot(errors, errors[0])
    return float(np.interp(side * value, values, np.sqrt(2 * falls)))


def _shape_warnings(
    replicates: dict[str, Floats], estimates: dict[str, float | None]
) -> Iterator[Notice]:
    lopsided, wild = [], []
    for name, values in replicates.items():
        if len(values) < 20 or (estimate := estimates[name]) is None:
            continue
        if max((values > estimate).mean(), (values < estimate).mean()) > _LOPSIDED:
            lopsided.append(quote(name))
        low, high = percentile_interval(values, 0.95)
        if _standard_deviation(values) > high - low:
            wild.append(quote(name))
    if lopsided:
        yield catalogue.BIASED_REPLICATES(share=_LOPSIDED, names=", ".join(lopsided))
    if wild:
        yield catalogue.HEAVY_TAILS(names=", ".join(wild))
