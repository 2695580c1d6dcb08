"""Pick the sampler with the least variance for its work. Work is counted, so a seed fixes it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import symbols
from psml_core.codegen.matrix import pack
from psml_core.inference.settings import REGULARIZED_RHO
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.noise import child

# Below this variance no other sampler is worth a trial.
_NEGLIGIBLE = 1e-4
# A smooth surface takes about this many times fewer evaluations.
_SMOOTH_ADVANTAGE = 3.0
# Weights that build up over a series have tails that a pilot misses, unless they vary this little.
_SAFE_WITHOUT_RESAMPLING = 0.05
_TAIL_RISK = 2.0
_MOST_GUIDED_STATES = 14
# On small counts this cuts the variance of the guide up to five times.
_WARY_RHO = 0.7


@dataclass(frozen=True)
class Trial:
    sampling: Sampling
    mean: float
    variance: float
    work: float


def try_sampler(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    repeats: int,
    seed: np.random.SeedSequence,
) -> Trial:
    likelihood = workspace.likelihood(sampling, seed, reused=False)
    values = likelihood.repeated(theta, repeats, seed)
    finite = np.array([value for value in values if value > -np.inf])
    if len(finite) < 2:
        return Trial(sampling, -np.inf, np.inf, likelihood.work)
    # A likelihood of zero in a share p of the repeats is a relative variance of p / (1 - p).
    zeros = repeats / len(finite) - 1
    with np.errstate(over="ignore"):
        variance = float(finite.var(ddof=1)) + 4 * zeros
    return Trial(sampling, float(finite.mean()) - 2 * zeros, variance, likelihood.work)


def choose_sampler(
    workspace: Workspace, sampling: Sampling, theta: Floats, seed: np.random.SeedSequence
) -> Sampling:
    steps, _ = workspace.route.step_counts(sampling.stepping)
    paths, repeats = (128, 16) if steps < 5_000 else (16, 8)
    paths = max(paths, sampling.paths // 4)
    trials = []
    for number, (name, resample, rho) in enumerate(_candidates(workspace)):
        candidate = Sampling(name, paths, sampling.stepping, resample, rho)
        trials.append(try_sampler(workspace, candidate, theta, repeats, child(seed, number)))
        if trials[-1].variance < _NEGLIGIBLE and trials[-1].mean >= max(t.mean for t in trials):
            break
    best_mean = max(trial.mean for trial in trials)
    best = min(trials, key=lambda trial: _cost(trial, best_mean, repeats))
    return replace(best.sampling, paths=sampling.paths)


def steered_samplers(workspace: Workspace) -> list[str]:
    """The guide's work, and the time to compile it, grow with the cube of the number of states."""
    data = workspace.data
    size = len(data.model.states) + sum(o.increment for o in data.observations)
    return ["guided", "mbb"] if size <= _MOST_GUIDED_STATES else ["mbb"]


def safest_rho(workspace: Workspace) -> float:
    """The guide's ρ that copes best with weights' long tails."""
    model = workspace.data.model
    constant_noise = symbols(pack(model.covariance)).isdisjoint(model.states)
    return _WARY_RHO if workspace.route.has_hidden_states and not constant_noise else 1.0


def _candidates(workspace: Workspace) -> Iterator[tuple[str, bool, float]]:
    """Each sampler's name, whether it resamples, and its ρ."""
    if "guided" in steered_samplers(workspace):
        for rho in dict.fromkeys([1.0, safest_rho(workspace)]):
            if workspace.route.has_hidden_states:
                yield "guided", False, rho
            yield "guided", True, rho
    yield "mbb", True, 1.0
    yield "regularized", True, REGULARIZED_RHO
    if all(o.error != "exact" for o in workspace.data.observations):
        yield "pedersen", True, 1.0


def _cost(trial: Trial, best_mean: float, repeats: int) -> float:
    if trial.mean == -np.inf or not np.isfinite(trial.variance):
        return np.inf
    # Collapsed weights can be steadily wrong. A log-likelihood falls short by half its variance.
    shortfall = best_mean - trial.mean - 3 * np.sqrt(trial.variance / repeats)
    variance = max(trial.variance, 2 * shortfall)
    if trial.sampling.resample:
        return float(variance * trial.work)
    safe = variance < _SAFE_WITHOUT_RESAMPLING
    return float(variance * trial.work * (1 / _SMOOTH_ADVANTAGE if safe else _TAIL_RISK))
