// A track's whole path, in a bounded number of points.

const WIDTH = 4;
/** The newest points are never dropped. */
export const RECENT = 60;

/** A point is [t, x, y] on a plan, and [t, value, half-width, reading] for a scalar. */
export class Trail {
  length = 0;
  #numbers = [];

  /** `axes` are the two columns that are drawn against each other. */
  constructor(capacity, axes) {
    Object.assign(this, { capacity: Math.max(capacity, 2 * RECENT), axes });
  }

  get(i, column) {
    return this.#numbers[i * WIDTH + column];
  }

  /** Replaces any points from its time on. */
  push([t, a, b, c = NaN]) {
    while (this.length && this.get(this.length - 1, 0) >= t) this.length--;
    this.#numbers.length = this.length++ * WIDTH;
    this.#numbers.push(t, a, b, c);
    if (this.length > this.capacity) this.#simplify();
  }

  points() {
    return Array.from({ length: this.length }, (_, i) => this.#numbers.slice(i * WIDTH, (i + 1) * WIDTH));
  }

  /** Drops the points that make the smallest triangles with their neighbours (Visvalingam and Whyatt 1993). */
  #simplify() {
    const [points, [x, y]] = [this.points(), this.axes];
    const areas = points.slice(1, -RECENT).map((b, i) => {
      const [a, c] = [points[i], points[i + 2]];
      return [Math.abs((b[x] - a[x]) * (c[y] - a[y]) - (c[x] - a[x]) * (b[y] - a[y])), i + 1];
    });
    const dropped = new Set();
    for (const [, i] of areas.sort(([a], [b]) => a - b).slice(0, areas.length / 2)) {
      if (!dropped.has(i - 1) && !dropped.has(i + 1)) dropped.add(i);
    }
    this.#numbers = points.filter((_, i) => !dropped.has(i)).flat();
    this.length -= dropped.size;
  }
}
