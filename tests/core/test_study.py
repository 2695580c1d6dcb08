"""The kind `study`, against sampling laws that are known exactly."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import psml_core
from psml_core.report.tables import table_of
from tests.core.populations import LEVEL, frame_of, level_job
from tests.core.support import codes, one_state, refusal

DESIGN = pd.DataFrame({"unit": 0, "t": range(5)})
WALK = one_state("mu", 1, "mu")
QUICK = {"name": "mbb", "paths": 2, "substeps": 1}
WALK_JOB = {"time": "t", "seed": 1, "parameters": {"mu": {"start": 1}}, "initial": {"X": 0}}


@pytest.mark.slow
def test_a_normal_sample_that_is_yet_to_be_taken():
    result = psml_core.study(
        LEVEL, DESIGN, replicates=300, truth={"a": 3, "s": 2}, method={"starts": 1}, **level_job()
    )
    [found] = result.study
    assert (result.estimates, found.succeeded, found.failed) == ({"a": 3, "s": 2}, 300, 0)
    error, mean_sd = 2 / np.sqrt(5), 2 * np.sqrt(2 / 5) * special.gamma(2.5)
    for value, its_error, exact in (
        (found.bias["a"], found.bias_se["a"], 0),
        (found.bias["s"], found.bias_se["s"], mean_sd - 2),
        (found.rmse["a"], found.rmse_se["a"], error),
        (found.median_error["a"], found.median_error_se["a"], error * stats.norm.ppf(0.75)),
        (
            found.coverage["wald"]["a"],
            found.coverage_se["wald"]["a"],
            2 * stats.t.cdf(1.96 * np.sqrt(0.8), 4) - 1,
        ),
    ):
        assert abs(value - exact) < 3.5 * its_error
    assert found.bias_se["a"] == pytest.approx(error / np.sqrt(300), rel=0.15)
    assert found.rmse_se["a"] == pytest.approx(error / np.sqrt(600), rel=0.25)


@pytest.mark.slow
def test_methods_share_data_sets_and_every_kind_of_interval_is_given():
    kinds = ["wald", "profile", "calibrated", "bootstrap"]
    result = psml_core.study(
        WALK,
        DESIGN,
        replicates=4,
        methods=[QUICK, QUICK | {"paths": 4}, "auto"],
        intervals=kinds,
        bootstrap={"replicates": 39},
        profile={"points": 9, "calibrate": 39},
        **WALK_JOB,
    )
    assert [one.method for one in result.study] == ["mbb, paths = 2", "mbb, paths = 4", "auto"]
    for one in result.study:
        assert one.estimates["mu"] == pytest.approx(result.study[0].estimates["mu"], abs=0.01)
        widths = [one.median_width[kind]["mu"] for kind in kinds]
        assert widths[:2] == pytest.approx([1.96, 1.96], abs=0.02)
        assert widths[2:] == pytest.approx([1.96, 1.96], rel=0.35)
    assert table_of(result, "study")["calibrated_open_share"] == [0, 0, 0]
    assert list(result.figures()) == ["study"]
    assert "median width" in result.report()


def test_the_data_give_the_design_and_the_starts_but_no_more():
    """With the last two cells empty, the walk is seen for half as long."""
    job = WALK_JOB | {"initial": {}, "method": QUICK, "replicates": 3}
    one, other = (
        psml_core.study(WALK, DESIGN.assign(X=[7, x, x, None, None]), **job).study for x in (1, 50)
    )
    assert one == other
    assert one[0].median_width["wald"]["mu"] == pytest.approx(3.92 / np.sqrt(2), rel=0.01)


def test_fits_that_fail_are_counted():
    """A path that goes below zero has no lognormal value."""
    observe = {"y": {"of": "X", "error": "lognormal", "sd": 0.3}}
    job = WALK_JOB | {"initial": {"X": 1}, "observe": observe, "parameters": {"mu": {"start": 0}}}
    result = psml_core.study(WALK, DESIGN, replicates=20, method=QUICK | {"paths": 64}, **job)
    [found] = result.study
    assert (
        0 < found.failed == sum(found.failures.values()) == found.estimates["mu"].count(None) < 20
    )
    assert found.succeeded + found.failed == 20
    assert "fits_failed" in codes(result)


def test_a_study_of_a_population():
    job = level_job(random="normal")
    job["parameters"] |= {"a_sd": {"start": 2}}
    design = frame_of(np.zeros((8, 3)))[["unit", "t"]]
    [found] = psml_core.study(LEVEL, design, replicates=60, method={"starts": 1}, **job).study
    assert abs(found.rmse["a"] - np.sqrt((4 + 1 / 3) / 8)) < 3.5 * found.rmse_se["a"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"methods": ["auto", "mbbb"]}, 'study.methods[1].name: "mbbb" is not known'),
        ({"truth": {"nu": 1}}, 'study.truth: "nu" is not known'),
        ({"intervals": ["walds"]}, 'Did you mean "wald"'),
        ({"intervals": ["profile"], "profile": {"parameters": ["nu"]}}, "profile.parameters"),
        ({"initial": {}}, 'the state "X" has no value'),
        ({"parameters": {"mu": {"fixed": 1}}}, "no parameter to estimate"),
        (
            {"parameters": {"mu": {"start": 1}, "b": {"start": 1}}, "derived": {"c": "b"}},
            "no effect",
        ),
    ],
)
def test_refusals(settings, words):
    assert words in refusal(psml_core.study, WALK, DESIGN, **WALK_JOB | settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ou", "lorenz", "cwd"])
def test_the_papers_studies_run(name):
    path = Path(__file__).parents[2] / "examples" / "studies" / f"{name}.toml"
    job = tomllib.loads(path.read_text(encoding="utf-8"))
    job["data"]["path"] = str(path.parent / job["data"]["path"])
    job["study"]["replicates"] = 3
    result = psml_core.run(job)
    assert result.estimates == job["study"]["truth"]
    assert [one.method for one in result.study] == [m["name"] for m in job["study"]["methods"]]
    for quantity, truth in result.estimates.items():
        assert result.study[0].median_error[quantity] < truth
