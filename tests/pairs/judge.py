"""Run a drawn job and its twin, and say how they stand against the reference."""

import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import numpy as np

import psml_core
from psml_core.problem.problem import Problem
from tests.pairs.jobs import draw_job
from tests.pairs.patches import ONE, in_patches, own_name
from tests.pairs.twins import twin_of
from tests.reference.answers import Answer, answer, finer_answer
from tests.reference.beliefs import OutOfReachError
from tests.reference.indices import plain_name, written_out

# The worst first. The last two have the right numbers.
OUTCOMES = TRACEBACK, WRONG, REFUSED, SLOW, WARNED, WARNED_NEEDLESSLY, RIGHT = (
    "traceback",
    "silently wrong",
    "refused",
    "too slow",
    "warned with cause",
    "warned without cause",
    "right",
)
# These are about the model or the data. They neither excuse a wrong number nor spoil a right one.
_REMARKS = {
    *("small_counts", "exact_counts", "increment_reset", "initial_overruled", "negative_value"),
    *("poor_fit", "exact_zero", "sample_at_dose", "no_doses", "negative_debt"),
}
# What may be off, beyond noise: in a log-likelihood; in sds; and as a share of a quantity's size.
_LOGLIK, _SDS, _SHARE = 0.1, 0.1, 2e-3
# The same, between two ways to write one job.
_ALIKE = 1e-3
_SIGMAS, _SAME_TIME, _TINY = 5, 0.1, 1e-9
# A reference that is less sure than this of a log-likelihood is no judge.
_SURE, _ATTEMPTS = 0.05, 5
_FORECAST_PATHS = 4000


@dataclass
class Trial:
    outcome: str
    detail: str = ""
    is_unreliable: bool = False


class Case(NamedTuple):
    job: dict
    twins: list[dict]
    expected: Answer
    # A job with an index of two patches, which is judged by what it gives written out.
    patches: dict | None = None


class TooSlowError(BaseException):
    """For a benchmark's timer to raise."""


def as_if_large():
    """Send every model down the routes for many states, where the reference can still judge it."""
    return mock.patch.object(Problem, "has_many_states", True)


def draw_case(features, seed):
    """Its numbers are drawn again where the reference has no answer; None if that goes on."""
    for attempt in range(_ATTEMPTS):
        with np.errstate(all="ignore"), suppress(OutOfReachError):
            job = draw_job(features, np.random.default_rng([*seed, attempt]))
            if (expected := answer(job)).error < _SURE:
                twins = twin_of(job, features.twin) if features.twin else []
                return _with_indices(Case(job, twins, expected), features.indices, seed)
    return None


def _with_indices(case, level, seed):
    """They are given to the twin, if there is one, so that they meet its feature too."""
    if level is None:
        return case
    jobs = [in_patches(job, level, np.random.default_rng(seed)) for job in case.twins or [case.job]]
    return case._replace(twins=jobs) if level == ONE else case._replace(patches=jobs[0])


def try_case(case, run=psml_core.run):
    """The worse of the job's trial and its twin's."""
    trials = [_trial(run, [case.job], case, same_times=True)]
    if case.twins:
        trials.append(twin := _trial(run, case.twins, case, same_times=False))
        twin.detail = f"its twin: {twin.detail}"
    if case.patches and (trial := _against_written_out(run, case.patches)):
        trials.append(Trial(trial.outcome, f"in patches: {trial.detail}"))
    return min(trials, key=lambda trial: (OUTCOMES.index(trial.outcome), not trial.is_unreliable))


def _results(run, jobs):
    """Or else the trial that says why there are none."""
    try:
        return list(map(run, jobs))
    except TooSlowError:
        return Trial(SLOW)
    except Exception as error:
        # One that wraps another exception is a crash, however it is worded.
        if isinstance(error, psml_core.PsmlError) and error.__cause__ is None:
            return Trial(REFUSED, str(error))
        return Trial(TRACEBACK, traceback.format_exc())


def _against_written_out(run, job):
    """None where the job is refused or too slow however it is written."""
    if isinstance(plain := _results(run, [written_out(job)]), Trial):
        if plain.outcome == SLOW:
            return None
        if plain.outcome == REFUSED and not isinstance(_results(run, [job]), Trial):
            return Trial(REFUSED, f"only when written out: {plain.detail}")
        return None if plain.outcome == REFUSED else plain
    if isinstance(found := _results(run, [job]), Trial):
        return found
    if difference := next(_differences(*found, *plain), ""):
        return Trial(WRONG, difference)
    doubts = [w for w in _doubts(found) if w.code not in {w.code for w in _doubts(plain)}]
    detail = " ".join(f"[{w.code}] {w.message}" for w in doubts)
    return Trial(WARNED_NEEDLESSLY if doubts else RIGHT, detail)


def _differences(found, plain):
    """The two may use their random numbers in another order."""
    if found.kind == "loglik":
        noise = np.hypot(found.loglik_se or 0, plain.loglik_se or 0)
        if found.loglik != plain.loglik and (
            None in (found.loglik, plain.loglik)
            or abs(found.loglik - plain.loglik) > _ALIKE + _SIGMAS * noise
        ):
            yield f"loglik {found.loglik} ± {noise:.3f}, not {plain.loglik}."
        return
    ours, theirs = (dict(_rows(result, plain_name)) for result in (found, plain))
    if ours.keys() != theirs.keys():
        yield f"rows {sorted(ours)}, not {sorted(theirs)}."
        return
    for key, (_, summaries) in theirs.items():
        for name, (mean, quantiles, paths) in summaries.items():
            own_mean, own_quantiles, _ = ours[key][1][name]
            # About four sds. A count's quantile can be one off however many paths there are.
            spread, own = np.ptp([*quantiles.values()]), np.array([*own_quantiles.values()])
            slack = _SIGMAS * (spread + (own % 1 == 0).all()) / np.sqrt(paths) + _ALIKE * abs(mean)
            if np.isnan(own_mean) != np.isnan(mean) or abs(own_mean - mean) > slack:
                yield f"{name} at {key}: mean {own_mean:.5g}, not {mean:.5g}."
            elif abs(np.ptp(own) - spread) > 4 * slack + (own % 1 == 0).all():
                yield f"{name} at {key}: a band of {np.ptp(own):.5g}, not {spread:.5g}."


def _doubts(results):
    warnings = [warning for result in results for warning in result.warnings]
    return [w for w in warnings if w.severity != "note" and w.code not in _REMARKS]


def _trial(run, jobs, case, same_times):
    """`jobs` together stand for the case's. A grid or a swarm is refined before it finds fault."""
    if isinstance(results := _results(run, jobs), Trial):
        return results
    miss = next(_misses(results, case.expected, same_times), "")
    if miss and (case.expected.width or case.expected.noise):
        with np.errstate(all="ignore"), suppress(OutOfReachError):
            miss = next(_misses(results, finer_answer(case.job), same_times), "")
    doubts = _doubts(results)
    outcome = (WARNED if doubts else WRONG) if miss else (WARNED_NEEDLESSLY if doubts else RIGHT)
    detail = " ".join([miss, *(f"[{w.code}] {w.message}" for w in doubts)])
    return Trial(outcome, detail, any(w.severity == "serious" for w in doubts))


def _misses(results, expected, same_times):
    if results[0].kind == "loglik":
        if None in (logliks := [result.loglik for result in results]):
            yield "no log-likelihood"
            return
        noise = np.linalg.norm([result.loglik_se or 0 for result in results])
        if not abs(sum(logliks) - expected.loglik) <= _LOGLIK + 4 * noise + expected.error:
            yield f"loglik {sum(logliks):.4f} ± {noise:.3f}, not {expected.loglik:.4f}."
        return
    rows = dict(row for result in results for row in _rows(result))
    if rows.keys() != expected.draws.keys():
        yield f"rows {sorted(rows)}, not {sorted(expected.draws)}."
        return
    sizes = Counter()
    for draws in expected.draws.values():
        sizes |= Counter({name: np.abs(x).mean() for name, x in draws.items() if x is not None})
    for key, (when, found) in rows.items():
        if same_times and abs(when - expected.times[key]) > _SAME_TIME:
            yield f"row {key} at time {when}, not {expected.times[key]}."
        for name, draws in expected.draws[key].items():
            if miss := _miss(found[name], draws, _SHARE * sizes[name], expected.width):
                yield f"{name} at {key}, time {when:.6g}: {miss}."


def _rows(result, named=own_name):
    """(series, row) → its time, and name → the mean, the quantiles and the number of paths."""
    table = result.simulations if result.kind == "simulate" else result.forecast
    repeats = table.repeat[-1] if result.kind == "simulate" else 1
    size, summaries = len(table.time) // repeats, {}
    for name, column in (table.states | table.observations).items():
        if result.kind == "simulate":
            values = np.array(column, dtype=float).reshape(repeats, size)
            chances = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
            means, ends = (
                values.mean(axis=0),
                np.quantile(values, chances, axis=0, method="nearest"),
            )
            paths = repeats
        else:
            means, *ends = np.array([column.mean, column.low, column.high], dtype=float)
            chances, paths = np.array([0.025, 0.975]), _FORECAST_PATHS
        summaries[named(name)] = [
            (mean, dict(zip(chances, own, strict=True)), paths)
            for mean, own in zip(means, np.transpose(ends), strict=True)
        ]
    seen = Counter()
    for row, label in enumerate((table.series or [""] * size)[:size]):
        yield (label, seen[label]), (table.time[row], {k: x[row] for k, x in summaries.items()})
        seen[label] += 1


def _miss(found, draws, floor, width):
    mean, quantiles, paths = found
    if draws is None or np.isnan(mean):
        return None if draws is None and np.isnan(mean) else f"{mean}, where it should not be"
    noise, slack = np.sqrt(1 / paths + 1 / len(draws)), _SDS * draws.std() + floor + _TINY
    # A value that is rare enough may be missing from the reference's draws.
    rare = 10 * np.ptp(list(quantiles.values())) * noise**2 + 10 / paths * (draws % 1 == 0).all()
    if abs(mean - draws.mean()) > slack + _SIGMAS * noise * draws.std() + width / 2 + rare:
        return f"mean {mean:.5g}, not {draws.mean():.5g} (sd {draws.std():.3g})"
    for chance, quantile in quantiles.items():
        margin = _SIGMAS * noise * np.sqrt(chance * (1 - chance)) + 5 / paths
        low, high = np.quantile(draws, np.clip([chance - margin, chance + margin], 0, 1))
        low, high = (-np.inf if chance < margin else low), (np.inf if chance + margin > 1 else high)
        if not low - slack - width <= quantile <= high + slack + width:
            return f"quantile {chance} is {quantile:.5g}, not {np.quantile(draws, chance):.5g}"
    return None
