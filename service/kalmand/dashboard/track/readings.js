// The components of z that are not themselves a state, such as a bearing, in the sensor's own terms.

import { card } from "../dom.js";
import { Chart, rangeOf } from "../draw/chart.js";
import { TURN, reading } from "../draw/marks.js";
import { motionQuantities } from "../estimate.js";
import { number } from "../format.js";
import { componentName, isAngle, readingsOf, stateRead } from "../sensors.js";

/** Angles without the jump at ±π. The newest keeps its value. */
function unwrapped(readings, k) {
  let near = readings.at(-1)?.z[k];
  const backward = [...readings].reverse().map(({ z, status }) => {
    const angle = z[k] + TURN * Math.round((near - z[k]) / TURN);
    if (status !== "outlier") near = angle;
    return angle;
  });
  return backward.reverse();
}

export function readingsPanel({ track, cursor, signal }) {
  const node = card("Readings", "panel-readings", []);
  const charts = new Map();

  function addCharts({ sensor: name, z }) {
    const sensor = track.config.sensors[name];
    z.forEach((_, k) => {
      const key = `${k} ${name}`;
      if (!sensor || charts.has(key) || stateRead(track, sensor, k) >= 0) return;
      if (sensor.type === "speed_course" && motionQuantities(track).length) return;
      const chart = new Chart({ title: `${name}: ${componentName(sensor, k)}`, testid: "reading-chart", cursor, signal });
      charts.set(key, { name, k, chart });
      node.append(chart.node);
    });
  }

  function show({ steps }) {
    const readings = readingsOf(steps).filter(({ z }) => z);
    readings.forEach(addCharts);
    node.hidden = !charts.size;
    for (const { name, k, chart } of charts.values()) {
      const own = readings.filter(({ sensor, z }) => sensor === name && z[k] != null);
      const values = isAngle(track.config.sensors[name], k) ? unwrapped(own, k) : own.map(({ z }) => z[k]);
      chart.show({
        range: rangeOf([], values.filter((_, i) => own[i].status !== "outlier")),
        readout: number(own.findLast(({ t }) => t === cursor.step.t)?.z[k], 5),
        paint: (context, to) => own.forEach(({ t, status }, i) => reading(context, [to.x(t), to.pinned(values[i])], status)),
      });
    }
  }

  return { node, show };
}
