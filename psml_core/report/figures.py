"""Which pictures a result has."""

from matplotlib.figure import Figure

from psml_core.job.spec import Job
from psml_core.report import parameter_plots, time_plots
from psml_core.report.canvas import label, styled
from psml_core.results.fields import ResultFields

# Each picture's title, and how to read it.
CAPTIONS = {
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
        "Each start's log-likelihood below the best, by round and against where it ended. Starts "
        "that agree lie along the top.",
    ),
    "bootstrap": ("Bootstrap", "Estimates from data simulated from this fit."),
    "lambda": ("Penalty", "The λ with the smallest prediction error is chosen."),
    "residuals": (
        "Residuals",
        "Each value against its prediction from earlier rows. Under the right model they are "
        "standard normal with no pattern, and 95% lie in the grey band.",
    ),
}


def draw_figures(result: ResultFields, job: Job | None) -> dict[str, Figure]:
    found, time = {}, _time_label(job)
    states, residuals = result.states, result.residuals
    with styled():
        if result.forecast:
            found["forecast"] = time_plots.forecasts(result.forecast, states, residuals, time)
        if result.simulations:
            found["trajectories"] = time_plots.trajectories(result.simulations, residuals, time)
        if states and any(band.low != band.high for band in states.filtered.values()):
            found["states"] = time_plots.hidden_states(states, time)
        if result.profiles:
            found["profiles"] = parameter_plots.profiles(result.profiles, result)
        if result.searches and any(search.trace or not search.agrees for search in result.searches):
            found["searches"] = parameter_plots.searches(result.searches, result)
        if result.histograms:
            found["bootstrap"] = parameter_plots.distributions(result.histograms, result)
        if result.lambda_path and len(result.lambda_path) > 1:
            found["lambda"] = parameter_plots.penalty_path(result.lambda_path, result)
        if residuals:
            found["residuals"] = time_plots.residual_plots(residuals, time)
    return found


def _time_label(job: Job | None) -> str:
    if job is None or job.data.time is None:
        return "time"
    if (unit := job.data.time_unit) is None:
        return label(job.data.time)
    return "year" if unit == "years" else f"{unit} since the earliest date"
