// A diagnosis as words and figures. Each figure stands beside the tolerance that the verdict was reached by.

import { el, setText, table } from "../dom.js";
import { count, number, numbers } from "../format.js";

const VERDICTS = { ok: "no fault found", flagged: "needs attention", too_few_readings: "too few readings to judge" };
const percent = (share) => `${number(100 * share, 2)}%`;
const hundredths = (x) => (x >= 100 ? number(x) : x.toFixed(2));
const greatest = (values) => Math.max(0, ...values.map((x) => Math.abs(x ?? 0)));

/** The heading of each test, and for a sensor its figure, the least and the most that pass, and how to write them. */
const TESTS = [
  ["Wild readings", ({ nis, tolerances }) => [nis.wild, null, tolerances.wild, percent]],
  ["Median NIS ratio", ({ nis, tolerances }) => [nis.ratio, tolerances.least_ratio, tolerances.greatest_ratio, hundredths]],
  ["Bias, in sd", ({ bias, tolerances }) => [greatest(bias.in_sd), null, tolerances.bias, hundredths]],
  ["Lag-1 correlation", ({ whiteness, tolerances }) => [greatest(whiteness.lag1), null, tolerances.lag1, hundredths]],
];

function cell([value, least, most, write], flagged) {
  if (most == null) return "–";
  const beyond = value > most || value < (least ?? 0);
  const allowed = least == null ? `up to ${write(most)}` : `${write(least)} to ${write(most)}`;
  const remark = beyond && !flagged ? "; not conclusive" : "";
  return el("span", {}, el(beyond && flagged ? "b.off" : "b", {}, write(value)), el("span.muted", {}, ` (${allowed}${remark})`));
}

export function setVerdict(pill, status) {
  pill.dataset.state = status;
  setText(pill, VERDICTS[status] ?? status);
}

/** A column for each of the `[heading, sensor's diagnosis]` pairs. A test that none was put to has no row. */
export function healthTable(columns) {
  const read = columns.filter(([, sensor]) => sensor.readings);
  const row = (heading, write) => [heading, ...read.map(([, sensor]) => write(sensor))];
  const tests = TESTS.filter(([, test]) => read.some(([, sensor]) => sensor.tolerances && test(sensor)[2] != null));
  return table(["", ...read.map(([heading]) => heading)], [
    row("Readings", ({ readings, tolerances }) => count(readings) + (tolerances ? "" : " (too few)")),
    ...tests.map(([heading, test]) => row(heading, (sensor) => (sensor.tolerances ? cell(test(sensor), sensor.flags.length) : "–"))),
    row("Refused as outliers", ({ outlier_rate }) => percent(outlier_rate)),
    row("Median miss", ({ miss }) => (miss ? numbers(miss) : "–")),
  ]);
}
