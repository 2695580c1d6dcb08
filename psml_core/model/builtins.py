"""The models that a job can ask for by name: those built in, and the form of saved ones."""

import tomllib
from importlib.resources import files

from pydantic import Field

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.names import as_label, split_name
from psml_core.job.events import EventSpec, default_events
from psml_core.job.initial import InitialSpec
from psml_core.job.model import ModelSpec, ParameterSpec, listed_in
from psml_core.job.schema import Spec, Text
from psml_core.job.spec import Job, ObservationSpec
from psml_core.model.parameters import with_default


class Template(Spec):
    """A model, with what a job gets unless it says otherwise."""

    model: ModelSpec
    parameters: dict[Text, ParameterSpec] = Field({}, max_length=limits.PARAMETERS)
    initial: dict[Text, InitialSpec] = Field({}, max_length=limits.STATES)
    events: list[EventSpec] = Field([], max_length=limits.EVENTS)

    def completed(self, job: Job) -> Job:
        """With this one's events and initial states, where it has none of its own."""
        events = default_events(self.events, job.data) if job.events is None else job.events
        kept = {
            key: x
            for key, x in self.initial.items()
            if key in job.initial or not any(self._covers(own, key, job) for own in job.initial)
        }
        return job.model_copy(update={"events": events, "initial": kept | job.initial})

    def written_into(self, job: Job) -> Job:
        """The same, with the model and its parameters' settings too, so that it stands alone."""
        whole = self.completed(job)
        parts: dict[str, object] = {"model": self.model, "parameters": self._settings(job)}
        parts |= {"initial": whole.initial, "events": whole.events}
        return job.model_copy(update={key: part for key, part in parts.items() if part})

    def _settings(self, job: Job) -> dict[str, ParameterSpec]:
        """What a job says of all labels also overrules what this one says of a single label."""
        found = dict(job.parameters)
        for name, spec in self.parameters.items():
            wider = [key for key in job.parameters if self._covers(key, name, job)]
            for key in sorted(wider, key=lambda key: -sum(map(len, self._labels(key, job)))):
                spec = with_default(job.parameters[key], spec)
            found[next((key for key in wider if self._covers(name, key, job)), name)] = spec
        return found

    def _labels(self, key: str, job: Job) -> list[set[str]]:
        """Return the labels that each subscript stands for."""
        indices, found = self.model.indices | job.indices, []
        for part in split_name(key)[1]:
            spec = listed_in(indices, as_label(part))
            own = range(1, spec + 1) if isinstance(spec, int) else spec
            found.append({spec} if isinstance(spec, str) else set(map(as_label, own)))
        return found

    def _covers(self, key: str, other: str, job: Job) -> bool:
        """Whether it stands for all that the other does, whatever their indices are called."""
        if split_name(key)[0] != split_name(other)[0]:
            return False
        ours, theirs = self._labels(key, job), self._labels(other, job)
        return len(ours) == len(theirs) and all(map(set.issuperset, ours, theirs))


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
