"""Charts drawn by Matplotlib."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as DrawnAxis
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from psml_core.report.charts import Axis, Chart, Mark, Panel

_WIDTH, _PHONE_WIDTH = 9.0, 4.2
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A $ in a user's name is a dollar.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 10,
    "legend.frameon": False,
    "svg.fonttype": "none",  # The reader's fonts cover every script.
    "svg.hashsalt": "psml",
}
# For ticks that are years apart, months, days, hours, minutes and seconds; and for their corner.
_DATES = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%S.%f"]
_DATES_WITHIN = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
# Matplotlib has dates for the years 1 to 9999 alone.
_FIRST_DAY, _LAST_DAY = -6e5, 2.6e6
# matplotlib's settings are global, and callers may draw on several threads.
_LOCK = threading.RLock()


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        return _saved(self, format="png", dpi=100)


@contextmanager
def _styled() -> Iterator[None]:
    with _LOCK, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "AutoDateLocator was unable|Data has no positive")
        yield


def draw(chart: Chart, for_phone: bool = False) -> Figure:
    if for_phone:
        stacked = [panel for panel in chart.panels if panel is not None]
        chart = replace(chart, panels=stacked, columns=1, height=min(chart.height, 2.6))
    width, keys = (_PHONE_WIDTH, 2) if for_phone else (_WIDTH, 4)
    columns, panels = chart.columns, chart.panels
    rows = -(-len(panels) // columns)
    with _styled():
        figure = _Picture((width, 0.7 + chart.height * rows), layout="constrained")
        for place, panel in enumerate(panels):
            if panel is not None:
                axes = figure.add_subplot(rows, columns, place + 1)
                _draw_panel(axes, panel, ticks=1 + int(width - 1) // columns)
                _drop_repeats(axes, chart, place)
        entries: dict[str, Artist] = {}
        for axes in figure.axes:
            handles, names = axes.get_legend_handles_labels()
            entries |= dict(zip(names, handles, strict=True))
        if entries:
            figure.legend([*entries.values()], [*entries], loc="outside upper right", ncols=keys)
        if chart.note:
            figure.supxlabel(chart.note, size="medium", wrap=True)
    return figure


def _draw_panel(axes: Axes, panel: Panel, ticks: int) -> None:
    axes.set_xscale("log" if panel.x.log else "linear")
    axes.set_yscale("log" if panel.y.log else "linear")
    for mark in panel.marks:
        if not _is_off_the_axis(panel, mark):
            _draw_mark(axes, mark)
    axes.autoscale_view()
    axes.set(title=panel.title, xlim=_span(panel.x), ylim=_span(panel.y))
    _draw_axis(axes.xaxis, panel.x, ticks)
    _draw_axis(axes.yaxis, panel.y, 5)


def _is_off_the_axis(panel: Panel, mark: Mark) -> bool:
    """A log axis has no place for a rule at zero or below."""
    rules = (panel.x, mark.x, mark.y), (panel.y, mark.y, mark.x)
    return any(
        axis.log and along is None and at is not None and at[0] <= 0 for axis, at, along in rules
    )


def _span(axis: Axis) -> tuple[float, float] | None:
    return None if axis.log and axis.span and min(axis.span) <= 0 else axis.span


def _draw_mark(axes: Axes, mark: Mark) -> None:
    x, y = mark.x, mark.y
    style: dict[str, Any] = {"color": mark.colour, "label": mark.label}
    if x is None or y is None:
        style |= {"linewidth": 1, "linestyle": "--" if mark.kind == "dashed" else "-"}
        for rule, place in ((axes.axvline, x), (axes.axhline, y)):
            if place is not None:
                rule(place[0], **style)
    elif mark.kind == "band":
        axes.fill_between(x, np.asarray(mark.low), y, alpha=0.22, linewidth=0, **style)
    elif mark.kind == "dots":
        axes.plot(x, y, "o", ms=4.5 if len(x) < 60 else 2.5, **style)
    elif mark.kind == "faint":  # Apart, so that they darken where they meet.
        curves = np.split(np.column_stack([x, y]), np.flatnonzero(np.isnan(x)))
        axes.add_collection(LineCollection(curves, alpha=0.3, linewidth=0.8, **style))
    else:
        axes.plot(x, y, lw=9 if mark.kind == "thick" else 1.5, solid_capstyle="butt", **style)


def _draw_axis(drawn: DrawnAxis, axis: Axis, ticks: int) -> None:
    drawn.set_label_text(axis.label)
    low, high = sorted(drawn.get_view_interval())
    if axis.names is not None:
        drawn.set_ticks(range(1, len(axis.names) + 1), axis.names)
    elif axis.dated and _FIRST_DAY < low < high < _LAST_DAY:
        drawn.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=ticks + 1))  # type: ignore[no-untyped-call]
        formats: dict[str, Any] = {"formats": _DATES, "offset_formats": _DATES_WITHIN}
        drawn.set_major_formatter(ConciseDateFormatter(locator, **formats))  # type: ignore[no-untyped-call]
    elif axis.log:
        drawn.set_major_locator(LogLocator(subs=(1, 3) if high < 200 * low else (1,), numticks=5))
        drawn.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        drawn.set_minor_formatter(NullFormatter())
    else:
        is_long = max(abs(low), abs(high)) > 100 * (high - low)
        drawn.set_major_locator(MaxNLocator(max(ticks - 2 * is_long, 2), steps=[1, 2, 5, 10]))


def _drop_repeats(axes: Axes, chart: Chart, place: int) -> None:
    """What a neighbour says already."""

    def at(other: int) -> Panel | None:
        return chart.panels[other] if 0 <= other < len(chart.panels) else None

    panel, left = at(place), at(place - 1) if place % chart.columns else None
    assert panel is not None
    if left and left.y.label == panel.y.label:
        axes.set_ylabel("")
    if left and panel.y.names and left.y.names == panel.y.names:
        axes.tick_params(labelleft=False)
    if (below := at(place + chart.columns)) and below.x.label == panel.x.label:
        axes.set_xlabel("")
    if (above := at(place - chart.columns)) and above.title == panel.title:
        axes.set_title("")


def as_svg(figure: Figure) -> bytes:
    return _saved(
        figure, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )


def save(figure: Figure, path: Path) -> None:
    path.write_bytes(_saved(figure, format=path.suffix[1:].lower(), dpi=200))


def _saved(figure: Figure, **options: Any) -> bytes:
    with _styled(), io.BytesIO() as file:
        figure.savefig(file, **options)
        return file.getvalue()
