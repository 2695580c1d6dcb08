// The form for a new job, empty or filled from an earlier one.

import * as api from "../api.js";
import { action, alertBox, fill, h, hint, row, table, warnings } from "../dom.js";
import { DataStep } from "./data.js";
import { Draft } from "./draft.js";
import { MappingStep } from "./mapping.js";
import { ModelStep } from "./model.js";
import { SettingsStep } from "./settings.js";

export async function editorView(view, earlierId) {
  const lists = [api.get("builtins"), api.everything("models"), api.everything("datasets")];
  const [builtins, saved, datasets] = await Promise.all(lists);
  const known = new Map([...Object.entries(builtins), ...saved.map((one) => [one.name, one])]);
  // What is typed lasts until it is submitted or the tab closes.
  const slot = `psml-form-${earlierId ?? ""}`;
  const unsent = JSON.parse(sessionStorage.getItem(slot));
  const empty = async () => (earlierId ? copyOf(earlierId, datasets) : { model: "sir", data: {} });
  const isUsable = unsent && (typeof unsent.job.model !== "string" || known.has(unsent.job.model));
  const draft = isUsable ? new Draft(unsent.job, unsent.notes) : new Draft(await empty());
  const keep = () => sessionStorage.setItem(slot, JSON.stringify(draft));

  const data = new DataStep(draft, datasets, (isAnotherFile) => {
    mapping.draw({ isAnotherFile, mayGuess: isAnotherFile || !draft.get(["observe"]) });
    if (isAnotherFile) keep();
  });
  const model = new ModelStep(draft, known, () => mapping.draw({ mayGuess: true }));
  const [mapping, settings] = [new MappingStep(draft, data, model), new SettingsStep(draft)];
  const [trouble, understood] = [alertBox(), h("div", { "aria-live": "polite" })];
  const keys = new Map();

  function job() {
    draft.clearErrors(form);
    fill(understood);
    if (!draft.get(["data", "dataset"]))
      throw new api.Refusal("file: choose a file.", null, "file");
    const parts = { data: data.finished(), model: model.finished() };
    return { ...draft.job, ...parts, ...mapping.finished(), ...settings.finished() };
  }

  async function submit() {
    // The same job keeps its key, so a second press after a lost answer queues no second job.
    const body = job();
    const text = JSON.stringify(body);
    if (!keys.has(text)) keys.set(text, crypto.getRandomValues(new Uint32Array(4)).join("-"));
    const { id } = await api.post("jobs", body, { "Idempotency-Key": keys.get(text) });
    sessionStorage.removeItem(slot);
    location.hash = `#job/${id}`;
  }

  function startOver() {
    if (!confirm("Discard what you have entered?")) return;
    sessionStorage.removeItem(slot);
    return editorView(view, earlierId);
  }

  const check = async () => fill(understood, summary(await api.post("check", job())));
  const failed = (error) => draft.showError(form, trouble, error);
  const form = h(
    "form",
    {
      oninput: () => {
        fill(understood);
        keep();
      },
      onchange: keep,
    },
    [data, model, mapping, settings].map((step) => step.element),
    row(
      action("Check", check, failed, { type: "submit" }),
      action("Submit", submit, failed, { class: "primary" }),
      action("Start over", startOver, failed),
    ),
    trouble,
    understood,
  );
  fill(view, h("h1", {}, earlierId ? "Rerun with changes" : "New job"), form);
  if (draft.get(["data", "dataset"])) await data.read(false);
}

// Data that came inline, or whose data set is gone, are stored again.
async function copyOf(id, datasets) {
  const job = await api.get(api.route`jobs/${id}/job`);
  if (!datasets.some((one) => one.id === job.data.dataset)) {
    datasets.unshift(await api.upload(...(await api.dataOf(id))));
    job.data = { ...job.data, csv: undefined, dataset: datasets[0].id };
  }
  return job;
}

function summary(found) {
  const series = found.series.slice(0, 20).map((one) => [one.name, one.rows, one.start, one.end]);
  const columns = found.columns.map((c) => [c.name, c.of, c.error, c.present, c.missing]);
  const groups = ["hidden", "covariates", "estimated", "fixed"].filter((key) => found[key].length);
  return [
    h("h2", {}, `The job can run: ${found.rows} rows in ${found.series.length} series`),
    table(["Series", "Rows", "From", "To"], series),
    table(["Column", "Measures", "Error", "Values", "Missing"], columns),
    hint(groups.map((key) => `${key}: ${found[key].join(", ")}`).join("; ")),
    hint(found.notes.join(" ")),
    warnings(found.warnings),
  ];
}
