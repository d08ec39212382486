// The agents and their links. An agent's shape tells its condition.

import { axis, colour, draw, plain } from "./chart.js";
import { byId, setText } from "./dom.js";
import { amount, counted, number, shortened } from "./format.js";

const MOST_LABELS = 20;
const LABEL_LETTERS = 30;
const LETTER_PX = 7;
const LINE_PX = 20;
const MARKS = {
  free: { symbol: "circle", tone: "free", scale: 1, least: 3 },
  joining: { symbol: "circle-open", tone: "free", scale: 0.9, least: 4 },
  min: { symbol: "triangle-down", tone: "limit", scale: 0.95, least: 7.5 },
  max: { symbol: "triangle-up", tone: "limit", scale: 0.95, least: 7.5 },
  held: { symbol: "hourglass", tone: "limit", scale: 0.8, least: 6 },
  off: { symbol: "circle-open", tone: "muted", scale: 0.6, least: 4 },
  silent: { symbol: "diamond-open", tone: "warning", scale: 1, least: 11 },
  stuck: { symbol: "square", tone: "warning", scale: 1, least: 11 },
  overdrawn: { symbol: "square", tone: "bad", scale: 1, least: 11 },
  "kept-out": { symbol: "square-open", tone: "bad", scale: 1, least: 11 },
  missing: { symbol: "x", tone: "bad", scale: 1, least: 14 },
};

let listening = false;

export async function showGraph(graph, agents, { unit, selected, select }) {
  const chart = byId("graph");
  const room = Math.min(chart.clientWidth, chart.clientHeight);
  const size = Math.min((0.24 * room) / Math.sqrt(graph.names.length || 1), 20);
  const points = graph.names.flatMap((name, k) => {
    const [x, y] = graph.places[k];
    return agents.has(name) ? [{ x, y, ...agents.get(name) }] : [];
  });
  const traces = [
    linkTrace(graph, graph.links, { color: colour("link"), width: size > 8 ? 1.5 : 0.7 }),
    linkTrace(graph, graph.severed, { color: colour("bad"), width: 1.5, dash: "2px,3px" }),
    linkTrace(graph, graph.repairs, { color: colour("warning"), width: 3, dash: "7px,4px" }),
    ...Object.keys(MARKS).map((condition) => agentTrace(points, condition, size, unit)),
    ring(points.filter(({ name }) => name === selected), size),
  ];
  await draw(chart, traces, {
    margin: { l: 4, r: 4, t: 4, b: 4 },
    xaxis: axis({ visible: false }),
    yaxis: axis({ visible: false, scaleanchor: "x" }),
    annotations: labelled(points, selected, room).map((point) => label(point, size)),
  });
  if (!listening) chart.on("plotly_click", ({ points: [point] }) => select(point.customdata));
  listening = true;
  setText(byId("graph-note"), note(graph));
  const drawn = new Set(points.map(({ condition }) => condition));
  if (graph.repairs.length) drawn.add("repair");
  if (graph.severed.length) drawn.add("severed");
  for (const entry of byId("graph-legend").children) {
    entry.hidden = !drawn.has(entry.firstChild.classList[1]);
  }
}

function note({ names, links, repairs, link_count: count }) {
  const drawn = links.length + repairs.length;
  const part = drawn < count ? ` (${number(drawn)} drawn)` : "";
  const repaired = repairs.length ? `, ${counted(repairs.length, "repair")}` : "";
  return `${counted(names.length, "agent")}, ${counted(count, "link")}${part}${repaired}`;
}

function linkTrace({ places }, links, line) {
  const along = (k) => links.flatMap(([from, to]) => [places[from][k], places[to][k], null]);
  return { x: along(0), y: along(1), mode: "lines", line, hoverinfo: "skip" };
}

function agentTrace(all, condition, size, unit) {
  const points = all.filter((point) => point.condition === condition);
  const { symbol, tone, scale, least } = MARKS[condition];
  const rim = symbol.endsWith("open") ? 2 : size > 12 ? 1.5 : 0;
  return {
    name: condition,
    x: points.map(({ x }) => x),
    y: points.map(({ y }) => y),
    customdata: points.map(({ name }) => name),
    mode: "markers",
    marker: {
      symbol,
      color: colour(tone),
      size: Math.max(scale * size, least),
      line: { color: colour("card"), width: rim },
    },
    hoverinfo: "text",
    hovertext: points.map(
      ({ name, share, why }) => `${plain(name)}<br>${plain(amount(share, unit))}, ${plain(why)}`,
    ),
  };
}

function ring(points, size) {
  return {
    x: points.map(({ x }) => x),
    y: points.map(({ y }) => y),
    mode: "markers",
    marker: { symbol: "circle-open", size: size + 12, color: colour("ink"), line: { width: 2 } },
    hoverinfo: "skip",
  };
}

/** Of a crowd, only the selected and the troubled. A label that would cover another is left out. */
function labelled(points, selected, room) {
  const troubles = ["missing", "silent", "stuck", "overdrawn", "kept-out"];
  const troubled = points.filter(({ condition }) => troubles.includes(condition));
  const wanted = new Set([
    ...points.filter(({ name }) => name === selected),
    ...troubled.slice(0, MOST_LABELS),
    ...(points.length <= MOST_LABELS ? points : []),
  ]);
  const halfWidth = ({ name }) => (LETTER_PX * shortened(name, LABEL_LETTERS).length) / 2;
  const pixels = 0.42 * room; // for each unit of the axes, near enough
  const clash = (a, b) =>
    pixels * Math.abs(a.x - b.x) < halfWidth(a) + halfWidth(b) &&
    pixels * Math.abs(a.y - b.y) < LINE_PX;
  const kept = [];
  for (const point of wanted) if (!kept.some((other) => clash(point, other))) kept.push(point);
  return kept;
}

/** On the side away from the middle, where there are fewest links. */
function label({ name, x, y }, size) {
  const side = y < -0.01 ? -1 : 1;
  const halo = Array(3).fill(`0 0 3px ${colour("card")}`).join();
  return {
    x,
    y,
    text: plain(shortened(name, LABEL_LETTERS)),
    showarrow: false,
    yanchor: side > 0 ? "bottom" : "top",
    yshift: side * (Math.max(size, 12) / 2 + 3),
    borderpad: 0,
    font: { size: 12.5, color: colour("ink"), shadow: halo },
  };
}
