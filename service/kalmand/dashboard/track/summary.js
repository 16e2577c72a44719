// The track's figures, and the legend that its panels share.

import { el, figures, legend } from "../dom.js";
import { describeMotion, motionQuantities } from "../estimate.js";
import { count, duration } from "../format.js";
import { service } from "../service.js";
import { time } from "../times.js";

export function summaryPanel({ track, cursor, signal }) {
  const list = el("dl.figures");
  const fill = figures(list, {
    filter: "Filter",
    model: "Model",
    accepted: "Accepted",
    reordered: "Late",
    backfilled: "Backfilled",
    // Later readings may overturn a learner's verdict, and the charts show the last one.
    outlier: track.learned ? "Outliers on arrival" : "Outliers",
    duplicate: "Duplicates",
    rejected: "Rejected",
    age: "Last heard",
    steps: "Steps shown",
    time: "Values at",
    ...(motionQuantities(track).length ? { motion: "Speed, course" } : {}),
  });
  const keys = legend([
    ["key.reading", "reading"],
    ["key.late", "late"],
    ["key.outlier", "outlier"],
    ["key.line.filtered", "filtered"],
    ["key.line.smoothed", "smoothed"],
    ["key.line.predicted", "predicted"],
    ["key.band.filtered", "95% region"],
    ...(track.abilities.includes("particles") ? [["key.cloud", "particles"]] : []),
  ]);
  let data = null;

  function show(latest) {
    data = latest;
    const { counts, heard } = data.track;
    fill({
      ...Object.fromEntries(Object.entries(counts).map(([status, n]) => [status, count(n)])),
      filter: track.filter,
      model: track.config.model.type.replaceAll("_", " "),
      age: `${duration(service.now() - heard)} ago`,
      steps: count(data.steps.length) + (data.bucket ? ", thinned" : ""),
      motion: (cursor.step && describeMotion(track, cursor.step)) || null,
      time: cursor.step && time(cursor.step.t),
    });
  }

  service.addEventListener("status", () => data && show(data), { signal });
  return { node: el("section.card.summary", { "aria-label": "Summary", testid: "panel-summary" }, list, keys), show };
}
