// What stands beside a track's title: how much is shown, downloads, and deleting it.

import * as api from "../api.js";
import { button, choice, el } from "../dom.js";
import { count } from "../format.js";

async function download(id, kind) {
  const href = URL.createObjectURL(await api.csv(id, kind));
  el("a", { href, download: `${id}-${kind}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function deletion(id, onProblem) {
  async function remove() {
    dialog.close();
    await api.remove(id).then(() => (location.hash = "#/"), (error) => onProblem(error.message));
  }
  const dialog = el(
    "dialog",
    { "aria-label": "Delete the track" },
    el("p", {}, "Delete ", el("b", {}, id), " and all its history? This cannot be undone."),
    el("p.group", {}, button("Keep it", () => dialog.close()), button("Delete it", remove, { class: "off", testid: "delete-confirm" })),
  );
  return [button("Delete", () => dialog.showModal(), { testid: "delete", "data-needs": "admin" }), dialog];
}

export function trackControls(id, feed, cursor, onProblem) {
  const pause = button("Freeze", () => {
    feed.set({ paused: !feed.settings.paused });
    pause.setAttribute("aria-pressed", feed.settings.paused);
  }, { "aria-pressed": false, testid: "pause", title: "Stop taking in new steps" });
  const steps = (n) => [n, `${count(n)} steps`];
  const save = (kind, text) =>
    button(text, () => download(id, kind).catch((error) => onProblem(error.message)), {
      testid: `download-${kind}`,
      title: `Download the whole ${kind} history`,
    });
  const history = choice("History", [[0, "all"], ...[100, 300, 1000, 3000].map(steps), ["range", "range"]], 0, (n) => {
    feed.settings.steps = Number(n);
    cursor.choose(null);
  });
  const select = history.querySelector("select");
  Object.assign(select.lastChild, { disabled: true, hidden: true });
  const node = el(
    "div.controls",
    {},
    history,
    choice("Predict", [[0, "horizon"], steps(10), steps(30)], feed.settings.ahead, (n) => feed.set({ ahead: Number(n) })),
    pause,
    save("filtered", "Filtered CSV"),
    save("smoothed", "Smoothed CSV"),
    ...deletion(id, onProblem),
  );
  return { node, show: () => (select.value = cursor.range ? "range" : (feed.settings.steps ?? 0)) };
}
