"""Pictures of the estimates: against λ, over the bootstrap, as profiles, and side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from psml_core.arrays import Floats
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
from psml_core.report.multiples import title_of
from psml_core.results.fields import Histogram, Individual, LambdaPoint, ResultFields, Search
from psml_core.results.performance import Performance
from psml_core.results.records import Profile

_MOST_PANELS, _MOST_NAMED = 24, 50
_LEAST_SHORTFALL = 0.1


def penalty_path(path: list[LambdaPoint], result: ResultFields) -> Chart:
    names = [name for name in result.estimates if name not in result.fixed][: _MOST_PANELS - 1]
    curves = [("prediction error", [point.prediction_error for point in path])]
    curves += [(label(name), [point.estimates[name] for point in path]) for name in names]
    penalties, panels = [point.penalty for point in path], []
    for name, values in curves:
        panels.append(panel := Panel(Axis("λ"), Axis(name)))
        panel.line(penalties, values, BLUE)
        panel.dots(penalties, values, BLUE)
        panel.upright(result.penalty or 0, ORANGE, "chosen")
    return Chart(panels, scales="y")


def distributions(histograms: dict[str, Histogram], result: ResultFields) -> Chart:
    panels = []
    for name, histogram in list(histograms.items())[:_MOST_PANELS]:
        title = f"{histogram.outside:,} more lie outside" if histogram.outside else ""
        panel = Panel(Axis(label(name), log=histogram.logarithmic), Axis("replicates"), title)
        x, counts = floats(histogram.edges).repeat(2)[1:-1], floats(histogram.counts).repeat(2)
        panel.band(x, 0 * counts, counts, BLUE)
        panel.line(x, counts, BLUE)
        _mark(panel, name, result, x)
        panels.append(panel)
    return Chart(panels, scales="x")


def profiles(found: dict[str, Profile], result: ResultFields) -> Chart:
    return Chart([_profile(*one, result) for one in list(found.items())[:_MOST_PANELS]], scales="x")


def _profile(name: str, profile: Profile, result: ResultFields) -> Panel:
    values, top = floats(profile.value), profile.maximum or 0.0
    heights, errors = floats(profile.loglik) - top, 2 * floats(profile.loglik_se)
    is_wide = bool(values.size and 0 < 20 * values[0] < values[-1])
    panel = Panel(Axis(label(name), log=is_wide), Axis("log-likelihood − maximum"))
    bars = zip(values, heights - errors, heights + errors, strict=True)
    panel.pieces((([x, x], [low, high]) for x, low, high in bars), GREY)
    panel.dots(values, heights, INK)
    panel.line(values, floats(profile.smoothed) - top, BLUE, "smoothed")
    if (cutoff := profile.cutoff) is not None:
        panel.level(-cutoff, GREY, "χ² cutoff" if profile.calibration else "cutoff")
        for end, edge in zip(profile.calibration or (), values[[0, -1]], strict=False):
            if end is not None and end.cutoff is not None:
                span = [edge, result.estimates[name]]
                panel.line(span, [-end.cutoff] * 2, ORANGE, "calibrated cutoff")
        lowest = np.clip(np.nanmin(heights), -4 * cutoff, -2 * cutoff)
        panel.y.span = 1.05 * lowest, np.nanmax(heights) + 0.3 * cutoff
    _mark(panel, name, result, values)
    return panel


def _mark(panel: Panel, name: str, result: ResultFields, drawn: Floats) -> None:
    """Without stretching the axis to a bound that stands in for an open end."""
    panel.upright(result.estimates[name], INK, "estimate")
    for end in (result.intervals or {}).get(name) or ():
        if end is not None and drawn.min(initial=np.inf) <= end <= drawn.max(initial=-np.inf):
            panel.upright(end, ORANGE, f"{100 * (result.level or 0):g}% interval", dashed=True)


def _rows_named(names: Sequence[str]) -> Axis:
    return Axis(names=list(map(label, names)), span=(len(names) + 0.6, 0.4))


def individuals(
    found: dict[str, dict[str, Individual]], result: ResultFields, series: Sequence[str] | None
) -> Chart:
    """Too many to name are put in order instead."""
    labels, panels = list(series or found), []
    is_named, places = len(labels) <= _MOST_NAMED, np.arange(1.0, len(labels) + 1)
    for name in next(iter(found.values())):
        rows = [tuple(dict(found[one][name]).values()) for one in labels]
        mean, low, high = map(floats, zip(*(rows if is_named else sorted(rows)), strict=True))
        # A skewed gamma's interval can reach down a hundred decades, which would hide the rest.
        across = Axis(label(name), log=bool(0 < 50 * low.min() < high.max() < 1e12 * low.min()))
        panel = Panel(across, _rows_named(labels) if is_named else Axis("series, in order"))
        bars = (([a, b], [y, y]) for a, b, y in zip(low, high, places, strict=True))
        panel.pieces(bars, BLUE, "95% interval", "line" if is_named else "faint")
        panel.dots(mean, places, BLUE, "mean")
        panel.upright(result.estimates.get(name), ORANGE, "population")
        panels.append(panel)
    return Chart(panels, height=max(2.5, 0.2 * len(labels) * is_named), scales="x")


def side_by_side(results: Mapping[str, ResultFields]) -> Chart:
    """Each estimate with its interval, or else with two standard errors either way."""
    names = [name for one in results.values() for name in one.estimates if name not in one.fixed]
    panels = []
    for name in list(dict.fromkeys(names))[:_MOST_PANELS]:
        panels.append(panel := Panel(Axis(label(name)), _rows_named(list(results))))
        for place, result in enumerate(results.values(), 1):
            bar = _bar(result, name)
            colour = PALETTE[place - 1] if place <= len(PALETTE) else GREY
            panel.line(bar, [place] * 3, colour)
            panel.dots(bar[1:2], [place], colour)
    return Chart(panels, height=0.9 + 0.3 * len(results), scales="x")


def _bar(result: ResultFields, name: str) -> Floats:
    """Return the estimate between its two ends."""
    value, error = floats([result.estimates.get(name), (result.standard_errors or {}).get(name)])
    low, high = (result.intervals or {}).get(name) or (value - 2 * error, value + 2 * error)
    return floats([low, value, high])


def by_label(result: ResultFields) -> Chart | None:
    """A panel for each name with subscripts that was fitted. Too many labels are only counted."""
    families: dict[str, dict[str, Floats]] = {}
    labelling, fixed = result.labelling, set(result.fixed)
    for name in result.estimates if result.converged is not None else ():
        stem, labels = labelling.parts(name)
        if labels and name not in fixed:
            families.setdefault(stem, {})[title_of(labels)] = _bar(result, name)
    panels, shown = [], [one for one in families.items() if len(one[1]) > 1]
    for stem, bars in shown[:_MOST_PANELS]:
        down = _rows_named(list(bars))
        if len(bars) > _MOST_NAMED:
            down = Axis("label's position", span=down.span)
        panels.append(panel := Panel(Axis(label(stem)), down))
        panel.pieces(((bar, [y] * 3) for y, bar in enumerate(bars.values(), 1)), BLUE)
        panel.dots([bar[1] for bar in bars.values()], range(1, len(bars) + 1), BLUE)
    if not panels:
        return None
    rows = max(len(panel.y.names or range(16)) for panel in panels)
    note = f"The first {len(panels)} of {len(shown)} quantities" * (len(panels) < len(shown))
    return Chart(panels, height=0.9 + 0.2 * rows, scales="x", note=note)


def study_boxes(study: list[Performance], result: ResultFields) -> Chart:
    panels = []
    for name in list(study[0].estimates)[:_MOST_PANELS]:
        panels.append(panel := Panel(Axis(label(name)), _rows_named([one.method for one in study])))
        samples = [x[~np.isnan(x)] for x in (floats(one.estimates[name]) for one in study)]
        for place, sample in enumerate(samples, 1):
            if sample.size:
                _box(panel, sample, place)
        panel.upright(truth := result.estimates[name], ORANGE, "truth")
        if (pooled := np.concatenate(samples)).size > 1:
            _without_wild_ones(panel, pooled, floats([truth])[0])
    return Chart(panels, height=1.2 + 0.35 * len(study), scales="x")


def _box(panel: Panel, sample: Floats, place: int) -> None:
    low, lower, median, upper, high = np.quantile(sample, [0.05, 0.25, 0.5, 0.75, 0.95])
    outside = sample[(sample < low) | (sample > high)]
    panel.dots(outside, [place] * len(outside), GREY)
    panel.line([low, high], [place] * 2, BLUE)
    panel.pieces([([lower, upper], [place] * 2)], BLUE, "middle half", "thick")
    panel.line([median] * 2, [place - 0.25, place + 0.25], INK, "median")


def _without_wild_ones(panel: Panel, values: Floats, truth: float) -> None:
    """A few estimates that ran off would leave nothing to see of the boxes."""
    low, high = np.quantile(values, [0.05, 0.95])
    panel.x.log = bool(0 < 20 * low < high and values.min() > 0)
    low, high = (low / 10, high * 10) if panel.x.log else (2 * low - high, 2 * high - low)
    if outside := int(((values < low) | (values > high)).sum()):
        low, high = max(low, values.min()), min(high, values.max())
        panel.x.span = (np.fmin(low, truth), np.fmax(high, truth)) if low < high else None
        panel.title = f"{outside:,} more lie outside"


def searches(found: list[Search], result: ResultFields) -> Chart:
    found = [search for search in found if search.loglik is not None]
    best = max(search.loglik or 0 for search in found)
    styles = [(BLUE, "agrees with the best") if s.agrees else (GREY, "fell short") for s in found]

    def shortfalls(logliks: Sequence[float | None]) -> Floats:
        return np.maximum(best - floats(logliks), _LEAST_SHORTFALL)

    def panel_of(name: str) -> Panel:
        deepest = max(shortfalls([search.loglik for search in found]).max(), 10)
        down = Axis("below the best", log=True, span=(3 * deepest, _LEAST_SHORTFALL / 2))
        panels.append(Panel(Axis(name), down))
        return panels[-1]

    panels: list[Panel] = []
    if any(search.trace for search in found):
        panel = panel_of("round")
        for search, (colour, _) in zip(found, styles, strict=True):
            panel.line(range(1, len(search.trace) + 1), shortfalls(search.trace), colour)
    for name in list(found[0].end)[: _MOST_PANELS - 1]:
        panel = panel_of(label(name))
        for search, style in zip(found, styles, strict=True):
            panel.dots([search.end[name]], shortfalls([search.loglik]), *style)
        panel.upright(result.estimates[name], ORANGE, "estimate")
    return Chart(panels, min(len(panels), 4), 1.9, scales="x")
