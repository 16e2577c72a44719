// A canvas that fits its box, is sharp on dense screens, and is drawn only when it has changed and is in view.

import { el } from "../dom.js";
import { colours, theme } from "../theme.js";

export class Surface {
  width = 0;
  height = 0;
  #paint;
  #queued = false;
  #visible = false;
  #drawn = false;

  /** `paint(context, width, height)` works in CSS pixels. Aborting `signal` lets the surface go. */
  constructor(paint, attributes, signal) {
    this.#paint = paint;
    this.canvas = el("canvas", { role: "img", ...attributes });
    this.node = el("div.surface", {}, this.canvas);
    const size = new ResizeObserver((entries) => {
      ({ width: this.width, height: this.height } = entries.at(-1).contentRect);
      this.redraw();
    });
    const view = new IntersectionObserver((entries) => {
      this.#visible = entries.at(-1).isIntersecting;
      this.redraw();
    }, { rootMargin: "100% 0px" });
    for (const observer of [size, view]) {
      observer.observe(this.node);
      signal?.addEventListener("abort", () => observer.disconnect());
    }
    theme.addEventListener("change", () => this.redraw(), { signal });
  }

  redraw() {
    if (this.#queued || (this.#drawn && !this.#visible)) return;
    this.#queued = true;
    requestAnimationFrame(() => {
      this.#queued = false;
      if (this.width && this.height) this.#draw();
    });
  }

  #draw() {
    this.#drawn = true;
    const { canvas, width, height } = this;
    const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
    const context = canvas.getContext("2d");
    context.setTransform(across / width, 0, 0, down / height, 0, 0);
    context.clearRect(0, 0, width, height);
    context.save();
    context.font = colours.font;
    context.lineJoin = "round";
    this.#paint(context, width, height);
    context.restore();
  }
}
