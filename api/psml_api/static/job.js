// One job: its progress while it runs, and then its report and downloads.

import * as api from "./api.js";
import { drawCharts } from "./chart.js";
import {
  action,
  alertBox,
  fill,
  folded,
  fromServer,
  h,
  hint,
  poll,
  row,
  save,
  showIn,
} from "./dom.js";
import { Draft } from "./editor/draft.js";
import { forecastFields, profileFields } from "./editor/settings.js";

const FEWEST_DRAWN = 4;
const SERIES_IN_A_PAGE = 12;

export async function jobView(view, id) {
  const path = api.route`jobs/${id}`;
  const first = await api.get(path);
  const [status, left] = [h("span", { role: "status" }), h("span")];
  const [bar, outcome, trouble] = [
    h("progress", { "aria-label": "Progress" }),
    h("div"),
    alertBox(),
  ];
  const [failed, tools] = [showIn(trouble), h("div", { class: "contents" })];
  const cancel = action("Cancel job", () => api.post(`${path}/cancel`), failed);
  const rerun = action("Rerun with changes", () => (location.hash = `#new/${id}`), failed);

  async function remove() {
    if (!confirm("Delete this job and its result for good?")) return;
    await api.request("DELETE", path);
    location.hash = "#jobs";
  }

  async function refresh() {
    const job = await api.get(path);
    const { done, total, stage, stage_seconds_left: seconds } = job.progress;
    const words = job.status === "running" ? `running (${stage})` : job.status;
    if (status.textContent !== words) fill(status, words);
    Object.assign(bar, { max: total, value: done });
    fill(
      left,
      `, ${done} of ${total}`,
      seconds >= 1 && `; about ${duration(seconds)} left in this stage`,
      job.progress.cpu_seconds_left &&
        `; ${duration(job.progress.cpu_seconds_left)} of CPU time in all`,
      job.progress.best_loglik && `; best log-likelihood ${job.progress.best_loglik.toFixed(1)}`,
    );
    if (["queued", "running"].includes(job.status)) return false;
    if (document.activeElement === cancel) rerun.focus();
    for (const element of [cancel, bar, left]) element.remove();
    if (job.error) fill(outcome, h("p", { class: "warning serious" }, job.error));
    if (job.status === "succeeded") await showResult(outcome, tools, job, failed);
    return true;
  }

  fill(
    view,
    h("h1", {}, first.name || `Job ${id}`),
    h(
      "p",
      { class: "hint" },
      [first.kind, first.model, first.data, ""].filter((x) => x !== null).join(" · "),
      status,
      left,
    ),
    bar,
    h("div", { class: "row tools" }, cancel, rerun, action("Delete job", remove, failed), tools),
    trouble,
    outcome,
  );
  poll(view, 700, refresh);
}

function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

async function showResult(outcome, tools, job, failed) {
  const path = api.route`jobs/${job.id}`;
  const download = (label, route, name) =>
    action(label, async () => save(await api.blob(`${path}/${route}`), name), failed);
  const csv = (name, route) => download(`${name} (CSV)`, route, `${name}-${job.id}.csv`);
  let choice = null;

  async function draw(series) {
    const query = new URLSearchParams(series.map((name) => ["series", name]));
    const found = await api.get(`page/${path}?${query}`);
    fill(outcome, fromServer(found.markup));
    choice ??= seriesChoice(found.series, (chosen) => draw(chosen).catch(failed));
    if (choice) outcome.querySelector("figure")?.before(choice);
    drawCharts(outcome, found.charts);
    for (const place of outcome.querySelectorAll("[data-step]")) {
      const [{ label, changes }, trouble] = [JSON.parse(place.dataset.step), alertBox()];
      fill(
        place,
        action(label, () => takeStep(job, changes), showIn(trouble)),
        trouble,
      );
    }
    return found;
  }

  fill(outcome, hint("Drawing the report…"));
  const { tables, tidy } = await draw([]);
  fill(
    tools,
    folded(
      "Download",
      false,
      row(
        download("report (HTML)", "report", `report-${job.id}.html`),
        download("result (JSON)", "result", `result-${job.id}.json`),
        tables.map((name) => csv(name, `tables/${name}`)),
        tidy.map((name) => csv(`${name}-tidy`, `tables/${name}?tidy=true`)),
        job.kind === "bootstrap" && csv("replicates", "replicates"),
      ),
    ),
    ["fit", "bootstrap"].includes(job.kind) && continuations(job, path),
  );
}

// What a warning advises, as a new job. A profile goes on from the fit, where it can.
async function takeStep(job, changes) {
  const { kind, profile = {}, bootstrap, ...others } = changes;
  const goesOn = kind === "profile" && ["fit", "bootstrap"].includes(job.kind);
  let queued = null;
  if (goesOn && !Object.keys(others).length) {
    // One from an earlier release cannot, and starts afresh.
    const unless = (error) => (error.status === 409 ? null : Promise.reject(error));
    queued = await api.post(api.route`jobs/${job.id}/profile`, profile).catch(unless);
  }
  if (!queued) {
    const earlier = await api.copyOf(job.id, await api.everything("datasets"));
    queued = await api.post("jobs", patched(earlier, changes));
  }
  location.hash = `#job/${queued.id}`;
}

// A JSON merge patch.
function patched(value, changes) {
  if (changes === null || typeof changes !== "object" || Array.isArray(changes)) return changes;
  const found = new Map(Object.entries(value ?? {}));
  for (const [key, change] of Object.entries(changes)) {
    if (change === null) found.delete(key);
    else found.set(key, patched(found.get(key), change));
  }
  return Object.fromEntries(found);
}

// A report draws only the first of many series.
function seriesChoice(names, draw) {
  if (names.length <= FEWEST_DRAWN) return null;
  const pages = [];
  while (names.length) pages.push(names.splice(0, SERIES_IN_A_PAGE));
  const choice = h(
    "select",
    {},
    h("option", { value: "" }, "the first ones"),
    pages.map((page, i) => h("option", { value: i }, `${page[0]} to ${page.at(-1)}`)),
  );
  choice.addEventListener("change", () => draw(pages[choice.value] ?? []));
  return row(h("label", {}, "Series to draw", choice));
}

function continuations(job, path) {
  const [draft, trouble] = [new Draft({ profile: {}, forecast: {} }), alertBox()];
  const failed = (error) => draft.showError(form, trouble, error);
  const start = (label, route, body) => {
    const queue = async () => {
      if (draft.unreadable(form)) throw draft.unreadable(form);
      location.hash = `#job/${(await api.post(`${path}/${route}`, body())).id}`;
    };
    return action(label, queue, failed);
  };
  const form = h(
    "details",
    {},
    h("summary", {}, "Go on from this fit"),
    row(
      profileFields(draft),
      start("Profile", "profile", () => draft.get(["profile"])),
    ),
    row(
      forecastFields(draft),
      start("Forecast", "forecast", () => draft.get(["forecast"])),
    ),
    job.kind === "bootstrap" &&
      row(
        draft.input(["replicates"], "Replicates in all", "number"),
        start("Extend", "extend", () => ({ replicates: draft.get(["replicates"]) })),
      ),
    trouble,
  );
  return form;
}
