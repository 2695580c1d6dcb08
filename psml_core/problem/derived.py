"""A job's derived quantities."""

from collections.abc import Mapping

from psml_core.codegen.expr import Expr, substitute, symbol, symbols
from psml_core.data.panel import Grouping
from psml_core.errors import InputError, quote
from psml_core.expressions.names import labelled
from psml_core.expressions.parser import check_name, parse
from psml_core.job.spec import Job
from psml_core.model.parameters import Parameter


def read_derived(
    job: Job,
    parameters: list[Parameter],
    defined: Mapping[str, Expr],
    groupings: Mapping[str, Grouping],
) -> dict[str, Expr]:
    """One that reads a parameter with `by`, and names no label, has a value for each label."""
    names = [*(p.name for p in parameters), *groupings]
    known: dict[str, Expr] = {}
    derived: dict[str, Expr] = {}
    for name, formula in job.derived.items():
        field = f"derived.{quote(name)[1:-1]}"
        check_name(name, field, may_have_labels=True)
        if name in names:
            raise InputError("a parameter has this name already.", field)
        [found] = substitute([parse(formula, [*names, *known], field, defined)], known)
        derived |= _by_label(name, found, groupings, field)
        known |= derived | {name: found}
    return derived


def _by_label(
    name: str, formula: Expr, groupings: Mapping[str, Grouping], field: str
) -> dict[str, Expr]:
    if not (read := sorted(symbols([formula]) & set(groupings))):
        return {name: formula}
    labels = groupings[read[0]].labels
    if len({groupings[parameter].column for parameter in read}) > 1:
        raise InputError(
            f"{' and '.join(map(quote, read))} go by different columns. Name a label, as in "
            f"{quote(labelled(read[0], labels[:1]))}.",
            field,
        )
    return {
        labelled(name, [label]): substitute(
            [formula], {p: symbol(labelled(p, [label])) for p in read}
        )[0]
        for label in labels
    }
