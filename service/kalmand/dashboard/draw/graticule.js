// A plan's grid, its labels and its scale bar.

import { multiples, number, roundStep, toStep } from "../format.js";
import { eastingOf, groundScale, latitudeOf, longitudeOf, northingOf } from "../space.js";
import { colours } from "../theme.js";
import { label, line } from "./marks.js";

const SPACING = 90;
const same = (value) => value;

function ticks(low, high, pixels, place, name) {
  const step = roundStep(((high - low) * SPACING) / pixels);
  return multiples(low, high, step).map((value) => [place(value), name(value, step)]);
}

function degrees(positive, negative) {
  return (value, step) => {
    const wrapped = value - 360 * Math.round(value / 360);
    return `${toStep(Math.abs(wrapped), step)}°${wrapped < 0 ? negative : positive}`;
  };
}

/** Draws the lines, and returns a function that draws the labels, which go over the data. */
export function drawGraticule(context, plane, width, height) {
  const { left, right, top, bottom } = plane.extent;
  const [columns, rows] = plane.geographic
    ? [
        ticks(longitudeOf(left), longitudeOf(right), width, eastingOf, degrees("E", "W")),
        ticks(latitudeOf(bottom), latitudeOf(top), height, northingOf, degrees("N", "S")),
      ]
    : [ticks(left, right, width, same, toStep), ticks(bottom, top, height, same, toStep)];
  for (const [x] of columns) line(context, [[plane.x(x), 0], [plane.x(x), height]], colours.grid, 1);
  for (const [y] of rows) line(context, [[0, plane.y(y)], [width, plane.y(y)]], colours.grid, 1);
  return () => {
    for (const [x, text] of columns) {
      if (plane.x(x) > 28 && plane.x(x) < width - 28) label(context, text, plane.x(x), height - 9, "center");
    }
    for (const [y, text] of rows) {
      if (plane.y(y) > 8 && plane.y(y) < height - 56) label(context, text, 6, plane.y(y));
    }
    drawScaleBar(context, plane, height - 28);
  };
}

function drawScaleBar(context, plane, y) {
  const perPixel = (plane.geographic ? groundScale(plane.centre[1]) : 1) / plane.scale;
  const length = roundStep(50 * perPixel);
  const end = 12 + length / perPixel;
  const metric = length >= 1000 ? `${number(length / 1000)} km` : `${number(length)} m`;
  line(context, [[12, y - 5], [12, y], [end, y], [end, y - 5]], colours.text, 1.5);
  label(context, plane.geographic ? metric : `${number(length)} ${length === 1 ? "unit" : "units"}`, 17, y - 11, "left", colours.text);
}
