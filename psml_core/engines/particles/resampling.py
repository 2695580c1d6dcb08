"""Systematic resampling in sorted order.

A small change of the weights then swaps a path only for a close neighbour, which keeps the jumps
in the likelihood surface small. Paths are arrays of packs by states by lanes.
"""

import math

from psml_core.arrays import Floats, Indices
from psml_core.codegen.call import compiled
from psml_core.codegen.routine import LANES

PACK_BITS = LANES.bit_length() - 1
LANE_MASK = LANES - 1


@compiled
def sort_paths(
    paths: Floats, state: int, weights: Floats, order: Indices, buckets: Indices, scratch: Indices
) -> None:
    """Fill `order` with the paths by one state, to within a small part of its weighted spread.

    A counting sort takes linear time, and any order leaves the resampling unbiased.
    """
    alive = 0
    while weights[alive] == 0:
        alive += 1
    pivot = paths[alive >> PACK_BITS, state, alive & LANE_MASK]
    mass = mean = square = 0.0
    for j in range(len(order)):
        value = paths[j >> PACK_BITS, state, j & LANE_MASK] - pivot if weights[j] > 0 else 0.0
        mass += weights[j]
        mean += weights[j] * value
        square += weights[j] * value * value
    mean /= mass
    middle, top = len(buckets) / 2, len(buckets) - 2.0
    per_unit = middle / (3 * math.sqrt(square / mass - mean * mean))
    for bucket in range(len(buckets)):
        buckets[bucket] = 0
    for j in range(len(order)):
        place = middle + per_unit * (paths[j >> PACK_BITS, state, j & LANE_MASK] - (pivot + mean))
        scratch[j] = int(min(place if place > 0 else 0.0, top))
        buckets[scratch[j] + 1] += 1
    filled = 0
    for bucket in range(len(buckets)):
        filled += buckets[bucket]
        buckets[bucket] = filled
    for j in range(len(order)):
        order[buckets[scratch[j]]] = j
        buckets[scratch[j]] += 1


@compiled
def choose_parents(
    weights: Floats, order: Indices, uniform: float, mass: float, parents: Indices
) -> None:
    """`parents` has a place for every lane, and one to spare."""
    count = len(order)
    for j in range(len(parents)):
        parents[j] = 0
    # Mark where each path's offspring begin; this has no branch to mispredict.
    reached, per_mass, spare = uniform, count / mass, len(parents) - 1
    for rank in range(count):
        weight = weights[order[rank]]
        parents[int(reached) if weight > 0 and reached < count else spare] = rank
        reached += weight * per_mass
    rank = 0
    for j in range(spare):
        rank = max(rank, parents[j])
        parents[j] = order[rank]


@compiled
def copy_parents(source: Floats, parents: Indices, paths: Floats) -> None:
    for pack in range(paths.shape[0]):
        for state in range(paths.shape[1]):
            for lane in range(LANES):
                parent = parents[pack * LANES + lane]
                paths[pack, state, lane] = source[parent >> PACK_BITS, state, parent & LANE_MASK]
