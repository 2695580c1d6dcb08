// What each column measures, and with what error.

import { fill, folded, h, hint, row } from "../dom.js";
import { only } from "./draft.js";
import { alike } from "./names.js";
import { baseOf, families, subscriptsOf } from "./subscripts.js";

const ERRORS = [
  ["", "none: exact"],
  ["rounded", "rounded"],
  ["poisson", "Poisson"],
  ["negbin", "negative binomial"],
  ["binomial", "binomial"],
  ["normal", "normal"],
  ["lognormal", "lognormal"],
  ["student", "Student's t"],
];
// Each error's own settings, with their words.
const SETTINGS = {
  negbin: { size: "Size (less is noisier)" },
  binomial: { size: "Trials" },
  normal: { sd: "Standard deviation" },
  lognormal: { sd: "Sd of the log" },
  student: { sd: "Scale", df: "Degrees of freedom" },
};
const ROUNDED = ["rounded", "normal"];
const PERIODS = [
  ["", "a level at that time"],
  [true, "the change since the row before"],
  ["accumulate", "the change since its last value"],
];

export class ObservationStep {
  constructor(draft, data, model) {
    Object.assign(this, { draft, data, model, element: h("div") });
    for (const [column, spec] of Object.entries(draft.get(["observe"]) ?? {})) {
      spec.of = String(spec.of ?? column);
      if (spec.error === "exact") delete spec.error;
      if (spec.increment === false) delete spec.increment;
    }
  }

  get entries() {
    return Object.entries(this.draft.get(["observe"]) ?? {}).filter(([, spec]) => spec.of);
  }

  // A job that says nothing observes the columns named like its states.
  spellOut() {
    const { states, parameters = [], covariates = [] } = this.model.spec;
    const names = [...states, ...parameters, ...covariates];
    for (const column of this.draft.get(["observe"]) ? [] : this.candidates) {
      const state = states.find(
        (s) => s === column || (!names.includes(column) && alike(s, column)),
      );
      const isOfOne = (s) => subscriptsOf(s).length && baseOf(s) === baseOf(column);
      const of = state ?? (subscriptsOf(column).length && states.some(isOfOne) && column);
      if (of) this.draft.set(["observe", column, "of"], of);
    }
  }

  // Columns for each label of an index are offered as one, such as cases[a].
  get candidates() {
    const { time, series } = this.data.spec;
    const own = this.data.columns.filter(
      (column) => !alike(time, column) && !alike(series, column),
    );
    const found = families(own, this.model.spec.states, this.model.indices);
    const members = new Set([...found.values()].flat());
    return [...found.keys(), ...own.filter((column) => !members.has(column))];
  }

  draw() {
    const { states } = this.model.spec;
    const listed = this.entries.map(([column]) => column);
    const isListed = (column) => listed.some((one) => this.isSame(one, column));
    const others = this.candidates.filter((column) => !isListed(column));
    const options = states.map((value) => h("option", { value }));
    fill(
      this.element,
      hint(
        `A column measures a state (${states.join(", ")}) or, with an error, a formula such as rho*I.`,
      ),
      h("datalist", { id: "state-names" }, options),
      listed.map((column) => this.column(column)),
      others.length > 0 &&
        folded(
          "Columns that measure nothing",
          !listed.length,
          others.map((one) => this.column(one)),
        ),
    );
  }

  isSame(written, column) {
    const [one, other] = [written, column].map((name) => name.replaceAll(", ", ","));
    if (one === other) return true;
    return written === column || (!this.data.columns.includes(written) && alike(written, column));
  }

  column(column) {
    const [draft, path, rest] = [this.draft, (key) => ["observe", column, key], h("div")];
    const isText =
      this.data.preview?.columns.includes(column) && !this.data.preview.numeric.includes(column);
    const settings = h("div", { class: "contents" });
    const input = (key, label, type, options) =>
      draft.input(path(key), `${label} of ${column}`, type, options);

    const drawRest = () => {
      const spec = draft.get(["observe", column]) ?? {};
      const own = Object.entries(SETTINGS[spec.error] ?? {});
      fill(
        settings,
        spec.of && [
          draft.select(path("error"), `Error of ${column}`, ERRORS, { then: suggest }),
          own.map(([key, words]) => input(key, words, "formula")),
        ],
      );
      fill(
        rest,
        spec.of &&
          folded(
            "Totals, rounding and limits of detection",
            rest.firstChild?.open ||
              ["increment", "resolution", "below", "above"].some((key) => key in spec),
            row(
              draft.select(path("increment"), `Each value of ${column} is`, PERIODS, {
                long: true,
              }),
              ROUNDED.includes(spec.error) && input("resolution", "Rounding step", "number"),
              input("below", "Lower limit", "formula", { placeholder: "none" }),
              input("above", "Upper limit", "formula", { placeholder: "none" }),
            ),
          ),
      );
    };
    // A new setting begins as a parameter of its own name. Trials are the user's to give.
    const suggest = () => {
      const error = draft.get(path("error"));
      for (const key of error === "binomial" ? [] : Object.keys(SETTINGS[error] ?? {})) {
        const name =
          this.entries.length > 1 ? `${key}_${column.replace(/[^\p{L}\p{N}]/gu, "")}` : key;
        draft.set(path(key), draft.get(path(key)) ?? name);
      }
      drawRest();
    };
    drawRest();
    const options = { then: drawRest, list: "state-names" };
    return h(
      "div",
      { class: "item" },
      row(draft.input(path("of"), `${column} measures`, "expression", options), settings),
      isText && hint(`${column} is not read as numbers.`),
      rest,
    );
  }

  finished() {
    const specs = this.entries.map(([column, spec]) => {
      const own = [
        ...Object.keys(SETTINGS[spec.error] ?? {}),
        ROUNDED.includes(spec.error) && "resolution",
      ];
      return [column, only(["of", "error", "increment", "below", "above", ...own], spec)];
    });
    return specs.length ? Object.fromEntries(specs) : undefined;
  }
}
