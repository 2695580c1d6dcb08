"""Each warning's next step runs, and helps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import psml_core
from psml_core.inference.information import measure_information
from psml_core.job.changes import patched
from psml_core.plan import next_steps
from tests.core.populations import LEVEL, frame_of, levels
from tests.core.support import ARRIVALS, COUNTS, at, codes, noisy, one_state, ou_frame

QUICK = {"name": "mbb", "paths": 2, "substeps": 1}
ROUGH = {"name": "pedersen", "paths": 8, "substeps": 2}
WALK = {"model": one_state("a", "1", "a"), "parameters": at(a=1), "method": QUICK}
STEPS = pd.DataFrame({"t": range(5), "X": [0, 1.2, 3.1, 4.4, 6.0]})
RARE = {
    "model": ARRIVALS,
    "observe": noisy(),
    "initial": {"X": 0},
    "parameters": {"b": {"start": 0.1, "lower": 0}},
    "kind": "loglik",
}
FEW = pd.DataFrame({"t": range(8), "y": [0.1, -0.2, 0.0, 1.1, 0.2, -0.1, 0.3, 0.0]})
SAMPLE = frame_of(np.random.default_rng(1).normal(2, 1, (1, 4)))
MEAN_AND_SD = {
    "model": LEVEL,
    "initial": {"X": "a"},
    "observe": noisy("s"),
    "parameters": {"a": {"start": 1}, "s": {"start": 1, "lower": 0}},
}
HERD = patched(MEAN_AND_SD, {"parameters": {"a": {"random": "normal"}}})
HERD |= {"data": {"series": "unit"}}
ALIKE = levels(10, 4, 0, seed=1)
ALIKE -= (ALIKE.mean(axis=1, keepdims=True) - 2) / 2
BIRTHS = pd.DataFrame({"t": range(4), "X": [0, 1, 1, 2]})
BIRTH = {
    "model": {
        "states": ["X"],
        "parameters": ["b"],
        "dynamics": "jump",
        "reactions": [{"rate": "b", "change": {"X": 1}}],
    },
    "parameters": {"b": {"start": 1, "lower": 0}},
}
GROWTH = pd.DataFrame({"t": range(4), "X": [1, 150, 21_000, 3_300_000]})
FAST_GROWTH = {"kind": "loglik", "model": "gbm", "parameters": at(mu=5, sigma=0.05)}
LONG = pd.DataFrame({"t": range(101), "y": ou_frame(101, theta=(0.8, 0.4, 0.6)).X})
# Written so that psml cannot tell that it is linear.
SEARCHED = {
    "model": one_state("k*(2 - max(X, -99))", "0.5", "k"),
    "observe": noisy(0.5),
    "initial": {"X": 1},
    "parameters": {"k": {"range": [0.05, 2], "lower": 0}},
    "method": {"substeps": 1},
    "states": False,
}
AS_LARGE = {f"engines.particles.long_series.{name}": 0 for name in ("_LARGE", "_SMOOTH_VARIANCE")}


def is_gone(code, before, after):
    return code not in codes(after)


def has_profiles(code, before, after):
    assert after.profiles
    return all(after.intervals[name] is not None for name in after.profiles)


def is_calibrated(code, before, after):
    ends = [end for profile in after.profiles.values() for end in profile.calibration if end]
    assert not {"few_replicates", "not_calibrated"} & codes(after)
    return ends and all(end.cutoff for end in ends) and has_profiles(code, before, after)


def fits_better(code, before, after):
    return after.loglik > before.loglik and is_gone(code, before, after)


def without_paths(surface, *settings):
    """As if every set of paths were zero beside the estimates."""
    is_summed = surface.engine.traits.is_exact
    return measure_information(surface, *settings) if is_summed else None


class Case(NamedTuple):
    """`forced` replaces thresholds or parts, for a warning that no small job would raise."""

    code: str
    frame: pd.DataFrame
    job: dict
    helped: Callable = is_gone
    forced: dict | None = None


def coarse_delay(sd):
    """cos t solves this equation, so the data fit it exactly."""
    return {
        "kind": "loglik",
        "model": {"states": ["X"], "drift": {"X": "-delay(X, pi/2)"}},
        "history": {"X": "cos(t)"},
        "initial": {"X": 1},
        "observe": {"X": {"error": "normal", "sd": sd}},
        "method": {"delay_cells": 2},
    }


WAVE = pd.DataFrame({"t": range(8), "X": np.cos(range(8))})
_rng = np.random.default_rng(0)
CASES = [
    Case("delay_bias", WAVE, coarse_delay(1e-3)),
    Case("delay_error", WAVE, coarse_delay(4e-4)),
    Case(
        "weakly_identified",
        ou_frame(15, theta=(0.1, 0.1, 0.1)),
        {"method": QUICK, "profile": {"parameters": ["theta2"]}},
        has_profiles,
    ),
    Case(
        "rough_standard_errors",
        ou_frame(15),
        {
            "model": one_state("ifelse(t < when, 0, 0.05) - 0.2*X", "0.02", "when"),
            "parameters": at(when=6.5),
            "method": QUICK | {"substeps": 2},
        },
        has_profiles,
    ),
    Case(
        "understated_errors",
        LONG,
        SEARCHED | {"profile": {"points": 9}},
        has_profiles,
        AS_LARGE
        | {
            "inference.identification._SCATTERED": 0,
            "inference.identification._WEAK_ON_LOG_SCALE": np.inf,
        },
    ),
    Case(
        "approximate_likelihood",
        ou_frame(9),
        {"kind": "loglik", "model": one_state("0.05 - X^2", 0.02), "method": {"name": "kalman"}},
    ),
    Case("no_variation", frame_of(ALIKE), HERD, has_profiles),
    Case(
        "replicates_ruled_out",
        pd.DataFrame({"t": range(9), "y": [1, 3, 7, 16, 38, 70, 118, 160, 171]}),
        {
            "kind": "forecast",
            "model": "sir",
            "observe": {"y": {"of": "I", "error": "poisson"}},
            "initial": {"S": 599, "I": 1, "R": 0},
            "method": {"name": "guided", "substeps": 4},
            "bootstrap": {"replicates": 20},
        },
        has_profiles,
    ),
    Case(
        "biased_replicates",
        ou_frame(4),
        {
            "kind": "bootstrap",
            "method": QUICK,
            "bootstrap": {"replicates": 100},
            "profile": {"parameters": ["theta3"]},
        },
        is_calibrated,
    ),
    Case(
        "percentiles_too_short",
        SAMPLE,
        MEAN_AND_SD
        | {"kind": "bootstrap", "bootstrap": {"replicates": 300}, "profile": {"parameters": ["s"]}},
        is_calibrated,
    ),
    Case("few_values", STEPS, WALK, is_calibrated),
    Case("few_replicates", STEPS, WALK | {"kind": "bootstrap", "bootstrap": {"replicates": 5}}),
    Case("few_replicates", STEPS, WALK | {"kind": "profile", "profile": {"calibrate": 19}}),
    Case(
        "not_calibrated",
        STEPS,
        WALK | {"kind": "profile", "profile": {"calibrate": 19}, "condition": "max(X) > 3"},
        forced={"inference.replicates._TRIES": 2},
    ),
    Case("not_converged", ou_frame(40), {"method": QUICK | {"max_evaluations": 10}}, fits_better),
    Case("lone_optimum", ou_frame(40), {"method": {"starts": 1}}),
    Case(
        "better_optimum",
        ou_frame(40),
        {
            "kind": "profile",
            "method": QUICK | {"max_evaluations": 10},
            "profile": {"parameters": ["theta3"]},
        },
        fits_better,
    ),
    Case("monte_carlo_error", ou_frame(40), {"method": ROUGH}),
    Case("euler_bias", ou_frame(40), {"method": QUICK}),
    Case("short_of_aim", GROWTH, FAST_GROWTH | {"method": {"budget": 5e-4}}),
    Case("budget_exhausted", GROWTH, FAST_GROWTH | {"method": {"budget": 1e-4}}),
    Case(
        "step_error",
        ou_frame(10, theta=(4, 4, 1)),
        {"kind": "simulate", "parameters": at(theta1=4, theta2=4, theta3=1), "method": QUICK},
    ),
    Case(
        "negative_debt",
        pd.DataFrame({"t": [0, 2, 4]}),
        {
            "kind": "simulate",
            "model": one_state("ifelse(t > 2, 1, -1)", nonnegative=["X"]),
            "initial": {"X": 1},
            "method": {"substeps": 16},
        },
    ),
    Case(
        "zero_likelihood",
        pd.DataFrame({"t": range(3), "y": [1.0, 0.2, 0.3]}),
        {
            "kind": "loglik",
            "model": one_state("0", "1"),
            "observe": noisy(0.5, error="lognormal"),
            "initial": {"X": 1},
            "method": ROUGH | {"paths": 2},
            "repeats": 40,
        },
    ),
    Case("collapsed_weights", ou_frame(40), {"method": ROUGH | {"paths": 16, "substeps": 16}}),
    Case("noisy_loglik", ou_frame(40), {"method": ROUGH}),
    Case(
        "no_standard_errors",
        BIRTHS,
        BIRTH | {"method": {"name": "plain", "paths": 8, "substeps": 1}},
        forced={"inference.information.measure_information": without_paths},
    ),
    Case(
        "rough_integral",
        frame_of(_rng.poisson(np.exp(_rng.normal(0, 2, (12, 1))), (12, 2))),
        HERD
        | {
            "kind": "loglik",
            "observe": {"y": {"of": "X", "error": "poisson"}},
            "parameters": {
                "a": {"start": 1, "lower": 0, "random": "lognormal"},
                "a_sd": {"start": 4},
            },
            "method": {"budget": 1e-6},
        },
    ),
    Case(
        "profile_unreliable",
        ou_frame(40, theta=(4, 4, 1)),
        {
            "kind": "profile",
            "method": {"name": "guided", "substeps": 2},
            "profile": {"parameters": ["theta2"]},
        },
    ),
    Case(
        "search_cut_short",
        LONG,
        patched(SEARCHED, {"method": {"budget": 0.05}}),
        forced=AS_LARGE,
    ),
    Case(
        "replicates_failed",
        BIRTHS,
        BIRTH
        | {
            "kind": "bootstrap",
            "method": {"name": "plain", "paths": 16, "substeps": 1},
            "bootstrap": {"replicates": 20},
        },
    ),
    Case(
        "replicates_not_converged",
        ou_frame(40),
        {
            "kind": "bootstrap",
            "method": {"max_evaluations": 10},
            "bootstrap": {"replicates": 10},
        },
    ),
    Case("boundary", FEW, RARE),
    Case(
        "small_counts",
        COUNTS,
        {
            "model": ARRIVALS,
            "observe": {"X": {"error": "rounded"}},
            "parameters": {"b": {"start": 1, "lower": 0}},
        },
    ),
    Case("exact_counts", COUNTS, {}),
    Case("exact_counts", COUNTS.assign(X=COUNTS.X / 4), {}),
    Case("parameters_taken_as_known", STEPS, WALK | {"kind": "forecast"}),
    Case(
        "model_unchecked",
        ou_frame(2100),
        {},
        lambda code, before, after: after.residuals is not None and code not in codes(after),
    ),
]


SLOW = {
    "biased_replicates",
    "few_replicates",
    "few_values",
    "model_unchecked",
    "not_calibrated",
    "percentiles_too_short",
    "replicates_ruled_out",
    "understated_errors",
}


def whole(job):
    return patched({"model": "ou", "data": {"time": "t"}, "seed": 1}, job)


def step_for(code, result):
    [warning] = [warning for warning in result.warnings if warning.code == code]
    return warning.next_step


def test_each_code_with_a_step_has_a_case():
    assert {case.code for case in CASES} == set(next_steps._STEPS)


@pytest.mark.parametrize(
    "case", [pytest.param(c, id=c.code, marks=[pytest.mark.slow] * (c.code in SLOW)) for c in CASES]
)
def test_the_step_runs_and_helps(case, monkeypatch):
    for name, value in (case.forced or {}).items():
        monkeypatch.setattr(f"psml_core.{name}", value)
    before = psml_core.run(job := whole(case.job), case.frame)
    assert case.code in codes(before)
    after = psml_core.run(patched(job, step_for(case.code, before).changes), case.frame)
    assert case.helped(case.code, before, after)
    assert (list(after.estimates), after.fixed) == (list(before.estimates), before.fixed)


def step_of(code, frame, job):
    return step_for(code, psml_core.run(whole(job), frame))


NEVER = WALK | {"kind": "bootstrap", "bootstrap": {"replicates": 2}, "condition": "max(X) > 5.9"}
HALVES = ARRIVALS | {"reactions": [{"rate": "b", "change": {"X": 0.5}}, ARRIVALS["reactions"][1]]}


@pytest.mark.parametrize(
    ("code", "frame", "job"),
    [
        ("replicates_failed", STEPS, NEVER),
        ("few_replicates", STEPS, NEVER),
        ("parameters_taken_as_known", STEPS, NEVER | {"kind": "forecast"}),
        ("no_standard_errors", STEPS, WALK | {"model": one_state("3 + sqrt(a)", "1", "a")}),
        ("boundary", FEW, RARE | {"model": HALVES}),
        ("boundary", FEW, RARE | {"initial": {"X": 0.2}}),
        ("few_values", STEPS, WALK | {"profile": {"level": 0.9999}}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_step_is_offered_that_would_fail_or_change_nothing(code, frame, job, monkeypatch):
    monkeypatch.setattr("psml_core.inference.replicates._TRIES", 0)
    assert step_of(code, frame, job) is None


def test_a_budget_that_was_not_used_up_is_not_raised(monkeypatch):
    monkeypatch.setattr("psml_core.plan.stages.repeats._NOISY_ABOVE", -1)
    assert step_of("noisy_loglik", ou_frame(9), {"kind": "loglik", "repeats": 2}) is None


def test_steps_keep_the_level_and_give_it_enough_replicates():
    job = WALK | {"kind": "bootstrap", "bootstrap": {"replicates": 2, "level": 0.998}}
    result = psml_core.run(whole(job), STEPS)
    assert step_for("few_replicates", result).changes == {"bootstrap": {"replicates": 25_000}}
    assert step_for("few_values", result).changes["profile"] == {"level": 0.998, "calibrate": 4999}


def test_leaving_the_paths_to_auto_keeps_its_other_settings():
    job = {"method": {"substeps": 1, "starts": 2, "budget": 80}}
    changes = step_of("euler_bias", ou_frame(40), job).changes
    assert patched(job, changes) == {"method": {"starts": 2, "budget": 80}}


def test_a_step_that_drops_the_penalty_says_so():
    job = WALK | {"method": QUICK | {"name": "psml-mbb", "lambda": 0.1}}
    assert step_of("few_values", STEPS, job).label.endswith("with no penalty")


def test_only_the_columns_that_were_warned_of_are_rounded():
    model = {"states": ["X", "Y"], "diffusion": {"X": 1, "Y": 900}}
    frame = COUNTS.assign(Y=np.arange(16) ** 2 * 37)
    job = {"kind": "loglik", "model": model, "method": QUICK}
    assert step_of("exact_counts", frame, job).changes == {
        "observe": {"X": {"error": "rounded"}, "Y": {}}
    }
