"""The point-mass filter's loop: weigh the nodes, lay the next grid, and spread them onto it."""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.engines.point_mass.routines import NodeBuffers, SpreadBuffers
from psml_core.kernels.buffers import WeightBuffers
from psml_core.problem.grid import LENGTH, STEP_FIELDS

_LENGTH = STEP_FIELDS.index(LENGTH)
# In spacings. The sum of a narrower normal law over the nodes would miss 1 by more than 1e-5, so it
# is widened. A finer grid shows what that costs.
_LEAST_SD = 0.8
# The relative width of a grid that rounding still leaves distinct nodes.
_LEAST_SPAN = 1e-11
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Mesh(NamedTuple):
    """The kernels' addresses, the problem's tables, and arrays with a value for each node."""

    predict: int
    weigh: int
    spread: int
    exponential: int
    logarithm: int
    theta: Floats
    rows: Floats
    steps: Floats
    first_step: Integers
    # Gaps by states: the exact values before each gap, and at its end.
    before: Floats
    after: Floats
    # The spacing in sds; the log of the share of the weight that is let go; and whether the nodes
    # are evenly spaced in the square root, which suits a variance or a count near zero.
    spacing: float
    depth: float
    in_roots: bool
    nodes: Floats
    log_weights: Floats
    weights: Floats
    means: Floats
    sds: Floats
    log_widths: Floats
    sources: Floats
    largest: Floats
    scratch: Floats
    # By gap, its log-likelihood. And in all, the packs of nodes laid and the densities added.
    logliks: Floats
    counts: Integers


@compiled
def filter_gaps(mesh: Mesh, first: int, stop: int, count: int) -> int:
    """Cross these gaps of one series from `count` nodes. Returns how many are left, or 0."""
    for gap in range(first, stop):
        loglik = 0.0
        for step in range(mesh.first_step[gap], mesh.first_step[gap + 1]):
            if mesh.steps[step, _LENGTH] > 0:
                _call(mesh, mesh.predict, gap, step, mesh.before, count)
                loglik += _normalise(mesh, count)
                count = _spread(mesh, count) if loglik > -np.inf else 0
            if count == 0:
                break
        if count:
            _call(mesh, mesh.weigh, gap, 0, mesh.after, count)
            loglik += _normalise(mesh, count)
        mesh.logliks[gap] = loglik if count else -np.inf
        if mesh.logliks[gap] == -np.inf:
            return 0
    return count


@compiled
def _call(mesh: Mesh, kernel: int, gap: int, step: int, known: Floats, count: int) -> None:
    buffers = NodeBuffers(
        theta=row_address(mesh.theta, 0),
        row=row_address(mesh.rows, gap),
        steps=row_address(mesh.steps, step),
        scratch=row_address(mesh.scratch, 0),
        known=row_address(known, gap),
        nodes=row_address(mesh.nodes, 0),
        log_weights=row_address(mesh.log_weights, 0),
        means=row_address(mesh.means, 0),
        sds=row_address(mesh.sds, 0),
        log_widths=row_address(mesh.log_widths, 0),
    )
    call_kernel(kernel, count // LANES, 1, buffers)


@compiled
def _normalise(mesh: Mesh, count: int) -> float:
    """Make the weights sum to 1, and return the log of what they summed to."""
    log_weights, largest, mass = mesh.log_weights, -np.inf, 0.0
    for i in range(count):
        log_weights[i] = log_weights[i] if log_weights[i] < np.inf else -np.inf
        largest = max(largest, log_weights[i])
    if largest == -np.inf:
        return largest
    mesh.largest[0] = largest
    buffers = WeightBuffers(
        log_weights=row_address(log_weights, 0),
        largest=row_address(mesh.largest, 0),
        weights=row_address(mesh.weights, 0),
    )
    call_kernel(mesh.exponential, count // LANES, 0, buffers)
    for i in range(count):
        mass += mesh.weights[i]
    log_mass, share = largest + math.log(mass), 1 / mass
    for i in range(count):
        mesh.weights[i] *= share
        log_weights[i] -= log_mass
    return log_mass


@compiled
def _on_scale(x: float, in_roots: bool) -> float:
    return math.copysign(math.sqrt(abs(x)), x) if in_roots else x


@compiled
def _spread(mesh: Mesh, count: int) -> int:
    """Replace the nodes with a grid that covers their next laws. Returns its number of nodes."""
    low, high, log_width, mass, live = np.inf, -np.inf, 0.0, 1e-300, 0
    for i in range(count):
        room = mesh.depth + mesh.log_weights[i]
        if room > 0:
            reach = mesh.sds[i] * math.sqrt(2 * room)
            low, high = min(low, mesh.means[i] - reach), max(high, mesh.means[i] + reach)
            if abs(mesh.log_widths[i]) < np.inf:
                log_width, mass = (
                    log_width + mesh.weights[i] * mesh.log_widths[i],
                    mass + mesh.weights[i],
                )
            mesh.means[live], mesh.sds[live], mesh.weights[live] = (
                mesh.means[i],
                mesh.sds[i],
                mesh.weights[i],
            )
            live += 1
    low, high = _on_scale(low, mesh.in_roots), _on_scale(high, mesh.in_roots)
    span = max(high - low, _LEAST_SPAN * max(abs(low), abs(high)), 1e-100)
    if not span < 1e100:
        return 0
    # A widened law needs so many nodes beyond the others' reach.
    margin, most = LANES // 2, len(mesh.nodes) - 2 * LANES
    spacing = min(max(mesh.spacing * math.exp(log_width / mass), span / most), span / LANES)
    begin = low - margin * spacing
    if mesh.in_roots:  # Zero is then the edge of a cell, so that a cut-off there is followed well.
        begin = math.floor(begin / spacing) * spacing
    packs = (int((high - begin) / spacing) + margin) // LANES + 1
    for j in range(packs * LANES):
        place = begin + (j + 0.5) * spacing
        mesh.nodes[j], mesh.log_weights[j] = place * abs(place) if mesh.in_roots else place, 0.0
    reach = math.sqrt(2 * mesh.depth)
    for first in range(0, live, LANES):
        stop, least, furthest = min(first + LANES, live), np.inf, -np.inf
        for i in range(first, stop):
            mean = mesh.means[i]
            width = spacing * (2 * math.sqrt(abs(mean)) + spacing) if mesh.in_roots else spacing
            sd = max(mesh.sds[i], _LEAST_SD * width)
            least, furthest = min(least, mean - reach * sd), max(furthest, mean + reach * sd)
            source = mesh.sources[i - first]
            source[0], source[1], source[2] = mean, 1 / sd, mesh.weights[i] / (sd * _ROOT_TWO_PI)
        start = int(max((_on_scale(least, mesh.in_roots) - begin) / spacing, 0)) // LANES
        end = int(min((_on_scale(furthest, mesh.in_roots) - begin) / spacing / LANES + 1, packs))
        call_kernel(mesh.spread, end - start, stop - first, _from_node(mesh, start * LANES))
        mesh.counts[1] += (end - start) * (stop - first)
    for j in range(packs * LANES):
        mesh.log_weights[j] *= (
            2 * spacing * abs(begin + (j + 0.5) * spacing) if mesh.in_roots else spacing
        )
    call_kernel(mesh.logarithm, packs, 0, _from_node(mesh, 0))
    mesh.counts[0] += packs
    return packs * LANES


@compiled
def _from_node(mesh: Mesh, node: int) -> SpreadBuffers:
    """The densities are gathered where their logarithms will stand."""
    return SpreadBuffers(
        sources=row_address(mesh.sources, 0),
        scratch=row_address(mesh.scratch, 0),
        nodes=row_address(mesh.nodes, node),
        densities=row_address(mesh.log_weights, node),
    )
