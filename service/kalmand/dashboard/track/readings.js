// The components of z that are not themselves a state, such as a bearing, in the sensor's own terms.

import { card } from "../dom.js";
import { Chart, rangeOf } from "../draw/chart.js";
import { reading } from "../draw/marks.js";
import { number } from "../format.js";
import { componentName, readingsOf, stateRead } from "./sensors.js";

export function readingsPanel({ track, cursor, signal }) {
  const node = card("Readings", "panel-readings", []);
  const charts = new Map();

  function addCharts({ sensor: name, z }) {
    const sensor = track.config.sensors[name];
    z.forEach((_, k) => {
      const key = `${k} ${name}`;
      if (!sensor || charts.has(key) || stateRead(track, sensor, k) >= 0) return;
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
      chart.show({
        range: rangeOf([], own.filter(({ status }) => status !== "outlier").map(({ z }) => z[k])),
        readout: number(own.findLast(({ t }) => t === cursor.step.t)?.z[k], 5),
        paint: (context, to) => own.forEach(({ t, z, status }) => reading(context, [to.x(t), to.pinned(z[k])], status)),
      });
    }
  }

  return { node, show };
}
