// The table of shares against limits. However many agents there are, it holds one page of them.

import { arrange, byId, element, setText } from "./dom.js";
import { TROUBLES, byName, columnFormat, counted, number, reading } from "./format.js";
import { newTrack, showTrack } from "./gauge.js";
import { chosenGroup, isInChosenGroup } from "./groups.js";

const PAGE_ROWS = 50;
const CROWD = 8;

const trouble = (agent) => TROUBLES.indexOf(agent.condition) + 1;
const FILTERS = {
  all: () => true,
  trouble: (agent) => trouble(agent) > 0,
  limit: (agent) => ["min", "max", "held"].includes(agent.condition),
  off: (agent) => agent.condition === "off",
  free: (agent) => agent.condition === "free",
};
const ORDERS = {
  trouble: (a, b) => trouble(b) - trouble(a) || byName(a, b),
  name: byName,
  share: (a, b) => (b.share ?? -Infinity) - (a.share ?? -Infinity) || byName(a, b),
  fill: (a, b) => fill(b) - fill(a) || byName(a, b),
};

let rows = new Map();
let mostRows = PAGE_ROWS;
let kinds = [];
let answers = new Map();

/** By name, each agent's draw, whether it is plugged in, and its reason, if the site has them. */
export function takeAnswers(entries) {
  answers = new Map(entries);
  document.querySelector("main").classList.toggle("answering", answers.size > 0);
  setText(byId("why-title"), answers.size ? "Reason" : "Bound by");
}

/** With kinds, an agent's one figure is the capacity that they use. */
export function showKinds(names) {
  kinds = names;
  setText(byId("share-title"), kinds.length ? "Used" : "Share");
  setText(byId("past-title"), `${kinds.length ? "Capacity used" : "Shares"} over time`);
}

export function watchAgents(redraw, select) {
  for (const id of ["find", "show", "order"]) {
    byId(id).addEventListener("input", () => {
      mostRows = PAGE_ROWS;
      redraw();
    });
  }
  byId("more").addEventListener("click", () => {
    mostRows *= 2;
    redraw();
  });
  byId("agents").addEventListener("click", ({ target }) => {
    const name = target.closest("tr")?.querySelector(".name");
    if (name) select(name.textContent);
  });
}

export function showAgents(agents, selected) {
  const all = [...agents.values()];
  const sought = byId("find").value.trim().toLowerCase();
  const matching = all
    .filter((agent) => agent.name.toLowerCase().includes(sought))
    .filter(isInChosenGroup)
    .filter(FILTERS[byId("show").value])
    .sort(ORDERS[byId("order").value]);
  const shown = matching.slice(0, mostRows);
  if (matching.indexOf(agents.get(selected)) >= mostRows) shown.unshift(agents.get(selected));
  const formats = {
    share: columnFormat(all.flatMap((each) => [each.share, ...Object.values(each.shares ?? {})])),
    marginal: columnFormat(all.map((agent) => agent.marginal)),
  };
  rows = new Map(shown.map(({ name }) => [name, rows.get(name) ?? newRow(name)]));
  for (const agent of shown) updateRow(rows.get(agent.name), agent, selected, formats);
  arrange(byId("agents"), [...rows.values()]);
  const narrowed = sought !== "" || byId("show").value !== "all";
  document.querySelector("main").classList.toggle("crowded", all.length > CROWD);
  byId("agent-tools").hidden = all.length <= CROWD && !narrowed;
  byId("more").hidden = shown.length >= matching.length;
  setText(byId("agents-note"), note(shown.length, matching.length, all.length));
}

function note(shown, matching, all) {
  if (!matching) return all ? "No agent matches." : "No agent has joined yet.";
  const within = chosenGroup() === null ? "" : ` in ${chosenGroup()}`;
  const count = `Showing ${number(shown)} of ${counted(matching, "agent")}${within}. `;
  const part = shown < all || within ? count : "";
  return `${part}Select an agent to follow it in the charts.`;
}

/** How far the share is from min to max. */
function fill({ share, min, max }) {
  if (min === null) return -1;
  return max > min ? Math.min(Math.max((share - min) / (max - min), 0), 1) : 1;
}

function newRow(name) {
  const button = element("button", "name", name);
  button.title = name;
  return element(
    "tr",
    "",
    element("td", "who", button, element("bdi", "home"), element("span", "parts")),
    element("td", "number share"),
    element("td", "number draw", element("span"), element("i", "plug")),
    element("td", "range", newTrack()),
    element("td", "limits"),
    element("td", "condition", element("div", "", element("i"), element("span"))),
    element("td", "number marginal"),
  );
}

function updateRow(row, agent, selected, formats) {
  const [draw = null, wants = null, reason] = answers.get(agent.name) ?? [];
  const [who, share, drawing, range, limits, condition, marginal] = row.cells;
  const [sign, why] = condition.firstChild.children;
  const limited = agent.min !== null;
  row.dataset.condition = agent.condition;
  who.firstChild.setAttribute("aria-pressed", agent.name === selected);
  setText(who.children[1], agent.group ?? "");
  const byKind = kinds.filter((kind) => Object.hasOwn(agent.shares ?? {}, kind));
  const parts = byKind.map((kind) => `${kind}\u00a0${formats.share(agent.shares[kind])}`);
  setText(who.lastChild, agent.phases?.join("+") ?? parts.join(" · "));
  who.classList.toggle("kinds", parts.length > 0);
  setText(share, formats.share(agent.share));
  range.firstChild.hidden = !limited;
  const [figure, plug] = drawing.children;
  setText(figure, draw === null ? "–" : reading(draw));
  setText(plug, wants === null ? "" : wants ? "plugged in" : "unplugged");
  const { min, max } = agent;
  if (limited) showTrack(range.firstChild, { value: agent.share, min, max, drawn: draw });
  setText(limits, limited ? `${number(agent.min)} to ${number(agent.max)}` : "");
  sign.className = `sign ${agent.condition}`;
  setText(why, (limited && reason) || agent.why);
  setText(marginal, formats.marginal(agent.marginal));
}
