"""A paragraph that says how a result was found, fit for a paper, and what it cites."""

from collections.abc import Iterator
from typing import NamedTuple

from psml_core.expressions.names import split_name
from psml_core.job.spec import Job
from psml_core.model.builtins import template_of
from psml_core.report.chains import chain_name, is_map, own_step, step_text
from psml_core.report.typesetting import calls
from psml_core.results.catalogue import EXTENDED_KALMAN
from psml_core.results.fields import ResultFields

# By how the paragraph cites them.
_REFERENCES = {
    "Kitagawa 1987": "Kitagawa, G. (1987). Non-Gaussian state-space modeling of nonstationary time "
    "series. Journal of the American Statistical Association 82, 1032–1041.",
    "Durham & Gallant 2002": "Durham, G. B. & Gallant, A. R. (2002). Numerical techniques for "
    "maximum likelihood estimation of continuous-time diffusion processes. Journal of Business & "
    "Economic Statistics 20, 297–338.",
    "Ionides et al. 2015": "Ionides, E. L., Nguyen, D., Atchadé, Y., Stoev, S. & King, A. A. "
    "(2015). Inference for dynamic and latent variable models via iterated, perturbed Bayes maps. "
    "Proceedings of the National Academy of Sciences 112, 719–724.",
    "Ionides et al. 2017": "Ionides, E. L., Bretó, C., Park, J., Smith, R. A. & King, A. A. "
    "(2017). Monte Carlo profile confidence intervals for dynamic systems. Journal of the Royal "
    "Society Interface 14, 20170126.",
    "Lindström 2012": "Lindström, E. (2012). A regularized bridge sampler for sparsely sampled "
    "diffusions. Statistics and Computing.",
    "Pedersen 1995": "Pedersen, A. R. (1995). A new approach to maximum likelihood estimation for "
    "stochastic differential equations based on discrete observations. Scandinavian Journal of "
    "Statistics 22, 55–71.",
    "Sun, Lee & Hoeting 2015": "Sun, L., Lee, C. & Hoeting, J. A. (2015). A penalized simulated "
    "maximum likelihood approach in parameter estimation for stochastic differential equations. "
    "Computational Statistics and Data Analysis. arXiv:1305.4390.",
}
_BRIDGE = "the modified Brownian bridge (Durham & Gallant 2002)"
_REGULARIZED = "the regularized bridge (Lindström 2012)"
_PROPOSALS = {
    "guided": "a proposal that follows the model's linearised dynamics towards the later data",
    "mbb": _BRIDGE,
    "psml-mbb": _BRIDGE,
    "regularized": _REGULARIZED,
    "psml-reg": _REGULARIZED,
    "pedersen": "the model itself (Pedersen 1995)",
    "plain": "the model itself, as in a bootstrap particle filter",
    "steered": "a proposal that steers the reactions' rates towards the next observation",
}
_WITHOUT_PATHS = {
    "ode": "The likelihood was computed by solving the equations numerically.",
    "kalman": "The likelihood was computed by a Kalman filter.",
    "grid": "The likelihood was computed by a point-mass filter on a grid of the hidden state "
    "(Kitagawa 1987), with no Monte Carlo error.",
    "summed": "The likelihood was computed by solving the master equation numerically, with no "
    "Monte Carlo error.",
}

_WITHOUT_PATHS_IN_STEPS = {
    "ode": "The likelihood was computed by iterating the model.",
    "summed": "The likelihood was computed by summing over the states, with no Monte Carlo error.",
}


class Methods(NamedTuple):
    paragraph: str
    references: list[str]


def methods_of(result: ResultFields, job: Job | None) -> Methods:
    parts = (_task, _strata, _chain, _likelihood, _maximum, _uncertainty, _checks)
    paragraph = " ".join(sentence for part in parts for sentence in part(result, job))
    cited = paragraph.replace("(", "")
    return Methods(paragraph, [text for key, text in _REFERENCES.items() if key in cited])


def _model(job: Job) -> str:
    spec = template_of(job).model
    if own_step(job) is not None:
        return "a discrete-time model"
    # What depends on its own past is not Markov.
    has_delay = any(calls(formula, {"delay"}) for formula in _formulas(job))
    if spec.dynamics == "jump":
        return "a jump process with delays" if has_delay else "a Markov jump process"
    is_noisy = spec.reactions or spec.diffusion or spec.covariance
    return (
        f"a model in {'stochastic ' * bool(is_noisy)}{'delay ' * has_delay}differential equations"
    )


def _formulas(job: Job) -> Iterator[str | float]:
    """Yield all that the states' motion is written with."""
    spec = template_of(job).model
    yield from (spec.define | job.define).values()
    yield from (spec.drift or {}).values()
    for noise in [*(spec.diffusion or {}).values(), *(spec.covariance or ())]:
        noise = list(noise.values()) if isinstance(noise, dict) else noise
        yield from noise if isinstance(noise, list) else [noise]
    for reaction in spec.reactions or ():
        yield from (reaction.rate, reaction.noise or 0)
        yield from (*reaction.change.values(), *reaction.set.values())


def _strata(result: ResultFields, job: Job | None) -> Iterator[str]:
    labelling = result.labelling
    states = {split_name(key)[0] for key in template_of(job).model.states} if job else ()
    axes = [own for base, own in map(split_name, labelling.names) if base in states]
    counts = {index: len(labelling.labels[index]) for own in axes for index in own}
    if counts:
        each = " and ".join(f"{index} ({n:,} label{'s' * (n > 1)})" for index, n in counts.items())
        yield f"Its states are indexed by {each}."


def _chain(_: ResultFields, job: Job | None) -> Iterator[str]:
    if job is None or (step := own_step(job)) is None:
        return
    if is_map(job):
        yield f"The model is a map with a time step of {step_text(step)}."
    else:
        yield (
            f"The model is the {chain_name(job)} chain with time steps of at most "
            f"{step_text(step)}."
        )


def _task(result: ResultFields, job: Job | None) -> Iterator[str]:
    model = "the model" if job is None else _model(job)
    tool = f"with psml {result.version}, a program that builds on Sun, Lee & Hoeting (2015)"
    values = f"{sum(column.values for column in result.scored or ()):,} observations"
    if result.study:
        sets = result.study[0].succeeded + result.study[0].failed
        methods = ", ".join(one.method for one in result.study)
        yield f"We simulated {sets:,} data sets from {model} and fitted each ({methods}) {tool}."
    elif result.kind == "simulate":
        yield f"We simulated {model} {tool}."
    elif result.converged is None:
        yield f"We evaluated the likelihood of {values} under {model} {tool}."
    else:
        yield f"We fitted {model} to {values} by maximum likelihood, {tool}."


def _likelihood(result: ResultFields, job: Job | None) -> Iterator[str]:
    method = result.method
    has_own_steps = own_step(job) is not None or method.scheme == "map"
    steps = f"at least {method.substeps:,} Euler–Maruyama steps between observations"
    if has_own_steps:
        steps = "the model's own time steps"
    elif method.scheme != "euler":
        steps = f"{method.steps:,} adaptively placed time steps in all"
    if result.kind in ("simulate", "study"):
        yield f"Simulations took {steps}."
    elif method.name in _WITHOUT_PATHS:
        yield (_WITHOUT_PATHS | (_WITHOUT_PATHS_IN_STEPS if has_own_steps else {}))[method.name]
        if any(warning.code == EXTENDED_KALMAN.code for warning in result.warnings):
            yield "The model is not linear and normal, so the filter is extended and approximate."
    else:
        proposal = _PROPOSALS.get(method.name, method.name)
        yield (
            f"The likelihood was estimated by importance sampling, with {method.paths:,} paths "
            f"drawn from {proposal} and {steps}."
        )
    if method.nodes:
        yield (
            "Each series' random parameters were integrated out by adaptive quadrature with "
            f"{method.nodes:,} nodes."
        )


def _maximum(result: ResultFields, _: Job | None) -> Iterator[str]:
    if result.penalty is not None:
        tried = len(result.lambda_path or ())
        choice = f", chosen from {tried} values by prediction error" * (tried > 1)
        yield (
            "The log-likelihood was penalized by the importance weights' coefficient of variation "
            f"(Sun, Lee & Hoeting 2015), with λ = {result.penalty:g}{choice}."
        )
    if searches := result.searches:
        how = "Optimisation"
        if any(search.trace for search in searches):
            how = "A search that included iterated filtering (Ionides et al. 2015)"
        agreeing = sum(search.agrees for search in searches)
        if len(searches) > 1:
            yield f"{how} began from {len(searches)} points, and {agreeing} reached the maximum."
    if result.converged is not None and (error := result.method.monte_carlo_error):
        yield f"Monte Carlo error in the estimates was about {error:.1g} standard errors."


def _uncertainty(result: ResultFields, job: Job | None) -> Iterator[str]:
    level = f"{100 * (result.level or 0):g}%"
    if (counts := result.replicates) is not None:
        failed = f", of which {counts.failed:,} failed and were left out" * bool(counts.failed)
        yield (
            f"Standard errors and {level} percentile intervals come from a parametric bootstrap "
            f"with {counts.requested:,} replicates{failed}."
        )
    elif result.standard_errors:
        by_scores = any(search.trace for search in result.searches or ())
        source = "outer product of the scores" if by_scores else "observed information"
        yield f"Standard errors come from the {source}."
    if result.profiles:
        yield (
            f"The {level} intervals are from the profile likelihood, adjusted for Monte Carlo "
            "error (Ionides et al. 2017)."
        )
        ends = [end for p in result.profiles.values() for end in p.calibration or () if end]
        if ends:
            sets = ends[0].succeeded + ends[0].failed
            yield f"The cutoff at each end was calibrated on {sets:,} simulated data sets."
    if job and job.condition and (result.replicates or result.profiles or result.study):
        yield f"Simulated series were conditioned on {job.condition}."
    if (forecast := result.forecast) is not None:
        mixed = f"mix {forecast.parameter_sets:,} bootstrap replicates of the parameters"
        known = "take the parameters as known"
        yield f"Forecasts start from the filtered state, and {mixed if counts else known}."


def _checks(result: ResultFields, _: Job | None) -> Iterator[str]:
    if result.residuals is not None and result.converged is not None:
        is_poor = any(warning.code == "poor_fit" for warning in result.warnings)
        yield (
            "The fit was checked with one-step-ahead quantile residuals"
            + ", which showed a lack of fit" * is_poor
            + "."
        )
