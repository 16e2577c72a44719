// How to send readings here, with this service's own address in every command.

import { deviceAddress, measurementsAddress, serviceAddress } from "../api.js";
import { button, el, setText } from "../dom.js";
import { key } from "../key.js";
import { sizeOf } from "../sensors.js";
import { service } from "../service.js";

const APPS = [["Traccar Client or OsmAnd", "osmand"], ["OwnTracks, in HTTP mode", "owntracks"], ["Overland", "overland"]];
const LOOPBACK = /^(localhost|127\.[\d.]+|\[::1\])$/;

const quoted = (word) => (/^[\w%./:@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

function copyable(text, testid) {
  const command = el("pre", { testid }, text);
  const copy = button("Copy", async () => {
    try {
      await navigator.clipboard.writeText(text);
      setText(copy, "Copied.");
    } catch {
      // There is no clipboard over plain HTTP to another machine.
      getSelection().selectAllChildren(command);
      setText(copy, "Press Ctrl-C");
    }
  }, { testid: `copy-${testid}` });
  return el("div.command", {}, command, copy);
}

function curl(id, body) {
  const header = key ? ' -H "Authorization: Bearer $KALMAND_KEY"' : "";
  return copyable(`curl ${quoted(measurementsAddress(id))}${header} -d ${quoted(body)}`, "curl");
}

export function phoneSection() {
  const unreachable = LOOPBACK.test(location.hostname) && el(
    "p.muted",
    { testid: "loopback" },
    `A phone cannot reach ${location.hostname}. Start the service with a key and `,
    el("code", {}, "--host 0.0.0.0"),
    ", and open this page by the machine's address on your network: the addresses here then follow.",
  );
  return [
    el("h3", {}, "From a phone"),
    ...APPS.flatMap(([app, route]) => [el("p", {}, app), copyable(deviceAddress(route) + (key ? "?token=TOKEN" : ""), route)]),
    key && el("p.muted", {}, "TOKEN is the device's token, which whoever runs the service gives out."),
    unreachable,
  ];
}

function commandSection() {
  const [url, prefix] = [quoted(serviceAddress()), service.status.key?.prefix ?? ""];
  const own = prefix && ` --prefix ${quoted(prefix)}`;
  return [
    el("p", {}, "Send a measurement, and its track appears here at once. One number makes a scalar track; for latitude and longitude, add ?profile=gps."),
    curl(`${prefix}probe`, '{"z": [3.1, 4.0]}'),
    el("h3", {}, "From a file, or simulated"),
    copyable(`kalmand replay FILE --url ${url}${own}`, "replay"),
    copyable(`kalmand simulate --realtime --url ${url}${own}`, "simulate"),
    key && el("p.muted", {}, "These take a key that may write from the variable KALMAND_KEY."),
  ];
}

export function emptyCard() {
  const node = el("section.card.page.prose", { testid: "empty", "aria-label": "No tracks yet", hidden: "" });
  const creation = el("p", { "data-needs": "write" }, "Or ", el("a", { href: "#/new" }, "create a track"), " from a profile or an example.");
  const fill = () => node.append(el("h2", {}, "No tracks yet"), ...[...commandSection(), ...phoneSection()].filter(Boolean), creation);
  service.addEventListener("status", fill, { once: true });
  return node;
}

/** For a track that has no reading yet. */
export function sendingTo(track) {
  const { sensors, default_sensor: usual, initial } = track.config;
  const names = Object.keys(sensors);
  const name = usual ?? (names.includes("default") ? "default" : names[0]);
  const fields = { ...(initial?.t != null && { t: initial.t + 1 }), ...(names.length > 1 && { sensor: name }) };
  const body = JSON.stringify({ ...fields, z: Array(sizeOf(track, sensors[name])).fill(1) });
  return el("section.card.prose", {}, el("p", {}, "Send it a reading, with your own numbers:"), curl(track.id, body));
}
