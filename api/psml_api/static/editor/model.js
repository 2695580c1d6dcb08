// Step 2: a built-in model, a saved one, or one written here.

import * as api from "../api.js";
import { action, alertBox, fill, h, hint, row, showIn, table } from "../dom.js";
import { Draft, dropdown, labelled } from "./draft.js";

// No saved model has this name.
const OWN = "";
const FORMS = [
  ["reactions", "reactions, with a rate each"],
  ["diffusion", "drift and diffusion"],
  ["covariance", "drift and covariance"],
];

export const only = (keys, object) =>
  Object.fromEntries(Object.entries(object ?? {}).filter(([key]) => keys.includes(key)));

export class ModelStep {
  // `known` maps each name to its `model`, its `parameters`, and a built-in's `summary`.
  constructor(draft, known, changed) {
    Object.assign(this, { draft, known, changed, body: h("div"), equations: h("div") });
    this.picker = h("div");
    this.element = h("fieldset", {}, h("legend", {}, "2. Model"), this.picker, this.body);
    this.drawPicker();
    this.draw();
  }

  drawPicker() {
    const choices = [...[...this.known.keys()].map((name) => [name, name]), [OWN, "Write my own…"]];
    const control = dropdown(choices, this.choice, (one) => this.choose(one));
    fill(this.picker, row(labelled(control, ["model"], "Model")));
  }

  get choice() {
    return this.isOwn ? OWN : this.draft.get(["model"]);
  }

  get form() {
    return (
      this.draft.notes.form ??
      FORMS.map(([key]) => key).find((key) => this.spec[key]) ??
      "reactions"
    );
  }

  get isOwn() {
    return typeof this.draft.get(["model"]) !== "string";
  }

  get named() {
    return this.isOwn ? undefined : this.known.get(this.draft.get(["model"]));
  }

  get spec() {
    return { states: [], ...(this.named?.model ?? this.draft.get(["model"])) };
  }

  // Each model keeps its own starts and bounds: one's gamma is not another's.
  choose(choice) {
    const [draft, { notes }, { parameters: names = [] }] = [this.draft, this.draft, this.spec];
    const current = draft.get(["parameters"]) ?? {};
    const others = Object.entries(current).filter(([name]) => !names.includes(name));
    const settings = new Map(notes.settings).set(this.choice, only(names, current));
    if (this.isOwn) notes.written = draft.get(["model"]);
    if (choice === OWN && !notes.written) {
      // A first model begins as a copy of the one shown.
      notes.written = structuredClone(this.spec);
      const copy = (name) => [
        name,
        { ...this.named.parameters?.[name], ...draft.get(["parameters", name]) },
      ];
      settings.set(OWN, Object.fromEntries(names.map(copy)));
    }
    notes.settings = [...settings];
    draft.set(["model"], choice === OWN ? notes.written : choice);
    draft.set(["parameters"], { ...Object.fromEntries(others), ...settings.get(choice) });
    this.draw();
    this.changed();
  }

  draw() {
    if (!this.isOwn) {
      const { summary } = this.named;
      return fill(
        this.body,
        hint(summary),
        h("pre", {}, describe(this.spec)),
        !summary && this.deleting(),
      );
    }
    this.draft.notes.form = this.form;
    const then = () => {
      this.drawEquations();
      this.changed();
    };
    const names = (key, label) => this.draft.input(["model", key], label, "names", { then });
    const forms = dropdown(FORMS, this.form, (form) => {
      this.draft.notes.form = form;
      this.drawEquations();
    });
    fill(
      this.body,
      row(
        names("states", "States"),
        names("parameters", "Parameters"),
        names("covariates", "Covariates (columns)"),
        names("nonnegative", "States that stay ≥ 0"),
        labelled(forms, ["form"], "Written as"),
      ),
      this.equations,
      hint("Use + - * / ^, < > & |, t for time, and functions such as exp, log, sqrt and ifelse."),
      this.saving(),
    );
    this.drawEquations();
  }

  drawEquations() {
    const [{ states }, form] = [this.spec, this.form];
    const cell = (path, label, type) =>
      this.draft.input(["model", ...path], label, type, { bare: true });
    if (form === "reactions") return this.drawReactions(cell);
    const rows = states.map((state, i) => [
      state,
      cell(["drift", state], `Drift of ${state}`, "number"),
      form === "diffusion"
        ? cell([form, state], `Diffusion of ${state}`, "oneOrList")
        : cell([form, i], `Covariance row of ${state}`, "list"),
    ]);
    const noise =
      form === "diffusion" ? "Diffusion (a; b for shared noises)" : "Covariance row (a; b)";
    fill(this.equations, table(["State", "Drift", noise], rows));
  }

  drawReactions(cell) {
    if (!this.spec.reactions) this.draft.set(["model", "reactions"], [{}]);
    const { states, reactions } = this.spec;
    const edit = (id, label, change) =>
      h("button", { type: "button", id, onclick: () => (change(), this.drawEquations()) }, label);
    const rows = reactions.map((_, i) => [
      cell(["reactions", i, "rate"], `Rate of reaction ${i + 1}`, "number"),
      ...states.map((s) =>
        cell(["reactions", i, "change", s], `Change of ${s} in ${i + 1}`, "number"),
      ),
      edit(`remove-${reactions.length - i}`, "Remove", () => reactions.splice(i, 1)),
    ]);
    fill(
      this.equations,
      table(["Rate", ...states.map((state) => `Change of ${state}`), ""], rows),
      edit("add-reaction", "Add a reaction", () => reactions.push({})),
    );
  }

  saving() {
    const [naming, trouble, done] = [new Draft({}), alertBox(), h("p", { role: "status" })];
    const save = async () => {
      fill(done);
      const saved = await api.post("models", {
        name: naming.get(["as"]),
        model: this.finished(),
        parameters: only(this.spec.parameters ?? [], this.draft.get(["parameters"])),
      });
      this.known.set(saved.name, saved);
      this.drawPicker();
      this.draft.clearErrors(this.element);
      fill(done, `The equations, starts and bounds are saved as "${saved.name}".`);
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

  // Without what was typed for a state or a form that has since gone.
  finished() {
    if (!this.isOwn) return this.draft.get(["model"]);
    const { reactions, drift, diffusion, covariance, ...names } = this.spec;
    const kept = (object) => only(names.states, object);
    if (this.form === "reactions") {
      return { ...names, reactions: reactions.map((r) => ({ ...r, change: kept(r.change) })) };
    }
    const noise =
      this.form === "diffusion"
        ? kept(diffusion)
        : names.states.map((_, i) => covariance?.[i] ?? []);
    return { ...names, drift: kept(drift), [this.form]: noise };
  }
}

function describe({ states, define, reactions, drift, diffusion, covariance }) {
  const changes = (change) =>
    Object.entries(change).map(([state, by]) => `${state} ${by > 0 ? "+" : "−"}${Math.abs(by)}`);
  const written = states.map((state, i) => {
    const noise = covariance
      ? `covariance ${covariance[i]}`
      : `diffusion ${diffusion?.[state] ?? 0}`;
    return `${state}: drift ${drift?.[state] ?? 0}, ${noise}`;
  });
  return [
    ...Object.entries(define ?? {}).map(([name, formula]) => `${name} = ${formula}`),
    ...(reactions ?? []).map((r) => `${changes(r.change).join(", ")} at the rate ${r.rate}`),
    ...(drift || diffusion || covariance ? written : []),
  ].join("\n");
}
