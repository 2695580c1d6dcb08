"""The models that a job can ask for by name: those built in, and the form of saved ones."""

import tomllib
from importlib.resources import files
from typing import TypeVar

from pydantic import Field

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.names import split_name
from psml_core.job.events import EventSpec, default_events
from psml_core.job.initial import InitialSpec
from psml_core.job.model import ModelSpec, ParameterSpec
from psml_core.job.schema import Spec, Text
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.parameters import with_default

T = TypeVar("T")


class Template(Spec):
    """A model, with what a job gets unless it says otherwise."""

    model: ModelSpec
    parameters: dict[Text, ParameterSpec] = Field({}, max_length=limits.PARAMETERS)
    initial: dict[Text, InitialSpec] = Field({}, max_length=limits.STATES)
    events: list[EventSpec] = Field([], max_length=limits.EVENTS)

    def completed(self, job: Job) -> Job:
        """With this one's events and initial states, where it has none of its own."""
        events = default_events(self.events, job.data) if job.events is None else job.events
        initial = self._not_overruled(self.initial, job.initial, job) | job.initial
        return job.model_copy(update={"events": events, "initial": initial})

    def written_into(self, job: Job) -> Job:
        """The same, with the model and its parameters' settings too, so that it stands alone."""
        given = {self._form(key, job): key for key in job.parameters}
        merged = {
            key: with_default(job.parameters.get(key, ParameterSpec()), default)
            for name, default in self.parameters.items()
            if (key := given.get(self._form(name, job), name))
        }
        whole = self.completed(job)
        parts: dict[str, object] = {"model": self.model, "parameters": job.parameters | merged}
        parts |= {"initial": whole.initial, "events": whole.events}
        return job.model_copy(update={key: part for key, part in parts.items() if part})

    def _form(self, key: str, job: Job) -> tuple[str, ...]:
        """S[a] and S[b] are the same key, whatever their indices are called."""
        base, subscripts = split_name(key)
        indices = self.model.indices | job.indices
        return base, *("" if x.strip() in indices else x.strip() for x in subscripts)

    def _not_overruled(self, own: dict[str, T], given: dict[str, T], job: Job) -> dict[str, T]:
        """A job's entry for all labels also overrules this one's entries for single labels."""
        forms = {self._form(key, job) for key in given}
        whole = {form[0] for form in forms if form[1:] and not any(form[1:])}
        return {
            key: x
            for key, x in own.items()
            if key in given or not (split_name(key)[0] in whole or self._form(key, job) in forms)
        }


class Builtin(Template):
    summary: str
    # What a lone column most likely measures, where that is not the first state.
    seen: str | None = None
    # How that column is observed, where the model says so itself.
    observation: ObservationSpec | None = None
    # Whether that is the logarithm of what people record.
    is_log: bool = False
    # The parameter that is near that column's mean.
    level: str | None = None
    # Whether a user's saved model may have this name instead, as releases without it allowed.
    gives_way: bool = Field(False, exclude=True)


_TEXT = files("psml_core.model").joinpath("builtins.toml").read_text(encoding="utf-8")
BUILTINS = {name: Builtin.model_validate(entry) for name, entry in tomllib.loads(_TEXT).items()}


def find_builtin(name: str) -> Builtin:
    if name not in BUILTINS:
        raise InputError(
            f"there is no built-in model {quote(name)}. {suggest(name, BUILTINS)}", "model"
        )
    return BUILTINS[name]


def template_of(job: Job) -> Template:
    found = find_builtin(job.model) if isinstance(job.model, str) else Template(model=job.model)
    own = job.model_dump(include={"dynamics", "step"}, exclude_none=True)
    return found.model_copy(update={"model": found.model.model_copy(update=own)}) if own else found
