"""Models with many states, against SciPy, a Kalman filter in NumPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from scipy.integrate import solve_ivp

import psml_core
from tests.core.support import assert_agrees, at, codes, positive, refusal

SIZE, SEEN, TIMES = 24, [2, 11, 23], np.array([0.5, 1, 2, 2.5, 4, 6])
INDICES = {"i": SIZE, "j": "i"}
NEIGHBOURS = f"ifelse(i > 1, X[i - 1], 0) + ifelse(i < {SIZE}, X[i + 1], 0) - 2*X[i]"
LAPLACIAN = np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) - 2 * np.eye(SIZE)
START = 1 + np.arange(1, SIZE + 1) / SIZE


def table(values, times=TIMES, seen=SEEN):
    return pd.DataFrame(
        {"t": times} | {f"y{i + 1}": x for i, x in zip(seen, values.T, strict=True)}
    )


def job(seen=SEEN, column=None, **more):
    column = {"error": "normal", "sd": 0.1} if column is None else column
    observe = {f"y{i + 1}": {"of": f"X[{i + 1}]"} | column for i in seen}
    found = {"time": "t", "start": 0, "seed": 1, "observe": observe}
    return found | {"initial": {"X[i]": f"1 + i/{SIZE}"}} | more


def chain(drift, *parameters, **more):
    model = {"indices": INDICES, "states": ["X[i]"], "parameters": list(parameters)}
    return model | {"drift": {"X[i]": drift}} | more


def solved(rates, breaks=(), jump=0.0):
    """The seen states at `TIMES`. Each of the `breaks` adds `jump` to every state."""
    nodes, x, found = np.union1d(TIMES, breaks), START, []
    for a, b in zip([0, *nodes], nodes, strict=False):
        x = solve_ivp(rates, (a, b), x, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
        found += [x[SEEN]] * int(b in TIMES)
        x = x + jump * (b in breaks)
    return np.array(found)


def scattered(means, sd=0.1):
    return means + sd * np.random.default_rng(0).standard_normal(means.shape)


@pytest.mark.parametrize("speed", [0.5, 300, 1e7])
def test_an_ode_is_solved_however_stiff(speed):
    means = solved(lambda t, x: speed * LAPLACIAN @ x / SIZE + x * (2 + np.sin(t) - x))
    values = scattered(means)
    model = chain(f"D*({NEIGHBOURS})/{SIZE} + X[i]*(2 + sin(t) - X[i])", "D")
    found = psml_core.loglik(model, table(values), **job(parameters=at(D=speed)))
    assert found.loglik == pytest.approx(stats.norm.logpdf(values, means, 0.1).sum(), abs=2e-3)
    assert found.verdict.level == "sound"


def test_a_brief_pulse_between_rows_is_not_stepped_over():
    def rates(t, x):
        return 40 * np.exp(-(((t - 3.2) / 0.01) ** 2)) - 0.1 * x

    means = solved(rates, breaks=np.linspace(3.1, 3.3, 21))
    model = chain("40*exp(-((t - 3.2)/0.01)^2) - k*X[i]", "k")
    found = psml_core.loglik(model, table(means), **job(parameters=at(k=0.1)))
    assert found.loglik == pytest.approx(means.size * stats.norm.logpdf(0, 0, 0.1), abs=2e-3)


def test_a_fit_with_an_estimated_lag_is_least_squares():
    def means(theta):
        speed, lag = theta
        return solved(lambda _, x: speed * LAPLACIAN @ x - 0.3 * x**2, [1 + lag], 2.0)

    values = scattered(means([0.8, 0.6]))
    best = optimize.least_squares(lambda x: (means(x) - values).ravel(), [0.8, 0.6], diff_step=1e-5)
    found = psml_core.fit(
        chain(f"D*({NEIGHBOURS}) - 0.3*X[i]^2", "D"),
        table(values),
        **job(
            parameters=positive(D=0.5) | {"lag": {"start": 0.4, "lower": 0.1, "upper": 0.9}},
            events=[{"at": [1], "lag": "lag", "change": {"X[i]": 2}}],
        ),
    )
    assert list(found.estimates.values()) == pytest.approx(best.x, rel=2e-3)


# A linear model with a noise for each state, and one that all share.
RATES, PUSH = 1.5 * LAPLACIAN - 0.2 * np.eye(SIZE), np.full(SIZE, 0.3)
SPREAD = 0.4**2 * np.eye(SIZE) + 0.2**2
LINEAR = chain(
    f"D*({NEIGHBOURS}) - 0.2*X[i] + 0.3", "D", diffusion={"X[i]": {"own[i]": 0.4, "all": 0.2}}
)


def joint_law(mean=START, covariance=None, rates=RATES, step=None, halved_at=None):
    """The mean and covariance of all states at 0 and at `TIMES`, stacked. There is no filter."""
    means = [mean]
    joint = np.zeros((SIZE, SIZE)) if covariance is None else covariance
    rest = np.linalg.solve(rates, -PUSH)
    settled = linalg.solve_continuous_lyapunov(rates, -SPREAD)
    for begun, gap in zip([0, *TIMES], np.diff(TIMES, prepend=0), strict=False):
        carry = linalg.expm(rates * gap)
        if step:
            once = np.eye(SIZE) + step * rates
            carry = np.linalg.matrix_power(once, round(gap / step))
            settled = linalg.solve_discrete_lyapunov(once, step * SPREAD)
        noise, share = settled - carry @ settled @ carry.T, 0.5 if begun == halved_at else 1
        means.append(rest + carry @ (share * means[-1] - rest))
        across = share * carry @ joint[-SIZE:]
        joint = np.block([[joint, across.T], [across, across[:, -SIZE:] @ carry.T * share + noise]])
    return np.concatenate(means), joint


def picks(is_increment=False):
    rows = np.eye(len(TIMES) + 1)
    return np.kron(rows[1:] - is_increment * rows[:-1], np.eye(SIZE)[SEEN])


SETTLED = linalg.solve_continuous_lyapunov(RATES, -SPREAD)
AS_MAP = f"X[i] + 0.25*(D*({NEIGHBOURS}) - 0.2*X[i] + 0.3) + normal(0, 0.2) + shared"
LINEAR_CASES = {
    "plain": ({}, {}, {}),
    "exact": ({}, {"column": {}}, {}),
    "increments": ({}, {"column": {"error": "normal", "sd": 0.1, "increment": True}}, {}),
    "event": ({}, {"events": [{"at": [2], "change": {"X[i]": "-X[i]/2"}}]}, {"halved_at": 2}),
    "vague": (
        {},
        {"initial": {"X[i]": {"mean": 0, "sd": 100}}},
        {"mean": np.zeros(SIZE), "covariance": 1e4 * np.eye(SIZE)},
    ),
    "stationary": (
        {},
        {"initial": {"X[i]": "stationary"}},
        {"mean": np.linalg.solve(RATES, -PUSH), "covariance": SETTLED},
    ),
    "own step": ({"step": 0.25}, {}, {"step": 0.25}),
    "map": (
        {"dynamics": "map", "step": 0.25, "drift": None, "diffusion": None}
        | {"define": {"shared": "normal(0, 0.1)"}, "next": {"X[i]": AS_MAP}},
        {},
        {"step": 0.25},
    ),
}


@pytest.mark.parametrize("name", LINEAR_CASES)
def test_a_linear_model_has_its_joint_normal_likelihood_and_states(name):
    model, more, law = LINEAR_CASES[name]
    (mean, joint), seen = joint_law(**law), picks(name == "increments")
    spread = seen @ joint @ seen.T + (name != "exact") * 0.1**2 * np.eye(len(seen))
    values = np.random.default_rng(0).multivariate_normal(seen @ mean, spread)
    frame = table(values.reshape(len(TIMES), -1))
    found = psml_core.loglik(
        LINEAR | model, frame, **job(parameters=at(D=1.5), states=True, **more)
    )
    expected = stats.multivariate_normal.logpdf(values, seen @ mean, spread)
    assert (found.loglik, found.loglik_se) == (pytest.approx(expected, abs=1e-5), 0)
    gains = np.linalg.solve(spread, seen @ joint).T
    smoothed = (mean + gains @ (values - seen @ mean)).reshape(-1, SIZE)[1:, 5]
    sds = np.sqrt(np.diag(joint - gains @ seen @ joint).reshape(-1, SIZE)[1:, 5])
    band = found.states.smoothed["X[6]"]
    assert band.mean[-len(TIMES) :] == pytest.approx(smoothed, abs=1e-4)
    assert band.high[-len(TIMES) :] == pytest.approx(smoothed + 1.96 * sds, abs=1e-3)


def test_paths_of_a_diffusion_have_the_exact_moments():
    """Each patch grows as a geometric Brownian motion, at a rate of its own."""
    model = chain(f"r*i/{SIZE}*X[i]", "r", diffusion={"X[i]": "0.3*X[i]"})
    found = psml_core.simulate(
        model, table(np.ones((6, 3))), repeats=2000, **job(parameters=at(r=0.5))
    )
    logs = np.log([found.simulations.states[f"X[{i + 1}]"] for i in range(SIZE)])
    logs = logs[:, np.equal(found.simulations.time, 6)]
    expected = np.log(START) + 6 * (0.5 * (START - 1) - 0.3**2 / 2)
    assert logs.mean(axis=1) == pytest.approx(expected, abs=4.5 * 0.3 * np.sqrt(6 / 2000) + 0.01)
    assert logs.var(axis=1).mean() == pytest.approx(6 * 0.3**2, rel=0.04)


def test_jumps_among_many_states_have_the_multinomial_likelihood():
    """Members walk down the stages alone, so the number that have left by each time is known."""
    stages, members, rate = 32, 40, 8.0
    model = {"indices": {"i": stages}, "states": ["X[i]", "gone"], "parameters": ["k"]}
    model |= {"dynamics": "jump"}
    model["reactions"] = [
        {"rate": "k*X[i]", "change": {"X[i]": -1, "X[i + 1]": 1}, "where": f"i < {stages}"},
        {"rate": f"k*X[{stages}]", "change": {f"X[{stages}]": -1, "gone": 1}},
    ]
    times, left = [3.5, 4.5], np.array([10, 20])
    shares = np.diff(stats.gamma.cdf([0, *times, np.inf], stages, scale=1 / rate))
    found = psml_core.loglik(
        model,
        pd.DataFrame({"t": times, "gone": left.cumsum()}),
        **job(parameters=at(k=rate), observe={"gone": {"of": "gone"}})
        | {"initial": {"X[i]": f"ifelse(i == 1, {members}, 0)", "gone": 0}},
    )
    expected = stats.multinomial.logpmf([*left, members - left.sum()], members, shares)
    assert_agrees(found, expected, largest_error=0.1, slack=0.1)


def test_jumps_between_patches_get_the_steps_that_their_variance_needs():
    count, rate, members = 16, 1.6, 100
    moves = {"rate": f"{rate / count}*X[i]", "change": {"X[i]": -1, "X[j]": 1}, "where": "i != j"}
    model = {"indices": {"i": count, "j": "i"}, "states": ["X[i]"], "reactions": [moves]}
    found = psml_core.simulate(
        model | {"dynamics": "jump"},
        table(np.ones((1, 1)), [1], [0]),
        repeats=2000,
        **job([0], initial={"X[i]": members}),
    )
    shares = (1 - np.exp(-rate)) / count + np.exp(-rate) * np.eye(count)[0]
    sd = np.sqrt(np.var(list(found.simulations.states.values()), axis=1).mean())
    miss = abs(sd / np.sqrt(members * shares @ (1 - shares)) - 1)
    assert miss < min(0.03, 2 * found.method.euler_bias)


@pytest.mark.parametrize("seed", range(4))
def test_errors_of_the_steps_that_cancel_by_chance_are_still_found(seed):
    count, sd = 13, 0.2
    changes = np.random.default_rng(seed).normal(0.1 - sd**2 / 2, sd, (4, count))
    logs = changes.cumsum(axis=0)
    found = psml_core.loglik(
        chain("0.1*X[i]", indices={"i": count}, diffusion={"X[i]": f"{sd}*X[i]"}),
        table(np.exp(logs), range(1, 5), range(count)),
        **job(range(count), {}, initial={"X[i]": 1}),
    )
    expected = stats.norm.logpdf(changes, 0.1 - sd**2 / 2, sd).sum() - logs.sum()
    assert_agrees(found, expected, slack=0.05)


def test_every_one_of_many_states_may_be_delayed():
    """By the method of steps, X is x (1 - k t) until t = 1, and then gains x k^2 (t - 1)^2 / 2."""
    times, rates = np.array([0.5, 1, 2]), (np.array(SEEN) + 1) / SIZE
    spent, since = np.outer(times, rates), np.outer((times - 1).clip(0), rates)
    means = START[SEEN] * (1 - spent + since**2 / 2)
    found = psml_core.loglik(chain(f"-i/{SIZE}*delay(X[i], 1)"), table(means + 0.1, times), **job())
    assert found.loglik == pytest.approx(means.size * stats.norm.logpdf(0.1, 0, 0.1), abs=1e-3)


def growing(count, rows, sd):
    """Patches whose logs are random walks with a drift, seen with lognormal errors."""
    rng = np.random.default_rng(1)
    logs = np.cumsum(0.2 + 0.15 * rng.standard_normal((rows, count)), axis=0)
    logs += sd * rng.standard_normal(logs.shape)
    model = chain("(r + s^2/2)*X[i]", "r", "s", diffusion={"X[i]": "s*X[i]"}, nonnegative=["X[i]"])
    times = np.arange(1, rows + 1)

    def loglik(theta):
        spread = theta[1] ** 2 * np.minimum.outer(times, times) + sd**2 * np.eye(rows)
        return stats.multivariate_normal.logpdf(logs.T, theta[0] * times, spread).sum() - logs.sum()

    seen = range(count)
    options = job(seen, {"error": "lognormal", "sd": sd}, initial={"X[i]": 1})
    return (
        model | {"indices": {"i": max(count, 14)}},
        table(np.exp(logs), times, seen),
        options,
        loglik,
    )


@pytest.mark.slow
def test_a_fit_of_many_noisy_states_finds_the_exact_maximum():
    model, frame, options, loglik = growing(3, 15, 0.2)
    best = optimize.minimize(lambda x: -loglik(x), [0.2, 0.15])
    found = psml_core.fit(model, frame, parameters=positive(r=0.1, s=0.3), **options)
    assert found.verdict.level != "unreliable"
    assert loglik(list(found.estimates.values())) > -best.fun - 0.1
    assert_agrees(found, -best.fun, largest_error=0.1, slack=0.2)
    errors = list(found.standard_errors.values())
    assert errors == pytest.approx(np.sqrt(np.diag(best.hess_inv)), rel=0.25)


@pytest.mark.slow
def test_a_filter_too_noisy_for_its_curvature_borrows_the_kalman_filters():
    model, frame, options, loglik = growing(12, 15, 0.2)
    best = optimize.minimize(lambda x: -loglik(x), [0.2, 0.15])
    options |= {"parameters": positive(r=0.1, s=0.3), "method": {"paths": 512}, "states": False}
    found = psml_core.fit(model, frame, **options)
    assert any("extended Kalman filter's" in warning.message for warning in found.warnings)
    errors = list(found.standard_errors.values())
    assert errors == pytest.approx(np.sqrt(np.diag(best.hess_inv)), rel=0.25)


def test_a_filter_that_sees_too_much_says_so():
    model, frame, options, _ = growing(60, 3, 0.03)
    method = {"name": "pedersen", "paths": 500}
    found = psml_core.loglik(model, frame, parameters=at(r=0.2, s=0.15), method=method, **options)
    assert "too_much_observed" in codes(found)
    assert found.verdict.level == "unreliable"


def test_the_extended_filter_finds_the_states_where_paths_cannot():
    model, frame, options, exact = growing(60, 3, 0.03)
    options |= {"parameters": at(r=0.2, s=0.15), "method": {"name": "kalman"}, "states": True}
    found = psml_core.loglik(model, frame, **options)
    assert "rough_states" not in codes(found)
    assert found.loglik == pytest.approx(exact([0.2, 0.15]), abs=0.05 * frame.size)
    times = np.arange(1, 4)
    spread = 0.15**2 * np.minimum.outer(times, times)
    gains = spread @ np.linalg.inv(spread + 0.03**2 * np.eye(3))
    expected = np.exp(0.2 * times + gains @ (np.log(frame["y7"]) - 0.2 * times))
    assert found.states.smoothed["X[7]"].mean == pytest.approx(expected, rel=0.03)


def test_a_tie_is_found_among_more_exact_columns_than_a_word_has_bits():
    count = 70
    model = {"indices": {"i": count}, "states": ["X[i]", "Z"], "parameters": ["s"]}
    model["diffusion"] = {"X[i]": {"own[i]": "s"}, "Z": {f"own[{count}]": "-s"}}
    values = np.random.default_rng(0).normal(size=(2, count)).round(3)
    values[1, 66] = np.nan
    frame = table(values, [1, 2], range(count)).assign(Z=-values[:, -1])
    options = job(range(count), {}, initial={"X[i]": 0, "Z": 0}, parameters=at(s=1))
    options["observe"]["Z"] = {"of": "Z"}
    expected = np.nansum(stats.norm.logpdf(np.diff(values, axis=0, prepend=0)))
    assert psml_core.loglik(model, frame, **options).loglik == pytest.approx(expected)
    assert "conserves a total" in refusal(psml_core.loglik, model, frame.assign(Z=0.5), **options)


def test_each_of_many_parameters_gets_its_estimate_and_error():
    """Each patch grows along a straight line, so its fit is a regression through the start."""
    count, rng = 120, np.random.default_rng(0)
    values = np.outer(TIMES, rng.uniform(1, 2, count)) + 0.1 * rng.standard_normal((6, count))
    model = chain("r[i]", "r[i]", indices={"i": count})
    frame = table(values, seen=range(count))
    options = job(range(count), initial={"X[i]": 0}, parameters={"r[i]": {"start": 1}})
    found = psml_core.fit(model, frame, **options)
    slopes = TIMES @ values / (TIMES @ TIMES)
    assert list(found.estimates.values()) == pytest.approx(slopes, abs=1e-4)
    assert list(found.standard_errors.values()) == pytest.approx(
        [0.1 / np.sqrt(TIMES @ TIMES)] * count, rel=1e-3
    )
    # Among so many columns, some would look odd by chance at a fixed level.
    assert "poor_fit" not in codes(found)
