// The distributions behind bands, ellipses and bounds.

/** Standard deviations that hold 95% in one dimension, and in two: the root of -2 ln 0.05. */
export const BAND = 1.959964;
const ELLIPSE = Math.sqrt(-2 * Math.log(0.05));

/** The service reports a variance that the readings do not determine as this or more. */
const UNDETERMINED = 1e12;

export const deviation = (variance) => (variance >= UNDETERMINED ? Infinity : Math.sqrt(Math.max(variance, 0)));

/** The 95% ellipse of a 2 by 2 covariance, with its angle from x toward y. Null if undetermined. */
export function ellipse(xx, xy, yy) {
  if (Math.max(xx, yy) >= UNDETERMINED) return null;
  const middle = (xx + yy) / 2;
  const spread = Math.hypot((xx - yy) / 2, xy);
  return {
    major: ELLIPSE * Math.sqrt(Math.max(middle + spread, 0)),
    minor: ELLIPSE * Math.sqrt(Math.max(middle - spread, 0)),
    angle: Math.atan2(2 * xy, xx - yy) / 2,
  };
}

/** The series of the lower incomplete gamma function (Abramowitz and Stegun 6.5.29). */
function chiSquareCdf(x, dof) {
  const a = dof / 2;
  let logGamma = dof % 2 ? Math.log(Math.PI) / 2 : 0;
  for (let factor = a; factor > 0; factor--) logGamma += Math.log(factor);
  let sum = 0;
  for (let n = 1, term = 1; term > 1e-14 * sum; n++) {
    sum += term;
    term *= x / 2 / (a + n);
  }
  return sum * Math.exp(a * Math.log(x / 2) - x / 2 - logGamma);
}

function chiSquareQuantile(p, dof) {
  let [low, high] = [0, 3 * dof + 20];
  for (let i = 0; i < 50; i++) {
    const middle = (low + high) / 2;
    if (chiSquareCdf(middle, dof) < p) low = middle;
    else high = middle;
  }
  return low;
}

const bounds = new Map();

/** The interval that holds 95% of the NIS of a consistent filter, with 2.5% on each side. */
export function nisBounds(dof) {
  if (!bounds.has(dof)) bounds.set(dof, [chiSquareQuantile(0.025, dof), chiSquareQuantile(0.975, dof)]);
  return bounds.get(dof);
}

export function quantile(values, p) {
  return Float64Array.from(values).sort()[Math.round(p * (values.length - 1))];
}

/** The gap between times from which a line between them would mislead: ten times their long ones. */
export const silence = (times) => 10 * quantile(times.slice(1).map((t, i) => t - times[i]), 0.9);
