"""Tables with a row for each quantity, and a column for each index."""

from collections.abc import Iterator, Mapping, Sequence

from psml_core.results.labelling import Labelling
from psml_core.results.records import (
    Fitted,
    Forecast,
    Numbers,
    Residuals,
    Simulations,
    States,
    Timed,
)

Cell = str | float | None
Columns = Mapping[str, Sequence[Cell]]

_ROLES = {"observations": "observation", "states": "state"}


def with_labels(columns: Columns, labelling: Labelling) -> Columns:
    """After `name` come the `quantity`, which is that without its labels, and then the labels."""
    known = {name: labelling.parts(str(name)) for name in dict.fromkeys(columns["name"])}
    parts, found = [known[name] for name in columns["name"]], dict[str, Sequence[Cell]]()
    for heading, column in columns.items():
        found[heading] = column
        if heading != "name":
            continue
        found["quantity"] = [one.stem for one in parts]
        for index in dict.fromkeys(index for one in known.values() for index in one.labels):
            own = index
            while own in columns or own in found:
                own += "_"
            found[own] = [one.labels.get(index) for one in parts]
    return found


def tidied(table: Timed, labelling: Labelling) -> Columns:
    places, rows, found = dict(table.places()), len(table.time), dict[str, list[Cell]]()
    for name, role, values in _quantities(table):
        named = {"name": [name] * rows} | ({"role": [role] * rows} if role else {})
        for part in (places, named, values):
            for heading, column in part.items():
                found.setdefault(heading, []).extend(column)
    return with_labels(found, labelling)


def _quantities(table: Timed) -> Iterator[tuple[str, str | None, dict[str, Numbers]]]:
    """Yield each one's name, its role if the table has two, and its columns."""
    if isinstance(table, States):
        bands = {how: table.with_totals(how) for how in ("smoothed", "filtered")}
        for name in bands["smoothed"]:
            columns = {
                how + f"_{key}" * (key != "mean"): column
                for how, own in bands.items()
                for key, column in own[name]
            }
            yield name, None, columns
    elif isinstance(table, Fitted):
        yield from ((name, None, dict(x)) for name, x in table.with_totals("observations").items())
    elif isinstance(table, Residuals):
        yield from ((name, None, dict(x)) for name, x in table.observations.items())
    elif isinstance(table, Forecast):
        for field, role in _ROLES.items():
            yield from ((name, role, dict(x)) for name, x in table.with_totals(field).items())
    elif isinstance(table, Simulations):
        for field, role in _ROLES.items():
            yield from ((name, role, {"value": x}) for name, x in getattr(table, field).items())
