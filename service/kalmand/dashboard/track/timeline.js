// The whole track on one strip, on which the span is chosen and played back.

import { button, el } from "../dom.js";
import { rangeOf, scales } from "../draw/chart.js";
import { listen } from "../draw/gestures.js";
import { band, label, line } from "../draw/marks.js";
import { Surface } from "../draw/surface.js";
import { motionQuantities, stateQuantity } from "../estimate.js";
import { silence } from "../statistics.js";
import { colours } from "../theme.js";
import { clockAt, fromClock, isCalendar, timeTicks } from "../times.js";
import { playbackControls } from "./playback.js";

const [SIDE, BOTTOM] = [12, 16];
/** As a share of the whole. Thinning alone leaves shorter gaps. */
const LEAST_SILENCE = 1 / 50;

/** For one end of the span. */
function timeInput(name, end, cursor) {
  const calendar = isCalendar(cursor.whole[0]);
  const attributes = calendar ? { type: "datetime-local", step: 1 } : { type: "number", step: "any" };
  const input = el("input", { ...attributes, testid: `range-${name.toLowerCase()}`, change });

  function change() {
    const span = cursor.span.with(end, calendar ? fromClock(input.value) : input.valueAsNumber);
    const length = cursor.span[1] - cursor.span[0];
    if (!Number.isFinite(span[end])) return;
    cursor.choose(span[0] < span[1] ? span : span.with(1 - end, span[end] + (end ? -length : length)));
  }

  function show() {
    const t = cursor.span[end];
    if (document.activeElement !== input) input.value = calendar ? clockAt(t).slice(0, 19) : Number(t.toFixed(2));
  }

  return { node: el("label", {}, name, input), show };
}

export function timelinePanel({ track, cursor, signal }) {
  let outline = [];
  let to = null;
  /** The times between which the pointer is being dragged, unless it moves the span. */
  let brushed = null;

  function paint(context, width, height) {
    const [quantity = stateQuantity(track, 0)] = motionQuantities(track);
    const points = outline.map((step) => ({ t: step.t, ...quantity.of(step) })).filter(({ half }) => half < Infinity);
    const whole = cursor.whole[0] < cursor.whole[1] ? cursor.whole : cursor.span;
    to = scales(whole, rangeOf([], points.map(({ value }) => value)), SIDE, 4, width - SIDE, height - BOTTOM);
    const [left, right] = (brushed ?? cursor.span).map((t) => Math.min(Math.max(to.x(t), 1), width - 1));
    const frame = [[left - 1, 1, to.bottom], [right + 1, 1, to.bottom]];
    band(context, frame, colours.filtered, 0.12);
    for (const [x, top, bottom] of frame) line(context, [[x, top], [x, bottom]], colours.filtered, 1.5);
    const gap = Math.max(silence(points.map(({ t }) => t)), (whole[1] - whole[0]) * LEAST_SILENCE);
    const starts = [...points.keys()].filter((i) => !(points[i].t - points[i - 1]?.t <= gap));
    for (const [k, start] of starts.entries()) {
      line(context, points.slice(start, starts[k + 1]).map(({ t, value }) => [to.x(t), to.y(value)]), colours.reading, 1);
    }
    for (const { t, readings } of outline) {
      if (readings.some(({ status }) => status === "outlier")) line(context, [[to.x(t), to.bottom - 4], [to.x(t), to.bottom]], colours.outlier);
    }
    for (const [t, text] of timeTicks(...whole, Math.max(2, width / 110))) {
      if (Math.abs(to.x(t) - width / 2) < (width - context.measureText(text).width) / 2) label(context, text, to.x(t), height - 8, "center");
    }
    label(context, outline.length ? quantity.name : "Loading the whole track…", SIDE + 4, 10);
    if (cursor.playhead != null) line(context, [[to.x(cursor.playhead), 0], [to.x(cursor.playhead), to.bottom]], colours.text);
  }

  const help = "The whole track. Drag over it to choose a range, or drag the range to move it.";
  const surface = new Surface(paint, { testid: "timeline", "aria-label": help, title: help }, signal);
  let moving = null;
  listen(surface.canvas, {
    drag(right, _, [from], [now]) {
      const [start, end] = cursor.span.map(to.x);
      moving ??= from > start && from < end && end - start < 0.9 * surface.width;
      if (moving) return cursor.pan(right / (end - start));
      brushed = [Math.min(from, now), Math.max(from, now)].map(to.t);
      surface.redraw();
    },
    release() {
      const span = brushed;
      brushed = moving = null;
      if (span) cursor.choose(span);
    },
    zoom: (factor) => cursor.zoom(factor),
    scrolls: (event) => !event.ctrlKey,
    click([x]) {
      const [t, [start, end]] = [to.t(x), cursor.span];
      if (t >= start && t <= end) cursor.seek(t);
      else cursor.pan((t - (start + end) / 2) / (end - start));
    },
  });

  const playback = playbackControls(cursor, signal);
  const inputs = [timeInput("From", 0, cursor), timeInput("To", 1, cursor)];
  const zooms = [
    button("+", () => cursor.zoom(2), { "aria-label": "Zoom in on time" }),
    button("−", () => cursor.zoom(1 / 2), { "aria-label": "Zoom out of time" }),
    button("Reset", () => cursor.choose(null), { testid: "range-reset", title: "Follow the newest steps again" }),
  ];
  const header = el("header", {}, ...playback.nodes, el("div.end", {}, ...inputs.map(({ node }) => node), el("span.group", {}, ...zooms)));

  return {
    node: el("section.card.timeline", { "aria-label": "Time", testid: "panel-timeline" }, header, surface.node),
    show(data) {
      ({ outline } = data);
      for (const part of [playback, ...inputs]) part.show();
      zooms.at(-1).disabled = !cursor.range;
      surface.redraw();
    },
  };
}
