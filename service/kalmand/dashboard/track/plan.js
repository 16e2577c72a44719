// The track on a plan: readings, both paths, the prediction and the cloud.

import { button, card, el } from "../dom.js";
import { DASH, dot, fill, head, line, reading } from "../draw/marks.js";
import { Plane } from "../draw/plane.js";
import { Box, spaceOf } from "../space.js";
import { colours } from "../theme.js";
import { readingsOf, statesOf } from "../sensors.js";

const CLOSE_STEPS = 40;

export function planPanel({ track, cursor, signal }) {
  const space = spaceOf(track);
  let scene = null;
  let data = null;
  let close = true;

  function compose({ steps, smoothed, forecast, cloud }) {
    const near = space.point(steps.at(-1).mean)[0];
    const place = (estimate) => ({ t: estimate.t, at: space.point(estimate.mean, near), shape: space.ellipse(estimate) });
    const readings = readingsOf(steps).flatMap((each) => {
      const values = statesOf(track, each);
      return space.axes.every((i) => values[i] != null) ? [{ ...each, at: space.point(values, near) }] : [];
    });
    const heaviest = cloud && Math.max(...cloud.weights);
    return {
      readings,
      // A position that is still undetermined is no part of the path.
      filtered: steps.map(place).filter(({ shape }, i) => shape || i === steps.length - 1),
      smoothed: smoothed.map(place).filter(({ shape }) => shape),
      forecast: forecast.map(place),
      cloud: cloud?.particles.map((state, i) => [space.point(state, near), cloud.weights[i] / heaviest]) ?? [],
    };
  }

  function bounds() {
    const box = new Box();
    if (!scene) return box;
    const path = close ? scene.filtered.slice(-CLOSE_STEPS) : scene.filtered;
    const trailing = scene.smoothed.filter(({ t }) => t >= path[0].t);
    for (const { at } of [...path, ...trailing, ...scene.forecast]) box.add(...at);
    for (const { at, t, status } of scene.readings) if (status !== "outlier" && t >= path[0].t) box.add(...at);
    const most = Math.max(box.size / 2, 2 * (path.at(-1).shape?.major ?? 0));
    for (const { at, shape } of [path.at(-1), ...scene.forecast]) if (shape) box.add(...at, Math.min(shape.major, most));
    return box;
  }

  function paint(context) {
    if (!scene) return;
    const pixels = (estimates) => estimates.map(({ at }) => plane.pixel(at));
    const outline = ({ at, shape }, colour, alpha) => {
      if (!plane.ellipse(context, plane.pixel(at), shape)) return;
      Object.assign(context, { strokeStyle: colour, lineWidth: 1 });
      context.stroke();
      fill(context, colour, alpha);
    };
    const newest = scene.filtered.at(-1);
    for (const estimate of scene.forecast) outline(estimate, colours.predicted, 0.05);
    for (const [at, weight] of scene.cloud) dot(context, plane.pixel(at), 1.3, colours.late, 0.12 + 0.45 * weight);
    for (const { at, status } of scene.readings) reading(context, plane.pixel(at), status);
    line(context, pixels(scene.filtered), colours.filtered, 1.4);
    line(context, pixels(scene.smoothed), colours.smoothed, 2);
    line(context, pixels([newest, ...scene.forecast]), colours.predicted, 1.6, DASH);
    for (const [estimate, colour] of [[scene.smoothed.at(-1), colours.smoothed], [newest, colours.filtered]]) {
      if (!estimate) continue;
      outline(estimate, colour, 0.16);
      head(context, plane.pixel(estimate.at), colour);
    }
    const pointed = scene.filtered.find(({ t }) => t === cursor.t);
    if (!pointed) return;
    outline(pointed, colours.text, 0.08);
    head(context, plane.pixel(pointed.at), colours.text);
  }

  const geographic = space.kind === "geographic";
  const plane = new Plane({ geographic, name: "Plan of the track", testid: "track-plan", bounds, paint, signal });
  const toggle = button("Whole path", () => {
    close = !close;
    toggle.setAttribute("aria-pressed", !close);
    plane.follow();
  }, { "aria-pressed": false, title: `Fit all the steps shown, not only the last ${CLOSE_STEPS}` });
  const [across, up] = space.axes.map((i) => track.states[i]);
  const axes = el("span.muted", {}, geographic ? "north up" : `${across} across, ${up} up`);

  return {
    node: card("Plan", "panel-plan", [axes, el("div.end", {}, toggle)], plane.node),
    show(latest) {
      if (latest !== data) scene = compose((data = latest));
      plane.redraw();
    },
  };
}
