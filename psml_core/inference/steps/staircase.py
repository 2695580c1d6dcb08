"""Parameters that move a switch on a state, such as the time at which a depot runs out.

A step reads such a condition where it begins. So on a fixed grid an ODE's likelihood is flat while
the switch stays within a step, and jumps when it leaves; no optimiser can be trusted with that.
"""

from collections.abc import Iterator

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import nodes, symbols
from psml_core.kernels.moments import Moments
from psml_core.kernels.workspace import Workspace
from psml_core.problem.grid import Stepping

# A parameter is moved by this share. A switch then changes a drift by far more; a bend does not.
_NUDGE, _JUMP = 0.01, 0.2


def switch_movers(workspace: Workspace, stepping: Stepping, theta: Floats) -> Iterator[str]:
    """Yield the estimated parameters that move a switch.

    With noise the likelihood is smooth, so there are none.
    """
    workspace, theta = workspace.pooled, workspace.data.typical(theta)
    problem, model = workspace.data, workspace.data.model
    tests = [node.args[0] for node in nodes(model.drift) if node.op == "where"]
    tests += [node for node in nodes(model.drift) if node.op in ("floor", "round")]
    tests = [test for test in tests if not symbols([test]).isdisjoint(model.states)]
    if not tests or model.noisy or stepping.adapts:
        return

    def along_path(values: Floats) -> list[Floats]:
        moments = Moments(workspace, workspace.design.no_columns, stepping, values)
        return np.split(moments.at_steps(model.drift + tests), [len(model.drift)], axis=1)

    drift, holds = along_path(theta)
    for i in (i for i in problem.free if i not in problem.moves_events):
        for side in (-1, 1):
            moved, now_holds = along_path(
                theta * (1 + side * _NUDGE * (np.arange(len(theta)) == i))
            )
            changes = np.abs(moved - drift)[(holds != now_holds).any(axis=1)]
            if (changes > _JUMP * np.abs(drift).max(axis=0)).any():
                yield problem.parameters[i].name
                break
