// Playing the span back: the playhead moves through it, and the panels follow.

import { button, choice, setText } from "../dom.js";
import { indexAt } from "./cursor.js";

const FRAME_MS = 50;
/** At the automatic speed, the span takes this long. */
const SECONDS = 30;
/** A gap in the readings that would take longer to play is skipped. */
const GAP_SECONDS = 1.5;

export function playbackControls(cursor, signal) {
  let [timer, speed] = [null, 0];
  const ends = () => [Math.max(cursor.span[0], cursor.whole[0]), Math.min(cursor.span[1], cursor.whole[1])];
  const play = button("Play", () => (timer ? pause() : start()), { testid: "play" });
  const stop = button("Stop", () => cursor.seek(null), { testid: "stop", hidden: "" });
  const speeds = [[0, "auto"], ...[1, 10, 60, 600, 3600].map((n) => [n, `× ${n}`])];

  function pause() {
    clearTimeout(timer);
    timer = null;
    setText(play, "Play");
  }

  function start() {
    if (!cursor.range) cursor.choose(cursor.span);
    const [first, last] = ends();
    setText(play, "Pause");
    cursor.seek(cursor.playhead == null || cursor.playhead >= last ? first : cursor.playhead);
    timer = setTimeout(advance, FRAME_MS, performance.now());
  }

  function advance(before) {
    if (cursor.playhead == null) return pause();
    const [now, [first, last]] = [performance.now(), ends()];
    const rate = speed || (last - first) / SECONDS;
    const next = cursor.steps[indexAt(cursor.steps, cursor.playhead) + 1]?.t;
    const skips = !speed && next - cursor.playhead > GAP_SECONDS * rate;
    cursor.seek(Math.min(skips ? next : cursor.playhead + (rate * (now - before)) / 1000, last));
    if (cursor.playhead < last) timer = setTimeout(advance, FRAME_MS, now);
    else pause();
  }

  signal.addEventListener("abort", pause);
  return {
    nodes: [play, stop, choice("Playback", speeds, speed, (n) => (speed = Number(n)))],
    show: () => (stop.hidden = cursor.playhead == null),
  };
}
