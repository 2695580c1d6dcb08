"""Check a model that is to be saved, as far as that can be done without a job."""

from psml_core.errors import unknown
from psml_core.indices.expansion import template_written_out
from psml_core.model.build import build_model
from psml_core.model.builtins import Template
from psml_core.model.model import check_states
from psml_core.model.parameters import resolve_parameters


def check_template(template: Template) -> None:
    template = template_written_out(template)
    model, parameters = template.model, template.parameters
    build_model(model)
    for name in parameters:
        if name not in model.parameters:
            raise unknown(name, model.parameters, "parameters")
    # A bound may be saved without a start.
    resolve_parameters([name for name, p in parameters.items() if p.has_value], parameters, {})
    check_states(template.initial, model.states, "initial")
    for i, event in enumerate(template.events):
        check_states([*event.change, *event.set], model.states, event.field(i))
