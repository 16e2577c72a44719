// All tracks of one kind on a plan.

import { card, choice, el, setText, trackLink } from "../dom.js";
import { TURN, fill, label } from "../draw/marks.js";
import { Plane } from "../draw/plane.js";
import { describeMotion } from "../estimate.js";
import { count } from "../format.js";
import { Box } from "../space.js";
import { colours } from "../theme.js";
import { RECENT } from "./trail.js";

const HUES = { tracking: "filtered", coasting: "smoothed", initializing: "predicted", lost: "reading" };
/** Trail points drawn in a frame, shared by the tracks in view, so a crowd has shorter trails. */
const TRAIL_BUDGET = 60000;
/** The share of the plan that ellipses may cover together. */
const ELLIPSE_SHARE = 0.04;
const LABELLED = 40;
/** Square pixels of the plan that each name needs, if names are not to hide the tracks. */
const NAME_ROOM = 14000;
const HEAP = 5;
const CROWD = 300;
const PICK_PIXELS = 14;

function boundsOf(members, most = Infinity) {
  const box = new Box();
  const stride = Math.ceil(members.length / 100);
  for (const { point, trail } of members) {
    if (point) box.add(...point);
    const first = Math.max(0, trail.length - Math.min(most, Math.ceil(TRAIL_BUDGET / members.length)));
    for (let i = first; i < trail.length; i += stride) box.add(trail.get(i, 1), trail.get(i, 2));
  }
  if (members.length <= LABELLED) {
    const reach = box.size / 20 || Infinity;
    for (const { point, ellipse } of members) if (ellipse) box.add(...point, Math.min(ellipse.major, reach));
  }
  return box;
}

/** The smallest ones, for as long as they leave the plan clear. The others show when they are pointed at. */
function clearEllipses(shown, scale, room) {
  const area = ({ member: { ellipse } }) => Math.PI * (ellipse.major * scale) ** 2;
  return shown.filter(({ member }) => member.ellipse).sort((a, b) => area(a) - area(b)).filter((each) => (room -= area(each)) > 0);
}

function drawTrail(context, plane, { trail, gaps }, most) {
  context.beginPath();
  let [lastX, lastY, broken] = [Infinity, Infinity, false];
  for (let i = trail.length - 1; i >= Math.max(0, trail.length - most); i--) {
    const x = plane.x(trail.get(i, 1));
    const y = plane.y(trail.get(i, 2));
    if (Math.abs(x - lastX) + Math.abs(y - lastY) >= 2) {
      if (broken) context.moveTo(x, y);
      else context.lineTo(x, y);
      [lastX, lastY, broken] = [x, y, false];
    }
    broken ||= gaps.has(trail.get(i, 0));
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

const within = (reach, [x, y]) => ({ pixel }) => Math.hypot(pixel[0] - x, pixel[1] - y) < reach;

/** Tracks whose markers lie on one another, the largest heap first. */
function heapsOf(shown) {
  const heaps = [];
  for (const each of shown) {
    const heap = heaps.find(([first]) => within(PICK_PIXELS, first.pixel)(each));
    if (heap) heap.push(each);
    else heaps.push([each]);
  }
  return heaps.sort((a, b) => b.length - a.length);
}

/** Names as many tracks as fit without overlapping, and counts those in heaps. */
function drawNames(context, shown, width, height) {
  const [heaps, taken] = [heapsOf(shown), []];
  for (const heap of heaps.filter(({ length }) => length >= HEAP || heaps.length * NAME_ROOM <= width * height)) {
    const [{ member: { id }, pixel: [x, y] }] = heap;
    const name = id.length > 28 ? `${id.slice(0, 27)}…` : id;
    const text = heap.length >= HEAP ? `${count(heap.length)} tracks` : heap.length > 1 ? `${name} +${heap.length - 1}` : name;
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
  let longest = Infinity;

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
    const inView = (reach) => ({ pixel: [x, y] }) => x > -reach && x < width + reach && y > -reach && y < height + reach;
    const placed = members.filter((member) => member.point);
    const near = placed.map((member) => ({ member, pixel: plane.pixel(member.point) })).filter(inView(margin));
    shown = near.filter(inView(0));
    const crowded = near.length > CROWD;
    const colourOf = ({ update }) => colours[HUES[update.status]];
    for (const { member, pixel } of clearEllipses(shown, plane.scale, ELLIPSE_SHARE * width * height)) {
      if (!plane.ellipse(context, pixel, member.ellipse)) continue;
      Object.assign(context, { strokeStyle: colourOf(member), lineWidth: 1, globalAlpha: 0.5 });
      context.stroke();
      fill(context, colourOf(member), 0.1);
    }
    Object.assign(context, { strokeStyle: colours.filtered, lineWidth: crowded ? 1 : 1.3, globalAlpha: crowded ? 0.35 : 0.55 });
    for (const { member } of near) drawTrail(context, plane, member, Math.min(longest, Math.ceil(TRAIL_BUDGET / near.length)));
    for (const [status, hue] of Object.entries(HUES)) {
      const group = near.filter(({ member }) => member.update.status === status);
      Object.assign(context, { strokeStyle: colours[hue], fillStyle: colours[hue], lineWidth: 1, globalAlpha: 1 });
      for (const { pixel } of group) {
        // A square is much cheaper than a disc, and at this size looks the same.
        if (crowded && status === "tracking") context.fillRect(pixel[0] - 1.5, pixel[1] - 1.5, 3, 3);
        else drawMarker(context, pixel, status, crowded ? 2.5 : 3);
      }
    }
    if (!crowded) drawNames(context, shown.filter(({ member }) => member !== marked), width, height);
    const chosen = shown.find(({ member }) => member === marked);
    if (!chosen) return;
    const [x, y] = chosen.pixel;
    Object.assign(context, { strokeStyle: colours.text, lineWidth: 1 });
    if (plane.ellipse(context, chosen.pixel, marked.ellipse)) context.stroke();
    context.lineWidth = 2;
    drawTrail(context, plane, marked, Infinity);
    context.beginPath();
    context.arc(x, y, 7, 0, TURN);
    context.stroke();
    const flip = x > width / 2;
    const text = [marked.id, describeMotion(marked.update, marked.update.filtered)].filter(Boolean).join(" · ");
    label(context, text, x + (flip ? -12 : 12), y - 9, flip ? "right" : "left", colours.text);
  }

  const plane = new Plane({
    geographic,
    name: `Plan of the ${kind} tracks`,
    testid: `plan-${kind}`,
    bounds: () => boundsOf(members, longest),
    paint,
    onPoint(pixel) {
      mark(pixel && nearest(pixel));
      plane.surface.canvas.classList.toggle("pointing", Boolean(marked));
    },
    onPick(pixel) {
      const member = nearest(pixel);
      const heap = member ? shown.filter(within(PICK_PIXELS, plane.pixel(member.point))) : [];
      const box = boundsOf(heap.map((each) => each.member), 0);
      // Tracks that are at one place would never come apart.
      if (heap.length >= HEAP && box.size > 0 && box.size * plane.scale < 3 * PICK_PIXELS) plane.look(box);
      else if (member) location.hash = trackLink(member.id);
    },
  });
  const tally = el("span.muted");
  const paths = choice("Paths", [[Infinity, "whole"], [RECENT, "recent"], [0, "none"]], longest, (points) => {
    longest = Number(points);
    plane.follow();
  });
  const node = card(title, kind, [tally, el("div.end", {}, paths)], plane.node);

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
