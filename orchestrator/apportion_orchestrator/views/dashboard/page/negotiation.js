// The paper's three curves. The replicator's rounds are followed by one step, to the shares that
// consensus arrived at.

import { axis, colour, draw } from "./chart.js";
import { byId, setText } from "./dom.js";
import { amount, counted, number } from "./format.js";
import { agentTraces, endDots, showLegend } from "./lines.js";

const CONSENSUS_WIDTH = 0.27; // as a part of the replicator's
const MOST_TICKS = 6;

/** Most changes skip the replicator, so the curves may be far older than the shares in force. */
export function showNegotiationTitle(curves, { revision, state }) {
  const title = curves ? `Negotiation of revision ${curves.revision}` : "Negotiation";
  const older = curves && curves.revision < revision;
  const later = older ? ` The shares in force are from a later one, revision ${revision}.` : "";
  const since = state === "trading" ? " The shares in force come from trades." : later;
  setText(byId("negotiation-title"), title);
  setText(byId("negotiation-note"), `${note(curves)}${since}`);
}

export async function showNegotiation(curves, { unit, selected }) {
  byId("curves").hidden = byId("negotiation-legend").hidden = !curves;
  if (!curves) return;
  const { rounds, names, agents, cost } = curves;
  const last = rounds.at(-1);
  const x = [...rounds, last + (last ? CONSENSUS_WIDTH * last : 1)];
  const when = (k) => (k < rounds.length ? `in round ${rounds[k]}` : "after consensus");
  const ofAgents = (chart, label) =>
    agentTraces(
      { x, names, agents, ...chart },
      { selected, describe: (value, k) => `${amount(value, label)} ${when(k)}` },
    );
  const total = {
    x,
    y: cost,
    mode: "lines",
    line: { color: colour("ink"), width: 2 },
    hoverinfo: "text",
    hovertext: cost.map((value, k) => `${number(value)} ${when(k)}`),
  };
  const layout = () => phases(last, x.at(-1), curves.revision);
  await draw(byId("curve-shares"), ofAgents(curves.shares, unit), layout());
  await draw(byId("curve-fitness"), ofAgents(curves.fitness, null), layout());
  await draw(byId("curve-cost"), [total, endDots([total])], layout());
  showLegend(byId("negotiation-legend"), curves, selected);
}

function note(curves) {
  if (!curves) return "The curves appear once every member has reported a negotiation.";
  const last = curves.rounds.at(-1);
  const handOver = "then consensus, which enforces the limits";
  const course = `${counted(last, "round")} of the replicator, ${handOver}`;
  return last ? `${course}.` : "Consensus alone.";
}

function phases(handOver, end, revision) {
  const edge = 1.04 * end;
  const upright = { yref: "paper", y0: 0, y1: 1, x0: handOver, layer: "below" };
  const label = { yref: "paper", y: 1, yanchor: "bottom", showarrow: false };
  return {
    uirevision: `revision ${revision}`,
    margin: { l: 44, r: 8, t: 20, b: 36 },
    xaxis: axis({
      range: [0, edge],
      tickvals: ticks(handOver),
      showgrid: false,
      showline: true,
      title: { text: "round", standoff: 4, font: { size: 11.5 } },
    }),
    yaxis: axis(),
    shapes: [
      { ...upright, type: "rect", x1: edge, fillcolor: colour("shade"), line: { width: 0 } },
      { ...upright, type: "line", x1: handOver, line: { color: colour("muted"), width: 1 } },
    ],
    annotations: [
      { ...label, text: "consensus", x: edge, xanchor: "right" },
      { ...label, text: "replicator", x: 0, xanchor: "left", visible: handOver > 0 },
    ],
  };
}

/** Whole rounds only, and none beyond the hand-over. */
function ticks(last) {
  const scale = 10 ** Math.max(Math.floor(Math.log10(last / MOST_TICKS)), 0);
  const step = scale * [1, 2, 5, 10].find((factor) => last / (scale * factor) <= MOST_TICKS);
  return Array.from({ length: Math.floor(last / step) + 1 }, (_, k) => k * step);
}
