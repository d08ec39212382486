// Kinds, groups, phases and limits as gauges. Each group lies inside the group around it.

import { byId, element, setText } from "./dom.js";
import { CONDITIONS as WORDS, amount, counted, number, reading } from "./format.js";
import { newTrack, showTrack } from "./gauge.js";

const CONDITIONS = ["over", "under", "short", "at max", "at min"];

const NOUNS = { kind: "total", group: "group", phase: "phase", limit: "limit" };

let gauges = [];
let shape = "";
let pressed = null;
let chosen = null;
let inside = new Set();
let shown = [];

const isGroup = ({ sort }) => sort === "group" || sort === "phase";

export const chosenGroup = () => chosen?.name ?? null;

export const isInChosenGroup = ({ group, phases }) =>
  chosen === null || (inside.has(group) && (phases?.includes(chosen.phase) ?? true));

export function watchGroups(onChoice) {
  byId("groups").addEventListener("click", ({ target }) => {
    const row = shown[gauges.indexOf(target.closest(".gauge"))];
    if (!row) return;
    const again = row.name === pressed;
    choose(again ? null : row.name);
    onChoice(again ? null : row);
  });
}

/** `groups` lists each group, or its phases, before those inside it. */
export function showGroups(groups, unit) {
  shown = groups;
  byId("site").hidden = !groups.length;
  const newShape = JSON.stringify(groups.map(({ name, depth }) => [name, depth]));
  if (newShape !== shape) {
    shape = newShape;
    build(groups);
    choose(pressed);
  }
  groups.forEach((group, k) => update(gauges[k], group, unit));
  const sorts = Object.keys(NOUNS).filter((sort) => groups.some((row) => row.sort === sort));
  const having = (key, value) => groups.filter((row) => row[key] === value).length;
  const tally = [
    ...sorts.map((sort) => counted(having("sort", sort), NOUNS[sort])),
    ...CONDITIONS.filter((condition) => having("condition", condition)).map(
      (condition) => `${number(having("condition", condition))} ${condition}`,
    ),
  ];
  const plural = sorts.length > 1 ? "limits" : `${NOUNS[sorts[0] ?? "group"]}s`;
  setText(byId("site-title"), plural[0].toUpperCase() + plural.slice(1));
  setText(byId("groups-note"), tally.join(", "));
  WORDS.held = `held by a ${sorts.includes("limit") ? "limit" : "group"}`;
  setText(byId("held-word"), WORDS.held);
  byId("fuse-legend").hidden = groups.every(({ fuse }) => fuse === null);
  byId("groups-hint").hidden = !groups.some(isGroup);
}

/** Only a group, or one of its phases, narrows the list of agents. */
function choose(name) {
  const first = shown.findIndex((row) => row.name === name);
  const row = shown[first];
  pressed = row ? name : null;
  chosen = row && isGroup(row) ? row : null;
  const ends = ({ depth, owner }, k) => k > first && depth <= row?.depth && owner !== row.owner;
  const next = shown.findIndex(ends);
  inside = new Set(shown.slice(first, next < 0 ? undefined : next).map(({ owner }) => owner));
  gauges.forEach((gauge, k) => gauge.setAttribute("aria-pressed", k === first));
}

/** The phases of a group share its box. */
function build(groups) {
  const lists = [byId("groups")];
  lists[0].replaceChildren();
  gauges = groups.map(({ name, depth, owner, phase }, k) => {
    const label = element("bdi", "", phase ?? name);
    const parts = [element("span"), newTrack(), element("span", "note")];
    const gauge = element("button", "gauge", label, ...parts);
    gauge.title = name;
    gauge.classList.toggle("phase", phase !== null);
    if (phase === null || groups[k - 1]?.owner !== owner) {
      const heading = phase === null ? [] : [element("h3", "", element("bdi", "", owner))];
      lists[depth + 1] = element("ul", "groups");
      lists[depth].append(element("li", "", ...heading, lists[depth + 1]));
    }
    lists[depth + 1].before(gauge);
    return gauge;
  });
}

function update(gauge, row, unit) {
  const { condition, allocated, min, max, reserved, missing, price, fuse, other, drawn } = row;
  const most = row.sort === "kind" ? "its total" : "its max";
  const [, figures, track, note] = gauge.children;
  const states = {
    over: `${amount(allocated - max, unit)} over ${most}`,
    short: `${amount(max - allocated, unit)} short`,
    under: `${amount(min - allocated, unit)} under its min`,
    "": `${amount(max - allocated, unit)} below ${most}`,
  };
  const absent = counted(missing, "missing agent");
  const unread = fuse !== null && other === null;
  const notes = [
    unread && `no reading, so at most ${amount(max, unit)}`,
    states[condition] ?? condition,
    min !== null && `min ${amount(min, unit)}`,
    price !== null && `price ${number(price)}`,
    missing && (reserved ? `${amount(reserved, unit)} reserved for ${absent}` : absent),
  ];
  gauge.dataset.condition = condition;
  const base = Math.max(other ?? 0, 0); // a source behind the fuse gives the agents no more
  const bar = { value: allocated, min: min === null ? null : base + min, max: fuse ?? max };
  showTrack(track, { ...bar, reserved, other: base, drawn });
  const building = fuse === null ? "" : `${other === null ? "?" : reading(other)} + `;
  setText(figures, `${building}${number(allocated)} of ${amount(fuse ?? max, unit)}`);
  setText(note, notes.filter(Boolean).join(" · "));
  // Three phases take little room as long as their figures say all.
  note.hidden = row.phase !== null && !missing && !unread && condition !== "over";
}
