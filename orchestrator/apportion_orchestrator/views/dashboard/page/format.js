// Numbers, times, names and conditions as people read them.

const SIX_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 6 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const NAMES = new Intl.Collator(undefined, { numeric: true });

export const CONDITIONS = {
  free: "within limits",
  max: "at max",
  min: "at min",
  held: "held by a group",
  off: "off",
  joining: "joining",
  silent: "silent",
  stuck: "stuck",
  overdrawn: "overdrawn",
  "cost-error": "with a cost error",
  unreachable: "unreachable",
  "kept-out": "kept out",
  missing: "missing",
};

/** The conditions that need attention, the least urgent first. */
export const TROUBLES = [
  "silent",
  "unreachable",
  "missing",
  "kept-out",
  "cost-error",
  "stuck",
  "overdrawn",
];

export function number(value) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return value.toExponential(3);
  return (size >= 1e6 ? WHOLE : SIX_DIGITS).format(value + 0);
}

/** A format for a column: the decimals that a typical value needs, or fewer if all are round. */
export function columnFormat(values) {
  const sizes = values.filter(Boolean).map(Math.abs).sort((a, b) => a - b);
  const typical = sizes[sizes.length >> 1] ?? 1;
  if (typical < 1e-4 || typical >= 1e12) return number;
  const most = Math.max(3 - Math.floor(Math.log10(typical)), 2);
  let decimals = 0;
  const isCut = (size) => Number(size.toFixed(decimals)) !== size;
  while (decimals < most && sizes.some(isCut)) decimals++;
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const format = new Intl.NumberFormat("en", digits);
  return (value) => (value === null ? "–" : format.format(value + 0));
}

export const amount = (value, unit) => (unit ? `${number(value)} ${unit}` : number(value));

/** A reading, without the digits that are only noise. */
export const reading = (value) => number(Number(value.toFixed(Math.abs(value) < 1 ? 2 : 1)));

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${Number(seconds.toFixed(seconds < 10 ? 1 : 0))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${Math.round(seconds / 3600)} h`;
}

/** The time of day, with the date unless it is today's. */
export function clock(seconds) {
  const date = new Date(seconds * 1000);
  const time = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${time}`;
}

export const byName = (a, b) => NAMES.compare(a.name, b.name);

export function shortened(name, most = 32) {
  const letters = [...name];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : name;
}
