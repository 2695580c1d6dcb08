"""The list of engines, and the one function that chooses among them."""

from dataclasses import replace

from psml_core.arrays import Floats
from psml_core.engines.base import Engine, Request, Traits
from psml_core.engines.kalman.engine import Kalman
from psml_core.engines.marginal.engine import Marginal, separable
from psml_core.engines.master_equation.engine import MasterEquation
from psml_core.engines.ode.engine import Ode
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.engines.particles.state_filter import StateFilter
from psml_core.engines.point_mass.engine import PointMass
from psml_core.engines.states import StateSource
from psml_core.job.spec import MethodSpec
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.results.verdict import sentence

# In the order in which they are asked. The last serves every problem.
ENGINES: list[type[Engine]] = [Ode, Kalman, MasterEquation, PointMass, ParticleFilter]


def choose(
    workspace: Workspace, method: MethodSpec, first: Sampling, is_fit: bool, seed: Seed
) -> tuple[Sampling, str]:
    """Return the settings of the first engine that offers to serve, and the reason."""
    is_population = workspace.data.population is not None
    request = Request(typical_series(workspace), method, first, is_fit, is_population, seed)
    reasons = []
    for kind in [k for k in ENGINES if method.name in k.names] or ENGINES:
        sampling, reason = kind.offer(request)
        reasons.append(reason)
        if sampling is not None:
            return sampling, sentence(", and ".join(filter(None, reasons)))
    raise AssertionError("the last engine declined")


def typical_series(workspace: Workspace) -> Workspace:
    """Return a population's workspace as if all its series had a typical one's starting values."""
    if (problem := workspace.data).population is None:
        return workspace
    starts = zip(problem.population.own, problem.typical(problem.start).tolist(), strict=True)
    own = [replace(p, start=start) for p, start in starts]
    return replace(workspace, data=replace(problem.pooled, parameters=own))


def kind_of(sampling: Sampling) -> type[Engine]:
    return next(kind for kind in ENGINES if sampling.name in kind.names)


def engine_of(workspace: Workspace, sampling: Sampling, seed: Seed, reused: bool = True) -> Engine:
    if workspace.data.population is None:
        return kind_of(sampling)(workspace, sampling, seed, reused)
    return marginal_of(workspace, sampling, seed)


def marginal_of(workspace: Workspace, sampling: Sampling, seed: Seed) -> Marginal:
    return Marginal(workspace, sampling, seed, kind_of(sampling))


def traits_of(workspace: Workspace, sampling: Sampling) -> Traits:
    """Return the traits that `engine_of` would give, without making the engine."""
    traits = kind_of(sampling).traits_of(workspace.design, sampling)
    return traits if workspace.data.population is None else separable(traits, workspace.data)


def states_of(
    workspace: Workspace,
    fitted: Sampling,
    sampling: Sampling,
    theta: Floats,
    seed: Seed,
    every_gap: bool,
) -> StateSource:
    """Return the exact states of the engine that was `fitted`, or else a filter by `sampling`."""
    exact = kind_of(fitted).exact_states(workspace, fitted, sampling, theta, seed)
    return exact or StateFilter(workspace, sampling, seed, every_gap)
