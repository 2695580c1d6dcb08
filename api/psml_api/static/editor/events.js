// Doses, harvests and resets: changes of the states at an instant.

import { fill, folded, h, hint, row } from "../dom.js";
import { edit, isEmpty } from "./draft.js";

export class EventStep {
  // `columns` gives those of both tables.
  constructor(draft, model, columns) {
    Object.assign(this, { draft, model, columns, list: h("div") });
    this.element = folded("Doses, harvests and other events", false, this.list);
  }

  // Without any of its own, a job has its model's; but a NONMEM data set's rows give the doses.
  get events() {
    const applies = ({ when }) => !when || !this.draft.get(["data", "nonmem"]);
    return this.draft.get(["events"]) ?? this.model.named?.events?.filter(applies) ?? [];
  }

  draw() {
    const { draft, events } = this;
    const changing = (change) => () => {
      draft.set(["events"], structuredClone(events));
      change(draft.get(["events"]));
      this.draw();
    };
    this.element.open ||= events.length > 0;
    if (events.length && !draft.get(["events"])) {
      const own = edit(
        "own-events",
        "Change them",
        changing(() => {}),
      );
      return fill(this.list, hint("The model has events of its own. ", own));
    }
    const rows = events.map((_, i) =>
      this.event(
        i,
        edit(
          `drop-event-${events.length - i}`,
          "Remove",
          changing((all) => all.splice(i, 1)),
        ),
      ),
    );
    fill(
      this.list,
      rows,
      row(
        edit(
          "add-event",
          "Add an event",
          changing((all) => all.push({})),
        ),
      ),
    );
  }

  event(i, remove) {
    const [draft, path] = [this.draft, (key) => ["events", i, key]];
    const input = (key, label, type, options) =>
      draft.input(path(key), `${label} (event ${i + 1})`, type, options);
    const triggers = this.columns().map((column) => [column, `in each row with a ${column}`]);
    const then = () => {
      for (const key of ["at", "every"]) draft.set(path(key), undefined);
      this.draw();
    };
    return h(
      "div",
      { class: "item" },
      row(
        draft.select(
          path("when"),
          `Event ${i + 1} happens`,
          [["", "at given times"], ...triggers],
          { then },
        ),
        !draft.get(path("when")) && [
          input("at", "Times", "formulas", { placeholder: "5; 10" }),
          input("every", "Repeated every", "formula", { placeholder: "never" }),
        ],
        input("lag", "Delay", "formula", { placeholder: "none" }),
      ),
      row(
        input("change", "It adds", "assignments", { placeholder: "N = -h*N" }),
        input("set", "Or it sets", "assignments", { placeholder: "C = 0" }),
        (!isEmpty(this.model.indices) || draft.get(path("where"))) &&
          input("where", "For the labels where", "formula", { placeholder: "all" }),
        remove,
      ),
    );
  }
}
