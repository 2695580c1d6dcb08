"""Pictures over time: a panel for each quantity in each series."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    Values,
    floats,
    label,
)
from psml_core.report.multiples import Cell, Multiples
from psml_core.results.labelling import Labelling
from psml_core.results.records import (
    Band,
    Fitted,
    Forecast,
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
# Enough for four states in 16 age groups, each with its total.
_PANELS_BY_LABEL = 68


@dataclass(frozen=True)
class View:
    """`data` names the time. With no `series` named, the first ones are drawn.

    A map has no values between its steps, so its bands are drawn as separate bars.
    """

    data: DataSpec | None = None
    series: Sequence[str] | None = None
    is_map: bool = False
    labelling: Labelling = field(default_factory=Labelling)

    def with_totals(self, columns: Mapping[str, Values]) -> dict[str, Floats]:
        """A total has no value where one of its parts has none."""
        parts = list(map(floats, columns.values()))
        totals = self.labelling.totals(columns)
        found = {name: np.sum([parts[i] for i in own], axis=0) for name, own in totals.items()}
        return dict(zip(columns, parts, strict=True)) | found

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

    def curves(self, rows: Integers, values: Floats) -> list[tuple[Floats, Floats]]:
        """Simulations, without the rows where none has a value: a total skips rows."""
        assert isinstance(self.table, Simulations)
        x, y, repeats = self.x[rows], values[rows], np.array(self.table.repeat)[rows]
        series = self._series[rows]
        starts = np.flatnonzero((series[1:] != series[:-1]) | (np.diff(repeats) != 0)) + 1
        pairs = zip(np.split(x, starts), np.split(y, starts), strict=True)
        return [(x[~np.isnan(y)], y[~np.isnan(y)]) for x, y in pairs]


class _Data:
    def __init__(self, table: Residuals | Simulations | None, view: View) -> None:
        self._rows = table and _Rows(table)
        columns = {
            name: column if isinstance(column, list) else column.observed
            for name, column in (table.observations.items() if table else ())
        }
        self._columns = view.with_totals(columns)

    def draw(self, panel: Panel, series: str | None, column: str) -> None:
        if self._rows and column in self._columns:
            rows = slice(None) if series is None else self._rows.of(series)
            x, y = self._rows.x[rows], self._columns[column][rows]
            panel.dots(x[~np.isnan(y)], y[~np.isnan(y)], INK, "data")


class _Sheets:
    """A panel for each quantity in each series, on as many charts as that takes.

    `states` are further quantities, which are marked as such. With `one_sheet`, labels share a
    single chart of so many panels.
    """

    def __init__(
        self,
        table: Timed,
        quantities: Iterable[str],
        view: View,
        states: Iterable[str] = (),
        one_sheet: int = 0,
    ) -> None:
        everything = list(dict.fromkeys(table.series or [""]))
        names = [(name, "") for name in quantities] + [(name, " (state)") for name in states]
        self._time, self._panels = view.axis(table), list[tuple[Panel, int, str]]()
        self.charts: list[Chart] = []
        if (multiples := Multiples(view.labelling, names)).has_labels:
            most = one_sheet or _PANELS_BY_LABEL
            series = list(view.series or everything[: max(most // multiples.panels, 1)])
            left_out = self._by_label(multiples, series, most, bool(one_sheet))
        else:
            shown = [name + suffix for name, suffix in names[:_MOST_QUANTITIES]]
            each = max(_PANELS_IN_A_SHEET // len(shown) // _ACROSS, 1) * _ACROSS
            most = max(_PANELS_BY_DEFAULT // len(shown) // each, 1) * each
            series = list(view.series or everything[:most])
            for first in range(0, len(series), each):
                self.charts.append(self._sheet(shown, series[first : first + each]))
            left_out = f"The first {len(shown)} of {len(names)} quantities" * (
                len(shown) < len(names)
            )
        notes = []
        if view.series is None and len(series) < len(everything):
            notes.append(
                f"The first {len(series)} of {len(everything):,} series: name others with `series`"
            )
        if left_out:
            notes.append(left_out + ": the table has all" * (not one_sheet))
        self.charts[-1].note = ". ".join(notes)

    def _by_label(self, multiples: Multiples, series: list[str], most: int, is_one: bool) -> str:
        """Return what is left out."""
        layout = multiples.layout(most // len(series))
        blocks = [
            [cell and self._panel(cell, name) for cell in block]
            for name in series
            for block in layout.blocks
        ]
        self.charts = layout.sheets(blocks, is_one)
        return layout.note

    def _sheet(self, shown: list[str], series: list[str]) -> Chart:
        columns = 2 if len(series) == 1 and len(shown) > 2 else min(len(series), _ACROSS)
        cells: list[tuple[int, str | None]] = [(number, series[0]) for number in range(len(shown))]
        if len(series) > 1:
            padded = [*series, *[None] * (-len(series) % columns)]
            rows = product(range(0, len(series), columns), range(len(shown)))
            cells = [
                (number, name) for first, number in rows for name in padded[first : first + columns]
            ]
        panels = [
            None if name is None else self._panel(Cell(number, shown[number]), name)
            for number, name in cells
        ]
        height = 3.4 if len(cells) <= columns else 2.2 if len(cells) <= 8 else 1.8
        return Chart(panels, columns, height, scales="y")

    def _panel(self, cell: Cell, series: str) -> Panel:
        title = ": ".join(label(part) for part in (series, cell.title) if part)
        panel = Panel(replace(self._time), Axis(label(cell.axis)), title)
        self._panels.append((panel, cell.number, series))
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
    first, data = next(iter(tables.values())), _Data(residuals, view)
    columns = list(first.with_totals("observations"))
    sheets = _Sheets(first, columns, view)
    curves = [
        (name, table.with_totals("observations"), _Rows(table, view.is_map))
        for name, table in tables.items()
    ]
    for panel, number, series in sheets:
        for (name, bands, rows), colour in zip(curves, PALETTE, strict=False):
            if (band := bands.get(columns[number])) is not None:
                words = label(name) if len(curves) > 1 else f"{name}: {_with_band(first)}"
                rows.band(panel, rows.of(series), band, colour, words)
        data.draw(panel, series, columns[number])
    return sheets.charts


def preview(found: Preview, view: View, panels: int) -> Chart:
    """The axis keeps to the data and the typical path: one that blows up would flatten all."""
    table, data = found.simulations or found.data, _Data(found.data, view)
    columns = list(view.with_totals(table.observations or table.states).items())
    sheets, rows = _Sheets(table, dict(columns), view, one_sheet=panels), _Rows(table)
    for panel, number, series in sheets:
        name, values = columns[number]
        if found.band and (band := found.band.with_totals("observations").get(name)):
            own = _Rows(found.band)
            shown = own.of(series)[~np.isnan(floats(band.mean)[own.of(series)])]
            ends = (floats(end)[shown] for end in (band.low, band.high))
            panel.band(own.x[shown], next(ends), next(ends), BLUE, "95% of simulated values")
        if found.simulations:
            curves = rows.curves(rows.of(series), values)
            panel.pieces(curves, BLUE, "simulated", "faint" if len(curves) > 1 else "line")
        data.draw(panel, series, name)
        _near_the_data(panel)
    notes = [found.note, sheets.charts[-1].note * bool(view.labelling.names or not found.note)]
    return replace(sheets.charts[0], note=". ".join(filter(None, notes)))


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
    columns = list(view.with_totals(table.observations or table.states).items())
    sheets, rows, data = _Sheets(table, dict(columns), view), _Rows(table), _Data(residuals, view)
    for panel, number, series in sheets:
        name, values = columns[number]
        curves = rows.curves(rows.of(series), values)[:_MOST_TRAJECTORIES]
        panel.pieces(curves, BLUE, "simulated", "faint")
        data.draw(panel, series, name)
    return sheets.charts


def population_check(table: Simulations, residuals: Residuals, view: View) -> Chart:
    """All series together."""
    rows, data = _Rows(table), _Data(residuals, view)
    columns = list(view.with_totals(table.observations).items())

    def panel_of(cell: Cell) -> Panel:
        name, values = columns[cell.number]
        panel = Panel(view.axis(table), Axis(label(cell.axis)), label(cell.title))
        curves = rows.curves(np.arange(len(values)), values)[: 2 * _MOST_TRAJECTORIES]
        panel.pieces(curves, BLUE, "simulated", "faint")
        data.draw(panel, None, name)
        return panel

    if (multiples := Multiples(view.labelling, [(name, "") for name, _ in columns])).has_labels:
        layout = multiples.layout(_PANELS_IN_A_SHEET + _ACROSS)
        blocks = [[cell and panel_of(cell) for cell in block] for block in layout.blocks]
        return replace(layout.sheets(blocks, is_one=True)[0], note=layout.note)
    panels = [panel_of(Cell(i, name)) for i, (name, _) in enumerate(columns[:_MOST_QUANTITIES])]
    return Chart(panels, min(len(panels), 2), 3, scales="y")


def hidden_states(table: States, view: View) -> list[Chart]:
    # Those that the data give exactly go last.
    past, both = table.with_totals("filtered"), table.with_totals("smoothed")
    names = sorted(both, key=lambda name: both[name].low == both[name].high)
    sheets, rows = _Sheets(table, names, view), _Rows(table, view.is_map)
    for panel, number, series in sheets:
        for how, bands, colour in (("filtered", past, ORANGE), ("smoothed", both, BLUE)):
            band, words = bands[names[number]], f"{how}: {_with_band(table)}"
            rows.band(panel, rows.of(series), band, colour, words, joined=False)
    return sheets.charts


def forecasts(
    table: Forecast, states: States | None, residuals: Residuals | None, view: View
) -> list[Chart]:
    seen = list(table.with_totals("observations").items())
    hidden = [
        (name, band)
        for name, band in table.with_totals("states").items()
        if all(band != other for _, other in seen)
    ]
    sheets = _Sheets(table, dict(seen), view, states=dict(hidden))
    rows, data = _Rows(table, view.is_map), _Data(residuals, view)
    past = states and _Rows(states, view.is_map)
    for panel, number, series in sheets:
        (name, band), ahead = (seen + hidden)[number], rows.of(series)
        if number < len(seen):
            data.draw(panel, series, name)
        elif states and past:
            before = past.of(series)[floats(states.time)[past.of(series)] < table.time[ahead[0]]]
            smoothed = states.with_totals("smoothed")[name]
            past.band(panel, before, smoothed, BLUE, "smoothed", joined=False)
        rows.band(panel, ahead, band, ORANGE, f"forecast: {_with_band(table)}", number < len(seen))
    return sheets.charts


def residual_plots(table: Residuals, view: View) -> list[Chart]:
    """All series together; and all labels too, before each label has a panel of its own."""
    x, panels, pooled = _Rows(table).x, [], dict[str, list[Floats]]()
    scores = [floats(prediction.residual) for prediction in table.observations.values()]

    def over_time(name: str, parts: list[Floats], title: str = "") -> Panel:
        panel = Panel(view.axis(table), Axis(f"residual of {label(name)}"), label(title))
        panel.band([x.min(), x.max()], [-1.96] * 2, [1.96] * 2, GREY)
        panel.dots(np.tile(x, len(parts)), np.concatenate(parts), BLUE)
        return panel

    for name, own in zip(table.observations, scores, strict=True):
        pooled.setdefault(view.labelling.parts(name).stem, []).append(own)
    for name, parts in list(pooled.items())[:_MOST_QUANTITIES]:
        panels.append(over_time(name, parts, "all labels" * (len(parts) > 1)))
        every = np.concatenate(parts)
        panels.append(_quantile_plot(np.sort(every[~np.isnan(every)])))
    if any(loglik is not None for loglik in table.loglik):
        panels.append(panel := Panel(view.axis(table), Axis("log-likelihood of the gap")))
        panel.dots(x, table.loglik, BLUE)
    if any(size is not None for size in table.effective_sample_size):
        sizes = Axis("effective paths", span=(0, 1.05 * table.paths))
        panels.append(panel := Panel(view.axis(table), sizes))
        panel.dots(x, table.effective_sample_size, BLUE)
    found = [Chart(panels, 2, 2.2)]
    multiples = Multiples(view.labelling, [(name, "") for name in table.observations])
    if multiples.has_labels:
        layout = multiples.without_plain().layout(2 * _PANELS_IN_A_SHEET)
        blocks = [
            [cell and over_time(cell.axis, [scores[cell.number]], cell.title) for cell in block]
            for block in layout.blocks
        ]
        found += (replace(sheet, scales=None) for sheet in layout.sheets(blocks))
        found[-1].note = layout.note
    return found


def _quantile_plot(scores: Floats) -> Panel:
    expected = [NormalDist().inv_cdf((i + 0.5) / len(scores)) for i in range(len(scores))]
    panel, ends = Panel(Axis("standard normal quantile"), Axis("sorted residual")), expected[-1:]
    panel.line([*expected[:1], *ends], [*expected[:1], *ends], GREY)
    panel.dots(expected, scores, BLUE)
    return panel
