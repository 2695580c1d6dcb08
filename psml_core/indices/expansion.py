"""A whole job, written out. Each part is counted before it is written."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeVar

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.names import labelled, split_name
from psml_core.indices.constants import read_constants
from psml_core.indices.declarations import check_limit, read_declarations
from psml_core.indices.formulas import Formula, Formulas
from psml_core.indices.labels import Indices, Positions
from psml_core.indices.repeats import events_of, reactions_of
from psml_core.job.data import DataSpec
from psml_core.job.initial import InitialLaw
from psml_core.job.model import ModelSpec, ParameterSpec
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.builtins import Template, template_of
from psml_core.model.parameters import with_default
from psml_core.results.catalogue import Notice

T = TypeVar("T")

_FORMULA_KEYS = ("of", "sd", "size", "df", "below", "above")


def indices_of(job: Job) -> Indices:
    return Indices({"model.indices": template_of(job).model.indices, "indices": job.indices})


def written_out(job: Job) -> Job:
    """Return the job with no index and no constant left. One that has none is returned as it is."""
    return written_out_with_doubts(job)[0]


def written_out_with_doubts(job: Job) -> tuple[Job, list[Notice]]:
    template = template_of(job)
    if not (template.model.indices or template.model.constants or job.indices or job.constants):
        return job, []
    expansion = _Expansion(template.written_into(job), template.model)
    return expansion.job(), expansion.formulas.warnings


def template_written_out(template: Template) -> Template:
    job = written_out(template.written_into(Job(model=template.model, data=DataSpec())))
    assert isinstance(job.model, ModelSpec)
    parts = {"parameters": job.parameters, "initial": job.initial, "events": job.events or []}
    return template.model_copy(update={"model": job.model, **parts})


def data_to_read(job: Job) -> DataSpec:
    """A NONMEM data set numbers its compartments, so those are needed before it can be read."""
    if (nonmem := job.data.nonmem) is None:
        return job.data
    names = indices_of(job).names(nonmem.compartments, "data.nonmem.compartments")
    return job.data.model_copy(update={"nonmem": nonmem.model_copy(update={"compartments": names})})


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
        self._job, self._model, self._indices = job, model, indices_of(job)
        groups = {"model.constants": model.constants, "constants": job.constants}
        constants = read_constants(groups, self._indices)
        self._declared = read_declarations(job, model, self._indices, constants)
        self.formulas = Formulas(self._indices, constants, self._declared.shapes)

    def job(self) -> Job:
        job, indices, formulas = self._job, self._indices, self.formulas
        model = self._written_model()
        of_model = formulas.definitions()
        self._spend(job.condition, [], "condition", may_share=False)
        changes: dict[str, Any] = {
            "define": self._keyed(job.define, "define"),
            # In these, a state's name may be a column's, which no definition could read.
            "initial": self._keyed(job.initial, "initial", may_share=False),
            "history": self._keyed(job.history, "history", may_share=False),
            "condition": self._value(job.condition, {}, "condition", may_share=False),
            "derived": self._keyed(job.derived, "derived", may_share=False),
            "observe": job.observe and self._keyed(job.observe, "observe"),
            "events": job.events and events_of(job.events, formulas),
            "parameters": self._parameters(),
            "correlated": [indices.names(group, "correlated") for group in job.correlated],
            "data": self._data(),
            "indices": {},
            "constants": {},
        }
        check_limit(len(changes["observe"] or ()), limits.OBSERVED_COLUMNS, "columns", "observe")
        self._check_read(self._model.define, "model.define")
        self._check_read(job.define, "define")
        # A job's sum may read what a model cannot, such as a column of doses.
        shared = formulas.definitions()
        changes["define"] |= {name: x for name, x in shared.items() if name not in of_model}
        defined = model.define | {name: shared[name] for name in of_model}
        return job.model_copy(
            update=changes | {"model": model.model_copy(update={"define": defined})}
        )

    def _written_model(self) -> ModelSpec:
        model, declared, formulas = self._model, self._declared, self.formulas
        reactions = reactions_of(model.reactions or [], formulas)
        if model.reactions and not reactions and (model.dynamics == "jump" or not model.drift):
            raise InputError("none is left once the indices are written out.", "model.reactions")
        self._spend(model.covariance, [], "model.covariance")
        changes = {
            "states": declared.states,
            "parameters": declared.parameters,
            "covariates": declared.covariates,
            "nonnegative": self._indices.names(model.nonnegative, "model.nonnegative"),
            "define": self._keyed(model.define, "model.define"),
            "drift": model.drift and self._keyed(model.drift, "model.drift"),
            "diffusion": model.diffusion and self._diffusion(),
            "covariance": self._value(model.covariance, {}, "model.covariance", may_share=True),
            "next": model.next and self._keyed(model.next, "model.next"),
            "reactions": reactions or None,
            "indices": {},
            "constants": {},
        }
        return model.model_copy(update=changes)

    def _data(self) -> DataSpec:
        if (nonmem := (data := data_to_read(self._job)).nonmem) is None:
            return data
        doses = {
            "lag": self._keyed(nonmem.lag, "data.nonmem.lag"),
            "bioavailability": self._keyed(nonmem.bioavailability, "data.nonmem.bioavailability"),
        }
        return data.model_copy(update={"nonmem": nonmem.model_copy(update=doses)})

    def _spend(self, value: Any, bound: list[str], field: str, may_share: bool = True) -> None:
        if isinstance(value, dict):  # A state's noises, by name.
            for key, formula in value.items():
                self._spend(formula, bound + self._new_indices(key, bound, field), field)
        else:
            times = self._indices.count(bound)
            cost = self.formulas.cost_of(_formulas_in(value), times, field, may_share)
            self.formulas.spend(cost, field)

    def _keyed(self, part: Mapping[str, T], field: str, may_share: bool = True) -> dict[str, T]:
        fields = {key: f"{field}.{quote(key)[1:-1]}" for key in part}
        for key, value in part.items():
            if field != "observe":  # A column's name may have brackets of its own.
                self._indices.check_labels(key, split_name(key)[1], field)
            self._spend(value, self._indices.in_key(key), fields[key], may_share)
        return {
            name: self._value(part[key], at, fields[key], may_share)
            for name, (key, at) in self._indices.entries(part, field).items()
        }

    def _value(self, value: Any, at: Positions, field: str, may_share: bool) -> Any:
        """Write out a formula, or each one within a list, a law, an observation or named noises."""
        if isinstance(value, list):
            return [self._value(x, at, f"{field}[{i}]", may_share) for i, x in enumerate(value)]
        if isinstance(value, InitialLaw | ObservationSpec):
            parts = _parts(value).items()
            own = {key: self._value(x, at, f"{field}.{key}", may_share) for key, x in parts}
            return value.model_copy(update=own)
        if isinstance(value, dict):
            return self._noises(value, at, field)
        return self.formulas.written(value, at, field, may_share)

    def _noises(self, row: Mapping[str, Formula], at: Positions, field: str) -> dict[str, Formula]:
        """An index that only a noise's name has gives the state a noise for each of its labels."""
        found: dict[str, Formula] = {}
        for key, formula in row.items():
            for more in self._indices.combinations(self._new_indices(key, at, field)):
                if (name := self.formulas.name(key, at | more, field)) in found:
                    raise InputError(
                        f"this gives the noise {quote(name)} twice. Join its entries in one, with "
                        "an ifelse on the index.",
                        field,
                    )
                found[name] = self.formulas.written(formula, at | more, f"{field}.{key}")
        return found

    def _new_indices(self, noise: str, bound: Collection[str], field: str) -> list[str]:
        if (node := self.formulas.key_node(noise, field)) is None:
            return []
        # With its index misspelt, it would be one noise for all labels.
        self._indices.check_labels(noise, [x for x in node.subscripts if isinstance(x, str)], field)
        return [name for name in node.free if name not in bound]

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
        for key in (key for key in given if key in self._declared.shapes):
            raise InputError(
                f"this has subscripts, so give it with its indices, as in {key}[a].",
                f"parameters.{key}",
            )
        for name, claims in self._indices.claims(given, "parameters").items():
            for key, _ in reversed(claims):
                is_whole = name not in found or isinstance(given[key].fixed, float)
                found[name] = given[key] if is_whole else with_default(given[key], found[name])
        return found

    def _check_read(self, definitions: Mapping[str, Formula], field: str) -> None:
        """An entry for one label that overrules nothing, and that nothing reads, is a slip."""
        claims = self._indices.claims(definitions, field)
        read = self.formulas.read
        used = {own[0][0] for name, own in claims.items() if own[1:] or name in read}
        general = {split_name(key)[0]: key for key in definitions if self._indices.is_general(key)}
        for key in definitions:
            other = general.get(split_name(key)[0])
            if other and key not in used and not self._indices.is_general(key):
                raise InputError(
                    f"this is no part of {quote(other)}, and nothing reads it. "
                    + suggest(key, self._indices.names([other], field)),
                    f"{field}.{quote(key)[1:-1]}",
                )


def _parts(spec: InitialLaw | ObservationSpec) -> dict[str, Formula]:
    keys = _FORMULA_KEYS if isinstance(spec, ObservationSpec) else InitialLaw.model_fields
    return {key: getattr(spec, key) for key in keys if getattr(spec, key) is not None}


def _formulas_in(value: Any) -> Iterator[Formula]:
    if isinstance(value, InitialLaw | ObservationSpec):
        yield from _parts(value).values()
    elif isinstance(value, list):
        for part in value:
            yield from _formulas_in(part)
    else:
        yield value
