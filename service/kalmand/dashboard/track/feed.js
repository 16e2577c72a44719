// One track's recent past, kept current. An update can skip steps, and a late reading rewrites some, so
// each update only prompts a fetch of the tail of history.

import * as api from "../api.js";
import { total } from "../format.js";
import { service } from "../service.js";
import { quantile } from "../statistics.js";

const PAUSE_MS = 300;
const RETRY_MS = 2000;
/** A subscription starts with the track's state, so this much silence means that there is no such track. */
const ABSENT_MS = 1500;
const FORECASTS = 4;
const PARTICLES = 1000;

/** A prediction may overflow and a cloud may not exist yet. The rest is still worth showing. */
const optional = (promise) => promise.catch((error) => (error.status ? null : Promise.reject(error)));

/**
 * Calls `onData({track, steps, smoothed, forecast, cloud})`, where `track` is the track's document with
 * the fields of its latest update, and `onProblem(text, gone)`.
 */
export class Feed {
  settings = { steps: 300, ahead: 10, paused: false };
  #data = null;
  #update = null;
  #reload = true;
  #wanted = false;
  #busy = false;

  constructor(id, signal, { onData, onProblem }) {
    Object.assign(this, { id, signal, onData, onProblem });
    let absent;
    const subscription = new api.Subscription({ track: id, max_rate: 5 }, {
      onOpen: () => {
        clearTimeout(absent);
        this.#update = null;
        this.#reload = true;
        absent = setTimeout(() => onProblem("There is no such track. It will appear here once it exists.", true), ABSENT_MS);
      },
      onDown: () => clearTimeout(absent),
      onUpdates: (updates) => {
        clearTimeout(absent);
        for (const update of updates) this.#take(update);
      },
    });
    service.addEventListener("back", () => subscription.restart(), { signal });
    document.addEventListener("visibilitychange", () => this.#run(), { signal });
    signal.addEventListener("abort", () => {
      clearTimeout(absent);
      subscription.close();
    });
  }

  set(settings) {
    Object.assign(this.settings, settings);
    this.#reload = this.#wanted = true;
    this.#run();
  }

  #take(update) {
    const deleted = update.event === "deleted";
    if (deleted || (this.#update && total(update.counts) < total(this.#update.counts))) this.#reload = true;
    if (deleted) this.onProblem("This track was deleted. It will appear here if it is created again.", true);
    this.#update = deleted ? null : update;
    this.#wanted = true;
    this.#run();
  }

  async #run() {
    if (this.#busy) return;
    this.#busy = true;
    while (this.#wanted && this.#update && !this.settings.paused && !this.signal.aborted && !document.hidden) {
      const [started, reload] = [performance.now(), this.#reload];
      this.#wanted = this.#reload = false;
      let pause = RETRY_MS;
      try {
        this.#data = await this.#fetch(this.#update, reload ? null : this.#data);
        // A costly track is asked less often, so that a viewer takes a bounded share of the service.
        pause = Math.max(PAUSE_MS, reload ? 0 : 2 * (performance.now() - started));
        const current = this.#update && !this.#reload && !this.signal.aborted;
        if (current) this.onData(this.#data);
      } catch (error) {
        this.#wanted = this.#reload = true;
        if (this.#update && service.live) this.onProblem(error.message, false);
      }
      await new Promise((resolve) => setTimeout(resolve, pause));
    }
    this.#busy = false;
  }

  async #fetch(update, before) {
    const { id, settings } = this;
    const { config, abilities = [] } = before?.track ?? (await api.track(id));
    const track = { ...update, id, config, abilities };
    if (!update.filtered) return { track, steps: [], smoothed: [], forecast: [], cloud: null };
    const from = before?.steps.at(-config.window - 2)?.t;
    const clouded = abilities.includes("particles") && update.status !== "initializing";
    const [newSteps, newSmoothed, cloud] = await Promise.all([
      api.recent(id, settings.steps, { from, readings: true }),
      api.recent(id, settings.steps, { from, kind: "smoothed" }),
      clouded ? optional(api.particles(id, PARTICLES)) : null,
    ]);
    // A full page may not reach back to what is held, and would leave a gap.
    const joined = (old, tail) =>
      from == null || tail.length >= settings.steps ? tail : [...old.filter(({ t }) => t < from), ...tail];
    const oldest = config.retention ? update.filtered.t - config.retention : -Infinity;
    const steps = joined(before?.steps, newSteps).slice(-settings.steps).filter(({ t }) => t >= oldest);
    const lagged = steps.at(-1 - config.lag)?.t;
    const smoothed = joined(before?.smoothed, newSmoothed).filter(({ t }) => t >= steps[0]?.t && t <= lagged);
    return { track, steps, smoothed, cloud, forecast: await this.#forecast(track, steps) };
  }

  async #forecast({ config, status }, steps) {
    if (!steps.length || status === "initializing") return [];
    const recent = steps.slice(-20);
    const gap = quantile(recent.slice(1).map((step, i) => step.t - recent[i].t), 0.5);
    const reach = this.settings.ahead * gap || config.horizon;
    const now = steps.at(-1).t;
    const times = Array.from({ length: FORECASTS }, (_, i) => now + (reach * (i + 1)) / FORECASTS);
    const states = await Promise.all(times.map((t) => optional(api.state(this.id, t))));
    return states.filter((state) => state?.t > now);
  }
}
