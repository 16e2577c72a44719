// A chart over time: axes, a caption with a readout, and a cursor that charts can share.

import { el, setText } from "../dom.js";
import { multiples, roundStep, timeTicks, toStep } from "../format.js";
import { quantile } from "../statistics.js";
import { colours } from "../theme.js";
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

/** Scales from a time and a value to pixels. `pinned` keeps a value at the edge that it is beyond. */
export function scales([start, end], [low, high], left, top, right, bottom) {
  const exact = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  return {
    left, top, right, bottom,
    x: (t) => left + ((t - start) / (end - start)) * (right - left),
    y: (value) => Math.max(-1e4, Math.min(1e4, exact(value))),
    pinned: (value) => Math.max(top + 4, Math.min(bottom - 4, exact(value))),
  };
}

export class Chart {
  #content = null;
  #scales = null;

  /** `cursor` has the `span` of time, its own time `t`, `moveTo(t)` and `moveBy(steps)`. */
  constructor({ title, testid, cursor, signal }) {
    this.cursor = cursor;
    this.title = el("b", {}, title);
    this.readout = el("span", { testid: "readout" });
    const attributes = { tabindex: 0, "aria-label": `${title} over time. Left and right arrows move the cursor.` };
    this.surface = new Surface((...frame) => this.#draw(...frame), attributes, signal);
    this.node = el("figure.chart", { testid }, el("figcaption", {}, this.title, this.readout), this.surface.node);
    const on = (name, listener) => this.surface.canvas.addEventListener(name, listener);
    for (const name of ["pointermove", "pointerdown"]) on(name, (event) => this.#point(event.offsetX));
    on("pointerleave", (event) => event.pointerType === "mouse" && cursor.moveTo(null));
    on("blur", () => cursor.moveTo(null));
    on("keydown", (event) => {
      const steps = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (event.key === "Escape") cursor.moveTo(null);
      if (!steps || event.altKey || event.metaKey) return;
      event.preventDefault();
      cursor.moveBy(steps * (event.shiftKey ? 10 : 1));
    });
  }

  /** `paint(context, scales)` draws the data, clipped to the axes. */
  show({ range, paint, readout }) {
    this.#content = { range, paint };
    setText(this.readout, readout);
    this.surface.redraw();
  }

  #point(x) {
    if (!this.#scales) return;
    const { left, right } = this.#scales;
    const [start, end] = this.cursor.span;
    this.cursor.moveTo(start + ((x - left) / (right - left)) * (end - start));
  }

  #draw(context, width, height) {
    if (!this.#content) return;
    const { range, paint } = this.#content;
    const [right, bottom] = [width - RIGHT, height - BOTTOM];
    const step = roundStep(((range[1] - range[0]) * 20) / (bottom - TOP) * (height > 200 ? 1.8 : 1));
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
