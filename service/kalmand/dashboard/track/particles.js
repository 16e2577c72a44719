// A particle filter's effective sample size.

import { card, el } from "../dom.js";
import { Chart } from "../draw/chart.js";
import { line } from "../draw/marks.js";
import { count } from "../format.js";
import { colours } from "../theme.js";

export function particlesPanel({ track, cursor, signal }) {
  if (!track.abilities.includes("particles")) return null;
  const { particles } = track.config.filter;
  const chart = new Chart({ title: "effective sample size", testid: "ess-chart", cursor, signal });

  function show({ steps }) {
    chart.show({
      range: [0, 1.05 * particles],
      readout: cursor.step.ess == null ? "–" : count(cursor.step.ess),
      paint(context, to) {
        line(context, steps.map(({ t, ess }) => (ess == null ? null : [to.x(t), to.y(ess)])), colours.late, 1.2);
      },
    });
  }

  return { node: card("Particles", "panel-particles", [el("span.muted", {}, count(particles))], chart.node), show };
}
