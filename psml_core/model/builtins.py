"""The models that a job can ask for by name."""

import tomllib
from importlib.resources import files

from pydantic import Field

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.job.events import EventSpec
from psml_core.job.initial import InitialSpec
from psml_core.job.model import ModelSpec, ParameterSpec
from psml_core.job.schema import Spec, Text
from psml_core.job.spec import Job


class Template(Spec):
    """A model, with what a job gets unless it says otherwise."""

    model: ModelSpec
    parameters: dict[Text, ParameterSpec] = Field({}, max_length=limits.PARAMETERS)
    initial: dict[Text, InitialSpec] = Field({}, max_length=limits.STATES)
    events: list[EventSpec] = Field([], max_length=limits.EVENTS)

    def completed(self, job: Job) -> Job:
        """With this one's events and initial states, where it has none of its own."""
        events = self.events if job.events is None else job.events
        return job.model_copy(update={"events": events, "initial": self.initial | job.initial})


class Builtin(Template):
    summary: str


_TEXT = files("psml_core.model").joinpath("builtins.toml").read_text(encoding="utf-8")
BUILTINS = {name: Builtin.model_validate(entry) for name, entry in tomllib.loads(_TEXT).items()}


def find_builtin(name: str) -> Builtin:
    if name not in BUILTINS:
        raise InputError(
            f"there is no built-in model {quote(name)}. {suggest(name, BUILTINS)}", "model"
        )
    return BUILTINS[name]


def template_of(job: Job) -> Template:
    return find_builtin(job.model) if isinstance(job.model, str) else Template(model=job.model)
