// The server's charts, drawn by Plotly: they zoom, show values, switch scale and save.

import { action, alertBox, fill, h, hint, row, save, showIn } from "./dom.js";

const [PANEL_WIDTH, COMPACT_WIDTH, COMPACT_HEIGHT] = [250, 165, 380];
const PIXELS_IN_AN_INCH = 85;
const IS_TOUCHED = matchMedia("(pointer: coarse)").matches;

let loading = null;
export const loadPlotly = () =>
  (loading ??= new Promise((loaded, failed) => {
    const onerror = () => failed(new Error("The plotting library could not be loaded."));
    const onload = () => loaded(window.Plotly);
    document.head.append(h("script", { src: "plotly/plotly.min.js", onload, onerror }));
  }));

// Plotly reads some tags in any text.
const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const asDate = (days) => new Date(Math.round(days * 864e5)).toJSON()?.slice(0, -1) ?? null;
const placed = (axis, values) =>
  axis.dated ? values.map((days) => (days === null ? null : asDate(days))) : values;

export class Figure {
  chart = null;
  // Null leaves each axis as the chart has it.
  isLog = null;
  // A drag on a touch screen scrolls the page, unless the user asks to zoom.
  isZooming = !IS_TOUCHED;
  // Zoom lasts through redrawing, until this changes.
  revision = 0;

  // A `compact` one leaves room on the screen for what changes it.
  constructor(title, compact = false) {
    this.compact = compact;
    this.plot = h("div", { class: "plot", role: "img", "aria-label": title });
    [this.note, this.trouble] = [hint(), alertBox()];
    const button = (label, work) => action(label, work, showIn(this.trouble));
    const toggle = (label, key) => {
      const element = button(label, () => {
        this[key] = element.ariaPressed !== "true";
        return this.reset();
      });
      return element;
    };
    [this.log, this.zoom] = [toggle("Log scale", "isLog"), toggle("Zoom", "isZooming")];
    const name = title.toLowerCase().replaceAll(" ", "-");
    this.tools = row(
      this.log,
      IS_TOUCHED && this.zoom,
      button("Reset zoom", () => this.reset()),
      ["svg", "png"].map((format) =>
        button(`Save ${format.toUpperCase()}`, () => this.save(name, format)),
      ),
    );
    this.tools.classList.add("tools");
    this.element = h("div", { hidden: true }, this.plot, this.note, this.tools, this.trouble);
    new ResizeObserver(() => {
      if (!this.element.isConnected) window.Plotly?.purge(this.plot);
      else if (this.width && this.width !== this.plot.clientWidth) this.draw(this.chart);
    }).observe(this.plot);
  }

  reset() {
    this.revision += 1;
    return this.draw(this.chart);
  }

  async draw(latest) {
    this.chart = latest;
    this.element.hidden = !latest;
    const plotly = await loadPlotly().catch(showIn(this.trouble));
    const { chart } = this;
    if (!plotly || !chart || !this.plot.clientWidth) return;
    this.width = this.plot.clientWidth;
    const [traces, layout] = laidOut(chart, this.width, this);
    this.log.hidden = !chart.scales;
    this.log.ariaPressed = String(layout[`${chart.scales}axis`]?.type === "log");
    this.zoom.ariaPressed = String(this.isZooming);
    fill(this.note, chart.note.replace(": name others with `series`", ""));
    Object.assign(layout, { uirevision: `${this.revision}`, dragmode: this.isZooming && "zoom" });
    await plotly.react(this.plot, traces, layout, { displayModeBar: false, showTips: false });
  }

  async save(name, format) {
    const options = { format, scale: format === "png" ? 3 : 1, imageDataOnly: true };
    const { width, height } = this.plot.layout;
    const data = await window.Plotly.toImage(this.plot, { ...options, width, height });
    const content = format === "svg" ? data : Uint8Array.from(atob(data), (c) => c.charCodeAt(0));
    save(new Blob([content]), `${name}.${format}`);
  }
}

// Put a figure in each place that the server's markup has left for one. Those far below wait.
export function drawCharts(container, charts) {
  for (const place of container.querySelectorAll("[data-chart]")) {
    const figure = new Figure(place.dataset.title);
    place.append(figure.element);
    const watcher = new IntersectionObserver(
      (entries) => {
        if (!entries.some((entry) => entry.isIntersecting)) return;
        watcher.disconnect();
        figure.draw(charts[place.dataset.chart]);
      },
      { rootMargin: "1500px" },
    );
    watcher.observe(place);
  }
}

function laidOut(chart, width, { isLog, compact }) {
  const longest = Math.max(
    0,
    ...chart.panels.flatMap((p) => p?.y.names ?? []).map((n) => n.length),
  );
  const left = longest ? Math.min(15 + 7 * longest, 0.45 * width) : 62;
  const fitting = Math.floor(width / ((compact ? COMPACT_WIDTH : PANEL_WIDTH) + left - 62)) || 1;
  const columns = Math.min(chart.columns, fitting, compact && chart.panels.length === 4 ? 2 : 4);
  const panels = columns === chart.columns ? chart.panels : chart.panels.filter(Boolean);
  const [top, bottom] = [panels.some((panel) => panel?.title) ? 24 : 8, 46];
  const rows = Math.ceil(panels.length / columns);
  const tallest = compact ? Math.max(COMPACT_HEIGHT / rows, 130) : Infinity;
  const each = Math.min(chart.height * PIXELS_IN_AN_INCH + top, tallest);
  const names = new Set(panels.flatMap((panel) => panel?.marks ?? []).map((mark) => mark.label));
  const legendWidth = [...names].reduce((sum, name) => sum + (name ? 55 + 7 * name.length : 0), 0);
  const legend =
    legendWidth > width ? 20 * (names.size - names.has("")) + 10 : legendWidth ? 30 : 0;
  const layout = {
    width,
    height: rows * each + legend,
    margin: { l: 0, r: 0, t: legend, b: 0, autoexpand: false },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2126" },
    showlegend: legend > 0,
    legend: {
      orientation: legend > 30 ? "v" : "h",
      x: 0,
      y: 1,
      yanchor: "bottom",
      tracegroupgap: 0,
    },
    hovermode: "closest",
    hoverlabel: { namelength: -1 },
    annotations: [],
    shapes: [],
  };
  const [traces, listed] = [[], new Set([""])];
  panels.forEach((panel, place) => {
    if (!panel) return;
    const [across, down, id] = [
      place % columns,
      Math.floor(place / columns),
      place ? place + 1 : "",
    ];
    const domains = {
      x: [across / columns + left / width, (across + 1) / columns - 12 / width],
      y: [1 - (down + 1 - bottom / each) / rows, 1 - (down + top / each) / rows],
    };
    for (const [key, other] of ["xy", "yx"]) {
      const log = key === chart.scales ? (isLog ?? panel[key].log) : panel[key].log;
      const where = { domain: domains[key], anchor: other + id };
      layout[`${key}axis${id}`] = { ...axisOf(panel[key], log, (left - 15) / 7), ...where };
    }
    const [xaxis, yaxis] = [`x${id}`, `y${id}`];
    const over = {
      xref: `${xaxis} domain`,
      yref: `${yaxis} domain`,
      x: 0.5,
      y: 1,
      yanchor: "bottom",
    };
    if (panel.title)
      layout.annotations.push({ text: plain(panel.title), showarrow: false, ...over });
    // A log axis has no place for a rule at zero, and Plotly would stretch it in search of one.
    const isOff = (key, at) => at && at[0] <= 0 && layout[`${key}axis${id}`].type === "log";
    for (const mark of panel.marks) {
      if (!(mark.x && mark.y) && (isOff("x", mark.x) || isOff("y", mark.y))) continue;
      const entry = { name: plain(mark.label), legendgroup: mark.label };
      entry.showlegend = !listed.has(mark.label);
      listed.add(mark.label);
      if (mark.x && mark.y) traces.push({ ...traceOf(mark, panel), ...entry, xaxis, yaxis });
      else layout.shapes.push({ ...ruleOf(mark, xaxis, yaxis), ...entry });
    }
  });
  return [traces, layout];
}

function axisOf({ label, dated, span, names }, log, room) {
  const found = {
    type: dated ? "date" : log ? "log" : "linear",
    title: { text: plain(label), standoff: 6 },
    ...{ showline: true, linecolor: "#8a929b", gridcolor: "#eef0f2", zeroline: false },
    ...{ ticks: "outside", ticklen: 3, exponentformat: "e", minexponent: 5, tickangle: 0 },
  };
  if (log) found.minorloglabels = "complete";
  if (!dated) found.hoverformat = ".5~g";
  if (span && (!log || span.every((end) => end > 0)))
    found.range = log ? span.map(Math.log10) : span;
  const cut = (name) => plain(name.length > room ? `${name.slice(0, room - 1)}…` : name);
  if (names)
    Object.assign(found, { tickvals: names.map((_, i) => i + 1), ticktext: names.map(cut) });
  return found;
}

function traceOf(mark, panel) {
  const [{ kind, colour: color, label }, { x, y }] = [mark, mark.low ? outline(mark) : mark];
  const hoverinfo = (panel.y.names ? "x" : "x+y") + (label && "+name");
  const trace = { x: placed(panel.x, x), y, hoverinfo, mode: "lines" };
  if (kind === "dots") {
    return { ...trace, mode: "markers", marker: { color, size: x.length < 60 ? 6.5 : 3.5 } };
  }
  if (kind === "band") {
    const filled = { fill: "toself", fillcolor: `${color}38`, hoveron: "points" };
    return { ...trace, ...filled, line: { color, width: 0 } };
  }
  if (kind === "faint") return { ...trace, line: { color: `${color}70`, width: 1 } };
  return { ...trace, line: { color, width: kind === "thick" ? 12 : 2 } };
}

// Round each stretch of a band that has values.
function outline({ x, y, low }) {
  const stretches = [[]];
  x.forEach((_, i) =>
    y[i] === null || low[i] === null ? stretches.push([]) : stretches.at(-1).push(i),
  );
  const round = (out, back) =>
    stretches.flatMap((rows) => [
      ...rows.map((i) => out[i]),
      ...rows.toReversed().map((i) => back[i]),
      null,
    ]);
  return { x: round(x, x), y: round(y, low) };
}

function ruleOf({ kind, colour: color, x, y }, xaxis, yaxis) {
  const line = { color, width: 1, dash: kind === "dashed" ? "dash" : "solid" };
  return x
    ? { type: "line", line, xref: xaxis, x0: x[0], x1: x[0], yref: `${yaxis} domain`, y0: 0, y1: 1 }
    : {
        type: "line",
        line,
        yref: yaxis,
        y0: y[0],
        y1: y[0],
        xref: `${xaxis} domain`,
        x0: 0,
        x1: 1,
      };
}
