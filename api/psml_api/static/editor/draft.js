// The job being edited, and the form controls bound to it. A control is named by its path in the
// job, as the service names the field at fault, so an error can be put beside its cause.

import { fill, h } from "../dom.js";

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
// What is no number is sent as typed, and the service says what is wrong with it.
const numeric = (text) => (NUMBER.test(text) && Number.isFinite(+text) ? +text : text);
const pieces = (text, sign) => text.split(sign).map((piece) => piece.trim());
const joined = (sign) => (value) => [value].flat().join(sign);

function assignments(text) {
  const lines = pieces(text, ";").filter(Boolean);
  const pairs = lines.map((line) => pieces(line, /=(.*)/));
  return Object.fromEntries(pairs.map(([name, value]) => [name, numeric(value ?? "")]));
}

// For each type of control: from text to a value, and back.
const TYPES = {
  text: [String, String],
  number: [numeric, String],
  names: [(text) => text.split(/[\s,]+/).filter(Boolean), joined(", ")],
  texts: [(text) => pieces(text, ";").filter(Boolean), joined("; ")],
  list: [(text) => pieces(text, ";").map(numeric), joined("; ")],
  oneOrList: [
    (text) => (text.includes(";") ? pieces(text, ";").filter(Boolean).map(numeric) : numeric(text)),
    (value) => joined("; ")(value) + (value.length === 1 && Array.isArray(value) ? ";" : ""),
  ],
  assignments: [assignments, (value) => Object.entries(value).map(joined(" = ")).join("; ")],
};

const fieldOf = (path) =>
  path
    .map((key) => (typeof key === "number" ? `[${key}]` : `.${key}`))
    .join("")
    .slice(1);
const within = (inner, outer) =>
  inner === outer || [".", "["].some((c) => inner.startsWith(outer + c));

export class Draft {
  // `notes` holds what the form must remember that is no part of the job.
  constructor(job, notes = {}) {
    Object.assign(this, { job, notes });
  }

  // Only own keys count: a column may be called "constructor" or "__proto__".
  get(path) {
    const own = (node, key) => (node && Object.hasOwn(node, key) ? node[key] : undefined);
    return path.reduce(own, this.job);
  }

  set(path, value) {
    const [parents, key] = [path.slice(0, -1), path.at(-1)];
    if (value === undefined) return void delete this.get(parents)?.[key];
    if (!this.get(parents)) this.set(parents, typeof key === "number" ? [] : {});
    const traits = { value, enumerable: true, writable: true, configurable: true };
    Object.defineProperty(this.get(parents), key, traits);
  }

  input(path, label, type = "text", { then, event = "input", ...options } = {}) {
    const [parse, format] = TYPES[type];
    const value = this.get(path) ?? null;
    const control = h("input", { value: value === null ? "" : format(value), spellcheck: "false" });
    control.addEventListener(event, () => {
      const text = control.value.trim();
      this.set(path, text ? parse(text) : undefined);
      then?.();
    });
    return labelled(control, path, label, options);
  }

  // `choices` are values, or pairs of a value and its words. The value "" leaves the field out.
  select(path, label, choices, { then, ...options } = {}) {
    const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]));
    const value = this.get(path) ?? "";
    if (value !== "" && !pairs.some(([one]) => one === value)) pairs.push([value, String(value)]);
    const control = dropdown(pairs, value, (chosen) => {
      this.set(path, chosen === "" ? undefined : chosen);
      then?.();
    });
    return labelled(control, path, label, options);
  }

  checkbox(path, label, options = {}) {
    const control = h("input", { type: "checkbox", checked: this.get(path) === true });
    control.addEventListener("change", () => this.set(path, control.checked || undefined));
    return labelled(control, path, label, options);
  }

  clearErrors(form) {
    for (const box of form.querySelectorAll(".error")) fill(box);
    for (const control of form.querySelectorAll("[aria-invalid]")) control.ariaInvalid = null;
  }

  // Beside the control that the error names, or else in `otherwise`.
  showError(form, otherwise, error) {
    this.clearErrors(form);
    const [controls, field] = [[...form.querySelectorAll("[data-field]")], error.field ?? ""];
    const control =
      controls.find((one) => one.dataset.field === field) ??
      controls.find((one) => field && within(one.dataset.field, field)) ??
      controls.findLast((one) => within(field, one.dataset.field));
    if (!control) return fill(otherwise, error.message);
    const isExact = control.dataset.field === field;
    fill(
      control.nextElementSibling,
      isExact ? error.message.slice(field.length + 2) : error.message,
    );
    control.closest("details")?.setAttribute("open", "");
    control.ariaInvalid = "true";
    control.focus();
  }
}

export function dropdown(pairs, value, onChoice) {
  const options = pairs.map(([one, words]) => h("option", { selected: one === value }, words));
  const onchange = (event) => onChoice(pairs[event.target.selectedIndex][0]);
  return h("select", { onchange }, options);
}

// A `bare` control stands in a table, whose headings say what its label would.
export function labelled(control, path, label, { bare, long, placeholder, list } = {}) {
  const id = path.map((key) => encodeURIComponent(key)).join("/");
  const attributes = { id, placeholder, list, "data-field": fieldOf(path) };
  Object.assign(attributes, { "aria-describedby": `${id}:error`, "aria-label": bare && label });
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) control.setAttribute(name, value);
  }
  return h(
    "div",
    { class: long ? "field long" : "field" },
    !bare && h("label", { for: id }, label),
    control,
    h("p", { class: "error", id: `${id}:error` }),
  );
}
