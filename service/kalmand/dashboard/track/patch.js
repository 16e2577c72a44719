// A form for a track's noise and filter, and the merge patch that it comes to.

import { choice, el } from "../dom.js";

/** Those that need no further settings. Any other can be written into the patch. */
const FILTERS = ["kalman", "ekf", "ukf", "particle", "alpha_beta", "alpha_beta_gamma"];
const PROCESS_NOISE = ["q", "q_turn", "Qc", "Q"];

const written = (value) => (value == null ? "" : typeof value === "string" ? value : JSON.stringify(value));

/** A number, a list or a matrix. Any other text is left for the service to take, as "auto", or to refuse. */
function parsed(text) {
  try {
    return JSON.parse(text || "null");
  } catch {
    return text;
  }
}

export function patchForm(config) {
  const paths = [
    ...PROCESS_NOISE.filter((name) => name in config.model).map((name) => [`Process noise ${name}`, ["model", name]]),
    ...Object.keys(config.sensors).map((name) => [`R of ${name}`, ["sensors", name, "R"]]),
    ["Gate", ["gate"]],
  ];
  const fields = paths.map(([text, path]) => {
    const present = written(path.reduce((part, name) => part[name], config));
    const input = el("input", { value: present, placeholder: "none", spellcheck: false, input: compose });
    return { path, present, input, node: el("label", {}, text, input) };
  });
  let type = config.filter.type;
  const filter = choice("Filter", [...new Set([...FILTERS, type])].map((name) => [name, name]), type, (chosen) => {
    type = chosen;
    compose();
  });
  const text = el("textarea", { rows: 3, spellcheck: false, "aria-label": "Merge patch", testid: "patch" }, "{}");

  function compose() {
    const patch = {};
    for (const { path, present, input } of fields) {
      if (input.value.trim() === present) continue;
      path.slice(0, -1).reduce((part, name) => (part[name] ??= {}), patch)[path.at(-1)] = parsed(input.value.trim());
    }
    // A merge patch would keep the old filter's settings.
    if (type !== config.filter.type) patch.filter = { ...Object.fromEntries(Object.keys(config.filter).map((name) => [name, null])), type };
    text.value = JSON.stringify(patch);
  }

  return {
    nodes: [
      el("div.fields", {}, ...fields.map(({ node }) => node), filter),
      el("details", {}, el("summary", {}, "The merge patch, for any other field"), text),
    ],
    patch: () => text.value,
  };
}
