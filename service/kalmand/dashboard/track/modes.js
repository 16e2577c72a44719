// An IMM's mode probabilities, stacked.

import { card, el, legend } from "../dom.js";
import { Chart } from "../draw/chart.js";
import { band, line } from "../draw/marks.js";
import { colours } from "../theme.js";

/** As the style sheet's `mode-` classes. */
const HUES = ["filtered", "smoothed", "late", "predicted", "reading", "outlier"];

export function modesPanel({ track, cursor, signal }) {
  if (!track.abilities.includes("modes")) return null;
  const models = [track.config.model, ...track.config.filter.models];
  const names = models.map(({ type, q }) => {
    const shared = models.filter((other) => other.type === type).length > 1;
    return type.replaceAll("_", " ") + (shared && q != null ? `, q ${q}` : "");
  });
  const chart = new Chart({ title: "probability", testid: "modes-chart", cursor, signal });
  const keys = legend(names.map((name, k) => [`key.area.mode-${k % HUES.length}`, name]));

  function show({ steps }) {
    const known = steps.filter((step) => step.mode_probabilities);
    const below = (step, k) => step.mode_probabilities.slice(0, k).reduce((sum, p) => sum + p, 0);
    chart.show({
      range: [0, 1],
      readout: cursor.step.mode_probabilities?.map((p) => `${Math.round(100 * p)}%`).join(" · ") ?? "–",
      paint(context, to) {
        names.forEach((_, k) => {
          const spans = known.map((step) => [to.x(step.t), to.y(below(step, k)), to.y(below(step, k + 1))]);
          band(context, spans, colours[HUES[k % HUES.length]], 0.7);
          if (k) line(context, spans, colours.card, 0.75);
        });
      },
    });
  }

  return { node: card("Modes", "panel-modes", [el("div.end", {}, keys)], chart.node), show };
}
