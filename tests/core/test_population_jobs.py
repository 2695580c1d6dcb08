"""Every kind of job on series that differ, and what is refused."""

import numpy as np
import pytest
from scipy import stats

import psml_core
from psml_core.report.tables import table_of
from tests.core.populations import LEVEL, OU, anova, frame_of, level_job, levels, ou_job, ou_paths
from tests.core.support import one_state, refusal


def known(**sds):
    job = level_job(start=2, random="normal", fixed=True)
    job["parameters"] |= {"s": {"fixed": 1}} | {name: {"fixed": x} for name, x in sds.items()}
    return job


def test_a_simulation_draws_each_individual_anew():
    job = level_job(random="lognormal", start=3)
    job["parameters"] |= {"a_sd": {"start": 0.5}, "b": {"start": 1, "random": "normal"}}
    job["parameters"] |= {"b_sd": {"start": 2}, "corr_a_b": {"start": -0.6}}
    design = frame_of(np.zeros((2, 2)))[["unit", "t"]]
    result = psml_core.simulate(
        one_state("b", None, "b"), design, repeats=2000, correlated=[["a", "b"]], **job
    )
    x = result.simulations.to_frame().X.to_numpy().reshape(-1, 2, 2)
    effects = np.column_stack([np.log(x[:, :, 0]), x[:, :, 1] - x[:, :, 0]])
    assert stats.kstest(effects[:, 0], stats.norm(np.log(3), 0.5).cdf).pvalue > 0.001
    assert stats.kstest(effects[:, 3], stats.norm(1, 2).cdf).pvalue > 0.001
    assert np.corrcoef(effects.T)[0] == pytest.approx([1, 0, -0.6, 0], abs=0.08)


def test_the_bootstrap_draws_new_individuals():
    y = levels(10, 4, 2, seed=0)
    result = psml_core.bootstrap(
        LEVEL, frame_of(y), replicates=150, states=False, **level_job(random="normal")
    )
    _, s, sd = anova(y)
    # With the same individuals again it would be s / √40, a quarter of this.
    assert result.standard_errors["a"] == pytest.approx(np.sqrt((sd**2 + s**2 / 4) / 10), rel=0.2)


def test_a_derived_quantity_is_profiled_by_default():
    """The share of the variance that lies between series has a profile in closed form."""
    y, derived = levels(10, 4, 1.5, seed=2), {"share": "a_sd^2/(a_sd^2 + s^2)"}
    result = psml_core.profile(
        LEVEL, frame_of(y), derived=derived, states=False, **level_job(random="normal")
    )

    def profile(share):
        shape = (1 - share) * np.eye(4) + share
        variance = np.einsum("ij,jk,ik", y - y.mean(), np.linalg.inv(shape), y - y.mean()) / y.size
        return stats.multivariate_normal(np.full(4, y.mean()), variance * shape).logpdf(y).sum()

    assert list(result.intervals) == ["a", "s", "a_sd", "share"]
    falls = [result.loglik - profile(end) for end in result.intervals["share"]]
    assert falls == pytest.approx([1.92, 1.92], abs=0.06)


def test_states_curves_and_forecasts_are_each_series_own():
    y = levels(3, 2, 1.5, seed=3)
    result = psml_core.forecast(LEVEL, frame_of(y), horizon=1, **known(a_sd=1.5))
    variance = 1 / (1 / 1.5**2 + 2)
    means = variance * (2 / 1.5**2 + y.sum(axis=1))
    for band, extra, each in (
        (result.states.smoothed["X"], 0, 2),
        (result.forecast.states["X"], 0, 1),
        (result.forecast.observations["y"], 1, 1),
    ):
        sd = np.sqrt(variance + extra)
        assert band.mean == pytest.approx(means.repeat(each), abs=0.3 * sd)
        assert np.mean(np.subtract(band.high, band.low)) == pytest.approx(3.92 * sd, rel=0.12)
    curves = result.fitted.to_frame().groupby("series").mean()
    assert curves.y.tolist() == pytest.approx(means, abs=0.3)
    assert (curves.y_high - curves.y_low).tolist() == pytest.approx([3.92] * 3, rel=0.12)


def test_a_forecast_after_a_bootstrap_of_a_diffusion():
    x = ou_paths(np.array([1.0, 5, 9, 13]), rows=12)
    job = ou_job(random="normal") | {"states": False}
    result = psml_core.forecast(
        OU, frame_of(x, column="X"), horizon=20, step=10, replicates=30, **job
    )
    own = [result.individuals[str(series)]["mu"].mean for series in range(4)]
    assert result.forecast.states["X"].mean[1::2] == pytest.approx(own, abs=0.5)
    assert result.forecast.parameter_sets == 30


def test_hidden_states_are_smoothed_over_the_individuals_own_values():
    """A random walk with a random drift, seen with noise: all is jointly normal."""
    times, rng = np.arange(1.0, 5), np.random.default_rng(4)
    prior = 0.3**2 * np.minimum.outer(times, times) + np.outer(times, times)
    y = rng.multivariate_normal(0 * times, prior + np.eye(4), 6)
    parameters = {"b": {"start": 0, "random": "normal"}, "b_sd": {"start": 1}}
    job = level_job() | {"initial": {"X": 0}, "parameters": parameters | {"s": {"start": 1}}}
    result = psml_core.loglik(
        one_state("b", 0.3, "b"), frame_of(y, times), start=0, states=True, **job
    )
    gain, band = prior @ np.linalg.inv(prior + np.eye(4)), result.states.smoothed["X"]
    assert band.mean == pytest.approx((y @ gain).ravel(), abs=0.15)
    widths = np.subtract(band.high, band.low).reshape(6, 4).mean(axis=0)
    assert widths == pytest.approx(3.92 * np.sqrt(np.diag(gain)), rel=0.12)


def test_residuals_are_standard_normal_although_each_series_fits_its_own_level():
    result = psml_core.loglik(
        LEVEL, frame_of(levels(150, 2, 3, seed=5)), states=True, **known(a_sd=3)
    )
    assert np.std(result.residuals.observations["y"].residual) == pytest.approx(1, abs=0.12)


def test_models_with_and_without_variation_are_compared():
    frame = frame_of(levels(10, 4, 2, seed=6))
    jobs = {"pooled": {}, "random": {"random": "normal"}, "separate": {"by": "unit"}}
    fits = {
        name: psml_core.fit(LEVEL, frame, states=False, **level_job(**a))
        for name, a in jobs.items()
    }
    ranked = psml_core.compare(fits).fits
    assert {fit.name: fit.parameters for fit in ranked} == {
        "pooled": 2,
        "random": 3,
        "separate": 11,
    }
    assert ranked[-1].name == "pooled"


def titles(figures, name):
    return [
        axes.get_title()
        for key, sheet in figures.items()
        if key.startswith(name)
        for axes in sheet.axes
    ]


def test_every_series_can_be_drawn():
    frame = frame_of(levels(60, 2, 1, seed=7))
    frame["unit"] = frame.unit.map("<b>${}$".format)
    result = psml_core.fit(LEVEL, frame, **level_job(random="normal"))
    labels = list(result.individuals)
    assert titles(result.figures(), "fitted") == labels[:48]
    assert titles(result.figures(labels[48:]), "fitted") == labels[48:]
    assert "<b>$" not in result.report(series=labels[-1:])
    assert "Did you mean" in refusal(result.figures, ["<b>$599$"])
    assert table_of(result, "individuals")["series"] == labels


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"series": None}, "name their column in data.series"),
        ({"a": {"by": "t"}}, 'row 0: "t" is "0", but "1" elsewhere in unit "0"'),
        ({"a": {"by": "arms"}}, 'Did you mean "arm"'),
        ({"a": {"by": "blank"}}, 'empty in every row of unit "1"'),
        ({"a": {"start": -1, "random": "lognormal"}}, "a lognormal parameter is above zero"),
        ({"a": {"random": "weibull"}}, '"weibull" is not known'),
        ({"a_sd": {"start": -1}}, "outside its bounds"),
        ({"a_sd": {"random": "normal"}}, "only a parameter of the model"),
        ({"a[x]": {"start": 1}}, "only a parameter that has `by`"),
        ({"a": {"by": "arm"}, "a[hihg]": {"start": 1}}, 'Did you mean "high"'),
        ({"derived": {"a_sd": "2*a"}}, 'psml needs the name "a_sd"'),
        ({"define": {"a_sd": 1}}, 'psml needs the name "a_sd"'),
        ({"initial": {"X": "a + a_sd"}}, 'psml needs the name "a_sd"'),
        ({"correlated": [["a", "s"]]}, '"s" is not a random parameter'),
        ({"correlated": [["a", "a"]]}, "listed twice"),
        ({"method": "psml-mbb"}, "has a penalty"),
        (
            {"a": {"by": "arm"}, "s": {"start": 1, "by": "unit"}, "derived": {"x": "a*s"}},
            "different columns",
        ),
    ],
)
def test_refusals(changes, words):
    frame = frame_of(levels(2, 2, 1, seed=0)).assign(
        arm=["low", "low", "high", ""], blank=["x", "", "", ""]
    )
    job = level_job(random="normal")
    for key, value in changes.items():
        if key[0] == "a" or key == "s":
            job["parameters"][key] = ({"start": 1} if key == "a" else {}) | value
        else:
            job[key] = value
    assert words in refusal(psml_core.fit, LEVEL, frame, **job)


def test_a_series_that_nothing_can_explain_is_named():
    job = level_job(start=2, random="lognormal") | {
        "observe": {"y": {"of": "X*w", "error": "poisson"}}
    }
    del job["parameters"]["s"]
    frame = frame_of([[1, 2], [3, 4]]).assign(w=[1, 1, 1, 0])
    for kind in (psml_core.fit, psml_core.loglik):
        assert 'in unit "1"' in refusal(kind, LEVEL, frame, **job)
