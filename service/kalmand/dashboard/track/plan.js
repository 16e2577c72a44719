// The track on a plan: readings, both paths, the prediction and the cloud. In playback it follows the playhead.

import { button, card, el } from "../dom.js";
import { DASH, dot, fill, head, line, reading } from "../draw/marks.js";
import { Plane } from "../draw/plane.js";
import { stateQuantity } from "../estimate.js";
import { readingsOf, statesOf } from "../sensors.js";
import { Box, breaks, spaceOf } from "../space.js";
import { colours } from "../theme.js";
import { indexAt } from "./cursor.js";

const CLOSE_STEPS = 40;
/** Playback starts with this share of the path's extent in view. */
const PLAYED_SHARE = 0.35;

/** Where the path is at a time, between its steps. */
function pointAt(path, t) {
  const i = indexAt(path, t);
  const [a, b = a] = path.slice(i, i + 2);
  const share = b.t > a.t && !b.broken ? Math.max(t - a.t, 0) / (b.t - a.t) : 0;
  return a.at.map((value, k) => value + share * (b.at[k] - value));
}

export function planPanel({ track, cursor, signal }) {
  const space = spaceOf(track);
  let [scene, data, playhead] = [null, null, null];
  let close = false;

  function compose({ steps, smoothed, forecast, cloud, outline, proposed }) {
    const near = space.point(steps.at(-1).mean)[0];
    const place = (estimate) => ({ t: estimate.t, at: space.point(estimate.mean, near), shape: space.ellipse(estimate) });
    // A position that is still undetermined is no part of a path.
    const pathOf = (estimates) => {
      const path = estimates.map(place).filter(({ shape }, i) => shape || (estimates === steps && i === steps.length - 1));
      for (const i of breaks(path.map(({ t, at }) => [t, ...at]))) path[i].broken = true;
      return path;
    };
    const readings = readingsOf(steps).flatMap((each) => {
      const values = statesOf(track, each);
      return space.axes.every((i) => values[i] != null) ? [{ ...each, at: space.point(values, near) }] : [];
    });
    const heaviest = cloud && Math.max(...cloud.weights);
    return {
      readings,
      outline: pathOf(outline.slice()),
      filtered: pathOf(steps),
      smoothed: proposed.length ? [] : pathOf(smoothed),
      proposed: pathOf(proposed),
      forecast: forecast.map(place),
      cloud: cloud?.particles.map((state, i) => [space.point(state, near), cloud.weights[i] / heaviest]) ?? [],
    };
  }

  function bounds() {
    const box = new Box();
    if (!scene) return box;
    const spanned = scene.filtered.filter(({ t }) => t >= cursor.span[0] && t <= cursor.span[1]);
    const path = (spanned.length ? spanned : scene.filtered).slice(close ? -CLOSE_STEPS : 0);
    const beside = ({ t }) => t >= path[0].t && t <= path.at(-1).t;
    for (const { at } of [...path, ...scene.smoothed.filter(beside), ...scene.forecast]) box.add(...at);
    for (const { at, status } of scene.readings.filter(beside)) if (status !== "outlier") box.add(...at);
    const most = Math.max(box.size / (close ? 2 : 10), 2 * (path.at(-1).shape?.major ?? 0));
    for (const { at, shape } of [path.at(-1), ...scene.forecast]) if (shape) box.add(...at, Math.min(shape.major, most));
    return box;
  }

  function paint(context) {
    if (!scene) return;
    const playing = playhead != null;
    const past = (estimates) => (playing ? estimates.filter(({ t }) => t <= playhead) : estimates);
    const pixels = (path) => path.flatMap(({ at, broken }) => (broken ? [null, plane.pixel(at)] : [plane.pixel(at)]));
    const outline = ({ at, shape }, colour, alpha) => {
      if (!plane.ellipse(context, plane.pixel(at), shape)) return;
      Object.assign(context, { strokeStyle: colour, lineWidth: 1 });
      context.stroke();
      fill(context, colour, alpha);
    };
    const moving = playing && { ...scene.filtered[indexAt(scene.filtered, playhead)], at: pointAt(scene.filtered, playhead), broken: false };
    const newest = moving || scene.filtered.at(-1);
    const [forecast, cloud] = playing ? [[], []] : [scene.forecast, scene.cloud];
    const { t: first } = scene.filtered[0];
    const rest = [scene.outline.filter(({ t }) => t <= first), playing ? scene.filtered : [], scene.outline.filter(({ t }) => t >= scene.filtered.at(-1).t)];
    context.globalAlpha = 0.45;
    for (const path of rest) line(context, pixels(path), colours.reading, 1.2);
    context.globalAlpha = 1;
    for (const estimate of forecast) outline(estimate, colours.predicted, 0.05);
    for (const [at, weight] of cloud) dot(context, plane.pixel(at), 1.3, colours.late, 0.12 + 0.45 * weight);
    for (const { at, status } of past(scene.readings)) reading(context, plane.pixel(at), status);
    line(context, pixels([...past(scene.filtered), newest]), colours.filtered, 1.4);
    line(context, pixels(past(scene.smoothed)), colours.smoothed, 2);
    line(context, pixels(past(scene.proposed)), colours.proposed, 1.8);
    line(context, pixels([newest, ...forecast]), colours.predicted, 1.6, DASH);
    for (const [estimate, colour] of [[!playing && !data.range && scene.smoothed.at(-1), colours.smoothed], [newest, colours.filtered]]) {
      if (!estimate) continue;
      outline(estimate, colour, 0.16);
      head(context, plane.pixel(estimate.at), colour);
    }
    const pointed = scene.filtered.find(({ t }) => t === cursor.t);
    if (!pointed || pointed.t === moving.t) return;
    outline(pointed, colours.text, 0.08);
    head(context, plane.pixel(pointed.at), colours.text);
  }

  function followPlayhead() {
    const starting = playhead == null;
    playhead = cursor.playhead;
    if (playhead == null) return plane.follow();
    const point = pointAt(scene.filtered, playhead);
    if (starting) {
      const box = new Box();
      box.add(...point, (PLAYED_SHARE * bounds().size) / 2);
      plane.look(box);
    }
    plane.centreOn(point);
  }

  const geographic = space.kind === "geographic";
  const plane = new Plane({ geographic, name: "Plan of the track", testid: "track-plan", bounds, paint, signal });
  const toggle = button("Whole path", () => {
    close = !close;
    toggle.setAttribute("aria-pressed", !close);
    plane.follow();
  }, { "aria-pressed": true, title: `Fit all the steps shown, not only the last ${CLOSE_STEPS}` });
  const [across, up] = space.axes.map((i) => stateQuantity(track, i).name);
  const axes = el("span.muted", {}, geographic ? "north up" : `${across} across, ${up} up`);

  return {
    node: card("Plan", "panel-plan", [axes, el("div.end", {}, toggle)], plane.node),
    show(latest) {
      if (latest !== data) scene = compose((data = latest));
      if (cursor.playhead !== playhead) followPlayhead();
      plane.redraw();
    },
  };
}
