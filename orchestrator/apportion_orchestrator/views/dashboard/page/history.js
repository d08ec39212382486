// The shares over time. A share holds until the next sample, and a gap is a time without data.

import { axis, draw } from "./chart.js";
import { byId, setText } from "./dom.js";
import { amount, clock } from "./format.js";
import { agentTraces, showLegend } from "./lines.js";

const LEAST_SPAN_SECONDS = 10;

export async function showHistory(history, now, { unit, selected }) {
  const { names, agents } = history;
  const end = Math.max(now, history.times.at(-1) ?? now);
  const start = history.times[0] ?? end;
  // Every sample becomes two points, its start and its end, so that a line runs up to a gap.
  const times = history.times.flatMap((time, k) => [time, history.times[k + 1] ?? end]);
  const held = (values) => values.flatMap((value) => [value, value]);
  const series = {
    x: times.map(localTime),
    names,
    agents,
    lines: history.lines.map(held),
    low: held(history.low),
    high: held(history.high),
  };
  const clocks = times.map(clock);
  const describe = (value, k) => `${amount(value, unit)} at ${clocks[k]}`;
  // An unseen point widens the axis, where a range of our own would undo the user's zoom.
  const x = [localTime(start + LEAST_SPAN_SECONDS)];
  const widener = { x, y: [history.low[0]], mode: "lines", hoverinfo: "skip" };
  await draw(byId("history"), [...agentTraces(series, { selected, describe }), widener], {
    xaxis: axis({
      type: "date",
      showgrid: false,
      showline: true,
      nticks: Math.round(byId("history").clientWidth / 90),
      tickangle: 0,
      tickformat: end - start < 86400 ? "%H:%M:%S" : "%e %b %H:%M",
    }),
    yaxis: axis(),
  });
  setText(byId("history-note"), `${unit ? `in ${unit}, ` : ""}since ${clock(start)}`);
  showLegend(byId("history-legend"), history, selected);
}

/** The chart library knows no time zones. */
function localTime(seconds) {
  const offset = new Date(seconds * 1000).getTimezoneOffset() * 60;
  return new Date((seconds - offset) * 1000).toISOString().slice(0, -1);
}
