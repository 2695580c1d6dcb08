// Step 1: the file, how it was read, and which columns order its rows.

import * as api from "../api.js";
import { alertBox, fill, h, hint, row, table } from "../dom.js";
import { labelled } from "./draft.js";

const DELIMITERS = [
  [",", "comma"],
  [";", "semicolon"],
  ["\t", "tab"],
  [" ", "spaces"],
  ["|", "bar"],
];
const UNITS = ["years", "months", "weeks", "days", "hours", "minutes", "seconds"];
const READING = ["decimal", "delimiter", "encoding", "header_row", "sheet", "missing", "comments"];
const OF_ONE_FILE = [...READING, "date_format"];

export class DataStep {
  // What the service made of the file; null until it has read one.
  preview = null;

  constructor(draft, datasets, changed) {
    Object.assign(this, { draft, datasets, changed });
    Object.assign(this, { source: h("div"), options: h("details"), order: h("div") });
    Object.assign(this, { trouble: alertBox(), shown: h("div", { "aria-live": "polite" }) });
    const legend = h("legend", {}, "1. Data");
    const parts = [this.source, this.trouble, this.shown, this.options, this.order];
    this.element = h("fieldset", {}, legend, parts);
    this.drawSource();
    this.drawOptions();
  }

  drawSource() {
    const file = h("input", { type: "file", onchange: () => this.upload(file.files[0]) });
    const stored = this.datasets.map((one) => [
      one.id,
      `${one.name} (${one.created_at.slice(0, 10)})`,
    ]);
    const options = { long: true, then: () => this.begin() };
    fill(
      this.source,
      row(
        labelled(file, ["file"], "Upload a table: CSV, other text, or xlsx", { long: true }),
        this.draft.select(
          ["data", "dataset"],
          "Or use an earlier one",
          [["", "—"], ...stored],
          options,
        ),
      ),
    );
  }

  drawOptions() {
    const [draft, options] = [this.draft, { then: () => this.read(false) }];
    const typed = (key, label, type) =>
      draft.input(["data", key], label, type, { ...options, event: "change" });
    const choice = (key, label, choices) =>
      draft.select(["data", key], label, [["", "from the file"], ...choices], options);
    this.options.open = OF_ONE_FILE.some((key) => draft.get(["data", key]) !== undefined);
    fill(
      this.options,
      h("summary", {}, "If it was misread"),
      row(
        choice("delimiter", "Between cells", DELIMITERS),
        choice("decimal", "Decimal mark", [
          [".", "point"],
          [",", "comma"],
        ]),
        draft.select(
          ["data", "comments"],
          "Rows that begin with #",
          [
            ["", "are comments"],
            [false, "are data"],
          ],
          options,
        ),
        typed("header_row", "Row of the headings", "number"),
        typed("sheet", "Sheet", "text"),
        typed("encoding", "Encoding", "text"),
        typed("missing", "Codes for missing (a; b)", "texts"),
        draft.input(["data", "date_format"], "Date format", "text", { placeholder: "%d/%m/%Y" }),
      ),
    );
  }

  async upload(file) {
    if (!file) return;
    try {
      const stored = await api.upload(file, file.name);
      this.datasets.unshift(stored);
      this.draft.set(["data", "dataset"], stored.id);
      this.drawSource();
      await this.begin();
    } catch (error) {
      this.draft.showError(this.element, this.trouble, error);
    }
  }

  // What settled one file's doubts would silently change another's values.
  begin() {
    for (const key of OF_ONE_FILE) this.draft.set(["data", key], undefined);
    this.drawOptions();
    return this.read(true);
  }

  async read(isAnotherFile) {
    const [data, turn] = [this.draft.get(["data"]), (this.turn = Symbol())];
    const options = Object.fromEntries(READING.map((key) => [key, data[key]]));
    this.draft.clearErrors(this.element);
    const asked = data.dataset
      ? api.post(api.route`datasets/${data.dataset}/preview`, options)
      : null;
    const found = await asked?.catch((error) =>
      this.draft.showError(this.element, this.trouble, error),
    );
    if (turn !== this.turn) return;
    const isFirstLook = isAnotherFile || (this.wasUnread ?? false);
    [this.preview, this.wasUnread] = [found ?? null, !found];
    if (found && (isFirstLook || (data.time ?? data.dt ?? null) === null)) this.guess(found, data);
    this.draw();
    this.changed(isFirstLook);
  }

  guess({ columns, time, series }, data) {
    if (!columns.includes(data.time)) this.draft.set(["data", "time"], time ?? undefined);
    if (!columns.includes(data.series)) this.draft.set(["data", "series"], series ?? undefined);
  }

  draw() {
    const [draft, found] = [this.draft, this.preview];
    fill(
      this.shown,
      found && [
        hint(`${found.name}: ${found.rows} rows. ${found.notes.join(" ")}`),
        table(found.columns, found.first_rows, "preview"),
      ],
    );
    this.drawOrder();
  }

  drawOrder() {
    const [draft, found] = [this.draft, this.preview];
    const then = () => {
      this.drawOrder();
      this.changed(false);
    };
    const column = (key, label, none) =>
      draft.select(["data", key], label, [["", none], ...found.columns.filter(Boolean)], { then });
    fill(
      this.order,
      found &&
        row(
          column("time", "Time column", "none: rows are evenly spaced"),
          draft.get(["data", "time"])
            ? draft.select(["data", "time_unit"], "Unit, if they are dates", [["", "—"], ...UNITS])
            : draft.input(["data", "dt"], "Time between rows", "number"),
          column("series", "Series column", "none: one series"),
          draft.input(["data", "start"], "Start time", "number", {
            placeholder: "the first row",
          }),
          draft.select(["data", "interpolation"], "Covariates between rows", [
            ["", "are held"],
            ["linear", "change linearly"],
          ]),
        ),
    );
  }

  finished() {
    const { dt, time_unit, ...others } = this.draft.get(["data"]);
    return others.time ? { ...others, time_unit } : { ...others, dt };
  }
}
