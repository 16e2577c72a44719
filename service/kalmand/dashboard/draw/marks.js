// Lines, areas, markers and text, in pixels. A point is [x, y], and a null one breaks a line.

import { colours } from "../theme.js";

export const TURN = 2 * Math.PI;
export const DASH = [5, 4];

function trace(context, points) {
  context.beginPath();
  let down = false;
  for (const point of points) {
    if (point) context[down ? "lineTo" : "moveTo"](point[0], point[1]);
    down = Boolean(point);
  }
}

export function line(context, points, colour, width = 1.5, dash = []) {
  trace(context, points);
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.setLineDash(dash);
  context.stroke();
  context.setLineDash([]);
}

export function fill(context, colour, alpha) {
  Object.assign(context, { fillStyle: colour, globalAlpha: alpha });
  context.fill();
  context.globalAlpha = 1;
}

/** `spans` are [x, one y, the other y]. */
export function band(context, spans, colour, alpha = 0.17) {
  trace(context, [...spans, ...spans.map(([x, , y]) => [x, y]).reverse()]);
  fill(context, colour, alpha);
}

export function dot(context, [x, y], radius, colour, alpha = 1) {
  context.beginPath();
  context.arc(x, y, radius, 0, TURN);
  fill(context, colour, alpha);
}

/** The newest estimate, ringed so that it stands clear of what is under it. */
export function head(context, point, colour) {
  dot(context, point, 5, colours.card);
  dot(context, point, 3.5, colour);
}

export function reading(context, [x, y], status, colour = colours.reading, crowded = false) {
  if (status === "outlier") {
    line(context, [[x - 4, y - 4], [x + 4, y + 4], null, [x - 4, y + 4], [x + 4, y - 4]], colours.outlier, 1.8);
  } else if (status === "reordered") {
    line(context, [[x, y - 4], [x + 4, y + 3], [x - 4, y + 3], [x, y - 4]], colours.late, 1.4);
  } else if (crowded) {
    Object.assign(context, { fillStyle: colour, globalAlpha: 0.6 });
    context.fillRect(x - 1, y - 1, 2, 2);
    context.globalAlpha = 1;
  } else {
    dot(context, [x, y], 1.7, colour, 0.75);
  }
}

/** With a halo, to be legible over lines and tiles. */
export function label(context, text, x, y, align = "left", colour = colours.muted) {
  Object.assign(context, { textAlign: align, textBaseline: "middle", fillStyle: colour });
  Object.assign(context, { strokeStyle: colours.card, lineWidth: 3 });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}
