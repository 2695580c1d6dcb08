"""A linear model's states, against the joint normal law of all its rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psml_core
from tests.core import references
from tests.core.references import Kalman
from tests.core.support import DRIFT, LINEAR, LINEAR_START, LOADING, OFFSET, codes, noisy, one_state

Z = stats.norm.ppf(0.975)
START_SDS = np.array([0.5, 0, 2])
# Each column's entry, its loads on the states at its row and at the row before, and its sd.
COLUMNS = {
    "noisy": ({"of": "A - C/2", "error": "normal", "sd": 0.2}, [1, 0, -0.5], 0, 0.2),
    "exact": ({"of": "B"}, [0, 1, 0], 0, 0),
    "increment": ({"of": "C", "increment": True, "error": "normal", "sd": 0.1}, [0, 0, 1], -1, 0.1),
}


def joint_law(times, doses):
    """Of the states at all rows. A dose halves A and adds to it, just after its row."""
    size = 3 * len(times)
    law = Kalman(
        *(np.pad(x, (0, size)) for x in (DRIFT, OFFSET, LOADING @ LOADING.T, LINEAR_START)),
        spread=np.diag(np.pad(START_SDS**2, (0, size))),
    )
    for row, (time, dose) in enumerate(zip(times, doses, strict=True)):
        copying = np.eye(3 + size)
        copying[3 + 3 * row : 6 + 3 * row, :3] = np.eye(3)
        law.until(time).change(copying)
        if dose:
            law.change(np.diag([0.5, *np.ones(2 + size)]), dose * np.eye(3 + size)[0])
    return law


def bands(law, loads):
    sds = np.sqrt(np.einsum("ij,jk,ik->i", loads, law.spread, loads).clip(0))
    return loads @ law.mean + np.outer([0, -Z, Z], sds)


def as_array(found):
    return np.array([[b.mean, b.low, b.high] for b in found.values()], dtype=float).T


@pytest.mark.parametrize(
    "names", [["noisy"], ["exact"], ["noisy", "exact"], ["increment"], list(COLUMNS)], ids="+".join
)
def test_states_are_those_of_the_joint_normal_law(names):
    rng = np.random.default_rng(len(names[0]))
    times, doses = np.append(0, rng.uniform(0.2, 1.5, 8).cumsum()), [0, 0, 2, 0, 0, 1, 0, 0, 0]
    frame = pd.DataFrame({"t": times, "dose": doses} | {n: rng.normal(0, 1, 9) for n in names})
    frame.loc[[0, 4], names], frame.loc[6, names[0]] = np.nan, np.nan
    law, filtered, logliks = joint_law(times, doses), [], []
    states = np.eye(30)[3:].reshape(9, 3, 30)
    for row in range(9):
        for name in names:
            _, load, before, sd = COLUMNS[name]
            if not np.isnan(value := frame[name][row]):
                law.observe(value, load @ (states[row] + before * states[row - 1]), sd)
        filtered.append(bands(law, states[row]))
        logliks.append(law.loglik)
    result = psml_core.loglik(
        LINEAR,
        pd.concat([frame.assign(unit=1), frame.assign(unit=2)]),
        time="t",
        series="unit",
        observe={name: COLUMNS[name][0] for name in names},
        initial={"A": {"mean": 1, "sd": 0.5}, "B": -0.5, "C": {"mean": 0.3, "sd": 2}},
        events=[{"when": "dose", "set": {"A": "A/2 + dose"}}],
        parameters={"k": {"fixed": 0.6}},
        states=True,
        seed=1,
    )
    assert result.method.engine == "kalman"
    smoothed = [bands(law, own) for own in states]
    assert as_array(result.states.filtered) == pytest.approx(np.array(2 * filtered), abs=1e-6)
    assert as_array(result.states.smoothed) == pytest.approx(np.array(2 * smoothed), abs=1e-6)
    by_row = np.nan_to_num(np.array(result.residuals.loglik[:9], dtype=float))
    assert by_row.cumsum() == pytest.approx(logliks, abs=1e-8)
    assert "rough_states" not in codes(result)
    if "increment" in names:  # Its curve needs the states at both ends of a gap together.
        rows = np.flatnonzero(frame.increment.notna())
        means, lows, _ = bands(law, states[rows, 2] - states[rows - 1, 2])
        curve = as_array(result.fitted.observations)[:, :, names.index("increment")]
        mean, low, high = curve[~np.isnan(curve[:, 0])][: len(rows)].T
        widths = 2 * np.hypot(means - lows, Z * 0.1)
        assert mean == pytest.approx(means, abs=0.05 * widths.max())
        assert high - low == pytest.approx(widths, rel=0.15)


def test_a_jump_of_a_hundred_sds_is_followed_by_the_states_and_the_forecast():
    y = np.array([0.3, -0.4, 0.1, 170, 171])
    law = Kalman(0, 0, 1, 0, spread=1e8)
    for time, value in enumerate(y):
        law.until(time).observe(value, sd=1)
    result = psml_core.forecast(
        one_state(0, 1),
        pd.DataFrame({"t": range(5), "y": y}),
        time="t",
        observe=noisy(1),
        initial={"X": {"mean": 0, "sd": 1e4}},
        horizon=1,
        seed=1,
    )
    last = as_array(result.states.smoothed)[-1]
    assert last == pytest.approx(bands(law, np.eye(1)), abs=1e-6)
    ahead = as_array(result.forecast.states)[0]
    assert ahead == pytest.approx(bands(law.until(5), np.eye(1)), abs=0.2)
    assert "rough_states" not in codes(result)
    assert "effective paths" not in result.report()


@pytest.mark.parametrize("forcing", [0, "sin(t)"])
def test_a_vague_start_is_as_good_as_a_flat_prior(forcing):
    """A local linear trend. Under a flat prior, its joint precision has no large entry."""
    rng, times, unit = np.random.default_rng(3), np.arange(40.0), np.eye(40)
    y = 2 + rng.normal(0, 0.003, 40).cumsum().cumsum() + rng.normal(0, 0.02, 40)
    pushed = (1 - np.cos(times)) * bool(forcing)
    steps = np.kron(unit[1:], np.eye(2)) - np.kron(unit[:-1], [[1, 1], [0, 1]])
    seen = np.kron(unit, [1, 0])

    def flat(s, h):
        inverse = np.kron(unit[1:, 1:], np.linalg.inv(s * s * np.array([[2, 3], [3, 6]]) / 6))
        precision = steps.T @ inverse @ steps + seen.T @ seen / h**2
        mean = np.linalg.solve(precision, seen.T @ y / h**2)
        squares = steps @ mean @ inverse @ steps @ mean + ((y - seen @ mean) ** 2).sum() / h**2
        logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(precision)[1] - 80 * np.log(h)
        loglik = (logs - squares - 40 * np.log(2 * np.pi)) / 2 - 2 * np.log(1e6)
        return loglik, mean, np.sqrt(np.linalg.inv(precision).diagonal())

    result = psml_core.fit(
        {
            "states": ["L", "B"],
            "parameters": ["s"],
            "drift": {"L": f"B + {forcing}"},
            "diffusion": {"B": "s"},
        },
        pd.DataFrame({"t": times, "y": y + pushed}),
        time="t",
        observe=noisy("h", "L"),
        initial={state: {"mean": 0, "sd": 1e6} for state in "LB"},
        parameters={name: {"start": 0.1, "lower": 0} for name in "sh"},
        method={"starts": 2},
        seed=1,
    )
    best = np.array([result.estimates["s"], result.estimates["h"]])
    loglik, mean, sds = flat(*best)
    assert result.loglik == pytest.approx(loglik, abs=1e-3)
    errors = references.standard_errors(lambda x: flat(*x)[0], best)
    assert [result.standard_errors[name] for name in "sh"] == pytest.approx(errors, rel=0.01)
    expected = (mean + np.kron(pushed, [1, 0]) + np.outer([0, -Z, Z], sds)).reshape(3, 40, 2)
    assert as_array(result.states.smoothed) == pytest.approx(expected.swapaxes(0, 1), abs=1e-5)
