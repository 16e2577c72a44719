// A plan with equal scales on both axes. It follows its subject until the user pans or zooms.

import { button, el } from "../dom.js";
import { WORLD } from "../space.js";
import { listen } from "./gestures.js";
import { drawGraticule } from "./graticule.js";
import { mapLayer } from "./map.js";
import { TURN } from "./marks.js";
import { Surface } from "./surface.js";

const MARGIN = 42;
const KEY_PIXELS = 60;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class Plane {
  centre = [0, 0];
  /** Pixels to a unit of the map. */
  scale = 1;
  #following = true;
  #fitted = false;

  /** `bounds()` gives the Box to follow. `onPoint` and `onPick` get the pixel that is hovered or clicked. */
  constructor({ geographic, name, testid, bounds, paint, onPoint, onPick, signal }) {
    Object.assign(this, { geographic, bounds, paint, onPoint, onPick });
    const help = `${name}. Arrow keys pan, plus and minus zoom, and 0 fits.`;
    const attributes = { role: "application", tabindex: 0, "aria-label": help, testid };
    this.surface = new Surface((...frame) => this.#draw(...frame), attributes, signal);
    this.fitButton = button("Fit", () => this.follow(), { "aria-pressed": true, title: "Keep everything in view" });
    this.map = geographic ? mapLayer(this, signal) : null;
    this.node = this.surface.node;
    this.node.classList.add("plane");
    const zoomIn = button("+", () => this.#zoom(1.6), { "aria-label": "Zoom in" });
    const zoomOut = button("−", () => this.#zoom(1 / 1.6), { "aria-label": "Zoom out" });
    this.node.append(el("div.tools", {}, this.map?.toggle, zoomIn, zoomOut, this.fitButton), this.map?.credit ?? "");
    this.#listen(this.surface.canvas);
  }

  x(x) {
    return (x - this.centre[0]) * this.scale + this.surface.width / 2;
  }

  y(y) {
    return (this.centre[1] - y) * this.scale + this.surface.height / 2;
  }

  pixel([x, y]) {
    return [this.x(x), this.y(y)];
  }

  get extent() {
    const [x, y] = this.centre;
    const [across, up] = [this.surface.width, this.surface.height].map((size) => size / 2 / this.scale);
    return { left: x - across, right: x + across, bottom: y - up, top: y + up };
  }

  /** Begins the path of an ellipse about a pixel. False if it is too small or too large to show. */
  ellipse(context, [x, y], shape) {
    const major = shape?.major * this.scale;
    if (!(major > 2.5 && major < 2e4)) return false;
    context.beginPath();
    context.ellipse(x, y, major, shape.minor * this.scale, -shape.angle, 0, TURN);
    return true;
  }

  redraw() {
    this.surface.redraw();
  }

  follow() {
    this.#fitted = false;
    this.#setFollowing(true);
  }

  /** Shows a Box, and stays there. */
  look(box) {
    this.#fitted = false;
    this.#fit(box);
    this.#setFollowing(false);
  }

  centreOn(point) {
    this.centre = point;
    this.#setFollowing(false);
  }

  #setFollowing(following) {
    this.#following = following;
    this.fitButton.setAttribute("aria-pressed", following);
    this.redraw();
  }

  /** Moves only when the box leaves the view or has become small in it, so the picture mostly holds still. */
  #fit(box) {
    if (!(box.size >= 0)) return;
    const { width, height } = this.surface;
    const centre = [(box.left + box.right) / 2, (box.bottom + box.top) / 2];
    const least = box.size ? box.size / 100 : this.geographic ? 200 : 10;
    const scale = Math.min(
      (width - 2 * MARGIN) / Math.max(box.right - box.left, least),
      (height - 2 * MARGIN) / Math.max(box.top - box.bottom, least),
    );
    const gaps = [this.x(box.left), width - this.x(box.right), this.y(box.top), height - this.y(box.bottom)];
    if (this.#fitted && Math.min(...gaps) > MARGIN / 2 && this.scale > 0.75 * scale) return;
    Object.assign(this, { centre, scale: this.#limited(0.93 * scale) });
    this.#fitted = true;
  }

  #limited(scale) {
    if (this.geographic) return Math.min(Math.max(scale, 200 / WORLD), 1e3);
    // Any closer, and neighbouring pixels would be one floating-point number.
    return Math.min(Math.max(scale, 1e-110), 1e12 / Math.max(...this.centre.map(Math.abs), 1e-100));
  }

  #pan(right, down) {
    this.centre = [this.centre[0] - right / this.scale, this.centre[1] + down / this.scale];
    if (this.geographic) this.centre[1] = Math.max(-2 * WORLD, Math.min(2 * WORLD, this.centre[1]));
    this.#setFollowing(false);
  }

  #zoom(factor, x = this.surface.width / 2, y = this.surface.height / 2) {
    const [right, down] = [x - this.surface.width / 2, y - this.surface.height / 2];
    this.#pan(-right, -down);
    this.scale = this.#limited(this.scale * factor);
    this.#pan(right, down);
  }

  #listen(canvas) {
    listen(canvas, {
      hover: this.onPoint,
      click: this.onPick,
      drag: (right, down) => this.#pan(right, down),
      zoom: (...about) => this.#zoom(...about),
    });
    canvas.addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in ARROWS) this.#pan(...ARROWS[event.key].map((sign) => sign * KEY_PIXELS));
      else if (event.key === "+" || event.key === "=") this.#zoom(1.6);
      else if (event.key === "-") this.#zoom(1 / 1.6);
      else if (event.key === "0") this.follow();
      else return;
      event.preventDefault();
    });
  }

  #draw(context, width, height) {
    if (this.#following) this.#fit(this.bounds());
    this.map?.draw(context);
    const drawLabels = drawGraticule(context, this, width, height);
    this.paint(context, width, height);
    drawLabels();
  }
}
