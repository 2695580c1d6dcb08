"""The names that a job declares, and the labels that each of them has."""

from collections.abc import Mapping
from typing import NamedTuple

from psml_core import limits
from psml_core.errors import InputError, quote
from psml_core.expressions.names import split_name
from psml_core.expressions.parser import check_name
from psml_core.indices.constants import Constant
from psml_core.indices.labels import Indices
from psml_core.job.model import ModelSpec
from psml_core.job.spec import Job

# For each name, every set of labels that it has, in order.
Shapes = dict[str, dict[tuple[str, ...], None]]


class Declarations(NamedTuple):
    states: list[str]
    parameters: list[str]
    covariates: list[str]
    # Of those that never stand without a subscript.
    shapes: Shapes


def read_declarations(
    job: Job, model: ModelSpec, indices: Indices, constants: Mapping[str, Constant]
) -> Declarations:
    # A covariate may be given as a constant.
    covariates = [x for x in model.covariates if split_name(x)[0] not in constants]
    lists = {
        "model.states": ("a state", model.states),
        "model.parameters": ("a parameter", model.parameters),
        "model.covariates": ("a covariate", covariates),
        "model.define": ("a definition", list(model.define)),
        "define": ("a definition", list(job.define)),
        "derived": ("derived", list(job.derived)),
    }
    for field, (_, keys) in lists.items():
        for key in keys:
            check_name(split_name(key)[0], field)
            indices.check_labels(key, split_name(key)[1], field)
    taken = {split_name(key)[0] for _, keys in lists.values() for key in keys}
    own = [key for key in job.parameters if split_name(key)[0] not in taken]
    lists["parameters"] = "a parameter", own
    names = {field: indices.names(keys, field) for field, (_, keys) in lists.items()}
    check_limit(len(names["model.states"]), limits.STATES, "states", "model.states")
    shapes: Shapes = {}
    for field, (role, _) in lists.items():
        for base, labels in map(split_name, names[field]):
            if base not in shapes:
                _check_unused(base, role, indices, constants)
            shapes.setdefault(base, {})[labels] = None
    return Declarations(
        names["model.states"],
        names["model.parameters"],
        names["model.covariates"],
        {base: labels for base, labels in shapes.items() if () not in labels},
    )


def check_limit(count: int, limit: int, what: str, field: str) -> None:
    if count > limit:
        raise InputError(f"these are {count:,} {what}; the limit is {limit:,}.", field)


def _check_unused(
    name: str, role: str, indices: Indices, constants: Mapping[str, Constant]
) -> None:
    if name in indices:
        raise InputError(f"{quote(name)} is {role} already.", indices.fields[name])
    if name in constants:
        advice = ' To hold a parameter at a value, give it "fixed".' * (role == "a parameter")
        raise InputError(f"{quote(name)} is {role} already.{advice}", constants[name].field)
