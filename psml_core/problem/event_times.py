"""The times and lengths of time in an event, which may be dates and words."""

import re

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, evaluate, lift, symbols
from psml_core.data.dates import SERIAL, is_like_a_date
from psml_core.data.period import Period
from psml_core.errors import InputError, quote
from psml_core.job.schema import DURATION
from psml_core.problem.scope import Scope

_SHORT_YEAR = re.compile(r"\s*\d\d?([-/])\d\d?\1\d\d\s*")


def read_date(written: str | float, scope: Scope, field: str) -> float | None:
    """Its time, if it is a date. That would otherwise be read as a subtraction."""
    panel = scope.sources.timeline.panel
    if not isinstance(written, str) or written in [*scope.declared, *scope.defined]:
        return None
    # A spreadsheet's day number cannot be told from a time.
    is_number = panel.clock.form in SERIAL and written.replace(".", "").isdigit()
    if is_number or scope.sources.has(written):
        return None
    if (time := panel.clock.of_date(written, field, panel.table.warnings)) is not None:
        return time
    if not (is_like_a_date(written) or (panel.scale and _SHORT_YEAR.fullmatch(written))):
        return None
    if panel.scale is None:
        raise InputError(f"{quote(written)} is a date, but the data's times are numbers.", field)
    raise InputError(
        f"{quote(written)} is not a date. Write it as 1990-12-31; to delay it, use lag.", field
    )


def date_columns(names: list[str], scope: Scope, field: str) -> dict[str, Floats]:
    """Those of the data's columns that hold dates, as the time in each series' first row."""
    timeline, found = scope.sources.timeline, {}
    rows = timeline.source[timeline.firsts]
    for name in (name for name in names if not scope.sources.is_in_table(name)):
        if (times := timeline.panel.dates(name, rows, field)) is None:
            continue
        if (empty := rows[np.isnan(times)]).size:
            place = timeline.panel.where(int(empty[0]))
            raise InputError(f"{place}: {quote(name)} has no date in its series' first row.", field)
        found[name] = times
    return found


def read_period(written: str | float, scope: Scope, field: str) -> Period:
    if not (isinstance(written, str) and DURATION.fullmatch(written)):
        formula = scope.read(written, field)
        fixed = {
            p.name: p.start for p in scope.parameters if p.fixed and p.name not in scope.varying
        }
        if unknown := sorted(symbols([formula]).difference(fixed)):
            raise InputError(
                f"must be a constant, so it cannot depend on {quote(unknown[0])}. Use numbers and "
                "fixed parameters.",
                field,
            )
        written = float(evaluate([formula], fixed)[0])
    if isinstance(written, float) and not 0 < written < np.inf:
        raise InputError(f"must be above zero, not {written:g}.", field)
    if not (period := Period.of(written, scope.sources.timeline.panel.scale, field)).length:
        raise InputError(f"must be above zero, not {quote(written)}.", field)
    return period


def read_lag(written: str | float, scope: Scope, field: str) -> Expr:
    """In words, a month is an average one."""
    if isinstance(written, str) and DURATION.fullmatch(written):
        return lift(Period.of(written, scope.sources.timeline.panel.scale, field).length)
    return scope.read(written, field)
