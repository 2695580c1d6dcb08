"""The verdict, merged warnings, the steps that they advise, and first guesses."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import psml_core
from psml_cli.template import job_template
from psml_core.inference.residuals import misfits
from psml_core.job.changes import patched
from psml_core.model.builtins import BUILTINS
from psml_core.plan import next_steps
from psml_core.results import catalogue
from psml_core.results.verdict import by_cause, merged, verdict_of
from tests.core.support import ARRIVALS, COUNTS, codes, one_state, ou_frame

EXAMPLES, SHARED = Path(__file__).parents[2] / "examples", Path(__file__).parents[3] / "shared"


def test_warnings_are_merged_and_the_worst_come_first():
    weak = [catalogue.WEAKLY_IDENTIFIED(name=name, reason="it is flat") for name in ('"a"', '"b"')]
    note = catalogue.NO_VARIATION(name='"a_sd"')
    warnings = [note, weak[0], catalogue.RAN_OFF(name='"c"', start=1, value=1e9), *weak]
    ran_off, both, last = merged(warnings)
    assert (ran_off.code, last) == ("ran_off", note)
    assert both.message == '"a" is weakly identified: it is flat. ' + weak[1].message
    assert by_cause(warnings) == [[ran_off, both], [note]]
    levels = [verdict_of({"warnings": some}).level for some in ([note], weak, warnings)]
    assert levels == ["sound", "caution", "unreliable"]


def test_a_good_fit_is_sound_and_says_so_first():
    result = psml_core.run(EXAMPLES / "yeast.toml")
    assert (result.verdict.level, result.warnings) == ("sound", [])
    # Published least-squares fits of the logistic curve have K near 665, and r near 0.54.
    assert [result.estimates["K"], result.estimates["r"]] == pytest.approx([665, 0.54], rel=0.02)
    assert repr(result).startswith("Result(sound")
    assert re.sub("<.*?>", "", result._repr_html_()).strip().startswith("Sound.")


def test_noise_that_grows_with_the_level_is_a_misfit():
    rng, x = np.random.default_rng(0), [1.0]
    for shock in rng.standard_normal(300):
        x.append(x[-1] + 0.1 * (1 - x[-1]) + 0.15 * x[-1] * shock)
    result = psml_core.fit("ou", pd.DataFrame({"X": x}), dt=1, seed=1)
    assert result.verdict.reason == "The model does not fit the data."
    assert "widen or narrow" in result.warnings[0].message


def test_what_was_not_checked_is_not_called_sound():
    assert codes(psml_core.fit("ou", ou_frame(2100), time="t", seed=1)) == {"model_unchecked"}
    assert "few_values" in codes(psml_core.fit("ou", ou_frame(9), time="t", seed=1))


def test_each_step_is_for_a_known_warning():
    assert set(next_steps._STEPS) < {entry.code for entry in catalogue.ENTRIES}


ROUGH = {"name": "pedersen", "paths": 8, "substeps": 2}


@pytest.mark.parametrize(
    ("code", "frame", "job"),
    [
        ("exact_counts", COUNTS, {}),
        (
            "small_counts",
            COUNTS,
            {
                "model": ARRIVALS,
                "observe": {"X": {"error": "rounded"}},
                "parameters": {"b": {"start": 1, "lower": 0}},
            },
        ),
        ("monte_carlo_error", ou_frame(40), {"method": ROUGH}),
        ("parameters_taken_as_known", ou_frame(40), {"kind": "forecast"}),
        ("few_replicates", ou_frame(40), {"kind": "bootstrap", "bootstrap": {"replicates": 5}}),
        ("model_unchecked", ou_frame(2100), {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_advised_step_removes_its_warning(code, frame, job):
    job = {"model": "ou", "data": {"time": "t"}, "seed": 1} | job
    [warning] = [w for w in psml_core.run(job, frame).warnings if w.code == code]
    assert code not in codes(psml_core.run(patched(job, warning.next_step.changes), frame))


def test_a_weak_bootstrap_is_sent_to_a_profile_without_the_penalty():
    job = {
        "kind": "bootstrap",
        "model": one_state("a - k*X", "0.1", "a", "k"),
        "data": {"time": "t"},
        "parameters": {"a": {"start": 1}, "k": {"start": 1, "lower": 0}},
        "method": {"name": "psml-mbb", "lambda": 0.1, "paths": 8, "substeps": 2},
        "bootstrap": {"replicates": 2},
        "seed": 1,
    }
    frame = ou_frame(15, theta=(0.1, 0.1, 0.1))
    [weak] = [w for w in psml_core.run(job, frame).warnings if w.code == "weakly_identified"]
    result = psml_core.run(patched(job, weak.next_step.changes), frame)
    assert (list(result.intervals), result.penalty, result.replicates) == (["a", "k"], None, None)


def first_job(model, path):
    text, refusal = job_template(model, path, Path())
    assert refusal is None
    return tomllib.loads(text)


@pytest.mark.parametrize("model", BUILTINS)
def test_init_writes_a_job_that_is_accepted(model):
    job = first_job(model, EXAMPLES / "outbreak-simulated.xlsx")
    assert job["data"]["time_unit"] == "days"
    assert psml_core.preview(job).axes[0].get_ylabel() == "In bed"


def test_a_placeholder_is_named_until_it_is_changed_or_confirmed():
    job = first_job("sir", EXAMPLES / "outbreak-simulated.xlsx") | {"kind": "loglik"}
    result = psml_core.run(job)
    assert f"initial.S = {job['initial']['S']}," in result.warnings[0].message
    assert "made up" in result.verdict.reason
    for changes in ({"initial": {"S": 595}}, {"placeholders": {"initial.S": None}}):
        assert "placeholder" not in codes(psml_core.run(patched(job, changes)))


def test_a_dose_in_every_row_is_one_dose(tmp_path):
    frame = pd.read_csv(EXAMPLES / "doses-simulated.csv")
    assert "events" not in first_job("pk1", EXAMPLES / "doses-simulated.csv")
    frame.assign(dose=200).to_csv(tmp_path / "every.csv", index=False)
    job = first_job("pk1", tmp_path / "every.csv")
    assert (job["events"], job["initial"]) == ([], {"depot": "dose"})


@pytest.mark.slow
def test_init_sir_runs_on_measles_in_niamey():
    if not (path := SHARED / "data" / "niamey.csv").exists():
        pytest.skip("the data are not in ../shared/data")
    result = psml_core.run(first_job("sir", path))
    assert result.converged
    assert "placeholder" in codes(result)


@pytest.mark.parametrize("rows", [15, 200])
def test_right_residuals_seldom_raise_an_alarm(rows):
    """The tests' levels add up to 2.8%."""
    rng, series = np.random.default_rng(0), np.arange(rows) // 50
    alarms = [any(misfits("y", rng.random(rows), rng.random(rows), series)) for _ in range(2000)]
    assert 0.005 < np.mean(alarms) < 0.035


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("skewed", lambda rng: (rng.gamma(8, size=400) - 8) / 8**0.5),
        ("pattern", lambda rng: rng.normal(0, 0.9, 400) + 0.6 * np.sin(np.arange(400) * np.pi / 2)),
    ],
)
def test_what_a_fitted_noise_hides_is_found(words, make):
    rng = np.random.default_rng(0)
    [warning] = misfits("y", norm.cdf(make(rng)), rng.random(400), np.zeros(400))
    assert words in warning.message


@pytest.mark.parametrize(
    ("push", "when", "is_doubted"),
    [
        ("ifelse(t < when, 0, 0.05)", {"start": 6.5}, True),
        ("0.05*(t >= when)", {"start": 6.5}, True),
        ("ifelse(t < when, 0, 0.05)", {"fixed": 6.5}, False),
        ("0.005*max(t - when, 0)", {"start": 6.5}, False),
    ],
)
def test_an_estimated_change_point_has_no_plain_standard_error(push, when, is_doubted):
    model = {"states": ["X"], "parameters": ["k", "when"], "diffusion": {"X": 0.02}}
    result = psml_core.fit(
        model | {"drift": {"X": f"{push} - k*X"}},
        ou_frame(15),
        time="t",
        parameters={"k": {"start": 0.3}, "when": when},
        method={"name": "mbb", "paths": 8, "substeps": 2},
        states=False,
        seed=1,
    )
    assert any('change at "when"' in warning.message for warning in result.warnings) == is_doubted
