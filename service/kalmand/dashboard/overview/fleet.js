// Every track's latest state and its trail, kept current by one subscription.

import * as api from "../api.js";
import { clamp, total } from "../format.js";
import { statesOf } from "../sensors.js";
import { service } from "../service.js";
import { breaks, spaceOf } from "../space.js";
import { BAND, deviation } from "../statistics.js";
import { RECENT, Trail } from "./trail.js";

/** Updates a second for each track: `few` up to `crowd` tracks, and `many` beyond. */
const RATES = { few: 4, many: 1, crowd: 400 };
/** In a larger fleet, trails grow from live updates alone. */
const BACKFILLED = 1000;
/** What the whole fleet's trails may take: buckets of history, and steps that the service reads for them. */
const BUDGET = { buckets: 8000, steps: 2e6 };
/** A service with more tracks is followed only by a prefix, and only one that few of them have. */
export const MOST = { tracks: 20000, matches: 1000 };
const RATE_SECONDS = 10;

class Member {
  /** The newest point on the plan, and its ellipse. */
  point = null;
  ellipse = null;
  /** Fetched for a scalar track, to tell which readings are of its first state. */
  config = null;
  /** The times of the points of its trail that follow a gap. */
  gaps = new Set();
  #rate = null;
  #marks = [];

  constructor(update, near) {
    this.id = update.track;
    this.space = spaceOf(update);
    this.near = near;
    this.trail = this.#newTrail(0);
  }

  take(update) {
    this.update = update;
    this.#count(update.heard, total(update.counts));
    const { filtered, reading } = update;
    if (!filtered) return;
    this.trail.push(this.#pointOf(filtered, reading));
    if (this.space.kind === "scalar") return;
    this.point = this.space.point(filtered.mean, this.near);
    this.near = this.point[0];
    this.ellipse = this.space.ellipse(filtered);
  }

  /** Puts steps from history before the live points. */
  backfill(steps) {
    const live = this.trail.points();
    const past = steps.map((step) => this.#pointOf(step, step.readings?.at(-1)));
    this.trail = this.#newTrail(past.length + 2 * RECENT);
    for (const point of past) this.trail.push(point);
    if (this.space.kind !== "scalar") this.gaps = new Set(breaks(past).map((i) => past[i][0]));
    for (const point of live) if (!(point[0] <= steps.at(-1)?.t)) this.trail.push(point);
  }

  /** Measurements a second. In a silence it can be no more than one in that long. */
  rate(now) {
    const silence = now - this.update.heard;
    if (this.#rate === null) return NaN;
    if (this.update.status === "lost") return 0;
    return silence > RATE_SECONDS ? Math.min(this.#rate, 1 / silence) : this.#rate;
  }

  #newTrail(capacity) {
    return new Trail(capacity, this.space.kind === "scalar" ? [0, 1] : [1, 2]);
  }

  #count(heard, count) {
    const marks = this.#marks;
    if (marks.length && heard > marks[0][0]) this.#rate = (count - marks[0][1]) / (heard - marks[0][0]);
    if (!marks.length || heard - marks.at(-1)[0] >= RATE_SECONDS) this.#marks = [...marks.slice(-1), [heard, count]];
  }

  #pointOf({ t, mean, cov }, reading) {
    if (this.space.kind !== "scalar") return [t, ...this.space.point(mean, this.near)];
    const used = reading?.t === t && reading.status !== "outlier";
    const read = used ? statesOf({ ...this.update, config: this.config }, reading)[0] : null;
    return [t, mean[0], BAND * deviation(cov[0][0]), read ?? NaN];
  }
}

/** Fires `change`. */
export class Fleet extends EventTarget {
  members = new Map();
  /** Goes up whenever a track comes or goes. */
  roster = 0;
  #waiting = new Set();
  #watched = false;
  #filling = false;
  #meridian = null;

  /** Whether the service has too many tracks to follow them all. */
  vast = false;
  /** The prefix that is followed, or null if none is. */
  following = null;
  #searched = "";
  #subscription = new api.Subscription({}, {
    onOpen: () => this.#clear(),
    onUpdates: (updates) => this.#take(updates),
    onDown: () => (service.subscribed = false),
  });

  constructor() {
    super();
    // A connection that died in silence never reports that it has closed.
    service.addEventListener("back", () => this.following !== null && this.#subscription.restart());
    service.addEventListener("status", () => {
      const [{ tracks }, { query }] = [service.status, this.#subscription];
      const crowd = query.max_rate === RATES.many ? RATES.crowd / 2 : RATES.crowd;
      const [rate, vast] = [tracks > crowd ? RATES.many : RATES.few, this.vast || tracks > MOST.tracks];
      if (rate === query.max_rate && vast === this.vast) return;
      [query.max_rate, this.vast] = [rate, vast];
      if (vast) this.search(this.#searched);
      else this.#follow("");
    });
  }

  async search(prefix) {
    this.#searched = prefix;
    if (!this.vast) return;
    const page = prefix && (await api.tracks(prefix, MOST.matches).catch(() => null));
    if (prefix === this.#searched) this.#follow(page && !page.next ? prefix : null);
  }

  #follow(prefix) {
    this.following = prefix;
    this.#subscription.query.prefix = prefix || null;
    if (prefix !== null) return this.#subscription.restart();
    this.#subscription.close();
    this.#clear();
  }

  /** A track that was deleted while the page was away sends nothing. */
  #clear() {
    this.members.clear();
    this.#waiting.clear();
    this.roster++;
    service.subscribed = true;
    this.#take([]);
  }

  /** Histories are fetched only while the fleet is in view, so that they hold up no other view. */
  set watched(watched) {
    this.#watched = watched;
    this.#backfill();
  }

  #take(updates) {
    for (const update of updates) {
      let member = this.members.get(update.track);
      if (member && (update.event === "deleted" || total(update.counts) < total(member.update.counts))) {
        this.members.delete(member.id);
        this.#waiting.delete(member);
        this.roster++;
        member = null;
      }
      if (update.event === "deleted") continue;
      if (!member) {
        member = new Member(update, this.#meridian);
        this.members.set(member.id, member);
        this.roster++;
        if (total(update.counts) > 1 && update.filtered) this.#waiting.add(member);
      }
      member.take(update);
      if (member.space.kind === "geographic") this.#meridian ??= member.near;
    }
    if (this.members.size > BACKFILLED) this.#waiting.clear();
    this.#backfill();
    this.dispatchEvent(new Event("change"));
  }

  async #backfill() {
    if (this.#filling) return;
    this.#filling = true;
    for (const member of this.#waiting) {
      if (!this.#watched) break;
      this.#waiting.delete(member);
      const readings = member.space.kind === "scalar";
      if (readings) member.config = (await api.track(member.id).catch(() => null))?.config;
      const share = (amount) => Math.ceil(amount / this.members.size);
      const span = { width: clamp(share(BUDGET.buckets), 8, readings ? 100 : 150), last: clamp(share(BUDGET.steps), 1, 1e5) };
      const { items: steps } = await api.history(member.id, { ...span, readings }).catch(() => ({ items: [] }));
      if (steps[0]?.mean.length === member.update.states.length) member.backfill(steps);
      this.dispatchEvent(new Event("change"));
    }
    this.#filling = false;
  }
}
