"""The pieces that a job is cut into, for whoever runs them."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict

# What one unit returns: strict JSON. A unit that failed is {"failure": reason}.
Output = dict[str, Any]

# Called between evaluations of the likelihood, many times a second. It raises to stop the unit.
Checkpoint = Callable[[], None]


class Stage(BaseModel):
    """`units` independent units of work, numbered from 0, which all see the same `context`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    name: str
    units: int
    # How many more units are expected after this stage, for progress bars.
    units_after: int = 0
    # Whether the job has a result even if some of these units fail.
    tolerates_failures: bool = False
    context: dict[str, Any] = {}
