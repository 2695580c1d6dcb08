"""What to say of a subscript that names nothing, and of a position that is taken for a label."""

from collections.abc import Collection, Iterator, Sequence

from psml_core.errors import listed, quote, suggest
from psml_core.expressions.names import as_label, labelled
from psml_core.indices.labels import Indices, Positions
from psml_core.indices.nodes import Node
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


def no_such_name(
    name: Node,
    labels: Sequence[str],
    axes: Sequence[Collection[str]],
    indices: Indices,
    at: Positions,
) -> str:
    """`axes` has the labels that each of its subscripts may have."""
    written = quote(name.term.text)
    if len(labels) != len(axes):
        count = f"{len(axes) or 'no'} subscript{'s' * (len(axes) > 1)}"
        if not labels:
            return (
                f"{written} needs {count}. Give an index or a label, as in sum(a, {name.base}[a])."
            )
        return f"{quote(name.base)} has {count}, and {written} has {len(labels)}."
    fault = f"is {quote(labelled(name.base, labels))}, which does not exist"
    for subscript, label, axis in zip(name.subscripts, labels, axes, strict=True):
        if label in axis:
            continue
        if isinstance(subscript, str):
            advice = suggest(label, [*indices.labels, *axis])
            return (
                f"{quote(label)} in {written} is neither an index nor one of its labels. {advice}"
            )
        return out_of_range(name, f"{fault}, as the labels are {listed([*axis], 6)}", indices, at)
    return out_of_range(name, fault, indices, at)


def out_of_range(name: Node, fault: str, indices: Indices, at: Positions) -> str:
    own = indices.described({index: at[index] for index in name.free})
    return (
        f"{f'for {own}, ' * bool(own)}{quote(name.term.text)} {fault}. Guard it with an ifelse on "
        "the index or a reaction's `where`, or give that label an entry of its own."
    )


def doubtful_positions(node: Node, indices: Indices, field: str) -> Iterator[Notice]:
    """Warn where an index would give something else if it stood for its label."""
    others = {id(one): other for one, other in node.sides()}
    for part in node.parts or [node]:
        if part.base in indices:
            if _is_misplaced(indices.labels[part.base], others.get(id(part)), indices):
                yield catalogue.INDEX_IS_POSITION(field=field, index=quote(part.base))
                return
        elif part is not node:
            yield from doubtful_positions(part, indices, field)


def _is_misplaced(labels: Sequence[str], other: Node | None, indices: Indices) -> bool:
    """`other` is what it is compared with, if anything."""
    if other is not None and other.base in indices:
        places = {label: i for i, label in enumerate(indices.labels[other.base])}
        return any(places.get(label, i) != i for i, label in enumerate(labels))
    are_numbers = all(label.replace(".", "", 1).isdecimal() for label in labels)
    if other is None or other.term.kind != "number":
        return are_numbers and any(float(x) != place for place, x in enumerate(labels, 1))
    if as_label(value := float(other.term.text)) in labels:
        return labels.index(as_label(value)) + 1 != value
    return are_numbers and len(labels) < value < max(map(float, labels))
