// Where each state starts, and which of the job's values are still made up.

import { fill, folded, h, hint, row } from "../dom.js";
import { dropdown, edit, labelled, unlessEmpty } from "./draft.js";

const KINDS = [
  ["value", "known, or to estimate"],
  ["normal", "random: normal"],
  ["lognormal", "random: lognormal"],
  ["stationary", "from its long-run law"],
];
const LAWS = {
  normal: { mean: "Mean", sd: "Sd" },
  lognormal: { median: "Median", log_sd: "Sd of the log" },
};

function kindOf(start) {
  if (start && typeof start === "object") return "median" in start ? "lognormal" : "normal";
  return start === "stationary" ? start : "value";
}

export class InitialStep {
  constructor(draft, model) {
    Object.assign(this, { draft, model, states: h("div"), madeUp: h("div") });
    const words =
      "A number, a column, a draw, or a name to estimate. An exact column gives its own.";
    this.element = h(
      "div",
      {},
      h("h3", {}, "Initial states"),
      hint(words),
      this.states,
      this.madeUp,
    );
  }

  draw() {
    fill(
      this.states,
      this.model
        .stateKeys(this.model.named?.initial, this.draft.get(["initial"]))
        .map((state) => this.state(state)),
      folded(
        "Before the start, for delays",
        this.draft.get(["history"]),
        this.draft.input(["history"], "Each delayed state's history", "lines", {
          placeholder: "N = 100*exp(t), or leave it at its initial value",
        }),
      ),
    );
  }

  state(state) {
    const [draft, path] = [this.draft, ["initial", state]];
    const usual = new Map(Object.entries(this.model.named?.initial ?? {})).get(state);
    const [kind, start] = [kindOf(draft.get(path) ?? usual), draft.get(path)];
    const control = dropdown(KINDS, kind, (chosen) => {
      const centre = (kind === "value" ? start : (start?.mean ?? start?.median)) ?? 1;
      const [middle, spread] = Object.keys(LAWS[chosen] ?? {});
      const law = { [middle]: centre, [spread]: 1 };
      draft.set(path, middle ? law : chosen === "value" ? centre : chosen);
      this.draw();
    });
    const placeholder = kindOf(usual) === "value" ? usual : undefined;
    return row(
      kind === "value" && draft.input(path, `${state} starts at`, "formula", { placeholder }),
      Object.entries(LAWS[kind] ?? {}).map(([key, words]) =>
        draft.input([...path, key], `${words} of ${state}`, "formula", {
          short: true,
          placeholder: usual?.[key],
        }),
      ),
      labelled(control, ["start of", state], `The start of ${state} is`),
    );
  }

  // Those that the user has neither changed nor confirmed.
  get placeholders() {
    const all = Object.entries(this.draft.get(["placeholders"]) ?? {});
    return all.filter(([field, value]) => this.draft.get(field.split(".")) === value);
  }

  drawPlaceholders() {
    const notice = ([field, value]) => {
      const confirm = () => this.draft.set(["placeholders", field], undefined);
      const words = `${field.split(".")[1] ?? field} = ${value} is made up, and the result would rest on it. `;
      return h("p", { class: "warning" }, words, edit(`confirm-${field}`, "It is right", confirm));
    };
    // A button that is redrawn while it is pressed gets no click.
    if (this.shown === (this.shown = JSON.stringify(this.placeholders))) return;
    fill(this.madeUp, this.placeholders.map(notice));
  }

  finished() {
    return {
      initial: unlessEmpty(this.model.ofStates(this.draft.get(["initial"]))),
      placeholders: unlessEmpty(Object.fromEntries(this.placeholders)),
    };
  }
}
