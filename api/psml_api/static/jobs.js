// The list of your jobs, and the comparison of those that are ticked.

import * as api from "./api.js";
import { action, alertBox, fill, h, hint, poll, row, table, warnings, when } from "./dom.js";

const PAGE = 50;

export function jobsView(view) {
  const [list, ranking, trouble] = [h("div"), h("div", { "aria-live": "polite" }), alertBox()];
  const search = h("input", { id: "search", type: "search", maxlength: 200 });
  const ticked = new Set();
  let offset = 0;
  let shown = null;

  async function refresh() {
    const query = () => api.route`jobs?limit=${PAGE + 1}&offset=${offset}&name=${search.value}`;
    const asked = query();
    const { items } = await api.get(asked);
    if (asked !== query() || shown === (shown = JSON.stringify(items))) return;
    fill(
      list,
      items.length
        ? table(["Compare", "Name", "Kind", "Status", "Submitted"], items.slice(0, PAGE).map(cells))
        : hint("No jobs here. ", h("a", { href: "#new" }, "Start one.")),
      row(offset > 0 && turn("Newer", -PAGE), items.length > PAGE && turn("Older", PAGE)),
    );
  }

  function cells(job) {
    const name = job.name || job.id;
    const box = h("input", {
      type: "checkbox",
      id: `tick-${job.id}`,
      "aria-label": `Compare ${name}`,
      checked: ticked.has(job.id),
      onchange: () => (box.checked ? ticked.add(job.id) : ticked.delete(job.id)),
    });
    const { done, total } = job.progress;
    return [
      job.status === "succeeded" && box,
      h("a", { id: `open-${job.id}`, href: `#job/${job.id}` }, name),
      job.kind,
      job.status === "running" ? `running, ${done} of ${total}` : job.status,
      when(job.created_at),
    ];
  }

  function refused(error) {
    fill(ranking);
    fill(trouble, error.message);
  }

  const moveTo = (place) => ((offset = place), refresh());
  const turn = (label, by) => action(label, () => moveTo(offset + by), refused, { id: label });

  async function compare() {
    if (ticked.size < 2) throw new Error("Tick two or more finished fits.");
    const query = new URLSearchParams([...ticked].map((id) => ["job", id]));
    const found = await api.get(`comparison?${query}`);
    const keys = ["loglik", "delta_aic", "weight", "delta_bic", "delta_se"];
    const rows = found.fits.map((f) => [
      f.name,
      f.parameters,
      ...keys.map((k) => f[k]?.toFixed(2)),
    ]);
    const headings = ["Log-likelihood", "ΔAIC", "Weight", "ΔBIC", "Monte Carlo error"];
    fill(trouble);
    fill(ranking, table(["Fit", "Parameters", ...headings], rows), warnings(found.warnings));
  }

  search.addEventListener("input", () => moveTo(0).catch(refused));
  const label = h("label", { for: "search" }, "Name contains");
  fill(
    view,
    h("h1", {}, "Jobs"),
    row(
      h("div", { class: "field" }, label, search),
      action("Compare ticked fits", compare, refused),
    ),
    trouble,
    ranking,
    list,
  );
  poll(view, 2000, refresh);
}
