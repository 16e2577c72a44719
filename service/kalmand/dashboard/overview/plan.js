// All tracks of one kind on a plan.

import { card, choice, el, setText, trackLink } from "../dom.js";
import { TURN, fill, label, line } from "../draw/marks.js";
import { Plane } from "../draw/plane.js";
import { count, roundStep } from "../format.js";
import { Box } from "../space.js";
import { quantile } from "../statistics.js";
import { colours } from "../theme.js";

const HUES = { tracking: "filtered", coasting: "smoothed", initializing: "predicted", lost: "reading" };
/** Trail points drawn in a frame, shared by the tracks in view, so a crowd has shorter trails. */
const TRAIL_BUDGET = 16000;
const LABELLED = 40;
const CROWD = 300;
const PICK_PIXELS = 14;

function boundsOf(members) {
  const box = new Box();
  const stride = Math.ceil(members.length / 50);
  for (const { point, trail } of members) {
    if (point) box.add(...point);
    const first = Math.max(0, trail.length - Math.ceil(TRAIL_BUDGET / members.length));
    for (let i = first; i < trail.length; i += stride) box.add(trail.get(i, 1), trail.get(i, 2));
  }
  if (members.length <= LABELLED) {
    const most = box.size / 4 || Infinity;
    for (const { point, ellipse } of members) if (ellipse) box.add(...point, Math.min(ellipse.major, most));
  }
  return box;
}

/** A round factor that shows ellipses which their markers would hide, without the larger ones filling the plan. */
function magnification(radii, current) {
  const usual = quantile(radii, 0.5);
  if (!(usual < 5)) return 1;
  const wanted = Math.max(1, Math.min(8 / usual, 50 / quantile(radii, 0.9)));
  // Holding on to a factor that is near enough keeps it from flickering.
  return current > wanted / 1.3 && current < 3 * wanted ? current : roundStep(wanted);
}

function drawTrail(context, plane, trail, most) {
  context.beginPath();
  let [lastX, lastY] = [Infinity, Infinity];
  for (let i = trail.length - 1; i >= Math.max(0, trail.length - most); i--) {
    const x = plane.x(trail.get(i, 1));
    const y = plane.y(trail.get(i, 2));
    if (Math.abs(x - lastX) + Math.abs(y - lastY) < 2) continue;
    context.lineTo(x, y);
    lastX = x;
    lastY = y;
  }
  context.stroke();
}

function drawMarker(context, [x, y], status, size) {
  context.beginPath();
  if (status === "lost") context.rect(x - size, y - size, 2 * size, 2 * size);
  else if (status !== "coasting") context.arc(x, y, size, 0, TURN);
  else for (const [dx, dy] of [[0, -1.4], [1.4, 0], [0, 1.4], [-1.4, 0]]) context.lineTo(x + dx * size, y + dy * size);
  if (status === "initializing") context.stroke();
  else context.fill();
}

/** Names as many tracks as fit without overlapping. */
function drawNames(context, shown, width) {
  const taken = [];
  for (const { member, pixel: [x, y] } of shown) {
    const text = member.id.length > 28 ? `${member.id.slice(0, 27)}…` : member.id;
    const length = context.measureText(text).width;
    const left = x + 8 + length > width ? x - 8 - length : x + 8;
    if (taken.some(([a, b, row]) => left < b + 6 && left + length > a - 6 && Math.abs(y - row) < 14)) continue;
    taken.push([left, left + length, y]);
    label(context, text, left, y - 7);
  }
}

export function planCard(kind) {
  const geographic = kind === "geographic";
  const title = geographic ? "Geographic" : "Planar";
  let members = [];
  let shown = [];
  let marked = null;
  let magnified = 1;
  let automatic = true;

  function nearest([x, y]) {
    let [found, least] = [null, PICK_PIXELS];
    for (const { member, pixel } of shown) {
      const distance = Math.hypot(pixel[0] - x, pixel[1] - y);
      if (distance < least) [found, least] = [member, distance];
    }
    return found;
  }

  function mark(member) {
    if (member !== marked) plane.redraw();
    marked = member;
  }

  function paint(context, width, height) {
    // A track just outside the view may still reach into it with its trail.
    const margin = members.length > CROWD ? 60 : Infinity;
    const within = (reach) => ({ pixel: [x, y] }) => x > -reach && x < width + reach && y > -reach && y < height + reach;
    const placed = members.filter((member) => member.point);
    const near = placed.map((member) => ({ member, pixel: plane.pixel(member.point) })).filter(within(margin));
    shown = near.filter(within(0));
    const crowded = near.length > CROWD;
    const radii = crowded ? [] : shown.flatMap(({ member }) => member.ellipse?.major * plane.scale || []);
    magnified = automatic ? magnification(radii, magnified) : 1;
    setText(magnifier.querySelector("option"), automatic ? `× ${count(magnified)}` : "magnified");
    for (const [status, hue] of Object.entries(HUES)) {
      const group = near.filter(({ member }) => member.update.status === status);
      const colour = colours[hue];
      Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: crowded ? 1 : 1.4, globalAlpha: 0.5 });
      for (const { member } of group) drawTrail(context, plane, member.trail, Math.ceil(TRAIL_BUDGET / near.length));
      Object.assign(context, { lineWidth: 1, globalAlpha: crowded ? 0.4 : 1 });
      for (const { member, pixel } of group) {
        if (!plane.ellipse(context, pixel, member.ellipse, magnified)) continue;
        context.stroke();
        if (!crowded) fill(context, colour, 0.12);
      }
      context.globalAlpha = 1;
      for (const { pixel } of group) {
        // A square is much cheaper than a disc, and at this size looks the same.
        if (crowded && status === "tracking") context.fillRect(pixel[0] - 1.5, pixel[1] - 1.5, 3, 3);
        else drawMarker(context, pixel, status, crowded ? 2.5 : 3);
      }
    }
    if (shown.length <= LABELLED) drawNames(context, shown.filter(({ member }) => member !== marked), width);
    const chosen = shown.find(({ member }) => member === marked);
    if (!chosen) return;
    const [x, y] = chosen.pixel;
    line(context, marked.trail.points().map((point) => plane.pixel(point.slice(1))), colours.text, 2);
    context.beginPath();
    context.arc(x, y, 7, 0, TURN);
    context.stroke();
    const flip = x > width / 2;
    label(context, marked.id, x + (flip ? -12 : 12), y - 9, flip ? "right" : "left", colours.text);
  }

  const plane = new Plane({
    geographic,
    name: `Plan of the ${kind} tracks`,
    testid: `plan-${kind}`,
    bounds: () => boundsOf(members),
    paint,
    onPoint(pixel) {
      mark(pixel && nearest(pixel));
      plane.surface.canvas.classList.toggle("pointing", Boolean(marked));
    },
    onPick(pixel) {
      const member = nearest(pixel);
      if (member) location.hash = trackLink(member.id);
    },
  });
  const tally = el("span.muted");
  const magnifier = choice("95% ellipses", [["auto", "× 1"], ["true", "to scale"]], "auto", (size) => {
    automatic = size === "auto";
    plane.redraw();
  });
  const node = card(title, kind, [tally, el("div.end", {}, magnifier)], plane.node);

  return {
    node,
    mark,
    follow: () => plane.follow(),
    locate(member) {
      if (member.space.kind !== kind) return;
      plane.look(boundsOf([member]));
      node.scrollIntoView({ block: "nearest" });
    },
    show(matches) {
      members = matches.filter((member) => member.space.kind === kind);
      node.hidden = !members.length;
      setText(tally, count(members.length));
      plane.redraw();
    },
  };
}
