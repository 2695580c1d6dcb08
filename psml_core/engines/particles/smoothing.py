"""The states given all the data, by handing each path's final weight back to its ancestors.

Far back, few ancestors are left. There the weights come from a nearer gap instead: data that far
ahead say little, and the guide has already allowed for them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.states import FilteredGap, WeightedSample

_FEWEST_ANCESTORS = 0.05
_SHORTEST_LAG = 5


def smoothed_samples(arrivals: Iterable[FilteredGap | None]) -> Iterator[WeightedSample | None]:
    """Yield a sample for each gap.

    Where the paths died out, yield None between the known states on either side.
    """
    stretch: list[FilteredGap] = []
    for arrival in arrivals:
        if arrival is None:
            yield from [None] * (len(stretch) + 1)
            stretch = []
            continue
        if arrival.is_fresh:
            yield from _smooth(stretch)
            stretch = []
        stretch.append(arrival)
    yield from _smooth(stretch)


def _smooth(stretch: list[FilteredGap]) -> list[WeightedSample]:
    samples: list[WeightedSample] = []
    source = len(stretch) - 1
    for gap in reversed(range(len(stretch))):
        arrival = stretch[gap]
        weights = _handed_back(arrival, samples[-1].weights) if samples else arrival.sample.weights
        is_thin = (weights @ weights) * len(weights) * _FEWEST_ANCESTORS > 1
        if is_thin and source - gap > 2 * _SHORTEST_LAG:
            source = (source + gap) // 2
            weights = stretch[source].sample.weights
            for between in reversed(stretch[gap:source]):
                weights = _handed_back(between, weights)
        samples.append(replace(arrival.sample, weights=weights))
    return samples[::-1]


def _handed_back(arrival: FilteredGap, later: Floats) -> Floats:
    if arrival.parents is None:
        return later
    return np.bincount(arrival.parents, later, len(later)).astype(float)
