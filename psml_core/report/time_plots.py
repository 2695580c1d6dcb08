"""Pictures over time: a panel for each quantity in each series."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from psml_core.arrays import Flags, Floats
from psml_core.report.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    add_legend,
    floats,
    label,
    panels,
    wrapped_panels,
)
from psml_core.results.records import Band, Forecast, Residuals, Simulations, States, Timed

_MOST_SERIES, _MOST_QUANTITIES, _MOST_TRAJECTORIES = 4, 8, 100


class _Sheet:
    def __init__(self, table: Timed, quantities: Iterable[str], time_label: str) -> None:
        everything, names = list(dict.fromkeys(table.series or [""])), list(quantities)
        series, shown = everything[:_MOST_SERIES], names[:_MOST_QUANTITIES]
        columns = 2 if len(series) == 1 and len(shown) > 2 else len(series)
        self._cells = list(product(range(len(shown)), series))
        self.figure, self._panels = wrapped_panels(len(self._cells), columns, 2.2)
        if len(everything) > _MOST_SERIES or len(names) > _MOST_QUANTITIES:
            self.figure.supxlabel(
                f"The first {len(series)} of {len(everything)} series and {len(shown)} of "
                f"{len(names)} quantities; the table has all",
                size="medium",
            )
        for axes, number, name in self:
            axes.set(
                ylabel=label(shown[number]) * (name == series[0]), title=label(name) * (not number)
            )
        for axes in self._panels[-columns:]:
            axes.set_xlabel(time_label)

    def __iter__(self) -> Iterator[tuple[Axes, int, str]]:
        """Each panel, with its quantity's number and its series."""
        for axes, (number, series) in zip(self._panels, self._cells, strict=True):
            yield axes, number, series


def _rows(table: Timed, series: str) -> Flags:
    return np.array([name == series for name in table.series or [""] * len(table.time)])


def _band(
    axes: Axes,
    table: Timed,
    series: str,
    band: Band,
    colour: str,
    name: str,
    until: float = np.inf,
    joins_gaps: bool = False,
) -> None:
    rows = _rows(table, series) & (floats(table.time) < until)
    rows &= ~np.isnan(floats(band.mean)) | (not joins_gaps)
    time, mean, low, high = (floats(x)[rows] for x in (table.time, band.mean, band.low, band.high))
    if len(time) == 1:
        axes.vlines(time, low, high, color=colour)
    axes.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(time, mean, color=colour, label=name, marker="." if len(time) == 1 else None)


def _data(axes: Axes, residuals: Residuals | None, series: str, column: str) -> None:
    if residuals is not None:
        rows, values = _rows(residuals, series), floats(residuals.observations[column].observed)
        size = 4.5 if rows.sum() < 60 else 2.5
        axes.plot(floats(residuals.time)[rows], values[rows], "o", color=INK, ms=size, label="data")


def trajectories(table: Simulations, residuals: Residuals | None, time_label: str) -> Figure:
    columns = list((table.observations or table.states).items())
    sheet, repeats = _Sheet(table, dict(columns), time_label), table.repeat[-1]
    for axes, number, series in sheet:
        rows, (name, values) = _rows(table, series), columns[number]
        time, paths = (floats(x)[rows].reshape(repeats, -1) for x in (table.time, values))
        shown = ~np.isnan(paths).all(axis=0) | np.isnan(paths).all()  # A total skips rows.
        lines = axes.plot(
            time[0, shown], paths[:_MOST_TRAJECTORIES, shown].T, color=BLUE, alpha=0.3, lw=0.8
        )
        lines[0].set_label("simulated")
        _data(axes, residuals, series, name)
    return add_legend(sheet.figure)


def hidden_states(table: States, time_label: str) -> Figure:
    names, level = list(table.smoothed), f"mean and {100 * table.level:g}% band"
    # Those that the data give exactly go last.
    names.sort(key=lambda name: table.smoothed[name].low == table.smoothed[name].high)
    sheet = _Sheet(table, names, time_label)
    for axes, number, series in sheet:
        _band(axes, table, series, table.filtered[names[number]], ORANGE, f"filtered: {level}")
        _band(axes, table, series, table.smoothed[names[number]], BLUE, f"smoothed: {level}")
    return add_legend(sheet.figure)


def forecasts(
    table: Forecast, states: States | None, residuals: Residuals | None, time_label: str
) -> Figure:
    seen = list(table.observations.items())
    hidden = [
        (name, band)
        for name, band in table.states.items()
        if all(band != other for _, other in seen)
    ]
    titles = [name for name, _ in seen] + [f"{name} (state)" for name, _ in hidden]
    sheet = _Sheet(table, titles, time_label)
    for axes, number, series in sheet:
        name, band = (seen + hidden)[number]
        if number < len(seen):
            _data(axes, residuals, series, name)
        elif states is not None:
            until = floats(table.time)[_rows(table, series)][0]
            _band(axes, states, series, states.smoothed[name], BLUE, "smoothed", until)
        words = f"forecast: mean and {100 * table.level:g}% band"
        _band(axes, table, series, band, ORANGE, words, joins_gaps=number < len(seen))
    return add_legend(sheet.figure)


def residual_plots(table: Residuals, time_label: str) -> Figure:
    """All series together."""
    columns, time = list(table.observations.items())[:_MOST_QUANTITIES], floats(table.time)
    figure, grid = panels(len(columns) + 1, 2)
    for (over_time, sorted_up), (name, prediction) in zip(grid, columns, strict=False):
        scores = floats(prediction.residual)
        over_time.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
        over_time.plot(time, scores, ".", color=BLUE)
        over_time.set(xlabel=time_label, ylabel=f"residual of {label(name)}")
        _quantile_plot(sorted_up, np.sort(scores[~np.isnan(scores)]))
    logliks, sizes = grid[-1]
    logliks.plot(time, floats(table.loglik), ".", color=BLUE)
    logliks.set(xlabel=time_label, ylabel="log-likelihood of the gap")
    sizes.plot(time, floats(table.effective_sample_size), ".", color=BLUE)
    sizes.set(xlabel=time_label, ylabel="effective paths", ylim=(0, 1.05 * table.paths))
    return figure


def _quantile_plot(axes: Axes, scores: Floats) -> None:
    expected = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    axes.axline((0, 0), slope=1, color=GREY)
    axes.plot(expected, scores, ".", color=BLUE)
    axes.set(xlabel="standard normal quantile", ylabel="sorted residual")
