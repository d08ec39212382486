// The top of the page: whether all is well, and the main figures.

import { byId, element, setText } from "./dom.js";
import { CONDITIONS, amount, clock, counted, duration, number } from "./format.js";
import { newTrack, showTrack } from "./gauge.js";

const SIGNS = { good: "✓", busy: "…", warning: "!", bad: "✕", stale: "?" };
const ROLES = {
  acting: "acts",
  standby: "standby",
  waiting: "waiting",
  differs: "other scenario",
  absent: "not heard",
};

const sumTrack = byId("sum-gauge").appendChild(newTrack());

/** Long details are folded, so that they cannot push the shares off the screen. */
export function watchSummary() {
  byId("unfold").addEventListener("click", () => {
    const open = byId("health").classList.toggle("unfolded");
    byId("unfold").setAttribute("aria-expanded", open);
    setText(byId("unfold"), open ? "Less" : "More");
  });
}

export function showSummary(state, agents) {
  const { health, summary } = state;
  setText(byId("source"), `“${state.cluster}” on ${state.broker}`);
  const live = health.level === "stale" || !summary ? "Not live" : "Live";
  setText(byId("mode"), `${live} · ${state.control ? "control" : "read-only"}`);
  showHealth(health, state);
  document.querySelector("main").hidden = !summary;
  if (!summary) return;
  showSum(summary);
  showFeed(summary.feed, health.level !== "stale", summary.orchestrator === "up");
  showRedundancy(summary.redundancy, health.level !== "stale");
  showFigures(summary, [...agents.values()]);
}

export function showServerLost(state) {
  const details = ["This page cannot reach the dashboard's server, and keeps trying."];
  const headline = state?.summary ? "This data is stale" : "No data yet";
  setText(byId("mode"), "Not live");
  showHealth({ level: "stale", headline, details }, state);
  showFeed(state?.summary?.feed, false);
  showRedundancy(state?.summary?.redundancy, false);
}

function showHealth({ level, headline, details }, state) {
  const dated = level === "stale" && state?.fresh_at;
  const age = dated ? [`What you see is from ${clock(state.fresh_at)}.`] : [];
  setText(byId("now-title"), dated ? `Allocated at ${clock(state.fresh_at)}` : "Allocated");
  byId("health").dataset.level = level;
  setText(byId("health-sign"), SIGNS[level]);
  setText(byId("headline"), headline);
  setText(byId("details"), [...age, ...details].join("\n"));
  const folded = byId("details").scrollHeight > byId("details").clientHeight;
  byId("unfold").hidden = !folded && !byId("health").classList.contains("unfolded");
  document.title = `${SIGNS[level]} ${headline} · Apportion`;
}

function showSum(summary) {
  const { unit, total, allocated, reserved, spare, excess, lack, word, kinds, phased } = summary;
  const notes = [
    excess && `${amount(excess, unit)} over`,
    lack && `${amount(lack, unit)} short`,
    spare && `${amount(spare, unit)} to spare`,
    reserved && `${amount(reserved, unit)} reserved for the ${summary.reserved_for}`,
    phased && "a share counts once for each phase",
  ];
  const without = kinds.length ? "of capacity is used" : "with no total";
  setText(byId("allocated"), amount(allocated, unit));
  setText(byId("total"), total === null ? without : `of a total of ${amount(total, unit)}`);
  byId("sum-gauge").hidden = byId("course").hidden = total === null;
  setText(byId("allocated-note"), notes.filter(Boolean).join(" · "));
  setText(byId("shares-unit"), unit ? `in ${unit}` : "");
  byId("now").dataset.condition = excess ? "over" : word;
  showTrack(sumTrack, { value: allocated, min: null, max: total ?? 0, reserved });
}

/** The age leads, since a feed that never expires is not stale however old its reading is. */
function showFeed(feed, live, followed) {
  byId("meter").hidden = !feed;
  if (!feed) return;
  const age = feed.age < 1 ? "under 1 s" : duration(feed.age);
  const read = feed.age === null ? "no reading" : `read ${age} ago`;
  const trouble = feed.trouble ? `Its latest message was no reading: ${feed.trouble}` : "";
  byId("meter").dataset.level = live && (feed.stale || trouble) ? "warning" : "";
  if (!live) figure("feed", "not known", ""); // an old age would pass for the present one
  else if (feed.stale) figure("feed", "stale", followed ? read : "not followed");
  else figure("feed", read, trouble);
}

function showRedundancy(redundancy, live) {
  byId("council").hidden = !redundancy;
  if (!redundancy) return;
  const { intact, replicas, away } = redundancy;
  const list = byId("replicas");
  byId("council").dataset.level = live && !intact ? "warning" : "";
  setText(byId("redundancy"), live ? (intact ? "intact" : "lost") : "not known");
  list.hidden = !live;
  replicas.forEach((role, k) => {
    const chip = list.children[k] ?? list.appendChild(element("span"));
    const moved = away.includes(k + 1);
    chip.className = moved || !["acting", "standby"].includes(role) ? "faulty" : role;
    chip.title = `Replica ${k + 1}${moved ? ", which does not reach every server" : ""}`;
    setText(chip, `#${k + 1} ${ROLES[role]}${moved ? ", away" : ""}`);
  });
}

function showFigures(summary, agents) {
  const { state, unit, cost, price, site } = summary;
  const done = cost !== null;
  const unknown = state === "trading" ? "not known while trading" : "known once settled";
  const having = (condition) => agents.filter((agent) => agent.condition === condition).length;
  const away = ["missing", "kept-out", "unreachable", "silent"];
  const present = agents.filter(({ condition }) => !away.includes(condition)).length;
  const took = done ? `, in ${duration(summary.seconds)}` : "";
  const traffic = `agreed in ${counted(summary.messages, "message")}${took}`;
  const priced = price === null ? summary.why_no_price : `the cost of one more ${unit ?? "unit"}`;
  figure("state", summary.word, `revision ${summary.revision}`);
  figure("cost", number(cost), done ? (summary.cost_doubt ?? traffic) : unknown);
  figure("price", number(price), done ? priced : unknown);
  figure(
    "count",
    `${number(present)} of ${number(agents.length)}`,
    [...away, "stuck", "overdrawn", "cost-error", "off"]
      .filter(having)
      .map((condition) => `${number(having(condition))} ${CONDITIONS[condition]}`)
      .join(", "),
  );
  document.querySelector("main").classList.toggle("site", site);
}

function figure(id, value, note) {
  setText(byId(id), value);
  setText(byId(`${id}-note`), note);
}
