// Keeps the parts that the server has sent, and redraws what depends on those that changed.

import { showAgents, showKinds, takeAnswers, watchAgents } from "./agents.js";
import { loadCharts } from "./chart.js";
import { disableControl, offerAgent, offerGroup, showControl, watchControl } from "./control.js";
import { byId, setText } from "./dom.js";
import { showGraph } from "./graph.js";
import { showGroups, watchGroups } from "./groups.js";
import { showHistory, watchHistory } from "./history.js";
import { showLoads } from "./loads.js";
import { showLog } from "./log.js";
import { showNegotiation, showNegotiationTitle } from "./negotiation.js";
import { Poller } from "./poller.js";
import { showServerLost, showSummary, watchSummary } from "./summary.js";
import { watchRanges } from "./time.js";
import { showTrend } from "./trend.js";

const REDRAW_SECONDS = 5;

const poller = new Poller();
const parts = {};
const undrawn = new Set();
let agents = new Map();
let groups = [];
let latest = null;
let charts = "unasked";
const drawnAt = { trend: 0, history: 0, loads: 0 };

function select(name) {
  poller.selected = name === poller.selected ? null : name;
  showAgents(agents, poller.selected);
  if (poller.selected !== null) offerAgent(agents.get(name));
  undrawn.add("graph");
  poller.hurry();
}

function redrawCharts() {
  for (const part of ["graph", "curves", "history", "trend", "loads"]) undrawn.add(part);
  poller.hurry();
}

async function onState(state) {
  latest = state;
  Object.assign(parts, state.parts);
  for (const part of Object.keys(state.parts)) undrawn.add(part);
  if (state.parts.groups) groups = parts.groups.map(groupOf);
  if (state.parts.groups || state.parts.agents) showGroups(groups, state.summary?.unit);
  const answering = state.tags.some((tag) => tag.startsWith("answers."));
  if (state.parts.answers || !answering) takeAnswers(state.parts.answers ?? []);
  if (state.parts.agents) {
    agents = new Map(parts.agents.map((row) => [row[0], agentOf(row)]));
    if (!agents.has(poller.selected)) poller.selected = null;
    showKinds(state.summary?.kinds ?? []);
  }
  if (state.parts.agents || state.parts.answers) showAgents(agents, poller.selected);
  setText(byId("unkept"), state.unkept ?? "");
  if (state.parts.log) showLog(parts.log);
  document.querySelector("main").classList.toggle("fleet", parts.graph.moving);
  const charted = state.tags.some((tag) => tag.startsWith("loads."));
  byId("burden").hidden = !charted;
  // Where limits overlap, there is no total, or traces are off, no curves will come.
  byId("negotiation").hidden = (charted || !state.traces) && !parts.curves;
  showSummary(state, agents);
  showControl(state, agents, groups);
  if (!state.summary || document.hidden) return;
  showNegotiationTitle(parts.curves, state.summary);
  if (charts === "loaded") await drawCharts(state);
  if (charts === "unasked") startCharts();
}

function agentOf([name, condition, share, min, max, marginal, group, , why, phases, shares]) {
  return { name, condition, share, min, max, marginal, group, why, phases, shares };
}

function groupOf([name, depth, condition, allocated, min, max, reserved, missing, ...more]) {
  const [sort, owner, phase, price, fuse, other, drawn] = more;
  const figures = { allocated, min, max, reserved, missing, price, fuse, other, drawn };
  return { name, depth, condition, sort, owner, phase, ...figures };
}

async function drawCharts(state) {
  const due = new Set(undrawn);
  const { unit, total } = state.summary;
  const { selected } = poller;
  const { range } = poller;
  undrawn.clear();
  for (const part of Object.keys(drawnAt)) {
    if (Math.abs(state.time - drawnAt[part]) > REDRAW_SECONDS) due.add(part);
    if (due.has(part)) drawnAt[part] = state.time;
  }
  if (due.has("trend") && total !== null) await showTrend(parts.trend, state.time, { unit, range });
  if (due.has("loads") && !byId("burden").hidden) {
    await showLoads(parts.loads, state.time, { unit, range, count: groups.length });
  }
  if (due.has("history")) await showHistory(parts.history, state.time, { unit, range, selected });
  if (due.has("graph") || due.has("agents")) {
    await showGraph(parts.graph, agents, { unit, selected, select });
  }
  if (due.has("curves")) await showNegotiation(parts.curves, { unit, selected });
}

function onLoss() {
  showServerLost(latest);
  disableControl();
}

/** The library is large and keeps a slow device busy, so the verdict and the table come first. */
async function startCharts() {
  charts = "loading";
  await loadCharts(redrawCharts);
  charts = "loaded";
  poller.hurry();
}

watchAgents(() => showAgents(agents, poller.selected), select);
watchGroups((row) => {
  showAgents(agents, poller.selected);
  if (row) offerGroup(row);
});
watchRanges((range) => {
  poller.range = range;
  poller.hurry();
});
watchHistory(select, (sought) => {
  poller.sought = sought;
  poller.hurry();
});
watchSummary();
watchControl(() => poller.hurry());
poller.follow(onState, onLoss);
