// A chart over time: axes, a caption with a readout, and a cursor and a span that charts share.

import { el, setText } from "../dom.js";
import { multiples, roundStep, toStep } from "../format.js";
import { quantile } from "../statistics.js";
import { colours } from "../theme.js";
import { timeTicks } from "../times.js";
import { listen } from "./gestures.js";
import { label, line } from "./marks.js";
import { Surface } from "./surface.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [64, 12, 7, 22];

/**
 * The range of an axis for `{value, half}` estimates and further values. A band counts only up to a few
 * times its usual width, so that a vague start does not flatten all that follows.
 */
export function rangeOf(estimates, values = []) {
  const known = estimates.filter(({ half }) => half < Infinity);
  const widest = 2.5 * quantile(known.map(({ half }) => half), 0.75);
  let [low, high] = [Infinity, -Infinity];
  const add = (value, half) => ([low, high] = [Math.min(low, value - half), Math.max(high, value + half)]);
  for (const { value, half } of known) if (half <= 2 * widest) add(value, Math.min(half, widest));
  for (const value of values) add(value, 0);
  if (low > high) return [-1, 1];
  const margin = Math.max(0.07 * (high - low), 1e-12 * Math.abs(high));
  const pad = high > low ? margin : Math.abs(high) / 100 || 1;
  return [low - pad, high + pad];
}

/** Scales from a time and a value to pixels, and `t` back. `pinned` keeps a value at the edge that it is beyond. */
export function scales([start, end], [low, high], left, top, right, bottom) {
  const exact = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  return {
    left, top, right, bottom,
    x: (t) => left + ((t - start) / (end - start)) * (right - left),
    t: (x) => start + ((x - left) / (right - left)) * (end - start),
    y: (value) => Math.max(-1e4, Math.min(1e4, exact(value))),
    pinned: (value) => Math.max(top + 4, Math.min(bottom - 4, exact(value))),
  };
}

export class Chart {
  #content = null;
  #scales = null;

  constructor({ title, testid, cursor, signal }) {
    this.cursor = cursor;
    this.title = el("b", {}, title);
    this.readout = el("span", { testid: "readout" });
    const attributes = { tabindex: 0, "aria-label": `${title} over time. Arrows move the cursor, plus and minus zoom, and 0 resets.` };
    this.surface = new Surface((...frame) => this.#draw(...frame), attributes, signal);
    this.node = el("figure.chart", { testid }, el("figcaption", {}, this.title, this.readout), this.surface.node);
    this.#listen(this.surface.canvas, cursor);
  }

  #listen(canvas, cursor) {
    const timeAt = (x) => this.#scales?.t(x) ?? null;
    listen(canvas, {
      hover: (pixel) => cursor.moveTo(pixel && timeAt(pixel[0])),
      click: ([x]) => cursor.seek(timeAt(x)),
      drag: (right) => cursor.pan(-right / (this.#scales.right - this.#scales.left)),
      zoom: (factor, x) => cursor.zoom(factor, timeAt(x)),
      // Charts fill the page, which the wheel must still scroll. A pinch on a touchpad comes with Ctrl.
      scrolls: (event) => !event.ctrlKey && !event.metaKey,
    });
    canvas.addEventListener("blur", () => cursor.moveTo(null));
    canvas.addEventListener("keydown", (event) => {
      const steps = event.shiftKey ? 10 : 1;
      const action = {
        ArrowLeft: () => cursor.moveBy(-steps),
        ArrowRight: () => cursor.moveBy(steps),
        PageUp: () => cursor.pan(-0.5),
        PageDown: () => cursor.pan(0.5),
        Escape: () => cursor.seek(null),
        "+": () => cursor.zoom(2),
        "=": () => cursor.zoom(2),
        "-": () => cursor.zoom(1 / 2),
        0: () => cursor.choose(null),
      }[event.key];
      if (!action || event.altKey || event.metaKey || event.ctrlKey) return;
      event.preventDefault();
      action();
    });
  }

  /** `paint(context, scales)` draws the data, clipped to the axes. `step` parts the ticks, if it is given. */
  show({ range, step, paint, readout }) {
    this.#content = { range, step, paint };
    setText(this.readout, readout);
    this.surface.redraw();
  }

  #draw(context, width, height) {
    if (!this.#content) return;
    const { range, paint } = this.#content;
    const [right, bottom] = [width - RIGHT, height - BOTTOM];
    const step = this.#content.step ?? roundStep(((range[1] - range[0]) * 20) / (bottom - TOP) * (height > 200 ? 1.8 : 1));
    const ticks = multiples(...range, step).map((value) => [value, toStep(value, step)]);
    const left = Math.max(LEFT, ...ticks.map(([, text]) => context.measureText(text).width + 10));
    const to = (this.#scales = scales(this.cursor.span, range, left, TOP, right, bottom));
    for (const [value, text] of ticks) {
      line(context, [[left, to.y(value)], [right, to.y(value)]], colours.grid, 1);
      label(context, text, left - 6, to.y(value), "right");
    }
    for (const [t, text] of timeTicks(...this.cursor.span, Math.max(2, (right - left) / 80))) {
      line(context, [[to.x(t), TOP], [to.x(t), bottom]], colours.grid, 1);
      if (to.x(t) + context.measureText(text).width / 2 < width) label(context, text, to.x(t), bottom + 11, "center");
    }
    line(context, [[left, bottom], [right, bottom]], colours.line, 1);
    context.beginPath();
    context.rect(left, TOP, right - left, bottom - TOP);
    context.clip();
    paint(context, to);
    const { t } = this.cursor;
    if (t != null) line(context, [[to.x(t), TOP], [to.x(t), bottom]], colours.muted, 1);
  }
}
