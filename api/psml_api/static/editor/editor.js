// The form for a new job, beside its live picture: empty, from an example, or from an earlier job.

import * as api from "../api.js";
import { action, alertBox, fill, folded, h, hint, row, table, warnings } from "../dom.js";
import { TableStep } from "./data.js";
import { Draft, isEmpty, unlessEmpty } from "./draft.js";
import { EventStep } from "./events.js";
import { exporters, openers } from "./exchange.js";
import { InitialStep } from "./initial.js";
import { LivePanel } from "./live.js";
import { ModelStep } from "./model.js";
import { alike, sortNames } from "./names.js";
import { ObservationStep } from "./observations.js";
import { ParameterStep } from "./parameters.js";
import { SettingsStep } from "./settings.js";
import { baseOf, condensed, families } from "./subscripts.js";

// What is typed lasts until it is submitted or the tab closes.
const slotOf = (earlierId) => `psml-form-${earlierId ?? ""}`;

export async function editorView(view, earlierId, job, notes) {
  const unsent = JSON.parse(sessionStorage.getItem(slotOf(earlierId)));
  if (job && unsent?.notes.isEdited && !confirm("Discard what you have entered?")) job = null;
  const [builtins, examples, saved, datasets] = await Promise.all([
    ...["builtins", "page/examples"].map(api.get),
    ...["models", "datasets"].map(api.everything),
  ]);
  const known = new Map([...Object.entries(builtins), ...saved.map((one) => [one.name, one])]);
  const isKnown = ({ model }) => typeof model !== "string" || known.has(model);
  if (job && !isKnown(job)) throw new Error(`There is no model "${job.model}" here.`);
  if (!job && unsent && isKnown(unsent.job)) ({ job, notes } = unsent);
  job ??= earlierId && (await api.copyOf(earlierId, datasets));
  const draft = job ? new Draft(job, notes) : new Draft({ model: "sir" }, { isGuess: true });
  const open = (...other) => editorView(view, earlierId, ...other);
  const editor = new Editor(draft, known, datasets, slotOf(earlierId), open);
  const start = folded(
    "Worked examples and job files",
    isEmpty(job?.data),
    openers(examples, datasets, open),
  );
  view.className = "editor";
  fill(view, h("h1", {}, earlierId ? "Rerun with changes" : "New job"), start, editor.form);
  await editor.begin();
}

export async function exampleView(view, key) {
  const job = await api.post(api.route`page/examples/${key}`);
  history.replaceState(null, "", "#new");
  await editorView(view, undefined, job);
}

class Editor {
  keys = new Map();

  constructor(draft, known, datasets, slot, open) {
    Object.assign(this, { draft, slot, open, trouble: alertBox() });
    this.understood = h("div", { "aria-live": "polite" });
    this.data = new TableStep(draft, "data", datasets, (isNew) => this.redraw(isNew));
    this.covariates = new TableStep(draft, "covariates", datasets, () => this.redraw(false));
    this.model = new ModelStep(
      draft,
      known,
      (isNew) => this.redraw(isNew),
      () => this.toSave(),
    );
    this.data.states = () => [...this.model.spec.states];
    this.observations = new ObservationStep(draft, this.data, this.model);
    this.initial = new InitialStep(draft, this.model);
    this.events = new EventStep(draft, this.model, () => this.columns);
    this.parameters = new ParameterStep(draft, this.model, this.data);
    this.settings = new SettingsStep(draft);
    this.form = h("form", {
      novalidate: true,
      oninput: (e) => this.changed(e),
      onchange: (e) => this.changed(e),
    });
    const showFault = (fault) => this.showFault(draft.unreadable(this.form) ?? fault);
    this.live = new LivePanel(this.form, () => this.job(), this.parameters.sliders, showFault);
    this.lay(datasets);
  }

  lay(datasets) {
    const { draft } = this;
    const failed = (error) => draft.showError(this.form, this.trouble, error);
    const [code, exports] = exporters(() => this.checked(), datasets, failed);
    const step = (legend, ...parts) => h("fieldset", {}, h("legend", {}, legend), parts);
    const lines = (key, label, placeholder) => draft.input([key], label, "lines", { placeholder });
    const second = folded(
      "Inputs from a second table, with times of its own",
      draft.get(["covariates"]),
      this.covariates.element,
    );
    this.mapping = step(
      "3. Columns and parameters",
      this.observations.element,
      this.initial.element,
      this.parameters.element,
      this.events.element,
      folded(
        "Derived quantities and definitions",
        !isEmpty({ ...draft.get(["derived"]), ...draft.get(["define"]) }),
        lines("derived", "Derived quantities", "R0 = beta/gamma"),
        lines("define", "The job's definitions", "season = 1 + a*cos(2*pi*t)"),
      ),
      row(action("Guess again from the data", () => this.redraw(true, true), failed)),
    );
    const actions = row(
      action("Check", () => this.check(), failed, { type: "submit" }),
      action("Submit", () => this.submit(), failed, { class: "primary" }),
      exports,
      action("Start over", () => this.startOver(), failed),
    );
    fill(
      this.form,
      step("1. Data", this.data.element, second),
      this.live.element,
      this.model.element,
      this.mapping,
      this.settings.element,
      h("div", {}, actions, this.trouble, this.understood, code),
    );
    this.code = code;
  }

  async begin() {
    await Promise.all([this.covariates, this.data].map((one) => one.read(false)));
    this.isBegun = true;
    await this.redraw(false);
  }

  get columns() {
    const own = [...new Set([...this.data.columns, ...this.covariates.columns])];
    return [...own, ...families(own, this.model.spec.states, this.model.indices).keys()];
  }

  // A user's own choices give way to a guess only when they cannot hold.
  get needsGuess() {
    const [{ entries }, model] = [this.observations, this.model.spec];
    const measurable = [
      ...model.states,
      ...Object.keys({ ...model.define, ...this.draft.get(["define"]) }),
    ].map(baseOf);
    const holds = ([column, { of, sd }]) =>
      [...this.data.columns, ...this.observations.candidates].some((one) =>
        this.observations.isSame(column, one),
      ) && `${of} ${sd}`.split(/[^\p{L}\p{N}_]+/u).some((name) => measurable.includes(name));
    return this.draft.notes.isGuess || !entries.length || !entries.every(holds);
  }

  async redraw(isNew, isAsked = false) {
    if (!this.isBegun) return;
    if (isNew && this.data.preview && (isAsked || this.needsGuess)) await this.guess();
    this.observations.spellOut();
    this.mapping.hidden = !this.data.preview && !this.draft.notes.awaited?.data;
    for (const step of [this.observations, this.initial, this.events]) step.draw();
    this.parameters.update(this.names(), true);
    this.changed();
  }

  // As `psml init` does.
  async guess() {
    const [{ draft }, turn] = [this, (this.turn = Symbol())];
    for (const key of ["observe", "initial", "placeholders"]) draft.set([key], undefined);
    if (draft.notes.isGuess || isEmpty(draft.get(["events"]))) draft.set(["events"], undefined);
    // Compartments are states, so those of another model are guessed again.
    const isState = (name) => this.model.spec.states.includes(name);
    if (!draft.get(["data", "nonmem", "compartments"])?.every(isState))
      draft.set(["data", "nonmem"], undefined);
    // Labels and constants that were only guessed are guessed again.
    if (draft.notes.hasGuessedLabels && draft.notes.isGuess)
      for (const key of ["indices", "constants"]) draft.set([key], undefined);
    const { data, model, indices, constants } = this.job();
    this.mapping.inert = true;
    const found = await api
      .post("page/guess", { data, model, indices, constants })
      .catch(() => ({}));
    if (turn !== this.turn) return;
    this.mapping.inert = false;
    for (const key of ["observe", "initial", "placeholders"]) draft.set([key], found[key]);
    draft.set(["events"], draft.get(["events"]) ?? found.events);
    const changes = ["step", "indices", "constants"].filter((key) => found[key]);
    for (const key of changes) draft.set([key], found[key]);
    if (changes.length || draft.notes.hasGuessedLabels) this.model.draw();
    draft.notes.hasGuessedLabels = Boolean(found.indices);
    const isNewlySpread = found.data?.pivot && !data.pivot;
    if (isNewlySpread) draft.set(["data", "pivot"], found.data.pivot);
    if (isNewlySpread && data.series === found.data.pivot) draft.set(["data", "series"], undefined);
    if (found.data?.dt) draft.set(["data", "dt"], found.data.dt);
    const isNewlyNonmem = found.data?.nonmem && !data.nonmem;
    if (isNewlyNonmem) draft.set(["data", "nonmem"], found.data.nonmem);
    const kept = draft.notes.isGuess && !this.model.isOwn ? {} : draft.get(["parameters"]);
    draft.set(["parameters"], { ...found.parameters, ...kept });
    for (const spec of Object.values(found.observe ?? {}))
      if (spec.error === "exact") delete spec.error;
    draft.notes.isGuess = isEmpty(kept) && isEmpty(draft.job.events);
    this.data.drawOrder();
    this.data.drawDoses();
    // Its DVID may spread further columns.
    if (isNewlyNonmem || isNewlySpread) await this.data.read(false);
  }

  changed(event) {
    const target = event?.target;
    // A file or a model that was just chosen calls again, once it has been looked at.
    if (target?.type === "file" || ["model", "data/dataset"].includes(target?.id)) return;
    if (
      target &&
      (this.mapping.contains(target) ||
        this.model.indexing.element.contains(target) ||
        target.type === "range")
    )
      this.draft.notes.isGuess = false;
    if (target) this.draft.notes.isEdited = true;
    if (event?.type === "input")
      [this.understood, this.code, this.trouble].forEach((part) => fill(part));
    this.parameters.update(this.names(), false);
    this.initial.drawPlaceholders();
    sessionStorage.setItem(this.slot, JSON.stringify(this.draft));
    this.live.follow(event?.type === "input" && target.matches("textarea, input:not([type])"));
  }

  showFault(fault) {
    if (fault) this.draft.showError(this.form, h("div"), fault, false);
    else for (const part of this.form.querySelectorAll("fieldset")) this.draft.clearErrors(part);
  }

  // What follows from the model's states and the columns.
  parts() {
    const { initial, placeholders } = this.initial.finished();
    return { ...this.draft.job, observe: this.observations.finished(), initial, placeholders };
  }

  names() {
    const { named, written } = this.model;
    const job = this.parts();
    const whole = {
      ...job,
      initial: { ...named?.initial, ...job.initial },
      events: this.events.events,
    };
    const measured = [this.data.spec.series, ...Object.keys(job.observe ?? {})];
    const inputs = this.columns.filter((column) => !measured.includes(column));
    const own = ["indices", "constants"].map((key) => [key, this.model.indexing.merged(key)]);
    return sortNames({ ...written, ...Object.fromEntries(own) }, whole, inputs);
  }

  job() {
    const [{ ofModel, covariates, parameters }, { isOwn, written }] = [this.names(), this.model];
    const declared = { parameters: ofModel, covariates: unlessEmpty(covariates) };
    return {
      ...this.parts(),
      model: isOwn
        ? { states: [], ...declared, ...written, ...declared }
        : this.draft.get(["model"]),
      data: this.data.finished(),
      dynamics: written.reactions ? this.draft.job.dynamics : undefined,
      covariates: this.covariates.finished(),
      parameters: unlessEmpty(this.parameters.finished(parameters)),
      ...this.settings.finished(),
    };
  }

  toSave() {
    const { model, events } = this.job();
    for (const key of this.model.isOwn ? ["indices", "constants"] : [])
      model[key] = unlessEmpty(this.model.indexing.merged(key));
    return { model, events: unlessEmpty(events), everyParameter: this.parameters.everything };
  }

  checked() {
    this.draft.clearErrors(this.form);
    fill(this.understood);
    const [job, fault] = [this.job(), this.draft.unreadable(this.form)];
    if (fault) throw fault;
    if (!job.data) throw new api.Refusal("data file: choose a file.", null, "data file");
    if (!job.observe && !["simulate", "study"].includes(job.kind)) {
      throw new api.Refusal("Say which state at least one column measures.", null, "observe");
    }
    return job;
  }

  async check() {
    fill(this.understood, summary(await api.post("check", this.checked())));
  }

  async submit() {
    // The same job keeps its key, so a second press after a lost answer queues no second job.
    const body = this.checked();
    const text = JSON.stringify(body);
    if (!this.keys.has(text))
      this.keys.set(text, crypto.getRandomValues(new Uint32Array(4)).join("-"));
    const { id } = await api.post("jobs", body, { "Idempotency-Key": this.keys.get(text) });
    sessionStorage.removeItem(this.slot);
    location.hash = `#job/${id}`;
  }

  startOver() {
    if (!confirm("Discard what you have entered?")) return;
    sessionStorage.removeItem(this.slot);
    return this.open();
  }
}

function summary(found) {
  const series = found.series.slice(0, 20).map((one) => [one.name, one.rows, one.start, one.end]);
  const columns = found.columns.map((c) => [c.name, c.of, c.error, c.present, c.missing]);
  const groups = ["hidden", "covariates", "estimated", "fixed"].filter((key) => found[key].length);
  return [
    h("h2", {}, `The job can run: ${found.rows} rows in ${found.series.length} series`),
    table(["Series", "Rows", "From", "To"], series),
    table(["Column", "Measures", "Error", "Values", "Missing"], columns),
    hint(groups.map((key) => `${key}: ${condensed(found[key])}`).join("; ")),
    hint(found.notes.join(" ")),
    warnings(found.warnings),
  ];
}
