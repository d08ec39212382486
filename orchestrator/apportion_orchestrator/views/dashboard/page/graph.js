// The agents and their links. An agent's shape tells its condition. Where links come and go,
// its size and its label tell its share.

import { axis, colour, draw, plain } from "./chart.js";
import { byId, setText } from "./dom.js";
import { TROUBLES, amount, counted, number, shortened } from "./format.js";

const MOST_LABELS = 20;
const LABEL_LETTERS = 30;
const LETTER_PX = 7;
const LINE_PX = 20;
const ARROW_AT = 0.62; // of a link's length, so that the head is clear of both agents
const WIDE_PX = 420; // from this width, a circle has room for labels at its sides
const SIDE_LABEL_PX = 84;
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
  "cost-error": { symbol: "diamond", tone: "warning", scale: 1, least: 11 },
  unreachable: { symbol: "circle-open-dot", tone: "bad", scale: 1, least: 13 },
  "kept-out": { symbol: "square-open", tone: "bad", scale: 1, least: 11 },
  missing: { symbol: "x", tone: "bad", scale: 1, least: 14 },
};

let listening = false;

export async function showGraph(graph, agents, { unit, selected, select }) {
  const chart = byId("graph");
  const room = Math.min(chart.clientWidth, chart.clientHeight);
  const size = Math.min((0.24 * room) / Math.sqrt(graph.names.length || 1), 20);
  const sizeOf = graph.moving ? sizeByShare(agents, size) : () => size;
  const points = graph.names.flatMap((name, k) => {
    const [[x, y], agent] = [graph.places[k], agents.get(name)];
    if (!agent) return [];
    const figure = graph.moving && agent.share !== null ? Number(agent.share.toPrecision(3)) : null;
    return [{ x, y, size: sizeOf(agent), figure, ...agent }];
  });
  // An axis that fitted itself to the marks would shift with each trade.
  const range = (most) => (graph.moving ? { range: [-most, most] } : {});
  const wide = graph.moving && chart.clientWidth >= WIDE_PX;
  const linkTone = graph.moving ? "muted" : "link";
  const traces = [
    linkTrace(graph, graph.links, { color: colour(linkTone), width: size > 8 ? 1.5 : 0.7 }),
    linkTrace(graph, graph.severed, { color: colour("bad"), width: 1.5, dash: "2px,3px" }),
    linkTrace(graph, graph.repairs, { color: colour("warning"), width: 3, dash: "7px,4px" }),
    linkTrace(graph, graph.dead, { color: colour("bad"), width: 2, dash: "5px,4px" }),
    signTrace("one-way", graph, graph.one_way, ARROW_AT, {
      symbol: "arrow",
      size: Math.max(0.65 * size, 6),
      color: colour("muted"),
    }),
    signTrace("dead", graph, graph.dead, 0.5, {
      symbol: "x-thin-open",
      size: 9,
      color: colour("bad"),
      line: { width: 2.5 },
    }),
    ...Object.keys(MARKS).map((condition) => agentTrace(points, condition, size, unit)),
    ring(points.filter(({ name }) => name === selected)),
  ];
  await draw(chart, traces, {
    margin: { l: 4, r: 4, t: 4, b: 4 },
    xaxis: axis({ visible: false, ...range(wide ? 1.7 : 1.3) }),
    yaxis: axis({ visible: false, scaleanchor: "x", ...range(1.3) }),
    annotations: labelled(points, selected, room).map((point) => label(point, wide)),
  });
  if (!listening) chart.on("plotly_click", ({ points: [point] }) => select(point.customdata));
  listening = true;
  setText(byId("graph-note"), note(graph));
  const drawn = new Set(points.map(({ condition }) => condition));
  if (graph.repairs.length) drawn.add("repair");
  if (graph.severed.length) drawn.add("severed");
  if (graph.one_way.length) drawn.add("one-way");
  if (graph.dead.length) drawn.add("dead");
  for (const entry of byId("graph-legend").children) {
    entry.hidden = !drawn.has(entry.firstChild.classList[1]);
  }
}

/** The area grows with the share, on a scale that no trade changes. */
function sizeByShare(agents, size) {
  const reach = ({ min, max, share }) => Math.max(Math.abs(min), Math.abs(max), Math.abs(share));
  const most = [...agents.values()].reduce((most, agent) => Math.max(most, reach(agent)), 0) || 1;
  return ({ share }) => size * Math.max(2 * Math.sqrt(Math.abs(share) / most), 0.4);
}

function note({ names, links, repairs, one_way: oneWay, dead, link_count: count }) {
  const drawn = links.length + repairs.length;
  const part = drawn < count ? ` (${number(drawn)} drawn)` : "";
  return [
    counted(names.length, "agent"),
    `${counted(count, "link")}${part}`,
    oneWay.length && !part && `${number(oneWay.length)} one-way`,
    repairs.length && counted(repairs.length, "repair"),
    dead.length && `${number(dead.length)} dead`,
  ]
    .filter(Boolean)
    .join(", ");
}

function linkTrace({ places }, links, line) {
  const along = (k) => links.flatMap(([from, to]) => [places[from][k], places[to][k], null]);
  return { x: along(0), y: along(1), mode: "lines", line, hoverinfo: "skip" };
}

/** A sign on each link, `at` a part of its length, and turned its way. */
function signTrace(name, { places }, links, at, marker) {
  const span = ([from, to], k) => places[to][k] - places[from][k];
  const along = (k) => links.map((link) => places[link[0]][k] + at * span(link, k));
  const angle = links.map((link) => (180 / Math.PI) * Math.atan2(span(link, 0), span(link, 1)));
  const [x, y] = [along(0), along(1)];
  return { name, x, y, mode: "markers", marker: { ...marker, angle }, hoverinfo: "skip" };
}

function agentTrace(all, condition, size, unit) {
  const points = all.filter((point) => point.condition === condition);
  const { symbol, tone, scale, least } = MARKS[condition];
  const rim = symbol.includes("open") ? 2 : size > 12 ? 1.5 : 0;
  return {
    name: condition,
    x: points.map(({ x }) => x),
    y: points.map(({ y }) => y),
    customdata: points.map(({ name }) => name),
    mode: "markers",
    marker: {
      symbol,
      color: colour(tone),
      size: points.map((point) => Math.max(scale * point.size, least)),
      opacity: 1,
      line: { color: colour("card"), width: rim },
    },
    hoverinfo: "text",
    hovertext: points.map(
      ({ name, share, why }) => `${plain(name)}<br>${plain(amount(share, unit))}, ${plain(why)}`,
    ),
  };
}

function ring(points) {
  const size = (points[0]?.size ?? 0) + 12;
  return {
    x: points.map(({ x }) => x),
    y: points.map(({ y }) => y),
    mode: "markers",
    marker: { symbol: "circle-open", size, color: colour("ink"), line: { width: 2 } },
    hoverinfo: "skip",
  };
}

/** Of a crowd, only the selected and the troubled. A label that would cover another is left out. */
function labelled(points, selected, room) {
  const troubled = points.filter(({ condition }) => TROUBLES.includes(condition));
  const wanted = new Set([
    ...points.filter(({ name }) => name === selected),
    ...troubled.slice(0, MOST_LABELS),
    ...(points.length <= MOST_LABELS ? points : []),
  ]);
  const pixels = 0.42 * room; // for each unit of the axes, near enough
  const clash = (a, b) =>
    pixels * Math.abs(a.x - b.x) < halfWidth(a) + halfWidth(b) &&
    pixels * Math.abs(a.y - b.y) < LINE_PX;
  const kept = [];
  for (const point of wanted) if (!kept.some((other) => clash(point, other))) kept.push(point);
  return kept;
}

function halfWidth({ name, figure }) {
  return (LETTER_PX * (shortened(name, LABEL_LETTERS).length + (figure === null ? 0 : 5))) / 2;
}

/** On the side away from the middle, where there are fewest links. */
function label(point, wide) {
  const { name, x, y, size, figure } = point;
  const gap = Math.max(size, 12) / 2 + 3;
  const beside = wide && Math.abs(x) > 0.7 && 2 * halfWidth(point) <= SIDE_LABEL_PX;
  const share = figure === null ? "" : ` <b>${number(figure)}</b>`;
  const side = y < -0.01 ? -1 : 1;
  const halo = Array(3).fill(`0 0 3px ${colour("card")}`).join();
  return {
    x,
    y,
    text: plain(shortened(name, LABEL_LETTERS)) + share,
    showarrow: false,
    ...(beside
      ? { xanchor: x > 0 ? "left" : "right", xshift: Math.sign(x) * gap }
      : { yanchor: side > 0 ? "bottom" : "top", yshift: side * gap }),
    borderpad: 0,
    font: { size: 12.5, color: colour("ink"), shadow: halo },
  };
}
