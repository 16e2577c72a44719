// Tracks with no place on a plan, as small charts of their first state, a page at a time.

import { button, card, el, legend, setChildren, setText, trackLink } from "../dom.js";
import { rangeOf, scales } from "../draw/chart.js";
import { band, dot, head, line } from "../draw/marks.js";
import { Surface } from "../draw/surface.js";
import { describe, stateQuantity } from "../estimate.js";
import { count } from "../format.js";
import { colours } from "../theme.js";

const PAGE = 24;

function paint(context, width, height, trail) {
  const points = trail.points().filter(([, , half]) => half < Infinity);
  if (!points.length) return;
  const readings = points.filter((point) => !Number.isNaN(point[3]));
  const range = rangeOf(points.map(([, value, half]) => ({ value, half })), readings.map((point) => point[3]));
  const end = points.at(-1)[0];
  const to = scales([points.length > 1 ? points[0][0] : end - 1, end], range, 0, 3, width - 6, height - 3);
  band(context, points.map(([t, value, half]) => [to.x(t), to.y(value - half), to.y(value + half)]), colours.filtered);
  for (const [t, , , z] of readings) dot(context, [to.x(t), to.y(z)], 1.1, colours.reading, 0.7);
  const path = points.map(([t, value]) => [to.x(t), to.y(value)]);
  line(context, path, colours.filtered, 1.3);
  head(context, path.at(-1), colours.filtered);
}

function spark(member) {
  const life = new AbortController();
  const surface = new Surface((...frame) => paint(...frame, member.trail), { "aria-hidden": true }, life.signal);
  const [name, value] = [el("span", {}, member.id), el("b")];
  const state = el("span.muted");
  const attributes = { href: trackLink(member.id), title: member.id, testid: "spark" };
  return {
    life,
    node: el("a.spark", attributes, name, el("span", {}, value, state), surface.node),
    refresh() {
      const { update } = member;
      name.className = `status ${update.status}`;
      const quantity = stateQuantity(update, 0);
      setText(value, update.filtered ? describe(quantity, update.filtered) : "no estimate yet");
      setText(state, update.labels && member.id.endsWith(quantity.name) ? "" : ` · ${quantity.name}`);
      surface.redraw();
    },
  };
}

export function scalarCard() {
  const sparks = new Map();
  let members = [];
  let page = 0;
  const turn = (by) => () => {
    page += by;
    show(members);
  };
  const previous = button("‹", turn(-1), { "aria-label": "Previous scalar tracks" });
  const next = button("›", turn(1), { "aria-label": "Next scalar tracks" });
  const [tally, grid] = [el("span.muted"), el("div.sparks")];
  const keys = legend([["key.reading", "reading"], ["key.line.filtered", "estimate"], ["key.band.filtered", "95% band"]]);
  const node = card("Scalar", "scalar", [tally, el("div.end", {}, keys, previous, next)], grid);
  node.classList.add("scalars");

  function show(matches) {
    members = matches.filter((member) => member.space.kind === "scalar");
    const pages = Math.ceil(members.length / PAGE);
    page = Math.max(0, Math.min(page, pages - 1));
    const shown = members.slice(page * PAGE, (page + 1) * PAGE);
    for (const [member, { life }] of sparks) {
      if (shown.includes(member)) continue;
      life.abort();
      sparks.delete(member);
    }
    for (const member of shown) {
      if (!sparks.has(member)) sparks.set(member, spark(member));
      sparks.get(member).refresh();
    }
    setChildren(grid, shown.map((member) => sparks.get(member).node));
    node.hidden = !members.length;
    previous.hidden = next.hidden = pages < 2;
    previous.disabled = page === 0;
    next.disabled = page === pages - 1;
    const part = pages > 1 ? `${count(page * PAGE + 1)}–${count(page * PAGE + shown.length)} of ` : "";
    setText(tally, part + count(members.length));
  }

  return { node, show };
}
