"""Pick the sampler with the least variance for its work. Work is counted, so a seed fixes it."""

from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import Engine
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.engines.particles.folds import folded_column
from psml_core.engines.particles.samplers import serving
from psml_core.engines.particles.samplers.plain import Plain
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace

# Below this variance no other sampler is worth a trial.
_NEGLIGIBLE = 1e-4
# A smooth surface takes about this many times fewer evaluations.
_SMOOTH_ADVANTAGE = 3.0
# Weights that build up over a series have tails that a pilot misses, unless they vary this little.
_SAFE_WITHOUT_RESAMPLING = 0.05
_TAIL_RISK = 2.0
# Where no sampler may steer, fewer paths than this would lead a climb astray.
_UNSTEERED_PATHS = 512


@dataclass(frozen=True)
class Trial:
    sampling: Sampling
    mean: float
    variance: float
    work: float


def trial_of(engine: Engine, theta: Floats, repeats: int, seed: Seed) -> Trial:
    """Return the mean and the variance of its log-likelihood, and the work of one evaluation."""
    values, sampling, work = engine.repeated(theta, repeats, seed), engine.sampling, engine.work
    finite = np.array([value for value in values if value > -np.inf])
    if len(finite) < 2:
        return Trial(sampling, -np.inf, np.inf, work)
    # A likelihood of zero in a share p of the repeats is a relative variance of p / (1 - p).
    zeros = repeats / len(finite) - 1
    with np.errstate(over="ignore"):
        variance = float(finite.var(ddof=1)) + 4 * zeros
    return Trial(sampling, float(finite.mean()) - 2 * zeros, variance, work)


def choose_sampler(workspace: Workspace, sampling: Sampling, theta: Floats, seed: Seed) -> Sampling:
    """Return the sampling with the sampler, the ρ and the resampling that do best at `theta`."""
    if Plain.name in serving(workspace.data) and folded_column(workspace, sampling, theta):
        paths = max(sampling.paths, _UNSTEERED_PATHS)
        return replace(sampling, name=Plain.name, paths=paths, resample=True, rho=1.0)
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
        candidate = replace(sampling, name=name, paths=paths, resample=resample, rho=rho)
        if len(candidates) == 1:
            return replace(candidate, paths=sampling.paths)
        engine = ParticleFilter(workspace, candidate, child(seed, number), reused=False)
        trials.append(trial_of(engine, theta, repeats, child(seed, number)))
        if trials[-1].variance < _NEGLIGIBLE and trials[-1].mean >= max(t.mean for t in trials):
            break
    best_mean = max(trial.mean for trial in trials)
    best = min(trials, key=lambda trial: _cost(trial, best_mean, repeats))
    return replace(best.sampling, paths=sampling.paths)


def rough_samplings(design: Design, sampling: Sampling) -> list[Sampling]:
    """Return the samplers that cope with a poor start, each with its safest ρ."""
    problem = design.problem
    samplers = [s for s in serving(problem).values() if s.suits_rough_fits(problem)]
    _, rho = samplers[0].pilots(problem, design.has_hidden_states)[-1]
    return [replace(sampling, name=sampler.name, rho=rho) for sampler in samplers]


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
