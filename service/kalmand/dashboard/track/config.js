// The track's config, with its defaults.

import { el } from "../dom.js";

export function configPanel({ track }) {
  const text = el("pre", {}, JSON.stringify(track.config, null, 2));
  return { node: el("details.card", { testid: "panel-config" }, el("summary", {}, "Config"), text), show() {} };
}
