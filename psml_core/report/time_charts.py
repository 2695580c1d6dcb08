"""Pictures over time: a panel for each quantity in each series."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from statistics import NormalDist

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.job.data import DataSpec
from psml_core.report.charts import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    Axis,
    Chart,
    Panel,
    floats,
    label,
)
from psml_core.results.records import (
    Band,
    Fitted,
    Forecast,
    Numbers,
    Preview,
    Residuals,
    Simulations,
    States,
    Timed,
)

# A picture shows local time.
_OFFSET = re.compile(r"[-+]\d\d:\d\d$")
_MOST_QUANTITIES, _MOST_TRAJECTORIES = 8, 100
_ACROSS, _PANELS_IN_A_SHEET, _PANELS_BY_DEFAULT = 4, 16, 48


@dataclass(frozen=True)
class View:
    """`data` names the time. With no `series` named, the first ones are drawn.

    A map has no values between its steps, so its bands are drawn as separate bars.
    """

    data: DataSpec | None = None
    series: Sequence[str] | None = None
    is_map: bool = False

    def axis(self, table: Timed) -> Axis:
        name = label(self.data.time) if self.data and self.data.time else None
        return Axis(name or ("date" if table.date else "time"), dated=bool(table.date))


@dataclass(frozen=True)
class _Rows:
    """A table's rows by series, and their places on the time axis."""

    table: Timed
    is_map: bool = False

    @cached_property
    def x(self) -> Floats:
        if not self.table.date:
            return floats(self.table.time)
        local = [_OFFSET.sub("", date) for date in self.table.date]
        return np.array(local, dtype="datetime64[ms]").astype(float) / 86_400_000

    @cached_property
    def _series(self) -> np.ndarray:
        return np.array(self.table.series or [""] * len(self.table.time), dtype=object)

    def of(self, series: str) -> Integers:
        return np.flatnonzero(self._series == series)

    def band(
        self, panel: Panel, rows: Integers, band: Band, colour: str, name: str, joined: bool = True
    ) -> None:
        """A column is `joined` across the rows where it has no value."""
        x, (mean, low, high) = self.x[rows], (floats(part)[rows] for _, part in band)
        kept = ~np.isnan(mean) | (not joined)
        x, mean, low, high = x[kept], mean[kept], low[kept], high[kept]
        if len(x) == 1:
            panel.line(x.repeat(2), [*low, *high], colour)
            panel.dots(x, mean, colour, name)
        elif self.is_map:
            bars = (([t, t], [a, b]) for t, a, b in zip(x, low, high, strict=True))
            panel.pieces(bars, colour, kind="faint")
            panel.dots(x, mean, colour, name)
        else:
            panel.band(x, low, high, colour)
            panel.line(x, mean, colour, name)

    def curves(self, rows: Integers, values: Numbers) -> list[tuple[Floats, Floats]]:
        """Simulations, without the rows where none has a value: a total skips rows."""
        assert isinstance(self.table, Simulations)
        x, y, repeats = self.x[rows], floats(values)[rows], np.array(self.table.repeat)[rows]
        series = self._series[rows]
        starts = np.flatnonzero((series[1:] != series[:-1]) | (np.diff(repeats) != 0)) + 1
        pairs = zip(np.split(x, starts), np.split(y, starts), strict=True)
        return [(x[~np.isnan(y)], y[~np.isnan(y)]) for x, y in pairs]


class _Data:
    def __init__(self, table: Residuals | Simulations | None) -> None:
        self._rows = table and _Rows(table)
        self._columns = {
            name: floats(column if isinstance(column, list) else column.observed)
            for name, column in (table.observations.items() if table else ())
        }

    def draw(self, panel: Panel, series: str | None, column: str) -> None:
        if self._rows and column in self._columns:
            rows = slice(None) if series is None else self._rows.of(series)
            x, y = self._rows.x[rows], self._columns[column][rows]
            panel.dots(x[~np.isnan(y)], y[~np.isnan(y)], INK, "data")


class _Sheets:
    """A panel for each quantity in each series, on as many charts as that takes."""

    def __init__(self, table: Timed, quantities: Iterable[str], view: View) -> None:
        everything, names = list(dict.fromkeys(table.series or [""])), list(quantities)
        self._shown = shown = names[:_MOST_QUANTITIES]
        self._time = view.axis(table)
        each = max(_PANELS_IN_A_SHEET // len(shown) // _ACROSS, 1) * _ACROSS
        series = list(
            view.series or everything[: max(_PANELS_BY_DEFAULT // len(shown) // each, 1) * each]
        )
        self._panels: list[tuple[Panel, int, str]] = []
        self.charts = [self._sheet(series[i : i + each]) for i in range(0, len(series), each)]
        notes = []
        if view.series is None and len(series) < len(everything):
            notes.append(
                f"The first {len(series)} of {len(everything):,} series: name others with `series`"
            )
        if len(shown) < len(names):
            notes.append(f"The first {len(shown)} of {len(names)} quantities: the table has all")
        self.charts[-1].note = ". ".join(notes)

    def _sheet(self, series: list[str]) -> Chart:
        shown = self._shown
        columns = 2 if len(series) == 1 and len(shown) > 2 else min(len(series), _ACROSS)
        cells: list[tuple[int, str | None]] = [(number, series[0]) for number in range(len(shown))]
        if len(series) > 1:
            padded = [*series, *[None] * (-len(series) % columns)]
            rows = product(range(0, len(series), columns), range(len(shown)))
            cells = [
                (number, name) for first, number in rows for name in padded[first : first + columns]
            ]
        panels = [None if name is None else self._panel(number, name) for number, name in cells]
        height = 3.4 if len(cells) <= columns else 2.2 if len(cells) <= 8 else 1.8
        return Chart(panels, columns, height, scales="y")

    def _panel(self, number: int, series: str) -> Panel:
        panel = Panel(replace(self._time), Axis(label(self._shown[number])), label(series))
        self._panels.append((panel, number, series))
        return panel

    def __iter__(self) -> Iterator[tuple[Panel, int, str]]:
        """Each panel, with its quantity's number and its series."""
        return iter(self._panels)


def _with_band(table: Fitted | Forecast | States) -> str:
    return f"mean and {100 * table.level:g}% band"


def fitted_curves(
    tables: Mapping[str, Fitted], residuals: Residuals | None, view: View
) -> list[Chart]:
    """By their names in the legend. Their columns are the first one's, or as many."""
    first, data = next(iter(tables.values())), _Data(residuals)
    sheets, columns = _Sheets(first, first.observations, view), list(first.observations)
    curves = [
        (name, table.observations, _Rows(table, view.is_map)) for name, table in tables.items()
    ]
    for panel, number, series in sheets:
        for (name, bands, rows), colour in zip(curves, PALETTE, strict=False):
            if (band := bands.get(columns[number])) is not None:
                words = label(name) if len(curves) > 1 else f"{name}: {_with_band(first)}"
                rows.band(panel, rows.of(series), band, colour, words)
        data.draw(panel, series, columns[number])
    return sheets.charts


def preview(found: Preview, view: View) -> Chart:
    """The axis keeps to the data and the typical path: one that blows up would flatten all."""
    table, data = found.simulations or found.data, _Data(found.data)
    columns = list((table.observations or table.states).items())
    sheets, rows = _Sheets(table, dict(columns), view), _Rows(table)
    for panel, number, series in sheets:
        name, values = columns[number]
        if found.band and (band := found.band.observations.get(name)):
            own = _Rows(found.band)
            shown = own.of(series)[~np.isnan(floats(band.mean)[own.of(series)])]
            ends = (floats(end)[shown] for end in (band.low, band.high))
            panel.band(own.x[shown], next(ends), next(ends), BLUE, "95% of simulated values")
        if found.simulations:
            curves = rows.curves(rows.of(series), values)
            panel.pieces(curves, BLUE, "simulated", "faint" if len(curves) > 1 else "line")
        data.draw(panel, series, name)
        _near_the_data(panel)
    return replace(sheets.charts[0], note=found.note or sheets.charts[-1].note)


def _near_the_data(panel: Panel) -> None:
    data = panel.marks[-1].y if panel.marks and panel.marks[-1].kind == "dots" else None
    if data is None or not data.size or not (reach := 2 * np.ptp(data)):
        return
    values = np.hstack([part for m in panel.marks for part in (m.y, m.low) if part is not None])
    typical = np.nanmedian(values)
    reach = max(reach, 1.5 * abs(typical - data.mean()))
    low, high = np.clip(
        [np.nanmin(values), np.nanmax(values)], data.min() - reach, data.max() + reach
    )
    panel.y.span = low - (high - low) / 25, high + (high - low) / 25


def trajectories(table: Simulations, residuals: Residuals | None, view: View) -> list[Chart]:
    columns = list((table.observations or table.states).items())
    sheets, rows, data = _Sheets(table, dict(columns), view), _Rows(table), _Data(residuals)
    for panel, number, series in sheets:
        name, values = columns[number]
        curves = rows.curves(rows.of(series), values)[:_MOST_TRAJECTORIES]
        panel.pieces(curves, BLUE, "simulated", "faint")
        data.draw(panel, series, name)
    return sheets.charts


def population_check(table: Simulations, residuals: Residuals, view: View) -> Chart:
    """All series together."""
    rows, data, panels = _Rows(table), _Data(residuals), []
    for name, values in list(table.observations.items())[:_MOST_QUANTITIES]:
        panels.append(panel := Panel(view.axis(table), Axis(label(name))))
        curves = rows.curves(np.arange(len(values)), values)[: 2 * _MOST_TRAJECTORIES]
        panel.pieces(curves, BLUE, "simulated", "faint")
        data.draw(panel, None, name)
    return Chart(panels, min(len(panels), 2), 3, scales="y")


def hidden_states(table: States, view: View) -> list[Chart]:
    # Those that the data give exactly go last.
    names = sorted(table.smoothed, key=lambda n: table.smoothed[n].low == table.smoothed[n].high)
    sheets, rows = _Sheets(table, names, view), _Rows(table, view.is_map)
    for panel, number, series in sheets:
        for how, colour in (("filtered", ORANGE), ("smoothed", BLUE)):
            band, words = getattr(table, how)[names[number]], f"{how}: {_with_band(table)}"
            rows.band(panel, rows.of(series), band, colour, words, joined=False)
    return sheets.charts


def forecasts(
    table: Forecast, states: States | None, residuals: Residuals | None, view: View
) -> list[Chart]:
    seen = list(table.observations.items())
    hidden = [
        (name, band)
        for name, band in table.states.items()
        if all(band != other for _, other in seen)
    ]
    titles = [name for name, _ in seen] + [f"{name} (state)" for name, _ in hidden]
    sheets, rows, data = _Sheets(table, titles, view), _Rows(table, view.is_map), _Data(residuals)
    past = states and _Rows(states, view.is_map)
    for panel, number, series in sheets:
        (name, band), ahead = (seen + hidden)[number], rows.of(series)
        if number < len(seen):
            data.draw(panel, series, name)
        elif states and past:
            before = past.of(series)[floats(states.time)[past.of(series)] < table.time[ahead[0]]]
            past.band(panel, before, states.smoothed[name], BLUE, "smoothed", joined=False)
        rows.band(panel, ahead, band, ORANGE, f"forecast: {_with_band(table)}", number < len(seen))
    return sheets.charts


def residual_plots(table: Residuals, view: View) -> Chart:
    """All series together."""
    x, panels = _Rows(table).x, []
    for name, prediction in list(table.observations.items())[:_MOST_QUANTITIES]:
        scores = floats(prediction.residual)
        panels.append(panel := Panel(view.axis(table), Axis(f"residual of {label(name)}")))
        panel.band([x.min(), x.max()], [-1.96] * 2, [1.96] * 2, GREY)
        panel.dots(x, scores, BLUE)
        panels.append(_quantile_plot(np.sort(scores[~np.isnan(scores)])))
    if any(loglik is not None for loglik in table.loglik):
        panels.append(panel := Panel(view.axis(table), Axis("log-likelihood of the gap")))
        panel.dots(x, table.loglik, BLUE)
    if any(size is not None for size in table.effective_sample_size):
        sizes = Axis("effective paths", span=(0, 1.05 * table.paths))
        panels.append(panel := Panel(view.axis(table), sizes))
        panel.dots(x, table.effective_sample_size, BLUE)
    return Chart(panels, 2, 2.2)


def _quantile_plot(scores: Floats) -> Panel:
    expected = [NormalDist().inv_cdf((i + 0.5) / len(scores)) for i in range(len(scores))]
    panel, ends = Panel(Axis("standard normal quantile"), Axis("sorted residual")), expected[-1:]
    panel.line([*expected[:1], *ends], [*expected[:1], *ends], GREY)
    panel.dots(expected, scores, BLUE)
    return panel
