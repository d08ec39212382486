// Each kind, phase and limit over time: its sum, and in the same colour its max.

import { colour, draw, plain } from "./chart.js";
import { byId, element, setText } from "./dom.js";
import { amount, shortened } from "./format.js";
import { dashOf, swatch } from "./lines.js";
import { Steps } from "./time.js";

const MAX_DASH = "5 4";

/** The lines come in pairs of a sum and its max. `count` is that of all rows, drawn or not. */
export async function showLoads(loads, now, { unit, range, count }) {
  const chart = byId("loads");
  const steps = new Steps(loads, now);
  const lines = loads.lines.map(steps.held);
  const names = loads.names.filter((_, k) => k % 2 === 0);
  const traces = names.flatMap((name, k) => {
    const [sum, max] = lines.slice(2 * k);
    const told = (at) => `${amount(sum[at], unit)} of ${amount(max[at], unit)} ${steps.when(at)}`;
    const hovertext = sum.map((_, at) => `${plain(name)}<br>${plain(told(at))}`);
    const common = { x: steps.x, mode: "lines", hoverinfo: "text", hovertext };
    const color = colour(`line-${k}`);
    const width = 4 - 1.25 * (k % 3); // so that phases that tie all show
    return [
      { ...common, y: max, line: { color, width: 1, dash: dashOf(MAX_DASH) } },
      { ...common, y: sum, name: plain(name), line: { color, width } },
    ];
  });
  const gaps = steps.gaps(chart, loads.low);
  await draw(chart, [gaps, steps.widener(), ...traces], steps.layout(chart, range));
  const part = count > names.length ? `; the outermost ${names.length} of ${count}` : "";
  setText(byId("loads-note"), steps.note(unit) + part);
  const entry = (style, text) => element("li", "", swatch(style), element("bdi", "", text));
  byId("loads-legend").replaceChildren(
    ...names.map((name, k) => entry({ tone: `line-${k}`, dash: "", width: 3 }, shortened(name))),
    entry({ tone: "ink", dash: MAX_DASH, width: 1 }, "the most that each may have"),
  );
}
