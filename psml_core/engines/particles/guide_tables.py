"""Run the guide's kernels over a grid, to fill the tables that steer the paths."""

from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.kernels.buffers import GuideBuffers
from psml_core.kernels.guide import Guide
from psml_core.kernels.inputs import Inputs, believe, start_series
from psml_core.kernels.steps.base import Scheme
from psml_core.problem.grid import Grid


class GuideTables(NamedTuple):
    """See `Guide`."""

    predict: int
    retrace: int
    follow: int
    nominal: Floats
    belief: Floats
    ends: Floats
    look_aheads: Floats
    ahead: Floats
    # The look-ahead at each series' start.
    at_starts: Floats


def guide_tables(scheme: Scheme, grid: Grid) -> GuideTables:
    guide, steps, gaps = Guide(scheme), len(grid.steps), len(grid.ends)
    return GuideTables(
        scheme.kernel("predict", guide.predict).address,
        scheme.kernel("retrace", guide.retrace).address,
        scheme.kernel("follow", guide.follow).address,
        nominal=np.zeros((steps, guide.nominal.width)),
        belief=np.zeros(guide.belief.width),
        ends=np.zeros((gaps, guide.end.width)),
        look_aheads=np.zeros((steps, guide.look_aheads.width)),
        ahead=np.zeros((gaps + 1, guide.ahead.width // 2)),
        at_starts=np.zeros((grid.series[-1] + 1, guide.ahead.width // 2)),
    )


@compiled
def _guide_gap(inputs: Inputs, tables: GuideTables, kernel: int, gap: int) -> None:
    step, stop = inputs.first_step[gap], inputs.first_step[gap + 1]
    buffers = GuideBuffers(
        theta=row_address(inputs.theta, 0),
        row=row_address(inputs.rows, gap),
        steps=row_address(inputs.steps, step),
        table=row_address(inputs.table, step),
        last_step=row_address(inputs.steps, stop - 1),
        last_table=row_address(inputs.table, stop - 1),
        nominal=row_address(tables.nominal, step),
        belief=row_address(tables.belief, 0),
        end=row_address(tables.ends, gap),
        look_aheads=row_address(tables.look_aheads, step),
        ahead=row_address(tables.ahead, gap),
    )
    call_kernel(kernel, 1, stop - step, buffers)


@compiled
def _clear_unless_finite(table: Floats, first: int, stop: int) -> None:
    for row in range(first, stop):
        size = 0.0
        for column in range(table.shape[1]):
            size += table[row, column]
        if not abs(size) < np.inf:
            for column in range(table.shape[1]):
                table[row, column] = 0.0


@compiled
def build_guide(
    inputs: Inputs, tables: GuideTables, first: int, stop: int, ends_ahead: bool
) -> None:
    """Passes `first` to `stop` - 1. Unless it `ends_ahead`, the last sees one gap at a time.

    Where the linearisation blows up, the look-ahead is left flat and paths go unsteered.
    """
    start_series(inputs)
    gaps = len(inputs.origin)
    for done in range(first, stop):
        for gap in range(gaps):
            origin = inputs.origin[gap]
            if origin >= 0:
                believe(tables.belief, inputs, origin)
            _guide_gap(inputs, tables, tables.follow if done else tables.predict, gap)
        for gap in range(gaps - 1, -1, -1):
            _guide_gap(inputs, tables, tables.retrace, gap)
            if 0 <= inputs.origin[gap] < len(inputs.drawn):
                for column in range(tables.ahead.shape[1]):
                    tables.at_starts[inputs.origin[gap], column] = tables.ahead[gap, column]
            # Nothing before a known state matters after it.
            if inputs.origin[gap] >= 0 or (done == stop - 1 and not ends_ahead):
                for column in range(tables.ahead.shape[1]):
                    tables.ahead[gap, column] = 0.0
            _clear_unless_finite(tables.ahead, gap, gap + 1)
            _clear_unless_finite(
                tables.look_aheads, inputs.first_step[gap], inputs.first_step[gap + 1]
            )
