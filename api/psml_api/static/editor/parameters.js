// Each parameter's value and bounds, in a table and on a slider.

import { fill, folded, h, hint, row, table } from "../dom.js";
import { checkbox, labelled, only } from "./draft.js";
import { baseOf, isGeneral, subscriptsOf, withLabelled } from "./subscripts.js";
import { numeric } from "./types.js";

const NEW = { start: 1, lower: 0 };
const RANDOM = [
  ["", "no"],
  ["normal", "normally"],
  ["lognormal", "lognormally"],
  ["gamma", "by a gamma law"],
  ["logitnormal", "logit-normally"],
];
const NOTCHES = 200;
// A slider for a positive value goes this many times either way.
const REACH = 20;

const sdOf = (name) => name.replace(/\[|$/, "_sd$&");
const isSet = (value) => value !== undefined && value !== null;
const isFixed = ({ fixed }) => isSet(fixed) && fixed !== false;
const holdsValue = ({ fixed }) => isSet(fixed) && typeof fixed !== "boolean";
const middle = (range) =>
  range?.length === 2 ? +((range[0] + range[1]) / 2).toPrecision(12) : undefined;
const valueOf = (spec) => (holdsValue(spec) ? spec.fixed : (spec.start ?? middle(spec.range)));

export class ParameterStep {
  names = [];

  constructor(draft, model, data) {
    Object.assign(this, { draft, model, data, table: h("div"), more: h("div"), read: hint() });
    this.sliders = h("div", { class: "sliders" });
    this.rare = folded("Series that differ, and where searches begin", false, this.more);
    const words = "A start need only be rough. Clear the lower bound 0 if it may be negative.";
    const parts = [hint(words), this.table, this.read, this.rare];
    this.element = h("div", {}, h("h3", {}, "Parameters"), parts);
  }

  // An entry for one label begins as the one for all.
  usual(name) {
    const own = new Map(Object.entries(this.model.named?.parameters ?? {})).get(name);
    const { indices } = this.model;
    if (own || !subscriptsOf(name).length || isGeneral(name, indices)) return own;
    const general = this.names.find(
      (one) => baseOf(one) === baseOf(name) && isGeneral(one, indices),
    );
    return general && this.spec(general);
  }

  // A name with subscripts has the entries that were given for it, or else one for all labels.
  keysOf(names) {
    const given = Object.keys({
      ...this.model.named?.parameters,
      ...this.draft.get(["parameters"]),
    });
    const keys = names.flatMap((name) => {
      const own = withLabelled([name], given).filter((key) => given.includes(key));
      return own.length ? own : [name];
    });
    return withLabelled([...new Set(keys)], this.model.indexing.singledOut);
  }

  // As the service will merge the job's settings with its model's.
  spec(name) {
    const given = this.draft.get(["parameters", name]) ?? {};
    const usual = { ...(this.usual(name) ?? (this.isNew(name) && NEW)) };
    if (isSet(given.start) || isSet(given.range) || holdsValue(given)) delete usual.fixed;
    if (isSet(given.range)) delete usual.start;
    return { ...usual, ...given };
  }

  isNew(name) {
    return !this.usual(name) && !this.draft.get(["parameters", name]);
  }

  // A new name's settings enter the job only once they are touched, so half-typed ones leave none.
  adopt(name) {
    if (this.isNew(name)) this.draft.set(["parameters", name], { ...NEW });
  }

  set(name, value, fixed = isFixed(this.spec(name))) {
    this.adopt(name);
    this.draft.set(["parameters", name, fixed ? "start" : "fixed"], undefined);
    this.draft.set(["parameters", name, fixed ? "fixed" : "start"], value ?? (fixed || undefined));
  }

  // Redraws only for other names, unless it is `forced`.
  update({ parameters, read }, forced) {
    fill(this.read, read.length > 0 && `Read from columns: ${read.join(", ")}.`);
    const keys = this.keysOf(parameters);
    if (!forced && keys.join() === this.names.join()) return;
    this.names = keys;
    this.drawMore();
    this.drawValues();
  }

  drawValues() {
    const rows = this.names.map((name) => this.cells(name));
    fill(this.table, table(["Name", "Start", "Lower bound", "Upper bound", "Fixed"], rows));
    this.drawSliders();
  }

  cells(name) {
    const [spec, path] = [this.spec(name), (key) => ["parameters", name, key]];
    const input = (key, label, value, onValue) => {
      // An empty start shows the one that stands in for it.
      const showUsual = () =>
        key === "start" && (control.placeholder = valueOf(this.spec(name)) ?? "");
      const oninput = ({ target }) => {
        onValue(target.value.trim() ? numeric(target.value.trim()) : undefined);
        showUsual();
        this.drawSliders();
      };
      const control = h("input", { value: value ?? "", oninput });
      showUsual();
      return labelled(control, path(key), `${label} of ${name}`, { bare: true });
    };
    // Null lifts the model's own bound.
    const bound = (key) =>
      input(key, key, spec[key], (value) => {
        this.adopt(name);
        this.draft.set(path(key), value ?? (isSet(this.usual(name)?.[key]) ? null : undefined));
      });
    const fix = (fixed) => this.set(name, valueOf(this.spec(name)), fixed);
    const start = isSet(spec.start) || holdsValue(spec) ? valueOf(spec) : undefined;
    return [
      name,
      input("start", "start", start, (value) => this.set(name, value)),
      bound("lower"),
      bound("upper"),
      checkbox(path("fixed"), `Fix ${name}`, isFixed(spec), fix, { bare: true }),
    ];
  }

  drawMore() {
    const { draft, names } = this;
    const rows = names.map((name) => {
      const path = (key) => ["parameters", name, key];
      const then = () => this.drawMore();
      const cells = [
        draft.select(path("by"), `${name} has a value for each`, [["", "—"], ...this.data.columns]),
        draft.select(path("random"), `${name} varies at random`, RANDOM, { then }),
        draft.get(path("random")) &&
          draft.input(["parameters", sdOf(name), "start"], `start of ${sdOf(name)}`, "number", {
            placeholder: "guessed",
          }),
        draft.input(path("range"), `Range to search for ${name}`, "numbers", {
          placeholder: "low; high",
          then: () => this.drawValues(),
        }),
      ];
      const adopt = () => this.adopt(name);
      const element = row(cells);
      for (const event of ["input", "change"]) element.addEventListener(event, adopt, true);
      return element;
    });
    const isUsed = (name) => ["by", "random", "range"].some((key) => isSet(this.spec(name)[key]));
    this.rare.open ||= names.some(isUsed);
    const options = { long: true, placeholder: "CL, V; ka, lag" };
    fill(
      this.more,
      rows,
      row(draft.input(["correlated"], "Random ones that are correlated", "groups", options)),
    );
  }

  drawSliders() {
    fill(
      this.sliders,
      this.names.map((name) => this.slider(name)),
    );
  }

  slider(name) {
    const [spec, id] = [this.spec(name), `slider/${encodeURIComponent(name)}`];
    const value = valueOf(spec);
    if (typeof value !== "number" || Number.isNaN(value)) return null;
    const [low, high, isLog] = spanOf(spec, value);
    const [forth, back] = isLog ? [Math.log, Math.exp] : [Number, Number];
    const width = forth(high) - forth(low);
    const shown = h("span", {}, String(+value.toPrecision(6)));
    const oninput = ({ target }) => {
      const place = back(forth(low) + (width * target.value) / NOTCHES);
      const step = (isLog ? place * width : width) / NOTCHES;
      const digits = Math.ceil(Math.log10(Math.abs(place) / step)) + 1;
      const moved = Math.min(
        Math.max(+place.toPrecision(Math.min(Math.max(digits, 1), 15)), low),
        high,
      );
      this.set(name, moved);
      const cell = document.getElementById(`parameters/${encodeURIComponent(name)}/start`);
      target.ariaValueText = shown.textContent = cell.value = moved;
    };
    const control = h("input", {
      type: "range",
      id,
      max: NOTCHES,
      "aria-valuetext": value,
      oninput,
    });
    control.value = (NOTCHES * (forth(value) - forth(low))) / width;
    return [h("label", { for: id }, name), control, shown];
  }

  get everything() {
    return Object.fromEntries(this.names.map((name) => [name, this.spec(name)]));
  }

  // With what psml makes from them: sds, correlations, and each label's value.
  finished(parameters) {
    const names = this.keysOf(parameters);
    const given = this.draft.get(["parameters"]) ?? {};
    const varies = (key, how) =>
      names.some(
        (name) =>
          this.spec(name)[how] &&
          (how === "by" ? key.startsWith(`${name}[`) : baseOf(key) === baseOf(sdOf(name))),
      );
    const isCorrelation = (key) => key.startsWith("corr_") && this.draft.get(["correlated"]);
    const made = Object.keys(given).filter(
      (key) => varies(key, "by") || varies(key, "random") || isCorrelation(key),
    );
    const fresh = names.filter((name) => this.isNew(name)).map((name) => [name, NEW]);
    return { ...only([...names, ...made], given), ...Object.fromEntries(fresh) };
  }
}

// A slider's ends, and whether it is logarithmic.
function spanOf({ range, lower, upper }, value) {
  const [least, most] = [lower, upper].map((x, i) =>
    typeof x === "number" ? x : (2 * i - 1) * Infinity,
  );
  let [low, high] = range?.length === 2 && range.every(Number.isFinite) ? range : [least, most];
  const isLog = low >= 0 && value > 0 && high === Infinity;
  const reach = 3 * Math.abs(value) || 1;
  const rounded = (end) => +end.toPrecision(3);
  if (isLog) [low, high] = [Math.max(low, rounded(value / REACH)), rounded(value * REACH)];
  if (low === -Infinity) low = rounded(value - reach);
  if (high === Infinity) high = rounded(value + reach);
  return [Math.min(low, value), Math.max(high, value), isLog];
}
