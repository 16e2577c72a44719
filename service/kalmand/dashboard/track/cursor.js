// The span of time that a track's charts share, the playhead, and the step that the user points at.

/** Seconds. Times are kept to the microsecond, and shown to the millisecond. */
const SHORTEST = 0.01;

/** The index of the last step that is not after a time, or else of the first. */
export function indexAt(steps, t) {
  let [low, high] = [0, steps.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (steps[middle].t <= t) low = middle;
    else high = middle - 1;
  }
  return low;
}

export class Cursor {
  span = [0, 1];
  /** From the track's first step to its last, as far as they are known. */
  whole = [0, 1];
  /** The span that the user chose. Null follows the newest steps. */
  range = null;
  /** Where playback is, which need not be at a step. */
  playhead = null;
  steps = [];
  #pointed = null;

  /** `onMove()` is called after any change, and `onRange(range)` before it if that changed. */
  constructor(onMove, onRange) {
    Object.assign(this, { onMove, onRange });
  }

  /** The time of the step that is pointed at or being played, or null. */
  get t() {
    return (this.#pointed ?? this.playhead) == null ? null : (this.step?.t ?? null);
  }

  get step() {
    return this.steps[this.#index()];
  }

  cover({ steps, forecast, outline, track }) {
    this.steps = steps;
    if (!steps.length) return;
    this.whole = [Math.min(steps[0].t, outline[0]?.t ?? Infinity), Math.max(steps.at(-1).t, track.filtered.t)];
    if (this.range) return;
    const [start, end] = [steps[0].t, (forecast.at(-1) ?? steps.at(-1)).t];
    const margin = (end - start) / 100 || 1;
    this.span = [start - margin, end + margin];
  }

  /** Shows a span, moved to where it has some of the track. Null follows the newest steps again. */
  choose(span) {
    this.range = null;
    if (span) {
      const [first, last] = this.whole;
      const length = Math.min(Math.max(span[1] - span[0], SHORTEST), 2 * (last - first) || 2);
      const middle = Math.min(Math.max((span[0] + span[1]) / 2, first), last);
      this.span = this.range = [middle - length / 2, middle + length / 2];
    }
    if (!span || this.playhead < this.span[0] || this.playhead > this.span[1]) this.playhead = null;
    this.onRange(this.range);
    this.onMove();
  }

  zoom(factor, t = this.t ?? (this.span[0] + this.span[1]) / 2) {
    if (factor < 1 || this.span[1] - this.span[0] > 1.01 * SHORTEST) this.choose(this.span.map((end) => t + (end - t) / factor));
  }

  /** By a share of the span. */
  pan(share) {
    this.choose(this.span.map((end) => end + share * (this.span[1] - this.span[0])));
  }

  seek(t) {
    [this.playhead, this.#pointed] = [t, null];
    this.onMove();
  }

  moveTo(t) {
    const before = this.t;
    this.#pointed = t;
    if (this.t !== before) this.onMove();
  }

  moveBy(steps) {
    this.moveTo(this.steps[Math.max(0, this.#index() + steps)]?.t ?? null);
  }

  #index() {
    const { steps } = this;
    if (this.#pointed == null) return indexAt(steps, this.playhead ?? this.range?.[1] ?? Infinity);
    const i = indexAt(steps, this.#pointed);
    return steps[i + 1]?.t - this.#pointed < this.#pointed - steps[i]?.t ? i + 1 : i;
  }
}
