// For admins: who has work waiting, and which machines are alive.

import * as api from "./api.js";
import { action, alertBox, fill, h, hint, poll, showIn, table, when } from "./dom.js";

export function adminView(view) {
  const [workers, queue, trouble] = [h("div"), h("div"), alertBox()];
  let shown = null;

  function stop({ user }, number) {
    const cancel = () =>
      confirm(`Cancel every unfinished job of ${user}?`) &&
      api.request("POST", api.route`users/${user}/cancel`);
    return action("Cancel this user's jobs", cancel, showIn(trouble), { id: `stop-${number}` });
  }

  async function refresh() {
    const [hosts, jobs] = await Promise.all(["workers", "queue"].map(api.everything));
    if (shown === (shown = JSON.stringify([hosts, jobs]))) return;
    const machines = hosts.map((one) => [one.host, one.role, one.version, one.processes]);
    fill(
      workers,
      !hosts.some((one) => one.role === "worker") && hint("No worker is alive, so jobs wait."),
      table(["Machine", "Role", "Release", "Processes"], machines),
    );
    const rows = jobs.map((job, number) => [
      job.user,
      job.kind,
      `${job.status} (${job.stage})`,
      `${job.done} of ${job.total}`,
      when(1000 * job.created_at),
      stop(job, number),
    ]);
    const headings = ["User", "Kind", "Status", "Units", "Submitted", "Action"];
    fill(queue, jobs.length ? table(headings, rows) : hint("No job is waiting or running."));
  }

  const title = h("h1", {}, "Queue and workers");
  fill(view, title, h("h2", {}, "Workers"), workers, h("h2", {}, "Queue"), trouble, queue);
  poll(view, 2000, refresh);
}
