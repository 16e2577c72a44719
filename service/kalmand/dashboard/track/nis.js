// The normalised innovation squared against its chi-square bounds: is the filter as sure as it should be?

import { card, el, setText } from "../dom.js";
import { Chart } from "../draw/chart.js";
import { DASH, band, label, line, reading } from "../draw/marks.js";
import { number } from "../format.js";
import { deviation, nisBounds } from "../statistics.js";
import { colours } from "../theme.js";

const determined = ({ cov }) => cov.every((row, i) => deviation(row[i]) < Infinity);

function pointsOf(steps) {
  return steps.flatMap((step, i) =>
    step.readings.flatMap(({ nis, z, status }) => {
      // A reading that only served to determine the state has an NIS of zero, which tests nothing.
      if (nis == null || !z || (nis === 0 && !determined(steps[i - 1] ?? step))) return [];
      return [{ t: step.t, nis, status, dof: z.filter((value) => value !== null).length }];
    }),
  );
}

export function nisPanel({ cursor, signal }) {
  const chart = new Chart({ title: "NIS", testid: "nis-chart", cursor, signal });
  const note = el("span.muted");
  let [points, from] = [[], null];

  function show({ steps, bucket }) {
    setText(note, bucket ? "thinned, which keeps the largest" : "each reading against its prediction");
    if (steps !== from) points = pointsOf((from = steps));
    const dofs = [...new Set(points.map(({ dof }) => dof))].sort((a, b) => a - b);
    const bound = nisBounds(dofs.at(-1) ?? 1)[1];
    const highest = Math.max(0, ...points.slice(-5000).map(({ nis, status }) => (status === "outlier" ? 0 : nis)));
    const top = Math.min(Math.max(1.5 * bound, 1.1 * highest), 4 * bound);
    const here = points.filter(({ t }) => t === cursor.step.t);
    chart.show({
      range: [-top / 30, top],
      readout: here.map(({ nis, status }) => number(nis) + (status === "outlier" ? " (outlier)" : "")).join(", ") || "–",
      paint(context, to) {
        for (const dof of dofs) {
          const [low, high] = nisBounds(dof).map(to.y);
          band(context, [[to.left, low, high], [to.right, low, high]], colours.reading, 0.12 / dofs.length);
          for (const y of [low, high]) line(context, [[to.left, y], [to.right, y]], colours.muted, 1, DASH);
        }
        for (const { t, nis, status } of points) reading(context, [to.x(t), to.pinned(nis)], status, colours.filtered, points.length > (to.right - to.left) / 2);
        for (const dof of dofs) {
          const high = nisBounds(dof)[1];
          label(context, `${number(high)} for ${dof} dof`, to.right - 2, to.y(high) - 8, "right");
        }
      },
    });
  }

  return { node: card("Innovations", "panel-nis", [note], chart.node), show };
}
