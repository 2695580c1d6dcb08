"""The fitted curve and the preview, against closed forms."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import psml_core
from psml_core.codegen import jit
from psml_core.codegen.routine import LANES
from psml_core.job.spec import parse_job
from psml_core.kernels.simulation import Unsteered
from psml_core.plan.plan import read_panel
from psml_core.plan.preview import Designs, preview_chart, problem_of
from tests.core.support import at, noisy, one_state, refusal

TIMES = np.array([0.0, 1, 2.5, 3, 6])
VALUES = np.array([0.2, 1.4, -0.3, 0.1, 0.9])
REVERTING = one_state("-k*X", "s", "k", "s")


def curve_of(model, frame, **job):
    return psml_core.loglik(model, frame, time="t", states=True, seed=1, **job).fitted.to_frame()


def covariance(a, b, k=0.7, s=0.8):
    a, b = np.meshgrid(a, b, indexing="ij")
    return s**2 / (2 * k) * (np.exp(-k * abs(a - b)) - np.exp(-k * (a + b)))


@pytest.mark.parametrize("sd", [0, 0.3])
def test_between_rows_it_is_the_gaussian_process_given_the_data(sd):
    frame = pd.DataFrame({"t": TIMES, "y": [np.nan, *VALUES[1:]]})
    observe = noisy(sd) if sd else {"y": {"of": "X"}}
    found = curve_of(
        REVERTING, frame, observe=observe, initial={"X": 0}, parameters=at(k=0.7, s=0.8)
    )
    cross = covariance(found.time, TIMES[1:])
    gains = cross @ np.linalg.inv(covariance(TIMES[1:], TIMES[1:]) + sd**2 * np.eye(4))
    variance = np.diag(covariance(found.time, found.time)) - (gains * cross).sum(axis=1)
    assert len(found) > 100
    assert found.y.to_numpy() == pytest.approx(gains @ VALUES[1:], abs=0.06)
    widths = 3.92 * np.sqrt(variance.clip(0) + sd**2)
    assert (found.y_high - found.y_low).to_numpy() == pytest.approx(widths, rel=0.15, abs=1e-6)


def test_an_ode_follows_its_doses_and_its_covariate_between_rows():
    frame = pd.DataFrame({"t": TIMES, "y": VALUES, "u": TIMES})
    found = curve_of(
        one_state("u - X", covariates=["u"]),
        frame,
        interpolation="linear",
        observe=noisy(0.5),
        initial={"X": 2},
        events=[{"at": [4.01], "change": {"X": 3}}],
    )
    t = found.time.to_numpy()
    exact = t - 1 + 3 * np.exp(-t) + 3 * np.exp(4.01 - t) * (t > 4.01)
    assert found.y.to_numpy() == pytest.approx(exact, abs=1e-3)
    assert (found.y_high - found.y_low).to_numpy() == pytest.approx(1.96, rel=0.1)


@pytest.mark.parametrize("increment", [True, "accumulate"])
def test_a_change_is_drawn_at_its_rows_alone(increment):
    """Independent changes of variance 1 for each unit of time, seen with variance 1."""
    seen = np.array([np.nan, 1.4, np.nan, -1, 2])
    found = curve_of(
        one_state("0.5", "1"),
        pd.DataFrame({"t": TIMES, "y": seen}),
        observe=noisy(1, increment=increment),
    )
    spans = np.array([1, 0.5 if increment is True else 2, 3])
    expected = spans / 2 + spans / (spans + 1) * (seen[[1, 3, 4]] - spans / 2)
    assert found.time.tolist() == [1, 3, 6]
    assert found.y.to_numpy() == pytest.approx(expected, abs=0.12)


def test_deaths_between_two_counts_are_binomial():
    """Each of those who died did so at a time of its own, from the truncated exponential."""
    model = {"states": ["X"], "dynamics": "jump", "reactions": [{"rate": "X", "change": {"X": -1}}]}
    found = curve_of(model, pd.DataFrame({"t": [0, 1], "X": [40, 18]}))
    alive = (np.exp(-found.time) - np.exp(-1)) / (1 - np.exp(-1))
    assert found.X.to_numpy() == pytest.approx(18 + 22 * alive, abs=0.4)


def marks(figure, panel=0):
    axes = figure.axes[panel]
    band, *lines = axes.collections
    return band.get_paths()[0].vertices, lines, axes.lines


def test_a_preview_draws_the_models_own_law_over_the_data():
    frame = pd.DataFrame({"t": TIMES, "X": VALUES})
    outline, [paths], [data] = marks(
        psml_core.preview(REVERTING, frame, time="t", parameters=at(k=0.7, s=0.8))
    )
    assert data.get_xydata().tolist() == frame.to_numpy().tolist()
    assert sum(len(path) > 100 for path in paths.get_paths()) == 12
    late = outline[outline[:, 0] > 3, 1]
    half = 1.96 * np.sqrt(covariance([5], [5])[0, 0])
    assert [late[late < 0].mean(), late[late > 0].mean()] == pytest.approx([-half, half], rel=0.12)


def test_a_preview_takes_a_whole_job_and_draws_new_individuals():
    frame = pd.DataFrame({"t": np.tile([0, 1], 9), "y": 1.0, "unit": np.arange(18) // 2})
    job = {
        "model": one_state("r", None, "r"),
        "data": {"time": "t", "series": "unit"},
        "observe": noisy(1e-3),
        "initial": {"X": 0},
        "parameters": {"r": {"start": 5, "random": "normal"}, "r_sd": {"start": 1}},
    }
    figure = psml_core.preview(job, frame)
    ends = [p.vertices[-1, 1] for i in range(4) for p in marks(figure, i)[1][0].get_paths()[:-1]]
    assert (np.mean(ends), np.std(ends)) == pytest.approx((5, 1), abs=0.45)
    assert figure.get_supxlabel() == "The first 4 of 9 series"
    assert "unknown name" in refusal(psml_core.preview, job | {"initial": {"X": "x0"}}, frame)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("drift", ["X^3", "log(-X)", "-1e9*X", "1e6*sin(1e6*t)*X"])
def test_a_preview_of_a_wild_model_still_shows_the_data(drift):
    figure = psml_core.preview(
        one_state(drift, "1"), pd.DataFrame({"t": TIMES, "X": VALUES + 2}), time="t"
    )
    low, high = figure.axes[0].get_ylim()
    assert -3 < low < 1.7 < 3.4 < high < 8
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.fixture
def work(monkeypatch):
    """The instructions that are compiled, and the steps that paths take, while a test runs."""
    tally, emit, run = Counter(), jit.emit, Unsteered.run

    def counted_emit(routine, most):
        listing = emit(routine, most)
        tally["compiled"] += sum(listing.instructions.values()) if listing else 0
        return listing

    def counted_run(self, theta, normals, first, stop):
        steps = self.grid.first_step[stop] - self.grid.first_step[first]
        tally["path steps"] += steps * self.packs * LANES
        return run(self, theta, normals, first, stop)

    monkeypatch.setattr(jit, "emit", counted_emit)
    monkeypatch.setattr(Unsteered, "run", counted_run)
    return tally


def test_a_previews_work_stops_growing_with_the_rows(work):
    def work_for(rows):
        work.clear()
        frame = pd.DataFrame({"t": np.arange(rows), "X": np.arange(rows) % 7})
        return psml_core.preview("ou", frame, time="t").get_supxlabel(), work["path steps"]

    note, steps = work_for(200_000)
    assert note == "The first 20,000 rows. One row in 4"
    assert 20_000 < steps == work_for(20_000)[1] < 2e6


def ring(count):
    """Each state flows into the next, and the first starts with everything."""
    states = [f"X{n}" for n in range(count)]
    drift = {x: f"{states[n - 1]} - {x}" for n, x in enumerate(states)}
    initial = dict.fromkeys(states, 0) | {"X0": 1}
    observe = {"y": {"of": "X1", "error": "normal", "sd": 0.1}}
    return {"states": states, "drift": drift}, {"initial": initial, "observe": observe, "time": "t"}


def test_a_large_models_preview_is_bounded_and_follows_a_stiff_state(work):
    model, job = ring(21)
    model["states"].append("fast")
    model["drift"]["fast"], job["initial"]["fast"] = "1e6*(X1 - fast)", 0
    job["observe"]["y"]["of"] = "fast"
    psml_core.preview(model, pd.DataFrame({"t": range(5000), "y": 0.1}), **job)
    assert work["path steps"] < 2e6
    figure = psml_core.preview(model, pd.DataFrame({"t": range(6), "y": 0.1}), **job)
    t, y = figure.axes[0].lines[0].get_xydata()[:-1].T
    assert y == pytest.approx(t * np.exp(-t), abs=0.005)


@pytest.mark.parametrize("fixed", [False, True])
def test_kernels_that_are_kept_between_previews_change_no_number(fixed):
    frame, designs = pd.DataFrame({"t": TIMES, "X": VALUES}), Designs()
    for k, s, lag in [(0.7, 0.8, 0.5), (40, 0.1, 2.2), (0.7, 0, 0.5), (2, 0.3, 4)]:
        values = {"k": k, "s": s, "lag": lag}
        job = {
            "model": one_state("-k*X*(1 + sin(k*t))", "s", "k", "s"),
            "data": {"time": "t"},
            "observe": {"X": {"error": "normal", "sd": 0.1}},
            "initial": {"X": 1},
            "events": [{"at": ["lag"], "change": {"X": 1}}],
            "parameters": {name: {"start": x, "fixed": fixed} for name, x in values.items()},
        }
        job = parse_job(job)
        problem = problem_of(job, read_panel(job.data, frame, None), None)
        kept, fresh = (preview_chart(job, problem, one).panels[0].marks for one in (designs, None))
        np.testing.assert_array_equal(kept[1].y, fresh[1].y)
