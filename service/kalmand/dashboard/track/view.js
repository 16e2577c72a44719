// One track: its title and controls, and the panels.

import { el, setStatus, setText } from "../dom.js";
import { preferences } from "../preferences.js";
import { sendingTo } from "../setup/sending.js";
import { spaceOf } from "../space.js";
import { configPanel } from "./config.js";
import { trackControls } from "./controls.js";
import { Cursor } from "./cursor.js";
import { diagnosticsPanel } from "./diagnostics.js";
import { Feed } from "./feed.js";
import { modesPanel, probabilitiesPanel } from "./modes.js";
import { nisPanel } from "./nis.js";
import { particlesPanel } from "./particles.js";
import { planPanel } from "./plan.js";
import { proposalPanel } from "./proposal.js";
import { readingsPanel } from "./readings.js";
import { statesPanel } from "./states.js";
import { summaryPanel } from "./summary.js";
import { timelinePanel } from "./timeline.js";

/**
 * The panels of each column. A panel is a function of `{track, cursor, signal, reload, propose, verdict}` that
 * returns `{node, show(data)}`, or null where it does not apply. `show` gets the Feed's data, with at least one
 * step, whenever that changes or the cursor moves. `signal` aborts when the panel is removed, `reload` fetches
 * the track afresh, `propose(steps)` sets the data's `proposed`, and `verdict` is the pill beside the title.
 */
const CHARTS = [statesPanel, readingsPanel, probabilitiesPanel, nisPanel, modesPanel, particlesPanel];
const TUNING = [diagnosticsPanel, proposalPanel, configPanel];
const LAYOUTS = { placed: [[planPanel], CHARTS, TUNING], scalar: [CHARTS, TUNING] };

export function trackView(id, signal) {
  const status = el("span", { testid: "track-status" });
  const verdict = el("span.pill", { testid: "diagnostics-status", hidden: "" });
  const notice = el("p.notice", { role: "status", testid: "track-notice", hidden: "" });
  const body = el("div.track");
  const cursor = new Cursor(show, (range) => feed.set({ range }));
  let built = null;
  let data = null;

  function clear() {
    built?.life.abort();
    built = null;
    verdict.hidden = true;
    body.replaceChildren();
  }

  function propose(proposed) {
    built.proposed = proposed;
    data = { ...data, proposed };
    show();
  }

  function build({ track, steps }, key) {
    clear();
    const life = new AbortController();
    const context = { track, cursor, signal: life.signal, reload: () => feed.renew(), propose, verdict };
    const panels = [summaryPanel(context)];
    built = { key, life, panels, proposed: [] };
    if (!steps.length) return body.append(panels[0].node, sendingTo(track), configPanel(context).node);
    panels.push(timelinePanel(context));
    const kind = spaceOf(track).kind === "scalar" ? "scalar" : "placed";
    const columns = LAYOUTS[kind].map((column) => column.map((panel) => panel(context)).filter(Boolean));
    const grid = el(`div.columns.${kind}`, {}, ...columns.map((column) => el("div.column", {}, ...column.map(({ node }) => node))));
    body.append(...panels.map(({ node }) => node), grid);
    panels.push(...columns.flat());
    verdict.hidden = false;
  }

  function show() {
    controls.show();
    for (const panel of built?.panels ?? []) panel.show(data);
  }

  function onProblem(text, gone = false) {
    notice.hidden = !text;
    setText(notice, text);
    if (!gone) return;
    clear();
    status.hidden = true;
    if (cursor.range) cursor.choose(null);
  }

  function onData(latest) {
    const key = JSON.stringify([latest.track.config, latest.steps.length > 0]);
    cursor.cover(latest);
    if (key !== built?.key) build(latest, key);
    data = { ...latest, proposed: built.proposed };
    onProblem(data.steps.length ? "" : "This track has no measurements yet.");
    status.hidden = false;
    setStatus(status, data.track.status);
    show();
  }

  const feed = new Feed(id, signal, { onData, onProblem });
  const controls = trackControls(id, feed, cursor, onProblem);
  signal.addEventListener("abort", clear);
  preferences.addEventListener("change", () => built && onData(data), { signal });
  const title = el(
    "div.title",
    {},
    el("a", { href: "#/", testid: "back" }, "‹ All tracks"),
    el("h1", { tabindex: -1, testid: "track-title" }, id),
    status,
    verdict,
    controls.node,
  );
  return el("div.track", { testid: "track-view" }, title, notice, body);
}
