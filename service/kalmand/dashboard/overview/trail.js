// A track's last points, in a ring of fixed size.

export const TRAIL_POINTS = 120;
const WIDTH = 4;

/** A point is [t, x, y] on a plan, and [t, value, half-width, reading] for a scalar. */
export class Trail {
  length = 0;
  #first = 0;
  #numbers = new Float64Array(TRAIL_POINTS * WIDTH);

  get(i, column) {
    return this.#numbers[((this.#first + i) % TRAIL_POINTS) * WIDTH + column];
  }

  /** Replaces any points from its time on. */
  push(point) {
    while (this.length && this.get(this.length - 1, 0) >= point[0]) this.length--;
    this.#numbers.set(point, ((this.#first + this.length) % TRAIL_POINTS) * WIDTH);
    if (this.length < TRAIL_POINTS) this.length++;
    else this.#first = (this.#first + 1) % TRAIL_POINTS;
  }

  points() {
    return Array.from({ length: this.length }, (_, i) => [0, 1, 2, 3].map((column) => this.get(i, column)));
  }
}
