// A table of the job: its file, how that was read, and which columns order its rows.

import * as api from "../api.js";
import { alertBox, fill, folded, h, hint, row, table, when } from "../dom.js";
import { checkbox, dropdown, labelled } from "./draft.js";

const DELIMITERS = [
  [",", "comma"],
  [";", "semicolon"],
  ["\t", "tab"],
  [" ", "spaces"],
  ["|", "bar"],
];
const UNITS = ["years", "months", "weeks", "days", "hours", "minutes", "seconds"];
const READING = ["decimal", "delimiter", "encoding", "header_row", "sheet", "missing", "comments"];
const OF_ONE_FILE = [...READING, "date_format", "start", "interpolation"];
const RESHAPING = ["where", "columns", "pivot", "nonmem"];
const BETWEEN_ROWS = [
  ["constant", "are held"],
  ["linear", "change linearly"],
  ["each", "differ by column"],
];

export class TableStep {
  // What the service made of the file; null until it has read one.
  preview = null;

  // Gives the model's states, once there is a model.
  states = () => [];

  // `key` is "data" or "covariates". `changed` is told whether the columns are new.
  constructor(draft, key, datasets, changed) {
    Object.assign(this, { draft, key, datasets, changed });
    Object.assign(this, { source: h("div"), order: h("div"), options: h("div"), shown: h("div") });
    Object.assign(this, { trouble: alertBox(), found: h("div", { "aria-live": "polite" }) });
    this.more = folded("Its first rows, and how it is read", false, this.shown, this.options);
    Object.assign(this, { doses: h("div"), shape: h("div") });
    this.reshaping = folded("Rows to keep, columns to make, labels to spread", false, this.shape);
    const parts = [this.source, this.trouble, this.found, this.order, this.doses];
    this.element = h("div", {}, parts, this.reshaping, this.more);
    this.drawSource();
    this.draw();
  }

  get spec() {
    return this.draft.get([this.key]) ?? {};
  }

  get columns() {
    return [...(this.preview?.columns.filter(Boolean) ?? []), ...(this.preview?.spread ?? [])];
  }

  // The covariate table's controls must not share the data's names.
  named(label) {
    return this.key === "data" ? label : `${label} (second table)`;
  }

  drawSource() {
    const file = h("input", { type: "file", onchange: () => this.upload(file.files[0]) });
    const stored = this.datasets.map((one) => [one.id, `${one.name} (${when(one.created_at)})`]);
    const awaited = this.draft.notes.awaited?.[this.key];
    const upload = this.key === "data" ? "Upload a table: CSV, other text, or xlsx" : "Upload it";
    fill(
      this.source,
      awaited &&
        h("p", { class: "warning" }, `This job reads ${awaited}. Upload it, or choose it.`),
      row(
        labelled(file, [`${this.key} file`], upload, { long: true }),
        this.draft.select(
          [this.key, "dataset"],
          this.named("Or use an earlier one"),
          [["", "—"], ...stored],
          {
            then: () => this.begin(),
          },
        ),
      ),
    );
  }

  async upload(file) {
    if (!file) return;
    try {
      const stored = await api.upload(file, file.name);
      // Bytes that were stored before keep their first name on the service.
      const place = this.datasets.findIndex((one) => one.id === stored.id);
      this.datasets.splice(Math.max(place, 0), place < 0 ? 0 : 1, { ...stored, name: file.name });
      this.draft.set([this.key, "dataset"], stored.id);
      await this.begin();
    } catch (error) {
      this.draft.showError(this.element, this.trouble, error);
    }
  }

  // What settled one file's doubts would silently change another's values.
  begin() {
    const isAwaited = Boolean(this.draft.notes.awaited?.[this.key]);
    delete this.draft.notes.awaited?.[this.key];
    for (const key of isAwaited ? [] : [...OF_ONE_FILE, ...RESHAPING])
      this.draft.set([this.key, key], undefined);
    this.drawSource();
    return this.read(!isAwaited);
  }

  async read(isAnotherFile) {
    const [spec, turn] = [this.spec, (this.turn = Symbol())];
    const keys = [...OF_ONE_FILE, ...RESHAPING, ...(spec.pivot ? ["time", "series"] : [])];
    const options = Object.fromEntries(keys.map((key) => [key, spec[key]]));
    let [found, refusal] = [null, null];
    try {
      if (spec.dataset)
        found = await api.post(api.route`datasets/${spec.dataset}/preview`, options);
    } catch (error) {
      refusal = error;
    }
    if (turn !== this.turn) return;
    const isFirstLook = isAnotherFile || (this.wasUnread ?? false);
    [this.preview, this.wasUnread] = [found, refusal !== null && isFirstLook];
    if (found && isFirstLook) this.guess(found);
    this.draw(refusal);
    this.draft.clearErrors(this.element);
    if (refusal) this.draft.showError(this.element, this.trouble, refusal);
    await this.changed(isFirstLook && found !== null);
  }

  guess({ columns, time, time_unit, series }) {
    const set = (key, value) => this.draft.set([this.key, key], value ?? undefined);
    if (!columns.includes(this.spec.series)) set("series", series);
    if (!columns.includes(this.spec.time)) set("time", time);
    if (this.spec.time === time && (!time_unit || !this.spec.time_unit))
      set("time_unit", time_unit);
    // The data's unit is the table's too.
    if (this.key === "covariates" && this.draft.get(["data", "time_unit"])) set("time_unit", null);
  }

  draw(isRefused) {
    const found = this.preview;
    this.more.hidden = !this.spec.dataset;
    this.more.open ||= OF_ONE_FILE.some((key) => key in this.spec) || Boolean(isRefused);
    fill(this.found, found && hint(`${found.name}: ${found.rows} rows. ${found.notes.join(" ")}`));
    fill(this.shown, found && table(found.columns, found.first_rows, "preview"));
    this.reshaping.hidden = !this.spec.dataset;
    this.reshaping.open ||= ["where", "columns", "pivot"].some((key) => key in this.spec);
    this.drawOrder();
    this.drawDoses();
    this.drawShape();
    this.drawOptions();
  }

  drawShape() {
    const [draft, key, then] = [this.draft, this.key, () => this.read(false)];
    const typed = (field, label, type, placeholder) =>
      draft.input([key, field], this.named(label), type, {
        then,
        event: "change",
        long: true,
        placeholder,
      });
    const labels = [["", "none"], ...(this.preview?.columns.filter(Boolean) ?? [])];
    fill(
      this.shape,
      row(typed("where", "Keep the rows where", "text", 'site == "North" & year >= 1990')),
      row(typed("columns", "Make columns, one on a line", "columns", "X = log(Close)")),
      row(draft.select([key, "pivot"], this.named("Spread by the labels of"), labels, { then })),
    );
  }

  drawDoses() {
    const [draft, path, { nonmem }] = [this.draft, [this.key, "nonmem"], this.spec];
    const onChange = (isOn) => {
      draft.set(path, isOn ? { compartments: this.states() } : undefined);
      this.read(false);
    };
    const input = (key, label, type, options) => draft.input([...path, key], label, type, options);
    const hasItems = this.preview?.columns.some((one) => /^(amt|evid|mdv)$/i.test(one));
    fill(
      this.doses,
      this.key === "data" &&
        (nonmem || hasItems) &&
        row(checkbox(path, "It is a NONMEM data set", Boolean(nonmem), onChange, { long: true })),
      nonmem &&
        row(
          input("compartments", "States that CMT numbers", "names"),
          input("bioavailability", "Bioavailability", "assignments", { placeholder: "depot = F" }),
          input("lag", "Lag of doses", "assignments", { placeholder: "depot = tlag" }),
        ),
    );
  }

  drawOrder() {
    const [draft, key, then] = [this.draft, this.key, () => this.drawOrder()];
    const [own, { nonmem }] = [this.preview?.columns.filter(Boolean) ?? [], this.spec];
    const column = (field, label, none) =>
      draft.select([key, field], this.named(label), [["", none], ...own], { then });
    const isDated =
      this.preview?.dated || this.spec.time_unit || this.spec.time !== this.preview?.time;
    fill(
      this.order,
      this.preview &&
        row(
          column("time", "Time column", nonmem ? "as NONMEM: TIME" : "none: even rows"),
          !this.spec.time &&
            !nonmem &&
            draft.input([key, "dt"], this.named("Time between rows"), "number"),
          this.spec.time &&
            isDated &&
            draft.select([key, "time_unit"], this.named("Dates count in"), [["", "—"], ...UNITS]),
          column("series", "Series column", nonmem ? "as NONMEM: ID" : "none: one series"),
        ),
    );
  }

  drawOptions() {
    const [draft, key, options] = [this.draft, this.key, { then: () => this.read(false) }];
    const typed = (field, label, type, placeholder) =>
      draft.input([key, field], this.named(label), type, {
        ...options,
        event: "change",
        placeholder,
      });
    const choice = (field, label, choices, usual = "from the file") =>
      draft.select([key, field], this.named(label), [["", usual], ...choices], options);
    const marks = [
      [".", "point"],
      [",", "comma"],
    ];
    fill(
      this.options,
      row(
        key === "data" &&
          draft.input([key, "start"], "The model starts at", "number", {
            placeholder: "the first row",
          }),
        this.interpolation(),
      ),
      row(
        choice("delimiter", "Between cells", DELIMITERS),
        choice("decimal", "Decimal mark", marks),
        choice("comments", "Rows that begin with #", [[false, "are data"]], "are comments"),
        typed("header_row", "Row of the headings", "number"),
        typed("sheet", "Sheet", "text"),
        typed("encoding", "Encoding", "text"),
        typed("missing", "Codes for missing (a; b)", "texts"),
        typed("date_format", "Date format", "text", "%d/%m/%Y"),
      ),
    );
  }

  interpolation() {
    const [path, given] = [[this.key, "interpolation"], this.spec.interpolation ?? "constant"];
    const isByColumn = typeof given === "object";
    const control = dropdown(BETWEEN_ROWS, isByColumn ? "each" : given, (how) => {
      this.draft.set(path, how === "each" ? {} : how);
      this.drawOptions();
    });
    const box = (column) =>
      checkbox(
        [...path, column],
        `${column} changes linearly`,
        this.draft.get([...path, column]) === "linear",
        (isLinear) => this.draft.set([...path, column], isLinear ? "linear" : undefined),
      );
    return [
      labelled(control, path, this.named("Inputs between rows")),
      isByColumn && this.preview?.numeric.filter((column) => column !== this.spec.time).map(box),
    ];
  }

  finished() {
    const { dt, time_unit, ...others } = this.spec;
    if (!others.dataset && !this.draft.notes.awaited?.[this.key]) return undefined;
    return others.time || others.nonmem ? { ...others, time_unit } : { ...others, dt };
  }
}
