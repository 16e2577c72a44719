// The table of tracks. Only the rows in view exist.

import { button, card, el, setChildren, setStatus, setText, trackLink } from "../dom.js";
import { count, duration, rate } from "../format.js";
import { service } from "../service.js";

/** As in the style sheet. */
const ROW_PIXELS = 30;
const SPARE_ROWS = 10;

const COLUMNS = {
  id: ["Track", () => 0],
  status: ["Status", ({ update }) => update.status],
  filter: ["Filter", ({ update }) => update.filter],
  age: ["Age", ({ update }) => -update.heard, "Time since the last measurement"],
  rate: ["Hz", (member, now) => member.rate(now) || 0, "Measurements a second"],
};

function row(member, { onMark, onLocate }) {
  const [status, filter] = [el("span"), el("td.c-filter", {}, member.update.filter)];
  const [age, hertz] = [el("td.c-age"), el("td.c-rate")];
  const zoom = { "aria-label": "Zoom to this track", title: "Zoom to this track" };
  const locate = member.space.kind !== "scalar" && button("◎", () => onLocate(member), zoom);
  const [mark, unmark] = [() => onMark(member), () => onMark(null)];
  const node = el(
    "tr",
    { testid: "track-row", "data-track": member.id, pointerenter: mark, focusin: mark, pointerleave: unmark, focusout: unmark },
    el("th", { scope: "row" }, el("a", { href: trackLink(member.id), title: member.id }, member.id)),
    el("td.c-status", {}, status),
    filter,
    age,
    hertz,
    el("td.c-locate", {}, locate),
  );
  return {
    node,
    refresh(index, now) {
      node.setAttribute("aria-rowindex", index + 2);
      setStatus(status, member.update.status);
      setText(age, duration(now - member.update.heard));
      setText(hertz, rate(member.rate(now)));
    },
  };
}

export function listCard({ onSearch, ...actions }) {
  let members = [];
  let rows = new Map();
  let order = { column: "id", sign: 1 };
  let given = [];

  const search = el("input", {
    type: "search",
    placeholder: "Search id, status or filter",
    "aria-label": "Search tracks",
    "aria-keyshortcuts": "/",
    testid: "search",
    input: () => onSearch(search.value),
    keydown: (event) => event.key === "Enter" && members.length && (location.hash = trackLink(members[0].id)),
  });
  const headings = Object.entries(COLUMNS).map(([column, [text, , title]]) => {
    const sort = () => {
      order = { column, sign: order.column === column ? -order.sign : 1 };
      show(given);
    };
    return [column, el(`th.c-${column}`, { scope: "col" }, button(text, sort, { title }))];
  });
  const last = el("th.c-locate", { scope: "col" }, el("span.unseen", {}, "Zoom"));
  const body = el("tbody");
  const [above, below] = [el("div"), el("div")];
  const table = el("table", { "aria-label": "Tracks" }, el("thead", {}, el("tr", {}, ...headings.map(([, th]) => th), last)), body);
  const none = el("p.muted.none", { hidden: "" }, "No track matches.");
  const scroll = el("div.scroll", { scroll: fill }, above, table, below, none);
  const tally = el("span.muted", { testid: "match-count" });
  const node = card("Tracks", "track-list", [tally, search], scroll);
  node.classList.add("list");

  function fill() {
    const room = Math.ceil(Math.max(innerHeight, scroll.clientHeight) / ROW_PIXELS) + 2 * SPARE_ROWS;
    const first = Math.max(0, Math.min(Math.floor(scroll.scrollTop / ROW_PIXELS) - SPARE_ROWS, members.length - room));
    const shown = members.slice(first, first + room);
    rows = new Map(shown.map((member) => [member, rows.get(member) ?? row(member, actions)]));
    const now = service.now();
    shown.forEach((member, i) => rows.get(member).refresh(first + i, now));
    setChildren(body, [...rows.values()].map((each) => each.node));
    above.style.height = `${first * ROW_PIXELS}px`;
    below.style.height = `${(members.length - first - shown.length) * ROW_PIXELS}px`;
  }

  /** `matches` come in order of id, which breaks ties. */
  function show(matches) {
    given = matches;
    const [key, now] = [COLUMNS[order.column][1], service.now()];
    const keyed = matches.map((member) => [key(member, now), member]);
    members = keyed.sort(([a], [b]) => (a > b) - (a < b)).map(([, member]) => member);
    if (order.sign < 0) members.reverse();
    const direction = order.sign > 0 ? "ascending" : "descending";
    for (const [column, th] of headings) th.setAttribute("aria-sort", column === order.column ? direction : "none");
    table.setAttribute("aria-rowcount", members.length + 1);
    setText(tally, count(members.length));
    none.hidden = members.length > 0 || !search.value;
    fill();
  }

  return { node, search, show };
}
