// Step 4: the kind of job, and its method.

import { fill, h, row } from "../dom.js";

const KINDS = [
  ["", "fit, with standard errors"],
  ["profile", "fit, with profile intervals"],
  ["bootstrap", "fit, with bootstrap intervals"],
  ["forecast", "fit, and forecast"],
  ["loglik", "log-likelihood at the starts"],
  ["simulate", "simulate at the starts"],
];
const METHODS = ["guided", "mbb", "regularized", "pedersen", "psml-mbb", "psml-reg"];

const number = (draft, path, label, placeholder) =>
  draft.input(path, label, "number", { placeholder });

export const profileFields = (draft) => [
  draft.input(["profile", "parameters"], "Profiles of", "names", {
    placeholder: "every parameter",
  }),
  number(draft, ["profile", "level"], "Level of the profiles", "0.95"),
];

export const forecastFields = (draft) => [
  number(draft, ["forecast", "horizon"], "How far ahead", "10 steps"),
  number(draft, ["forecast", "step"], "In steps of", "the usual gap"),
  draft.input(["forecast", "covariates"], "Future covariates", "assignments", {
    placeholder: "a = 5; m = 0.15",
  }),
];

export class SettingsStep {
  constructor(draft) {
    Object.assign(this, { draft, ofKind: h("div") });
    if (this.kind === "fit") draft.set(["kind"], undefined);
    if (draft.get(["method", "name"]) === "auto") draft.set(["method", "name"], undefined);
    if (this.kind === "forecast" && draft.get(["bootstrap"]))
      draft.job.bootstrap.replicates ??= 1000;
    const method = (key, label, placeholder) => number(draft, ["method", key], label, placeholder);
    this.element = h(
      "fieldset",
      {},
      h("legend", {}, "4. Job"),
      row(
        draft.input(["name"], "Job name", "text", { long: true }),
        draft.select(["kind"], "Kind", KINDS, { long: true, then: () => this.draw() }),
      ),
      this.ofKind,
      h(
        "details",
        {},
        h("summary", {}, "Method and seed"),
        row(
          draft.select(["method", "name"], "Method", [["", "auto"], ...METHODS]),
          method("paths", "Paths (J)"),
          method("substeps", "Substeps (M)"),
          method("max_step", "Longest step"),
          draft.input(["method", "lambda"], "λ, for psml methods", "oneOrList", {
            placeholder: "grid",
          }),
          method("budget", "Budget, for auto", "50"),
          number(draft, ["seed"], "Seed", "drawn"),
        ),
      ),
    );
    this.draw();
  }

  get kind() {
    return this.draft.get(["kind"]) ?? "fit";
  }

  draw() {
    const draft = this.draft;
    const replicates = (placeholder) =>
      number(draft, ["bootstrap", "replicates"], "Replicates", placeholder);
    const fields = {
      fit: () => [],
      profile: () => profileFields(draft),
      bootstrap: () => [replicates("1000"), number(draft, ["bootstrap", "level"], "Level", "0.95")],
      forecast: () => [forecastFields(draft), replicates("none: parameters as known")],
      loglik: () => number(draft, ["repeats"], "Repeats", "8"),
      simulate: () => number(draft, ["repeats"], "Data sets", "1"),
    };
    fill(this.ofKind, row(fields[this.kind]()));
  }

  // Another kind's settings are left out.
  finished() {
    const [kind, { bootstrap, profile, forecast }] = [this.kind, this.draft.job];
    const resamples = kind === "bootstrap" || (kind === "forecast" && bootstrap?.replicates);
    return {
      bootstrap: resamples ? bootstrap : undefined,
      profile: kind === "profile" ? profile : undefined,
      forecast: kind === "forecast" ? forecast : undefined,
    };
  }
}
