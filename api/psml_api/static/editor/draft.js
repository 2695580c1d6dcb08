// The job being edited, and the form controls bound to it. A control is named by its path in the
// job, as the service names the field at fault, so an error can be put beside its cause.

import { fill, h } from "../dom.js";
import { TYPES } from "./types.js";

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
    const text = value === null || typeof value === "string" ? (value ?? "") : format(value);
    const traits = { spellcheck: "false", autocapitalize: "off", "data-type": type };
    const control = ["lines", "columns", "indices", "constants"].includes(type)
      ? h("textarea", { rows: Math.max(text.split("\n").length, 2), ...traits }, text)
      : h("input", { value: text, ...traits });
    // What cannot be read is kept as it was typed, and is refused until it is mended.
    const read = () => {
      const typed = control.value.trim();
      control.setCustomValidity("");
      try {
        return typed ? parse(typed) : undefined;
      } catch (error) {
        control.setCustomValidity(error.message);
        return typed;
      }
    };
    read();
    control.addEventListener(event, () => {
      this.set(path, read());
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

  // What cannot be read into the job at all, as a fault of its field.
  unreadable(form) {
    const control = form.querySelector("[data-field]:invalid");
    const field = control?.dataset.field;
    return control && { field, message: `${field}: ${control.validationMessage}` };
  }

  clearErrors(form) {
    for (const box of form.querySelectorAll(".error")) fill(box);
    for (const control of form.querySelectorAll("[aria-invalid]")) control.ariaInvalid = null;
  }

  // Beside the control that the error names, or else in `otherwise`. One that the user has not
  // asked about leaves the keyboard where it is.
  showError(form, otherwise, error, isAsked = true) {
    this.clearErrors(form);
    const [controls, field] = [[...form.querySelectorAll("[data-field]")], error.field ?? ""];
    const parent = /^(parameters|observe)\..+(?=\.)/.exec(field)?.[0];
    const control =
      controls.find((one) => one.dataset.field === field) ??
      controls.find((one) => field && within(one.dataset.field, field)) ??
      controls.findLast((one) => within(field, one.dataset.field)) ??
      controls.find((one) => parent && within(one.dataset.field, parent));
    if (!control) return fill(otherwise, error.message);
    const isExact = control.dataset.field === field;
    fill(
      control.nextElementSibling,
      isExact ? error.message.slice(field.length + 2) : error.message,
    );
    control.ariaInvalid = "true";
    if (!isAsked) return;
    for (let part = control; (part = part.parentElement.closest("details"));) part.open = true;
    control.focus();
  }
}

export function dropdown(pairs, value, onChoice) {
  const options = pairs.map(([one, words]) => h("option", { selected: one === value }, words));
  const onchange = (event) => onChoice(pairs[event.target.selectedIndex][0]);
  return h("select", { onchange }, options);
}

// A `bare` control stands in a table, whose headings say what its label would.
export function labelled(control, path, label, { bare, long, short, placeholder, list } = {}) {
  const id = path.map((key) => encodeURIComponent(key)).join("/");
  const attributes = { id, placeholder, list, "data-field": fieldOf(path) };
  Object.assign(attributes, {
    "aria-describedby": `${id}:error ${id}:typeset`,
    "aria-label": bare && label,
  });
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) control.setAttribute(name, value);
  }
  return h(
    "div",
    { class: long ? "field long" : short ? "field short" : "field" },
    !bare && h("label", { for: id }, label),
    control,
    h("p", { class: "error", id: `${id}:error` }),
    h("div", { class: "typeset", id: `${id}:typeset` }),
  );
}

export function checkbox(path, label, checked, onChange, options) {
  const onchange = (event) => onChange(event.target.checked);
  return labelled(h("input", { type: "checkbox", checked, onchange }), path, label, options);
}

// A button that changes the job, and says so as typing would.
export function edit(id, label, change) {
  function onclick({ target }) {
    const form = target.closest("form");
    change();
    form.dispatchEvent(new Event("change"));
  }
  return h("button", { type: "button", id, onclick }, label);
}

export const only = (keys, object) =>
  Object.fromEntries(Object.entries(object ?? {}).filter(([key]) => keys.includes(key)));

export const isEmpty = (part) => !Object.keys(part ?? {}).length;
export const unlessEmpty = (part) => (isEmpty(part) ? undefined : part);
