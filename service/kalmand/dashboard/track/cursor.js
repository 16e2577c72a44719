// The span of time that a track's charts share, and the step that the user points at.

export class Cursor {
  span = [0, 1];
  /** Null follows the newest step. */
  t = null;
  #steps = [];

  constructor(onMove) {
    this.onMove = onMove;
  }

  get step() {
    return this.#steps[this.#index()];
  }

  cover({ steps, forecast }) {
    this.#steps = steps;
    if (!steps.length) return;
    const [start, end] = [steps[0].t, (forecast.at(-1) ?? steps.at(-1)).t];
    const margin = (end - start) / 100 || 1;
    this.span = [start - margin, end + margin];
    if (this.t != null) this.t = this.step.t;
  }

  moveTo(t) {
    const before = this.t;
    this.t = t;
    if (t != null) this.t = this.step?.t ?? null;
    if (this.t !== before) this.onMove();
  }

  moveBy(steps) {
    this.moveTo(this.#steps[Math.max(0, this.#index() + steps)]?.t ?? null);
  }

  #index() {
    if (this.t == null) return this.#steps.length - 1;
    const distance = (i) => Math.abs(this.#steps[i].t - this.t);
    return this.#steps.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
  }
}
