// Dragging, pinching and clicking on a canvas, with a mouse or with fingers.

/** Pixels that a click may wander. */
const SLACK = 4;

/**
 * Calls `hover([x, y])`, with null on leaving; `drag(right, down, from, to)`, with the pixels at which the
 * drag began and now is; `zoom(factor, x, y)`; `click([x, y])`; and `release()` after a drag.
 * The wheel zooms unless `scrolls(event)` leaves it to the page.
 */
export function listen(canvas, { hover, drag, zoom, click, release, scrolls }) {
  const pointers = new Map();
  let [travelled, origin] = [0, null];
  const on = (name, listener) => canvas.addEventListener(name, listener, { passive: false });
  const distance = ([x, y], [toX, toY]) => Math.hypot(toX - x, toY - y) || 1;
  on("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    if (pointers.size === 1) [travelled, origin] = [0, [event.offsetX, event.offsetY]];
  });
  on("pointermove", ({ pointerId, offsetX: x, offsetY: y }) => {
    const last = pointers.get(pointerId);
    if (!last) return hover?.([x, y]);
    const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
    travelled += distance(last, [x, y]);
    pointers.set(pointerId, [x, y]);
    if (other) zoom(distance(other, [x, y]) / distance(other, last), ...other);
    else if (travelled > SLACK) drag(x - last[0], y - last[1], origin, [x, y]);
  });
  for (const name of ["pointerup", "pointercancel"]) {
    on(name, (event) => pointers.delete(event.pointerId) && travelled > SLACK && release?.());
  }
  on("pointerleave", () => hover?.(null));
  on("click", (event) => travelled <= SLACK && click?.([event.offsetX, event.offsetY]));
  on("wheel", (event) => {
    if (scrolls?.(event)) return;
    event.preventDefault();
    zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), event.offsetX, event.offsetY);
  });
}
