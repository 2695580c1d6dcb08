"""Jump dynamics, against SciPy's laws and the matrix exponential of a generator."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

import psml_core
from psml_core.codegen.expr import evaluate, symbol
from psml_core.expressions import variates as draws
from psml_core.kernels.vector_noise import RUN, VectorNormals
from tests.core.support import assert_agrees, at, codes, refusal, run_kernel

JOB = {"time": "t", "seed": 1}


def jumps(states, *reactions, parameters=(), **more):
    listed = [dict(zip(("rate", "change", "noise"), r, strict=False)) for r in reactions]
    return {
        "states": list(states),
        "parameters": list(parameters),
        "dynamics": "jump",
        "reactions": listed,
    } | more


def normals(count):
    room = np.empty(count + RUN)
    VectorNormals(np.random.SeedSequence(1)).standard_normal(room[:count])
    return room[:count]


def simulated(model, times, repeats=20_000, **job):
    result = psml_core.simulate(model, pd.DataFrame({"t": times}), repeats=repeats, **JOB | job)
    assert codes(result) <= ({"step_error"} if "method" in job else set())
    return {name: np.reshape(x, (repeats, -1)) for name, x in result.simulations.states.items()}


def assert_follows(counts, law):
    values = np.arange(counts.max() + 1)
    assert np.abs(
        (counts[:, None] <= values).mean(axis=0) - law.cdf(values)
    ).max() < 1.95 / np.sqrt(len(counts))


def test_normals_made_in_vectors_are_standard_and_independent():
    z = normals(2_000_000)
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert (z.var(), stats.kurtosis(z)) == pytest.approx((1, 0), abs=0.012)
    assert np.mean(np.abs(z) > 4) == pytest.approx(2 * stats.norm.sf(4), rel=0.3)
    for lag, power in itertools.product((1, 8, 16), (1, 2)):
        assert abs(np.corrcoef(z[lag:] ** power, z[:-lag] ** power)[0, 1]) < 0.003


@pytest.mark.parametrize("size", [0, 1, 5, 33, 40, 1000, 1e9, None])
def test_counts_are_their_laws_quantiles(size):
    shares = (np.arange(50_000) + 0.5) / 50_000
    for mean in (0, 0.01, 0.5, 15.9, 16.1, 30, 900):
        p = min(mean / size, 1) if size else 0.3
        law = stats.poisson(mean) if size is None else stats.binom(size, p)
        columns = (np.full(len(shares), x) for x in (mean if size is None else size, p))
        [counts] = run_kernel(
            lambda z, n, p: [draws.poisson(n, z) if size is None else draws.binomial(n, p, z)],
            stats.norm.ppf(shares),
            *columns,
        )
        values = np.unique(counts)
        assert (np.diff(counts) >= 0).all()
        assert (
            np.abs(np.searchsorted(counts, values, "right") / len(shares) - law.cdf(values)).max()
            < 2e-4
        )


@pytest.mark.parametrize("shape", [0.02, 0.35, 3, 1e6])
def test_gamma_noise_has_its_law(shape):
    z = normals(5_000_000).reshape(5, -1)
    [x] = run_kernel(lambda a, *z: [draws.gamma(a, list(z))], np.full(z.shape[1], shape), *z)
    assert stats.kstest(x, stats.gamma(shape, scale=1 / shape).cdf).statistic < 0.002
    assert x.mean() == pytest.approx(1, abs=4e-3 / np.sqrt(shape))


def test_a_fixed_step_is_euler_multinomial():
    model = jumps(
        "XYZ", ("2*X", {"X": -1, "Y": 1}), ("X", {"X": -1}), (7, {"Z": 1}), ("9*Y", {"Y": -1})
    )
    found = simulated(model, [0, 0.5], initial={"X": 59.6, "Y": 0, "Z": 0}, method={"substeps": 1})
    assert_follows(found["X"][:, 1], stats.binom(60, np.exp(-1.5)))
    assert_follows(found["Y"][:, 1], stats.binom(60, -np.expm1(-1.5) * 2 / 3))
    assert_follows(found["Z"][:, 1], stats.poisson(3.5))


def test_without_a_step_it_is_the_process_in_continuous_time():
    model = jumps("XY", ("2*X", {"X": -1, "Y": 1}), ("3*Y", {"Y": -1}))
    found = simulated(model, [0, 0.6], initial={"X": 60, "Y": 0})
    assert_follows(found["Y"][:, 1], stats.binom(60, 2 * (np.exp(-1.2) - np.exp(-1.8))))


def test_extinction_is_real_and_no_count_is_negative():
    model = jumps("N", ("N", {"N": 1}), ("N", {"N": -1}))
    assert np.mean(simulated(model, [0, 1], initial={"N": 1})["N"][:, 1] == 0) == pytest.approx(
        0.5, abs=0.02
    )
    model = jumps("ABC", ("50*A*B", {"A": -1, "B": -1, "C": 1}), (99, {"A": -2}))
    found = simulated(model, [0, 1], 200, initial={"A": 9, "B": 2, "C": 0}, method={"substeps": 1})
    assert (found["B"] + found["C"] == 2).all()
    assert found["A"].min() >= 0


def test_continuous_states_move_beside_the_counts_and_events_are_rounded():
    model = jumps("NX", ("N", {"N": -1, "X": 0.5}), drift={"X": "-X"}, diffusion={"X": 0.3})
    found = simulated(
        model, [0, 1], initial={"N": 7, "X": 0}, events=[{"at": [0], "change": {"N": "0.4*N"}}]
    )
    assert_follows(found["N"][:, 1], stats.binom(10, np.exp(-1)))
    first, second = 0.5 * np.exp(-1), 0.25 * (np.exp(-1) - np.exp(-2))
    assert found["X"][:, 1].mean() == pytest.approx(10 * first, abs=0.02)
    assert found["X"][:, 1].var() == pytest.approx(
        10 * (second - first**2) + 0.045 * -np.expm1(-2), rel=0.05
    )


POPULATION = 12
STATES = [(s, i) for s in range(POPULATION + 1) for i in range(POPULATION + 1 - s)]
REMOVED, SICK = np.array([(POPULATION - s - i, i) for s, i in STATES]).T
OUTBREAK = pd.DataFrame({"t": [0, 1, 2, 3, 5], "R": [0, 1, 4, np.nan, 9]})
SIR = {
    "dynamics": "jump",
    "initial": {"S": 10, "I": 2},
    "parameters": at(beta=1.5, gamma=0.6),
} | JOB


def transitions(time, beta=1.5, gamma=0.6):
    generator = np.zeros((len(STATES), len(STATES)))
    for n, (s, i) in enumerate(STATES):
        for target, rate in (((s - 1, i + 1), beta * s * i / POPULATION), ((s, i - 1), gamma * i)):
            if rate:
                generator[n, STATES.index(target)] += rate
                generator[n, n] -= rate
    return linalg.expm(generator * time)


def forwards(*theta):
    laws = [np.eye(len(STATES))[STATES.index((10, 2))]]
    for gap, removed in zip(np.diff(OUTBREAK.t), OUTBREAK.R[1:], strict=True):
        laws.append(
            laws[-1] @ transitions(gap, *theta) * ((removed == REMOVED) | np.isnan(removed))
        )
    return laws


def test_small_counts_are_summed_exactly_with_their_states_and_forecast():
    fixed = {"beta": {"fixed": 1.5}, "gamma": {"fixed": 0.6}}
    result, laws = (
        psml_core.forecast("sir", OUTBREAK, horizon=1, step=1, **SIR | {"parameters": fixed}),
        forwards(),
    )
    assert (result.method.name, result.loglik_se, result.warnings) == ("summed", 0, [])
    assert result.loglik == pytest.approx(np.log(laws[-1].sum()), abs=1e-6)
    assert result.states.filtered["I"].mean == pytest.approx(
        [law @ SICK / law.sum() for law in laws], abs=1e-4
    )
    smoothed = laws[2] * (transitions(3) @ (REMOVED == 9))
    assert result.states.smoothed["I"].mean[2] == pytest.approx(
        smoothed @ SICK / smoothed.sum(), abs=1e-4
    )
    ahead = laws[-1] @ transitions(1) / laws[-1].sum()
    assert result.forecast.states["I"].mean == pytest.approx([ahead @ SICK], abs=0.06)


def test_a_fit_a_profile_and_a_bootstrap_of_small_counts():
    job = SIR | {"parameters": {"beta": {"start": 1}, "gamma": {"fixed": 0.6}}, "states": False}
    result = psml_core.profile("sir", OUTBREAK, points=9, **job)

    def loglik(beta):
        return np.log(forwards(beta)[-1].sum())

    best = optimize.minimize_scalar(lambda beta: -loglik(beta), bounds=(0.5, 5)).x
    assert result.estimates["beta"] == pytest.approx(best, rel=1e-3)
    low = optimize.brentq(lambda beta: loglik(beta) - loglik(best) + 1.9207, 0.1, best)
    assert result.intervals["beta"][0] == pytest.approx(low, rel=0.02)
    assert psml_core.bootstrap("sir", OUTBREAK, replicates=5, **job).replicates.succeeded == 5


@pytest.mark.parametrize("name", ["plain", "steered"])
def test_paths_reach_the_same_likelihood_as_their_steps_shrink(name):
    result = psml_core.loglik(
        "sir", OUTBREAK, method={"name": name, "paths": 4000, "substeps": 100}, **SIR
    )
    assert_agrees(result, np.log(forwards()[-1].sum()), slack=0.03)


def test_steering_finds_large_exact_counts_that_plain_paths_miss():
    frame = pd.DataFrame({"t": range(4), "N": [5000, 3000, 1850, 1100], "M": [0, 210, 380, 600]})
    model = jumps("NM", ("N/2", {"N": -1}), (200, {"M": 1}))
    deaths = stats.binom.logpmf(frame.N[1:], frame.N[:-1], np.exp(-0.5)).sum()
    result = psml_core.loglik(model, frame, method={"substeps": 30, "paths": 20_000}, **JOB)
    assert result.method.name == "steered"
    assert_agrees(
        result, deaths + stats.poisson.logpmf(np.diff(frame.M), 200).sum(), largest_error=0.2
    )


@pytest.mark.parametrize("method", [{}, {"name": "steered", "substeps": 3, "paths": 40_000}])
def test_gamma_noise_on_deaths_and_on_arrivals(method):
    frame = pd.DataFrame({"t": [0, 1, 2], "N": [20, 17, 6], "M": [0, 0, 5]})
    model = jumps("NM", ("0.3*N", {"N": -1}, 0.7), (2, {"M": 1}, 0.5))

    def survival(before, after):
        clock = stats.gamma(1 / 0.49, scale=0.49)
        return integrate.quad(
            lambda u: stats.binom.pmf(after, before, np.exp(-0.3 * u)) * clock.pdf(u), 0, 40
        )[0]

    expected = (
        np.log(survival(20, 17) * survival(17, 6)) + stats.nbinom.logpmf([0, 5], 4, 1 / 1.5).sum()
    )
    assert_agrees(
        psml_core.loglik(model, frame, method=method, **JOB),
        expected,
        largest_error=0.12,
        slack=1e-4,
    )


@pytest.mark.parametrize("increment", [True, "accumulate"])
def test_the_sum_follows_seasons_events_and_increments(increment):
    frame = pd.DataFrame({"t": [0, 1, 1.5, 3], "y": [np.nan, 2, np.nan, 9], "boost": [1, 1, 2, 2]})
    model = jumps(
        "C", ("boost*(2 + sin(3*t) + 9*(t > 2.3 & t < 2.4))", {"C": 1}), covariates=["boost"]
    )
    observe = {"y": {"of": "0.5", "size": "C", "error": "binomial", "increment": increment}}
    result = psml_core.loglik(
        model, frame, observe=observe, events=[{"at": [2], "change": {"C": 3}}], **JOB
    )

    def total(a, b):
        return 2 * (b - a) + (np.cos(3 * a) - np.cos(3 * b)) / 3

    later = 2 * (total(1.5, 3) + 0.9) + (increment == "accumulate") * total(1, 1.5)
    second = stats.binom.pmf(range(4), 3, 0.5) @ stats.poisson.pmf(9 - np.arange(4), later / 2)
    assert result.method.name == "summed"
    assert result.loglik == pytest.approx(
        stats.poisson.logpmf(2, total(0, 1) / 2) + np.log(second), abs=1e-4
    )


def test_a_count_starts_from_its_stationary_law():
    model = jumps("N", (6, {"N": 1}), ("N/2", {"N": -1}))
    assert_follows(
        simulated(model, [0, 0.1], initial={"N": "stationary"})["N"][:, 0], stats.poisson(12)
    )
    result = psml_core.loglik(
        model, pd.DataFrame({"t": [0], "N": [10]}), initial={"N": "stationary"}, **JOB
    )
    assert_agrees(result, stats.poisson.logpmf(10, 12))


def test_small_counts_in_a_diffusion_and_negative_rates_in_jumps_are_pointed_out():
    frame = pd.DataFrame({"t": range(4), "N": [3, 4, 2, 3]})
    model, observe = (
        jumps("N", ("3.5 - N", {"N": 1}), ("N", {"N": -1})),
        {"N": {"error": "rounded"}},
    )
    assert "negative_rate" in codes(psml_core.loglik(model, frame, **JOB))
    result = psml_core.loglik(
        model, frame, dynamics="diffusion", observe=observe, method="mbb", **JOB
    )
    assert any(
        'dynamics to "jump"' in w.message for w in result.warnings if w.code == "small_counts"
    )


@pytest.mark.parametrize(
    ("model", "job", "message"),
    [
        ("ou", {"dynamics": "jump"}, "dynamics: jump dynamics need reactions"),
        (jumps("R", (1, {"R": 0.5})), {}, "model.reactions[0].change: with jump dynamics"),
        (jumps("R", (1, {"R": 1}), drift={"R": 1}), {}, "only a count or a state with a"),
        (
            "sir",
            SIR | {"method": "guided"},
            'method.name: "guided" cannot serve this job: it steers Gaussian',
        ),
        (jumps("R", ("R", {"R": -1})), {}, "the likelihood is zero"),
    ],
)
def test_what_jumps_cannot_do_is_refused(model, job, message):
    assert message in refusal(psml_core.loglik, model, OUTBREAK, **JOB | job)


def test_a_rare_event_is_skipped_only_where_it_could_not_fire():
    z = np.linspace(-7, 7, 2001)
    bound = evaluate([draws._below_tail(symbol("z"))], {"z": z})[0]
    assert (bound <= stats.norm.sf(z)).all()
    assert bound[z < 2].min() > 0.01
