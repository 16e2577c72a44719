// Which states a sensor reads directly, so that its readings can be drawn among the estimates.

const DERIVATIVES = { position: 0, velocity: 1, acceleration: 2 };

/** The index of the state that component `k` of z equals, or -1. */
export function stateRead({ states, dims }, sensor, k) {
  if (sensor.type === "expression") return states.indexOf(String([sensor.h].flat()[k]).trim());
  if (sensor.type === "linear") {
    const row = sensor.H?.[k] ?? [];
    return row.filter(Boolean).length === 1 ? row.indexOf(1) : -1;
  }
  const order = DERIVATIVES[sensor.type];
  if (order === undefined) return -1;
  return dims ? order * dims + k : states.indexOf(["", "v", "a"][order] + "xyz"[k]);
}

/** What a reading says of each state, as a sparse list. */
export function statesOf(track, { sensor, z, position }) {
  const values = [];
  position?.forEach((value, k) => (values[stateRead(track, { type: "position" }, k)] = value));
  const config = track.config?.sensors[sensor];
  if (config) z?.forEach((value, k) => (values[stateRead(track, config, k)] = value));
  return values;
}

export function componentName(sensor, k) {
  if (sensor.type === "expression") return String([sensor.h].flat()[k]);
  const names = {
    range: ["range"],
    bearing: ["bearing (rad)"],
    range_bearing: ["range", "bearing (rad)", "range rate"],
    speed_course: ["speed", "course (deg)"],
  };
  return names[sensor.type]?.[k] ?? `z${k + 1}`;
}

/** How many components a sensor's z has. */
export function sizeOf({ dims, states }, sensor) {
  if (sensor.type in DERIVATIVES) return dims || states.filter((state) => /^[xyz]$/.test(state)).length;
  const sizes = { linear: sensor.H?.length, expression: [sensor.h].flat().length, range_bearing: sensor.range_rate ? 3 : 2, speed_course: 2 };
  return sizes[sensor.type] ?? 1;
}

export function isAngle({ type, angles }, k) {
  return type === "bearing" || (type === "range_bearing" && k === 1) || Boolean(angles?.includes(k));
}

export const readingsOf = (steps) => steps.flatMap((step) => step.readings);
