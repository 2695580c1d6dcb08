"""What a bootstrap's replicates say, and when not to believe it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from psml_core.arrays import Floats, named_matrix
from psml_core.errors import quote
from psml_core.result import Histogram, Notice, Replicates

_LOPSIDED = 0.8


class SamplingSpread:
    """`replicates` has the successful replicates' values, by name."""

    def __init__(self, replicates: dict[str, Floats]) -> None:
        self._all = replicates
        self._usable = {n: x for n, x in replicates.items() if len(x) > 1 and np.isfinite(x).all()}

    def summary(self, level: float) -> dict[str, Any]:
        """Fields of a Result."""
        unknown, usable = dict.fromkeys(self._all), self._usable.items()
        scaled = [x / (np.abs(x).max(initial=0) or 1) for x in self._all.values()]
        correlations = np.full((len(scaled), len(scaled)), np.nan)
        if usable:
            correlations[:] = np.corrcoef(scaled)
        return {
            "level": level,
            "intervals": unknown | {name: percentile_interval(x, level) for name, x in usable},
            "standard_errors": unknown | {name: _standard_deviation(x) for name, x in usable},
            "correlations": named_matrix(list(self._all), correlations),
            "histograms": {name: _histogram(x, level).model_dump() for name, x in usable},
        }

    def warnings(self, estimates: dict[str, float | None]) -> Iterator[Notice]:
        for name, values in self._all.items():
            if len(values) > 1 and name not in self._usable:
                yield Notice(
                    code="undefined_derived",
                    message=f"{quote(name)} is not finite in some replicates, so it has no "
                    "interval. Bound the parameters that it depends on.",
                )
        yield from _shape_warnings(self._usable, estimates)


def percentile_interval(values: Floats, level: float) -> list[float]:
    # The k-th of B sorted values leaves k / (B + 1) below it, which keeps the level for small B.
    tail = (1 - level) / 2
    return [float(x) for x in np.quantile(values, [tail, 1 - tail], method="weibull")]


def _standard_deviation(values: Floats) -> float:
    size = np.abs(values).max() or 1.0
    return float(size * (values / size).std(ddof=1))


def _histogram(values: Floats, level: float) -> Histogram:
    """A little wider than the interval; a few wild replicates would leave a single bar."""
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
        reason = next(iter(counts.failures))
        yield Notice(
            code="replicates_failed",
            message=f"{counts.failed} of {counts.requested} replicates failed, most often because "
            f"{reason.rstrip('.')}. The intervals describe only the others, and may be too narrow. "
            "Try more paths or substeps.",
        )
    if unconverged:
        yield Notice(
            code="replicates_not_converged",
            message=f"{unconverged} of {counts.requested} replicates stopped before converging; "
            "the intervals use where they stopped. If they are many, use more paths, or raise "
            "method.max_evaluations.",
        )
    if (counts.succeeded + 1) * (1 - level) / 2 < 2.4:
        yield Notice(
            code="few_replicates",
            message=f"{counts.succeeded} replicates are too few to place the ends of a "
            f"{100 * level:g}% interval. Use {50 / (1 - level):.0f} or more for publication.",
        )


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
        yield Notice(
            code="biased_replicates",
            message=f"Over {_LOPSIDED:.0%} of the replicates fall on one side of the estimate of "
            f"{', '.join(lopsided)}. The estimator is biased there, so the interval covers the "
            'truth less often than it says. Use the kind "profile", and no penalty.',
        )
    if wild:
        yield Notice(
            code="heavy_tails",
            message=f"A few extreme replicates dominate the standard error of {', '.join(wild)}. "
            "Report the interval instead.",
        )
