"""A whole job, written out. Each part is counted before it is written."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.names import labelled, split_name
from psml_core.indices.constants import read_constants
from psml_core.indices.formulas import Formulas
from psml_core.indices.labels import Indices, Positions
from psml_core.indices.repeats import events_of, reactions_of
from psml_core.job.data import DataSpec
from psml_core.job.initial import InitialLaw
from psml_core.job.model import ModelSpec, ParameterSpec
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.builtins import Template, template_of
from psml_core.model.parameters import with_default

T = TypeVar("T")

_FORMULA_KEYS = ("of", "sd", "size", "df", "below", "above")


def indices_of(job: Job) -> Indices:
    return Indices({"model.indices": template_of(job).model.indices, "indices": job.indices})


def written_out(job: Job) -> Job:
    """Return the job with no index and no constant left. One that has none is returned as it is."""
    template = template_of(job)
    if not (template.model.indices or template.model.constants or job.indices or job.constants):
        return job
    return _Expansion(template.written_into(job), template.model).job()


def template_written_out(template: Template) -> Template:
    job = written_out(template.written_into(Job(model=template.model, data=DataSpec())))
    assert isinstance(job.model, ModelSpec)
    parts = {"parameters": job.parameters, "initial": job.initial, "events": job.events or []}
    return template.model_copy(update={"model": job.model, **parts})


def with_labelled_settings(job: Job) -> Job:
    """Return the job with labels for the indices in the settings of its kind."""
    if not (indices := indices_of(job)).labels:
        return job

    def spread(values: Mapping[str, float], field: str) -> dict[str, float]:
        return {name: values[key] for name, (key, _) in indices.entries(values, field).items()}

    changes: dict[str, dict[str, Any]] = {}
    if job.profile.parameters:
        names = indices.names(job.profile.parameters, "profile.parameters")
        changes["profile"] = {"parameters": names}
    if job.study.truth:
        changes["study"] = {"truth": spread(job.study.truth, "study.truth")}
    if job.forecast.covariates:
        changes["forecast"] = {"covariates": spread(job.forecast.covariates, "forecast.covariates")}
    return job.model_copy(
        update={key: getattr(job, key).model_copy(update=new) for key, new in changes.items()}
    )


class _Expansion:
    def __init__(self, job: Job, model: ModelSpec) -> None:
        self._job, self._model = job, model
        self._indices = indices = indices_of(job)
        groups = {"model.constants": model.constants, "constants": job.constants}
        constants = read_constants(groups, indices)
        self._states = indices.names(model.states, "model.states")
        _check_limit(len(self._states), limits.STATES, "states", "model.states")
        # A covariate may be given as a constant.
        covariates = [x for x in model.covariates if split_name(x)[0] not in constants]
        self._covariates = indices.names(covariates, "model.covariates")
        declared = {
            "a state": self._states,
            "a parameter": indices.names(model.parameters, "model.parameters"),
            "a covariate": self._covariates,
            "a definition": [
                *indices.entries(model.define, "model.define"),
                *indices.entries(job.define, "define"),
            ],
            "derived": list(indices.entries(job.derived, "derived")),
        }
        taken = {split_name(name)[0] for names in declared.values() for name in names}
        own = [key for key in job.parameters if split_name(key)[0] not in taken]
        declared["a parameter"] += indices.entries(own, "parameters")
        fields = indices.fields | {name: constant.field for name, constant in constants.items()}
        for name in (name for name in constants if name in indices):
            raise InputError(f"{quote(name)} is an index already.", fields[name])
        shapes: dict[str, dict[tuple[str, ...], None]] = {}
        for role, names in declared.items():
            for base, labels in map(split_name, names):
                if base in fields:
                    advice = ' To hold a parameter at a value, give it "fixed".' * (
                        base in constants
                    )
                    raise InputError(
                        f"{quote(base)} is {role} already.{advice * (role == 'a parameter')}",
                        fields[base],
                    )
                shapes.setdefault(base, {})[labels] = None
        plain = [base for base, labels in shapes.items() if () in labels]
        shapes = {base: labels for base, labels in shapes.items() if () not in labels}
        self._formulas = Formulas(indices, constants, shapes, plain)
        for field in ("states", "parameters", "covariates"):
            self._check_subscripts(getattr(model, field), f"model.{field}")

    def _check_subscripts(self, keys: Iterable[str], field: str) -> None:
        """In a declaration, a misspelt index would pass for a label."""
        indices = self._indices
        for key in keys:
            for part in map(str.strip, split_name(key)[1]):
                if part not in indices and part not in indices.every_label:
                    raise InputError(
                        f"{quote(part)} in {quote(key)} is not in `indices`. "
                        + suggest(part, indices.labels),
                        field,
                    )

    def job(self) -> Job:
        job, indices = self._job, self._indices
        changes = {
            "define": self._keyed(job.define, "define"),
            "initial": self._keyed(job.initial, "initial"),
            "history": self._keyed(job.history, "history"),
            "observe": job.observe and self._keyed(job.observe, "observe"),
            "derived": self._keyed(job.derived, "derived", may_share=False),
            "parameters": self._parameters(),
            "correlated": [indices.names(group, "correlated") for group in job.correlated],
            "events": job.events and events_of(job.events, self._formulas),
            "condition": self._value(job.condition, {}, "condition", may_share=False),
            "indices": {},
            "constants": {},
        }
        _check_limit(len(changes["observe"] or ()), limits.OBSERVED_COLUMNS, "columns", "observe")
        if (nonmem := job.data.nonmem) is not None:
            doses = {
                "compartments": indices.names(nonmem.compartments, "data.nonmem.compartments"),
                "lag": self._keyed(nonmem.lag, "data.nonmem.lag"),
                "bioavailability": self._keyed(
                    nonmem.bioavailability, "data.nonmem.bioavailability"
                ),
            }
            changes["data"] = job.data.model_copy(
                update={"nonmem": nonmem.model_copy(update=doses)}
            )
        return job.model_copy(update=changes | {"model": self._written_model()})

    def _written_model(self) -> ModelSpec:
        model, indices = self._model, self._indices
        changes = {
            "states": self._states,
            "parameters": indices.names(model.parameters, "model.parameters"),
            "covariates": self._covariates,
            "nonnegative": indices.names(model.nonnegative, "model.nonnegative"),
            "drift": model.drift and self._keyed(model.drift, "model.drift"),
            "diffusion": model.diffusion and self._diffusion(),
            "covariance": self._value(model.covariance, {}, "model.covariance"),
            "next": model.next and self._keyed(model.next, "model.next"),
            "reactions": model.reactions and reactions_of(model.reactions, self._formulas),
            "indices": {},
            "constants": {},
        }
        define = self._keyed(model.define, "model.define")
        return model.model_copy(update=changes | {"define": define | self._formulas.vectors})

    def _keyed(self, part: Mapping[str, T], field: str, may_share: bool = True) -> dict[str, T]:
        for key, value in part.items():
            size = sum(self._formulas.size_of(x, f"{field}.{key}") for x in _formulas_in(value))
            self._formulas.spend(
                size * self._indices.count(self._indices.in_key(key)), f"{field}.{key}"
            )
        return {
            name: self._value(
                part[key], at, f"{field}.{quote(key)[1:-1]}", may_share, is_spent=True
            )
            for name, (key, at) in self._indices.entries(part, field).items()
        }

    def _value(
        self, value: Any, at: Positions, field: str, may_share: bool = True, is_spent: bool = False
    ) -> Any:
        """Write out a formula, or each one within a list, a law or an observation."""
        if not is_spent:
            size = sum(self._formulas.size_of(x, field) for x in _formulas_in(value))
            self._formulas.spend(size, field)

        def inner(part: Any, place: str) -> Any:
            return self._value(part, at, field + place, may_share, is_spent=True)

        if isinstance(value, list):
            return [inner(part, f"[{i}]") for i, part in enumerate(value)]
        if isinstance(value, InitialLaw | ObservationSpec):
            return value.model_copy(update={k: inner(x, f".{k}") for k, x in _parts(value).items()})
        if isinstance(value, dict):
            return {
                name: self._value(value[key], own, f"{field}.{key}", is_spent=not own.keys() - at)
                for key in value
                for name, own in self._noises(key, at, field)
            }
        return self._formulas.written(value, at, field, may_share)

    def _noises(self, key: str, at: Positions, field: str) -> Iterable[tuple[str, Positions]]:
        """An index that only a noise's name has gives the state a noise for each of its labels."""
        free = [name for name in self._formulas.free_in(key, field) if name not in at]
        self._formulas.spend(self._indices.count(free), field)
        for more in self._indices.combinations(free):
            yield str(self._formulas.written(key, at | more, field)), at | more

    def _diffusion(self) -> dict[str, Any]:
        """The noises of a list belong to its state's labels."""
        found = self._keyed(self._model.diffusion or {}, "model.diffusion")
        widths: dict[tuple[str, ...], dict[str, int]] = {}
        for state, row in found.items():
            if isinstance(row, list) and (labels := split_name(state)[1]):
                widths.setdefault(labels, {})[state] = len(row)
                found[state] = {labelled(f"{j + 1}", labels): x for j, x in enumerate(row)}
        for lengths in (x for x in widths.values() if len(set(x.values())) > 1):
            counts = ", ".join(f"{state} has {count}" for state, count in lengths.items())
            raise InputError(
                f"every list needs one entry for each noise, but {counts}.", "model.diffusion"
            )
        return found

    def _parameters(self) -> dict[str, ParameterSpec]:
        """An entry for one label keeps the general one's settings, unless it fixes a value."""
        given, found = self._job.parameters, dict[str, ParameterSpec]()
        self._indices.entries(given, "parameters")
        for key in sorted(given, key=lambda key: -len(self._indices.in_key(key))):
            if key in self._formulas.shapes and "[" not in key:
                raise InputError(
                    f"this has subscripts, so give it with its indices, as in {key}[a].",
                    f"parameters.{key}",
                )
            for name, _ in self._indices.spread(key, "parameters"):
                is_whole = name not in found or isinstance(given[key].fixed, float)
                found[name] = given[key] if is_whole else with_default(given[key], found[name])
        return found


def _parts(spec: InitialLaw | ObservationSpec) -> dict[str, str | float]:
    keys = _FORMULA_KEYS if isinstance(spec, ObservationSpec) else InitialLaw.model_fields
    return {key: getattr(spec, key) for key in keys if getattr(spec, key) is not None}


def _formulas_in(value: Any) -> list[str | float]:
    if isinstance(value, InitialLaw | ObservationSpec):
        value = _parts(value)
    if isinstance(value, list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [formula for part in parts for formula in _formulas_in(part)]
    return [value]


def _check_limit(count: int, limit: int, what: str, field: str) -> None:
    if count > limit:
        raise InputError(f"these are {count:,} {what}; the limit is {limit:,}.", field)
