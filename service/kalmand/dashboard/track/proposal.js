// Trying another noise or filter over the stored readings, beside the present one, and then applying it.

import * as api from "../api.js";
import { button, card, el } from "../dom.js";
import { time } from "../times.js";
import { healthTable, setVerdict } from "./health.js";
import { patchForm } from "./patch.js";
import { width } from "./steps.js";

/** After the range changes, so that a drag asks once. */
const SETTLE_MS = 400;

function comparison(present, { diagnostics: proposed, refiltered_from: since }) {
  const [before, after] = [el("span.pill"), el("span.pill", { testid: "proposal-status" })];
  setVerdict(before, present.status);
  setVerdict(after, proposed.status);
  const columns = Object.entries(proposed.sensors).flatMap(([name, sensor]) => [
    ...(present.sensors[name] ? [[`${name}, now`, present.sensors[name]]] : []),
    [`${name}, proposed`, sensor],
  ]);
  return [
    el("p.verdicts", {}, el("span.key.line.filtered", {}, "Now"), before, el("span.key.line.proposed", {}, "Proposed"), after),
    ...proposed.advice.map((text) => el("p", {}, text)),
    healthTable(columns),
    el("p.muted", {}, since == null ? "Every stored reading is filtered again." : `Steps before ${time(since)} stay as they are.`),
  ];
}

export function proposalPanel({ track, cursor, signal, reload, propose }) {
  const { nodes, patch } = patchForm(track.config);
  const result = el("div.tuning.fitted", { role: "status", testid: "proposal", hidden: "" });
  const start = el("button", { type: "submit", testid: "preview" }, "Preview");
  /** The patch that is on show, and the range and the history's length for which it was fetched. */
  let [shown, fetched, chosen, timer, turn] = [null, null, null, null, 0];

  function report(...children) {
    result.hidden = !children.length;
    result.replaceChildren(...children);
  }

  function discard(...children) {
    [shown, turn] = [null, turn + 1];
    propose([]);
    report(...children);
  }

  async function apply(body) {
    report(el("p.muted", {}, "Applying…"));
    try {
      await api.patch(track.id, body);
      discard();
      reload();
    } catch (error) {
      discard(el("p.off", {}, error.message));
    }
  }

  async function preview(body) {
    const own = ++turn;
    [start.disabled, fetched] = [true, chosen];
    const span = { from: cursor.steps[0].t, to: cursor.steps.at(-1).t, width: width() };
    try {
      const [present, found] = await Promise.all([api.diagnostics(track.id), api.preview(track.id, body, span)]);
      if (own === turn && !signal.aborted) {
        shown = body;
        const actions = [button("Apply to this track", () => apply(body), { testid: "proposal-apply" }), button("Discard", () => discard())];
        report(...comparison(present, found), el("p.group", {}, ...actions));
        propose(found.items);
      }
    } catch (error) {
      if (own === turn && !signal.aborted) discard(el("p.off", {}, error.message));
    }
    start.disabled = false;
  }

  function submit(event) {
    event.preventDefault();
    report(el("p.muted", {}, "Filtering the stored readings again…"));
    preview(patch());
  }

  function show({ range, count }) {
    chosen = String(range ?? count);
    if (!shown || chosen === fetched || start.disabled) return;
    clearTimeout(timer);
    timer = setTimeout(() => shown && !signal.aborted && preview(shown), SETTLE_MS);
  }

  const form = el("form.tuning", { submit, "data-needs": "admin" }, ...nodes, start);
  const lacking = el("p.tuning.muted", { "data-lacks": "admin" }, "Changing, fitting or deleting a track needs an admin's key.");
  const note = el("span.muted", {}, "nothing changes until you apply it");
  return { node: card("Try a change", "panel-proposal", [note], form, lacking, result), show };
}
