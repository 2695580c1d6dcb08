"""Measurement errors, increments, and the shapes that real series come in."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psml_core
from psml_core import InputError
from tests.core import references
from tests.core.support import SAMPLERS, assert_agrees, at, codes, loglik, ou_frame

GROWTH = {
    "states": ["N"],
    "nonnegative": ["N"],
    "drift": {"N": "1 + 0.5*N*(1 - N/8)"},
    "diffusion": {"N": "0.5 + 0.15*N"},
}
COUNTS = [7, 3, 0, 5, 9]
DENSITIES = {
    "rounded": ({}, lambda y, x: abs(x - y) < 0.5),
    "normal": (
        {"sd": "0.5 + 0.2*N"},
        lambda y, x: stats.norm.pdf(y, x.clip(0), 0.5 + 0.2 * x.clip(0)),
    ),
    "lognormal": ({"sd": 0.4}, lambda y, x: stats.lognorm.pdf(y, 0.4, scale=x.clip(1e-99))),
    "poisson": ({"of": "0.7*N"}, lambda y, x: stats.poisson.pmf(y, 0.7 * x.clip(0))),
    "negbin": ({"size": 3}, lambda y, x: stats.nbinom.pmf(y, 3, 3 / (3 + x.clip(0)))),
}
WALK = {"states": ["X"], "drift": {"X": 0.3}, "diffusion": {"X": 0.8}}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("error", DENSITIES)
def test_errors_agree_with_numerical_integration(name, error):
    settings, density = DENSITIES[error]
    counts = {"rounded": [7, 6, 6, 9, 8], "lognormal": [7, 3, 4.5, 5, 9]}.get(error, COUNTS)
    expected = references.quadrature_loglik(
        lambda x: 1 + 0.5 * x.clip(0) * (1 - x.clip(0) / 8),
        lambda x: 0.5 + 0.15 * x.clip(0),
        5,
        np.arange(-4, 24, 0.02),
        1 / 3,
        3,
        [lambda x, y=y: density(y, x) for y in counts],
    )
    frame = pd.DataFrame({"t": np.arange(1, 6), "N": counts})
    observe = {"N": {"error": error} | settings}
    result = loglik(GROWTH, frame, name, 8000, 3, observe=observe, initial={"N": 5}, start=0)
    assert_agrees(result, expected, slack=3e-4)


@pytest.mark.parametrize("value", [0.5, 1.0, -40.0, 60.0])
def test_one_rounded_step_is_the_mass_of_its_cell_however_far_out(value):
    frame = pd.DataFrame({"t": [0, 1], "X": [0, value]})
    observe = {"X": {"error": "rounded", "resolution": 0.5}}
    near, far = stats.norm.logsf(np.abs(value - 0.3) + np.array([-0.25, 0.25]), 0, 0.8)
    result = loglik(WALK, frame, substeps=1, paths=2, observe=observe)
    assert result.loglik == pytest.approx(near + np.log1p(-np.exp(far - near)), rel=1e-11)


@pytest.mark.parametrize("name", ["mbb", "guided"])
def test_two_rounded_columns_give_the_mass_of_their_box(name):
    covariance = [[1.0, 0.7], [0.7, 0.8]]
    model = {"states": ["A", "B"], "drift": {"A": 0, "B": 0}, "covariance": covariance}
    frame = pd.DataFrame({"t": [0, 1], "A": [0, 1], "B": [0, 0]})
    observe = {column: {"error": "rounded"} for column in "AB"}
    box = stats.multivariate_normal([0, 0], covariance).cdf([1.5, 0.5], lower_limit=[0.5, -0.5])
    assert_agrees(loglik(model, frame, name, observe=observe), np.log(box), 0.005, slack=2e-4)


def test_a_nonnegative_state_that_overshoots_zero_is_rounded_to_zero():
    frame = pd.DataFrame({"t": [0, 1], "X": [0, 0]})
    model = WALK | {"nonnegative": ["X"]}
    result = loglik(model, frame, substeps=1, observe={"X": {"error": "rounded"}})
    assert result.loglik == pytest.approx(stats.norm.logcdf(0.5, 0.3, 0.8))


@pytest.mark.parametrize("size", [0.3, 9_999, 10_001, 1e15])
def test_negbin_is_accurate_on_its_way_to_poisson(size):
    frame = pd.DataFrame({"t": [0], "X": [37]})
    job = {"observe": {"X": {"error": "negbin", "size": size}}, "initial": {"X": 30}}
    exact = stats.nbinom(size, size / (size + 30)) if size < 1e9 else stats.poisson(30)
    assert loglik(WALK, frame, paths=2, **job).loglik == pytest.approx(exact.logpmf(37), abs=1e-9)


@pytest.mark.parametrize("name", ["pedersen", "mbb", "guided"])
@pytest.mark.parametrize("sd", [0, 0.4])
def test_an_empty_increment_is_skipped_but_an_absent_row_is_included(name, sd):
    frame = pd.DataFrame({"t": [0, 1, 2, 3], "new": [None, 0.9, None, -0.2]})
    error = {"error": "normal", "sd": sd} if sd else {}
    observe = {"new": {"of": "X", "increment": True} | error}

    def over(periods, value):
        return stats.norm.logpdf(value, 0.3 * periods, np.sqrt(0.64 * periods + sd**2))

    empty = loglik(WALK, frame, name, observe=observe)
    absent = loglik(WALK, frame.drop(index=2), name, observe=observe)
    assert_agrees(empty, over(1, 0.9) + over(1, -0.2), 0.02)
    assert_agrees(absent, over(1, 0.9) + over(2, -0.2), 0.02)


@pytest.mark.parametrize("name", ["mbb", "guided"])
def test_noisy_increments_of_a_reverting_state_have_their_joint_normal_density(name):
    steps, seen = 12, np.array([-0.9, 0.1, -0.5, 0.4])
    carry = np.tril((1 - 0.7 / 3) ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    change = 0.5 * np.diff(np.vstack([np.zeros(steps), carry[2::3]]), axis=0)
    mean = 0.5 * np.diff(2 * (1 - 0.7 / 3) ** np.arange(0, 13, 3))
    exact = stats.multivariate_normal.logpdf(seen, mean, change @ change.T / 3 + 0.04 * np.eye(4))
    result = loglik(
        "ou",
        pd.DataFrame({"t": [1, 2, 3, 4], "y": seen}),
        name,
        substeps=3,
        observe={"y": {"of": "rho*X", "error": "normal", "sd": 0.2, "increment": True}},
        parameters=at(theta1=0, theta2=0.7, theta3=1, rho=0.5),
        initial={"X": 2},
        start=0,
    )
    assert_agrees(result, exact, largest_error=1e-6 if name == "guided" else 0.05)


def test_a_first_increment_is_not_dropped_silently():
    frame = pd.DataFrame({"t": [1, 2, 3], "X": [4, 1, 2.5]})
    job = {"observe": {"X": {"increment": True}}, "substeps": 1}
    late, early = loglik(WALK, frame, **job), loglik(WALK, frame, start=0, **job)
    assert "first_increment_unscored" in codes(late) - codes(early)
    assert early.loglik - late.loglik == pytest.approx(stats.norm.logpdf(4, 0.3, 0.8))


def ou_kalman(times, substeps, values, sd, start=1.0):
    one = np.ones((1, 1))
    return references.kalman_loglik(
        -0.5 * one, np.array([0.05]), 0.09 * one, [start], times, substeps, values, one, [sd**2]
    )


@pytest.mark.parametrize("name", ["mbb", "guided"])
def test_max_step_divides_very_uneven_gaps(name):
    times, values = np.array([0, 0.001, 10, 10.3]), np.array([1, 1.004, 0.3, 0.2])
    frame = pd.DataFrame({"t": times, "X": values})
    method = {"substeps": None, "max_step": 0.1}
    result = loglik("ou", frame, name, 8000, method=method, parameters=at(theta3=0.3))
    assert_agrees(result, ou_kalman(times, [1, 100, 3], values[:, None], 0))
    assert result.method.max_step == 0.1


@pytest.mark.parametrize("name", ["mbb", "guided"])
def test_repeated_noisy_measurements_are_all_scored(name):
    times, values = np.array([0, 0, 1, 1, 1, 2.0]), np.array([1.1, 0.8, 0.5, 0.9, 0.7, 0.2])
    job = {"observe": {"X": {"error": "normal", "sd": 0.2}}, "initial": {"X": 1}}
    result = loglik(
        "ou", pd.DataFrame({"t": times, "X": values}), name, parameters=at(theta3=0.3), **job
    )
    assert_agrees(result, ou_kalman(times, 4, values[:, None], 0.2))


def test_the_samplers_aim_across_empty_cells():
    frame = ou_frame(12, theta=(0.05, 0.5, 0.3))
    frame.loc[[3, 4, 8, 11], "X"] = np.nan
    result = loglik("ou", frame, parameters=at(theta3=0.3))
    assert_agrees(result, ou_kalman(frame.t.to_numpy(), 4, frame[["X"]].to_numpy(), 0))
    assert not result.method.resampled


def test_the_model_sees_calendar_time():
    model = {"states": ["X"], "drift": {"X": "(t - 1970) + cos(2*pi*t)"}, "diffusion": {"X": 1}}
    frame = pd.DataFrame({"t": [1974, 1974.5], "X": [0, 2.0]})
    steps = 1974 + np.arange(4) / 8
    mean = np.sum(steps - 1970 + np.cos(2 * np.pi * steps)) / 8
    assert loglik(model, frame, "guided").loglik == pytest.approx(
        stats.norm.logpdf(2, mean, 0.5**0.5)
    )


def test_thirty_series_add_up():
    rng, frames = np.random.default_rng(0), []
    for series in range(30):
        times = np.sort(rng.uniform(0, 9, rng.integers(2, 6)))
        frames.append(pd.DataFrame({"id": series, "t": times, "X": rng.normal(1, 0.3, len(times))}))
    job = {"observe": {"X": {"error": "normal", "sd": 0.2}}, "initial": {"X": 1}}
    job |= {"name": "guided", "paths": 8, "repeats": 2, "parameters": at(theta3=0.3)}
    whole = loglik("ou", pd.concat(frames), series="id", **job).loglik
    assert whole == pytest.approx(sum(loglik("ou", frame, **job).loglik for frame in frames))
    exact = [ou_kalman(f.t.to_numpy(), 4, f[["X"]].to_numpy(), 0.2) for f in frames]
    assert whole == pytest.approx(sum(exact))


FORCED = {"states": ["X"], "covariates": ["u"], "drift": {"X": "u"}, "diffusion": {"X": 1}}


@pytest.mark.parametrize(
    ("interpolation", "means"), [("constant", [1, 3, 3]), ("linear", [1.75, 3.375, 4.375])]
)
def test_covariates_are_held_or_interpolated(interpolation, means):
    frame = pd.DataFrame({"t": [0, 1, 2, 3], "X": [0, 1, 4, 8.0], "u": [1, 3, None, 5]})
    result = loglik(FORCED, frame, "guided", interpolation=interpolation)
    assert result.loglik == pytest.approx(stats.norm.logpdf([1, 3, 4], means).sum())
    assert "covariate_filled" in codes(result)


@pytest.mark.parametrize(
    ("u", "job"),
    [
        ([None, 1, 1], {}),
        ([1, None, None], {}),
        ([1, 1, None], {"interpolation": "linear"}),
        ([1, 1, 1], {"start": -1, "initial": {"X": 0}}),
    ],
)
def test_covariates_must_cover_the_times(u, job):
    frame = pd.DataFrame({"t": [0, 1, 2], "X": [0, 1, 4.0], "u": u})
    with pytest.raises(InputError, match='covariate "u" does not cover'):
        loglik(FORCED, frame, **job)


def test_a_covariate_can_be_a_constant():
    frame = pd.DataFrame({"t": [0, 1], "X": [0, 1.0]})
    result = loglik(FORCED, frame, parameters={"u": {"fixed": 3}})
    assert result.loglik == pytest.approx(stats.norm.logpdf(1, 3))


OUTBREAK = pd.DataFrame({"t": [0, 1, 2, 3], "S": [90, 79, 66, 52], "I": [10, 15, 19, 23]})
OUTBREAK["R"] = 100 - OUTBREAK.S - OUTBREAK.I
SIR_BY_COVARIANCE = {
    "states": ["S", "I", "R"],
    "drift": {"S": "-S*I/100", "I": "S*I/100 - I/2", "R": "I/2"},
    "covariance": [
        ["S*I/100", "-S*I/100", 0],
        ["-S*I/100", "S*I/100 + I/2", "-I/2"],
        [0, "-I/2", "I/2"],
    ],
    "nonnegative": ["S", "I"],
}


@pytest.mark.parametrize("model", ["sir", SIR_BY_COVARIANCE])
@pytest.mark.parametrize("error", ["exact", "rounded"])
@pytest.mark.parametrize("name", ["mbb", "guided"])
def test_a_column_tied_by_a_conserved_total_adds_nothing(model, error, name):
    def with_columns(columns):
        observe = {column: {"error": error} for column in columns}
        return loglik(model, OUTBREAK, name, observe=observe, initial={"R": 0})

    expected, result = with_columns("SI"), with_columns("SIR")
    assert_agrees(result, expected.loglik, 0.02, slack=4 * expected.loglik_se)


def test_any_two_of_three_tied_columns_give_the_same_likelihood():
    holes = OUTBREAK.astype(float)
    holes.loc[1, "S"] = holes.loc[2, "I"] = np.nan
    whole, result = loglik("sir", OUTBREAK), loglik("sir", holes)
    assert_agrees(result, whole.loglik, 0.02, slack=4 * whole.loglik_se)


def test_data_that_break_a_conserved_total_are_refused():
    with pytest.raises(InputError, match=r"conserves a total .* 100 here but is 101"):
        loglik("sir", OUTBREAK.assign(R=OUTBREAK.R + np.array([0, 0, 1, 0])))


MOTION = {"states": ["x", "v"], "drift": {"x": "v", "v": "-v"}, "diffusion": {"v": 1}}
POSITIONS = pd.DataFrame({"t": [0, 1, 2, 3], "x": [0, 0.4, 0.3, -0.2]})


def test_an_exact_state_without_noise_is_refused_with_the_reason():
    with pytest.raises(InputError, match='"x" has no noise of its own'):
        loglik(MOTION, POSITIONS, initial={"v": 0})


def test_the_remedy_for_a_state_without_noise_works():
    observe = {"x": {"error": "normal", "sd": 0.001}}
    result = loglik(MOTION, POSITIONS, "guided", 8, observe=observe, initial={"x": 0, "v": 0})
    drift, noise = np.array([[0, 1], [0, -1.0]]), np.diag([0, 1.0])
    times, values = POSITIONS.t.to_numpy(), POSITIONS[["x"]].to_numpy()
    exact = references.kalman_loglik(
        drift, 0, noise, [0, 0], times, 4, values, np.eye(2)[:1], [1e-6]
    )
    assert result.loglik == pytest.approx(exact, abs=1e-5)


def test_a_model_without_noise_is_a_regression():
    decay = {"states": ["X"], "parameters": ["k"], "drift": {"X": "-k*X"}, "diffusion": {}}
    times = np.arange(6.0)
    values = 5 * np.exp(-0.4 * times) + np.array([0.1, -0.1, 0.05, 0.02, -0.08, 0.03])
    result = psml_core.fit(
        decay,
        pd.DataFrame({"t": times, "X": values}),
        time="t",
        observe={"X": {"error": "normal", "sd": 0.1}},
        initial={"X": 5},
        parameters=at(k=1),
        seed=1,
    )
    rates = np.linspace(0.3, 0.5, 2001)
    best = rates[((5 * np.exp(-np.outer(rates, times)) - values) ** 2).sum(axis=1).argmin()]
    assert result.estimates["k"] == pytest.approx(best, abs=0.001)


def test_exact_counts_that_stand_still_point_to_rounded():
    frame = pd.DataFrame({"t": [0, 1, 2, 3], "R": [0, 2, 2, 5]})
    result = loglik("sir", frame, initial={"S": 50, "I": 5})
    [warning] = [w for w in result.warnings if w.code == "exact_counts"]
    assert '"rounded"' in warning.message
    assert "exact_counts" not in codes(loglik("sir", OUTBREAK))


@pytest.mark.parametrize("name", ["mbb", "guided"])
@pytest.mark.parametrize(("sigma", "sd"), [(1e20, 1), (1e100, 1), (1, 1e-18)])
def test_rounding_error_is_never_taken_for_likelihood(name, sigma, sd):
    job = {"observe": {"X": {"error": "normal", "sd": sd}}, "initial": {"X": 1}, "start": -1}
    with pytest.raises(InputError, match="likelihood is zero"):
        loglik("ou", ou_frame(5), name, 16, parameters=at(theta3=sigma), **job)


def test_a_hopeless_miss_does_not_cancel_into_a_gain():
    # The state is far below zero, and so seen as 0; but its stand-in misses by 1e10.
    model = {
        "states": ["X"],
        "nonnegative": ["X"],
        "drift": {"X": -1e10},
        "diffusion": {"X": 1e-12},
    }
    job = {"observe": {"X": {"error": "normal", "sd": 1}}, "initial": {"X": 0}, "start": 0}
    result = loglik(model, pd.DataFrame({"t": [1], "X": [0.3]}), substeps=1, **job)
    assert_agrees(result, stats.norm.logpdf(0.3), 0.001)
