// The forms that set the total and the limits of agents and rows. They need --control.

import { byId, setText } from "./dom.js";

const PATIENCE_MS = 20000;
const METERED =
  "The total cannot be set while the scenario has a meter, even a stale one. " +
  "To hold the agents lower, lower their max or a group's.";

const totalForm = byId("set-total");
const limitsForm = byId("set-limits");
const groupForm = byId("set-group");
let known = new Map();
let knownGroups = new Map();
let totals = new Map();
let live = false;
let metered = false;
let sending = false;

export function watchControl(onAnswer) {
  const handle = (form, request) =>
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      await send(...request(Object.fromEntries(new FormData(form))));
      onAnswer();
    });
  handle(totalForm, ({ total, kind }) => [
    { kind, total: Number(total) },
    `The total ${kind === undefined ? "" : `of ${kind} `}is now ${total}.`,
  ]);
  handle(limitsForm, ({ agent, min, max }) => [
    { agent, ...filledIn(min, max) },
    `${agent} has taken the new limits.`,
  ]);
  handle(groupForm, ({ group, min, max }) => {
    const { sort = "group", owner = group, phase } = knownGroups.get(group) ?? {};
    const limits = filledIn(min, max);
    if (phase && max) limits.max = { [phase]: limits.max };
    const target = sort === "limit" ? "limit" : "group";
    return [{ [target]: owner, ...limits }, `The ${sort} ${group} has taken the new limits.`];
  });
  totalForm.elements.kind.addEventListener("input", hintLimits);
  limitsForm.elements.agent.addEventListener("input", hintLimits);
  groupForm.elements.group.addEventListener("input", hintLimits);
}

function filledIn(min, max) {
  return { ...(min && { min: Number(min) }), ...(max && { max: Number(max) }) };
}

export function showControl({ control, summary, health }, agents, groups) {
  byId("control").hidden = !control;
  if (!control) return;
  live = health.level !== "stale";
  const kinds = groups.filter(({ sort }) => sort === "kind");
  const byKind = new Map(kinds.map(({ owner, max }) => [owner, max]));
  const { kind } = totalForm.elements;
  suggest(kind, byKind, totals);
  totals = byKind;
  kind.disabled = kind.parentElement.hidden = !kinds.length;
  totalForm.hidden = summary?.total === null && !kinds.length;
  totalForm.elements.total.placeholder = summary?.total ?? "";
  metered = Boolean(summary?.feed);
  totalForm.elements.total.disabled = metered;
  setText(byId("total-rule"), metered ? METERED : "");
  const rows = groups.filter(({ sort }) => sort !== "kind");
  const whole = ({ owner }) => [owner, {}]; // a group's name alone sets all its phases
  const groupsByName = new Map([...rows.map(whole), ...rows.map((row) => [idOf(row), row])]);
  const plain = rows.every(({ sort }) => sort === "group");
  setText(byId("group-word"), plain ? "Group" : "Limit");
  setText(groupForm.querySelector("button"), plain ? "Set group" : "Set limit");
  suggest(byId("agent-names"), agents, known);
  suggest(byId("group-names"), groupsByName, knownGroups);
  [known, knownGroups] = [agents, groupsByName];
  groupForm.hidden = !rows.length;
  hintLimits();
  enableButtons();
}

const idOf = ({ name, sort, owner }) => (sort === "limit" ? owner : name);

function suggest(list, now, before) {
  if (now.size !== before.size || [...now.keys()].some((name) => !before.has(name))) {
    list.replaceChildren(...[...now.keys()].map((name) => new Option(name, name)));
  }
}

export function disableControl() {
  live = false;
  enableButtons();
}

export function offerAgent({ name }) {
  limitsForm.reset();
  limitsForm.elements.agent.value = name;
  hintLimits();
}

export function offerGroup(row) {
  groupForm.reset();
  if (row.sort === "kind") totalForm.elements.kind.value = row.owner;
  else groupForm.elements.group.value = idOf(row);
  hintLimits();
}

function hintLimits() {
  const { kind, total } = totalForm.elements;
  if (totals.size) total.placeholder = totals.get(kind.value);
  hint(limitsForm.elements, known.get(limitsForm.elements.agent.value));
  hint(groupForm.elements, knownGroups.get(groupForm.elements.group.value));
}

function hint({ min, max }, limits) {
  min.placeholder = limits?.min ?? "";
  max.placeholder = limits?.fuse ?? limits?.max ?? "";
}

function enableButtons() {
  for (const button of byId("control").querySelectorAll("button")) {
    button.disabled = sending || !live || (metered && button.form === totalForm);
  }
}

async function send(change, taken) {
  sending = true;
  enableButtons();
  answer("busy", "Waiting for the answer…");
  try {
    const response = await fetch("set", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(change),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    const { ok, error } = await response.json();
    answer(ok ? "good" : "bad", ok ? `✓ ${taken}` : `✕ ${error}`);
  } catch {
    answer("bad", "✕ The dashboard's server did not answer. The change may yet be taken.");
  }
  sending = false;
  enableButtons();
}

function answer(level, text) {
  byId("answer").dataset.level = level;
  setText(byId("answer"), text);
}
