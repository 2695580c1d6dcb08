"""Gamma and logit-normal random parameters, against closed forms and SciPy's quadrature."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import psml_core
from psml_core.problem.gamma_scores import log_quantiles, normal_scores
from tests.core.populations import LEVEL, OU, frame_of, level_job, ou_job, ou_paths
from tests.core.support import codes, one_state, refusal

SERIES = {"time": "t", "series": "unit", "seed": 1}
COUNTED = {"initial": {"X": "a"}, "observe": {"y": {"of": "X", "error": "poisson"}}} | SERIES


def counts(mean, sd, series=40, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(gamma(mean, sd).rvs((series, 1), rng), (series, 3))


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def law(mean, sd, random="gamma", name="a", key="start"):
    return {name: {key: mean, "random": random}, f"{name}_sd": {key: sd}}


def negative_binomial(y, mean, sd):
    """A series' total is negative binomial, and its split is multinomial."""
    shape, rows, total = (mean / sd) ** 2, y.shape[1], y.sum(axis=1)
    split = special.gammaln(total + 1) - special.gammaln(y + 1).sum(axis=1) - total * np.log(rows)
    return (stats.nbinom.logpmf(total, shape, shape / (shape + rows * mean)) + split).sum()


def assert_is_the_maximum(result, loglik, near):
    """Estimates to a tenth of a standard error, and those errors to a twentieth of themselves."""
    start = np.array(list(near.values()), dtype=float)
    top = start * optimize.fmin(lambda x: -loglik(*start * x), 0 * start + 1, xtol=1e-6, disp=False)
    steps = np.diag(1e-3 * top)

    def bend(u, v):
        return sum(i * j * loglik(*top + i * u + j * v) for i in (1, -1) for j in (1, -1)) / 4

    bends = np.array([[bend(u, v) for u in steps] for v in steps])
    errors = np.sqrt(np.diag(steps @ np.linalg.inv(-bends) @ steps))
    for name, value, error in zip(near, top, errors, strict=True):
        assert result.estimates[name] == pytest.approx(value, abs=0.1 * error)
        assert result.standard_errors[name] == pytest.approx(error, rel=0.05)
    assert result.loglik == pytest.approx(loglik(*top), abs=0.02)


@pytest.mark.parametrize("cv", [0.002, 0.004, 0.3, 1, 4])
def test_quantiles_are_scipys(cv):
    z, own = np.linspace(-4, 4, 33), gamma(1, cv)
    expected = np.log(np.where(z < 0, own.ppf(special.ndtr(z)), own.isf(special.ndtr(-z))))
    assert log_quantiles(z, np.array(cv)) == pytest.approx(expected, abs=2e-6 * cv)


@pytest.mark.parametrize("cv", [1e-9, 0.002, 0.004, 0.3, 4, 100, 1e5])
def test_scores_undo_quantiles_far_beyond_underflow(cv):
    z = np.array([-3000, -100, -37, -5, 0, 1, 5, 37, 100, 3000.0])
    assert normal_scores(log_quantiles(z, np.array(cv)), np.array(cv))[0] == pytest.approx(
        z, abs=1e-6
    )


@pytest.mark.parametrize(("mean", "sd"), [(3, 2), (3, 0.005), (2, 20), (0.01, 0.001), (900, 20)])
def test_a_gamma_rate_gives_the_negative_binomial(mean, sd):
    y = counts(3, 4, series=12)
    result = psml_core.loglik(LEVEL, frame_of(y), parameters=law(mean, sd), **COUNTED)
    assert result.loglik == pytest.approx(negative_binomial(y, mean, sd), abs=0.01)


@pytest.mark.parametrize(
    ("mean", "sd", "given"),
    [
        (4, 2, {"start": 1}),
        (4, 16, {"start": 1}),
        (1e6, 7e5, {"start": 3e5}),
        (4, 3, {"range": [1e-3, 1e7]}),
    ],
)
def test_a_gamma_is_fitted(mean, sd, given):
    y = counts(mean, sd)
    parameters = {"a": given | {"random": "gamma"}}
    result = psml_core.fit(LEVEL, frame_of(y), parameters=parameters, **COUNTED)
    assert_is_the_maximum(result, lambda *x: negative_binomial(y, *x), {"a": mean, "a_sd": sd})
    assert result.verdict.level != "unreliable"
    rate = result.estimates["a"] / result.estimates["a_sd"] ** 2
    for series, total in enumerate(y.sum(axis=1)):
        own = stats.gamma(rate * result.estimates["a"] + total, scale=1 / (rate + 3))
        found = result.individuals[str(series)]["a"]
        assert found.mean == pytest.approx(own.mean(), abs=0.1 * own.std())
        assert own.cdf([found.low, found.high]) == pytest.approx([0.025, 0.975], abs=0.01)


def test_a_gammas_sd_goes_to_zero_and_is_profiled():
    y = np.random.default_rng(0).binomial(8, 0.5, (15, 3))
    result = psml_core.profile(LEVEL, frame_of(y), of="a_sd", parameters=law(2, 1), **COUNTED)
    assert result.estimates == pytest.approx({"a": y.mean(), "a_sd": 0}, abs=0.01)
    assert "no_variation" in codes(result)
    low, high = result.intervals["a_sd"]
    best = optimize.minimize_scalar(lambda a: -negative_binomial(y, a, high), bounds=(1, 9))
    fall = stats.poisson.logpmf(y, y.mean()).sum() + best.fun
    assert (low, fall) == pytest.approx((0, 1.92), abs=0.05)


def test_gamma_means_by_arm():
    low, high = counts(3, 2, 20), counts(9, 2, 20, seed=1)
    frame = frame_of(np.vstack([low, high])).assign(arm=np.repeat(["low", "high"], 60))
    parameters = {"a": {"start": 5, "random": "gamma", "by": "arm"}}
    assert_is_the_maximum(
        psml_core.fit(LEVEL, frame, parameters=parameters, **COUNTED),
        lambda a, b, sd: negative_binomial(low, a, sd) + negative_binomial(high, b, sd),
        {"a[low]": 3, "a[high]": 9, "a_sd": 2},
    )


@pytest.mark.parametrize(("median", "sd"), [(0.3, 1.0), (0.97, 0.8)])
def test_a_logitnormal_chance_is_fitted(median, sd):
    rng, z = np.random.default_rng(0), np.linspace(-8, 8, 321)
    y = rng.binomial(40, special.expit(rng.normal(special.logit(median), sd, (25, 1))), (25, 2))

    def loglik(median, sd):
        chances = special.expit(special.logit(median) + sd * z)[:, None, None]
        each = stats.binom.pmf(y, 40, chances).prod(axis=2) * stats.norm.pdf(z)[:, None]
        return np.log(integrate.simpson(each, x=z, axis=0)).sum()

    job = COUNTED | {"observe": {"y": {"of": "X", "error": "binomial", "size": 40}}}
    parameters = {"a": {"start": 0.5, "random": "logitnormal"}}
    result = psml_core.fit(LEVEL, frame_of(y), parameters=parameters, **job)
    assert_is_the_maximum(result, loglik, {"a": median, "a_sd": sd})


def test_correlated_laws_have_a_gaussian_copula():
    times, rng = np.arange(4), np.random.default_rng(0)
    y = rng.gamma(2, 1, (5, 1)) + rng.uniform(0.2, 0.8, (5, 1)) * times + rng.normal(0, 0.5, (5, 4))
    job = level_job()
    job["parameters"] = law(2, 1.5) | law(0.4, 0.9, "logitnormal", "b")
    job["parameters"] |= {"s": {"fixed": 0.5}, "corr_a_b": {"start": 0.7}}
    result = psml_core.loglik(
        one_state("b", None, "b"), frame_of(y), correlated=[["a", "b"]], **job
    )
    z = np.linspace(-6, 6, 161)
    a, b = gamma(2, 1.5).ppf(special.ndtr(z)), special.expit(special.logit(0.4) + 0.9 * z)
    copula = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]])
    weights = copula.pdf(np.dstack(np.meshgrid(z, z, indexing="ij"))) * (z[1] - z[0]) ** 2
    curves = a[:, None, None] + b[:, None] * times
    each = [(stats.norm.pdf(row, curves, 0.5).prod(axis=2) * weights).sum() for row in y]
    assert result.loglik == pytest.approx(np.log(each).sum(), abs=0.02)


@pytest.mark.parametrize(("method", "within"), [("kalman", 0.01), ("guided", 0.15)])
def test_a_diffusion_with_a_gamma_mean(method, within):
    x, decay = ou_paths(np.random.default_rng(0).gamma(2, 2, 6)), np.exp(-0.4)

    def joint(mu):
        sd = np.sqrt((1 - decay**2) / 0.8)
        steps = stats.norm.pdf(x[:, 1:], mu + (x[:, :-1] - mu) * decay, sd)
        return steps.prod(axis=1) * stats.gamma.pdf(mu, 4)

    job = ou_job(random="gamma")
    job["parameters"]["mu_sd"] = {"start": 2}
    result = psml_core.loglik(OU, frame_of(x, column="X"), method=method, **job)
    expected = np.log(integrate.quad_vec(joint, 0, 30)[0]).sum()
    assert result.loglik == pytest.approx(expected, abs=within)


def over_gamma(loglik, mean, sd):
    """The log-likelihood, over a fine grid of values. `loglik` gives grid by series by rows."""
    x = np.linspace(1e-9, 4, 4001)
    each = np.exp(loglik(x[:, None, None]).sum(axis=2)) * gamma(mean, sd).pdf(x)[:, None]
    return np.log(integrate.simpson(each, x=x, axis=0)).sum()


def test_deaths_at_a_gamma_rate():
    rng, x = np.random.default_rng(0), [np.full(8, 20)]
    rates = gamma(0.4, 0.25).rvs(8, rng)
    for _ in range(2):
        x.append(rng.binomial(x[-1], np.exp(-rates)))
    x, reactions = np.transpose(x), [{"rate": "k*X", "change": {"X": -1}}]
    model = {"states": ["X"], "parameters": ["k"], "dynamics": "jump", "reactions": reactions}
    result = psml_core.fit(
        model, frame_of(x, column="X"), parameters=law(0.2, 0.1, name="k"), **SERIES
    )

    def survivors(k):
        return stats.binom.logpmf(x[:, 1:], x[:, :-1], np.exp(-k))

    assert_is_the_maximum(result, lambda *p: over_gamma(survivors, *p), {"k": 0.4, "k_sd": 0.25})


def test_a_gamma_lag_whose_likelihood_has_kinks():
    times, rng = np.array([0.5, 1, 2, 3]), np.random.default_rng(0)

    def curve(lag):
        since = np.maximum(times - lag, 0)
        return 10 * (np.exp(-0.5 * since) - np.exp(-since))

    y = rng.normal(curve(gamma(0.5, 0.2).rvs((12, 1), rng)), 0.2)
    result = psml_core.fit(
        {"states": ["A", "C"], "drift": {"A": "-A", "C": "A - C/2"}},
        frame_of(y, times),
        start=0,
        initial={"A": 0, "C": 0},
        events=[{"at": [0], "lag": "lag", "change": {"A": 5}}],
        observe={"y": {"of": "C", "error": "normal", "sd": 0.2}},
        parameters=law(0.4, 0.1, name="lag"),
        method={"starts": 1},
        **SERIES,
    )
    assert_is_the_maximum(
        result,
        lambda *p: over_gamma(lambda lag: stats.norm.logpdf(y, curve(lag), 0.2), *p),
        {"lag": 0.5, "lag_sd": 0.2},
    )


@pytest.mark.parametrize(
    ("parameters", "cdf"),
    [
        (law(2, 5), gamma(2, 5).cdf),
        (law(0.8, 1.5, "logitnormal"), lambda x: stats.norm.cdf(special.logit(x), np.log(4), 1.5)),
    ],
)
def test_simulations_draw_from_the_law(parameters, cdf):
    job = COUNTED | {"parameters": parameters, "repeats": 400}
    result = psml_core.simulate(LEVEL, frame_of(np.ones((5, 2))), **job)
    assert stats.kstest(result.simulations.states["X"][::2], cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"start": 0, "random": "gamma"}, "a gamma parameter is above zero"),
        ({"range": [-1, 5], "random": "gamma"}, "a gamma parameter is above zero"),
        ({"fixed": 1, "random": "logitnormal"}, "a logitnormal parameter is between 0 and 1"),
        ({"range": [0, 1.5], "random": "logitnormal"}, "is between 0 and 1"),
    ],
)
def test_a_start_outside_the_law_is_refused(given, words):
    frame = frame_of(counts(3, 1, 2))
    message = refusal(psml_core.fit, LEVEL, frame, parameters={"a": given}, **COUNTED)
    assert words in message
    assert "parameters.a" in message
