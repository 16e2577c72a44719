// Times as text, in the viewer's zone or in UTC.

import { multiples, roundStep, toStep } from "./format.js";
import { prefer, preferred } from "./preferences.js";

/** Times from here on (1973) are taken for Unix seconds. */
const CALENDAR = 1e8;
const DAY = 86400;
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY];

export const isCalendar = (t) => t >= CALENDAR;
const inUtc = () => preferred("zone") === "utc";
const offsetAt = (t) => (inUtc() ? 0 : -60 * new Date(t * 1000).getTimezoneOffset());

/** What a clock shows, as YYYY-MM-DDThh:mm:ss.sss. */
export const clockAt = (t) => new Date(Math.round((t + offsetAt(t)) * 1000)).toISOString().slice(0, 23);
export const fromClock = (text) => new Date(inUtc() ? `${text}Z` : text).getTime() / 1000;

export function zoneAt(t) {
  const minutes = Math.abs(offsetAt(t)) / 60;
  const size = Math.floor(minutes / 60) + (minutes % 60 ? `:${String(Math.round(minutes % 60)).padStart(2, "0")}` : "");
  return minutes ? `UTC${offsetAt(t) < 0 ? "−" : "+"}${size}` : "UTC";
}

export function time(t) {
  return isCalendar(t) ? `${clockAt(t).replace("T", " ").replace(/\.000$/, "")} ${zoneAt(t)}` : `${Number(t.toFixed(6))} s`;
}

/** At most `most` pairs of a time and its label. Midnight is labelled with its date. */
export function timeTicks(low, high, most) {
  const least = (high - low) / most;
  if (!isCalendar(low)) {
    const step = roundStep(least);
    return multiples(low, high, step).map((t) => [t, `${toStep(t, step)} s`]);
  }
  const step = least < 1 ? roundStep(Math.max(least, 1e-3)) : (CLOCK_STEPS.find((s) => s >= least) ?? DAY * roundStep(least / DAY));
  const [from, to] = step < 1 ? [14, 23] : step < 60 ? [11, 19] : [11, 16];
  return multiples(low + offsetAt(low), high + offsetAt(high), step).map((shown) => {
    const t = shown - offsetAt(shown - offsetAt(shown));
    return [t, shown % DAY ? clockAt(t).slice(from, to) : clockAt(t).slice(0, 10)];
  });
}

export function installZone(toggle) {
  function show() {
    toggle.textContent = inUtc() ? "UTC" : "Local time";
    toggle.title = `Switch to ${inUtc() ? "local time" : "UTC"}`;
  }
  toggle.addEventListener("click", () => {
    prefer("zone", inUtc() ? null : "utc");
    show();
  });
  show();
}
