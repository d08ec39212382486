// The log of joins, losses and changes.

import { byId, element } from "./dom.js";
import { clock } from "./format.js";

const SIGNS = {
  settled: ["✓", "good"],
  join: ["+", "good"],
  heard: ["+", "good"],
  unstuck: ["+", "good"],
  reachable: ["+", "good"],
  live_link: ["+", "good"],
  cost_mended: ["+", "good"],
  fresh: ["+", "good"],
  feed_fresh: ["+", "good"],
  meter_fresh: ["+", "good"],
  redundancy_restored: ["+", "good"],
  loss: ["✕", "bad"],
  short: ["!", "bad"],
  silent: ["!", "warning"],
  stuck: ["!", "warning"],
  overdrawn: ["!", "warning"],
  unreachable: ["!", "warning"],
  dead_link: ["!", "warning"],
  cost_error: ["!", "warning"],
  unconverged: ["!", "warning"],
  unsaved: ["!", "warning"],
  kept_out: ["!", "warning"],
  feed_stale: ["!", "warning"],
  meter_stale: ["!", "warning"],
  repair: ["!", "warning"],
  orchestrator: ["!", "warning"],
  takeover: ["→", "warning"],
  redundancy_lost: ["!", "warning"],
  differs: ["!", "warning"],
  stale: ["?", "stale"],
};

export function showLog(entries) {
  byId("log").replaceChildren(...entries.map(entryOf).reverse());
}

function entryOf([time, kind, text]) {
  const [sign, level] = SIGNS[kind] ?? ["→", "busy"];
  const mark = element("b", "", sign);
  mark.dataset.level = level;
  mark.setAttribute("aria-hidden", true);
  const routine = level === "busy" || kind === "settled" ? "routine" : "";
  return element("li", routine, element("time", "", clock(time)), mark, element("span", "", text));
}
