// Step 3: what each column measures, where the states start, and the parameters.

import { Refusal } from "../api.js";
import { fill, h, hint, row, table } from "../dom.js";
import { only } from "./model.js";

const ERRORS = [
  ["", "exact"],
  ["rounded", "rounded (whole counts)"],
  ["poisson", "Poisson"],
  ["negbin", "negative binomial"],
  ["normal", "normal"],
  ["lognormal", "lognormal"],
];
const SPREADS = { rounded: "resolution", negbin: "size", normal: "sd", lognormal: "sd" };
// A number, so that the e of 1e-3 is no name; or a name, with the bracket that makes it a function.
const TOKEN = /[\d.]+(?:e[-+]?\d+)?|([\p{L}_][\p{L}\p{N}_]*)(\s*\()?/giu;

const namesIn = (formula) =>
  [...String(formula ?? "").matchAll(TOKEN)].filter((m) => m[1] && !m[2]).map((m) => m[1]);
const alike = (a, b) => a?.toLowerCase() === b.toLowerCase();

export class MappingStep {
  constructor(draft, data, model) {
    Object.assign(this, { draft, data, model, columns: h("div"), parameters: h("div") });
    const legend = h("legend", {}, "3. Columns and parameters");
    this.element = h("fieldset", {}, legend, this.columns, this.parameters);
    this.normalize();
  }

  // A job has shorter ways to say some things than the form has.
  normalize() {
    for (const [column, spec] of Object.entries(this.draft.get(["observe"]) ?? {})) {
      spec.of ??= column;
      if (spec.error === "exact") delete spec.error;
    }
    for (const spec of Object.values(this.draft.get(["parameters"]) ?? {})) {
      if (typeof spec.fixed === "number") Object.assign(spec, { start: spec.fixed, fixed: true });
    }
  }

  get observed() {
    const entries = Object.entries(this.draft.get(["observe"]) ?? {}).filter(([, spec]) => spec.of);
    return entries.map(([column, { of, error, increment, ...spreads }]) => [
      column,
      { of, error, increment, ...only([SPREADS[error]], spreads) },
    ]);
  }

  // The model's, and every other name in a formula that is no state and no column.
  get parameterNames() {
    const [{ states, parameters = [], covariates = [] }, draft] = [this.model.spec, this.draft];
    const derived = draft.get(["derived"]) ?? {};
    const formulas = [
      ...this.observed.flatMap(([, spec]) => [spec.of, spec.sd, spec.size]),
      ...Object.values(only(states, draft.get(["initial"]))),
      ...Object.values(derived),
    ];
    const defined = Object.keys(this.model.spec.define ?? {});
    const taken = [...states, ...defined, "t", "expected", "stationary", ...Object.keys(derived)];
    const isColumn = (name) => this.data.preview?.columns.some((column) => alike(column, name));
    const others = [...covariates, ...formulas.flatMap(namesIn)].filter(
      (name) => !taken.includes(name) && (!isColumn(name) || draft.get(["parameters", name])),
    );
    return [...new Set([...parameters, ...others])];
  }

  draw({ isAnotherFile = false, mayGuess = false } = {}) {
    const [draft, { states }, found] = [this.draft, this.model.spec, this.data.preview];
    if (!found) return [this.columns, this.parameters].forEach((part) => fill(part));
    if (isAnotherFile) draft.set(["observe"], only(found.columns, draft.get(["observe"])));
    const { time, series } = draft.get(["data"]);
    const free = found.columns.filter(
      (column) => column && !alike(time, column) && !alike(series, column),
    );
    if (mayGuess && !this.observed.length) this.guess(free);
    const listed = this.observed.map(([column]) => column);
    const shown = free.map(
      (column) =>
        listed.find((one) => one === column || (!free.includes(one) && alike(one, column))) ??
        column,
    );
    const then = () => this.drawParameters();
    fill(
      this.columns,
      h("h3", {}, "Observations"),
      hint(
        `Give a state (${states.join(", ")}) or, with a noisy error, an expression such as rho*I. Leave a column empty to ignore it.`,
      ),
      h(
        "datalist",
        { id: "state-names" },
        states.map((value) => h("option", { value })),
      ),
      table(
        ["Column", "Measures", "Error", "Its sd, size or resolution", "Change since the last row"],
        [...new Set([...shown, ...listed])].map((column) => this.observation(column, then)),
      ),
      h("h3", {}, "Initial states"),
      hint("A number, a column, or a new parameter. An exact or rounded column gives its own."),
      row(states.map((s) => draft.input(["initial", s], `${s} starts at`, "number", { then }))),
      row(
        draft.input(["derived"], "Derived quantities", "assignments", {
          then,
          long: true,
          placeholder: "R0 = beta/gamma; days = 1/gamma",
        }),
      ),
    );
    this.drawParameters();
  }

  guess(columns) {
    const { states, parameters = [], covariates = [] } = this.model.spec;
    const names = [...states, ...parameters, ...covariates];
    for (const column of columns) {
      const state = states.find(
        (s) => s === column || (!names.includes(column) && alike(s, column)),
      );
      if (state) this.draft.set(["observe", column, "of"], state);
    }
  }

  observation(column, then) {
    const [draft, path] = [this.draft, (key) => ["observe", column, key]];
    const spread = SPREADS[draft.get(path("error"))];
    const isNumeric = this.data.preview.numeric.some((one) => alike(one, column));
    return [
      [column, !isNumeric && h("span", { class: "hint" }, " (not all numbers)")],
      draft.input(path("of"), `${column} measures`, "text", {
        bare: true,
        then,
        list: "state-names",
      }),
      draft.select(path("error"), `Error of ${column}`, ERRORS, {
        bare: true,
        then: () => this.draw(),
      }),
      spread &&
        draft.input(path(spread), `${spread} of ${column}`, "number", {
          bare: true,
          then,
          placeholder: spread,
        }),
      draft.checkbox(path("increment"), `${column} is a change`, { bare: true }),
    ];
  }

  drawParameters() {
    const defaults = new Map(Object.entries(this.model.named?.parameters ?? {}));
    const rows = this.parameterNames.map((name) => [
      name,
      ...["start", "lower", "upper"].map((key) =>
        this.draft.input(["parameters", name, key], `${key} of ${name}`, "number", {
          bare: true,
          placeholder: defaults.get(name)?.[key],
        }),
      ),
      this.draft.checkbox(["parameters", name, "fixed"], `Fix ${name}`, { bare: true }),
    ]);
    fill(
      this.parameters,
      h("h3", {}, "Parameters"),
      hint("A start need only be rough. Give a positive parameter the lower bound 0."),
      table(["Name", "Start", "Lower bound", "Upper bound", "Fixed at its start"], rows),
    );
  }

  finished() {
    if (!this.observed.length && this.draft.get(["kind"]) !== "simulate") {
      throw new Refusal("Say which state at least one column measures.", null, "observe");
    }
    // A name with no settings may be a slip of the keys, for which the service has a suggestion.
    const given = Object.entries(only(this.parameterNames, this.draft.get(["parameters"])));
    return {
      observe: this.observed.length ? Object.fromEntries(this.observed) : undefined,
      initial: only(this.model.spec.states, this.draft.get(["initial"])),
      parameters: Object.fromEntries(given.filter(([, spec]) => Object.keys(spec).length)),
    };
  }
}
