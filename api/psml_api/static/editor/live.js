// The data under simulations at the current values, and the equations. They follow every edit.

import * as api from "../api.js";
import { Figure, loadPlotly } from "../chart.js";
import { fill, fromServer, h, hint, warnings } from "../dom.js";
import { typeset } from "./typeset.js";

// Milliseconds after a key, since each new equation must be compiled. A slider does not wait.
const PAUSE = 200;
// Milliseconds for which a picture that is already out of date is still worth waiting.
const PATIENCE = 2000;
const STOPPED = {
  late: "The preview ran out of time, and this is what was ready.",
  replaced: "A preview in another of your tabs took this one's place. Any change asks again.",
};

const tablesOf = (job) => JSON.stringify([job.data, job.covariates]);

export class LivePanel {
  // `job` gives the draft as it stands, and `showFault` puts a fault, or none, beside its cause.
  constructor(form, job, sliders, showFault) {
    Object.assign(this, { form, job, showFault, figure: new Figure("Preview", true) });
    Object.assign(this, { state: hint(), equations: h("div"), warnings: h("div") });
    const parts = [this.figure.element, this.state, sliders, this.equations, this.warnings];
    this.element = h("aside", { "aria-label": "The model and the data" }, parts);
    loadPlotly().catch(() => {});
    addEventListener("hashchange", () => this.abandonIfStale(), { once: true });
  }

  follow(isTyped) {
    typeset(this.form).catch(() => {});
    clearTimeout(this.timer);
    this.element.ariaBusy = "true";
    this.timer = setTimeout(() => this.refresh(), isTyped ? PAUSE : 0);
    this.abandonIfStale();
  }

  // Hanging up ends the service's work too. A quick answer is waited for, or a drag would show
  // nothing until it stopped; and so is the first for a table, which would have to be read again.
  abandonIfStale() {
    const { asking } = this;
    if (!asking) return;
    const isStale = () => {
      const job = this.job();
      const isReading = asking.tables === tablesOf(job) && asking.tables !== this.tablesRead;
      return !this.element.isConnected || (this.asked !== JSON.stringify(job) && !isReading);
    };
    const wait = asking.since + PATIENCE - performance.now();
    setTimeout(() => asking === this.asking && isStale() && asking.controller.abort(), wait);
  }

  // One request at a time, so a drag costs the service no more than it can give.
  async refresh() {
    this.timer = null;
    if (this.isAsking) return;
    this.isAsking = true;
    while (this.element.isConnected && this.asked !== JSON.stringify(this.job())) {
      const job = this.job();
      this.asked = JSON.stringify(job);
      const failed = (error) => ({ chart: this.figure.chart, fault: error });
      const controller = new AbortController();
      this.asking = { controller, since: performance.now(), tables: tablesOf(job) };
      const model = JSON.stringify([job.model, job.dynamics, job.step, job.indices]);
      const path = `page/preview?sketch=${model === this.slowModel}`;
      const found = await api.post(path, job, {}, controller.signal).catch(failed);
      if (found.stopped === "late" && !found.reading) this.slowModel = model;
      this.asking = null;
      if (controller.signal.aborted) this.asked = null;
      else await this.show(found, job);
      if (this.timer) break;
    }
    this.isAsking = false;
    if (this.timer) return;
    this.showFault(this.fault);
    this.element.ariaBusy = "false";
  }

  async show({ chart, equations, fault, stopped, reading, warnings: found = [] }, job) {
    this.fault = job.data && fault;
    let words = fault ? `Not simulated yet. ${fault.message}` : (STOPPED[stopped] ?? "");
    if (stopped === "late") words = `${reading ?? words} The job can still be submitted.`;
    if (!reading) this.tablesRead = tablesOf(job);
    if (!job.data?.dataset) words = "Your data will appear here, under simulations of the model.";
    fill(this.state, words);
    if (equations !== this.markup)
      fill(this.equations, fromServer((this.markup = equations) ?? ""));
    fill(this.warnings, warnings(found.filter(({ code }) => code !== "placeholder")));
    const shape = JSON.stringify([job.data, Object.keys(job.observe ?? {})]);
    if (this.shape !== (this.shape = shape)) this.figure.revision += 1;
    await this.figure.draw(chart ?? null);
  }
}
