// Numbers as text.

export const count = (n) => Math.round(n).toLocaleString("en-US");
export const total = (counts) => Object.values(counts).reduce((sum, n) => sum + n, 0);
export const clamp = (x, low, high) => Math.min(Math.max(x, low), high);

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

/** A number, a list or a matrix. */
export function numbers(value) {
  return Array.isArray(value) ? value.map(numbers).join(Array.isArray(value[0]) ? "; " : ", ") : number(value);
}
