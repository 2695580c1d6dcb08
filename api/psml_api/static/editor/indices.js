// Indices and constants: a written model's own, and those with which a job overrides any model's.

import { fill, folded, h, hint, row } from "../dom.js";
import { Draft, edit, labelled } from "./draft.js";
import { baseOf, isGeneral } from "./subscripts.js";
import { TABLE } from "./types.js";

const PARTS = {
  indices: "a = child, adult, senior\nb = a\nk = 5",
  constants: `N[a] = [2000, 5000, 3000]\nC[a, b] = ${TABLE}`,
};
const WORDS =
  "S[a] stands for one name for each label of a, and sum(b, …) adds over b. " +
  `A constant that is "${TABLE}" comes from a CSV file, with labels in its first column.`;

// Text that could not be read stays in the job as it was typed.
const readable = (part) => (typeof part === "object" && part) || {};
const isTable = (value) => typeof value === "object" && !Array.isArray(value);

export class IndexStep {
  constructor(draft, model, changed) {
    Object.assign(this, { draft, model, changed, body: h("div") });
    this.element = folded("Indices and constants: ages, stages, patches", false, this.body);
  }

  // The model's, as the job overrides them.
  merged(key) {
    const [own, given] = [this.model.spec[key], this.draft.get([key])].map(readable);
    const isWhole = (name) => key === "indices" || isGeneral(name, this.merged("indices"));
    const replaced = Object.keys(given).filter(isWhole).map(baseOf);
    const kept = Object.entries(own).filter(([name]) => !replaced.includes(baseOf(name)));
    return { ...Object.fromEntries(key === "indices" ? Object.entries(own) : kept), ...given };
  }

  // Names such as I[child], for which the user has asked for rows of their own.
  get singledOut() {
    return this.draft.notes.singledOut ?? [];
  }

  draw() {
    const { draft, model } = this;
    const isUsed = Object.keys(PARTS).some((key) => model.spec[key] || draft.get([key]));
    this.element.hidden = !isUsed && !model.isOwn;
    this.element.open ||= isUsed;
    const part = (key) => [
      model.isOwn && this.part(["model", key], `The model's ${key}`),
      (draft.get([key]) || (!model.isOwn && !model.spec[key])) &&
        this.part([key], `The job's ${key}`),
      !model.isOwn && model.spec[key] && !draft.get([key]) && this.overriding(key),
    ];
    const single = new Draft(draft.notes).input(
      ["singledOut"],
      "Labels that need a drift, a start or a value of their own",
      "names",
      { then: this.changed, placeholder: "E[1], I[child], beta[child]", long: true },
    );
    fill(this.body, hint(WORDS), Object.keys(PARTS).map(part), row(single));
  }

  overriding(key) {
    const copy = () => {
      this.draft.set([key], structuredClone(this.model.spec[key]));
      this.draw();
    };
    const names = Object.keys(this.model.spec[key]).join(", ");
    return hint(
      `The model has the ${key} ${names}. `,
      edit(`own-${key}`, `Change the ${key}`, copy),
    );
  }

  part(path, label) {
    const [key, files, { draft }] = [path.at(-1), h("div"), this];
    // A table is kept by its name, so that a slip in typing, or a new subscript, does not lose it.
    const tables = new Map();
    const drawFiles = () => {
      const entries = key === "constants" ? Object.entries(readable(draft.get(path))) : [];
      for (const [name, value] of entries) {
        if (value === TABLE) draft.set([...path, name], tables.get(baseOf(name)) ?? {});
        if (isTable(draft.get([...path, name])))
          tables.set(baseOf(name), draft.get([...path, name]));
      }
      const names = entries.map(([name]) => name).filter((x) => isTable(draft.get([...path, x])));
      fill(
        files,
        names.map((name) => this.table([...path, name], drawFiles)),
      );
    };
    const then = () => {
      drawFiles();
      this.changed();
    };
    const options = { then, placeholder: PARTS[key], long: true };
    const control = draft.input(path, `${label}, one on each line`, key, options);
    drawFiles();
    return [row(control), files];
  }

  table(path, redraw) {
    const [name, spec] = [path.at(-1), this.draft.get(path)];
    const onchange = async ({ target }) => {
      if (!target.files.length) return;
      spec.csv = await target.files[0].text();
      delete spec.path;
      this.draft.notes.isEdited = true;
      redraw();
      this.changed();
    };
    const file = h("input", { type: "file", accept: ".csv,.tsv,.txt", onchange });
    const rows = spec.csv?.trim().split(/\r\n?|\n/).length - 1;
    const awaited = spec.path && `This job reads ${spec.path.split(/[\\/]/).at(-1)}. Upload it.`;
    return [
      awaited && h("p", { class: "warning" }, awaited),
      row(
        labelled(file, path, `Table of ${name}`, { long: true }),
        !name.includes(",") &&
          this.draft.input([...path, "column"], `Column of ${name}`, "text", {
            placeholder: "the only one",
          }),
      ),
      spec.csv && hint(`${name} has a table of ${rows} rows.`),
    ];
  }
}
