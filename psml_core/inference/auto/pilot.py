"""Pick the sampler with the least variance for its work. Work is counted, so a seed fixes it."""

from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.likelihood.loglik import likelihood_of
from psml_core.likelihood.noise import Seed, child
from psml_core.likelihood.samplers import SAMPLERS, serving
from psml_core.likelihood.samplers.pedersen import Pedersen
from psml_core.likelihood.workspace import Sampling, Workspace

# Below this variance no other sampler is worth a trial.
_NEGLIGIBLE = 1e-4
# A smooth surface takes about this many times fewer evaluations.
_SMOOTH_ADVANTAGE = 3.0
# Weights that build up over a series have tails that a pilot misses, unless they vary this little.
_SAFE_WITHOUT_RESAMPLING = 0.05
_TAIL_RISK = 2.0


@dataclass(frozen=True)
class Trial:
    sampling: Sampling
    mean: float
    variance: float
    work: float


def try_sampler(
    workspace: Workspace, sampling: Sampling, theta: Floats, repeats: int, seed: Seed
) -> Trial:
    likelihood = likelihood_of(workspace, sampling, seed, reused=False)
    values = likelihood.repeated(theta, repeats, seed)
    finite = np.array([value for value in values if value > -np.inf])
    if len(finite) < 2:
        return Trial(sampling, -np.inf, np.inf, likelihood.work)
    # A likelihood of zero in a share p of the repeats is a relative variance of p / (1 - p).
    zeros = repeats / len(finite) - 1
    with np.errstate(over="ignore"):
        variance = float(finite.var(ddof=1)) + 4 * zeros
    return Trial(sampling, float(finite.mean()) - 2 * zeros, variance, likelihood.work)


def choose_sampler(workspace: Workspace, sampling: Sampling, theta: Floats, seed: Seed) -> Sampling:
    if sampling.is_noiseless(workspace.data):
        return sampling
    steps, _ = workspace.design.step_counts(sampling.stepping)
    paths, repeats = (128, 16) if steps < 5_000 else (16, 8)
    paths = max(paths, sampling.paths // 4)
    trials = []
    candidates = [
        (name, *pilot)
        for name, sampler in serving(workspace.data).items()
        for pilot in sampler.pilots(workspace.data, workspace.design.has_hidden_states)
    ]
    for number, (name, resample, rho) in enumerate(candidates):
        candidate = Sampling(name, paths, sampling.stepping, resample, rho)
        trials.append(try_sampler(workspace, candidate, theta, repeats, child(seed, number)))
        if trials[-1].variance < _NEGLIGIBLE and trials[-1].mean >= max(t.mean for t in trials):
            break
    best_mean = max(trial.mean for trial in trials)
    best = min(trials, key=lambda trial: _cost(trial, best_mean, repeats))
    return replace(best.sampling, paths=sampling.paths)


def rough_samplers(workspace: Workspace, sampling: Sampling) -> list[str]:
    if sampling.sampler.is_summed:
        return [sampling.name]
    if workspace.data.is_deterministic:
        return [Pedersen.name]
    return [
        name
        for name, sampler in serving(workspace.data).items()
        if sampler.suits_rough_fits(workspace.data)
    ]


def safest_rho(workspace: Workspace, sampling: Sampling) -> float:
    """The ρ that copes best with weights' long tails."""
    first = SAMPLERS[rough_samplers(workspace, sampling)[0]]
    return first.pilots(workspace.data, workspace.design.has_hidden_states)[-1][1]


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
