// Whether the readings bear the model out, what to change, and the noise that the track has learned.

import * as api from "../api.js";
import { card, el, setText, table } from "../dom.js";
import { count, number, numbers, total } from "../format.js";
import { fitControls } from "./fit.js";

/** Each request filters the latest readings again, so it is made far less often than the charts are drawn. */
const PAUSE_MS = 5000;
const VERDICTS = { ok: "no fault found", flagged: "needs attention", too_few_readings: "too few readings" };
const HEADINGS = ["Sensor", "Readings", "NIS (95% bounds)", "Bias, in sd", "Lag-1 correlation", "Outliers", "Late"];

const percent = (share) => `${number(100 * share, 2)}%`;
const hundredths = (values) => values?.map((x) => x?.toFixed(2).replace("-0.00", "0.00") ?? "–").join(", ") ?? "–";

function row([name, { readings, nis, bias, whiteness, outlier_rate, late_rate, flags }]) {
  return [
    el(flags.length ? "span.off" : "span", {}, name),
    count(readings),
    nis ? `${number(nis.mean)} (${nis.bounds.map((bound) => number(bound)).join("–")})` : "–",
    hundredths(bias?.in_sd),
    hundredths(whiteness?.lag1),
    percent(outlier_rate),
    percent(late_rate),
  ];
}

function learnedText({ q, fading, R = {} }) {
  const sensors = Object.entries(R).map(([name, variances]) => `R of ${name} ${numbers(variances)}`);
  const parts = [q && `q ${numbers(q)}`, ...sensors, fading && `velocity fades at ${number(fading)} a second`];
  return `Learned noise: ${parts.filter(Boolean).join(" · ")}`;
}

export function diagnosticsPanel({ track, signal, reload }) {
  const verdict = el("span.pill", { testid: "diagnostics-status" }, "checking");
  const advice = el("ul", { testid: "advice", hidden: "" });
  const sensors = el("div");
  const learned = el("p", { testid: "learned", hidden: "" });
  const fit = fitControls(track, reload);
  let [heard, judged, busy] = [null, null, false];

  async function refresh() {
    if (busy || heard === judged || signal.aborted) return;
    [busy, judged] = [true, heard];
    try {
      const found = await api.diagnostics(track.id);
      verdict.dataset.state = found.status;
      setText(verdict, VERDICTS[found.status]);
      advice.hidden = !found.advice.length;
      advice.replaceChildren(...found.advice.map((text) => el("li", {}, text)));
      sensors.replaceChildren(table(HEADINGS, Object.entries(found.sensors).map(row)));
    } catch {
      judged = null;
      delete verdict.dataset.state;
      setText(verdict, "unavailable");
    }
    setTimeout(() => {
      busy = false;
      refresh();
    }, PAUSE_MS);
  }

  function show({ track: latest }) {
    learned.hidden = !latest.learned;
    if (latest.learned) setText(learned, learnedText(latest.learned));
    heard = total(latest.counts);
    refresh();
  }

  const body = el("div.tuning", {}, advice, sensors, learned);
  return { node: card("Diagnostics", "panel-diagnostics", [verdict, el("span.end", {}, fit.start)], body, fit.node), show };
}
