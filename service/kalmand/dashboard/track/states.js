// Each state over time, with its band.

import { button, card, choice, el, setText } from "../dom.js";
import { Chart, rangeOf } from "../draw/chart.js";
import { DASH, band, dot, head, line, reading } from "../draw/marks.js";
import { SPEED_UNITS, describe, motionQuantities, speedUnit, stateQuantity } from "../estimate.js";
import { prefer } from "../preferences.js";
import { spaceOf } from "../space.js";
import { silence } from "../statistics.js";
import { colours } from "../theme.js";

/** With `relative`, all is measured from the filtered mean, which shows a band that is thin beside the motion. */
function seriesOf({ steps, smoothed, forecast, cloud, proposed, bucket }, quantity, relative) {
  const newest = steps.at(-1);
  const filtered = new Map(steps.map((step) => [step.t, step]));
  const { period, compass, stretch } = quantity;
  const unwrapped = (value, near) => (period ? value + period * Math.round((near - value) / period) : value);
  const middle = compass ? period / 2 : quantity.of(newest).value;
  const place = (value, step) => {
    if (!relative) return unwrapped(value, middle);
    const own = quantity.of(step).value;
    return (unwrapped(value, own) - own) * stretch(step.mean);
  };
  const estimate = (gaussian) => {
    const { value, half } = quantity.of(gaussian);
    return { t: gaussian.t, value: place(value, filtered.get(gaussian.t) ?? gaussian), half: half * (relative ? stretch(gaussian.mean) : 1) };
  };
  const comparable = (estimates) => (relative ? estimates.filter(({ t }) => filtered.has(t)) : estimates);
  const readings = steps.flatMap((step) =>
    step.readings.flatMap((each) => {
      const value = quantity.read(each);
      return value == null ? [] : [{ t: step.t, status: each.status, value: place(value, step) }];
    }),
  );
  return {
    readings,
    jump: period ? period / 2 : Infinity,
    gap: Math.max(silence(steps.map(({ t }) => t)), 2 * (bucket ?? 0)),
    filtered: steps.map(estimate),
    smoothed: comparable(smoothed).map(estimate),
    proposed: comparable(proposed).map(estimate),
    forecast: forecast.length ? [newest, ...forecast].map(estimate) : [],
    cloud: cloud?.particles.map((mean) => place(quantity.of({ mean }).value, filtered.get(cloud.t) ?? newest)),
  };
}

/** The cloud's density along one state, as a histogram that leans on the cloud's time. */
function drawCloud(context, to, values, { t, weights }) {
  const bins = new Map();
  values.forEach((value, k) => {
    const y = 3 * Math.round(to.y(value) / 3);
    bins.set(y, (bins.get(y) ?? 0) + weights[k]);
  });
  const fullest = Math.max(...bins.values());
  Object.assign(context, { fillStyle: colours.late, globalAlpha: 0.7 });
  const room = Math.min(36, Math.max(to.right - to.x(t), 18));
  const left = Math.min(to.x(t), to.right - room);
  for (const [y, weight] of bins) context.fillRect(left, y - 1.5, (room * weight) / fullest, 2.5);
  context.globalAlpha = 1;
}

/** The stretches that can each be one line: it ends in a silence, where the value is undetermined, or where it wraps. */
function runsOf(estimates, { jump, gap, forecast }) {
  const runs = [];
  estimates.forEach((each, i) => {
    if (!(each.half < Infinity)) return;
    const before = estimates[i - 1];
    const silent = estimates !== forecast && each.t - before?.t > gap;
    if (!(before?.half < Infinity) || silent || Math.abs(each.value - before.value) > jump) runs.push([]);
    runs.at(-1).push(each);
  });
  return runs;
}

function paint(context, to, series, cloud, pointed) {
  const point = ({ t, value }) => [to.x(t), to.y(value)];
  const spans = (estimates) => estimates.map(({ t, value, half }) => [to.x(t), to.y(value - half), to.y(value + half)]);
  const shade = (estimates, ...style) => runsOf(estimates, series).forEach((run) => band(context, spans(run), ...style));
  const trace = (estimates, ...style) => line(context, runsOf(estimates, series).flatMap((run) => [...run.map(point), null]), ...style);
  // Beside a proposal only the filtered estimate is compared.
  const smoothed = series.proposed.length ? [] : series.smoothed;
  const crowded = series.readings.length > (to.right - to.left) / 2;
  shade(series.filtered, colours.filtered);
  shade(smoothed, colours.smoothed, 0.2);
  shade(series.proposed, colours.proposed, 0.14);
  shade(series.forecast, colours.predicted);
  const draw = ({ t, value, status }) => reading(context, [to.x(t), to.pinned(value)], status, colours.reading, crowded);
  series.readings.filter(({ status }) => status === "accepted").forEach(draw);
  trace(series.filtered, colours.filtered, 1.3);
  trace(smoothed, colours.smoothed, crowded ? 1.1 : 1.6);
  trace(series.proposed, colours.proposed, 1.6);
  trace(series.forecast, colours.predicted, 1.5, DASH);
  series.readings.filter(({ status }) => status !== "accepted").forEach(draw);
  if (cloud) drawCloud(context, to, series.cloud, cloud);
  const newest = series.filtered.at(-1);
  if (newest.half < Infinity) {
    const [[x, low, high]] = spans([newest]);
    line(context, [[x, low], [x, high]], colours.filtered, 1);
    head(context, point(newest), colours.filtered);
  }
  const chosen = series.filtered.find(({ t }) => t === pointed);
  if (chosen?.half < Infinity) dot(context, point(chosen), 3, colours.text);
}

/** A geographic velocity is shown as speed and course, unless its `components` are asked for. */
function quantitiesOf(track, components) {
  const quantities = track.states.map((_, i) => stateQuantity(track, i));
  for (const [k, quantity] of (components ? [] : motionQuantities(track)).entries()) quantities[quantity.states[k]] = quantity;
  return quantities;
}

export function statesPanel({ track, cursor, signal }) {
  let data = null;
  let contents = [];
  const view = { relative: false, components: false };
  const charts = track.states.map((title) => new Chart({ title, testid: "state-chart", cursor, signal }));
  const scalar = spaceOf(track).kind === "scalar";
  charts.forEach((chart, i) => chart.node.classList.toggle("tall", scalar && i === 0));

  function toggle(text, name, title) {
    const node = button(text, () => {
      node.setAttribute("aria-pressed", (view[name] = !view[name]));
      show({ ...data });
    }, { "aria-pressed": false, title });
    return node;
  }

  function contentOf(quantity) {
    const series = seriesOf(data, quantity, view.relative);
    const used = series.readings.filter(({ status }) => status !== "outlier");
    const ahead = series.forecast.filter(({ half }) => half < Infinity);
    const estimates = [...series.filtered, ...series.smoothed, ...series.proposed];
    const [low, high] = rangeOf(estimates, [...used, ...ahead].map(({ value }) => value));
    const { compass, unsigned } = view.relative ? {} : quantity;
    const [range, step] = compass ? [[-10, 370], 90] : [[unsigned ? Math.max(low, -high / 30) : low, high], null];
    const { cloud } = data;
    return { quantity, range, step, paint: (context, to) => paint(context, to, series, cloud, cursor.t) };
  }

  function show(latest) {
    if (latest !== data) {
      data = latest;
      contents = quantitiesOf(track, view.components).map(contentOf);
    }
    charts.forEach((chart, i) => {
      const { quantity } = contents[i];
      const unit = view.relative && quantity.unit === "°" ? "m" : quantity.unit;
      setText(chart.title, quantity.name + (view.relative ? " − filtered" : "") + (unit && ` (${unit})`));
      chart.show({ ...contents[i], readout: describe(quantity, cursor.step) });
    });
  }

  const motion = motionQuantities(track).length ? [
    choice("Speed in", Object.keys(SPEED_UNITS).map((unit) => [unit, unit]), speedUnit(), (unit) => prefer("speed", unit)),
    toggle("North, east", "components", "Show the velocity's components in place of speed and course"),
  ] : [];
  const relative = toggle("Relative", "relative", "Subtract the filtered mean, to see the bands and the residuals");
  const extras = [el("span.muted", {}, "mean ± 95%"), el("div.end", {}, ...motion, relative)];
  return { node: card("States", "panel-states", extras, ...charts.map((chart) => chart.node)), show };
}
