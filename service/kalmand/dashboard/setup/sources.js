// How bridges and device routes fare, and what was rejected: a device cannot show that itself.

import { card, el, trackLink } from "../dom.js";
import { count } from "../format.js";
import { preferences } from "../preferences.js";
import { service } from "../service.js";
import { time } from "../times.js";
import { phoneSection } from "./sending.js";

/** For how long a rejection lights the link to this view. */
const RECENT_SECONDS = 300;

const muted = (text) => el("span.muted", {}, text);
const counted = (counts) => Object.entries(counts).map(([name, n]) => `${count(n)} ${name}`).join(" · ");

function entry({ name, counts, last_error: error }, ...more) {
  const last = error && el("p", {}, muted(`Last error, ${time(error.time)}: `), error.message);
  return el("li", { "data-name": name }, el("p.group", {}, el("b", {}, name), ...more), muted(counted(counts)), last);
}

const bridge = (each) =>
  entry(each, el("span.pill", { "data-state": each.state }, each.state), muted(`${each.type} ${each.role}, ${each.address}`));

function rejection({ time: when, via, track, message }) {
  const link = track && el("a", { href: trackLink(track) }, track);
  return el("li", {}, el("p.group", {}, muted(time(when)), el("b", {}, via), link), el("p", {}, message));
}

/** The member of the status, the card's title, what makes an item, and what to say of none. */
const LISTS = [
  ["rejections", "Latest rejections", rejection, "Nothing from a device or a bridge has been rejected since the service started."],
  ["bridges", "Bridges", bridge, "There are none. The file that KALMAND_BRIDGES names can add MQTT, NMEA, AIS and gpsd."],
  ["devices", "Device routes", (each) => entry(each), "No device has sent anything since the service started."],
];

export function installAlert(link) {
  service.addEventListener("status", () => {
    const { bridges, rejections, time: now } = service.status;
    const alert = bridges.some(({ state }) => state === "waiting") || now - rejections[0]?.time < RECENT_SECONDS;
    link.classList.toggle("alert", alert);
    link.title = alert ? "A bridge is down, or something was just rejected" : "";
  });
}

export function sourcesView(signal) {
  const lists = LISTS.map(() => el("ul.entries"));

  function show() {
    if (!service.status) return;
    LISTS.forEach(([member, , item, none], k) => {
      const withheld = member !== "rejections" && service.status.key?.prefix;
      const items = service.status[member].map(item);
      if (!items.length) items.push(el("li.muted", {}, withheld ? "A key for only some tracks is not shown these." : none));
      // Leaving equal text alone keeps a selection.
      if (items.map((node) => node.textContent).join("") !== lists[k].textContent) lists[k].replaceChildren(...items);
    });
  }

  service.addEventListener("status", show, { signal });
  preferences.addEventListener("change", show, { signal });
  show();
  return el(
    "div.page",
    { testid: "sources-view" },
    el("div.title", {}, el("h1", { tabindex: -1 }, "Sources")),
    ...LISTS.map(([member, title], k) => card(title, member, [], lists[k])),
    el("section.card.prose", {}, ...phoneSection()),
  );
}
