"""From a job and its tables to a Problem, refusing whatever does not fit together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.codegen.expr import symbols
from psml_core.data.panel import Panel
from psml_core.errors import InputError, listed, quote, suggest
from psml_core.expressions.draws import draws_in
from psml_core.expressions.names import split_name
from psml_core.expressions.parser import TIME, check_name, parse
from psml_core.indices.expansion import written_out_with_doubts
from psml_core.job.initial import formulas_of
from psml_core.job.model import ModelSpec
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.build import build_model, declared_names
from psml_core.model.builtins import Template, template_of
from psml_core.model.definitions import Definitions
from psml_core.model.model import Model
from psml_core.model.observation import EXPECTED, Observation, read_observations
from psml_core.model.parameters import resolve_parameters
from psml_core.problem.by_label import labelling_of
from psml_core.problem.censoring import sides_of
from psml_core.problem.chain import on_own_steps
from psml_core.problem.clashes import clashing_sets
from psml_core.problem.condition import read_condition
from psml_core.problem.covariates import read_covariates
from psml_core.problem.degeneracy import independent_cells
from psml_core.problem.delays import with_delays
from psml_core.problem.derived import read_derived
from psml_core.problem.doses import with_doses
from psml_core.problem.events import check_count, check_spans, read_events
from psml_core.problem.future import future_of
from psml_core.problem.grid import gap_ends
from psml_core.problem.initial import read_initial
from psml_core.problem.labelled_columns import (
    check_labels_differ,
    unobserved_labels,
    with_labelled_keys,
)
from psml_core.problem.problem import Problem
from psml_core.problem.scope import Scope
from psml_core.problem.sinking import with_sinking
from psml_core.problem.sources import Sources
from psml_core.problem.square_root import with_square_roots
from psml_core.problem.timeline import Timeline
from psml_core.problem.totals import with_totals
from psml_core.problem.values import check_trials, read_values, scored_cells, value_warnings
from psml_core.problem.variation import Variation
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


def assemble(
    job: Job, panel: Panel, covariate_table: Panel | None = None, simulated: Floats | None = None
) -> Problem:
    """`simulated` values, rows by observed columns, take the place of the table's."""

    def with_cells(cells: int, job: Job = job) -> Problem:
        method = job.method.model_copy(update={"delay_cells": cells})
        return assemble(
            job.model_copy(update={"method": method}), panel, covariate_table, simulated
        )

    written, doubts = written_out_with_doubts(job)
    given, job = job, with_doses(written, panel)
    panel = with_labelled_keys(panel, given, "data")
    covariate_table = covariate_table and with_labelled_keys(covariate_table, given, "covariates")
    template = template_of(job)
    job, spec = template.completed(job), template.model
    simulating, timeline = job.kind in ("simulate", "study"), Timeline.of(panel)
    variation = Variation(job, template, timeline)
    sources = Sources(timeline, covariate_table)
    model, scope = _model_and_scope(job, template, sources, variation)
    parameters, population = scope.parameters, None
    if variation.names:
        parameters, population = variation.population(scope.parameters)
        scope = replace(scope, parameters=population.own, varying=variation.names)
    schedule, changes = read_events(job.events or [], scope)
    model = replace(model, changes=changes)
    observations, inputs = _observations(job, model, scope, set(schedule.keys))
    check_labels_differ(inputs, sources)
    is_fit = job.kind not in ("loglik", "simulate")
    estimated = [p.name for p in scope.parameters if is_fit and not p.fixed]
    if len(estimated) > limits.ESTIMATED:
        raise InputError(
            f"{len(estimated):,} are estimated; the limit is {limits.ESTIMATED}.", "parameters"
        )
    estimated += variation.names
    values, detection = read_values(scope, observations, simulating, estimated, simulated)
    measured = np.where(sides_of(values, detection) == 0, values, np.nan)
    initial, overruled = read_initial(job.initial, model, scope, observations, measured)
    present = ~np.isnan(values) | (job.kind == "simulate")
    if job.kind == "study":  # A column with nothing after the series' starts is yet to be observed.
        present |= ~present[timeline.after_start].any(axis=0)
    scored = scored_cells(timeline, observations, present, initial.drawn)
    if simulating:
        scored[timeline.added] = False
    if not scored.any() and job.kind != "simulate":
        raise InputError(
            "there is nothing to fit: no series has an observation after its start.", "data"
        )
    reached = timeline.up_to_last(np.asarray(scored.any(axis=1)) | (job.kind == "simulate"))
    covariates, filled = read_covariates(
        scope.sources, inputs, model, observations, scored, reached
    )
    problem = Problem(
        model,
        scope.parameters,
        observations,
        timeline,
        values,
        detection,
        scored,
        covariates,
        schedule,
        initial,
        {},
        [*panel.table.warnings, *scope.sources.warnings()],
        with_cells=with_cells,
        labelling=labelling_of(given),
    )
    problem.warnings.extend(
        [*overruled, *filled, *_placeholders(given), *_idle_parts(job, spec, problem)]
    )
    problem.warnings.extend([*doubts, *unobserved_labels(given, job, panel)])
    _check_draws(problem)
    problem = on_own_steps(with_delays(problem, job, scope))
    lays_steps = job.method.lays_steps and model.step is None
    problem = replace(problem, model=with_square_roots(problem, lays_steps))
    problem = replace(problem, model=with_sinking(problem))
    is_free = any(not p.fixed for p in parameters)
    if is_fit and (is_free or job.kind != "forecast" or job.bootstraps):
        _check_estimable(problem, is_free)
    if not simulating:
        check_trials(problem)
        problem.warnings.extend(value_warnings(timeline, problem.model, observations, measured))
        problem = replace(problem, scored=independent_cells(problem))
    if job.condition is not None:
        real = None if simulating else values
        problem = replace(
            problem, condition=read_condition(job.condition, timeline, observations, real)
        )
    whole = with_totals(problem)
    timelines = _spans_of_events(job, problem, whole)
    problem.warnings.extend(w for span in timelines for w in clashing_sets(problem, span))
    derived = read_derived(job, parameters, scope.defined, variation.groupings)
    return replace(whole, parameters=parameters, derived=derived, population=population)


def _spans_of_events(job: Job, problem: Problem, whole: Problem) -> list[Timeline]:
    """The data's timeline and any forecast's, once every event is known to lie in one."""
    schedule, starts, spans = problem.schedule, problem.named(problem.start), [problem.timeline]
    if not (job.kind == "forecast" and schedule.events):
        try:
            check_spans(schedule, starts, spans)
            return spans
        except InputError:
            # A forecast's job may be run as another kind.
            if "forecast" not in job.model_fields_set:
                raise
    spans.append(future_of(whole, gap_ends(problem), job.forecast).timeline)
    check_count(schedule.events, starts, spans[1])
    check_spans(schedule, starts, spans)
    return spans


def _model_and_scope(
    job: Job, template: Template, sources: Sources, variation: Variation
) -> tuple[Model, Scope]:
    spec = template.model
    declared = declared_names(spec, "model.")
    definitions = Definitions({"model.define": spec.define, "define": job.define})
    variation.check_unused(
        [
            *declared,
            *spec.define,
            *job.define,
            *job.derived,
            *definitions.ingredients(_formulas(job)),
            *definitions.all_ingredients,
        ]
    )
    given = [name for name in job.parameters if not variation.is_made(name)]
    names = _parameter_names(job, given, spec, definitions)
    declared += names
    columns = [n for n in definitions.all_ingredients if n not in declared and sources.has(n)]
    defined = definitions.resolve(spec.states, declared, [TIME, EXPECTED, *columns, *job.derived])
    # A slip in an equation is told before a missing start.
    model = build_model(spec, defined=defined)
    parameters = resolve_parameters(names, job.parameters, template.parameters)
    return model, Scope(spec.states, parameters, definitions, defined, sources)


def _formulas(job: Job) -> list[str | float | None]:
    """Those outside the model that the likelihood reads."""
    formulas = [x for initial in job.initial.values() for x in formulas_of(initial)]
    formulas += job.history.values()
    for part in [*(job.observe or {}).values(), *(job.events or ())]:
        formulas += part.formulas
    return formulas


def _parameter_names(
    job: Job, given: list[str], model: ModelSpec, definitions: Definitions
) -> list[str]:
    """The model's, then those that only the job uses. A covariate given here is a constant."""
    if (count := len({*given, *model.parameters})) > limits.PARAMETERS:
        raise InputError(f"there are {count:,}; the limit is {limits.PARAMETERS:,}.", "parameters")
    mentioned = definitions.ingredients([*_formulas(job), *job.derived.values()])
    mentioned += definitions.all_ingredients
    known = dict.fromkeys([*model.parameters, *model.covariates, *mentioned])
    for name in given:
        field = f"parameters.{quote(name)[1:-1]}"
        check_name(name, field, may_have_labels=True)
        if name in model.states:
            raise InputError("this is a state. Its starting value belongs in `initial`.", field)
        if name in definitions:
            raise InputError("this is a definition, so it has no value of its own.", field)
        if name not in known:
            candidates = [other for other in known if other not in model.states]
            raise InputError(f"nothing uses this name. {suggest(name, candidates)}", field)
    return [name for name in known if name in model.parameters or name in given]


def _observations(
    job: Job, model: Model, scope: Scope, carried: set[str]
) -> tuple[list[Observation], list[str]]:
    """The observations, and the columns that they or the steps read as inputs."""
    panel = scope.sources.timeline.panel
    specs = job.observe or _columns_named_like_states(job, model, panel)
    observed = [panel.find(column) or column for column in specs]
    if len(set(observed)) < len(observed):
        twice = next(column for column in observed if observed.count(column) > 1)
        raise InputError(f"the column {quote(twice)} is listed twice.", "observe")
    inputs = [name for name in model.covariates if name not in scope.starts]
    inputs += sorted(model.reads.difference(scope.declared, inputs, carried))
    for column, spec in specs.items():
        for name in scope.columns_in(spec.formulas):
            if name in inputs:
                continue
            if panel.find(name) in observed and not scope.sources.is_in_table(name):
                raise InputError(
                    f"{quote(name)} is an observed column, so it cannot describe an observation. "
                    f"Write it in terms of the states. {suggest(name, model.states)}",
                    f"observe.{column}",
                )
            inputs.append(name)
    names, states = dict.fromkeys(scope.declared + inputs), set(scope.states)
    observations = read_observations(
        specs,
        model,
        lambda formula, field, others: parse(
            formula, names | dict.fromkeys(others), field, scope.defined, states=states
        ),
        has_own_expected=EXPECTED in names,
    )
    read = model.reads | symbols(formula for o in observations for formula in o.formulas)
    return observations, [name for name in inputs if name in read]


def _columns_named_like_states(job: Job, model: Model, panel: Panel) -> dict[str, ObservationSpec]:
    # A column "m" is the covariate m or the state m before it is, by a change of case, the state M.
    taken = {panel.find(name) for name in (job.data.time, job.data.series) if name is not None}
    taken |= {*model.states, *model.covariates, *model.parameters, None}
    found = {
        state: ObservationSpec()
        for state in model.states
        if panel.find(state) == state or panel.find(state) not in taken
    }
    if not found and job.kind == "study":
        return dict.fromkeys(model.states, ObservationSpec())
    if not found and job.kind != "simulate":
        raise InputError(
            f"no column is named like a state ({', '.join(model.states)}). Say what a column "
            f'measures, as in "observe": {{"COLUMN": {{"of": "{model.states[-1]}"}}}}. '
            + suggest("", panel.table.columns),
            "observe",
        )
    return found


def _placeholders(job: Job) -> Iterator[Notice]:
    if left := job.placeholders_left:
        values = {key: quote(x) if isinstance(x, str) else f"{x:.10g}" for key, x in left.items()}
        yield catalogue.PLACEHOLDER(values=", ".join(f"{k} = {x}" for k, x in values.items()))
    if isinstance(job.model, str):
        own = {split_name(key)[0] for key in job.constants}
        arrays = (split_name(key)[0] for key in template_of(job).model.constants if "[" in key)
        if names := [name for name in arrays if name not in own]:
            yield catalogue.MADE_UP_CONSTANTS(names=listed(names))


def _idle_parts(job: Job, spec: ModelSpec, problem: Problem) -> Iterator[Notice]:
    """What is more likely forgotten than meant."""
    for setting in ("substeps", "max_step") if problem.model.step else ():
        if getattr(job.method, setting) is not None:
            yield catalogue.STEPS_UNUSED(setting=setting)
    events = job.events or []
    named = {*(spec.drift or ()), *(spec.diffusion or ()), *(spec.next or ()), *problem.model.noisy}
    named.update(*(event.change | event.set for event in events))
    for state in spec.states:
        if state not in named and not spec.reactions:
            yield catalogue.STATE_NEVER_MOVES(state=quote(state))
    for observation in (o for o in problem.observations if o.counted is not None):
        for state in sorted(
            {s for event in events for s in event.set} & symbols([observation.mean])
        ):
            yield catalogue.INCREMENT_RESET(state=quote(state), column=quote(observation.column))
    for event, given in zip(problem.schedule.events, events, strict=True):
        if not event.series.size:
            yield catalogue.EVENT_NEVER_HAPPENS(column=quote(given.when), event=event.name)


def _check_draws(problem: Problem) -> None:
    count = len(draws_in([*problem.model.sudden_formulas, *problem.initial.in_use]))
    if count > limits.DRAWS:
        raise InputError(f"there are {count:,} draws; the limit is {limits.DRAWS}.", "model")


def _check_estimable(problem: Problem, is_free: bool) -> None:
    if not is_free:
        raise InputError(
            'there is no parameter to estimate. Free one, or use the kind "loglik".', "parameters"
        )
    measured = [formula for o in problem.observations for formula in o.formulas]
    used = problem.model.reads | symbols(
        [*measured, *problem.initial.in_use, *problem.schedule.formulas]
    )
    for parameter in problem.parameters:
        if not parameter.fixed and parameter.name not in used:
            overruled = parameter.name in symbols(problem.initial.formulas)
            reason = ": the first row already gives the state's start" if overruled else ""
            raise InputError(
                f"this has no effect on the likelihood{reason}. Fix it or remove it.",
                f"parameters.{parameter.name}",
            )
