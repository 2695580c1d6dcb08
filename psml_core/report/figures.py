"""Which pictures a result has."""

from collections.abc import Mapping, Sequence
from itertools import islice

from psml_core.errors import InputError, unknown
from psml_core.job.spec import Job
from psml_core.report import parameter_charts, time_charts
from psml_core.report.chains import is_map
from psml_core.report.charts import PALETTE, Chart
from psml_core.report.time_charts import View
from psml_core.results.fields import ResultFields

_MOST_SERIES = 200
# Each picture's title, and how to read it.
CAPTIONS = {
    "study": (
        "Estimates from simulated data",
        "Each bar holds the middle half of a method's estimates, and its whiskers 90%.",
    ),
    "fitted": (
        "The fit",
        "What the model makes of each column given all the data, with a band for what would be "
        "observed. It takes the estimates as known. A model with enough noise follows any data, so "
        "judge it by the simulations and the residuals.",
    ),
    "individuals": (
        "Individuals",
        "Each series' value given its data, with a 95% interval. They take the population's "
        "parameters as known.",
    ),
    "population": (
        "New individuals",
        "All the data, over simulations in which each series draws its parameters anew.",
    ),
    "forecast": ("Forecast", "From the state at each series' last observation."),
    "trajectories": (
        "Simulations",
        "From each series' start, with measurement error. Data that fit look like one of them.",
    ),
    "states": (
        "States",
        "Filtered uses the data up to each time, and smoothed all of them. The bands take the "
        "parameters as known.",
    ),
    "profiles": ("Profiles", "The best fit with each quantity held, ± two Monte Carlo errors."),
    "searches": (
        "Searches",
        "How far each start's log-likelihood is below the best (0.1 at least), by round and "
        "against where it ended. Starts that agree lie along the top.",
    ),
    "bootstrap": ("Bootstrap", "Estimates from data simulated from this fit."),
    "estimates": (
        "Estimates",
        "Each with its interval, or else with two standard errors either way.",
    ),
    "lambda": ("Penalty", "The λ with the smallest prediction error is chosen."),
    "residuals": (
        "Residuals",
        "Each value against its prediction from earlier rows. Under the right model they are "
        "standard normal with no pattern, and 95% lie in the grey band.",
    ),
}


def charts_of(
    result: ResultFields, job: Job | None, series: Sequence[str] | None = None
) -> dict[str, Chart]:
    """A picture that takes several sheets has names such as "states" and "states-2"."""
    found, states, residuals = {}, result.states, result.residuals
    view = View(job.data if job else None, _known(result, series), is_map(job), result.labelling)
    if result.study:
        found["study"] = parameter_charts.study_boxes(result.study, result)
    if result.fitted:
        curves = time_charts.fitted_curves({"fit": result.fitted}, residuals, view)
        found |= _numbered("fitted", curves)
    if result.forecast:
        found |= _numbered(
            "forecast", time_charts.forecasts(result.forecast, states, residuals, view)
        )
    if result.individuals:
        found["individuals"] = parameter_charts.individuals(result.individuals, result, view.series)
    if result.individuals and result.simulations and residuals:
        found["population"] = time_charts.population_check(result.simulations, residuals, view)
    elif result.simulations:
        paths = time_charts.trajectories(result.simulations, residuals, view)
        found |= _numbered("trajectories", paths)
    if states and any(band.low != band.high for band in states.filtered.values()):
        found |= _numbered("states", time_charts.hidden_states(states, view))
    if by_label := parameter_charts.by_label(result):
        found["estimates"] = by_label
    if result.profiles:
        found["profiles"] = parameter_charts.profiles(result.profiles, result)
    if result.searches and any(search.trace or not search.agrees for search in result.searches):
        found["searches"] = parameter_charts.searches(result.searches, result)
    if result.histograms:
        found["bootstrap"] = parameter_charts.distributions(result.histograms, result)
    if result.lambda_path and len(result.lambda_path) > 1:
        found["lambda"] = parameter_charts.penalty_path(result.lambda_path, result)
    if residuals:
        found |= _numbered("residuals", time_charts.residual_plots(residuals, view))
    return found


def comparison_charts(results: Mapping[str, ResultFields]) -> dict[str, Chart]:
    """The best comes first. Curves are those of the first few, on the best one's scale of time."""
    found, drawn = {}, [(name, one) for name, one in results.items() if one.fitted]
    if drawn:
        data = drawn[0][1].residuals
        alike = (
            (name, one.fitted)
            for name, one in drawn
            if one.fitted and one.residuals and data
            if (one.residuals.date or one.residuals.time) == (data.date or data.time)
        )
        curves = dict(islice(alike, len(PALETTE)))
        has_map = any(one.method.scheme == "map" for _, one in drawn)
        view = View(is_map=has_map, labelling=drawn[0][1].labelling)
        found = _numbered("fitted", time_charts.fitted_curves(curves, data, view))
    return found | {"estimates": parameter_charts.side_by_side(results)}


def _numbered(name: str, sheets: list[Chart]) -> dict[str, Chart]:
    return {name + f"-{i}" * (i > 1): sheet for i, sheet in enumerate(sheets, 1)}


def _known(result: ResultFields, series: Sequence[str] | None) -> list[str] | None:
    if not series:
        return None
    table = result.forecast or result.simulations
    labels = dict.fromkeys((table and table.series) or result.individuals or ())
    names = list(dict.fromkeys(map(str, [series] if isinstance(series, str) else series)))
    if missing := [name for name in names if name not in labels]:
        raise unknown(missing[0], labels, "series")
    if len(names) > _MOST_SERIES:
        raise InputError(f"name at most {_MOST_SERIES} at a time.", "series")
    return names
