"""Made-up sites: chargers behind a metered fuse, or generators and batteries under a total."""

import random
from typing import Any

from apportion.model.agent import Agent
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario

GRACE, EXPIRES, RAISE_AFTER, TOLERANCE = 12.0, 5.0, 4.0, 0.2
MIN_ON, ROTATE = 40.0, 45.0  # longer than a cut may take
_WANTS: tuple[dict[str, Any], ...] = ({"key": "plugged"}, {"key": "status", "values": ["Charging"]})


def random_site(rng: random.Random, *, redundant: bool) -> tuple[Scenario, list[Agent]]:
    """The scenario, and its guests. Agents without a `device` answer through their program."""
    state = {"topic": "site/$id/state", "tolerance": TOLERANCE}
    device = {
        "topic": "site/$id/set",
        "repeat": 2,
        "responds": 5,
        "expires": EXPIRES,
        "actual": {"topic": "site/$id/limit"},
        "draw": {**state, "key": "amps"},
        "wants": {"topic": state["topic"], **rng.choice(_WANTS)},
    }
    variants: list[dict[str, Any]] = [{}, {}, {}, {"device": None}, {"device": {"actual": None}}]
    agents: list[dict[str, Any]] = [
        {"id": f"a{k}", "ramp": rng.choice((None, None, 0.5, 2.5)), **rng.choice(variants)}
        for k in range(rng.randint(2, 5))
    ]
    site = _supply(rng, agents) if rng.random() < 0.25 else _garage(rng, agents)
    site |= {"grace": GRACE, "guests": rng.random() < 0.3, "orchestrators": 3 if redundant else 1}
    site["defaults"]["device"] = device
    scenario = Scenario.model_validate({**site, "agents": agents})
    last = scenario.agents[-1]
    assert isinstance(last, Agent)
    guest = last.model_copy(update={"id": "guest", "device": None})
    return scenario, [guest] * scenario.guests


def _garage(rng: random.Random, agents: list[dict[str, Any]]) -> dict[str, Any]:
    fuse, phased = rng.randint(4, 9) * len(agents) + 8, rng.random() < 0.5
    meter: dict[str, Any] = {"topic": "site/meter", "includes_agents": rng.random() < 0.7}
    meter |= {"expires": rng.choice((EXPIRES, EXPIRES, EXPIRES, None)), "raise_after": RAISE_AFTER}
    groups = [{"id": "main", "max": fuse}, {"id": "sub", "max": 20, "group": "main"}]
    site: dict[str, Any] = {"total_is": "ceiling", "resolution": 1, "groups": groups}
    stale = rng.choice((0, 0, 6))
    if not phased and rng.random() < 0.4:
        site |= {"total": stale, "feed": {**meter, "key": "L1", "scale": -1, "offset": fuse - 2}}
    else:
        keys: dict[str, Any] = {"keys": PHASES} if phased and rng.random() < 0.8 else {"key": "L1"}
        if "keys" in keys and rng.random() < 0.4:
            keys["topics"] = [f"{meter['topic']}/{phase}" for phase in PHASES]
            del meter["topic"]
        groups[0]["meter"] = {**meter, **keys, "stale_max": stale}
    for agent in agents:
        agent |= {"max": rng.choice((16, 32)), "group": rng.choice(("main", "main", "sub"))}
        agent["cost"] = {"kind": "fair", "priority": int(rng.random() < 0.25)}
        if phased:
            agent["phases"] = rng.choice((PHASES, ["L1"], ["L1"], ["L2"]))
    times = {"min_on": rng.choice((0, MIN_ON)), "min_off": rng.choice((0, 8))}
    times |= {"rotate": ROTATE} if rng.random() < 0.25 else {}
    return site | {"defaults": {"min": 6, "can_stop": True, **times}}


def _supply(rng: random.Random, agents: list[dict[str, Any]]) -> dict[str, Any]:
    for agent in agents:
        agent["cost"] = {"kind": "polynomial", "c2": rng.uniform(0.1, 1), "c1": rng.uniform(0, 9)}
        if rng.random() < 0.4:  # a battery
            agent |= {"min": -15, "cost": {**agent["cost"], "c1": 25}}
            if agent.setdefault("device", {}) is not None:
                agent["device"] = {**agent["device"], "wants": None}
    more = rng.choice(({}, {"lease": "orchestrator"}, {"deadband": 0.5}))
    return {"total": rng.randint(0, 10 * len(agents)), "defaults": {"max": 20}, **more}
