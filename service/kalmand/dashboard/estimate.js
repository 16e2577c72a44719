// What is shown of a Gaussian: each state under its name and unit, and a geographic track's speed and course.

import { toStep } from "./format.js";
import { preferred } from "./preferences.js";
import { statesOf } from "./sensors.js";
import { metresPerDegree } from "./space.js";
import { BAND, deviation } from "./statistics.js";

export const SPEED_UNITS = { "m/s": 1, "km/h": 3.6, kn: 3600 / 1852 };
export const speedUnit = () => (Object.hasOwn(SPEED_UNITS, preferred("speed")) ? preferred("speed") : "m/s");

const DEGREE = Math.PI / 180;
const GEOGRAPHIC_NAMES = { lat: "Latitude", lon: "Longitude", alt: "Altitude" };

/** A velocity or an acceleration without a label of its own follows that of its position. */
function labelOf({ states, dims, frame, labels = {} }, i) {
  const [own, order] = [labels[states[i]] ?? {}, dims ? Math.floor(i / dims) : 0];
  if (dims && states[i] === "turn_rate") return { name: own.name ?? states[i], unit: own.unit ?? "rad/s" };
  const base = labels[states[dims ? i % dims : i]] ?? {};
  const fixed = { angle: "deg", wgs84: i < 2 ? "°" : "m" }[frame];
  const [unit, name] = [fixed ?? base.unit, frame === "wgs84" && GEOGRAPHIC_NAMES[states[i]]];
  return {
    name: own.name ?? (base.name ? base.name + ["", ", rate", ", acceleration"][order] : name || states[i]),
    unit: (frame === "wgs84" ? null : own.unit) ?? (unit ? unit + ["", "/s", "/s²"][order] : ""),
  };
}

/**
 * A quantity has a `name` and a `unit`. `of(gaussian)` gives its `value`, and the `half` width of its 95% band.
 * `read(reading)` gives what a reading says of it, if anything. An angle has a `period`. `stretch(mean)` is
 * the metres to a degree of latitude or longitude, and else 1.
 */
export function stateQuantity(track, i) {
  const stretch = (mean) => (track.frame === "wgs84" && i < 2 ? metresPerDegree(mean[0])[i] : 1);
  return {
    ...labelOf(track, i),
    stretch,
    period: i === { wgs84: 1, angle: 0 }[track.frame] ? 360 : 0,
    of: ({ mean, cov }) => ({ value: mean[i], half: cov && (BAND * deviation(cov[i][i])) / stretch(mean) }),
    read: (reading) => statesOf(track, reading)[i],
  };
}

/** The speed, the course in radians, and the bands of the velocity along it and across it. */
function polar({ mean, cov }, [n, e]) {
  const course = Math.atan2(mean[e], mean[n]);
  const half = (a, b) => {
    if (!cov || deviation(Math.max(cov[n][n], cov[e][e])) === Infinity) return Infinity;
    return BAND * deviation(a * a * cov[n][n] + 2 * a * b * cov[n][e] + b * b * cov[e][e]);
  };
  const [cos, sin] = [Math.cos(course), Math.sin(course)];
  return { speed: Math.hypot(mean[n], mean[e]), course, along: half(cos, sin), across: half(-sin, cos) };
}

/** Speed and course, or nothing unless the track is geographic and has a velocity. */
export function motionQuantities(track) {
  const axes = ["v_north", "v_east"].map((state) => track.states.indexOf(state));
  if (track.frame !== "wgs84" || axes.includes(-1)) return [];
  const [unit, stretch] = [speedUnit(), () => 1];
  const read = (k, scale) => ({ sensor, z }) =>
    track.config?.sensors[sensor]?.type === "speed_course" && z?.[k] != null ? z[k] * scale : null;
  const speedOf = (gaussian) => {
    const { speed, along } = polar(gaussian, axes);
    return { value: speed * SPEED_UNITS[unit], half: along * SPEED_UNITS[unit] };
  };
  // A target that may be at rest has no course.
  const courseOf = (gaussian) => {
    const { speed, course, along, across } = polar(gaussian, axes);
    const half = speed > Math.max(along, across) ? Math.asin(across / speed) / DEGREE : Infinity;
    return { value: (course / DEGREE + 360) % 360, half };
  };
  return [
    { name: "Speed", unit, stretch, unsigned: true, of: speedOf, read: read(0, SPEED_UNITS[unit]), states: axes },
    { name: "Course", unit: "deg", stretch, period: 360, compass: true, of: courseOf, read: read(1, 1), states: axes },
  ];
}

/** The value and the half-width of its 95% band, to the digits that the band supports. */
export function describe(quantity, gaussian) {
  const { value, half } = quantity.of(gaussian);
  if (half === Infinity) return "undetermined";
  const spread = half * quantity.stretch(gaussian.mean);
  const [middle, width] = [toStep(value, half / 10), toStep(spread, spread / 10)];
  return quantity.unit === "°" ? `${middle}° ± ${width} m` : `${middle} ± ${width} ${quantity.unit}`.trim();
}

/** As "12.3 kn, 158°", without what is not known. */
export function describeMotion(track, gaussian) {
  const [speed, course] = motionQuantities(track).map((quantity) => quantity.of(gaussian));
  const parts = [
    speed?.half < Infinity && `${speed.value.toFixed(1)} ${speedUnit()}`,
    course?.half < Infinity && `${Math.round(course.value) % 360}°`,
  ];
  return parts.filter(Boolean).join(", ");
}
