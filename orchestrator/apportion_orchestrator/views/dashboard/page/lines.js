// A line for each agent. A few agents each get a colour and a dash of their own. A crowd is drawn
// alike, over a band that holds all of it, and the selected agent stands out.

import { colour, plain } from "./chart.js";
import { element, svgElement } from "./dom.js";
import { byName, counted, number, shortened } from "./format.js";

const DASHES = ["", "8 3", "2 2", "9 3 2 3", "4 4", "20 6", "7 2 2 2 2 2", "2 6"];
const CROWD_STYLE = { tone: "free", dash: "", width: 1, opacity: 0.5 };
const SELECTED_STYLE = { tone: "ink", dash: "", width: 3, opacity: 1 };

export const MOST_STYLES = DASHES.length;

const slots = new Map();

/** An agent keeps its style in all charts, for as long as there are styles to spare. */
function stylesOf({ names, agents }, selected) {
  if (agents > MOST_STYLES) {
    return names.map((name) => (name === selected ? SELECTED_STYLE : CROWD_STYLE));
  }
  if (new Set([...slots.keys(), ...names]).size > MOST_STYLES) slots.clear();
  return names.map((name) => {
    if (!slots.has(name)) slots.set(name, slots.size);
    const slot = slots.get(name);
    const opacity = names.includes(selected) && name !== selected ? 0.35 : 1;
    return { tone: `line-${slot}`, dash: DASHES[slot], width: name === selected ? 3 : 2, opacity };
  });
}

/** `describe(value, k)` gives the hover text of point k. Each line ends in a dot. */
export function agentTraces({ x, names, agents, lines, low, high }, options) {
  const { selected, describe } = options;
  const traces = stylesOf({ names, agents }, selected).map(({ tone, dash, width, opacity }, k) => ({
    x,
    y: lines[k],
    mode: "lines",
    opacity,
    line: { color: colour(tone), dash: dashOf(dash), width },
    hoverinfo: "text",
    hovertext: lines[k].map((y, at) => `${plain(names[k])}<br>${plain(describe(y, at))}`),
  }));
  if (names.includes(selected)) traces.push(...traces.splice(names.indexOf(selected), 1));
  const behind = agents > names.length ? [band(x, low, high)] : [];
  return [...behind, ...traces, endDots(traces)];
}

export function endDots(traces) {
  const marker = {
    size: traces.map(({ line }) => 3 + 2 * line.width),
    color: traces.map(({ line }) => line.color),
    opacity: traces.map(({ opacity }) => opacity ?? 1),
    line: { width: 0 },
  };
  const [x, y] = ["x", "y"].map((key) => traces.map((trace) => trace[key].at(-1)));
  return { x, y, mode: "markers", marker, hoverinfo: "skip", cliponaxis: false };
}

export const dashOf = (dash) => (dash ? `${dash.replaceAll(" ", "px,")}px` : "solid");

/** Its outline keeps it in sight where all agents tie, and it has no height. */
function band(x, low, high) {
  return { ...area(x, low, high, "band"), line: { color: colour("field"), width: 1 } };
}

/** The area between two lines, as one outline for each stretch in which `low` is known. */
export function area(x, low, high, tone) {
  const stretches = [[]];
  low.forEach((value, k) => (value === null ? stretches.push([]) : stretches.at(-1).push(k)));
  const at = (values, ks) => ks.map((k) => values[k]);
  const around = (out, back) =>
    stretches.flatMap((ks) => [...at(out, ks), ...at(back, ks).reverse(), null]);
  const fill = { fill: "toself", fillcolor: colour(tone), line: { width: 0 } };
  return { x: around(x, x), y: around(high, low), mode: "lines", hoverinfo: "skip", ...fill };
}

export function showLegend(list, { names, agents }, selected) {
  const styles = stylesOf({ names, agents }, selected);
  const entry = (sample, text) => element("li", "", sample, element("bdi", "", text));
  const entries = names
    .map((name, k) => ({ name, style: styles[k] }))
    .filter(({ style }) => style !== CROWD_STYLE)
    .sort(byName)
    .map(({ name, style }) => entry(swatch(style), shortened(name)));
  if (agents > names.length) {
    const alike = styles.filter((style) => style === CROWD_STYLE).length;
    if (alike) entries.push(entry(swatch(CROWD_STYLE), `${number(alike)} of the agents`));
    entries.push(entry(element("i", "stroke band"), `the range of all ${number(agents)}`));
  } else if (styles.includes(CROWD_STYLE)) {
    const alike = names.includes(selected) ? [agents - 1, "other"] : [agents, "agent"];
    entries.push(entry(swatch(CROWD_STYLE), counted(...alike)));
  }
  list.replaceChildren(...entries);
}

export function swatch({ tone, dash, width }) {
  const picture = svgElement("svg", { width: 32, height: 8 });
  const line = picture.appendChild(svgElement("path", { d: "M0 4H32" }));
  line.style.stroke = `var(--${tone})`;
  Object.assign(line.style, { strokeDasharray: dash, strokeWidth: width });
  return picture;
}
