// What to do when there are no tracks.

import { measurementsAddress } from "../api.js";
import { button, el } from "../dom.js";
import { key } from "../key.js";

export function emptyCard() {
  const header = key ? ' -H "Authorization: Bearer $KALMAND_KEY"' : "";
  const command = el("pre", { testid: "curl" }, `curl ${measurementsAddress("probe")}${header} -d '{"z": [3.1, 4.0]}'`);
  const outcome = el("span.muted", { role: "status" });

  async function copy() {
    try {
      await navigator.clipboard.writeText(command.textContent);
      outcome.textContent = " Copied.";
    } catch {
      // There is no clipboard over plain HTTP to another machine.
      getSelection().selectAllChildren(command);
      outcome.textContent = " Selected: press Ctrl-C or ⌘C.";
    }
  }

  return el(
    "section.card.empty",
    { testid: "empty", "aria-label": "No tracks yet", hidden: "" },
    el("h2", {}, "No tracks yet"),
    el("p", {}, "Send a measurement, and its track appears here at once. Send more, with other numbers, to see it move."),
    command,
    el("p", {}, button("Copy", copy, { testid: "copy" }), outcome),
    el(
      "p.muted",
      {},
      "One number makes a scalar track. For latitude and longitude, add ?profile=gps. For simulated sensors, run ",
      el("code", {}, "kalmand simulate --realtime"),
      ". The rest is in the ",
      el("a", { href: "docs" }, "API reference"),
      ".",
    ),
  );
}
