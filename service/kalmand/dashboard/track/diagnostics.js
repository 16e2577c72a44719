// Whether the readings bear the model out, what to change, and the noise that the track has learned.

import * as api from "../api.js";
import { card, el, setText } from "../dom.js";
import { number, numbers, total } from "../format.js";
import { time } from "../times.js";
import { fitControls } from "./fit.js";
import { healthTable, setVerdict } from "./health.js";

/** Each request filters the latest readings again, so it is made far less often than the charts are drawn. */
const PAUSE_MS = 5000;
const MEANING =
  "A reading is wild if it lies beyond the 99.9% bound of its prediction, and its miss is how far it lies from that prediction.";

function learnedText({ q, fading, R = {} }, found) {
  const used = Object.entries(R).filter(([name]) => found?.sensors[name]?.readings !== 0);
  const sensors = used.map(([name, variances]) => `R of ${name} ${numbers(variances)}`);
  const parts = [q && `q ${numbers(q)}`, ...sensors, fading && `decay rate of velocity ${number(fading)}/s`];
  return `Learned noise: ${parts.filter(Boolean).join(" · ")}`;
}

export function diagnosticsPanel({ track, signal, reload, verdict }) {
  const advice = el("ul", { testid: "advice", hidden: "" });
  const [sensors, span] = [el("div", { testid: "health" }), el("p.muted")];
  const learned = el("p.muted", { testid: "learned", hidden: "" });
  const fit = fitControls(track, reload);
  let [heard, judged, busy, found, noise] = [null, null, false, null, null];
  setVerdict(verdict, "checking");

  function showTexts() {
    learned.hidden = !noise;
    if (noise) setText(learned, learnedText(noise, found));
    setText(span, found?.to == null ? "" : `Judged from ${time(found.from)} to ${time(found.to)}. ${MEANING}`);
  }

  async function refresh() {
    if (busy || heard === judged || signal.aborted) return;
    [busy, judged] = [true, heard];
    found = await api.diagnostics(track.id).catch(() => null);
    if (signal.aborted) return;
    setVerdict(verdict, found?.status ?? "unavailable");
    if (found) {
      advice.hidden = !found.advice.length;
      advice.replaceChildren(...found.advice.map((text) => el("li", {}, text)));
      sensors.replaceChildren(healthTable(Object.entries(found.sensors).map(([name, sensor]) => [`Sensor ${name}`, sensor])));
      showTexts();
    } else judged = null;
    setTimeout(() => {
      busy = false;
      refresh();
    }, PAUSE_MS);
  }

  function show({ track: latest }) {
    noise = latest.learned;
    heard = total(latest.counts);
    showTexts();
    refresh();
  }

  const body = el("div.tuning", {}, advice, sensors, span, learned);
  return { node: card("Health", "panel-diagnostics", [el("span.end", {}, fit.start)], body, fit.node), show };
}
