"""A job with a NONMEM data set, as an ordinary one: its doses become events and covariates."""

from collections.abc import Iterator

import numpy as np

from psml_core.data.dosing import SUPERPOSED, Dosing
from psml_core.data.nonmem import FIELD
from psml_core.data.panel import Panel
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.syntax import read_term, summed_formulas
from psml_core.job.data import NonmemSpec
from psml_core.job.events import EventSpec, default_events
from psml_core.job.initial import STATIONARY, InitialLaw
from psml_core.job.model import ModelSpec
from psml_core.job.spec import Job
from psml_core.model.builtins import template_of
from psml_core.model.model import check_states
from psml_core.problem.dose_checks import check_job
from psml_core.problem.dose_events import Bolus, Clearing, EarlierDoses, Reset
from psml_core.problem.infusions import infusion_names


def with_doses(job: Job, panel: Panel) -> Job:
    if (dosing := panel.dosing) is None or (nonmem := job.data.nonmem or panel.spec.nonmem) is None:
        return job
    if job.data is panel.spec:  # This made the job, which is being assembled again.
        return job
    template = template_of(job)
    events = default_events(template.events, job.data) if job.events is None else job.events
    job, model = template.written_into(job.model_copy(update={"events": events})), template.model
    _check_compartments(nonmem, model)
    check_job(job, model, panel, dosing)
    initial = dict.fromkeys(nonmem.compartments, 0.0) | job.initial
    job = job.model_copy(update={"data": panel.spec, "initial": initial})
    model = _with_infusions(model, nonmem, dosing)
    events = [*events, *_resets(job, model, panel, dosing), *_doses(job, model, nonmem, dosing)]
    return job.model_copy(update={"model": model, "events": events})


def _check_compartments(nonmem: NonmemSpec, model: ModelSpec) -> None:
    names = nonmem.compartments
    check_states(names, model.states, f"{FIELD}.compartments")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{quote(twice[0])} is listed twice.", f"{FIELD}.compartments")
    for key, formulas in (("bioavailability", nonmem.bioavailability), ("lag", nonmem.lag)):
        for name in (name for name in formulas if name not in names):
            raise InputError(
                f"{quote(name)} is not among the compartments. {suggest(name, names)}",
                f"{FIELD}.{key}",
            )


def _with_infusions(model: ModelSpec, nonmem: NonmemSpec, dosing: Dosing) -> ModelSpec:
    if not (names := infusion_names(dosing)):
        return model
    drift = dict(model.drift or {})
    for name, compartment in names.items():
        state = nonmem.compartments[compartment]
        if model.dynamics == "jump" and not (drift.get(state) or state in (model.diffusion or {})):
            raise InputError(
                f"RATE makes an infusion into {quote(state)}, but with jump dynamics that is a "
                "count. Give it a drift, or write the infusion as a reaction.",
                FIELD,
            )
        if isinstance(own := drift.get(state, 0.0), str):
            read_term(own, f"model.drift.{state}")  # So that a slip is told with its field.
        drift[state] = summed_formulas([own, name])
    return model.model_copy(update={"drift": drift, "covariates": [*model.covariates, *names]})


def _resets(job: Job, model: ModelSpec, panel: Panel, dosing: Dosing) -> Iterator[EventSpec]:
    if not dosing.records.resets.any():
        return
    values = {}
    for state in model.states:
        value = job.initial.get(state)
        if value is None or isinstance(value, InitialLaw) or value == STATIONARY:
            raise InputError(
                f"EVID in {panel.where(int(np.argmax(dosing.records.resets)))} resets every state "
                "to its initial value, so give this one a number or a formula. For a random "
                "start, make each occasion a series.",
                f"initial.{state}",
            )
        values[state] = value
    yield Reset(set=values)


def _doses(job: Job, model: ModelSpec, nonmem: NonmemSpec, dosing: Dosing) -> Iterator[EventSpec]:
    records, has_step = dosing.records, (job.step or model.step) is not None
    if (dosing.is_steady & (records.steady != SUPERPOSED)).any():
        yield Clearing(model=model)
    for number in dosing.compartments:
        state, is_own = nonmem.compartments[number], records.compartment == number
        change, lag = {state: nonmem.bioavailability.get(state, 1.0)}, nonmem.lag.get(state)
        if (is_own & (records.rate > 0)).any() and (lag is not None or change[state] != 1):
            raise InputError(
                f"only a bolus can have this, but RATE makes an infusion into {quote(state)}.",
                f"{FIELD}.{'bioavailability' if lag is None else 'lag'}.{state}",
            )
        if (dosing.is_steady & is_own).any():
            yield EarlierDoses(compartment=number, change=change, lag=lag, model=model)
        if dosing.boluses(number).rows.size or (has_step and dosing.infusions(number).rows.size):
            yield Bolus(compartment=number, change=change, lag=lag, marks_infusions=has_step)
