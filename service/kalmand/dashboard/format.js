// Numbers and times as text.

/** Times from here on (1973) are taken for Unix seconds, and shown as UTC. */
const CALENDAR = 1e8;

export const isCalendar = (t) => t >= CALENDAR;
export const count = (n) => Math.round(n).toLocaleString("en-US");
export const total = (counts) => Object.values(counts).reduce((sum, n) => sum + n, 0);
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);

export function number(x, digits = 3) {
  if (!Number.isFinite(x)) return "–";
  const size = Math.abs(x);
  if (size && (size >= 1e7 || size < 1e-4)) return x.toExponential(digits - 1).replace(/\.?0*e\+?/, "e");
  return size >= 10 ** digits ? x.toFixed(0) : String(Number(x.toPrecision(digits)));
}

/** With just the digits that tell apart values `step` from each other. */
export function toStep(x, step) {
  if (!(step > 0)) return number(x, 6);
  const place = Math.floor(Math.log10(step) + 1e-9);
  if (Math.abs(x) < 10 ** place / 2) return "0";
  if (Math.abs(x) < 1e7 && place >= -8) return x.toFixed(Math.max(0, -place));
  return number(x, clamp(Math.floor(Math.log10(Math.abs(x))) - place + 1, 1, 15));
}

export const rate = (perSecond) => (perSecond >= 100 ? count(perSecond) : number(perSecond, perSecond < 10 ? 2 : 3));

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(Math.max(0, seconds) / size)} ${unit}`;
}

const iso = (t) => new Date(Math.round(t * 1000)).toISOString();

export function time(t) {
  return isCalendar(t) ? `${iso(t).slice(0, 23).replace("T", " ")} UTC` : `${Number(t.toFixed(6))} s`;
}

/** The least of 1, 2 or 5 times a power of ten that is at least `least`. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least * (1 - 1e-9));
}

export function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  const length = clamp(Math.floor(high / step) - first + 1, 0, 100) || 0;
  return Array.from({ length }, (_, i) => (first + i) * step);
}

const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

/** At most `most` pairs of a time and its label. */
export function timeTicks(low, high, most) {
  const least = (high - low) / most;
  if (!isCalendar(low)) {
    const step = roundStep(least);
    return multiples(low, high, step).map((t) => [t, `${toStep(t, step)} s`]);
  }
  const step =
    least < 1 ? roundStep(Math.max(least, 1e-3)) : (CLOCK_STEPS.find((s) => s >= least) ?? 86400 * roundStep(least / 86400));
  const [from, to] = step < 1 ? [14, 23] : step < 60 ? [11, 19] : step < 3600 ? [11, 16] : step < 86400 ? [5, 16] : [0, 10];
  return multiples(low, high, step).map((t) => [t, iso(t).slice(from, to).replace("T", " ")]);
}

/** A number, a list or a matrix. */
export function numbers(value) {
  return Array.isArray(value) ? value.map(numbers).join(Array.isArray(value[0]) ? "; " : ", ") : number(value);
}
