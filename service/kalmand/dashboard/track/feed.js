// One track's history, kept current. An update can skip steps, and a late reading rewrites some, so
// each update only prompts a fetch.

import * as api from "../api.js";
import { total } from "../format.js";
import { service } from "../service.js";
import { quantile } from "../statistics.js";
import { following, isLong, smoothedOver, width, within } from "./steps.js";

const PAUSE_MS = { live: 300, asked: 60, retry: 2000, outline: 10000 };
/** A subscription starts with the track's state, so this much silence means that there is no such track. */
const ABSENT_MS = 1500;
const FORECASTS = 4;
const PARTICLES = 1000;
const OPENING_STEPS = 1000;
const NOTHING = { steps: [], smoothed: [], forecast: [], cloud: null, bucket: null };

/** A prediction may overflow and a cloud may not exist yet. The rest is still worth showing. */
const optional = (promise) => promise.catch((error) => (error.status ? null : Promise.reject(error)));
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * Calls `onData({track, steps, smoothed, bucket, forecast, cloud, outline})` and `onProblem(text, gone)`.
 * `track` is the track's document with the fields of its latest update, `bucket` says whether the steps
 * are thinned, and `outline` is the whole track, thinned.
 */
export class Feed {
  /** `steps` is how many of the newest are shown, or 0 for all, unless there is a `range`. */
  settings = { steps: null, range: null, ahead: 10, paused: false };
  #data = null;
  #update = null;
  #document = null;
  #outline = { steps: [], count: null, busy: false };
  #reload = true;
  #wanted = false;
  #busy = false;
  #smoothing = false;

  constructor(id, signal, { onData, onProblem }) {
    Object.assign(this, { id, signal, onData, onProblem });
    let absent;
    const subscription = new api.Subscription({ track: id, max_rate: 5 }, {
      onOpen: () => {
        clearTimeout(absent);
        this.#update = null;
        this.#forget();
        absent = setTimeout(() => onProblem("There is no such track. It will appear here once it exists.", true), ABSENT_MS);
      },
      onDown: () => clearTimeout(absent),
      onUpdates: (updates) => {
        clearTimeout(absent);
        for (const update of updates) this.#take(update);
      },
    });
    subscription.restart();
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

  /** For when the config may have changed, and the history with it. */
  renew() {
    this.#forget();
    this.set({});
  }

  #forget() {
    this.#document = null;
    this.#outline = { steps: [], count: null, busy: false };
    this.#reload = true;
  }

  #take(update) {
    const [deleted, before] = [update.event === "deleted", this.#update?.counts];
    const changed = update.event === "status" && update.status !== "lost";
    if (deleted || changed || (before && total(update.counts) < total(before))) this.#forget();
    else if (update.counts.backfilled > before?.backfilled) this.#reload = true;
    if (deleted) this.onProblem("This track was deleted. It will appear here if it is created again.", true);
    this.#update = deleted ? null : update;
    this.#wanted = true;
    this.#run();
  }

  get #shown() {
    return this.#update && !this.signal.aborted && !document.hidden;
  }

  async #run() {
    if (this.#busy) return;
    this.#busy = true;
    while (this.#wanted && this.#shown && (this.#reload || !this.settings.paused)) {
      const [started, reload] = [performance.now(), this.#reload];
      this.#wanted = this.#reload = false;
      let pause = PAUSE_MS.retry;
      try {
        const data = await this.#fetch(this.#update, reload ? null : this.#data);
        // A costly track is asked less often, so that a viewer takes a bounded share of the service.
        pause = reload ? PAUSE_MS.asked : Math.max(PAUSE_MS.live, 2 * (performance.now() - started));
        if (this.#document && this.#shown) this.#publish(data);
      } catch (error) {
        this.#wanted = this.#reload = true;
        if (this.#update && service.live) this.onProblem(error.message, false);
      }
      await sleep(pause);
    }
    this.#busy = false;
  }

  #publish(data) {
    this.#data = data;
    if (!data.range && data.count === 0) Object.assign(this.#outline, { steps: data.steps, count: total(data.track.counts) });
    this.onData({ ...data, outline: this.#outline.steps });
    if (!data.steps.length) return;
    this.#renewOutline();
    this.#smooth();
  }

  async #fetch(update, held) {
    const { id, settings } = this;
    const { config, abilities } = (this.#document ??= await api.track(id));
    const track = { ...update, id, config, abilities };
    if (!update.filtered) return { ...NOTHING, track };
    settings.steps ??= isLong(track) ? OPENING_STEPS : 0;
    const { range, steps: count } = settings;
    if (range) {
      const settled = held?.steps.at(-1)?.t > range[1] && update.counts.reordered === held.track.counts.reordered;
      if (settled) return { ...held, track };
      const found = await within(track, range);
      const smoothed = isLong(track) || !found.steps.length ? [] : await smoothedOver(track, found.steps);
      return { ...NOTHING, ...found, smoothed, track, range, unsmoothed: isLong(track) && !found.bucket };
    }
    const clouded = abilities.includes("particles") && update.status !== "initializing";
    const [found, cloud] = await Promise.all([following(track, count, held), clouded ? optional(api.particles(id, PARTICLES)) : null]);
    return { ...found, track, count, cloud, forecast: await this.#forecast(track, found.steps) };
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

  /** Like the next, it runs beside the charts' own requests, so that it holds none of them up. */
  async #renewOutline() {
    const [outline, count] = [this.#outline, total(this.#data.track.counts)];
    if (outline.busy || outline.count === count) return;
    Object.assign(outline, { busy: true, count });
    const page = await api.history(this.id, { width: width(), readings: true }).catch(() => null);
    Object.assign(outline, page ? { steps: page.items } : { count: null });
    const current = () => outline === this.#outline && this.#shown;
    if (current()) this.#publish(this.#data);
    await sleep(PAUSE_MS.outline);
    outline.busy = false;
    if (current()) this.#renewOutline();
  }

  async #smooth() {
    const { track, steps, unsmoothed } = this.#data;
    if (this.#smoothing || !unsmoothed) return;
    this.#smoothing = true;
    const smoothed = await smoothedOver(track, steps).catch(() => []);
    this.#smoothing = false;
    if (!this.#shown) return;
    if (this.#data.steps === steps) this.#publish({ ...this.#data, smoothed, unsmoothed: false });
    else this.#smooth();
  }
}
