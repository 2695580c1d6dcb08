// The model: a built-in one, a saved one, or one written here.

import * as api from "../api.js";
import { action, alertBox, fill, folded, h, hint, row, showIn } from "../dom.js";
import { Draft, dropdown, edit, isEmpty, labelled, only, unlessEmpty } from "./draft.js";
import { IndexStep } from "./indices.js";
import { withLabelled } from "./subscripts.js";

// No saved model has this name.
const OWN = "";
const OF_ONE_MODEL = [
  "parameters",
  "observe",
  "initial",
  "history",
  "placeholders",
  "events",
  "dynamics",
  "step",
  "indices",
  "constants",
];
const TIMES = [
  ["continuous", "continuously"],
  ["map", "in steps (a map)"],
];
const DYNAMICS = [
  ["diffusion", "continuous amounts (a diffusion)"],
  ["jump", "whole individuals (jumps)"],
];
const NOISES = [
  ["diffusion", "a factor for each state"],
  ["covariance", "a covariance matrix"],
];

export class ModelStep {
  // `known` maps each name to its `model`, its defaults, and a built-in's `summary`. `changed` is
  // told whether the states are another model's. `saved` gives the parts that are kept.
  constructor(draft, known, changed, saved) {
    Object.assign(this, { draft, known, changed, saved, body: h("div"), equations: h("div") });
    this.picker = h("div");
    this.indexing = new IndexStep(draft, this, () => {
      if (this.isOwn) this.drawEquations();
      this.changed(false);
    });
    this.element = h("fieldset", {}, h("legend", {}, "2. Model"), this.picker, this.body);
    this.draw();
  }

  get choice() {
    return this.isOwn ? OWN : this.draft.get(["model"]);
  }

  get isOwn() {
    return typeof this.draft.get(["model"]) !== "string";
  }

  get named() {
    return this.isOwn ? undefined : this.known.get(this.draft.get(["model"]));
  }

  get spec() {
    return { states: [], ...(this.isOwn ? this.draft.get(["model"]) : this.named?.model) };
  }

  get indices() {
    return this.indexing.merged("indices");
  }

  // The states, and the names for some of their labels that these parts or the user have added.
  stateKeys(...parts) {
    const named = [
      ...parts.flatMap((part) => Object.keys(part ?? {})),
      ...this.indexing.singledOut,
    ];
    return withLabelled(this.spec.states, named);
  }

  // Without what was typed for a state that has since gone.
  ofStates(part) {
    return only(this.stateKeys(part), part);
  }

  get isMap() {
    return this.spec.dynamics === "map";
  }

  get noise() {
    return this.draft.notes.noise ?? (this.spec.covariance ? "covariance" : "diffusion");
  }

  // Each model keeps its own settings: one's gamma is not another's.
  choose(choice, isCopy = choice === OWN && !this.draft.notes.written) {
    const [draft, { notes }, { named, spec }] = [this.draft, this.draft, this];
    const dataset = draft.get(["data", "dataset"]);
    const left = { parts: structuredClone(only(OF_ONE_MODEL, draft.job)), dataset };
    const settings = new Map(notes.settings).set(this.choice, !notes.isGuess && left);
    const earlier = !isCopy && settings.get(choice);
    if (this.isOwn) notes.written = draft.get(["model"]);
    if (isCopy) {
      notes.written = structuredClone(spec);
      delete notes.noise;
      draft.set(["parameters"], { ...draft.job.parameters, ...this.saved().everyParameter });
      draft.set(["initial"], { ...structuredClone(named?.initial), ...draft.job.initial });
      draft.set(["events"], draft.job.events ?? unlessEmpty(structuredClone(named?.events)));
    } else if (earlier) {
      for (const key of OF_ONE_MODEL) draft.set([key], earlier.parts[key]);
      notes.isGuess = false;
    } else {
      const given = Object.keys(draft.get(["parameters"]) ?? {});
      for (const name of withLabelled(spec.parameters ?? [], given))
        draft.set(["parameters", name], undefined);
      for (const key of ["dynamics", "step", "history", "indices", "constants"])
        draft.set([key], undefined);
    }
    notes.settings = [...settings];
    draft.set(["model"], choice === OWN ? notes.written : choice);
    this.draw();
    this.changed(!isCopy && (!earlier || earlier.dataset !== dataset));
  }

  drawPicker() {
    const choices = [...[...this.known.keys()].map((name) => [name, name]), [OWN, "Write my own…"]];
    const control = dropdown(choices, this.choice, (one) => this.choose(one));
    const question = "Replace the model that you wrote with a copy of this one?";
    const copy = edit("copy-model", "Change its equations", () => {
      if (!this.draft.notes.written || confirm(question)) this.choose(OWN, true);
    });
    fill(this.picker, row(labelled(control, ["model"], "Model"), !this.isOwn && copy));
  }

  draw() {
    this.drawPicker();
    this.indexing.draw();
    if (!this.isOwn) {
      const summary = this.named?.summary;
      const settings = row(this.spec.reactions && this.dynamics(), this.step());
      return fill(
        this.body,
        summary && hint(`${summary}.`),
        settings,
        this.indexing.element,
        !summary && this.deleting(),
      );
    }
    const then = () => {
      this.drawEquations();
      this.changed(false);
    };
    fill(
      this.body,
      row(
        this.draft.input(["model", "states"], "States", "names", { then, placeholder: "S, I, R" }),
        this.draft.input(["model", "nonnegative"], "Those that stay ≥ 0", "names"),
        this.time(),
        this.step(),
      ),
      hint(
        "Use + - * / ^, < > & |, t for time, and functions such as exp, ifelse and delay. " +
          "A column's name reads that column, and any new name becomes a parameter.",
      ),
      this.indexing.element,
      this.equations,
      folded(
        "Definitions, to use in any formula",
        this.spec.define && !isEmpty(this.spec.define),
        this.draft.input(
          ["model", "define"],
          "The model's definitions, one on each line",
          "lines",
          {
            placeholder: "N = S + I + R",
          },
        ),
      ),
      folded("Keep this model", false, this.saving()),
    );
    this.drawEquations();
  }

  // A job's own choice overrides its model's.
  dynamics() {
    const path = this.isOwn && !this.draft.get(["dynamics"]) ? ["model", "dynamics"] : ["dynamics"];
    const now = this.draft.get(["dynamics"]) ?? this.spec.dynamics ?? "diffusion";
    const control = dropdown(DYNAMICS, now, (chosen) => this.draft.set(path, chosen));
    return labelled(control, path, "Reactions move", { long: true });
  }

  time() {
    const control = dropdown(TIMES, this.isMap ? "map" : "continuous", (chosen) => {
      this.draft.set(["model", "dynamics"], chosen === "map" ? chosen : undefined);
      this.draft.set(["dynamics"], undefined);
      this.draw();
    });
    return labelled(control, ["time"], "Time passes");
  }

  // With a step, the chain of such steps is the model.
  step() {
    const path = this.isOwn && !this.draft.get(["step"]) ? ["model", "step"] : ["step"];
    const placeholder = this.spec.step ?? (this.isMap ? 1 : "none");
    return this.draft.input(path, "The model's own step", "number", { placeholder });
  }

  following() {
    const input = (state) =>
      this.draft.input(["model", "next", state], `Next ${state}`, "formula", {
        placeholder: "unchanged",
        long: true,
      });
    const words = "A law is a draw: normal(0, s), poisson(m), binomial(n, p), gamma(mean=1, sd=s).";
    return [this.stateKeys(this.spec.next).map((state) => row(input(state))), hint(words)];
  }

  drawEquations() {
    if (this.isMap) return fill(this.equations, this.following());
    const { reactions = [], drift, diffusion, covariance } = this.spec;
    const isWritten = [drift, diffusion, covariance].some((part) => !isEmpty(part));
    const wasOpen = [...this.equations.children].map((part) => part.open);
    fill(
      this.equations,
      folded(
        "Reactions: who moves where, and how often",
        wasOpen[0] ?? (reactions.length || !isWritten),
        this.reactions(reactions),
      ),
      folded(
        "Drift and noise: dX = drift dt + noise dW",
        wasOpen[1] ?? (isWritten || !reactions.length),
        this.changes(),
      ),
    );
  }

  reactions(reactions) {
    const redrawing = (change) => () => (change(), this.drawEquations());
    const hasIndices = !isEmpty(this.indices);
    const rows = reactions.map((_, i) => {
      const input = (key, label, type, options) =>
        this.draft.input(["model", "reactions", i, key], `${label} ${i + 1}`, type, options);
      return row(
        input("change", "Reaction", "reaction", { placeholder: "S -> I", short: !hasIndices }),
        input("rate", "Rate of reaction", "formula", { placeholder: "beta*S*I", long: true }),
        input("noise", "Noise in rate", "formula", { placeholder: "none", short: true }),
        this.draft.input(["model", "reactions", i, "set"], `Set by jump ${i + 1}`, "assignments", {
          placeholder: "nothing",
          short: true,
        }),
        (hasIndices || "where" in reactions[i]) &&
          input("where", "Labels for reaction", "formula", {
            placeholder: "all, or as in a != b",
          }),
        edit(
          `remove-${reactions.length - i}`,
          "Remove",
          redrawing(() => reactions.splice(i, 1)),
        ),
      );
    });
    const add = () => this.draft.set(["model", "reactions", reactions.length], {});
    return [
      rows,
      row(edit("add-reaction", "Add a reaction", redrawing(add))),
      reactions.length > 0 && row(this.dynamics()),
    ];
  }

  changes() {
    const input = (path, label, type, placeholder) =>
      this.draft.input(["model", ...path], label, type, { placeholder, long: true });
    const { states, drift, diffusion } = this.spec;
    const rows = this.stateKeys(drift, diffusion).map((state) =>
      row(
        input(["drift", state], `Drift of ${state}`, "formula", "none"),
        this.noise === "diffusion"
          ? input(
              ["diffusion", state],
              `Noise of ${state}`,
              "noises",
              "none; or a; b, or W1 = a; W2 = b",
            )
          : states.includes(state) &&
              input(
                ["covariance", states.indexOf(state)],
                `Covariance row of ${state}`,
                "formulas",
                "a; b",
              ),
      ),
    );
    const kinds = dropdown(NOISES, this.noise, (noise) => {
      this.draft.notes.noise = noise;
      this.drawEquations();
    });
    return [rows, row(labelled(kinds, ["noise"], "Noise is written as"))];
  }

  saving() {
    const [naming, trouble, done] = [new Draft({}), alertBox(), h("p", { role: "status" })];
    const save = async () => {
      fill(done);
      const { everyParameter, ...parts } = this.saved();
      const keys = withLabelled(parts.model.parameters ?? [], Object.keys(everyParameter));
      const parameters = only(keys, everyParameter);
      const saved = await api.post("models", { name: naming.get(["as"]), ...parts, parameters });
      this.known.set(saved.name, saved);
      this.drawPicker();
      this.draft.clearErrors(this.element);
      fill(done, `The equations, starts, bounds and events are saved as "${saved.name}".`);
    };
    const button = action("Save model", save, (e) =>
      this.draft.showError(this.element, trouble, e),
    );
    const name = naming.input(["as"], "A name, to keep it");
    name.addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault();
      button.click();
    });
    return [row(name, button), trouble, done];
  }

  deleting() {
    const [name, trouble] = [this.choice, alertBox()];
    const remove = async () => {
      if (!confirm(`Delete the saved model ${name}?`)) return;
      await api.request("DELETE", api.route`models/${name}`);
      this.choose(OWN);
      this.known.delete(name);
      this.drawPicker();
      this.picker.querySelector("select").focus();
    };
    return [action("Delete this saved model", remove, showIn(trouble)), trouble];
  }

  // Written out, without what was typed for a state or a form that has since gone.
  get written() {
    if (!this.isOwn) return this.spec;
    const { states, nonnegative, reactions, drift, diffusion, covariance, next, ...rest } =
      this.spec;
    const floored = nonnegative?.filter((state) => withLabelled(states, [state]).includes(state));
    if (this.isMap) return { ...rest, states, nonnegative: floored, next: this.ofStates(next) };
    const rows = this.noise === "covariance" && states.map((_, i) => covariance?.[i] ?? []);
    return {
      ...rest,
      states,
      nonnegative: floored,
      reactions: unlessEmpty(reactions),
      dynamics: isEmpty(reactions) ? undefined : rest.dynamics,
      drift: unlessEmpty(this.ofStates(drift)),
      diffusion: rows ? undefined : unlessEmpty(this.ofStates(diffusion)),
      covariance: rows && rows.flat().length ? rows : undefined,
    };
  }
}
