// The overview: a plan for each kind of place, charts for scalars, and the list. The search narrows them all.

import { el } from "../dom.js";
import { count } from "../format.js";
import { service } from "../service.js";
import { emptyCard } from "../setup/sending.js";
import { MOST } from "./fleet.js";
import { listCard } from "./list.js";
import { planCard } from "./plan.js";
import { scalarCard } from "./scalars.js";

const [REFRESH_MS, TYPING_MS] = [200, 400];
const byId = new Intl.Collator("en", { numeric: true }).compare;

export function overview(fleet) {
  let words = [];
  let sorted = [];
  let roster = -1;
  let [timer, typing] = [null, null];

  const plans = [planCard("geographic"), planCard("planar")];
  const scalars = scalarCard();
  const list = listCard({
    onMark: (member) => plans.forEach((plan) => plan.mark(member)),
    onLocate: (member) => plans.forEach((plan) => plan.locate(member)),
    onSearch(text) {
      words = text.toLowerCase().split(/\s+/).filter(Boolean);
      plans.forEach((plan) => plan.follow());
      clearTimeout(typing);
      typing = setTimeout(() => fleet.search(text.trim()), TYPING_MS);
      refresh();
    },
  });
  const cure = `Search for the start of an id that up to ${count(MOST.matches)} of them share.`;
  const vast = el("p.notice", { testid: "vast", hidden: "" }, `There are too many tracks to show them all. ${cure}`);
  const planRow = el("div.plans", {}, ...plans.map((plan) => plan.node));
  const full = el("div.overview", { hidden: "" }, el("div.views", {}, vast, planRow, scalars.node), list.node);
  const empty = emptyCard();
  const node = el("div", { testid: "overview" }, el("h1.unseen", { tabindex: -1 }, "All tracks"), empty, full);

  function matches({ id, update, space }) {
    const text = `${id.toLowerCase()} ${update.status} ${update.filter} ${space.kind}`;
    return words.every((word) => text.includes(word));
  }

  function refresh() {
    if (node.hidden || document.hidden) return;
    if (roster !== fleet.roster) sorted = [...fleet.members.values()].sort((a, b) => byId(a.id, b.id));
    roster = fleet.roster;
    empty.hidden = sorted.length > 0 || service.status?.tracks !== 0;
    vast.hidden = !fleet.vast || fleet.following !== null;
    if (sorted.length || !empty.hidden || fleet.vast) full.hidden = !sorted.length && !fleet.vast;
    const found = words.length ? sorted.filter(matches) : sorted;
    for (const part of [...plans, scalars, list]) part.show(found);
    planRow.hidden = plans.every((plan) => plan.node.hidden);
  }

  function refreshSoon() {
    timer ??= setTimeout(() => {
      timer = null;
      refresh();
    }, REFRESH_MS);
  }

  fleet.addEventListener("change", refreshSoon);
  service.addEventListener("status", refreshSoon);
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || node.hidden || event.target.matches("input, textarea")) return;
    event.preventDefault();
    list.search.focus();
  });

  return {
    node,
    show(shown) {
      node.hidden = !shown;
      fleet.watched = shown;
      refresh();
    },
  };
}
