// Creating a track from a profile or an example.

import * as api from "../api.js";
import { el, setText, trackLink } from "../dom.js";
import { service } from "../service.js";

const KINEMATIC = ["random_walk", "constant_velocity", "constant_acceleration"];

/** Indented, but with each list of plain values on one line. */
const pretty = (config) => JSON.stringify(config, null, 2).replace(/\[\n[^[\]{}]*\n\s*\]/g, (list) => list.replace(/\n\s*/g, " "));

export function creationView() {
  const configs = new Map();
  const id = el("input", { required: "", maxlength: 128, autocomplete: "off", testid: "new-id" });
  const start = el("select", { change: choose, testid: "new-from" });
  const dims = el("input", { type: "number", min: 1, value: 1, input: choose, testid: "new-dims" });
  const dimensions = el("label", { hidden: "" }, "Numbers in a reading", dims);
  const text = el("textarea", { rows: 18, spellcheck: false, required: "", "aria-label": "Config", testid: "new-config" });
  const problem = el("p.off", { role: "alert", testid: "new-problem" });
  const fail = (error) => setText(problem, error.message);

  function choose() {
    const config = configs.get(start.value);
    // A profile leaves this to a track's first reading.
    const open = start.value.startsWith("profile") && config.frame === "cartesian" && KINEMATIC.includes(config.model.type) && !config.model.dims;
    dimensions.hidden = !open;
    text.value = pretty(open ? { ...config, model: { ...config.model, dims: dims.valueAsNumber || 1 } } : config);
  }

  function submit(event) {
    event.preventDefault();
    const name = id.value;
    if (/\/|^\.\.?$/.test(name)) return setText(problem, "An id cannot hold a slash, or be only dots. Choose another.");
    api.create(name, text.value).then(() => (location.hash = trackLink(name)), fail);
  }

  Promise.all([api.profiles(), api.examples()]).then((groups) => {
    ["profile", "example"].forEach((kind, k) => {
      for (const { name, config } of groups[k]) configs.set(`${kind} ${name}`, config);
      const options = groups[k].map(({ name }) => el("option", { value: `${kind} ${name}` }, name));
      start.append(el("optgroup", { label: ["Profiles", "Examples"][k] }, ...options));
    });
    id.value ||= service.status?.key?.prefix ?? "";
    choose();
  }, fail);

  const form = el(
    "form.card.prose",
    { submit, "data-needs": "write" },
    el("div.fields", {}, el("label", {}, "Id", id), el("label", {}, "Start from", start), dimensions),
    text,
    problem,
    el("button", { type: "submit", testid: "create" }, "Create"),
  );
  const lacking = el("p.notice", { "data-lacks": "write" }, "Creating a track needs a key that may write.");
  return el("div.page", { testid: "new-view" }, el("div.title", {}, el("h1", { tabindex: -1 }, "New track")), form, lacking);
}
