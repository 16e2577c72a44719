// Fetching the steps that a track's charts show, and keeping them current with few requests.

import * as api from "../api.js";
import { total } from "../format.js";

/** Readings from which a track is long: it opens on its newest steps, and is not smoothed as a whole. */
export const LONG = 20000;
/** New steps that are added to a thinned history before it is thinned afresh. */
const TAIL = 1000;

/** Buckets that history is thinned to. Each keeps several steps, so it is a few pixels wide. */
export const width = () => Math.round(Math.min(Math.max(innerWidth / 4, 150), 500));
export const isLong = (track) => total(track.counts) > LONG;

const joined = (old, tail, from) => [...old.filter(({ t }) => t < from), ...tail];

async function newest(id, last, from) {
  const ask = async (query) => (await api.history(id, { last, limit: last + 1, from, ...query })).items;
  const [steps, smoothed] = await Promise.all([ask({ readings: true }), ask({ kind: "smoothed" })]);
  return { steps, smoothed };
}

/** All of a track, thinned but for its window, which late readings may still change. */
async function whole(track) {
  const [page, past, tail] = await Promise.all([
    api.history(track.id, { width: width(), readings: true }),
    isLong(track) ? { items: [] } : api.history(track.id, { width: width(), kind: "smoothed" }),
    newest(track.id, track.config.window + 2),
  ]);
  const from = tail.steps[0]?.t;
  const steps = joined(page.items, tail.steps, from);
  return { steps, smoothed: joined(past.items, tail.smoothed, from), bucket: page.bucket, most: steps.length + TAIL };
}

/** The newest `count` steps, or all if that is 0. `held` is the last answer, if it is still good. */
export async function following(track, count, held) {
  const { id, config } = track;
  let found = null;
  if (held) {
    const from = held.steps.at(-config.window - 2)?.t ?? held.steps[0]?.t;
    const tail = await newest(id, count || TAIL, from);
    // A full page may not reach back to what is held, and would leave a gap.
    if (from != null && tail.steps.length < (count || TAIL)) {
      found = { ...held, steps: joined(held.steps, tail.steps, from), smoothed: joined(held.smoothed, tail.smoothed, from) };
    } else if (count) found = tail;
    if (found?.steps.length > found?.most) found = null;
  }
  found ??= await (count ? newest(id, count) : whole(track));
  const oldest = config.retention ? track.filtered.t - config.retention : -Infinity;
  const steps = found.steps.slice(-count).filter(({ t }) => t >= oldest);
  const lagged = steps.at(-1 - config.lag)?.t;
  return { ...found, steps, smoothed: found.smoothed.filter(({ t }) => t >= steps[0]?.t && t <= lagged) };
}

/** The steps of a range, with one more on each side, so that lines run to its edges. */
export async function within({ id }, [from, to]) {
  const queries = [{ to: from, last: 1 }, { from, to, width: width() }, { from: to, limit: 1 }];
  const pages = await Promise.all(queries.map((query) => api.history(id, { ...query, readings: true })));
  const steps = pages.flatMap(({ items }) => items).filter((step, i, all) => step.t !== all[i - 1]?.t);
  return { steps, smoothed: [], bucket: pages[1].bucket };
}

/** The smoother has to come all the way from the newest step, which takes a while on a long track. */
export async function smoothedOver({ id }, steps) {
  return (await api.history(id, { from: steps[0].t, to: steps.at(-1).t, width: width(), kind: "smoothed" })).items;
}
