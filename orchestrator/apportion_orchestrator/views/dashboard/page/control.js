// The forms that set the total and an agent's limits. They show only under --control.

import { byId, setText } from "./dom.js";

const PATIENCE_MS = 20000;

const totalForm = byId("set-total");
const limitsForm = byId("set-limits");
let known = new Map();
let live = false;
let sending = false;

export function watchControl(onAnswer) {
  const handle = (form, request) =>
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      await send(...request(Object.fromEntries(new FormData(form))));
      onAnswer();
    });
  handle(totalForm, ({ total }) => [{ total: Number(total) }, `The total is now ${total}.`]);
  handle(limitsForm, ({ agent, min, max }) => [
    { agent, ...(min && { min: Number(min) }), ...(max && { max: Number(max) }) },
    `${agent} has taken the new limits.`,
  ]);
  limitsForm.elements.agent.addEventListener("input", hintLimits);
}

export function showControl({ control, summary, health }, agents) {
  byId("control").hidden = !control;
  if (!control) return;
  live = health.level !== "stale";
  totalForm.elements.total.placeholder = summary?.total ?? "";
  if (agents.size !== known.size || [...agents.keys()].some((name) => !known.has(name))) {
    byId("agent-names").replaceChildren(...[...agents.keys()].map((name) => new Option("", name)));
  }
  known = agents;
  hintLimits();
  enableButtons();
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

function hintLimits() {
  const { agent, min, max } = limitsForm.elements;
  min.placeholder = known.get(agent.value)?.min ?? "";
  max.placeholder = known.get(agent.value)?.max ?? "";
}

function enableButtons() {
  for (const button of byId("control").querySelectorAll("button")) {
    button.disabled = sending || !live;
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
