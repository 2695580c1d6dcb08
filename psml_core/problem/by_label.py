"""What a problem remembers of its job's indices: whose labels are whose, and totals over them."""

from collections.abc import Sequence

import numpy as np

from psml_core.arrays import Floats
from psml_core.expressions.names import labelled, renamed, split_name
from psml_core.indices.expansion import indices_of
from psml_core.indices.labels import Indices
from psml_core.job.spec import Job
from psml_core.model.builtins import template_of
from psml_core.results.labelling import Labelling


def labelling_of(job: Job) -> Labelling:
    if not (indices := indices_of(job)).labels:
        return Labelling()
    template = template_of(job)
    keys = [*template.model.states, *template.model.parameters, *(job.observe or ()), *job.derived]
    plain = {key for key in keys if "[" not in key}
    for key, spec in [*template.parameters.items(), *job.parameters.items()]:
        if split_name(key)[0] not in plain:  # Or else its subscript is a label of its `by`.
            keys += [key, *[renamed(key, "_sd")] * bool(spec.random)]
        plain.update([key] * ("[" not in key))
    found: dict[tuple[str, int], tuple[str, ...]] = {}
    for key in sorted(keys, key=lambda key: -len(indices.in_key(key))):
        base, subscripts = split_name(key)
        if axes := _axes([x.strip() for x in subscripts], indices):
            found.setdefault((base, len(axes)), axes)
    used = {index for axes in found.values() for index in axes}
    return Labelling(
        labels={index: list(x) for index, x in indices.labels.items() if index in used},
        names=[labelled(base, axes) for (base, _), axes in found.items()],
    )


def _axes(subscripts: list[str], indices: Indices) -> tuple[str, ...]:
    """S[a], S[b] and S[child] all have the one index a, unless a name needs two such."""

    def widest(subscript: str) -> str | None:
        own = indices.labels.get(subscript, (subscript,))
        if subscript in indices and own[0].isdigit():  # Two counts are not the same thing.
            return indices.origins[subscript]
        holders = [index for index, labels in indices.labels.items() if set(own) <= set(labels)]
        found = max(holders, key=lambda index: len(indices.labels[index]), default=None)
        return found and indices.origins[found]

    for axes in (list(map(widest, subscripts)), subscripts):
        if len(found := tuple(dict.fromkeys(x for x in axes if x and x in indices))) == len(axes):
            return found
    return ()


class LabelTotals:
    """Totals of quantities that lie along an array's last axis, in the order of their names."""

    def __init__(self, labelling: Labelling, names: Sequence[str]) -> None:
        self.places = labelling.totals(names)

    def appended(self, values: Floats) -> Floats:
        """Return the values, and then their totals."""
        totals = [values[..., own].sum(axis=-1, keepdims=True) for own in self.places.values()]
        return np.concatenate([values, *totals], axis=-1) if totals else values

    def variances(self, covariance: Floats) -> Floats:
        """Return the variances of what `appended` gives."""
        totals = [covariance[np.ix_(own, own)].sum() for own in self.places.values()]
        return np.append(covariance.diagonal(), totals)
