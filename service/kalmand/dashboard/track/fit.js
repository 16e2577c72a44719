// Fitting the track's noise to its readings, and applying the result once the user has seen it.

import * as api from "../api.js";
import { button, el, table } from "../dom.js";
import { count, number, numbers } from "../format.js";

export function fitControls({ id, config }, onApplied) {
  const node = el("div.tuning.fitted", { role: "status", testid: "fit-result", hidden: "" });
  const start = button("Fit noise", () => run(false), { testid: "fit", "data-needs": "admin", title: "Find the likeliest noise. Nothing changes until you apply it." });

  function result({ values, standard_errors, converged, applied, readings, log_likelihood, warnings }) {
    const rows = Object.entries(values).map(([name, value]) => [name, numbers(value), numbers(standard_errors[name])]);
    const outcome = applied ? "Applied" : converged ? "Converged" : "Did not converge";
    const learns = config.model.q === "auto" || Object.values(config.sensors).some(({ R }) => R === "auto");
    const notes = [...warnings, ...(learns && converged ? ["With these applied, the track stops learning its noise."] : [])];
    return [
      el("p", {}, `${outcome}, on ${count(readings)} readings. Log-likelihood ${number(log_likelihood, 6)}.`),
      table(["Parameter", "Fitted", "Standard error"], rows),
      ...notes.map((text) => el("p.muted", {}, text)),
      ...(converged && !applied ? [button("Apply to this track", () => run(true), { testid: "fit-apply" })] : []),
    ];
  }

  async function run(apply) {
    [start.disabled, node.hidden] = [true, false];
    node.replaceChildren(el("p.muted", {}, apply ? "Fitting the latest readings, and applying…" : "Fitting…"));
    try {
      const found = await api.fit(id, { apply });
      node.replaceChildren(...result(found));
      if (found.applied) onApplied();
    } catch (error) {
      node.replaceChildren(el("p.off", {}, error.message));
    }
    start.disabled = false;
  }

  return { start, node };
}
