"""Where a fit first tries a parameter."""

import math

from psml_core.model.parameters import Parameter


def spans_decades(p: Parameter) -> bool:
    """Whether its range is searched on the log scale."""
    return p.range is not None and p.lower >= 0 and p.range[0] > 0


def first_start(p: Parameter) -> float:
    """Return its start; or with only a range, the middle of that on the scale that is searched."""
    if not p.fixed and p.range and spans_decades(p) and p.start == sum(p.range) / 2:
        return math.sqrt(p.range[0]) * math.sqrt(p.range[1])
    return p.start
