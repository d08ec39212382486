"""Random scenarios for storms, with every kind of cost, limit, topology and setting."""

import math
import random
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, get_args

from apportion.model.agent import Agent, Entry, Placeholder
from apportion.model.costs import Cost, Custom, Exponential, Fair, Piecewise, Polynomial, Quadratic
from apportion.model.device import Actual, Device, SwitchCommand
from apportion.model.feasibility import spans
from apportion.model.feed import Feed
from apportion.model.groups import Group, Nesting
from apportion.model.scenario import REPLICAS, ConsensusSettings, ReplicatorSettings, Scenario
from apportion.model.steps import Steps
from apportion.model.topology import Shape
from apportion_orchestrator.simulator.mqtt_device import USED


def random_cost(rng: random.Random, *, custom: bool = False) -> Cost:
    if custom and rng.random() < 0.3:
        scale = rng.uniform(5, 30)
        return Custom(
            cost=lambda w: scale * math.hypot(w, 10),
            derivative=lambda w: scale * w / math.hypot(w, 10),
        )
    slopes = sorted(rng.randint(-2, 9) for _ in range(3))
    heights = accumulate((8.0 * slope for slope in slopes), initial=0.0)
    return rng.choice(
        (
            Exponential(a=rng.uniform(10, 100)),
            Quadratic(a=rng.uniform(0.01, 1), b=rng.uniform(0, 8)),
            Polynomial(c2=rng.uniform(0.01, 0.5), c1=rng.uniform(-2, 8), c0=rng.uniform(0, 9)),
            Polynomial(c1=rng.randint(3, 5)),
            Piecewise(points=tuple(zip((-4.0, 4.0, 12.0, 20.0), heights, strict=True))),
        )
    )


def random_agent(rng: random.Random, name: str) -> Agent:
    low = rng.choice((0.0, 0.0, rng.uniform(0, 8), rng.uniform(-10, 0)))
    return Agent(
        id=name,
        min=low,
        max=low + (rng.uniform(1, 25) if rng.random() < 0.9 else 0.0),
        cost=random_cost(rng),
        start=rng.uniform(0, 10) if rng.random() < 0.05 else None,
        fallback=rng.uniform(-1, 4) if rng.random() < 0.2 else 0.0,
    )


def random_fair(rng: random.Random) -> Fair:
    return Fair(weight=rng.choice((1, 1, 2, 0.3)), priority=rng.choice((0, 0, 1, -1)))


def at_site(
    rng: random.Random, agent: Agent, groups: Sequence[str], steps: Steps, fair: bool
) -> Agent:
    """The agent with a group, perhaps able to stop, and with limits that hold a whole step."""
    fields: dict[str, object] = {"fallback": steps.down(agent.fallback)}
    fields["group"] = rng.choice([None, *groups, *groups])
    if rng.random() < 0.5:
        low = rng.choice((6.0, 6.0, rng.uniform(1, 9)))
        fields |= {"can_stop": True, "min": low, "max": low + rng.choice((1.0, 10.0, 10.0))}
    else:
        fields["max"] = max(agent.max, steps.up(agent.min))
    return agent.model_copy(update={**fields, **({"cost": random_fair(rng)} if fair else {})})


def _random_site(rng: random.Random, agents: list[Agent]) -> dict[str, Any]:
    """Puts the agents at a site, and returns the scenario's keys for it."""
    steps, fair = Steps(rng.choice((None, None, 1.0, 0.1))), rng.random() < 0.4
    names = [f"g{k}" for k in range(rng.randint(0, 4))]
    agents[:] = [at_site(rng, agent, names, steps, fair) for agent in agents]
    groups = {
        name: Group(id=name, max=1e9, group=rng.choice([None, *names[:k]]))
        for k, name in enumerate(names)
    }
    for name in reversed(names):  # the inner ones first
        span = spans(agents, Nesting(list(groups.values())), steps)[name]
        high = span.least + (span.most - span.least) * rng.uniform(0.2, 1) + 1
        low = steps.down(rng.uniform(span.least, high - 1)) if rng.random() < 0.15 else None
        groups[name] = groups[name].model_copy(update={"min": low, "max": high})
    total_is = rng.choice(("exact", "ceiling"))
    return {"groups": tuple(groups.values()), "resolution": steps.size, "total_is": total_is}


def random_scenario(rng: random.Random, *, redundant: bool = False) -> tuple[Scenario, list[Agent]]:
    """A scenario, and the agents of it whose nodes bring their own limits and cost."""
    agents = [random_agent(rng, f"a{k}") for k in range(rng.randint(1, 4 if redundant else 7))]
    site = _random_site(rng, agents) if rng.random() < 0.35 else {}
    own = [agent for agent in agents if rng.random() < 0.2]
    entries: list[Entry] = [
        Placeholder(id=agent.id, fallback=agent.fallback, group=agent.group)
        if agent in own
        else agent
        for agent in agents
    ]
    low, high = sum(agent.min for agent in agents), sum(agent.max for agent in agents)
    if rng.random() < 0.3:  # without this section, later revisions take shortcuts
        site["replicator"] = ReplicatorSettings(
            step=rng.choice((0.01, 5.0)) if rng.random() < 0.3 else "auto",
            rounds=rng.choice((0, 1, 2, 3, 10)),
        )
    regime = 0.0 if redundant else rng.random()
    scenario = Scenario(
        total=low + (high - low) * rng.random(),
        topology=rng.choice(get_args(Shape)),
        consensus=ConsensusSettings(method="average" if rng.random() < 0.1 else "tree", rounds=3),
        on_loss="hold" if 0.25 <= regime < 0.55 else "redistribute",
        lease="orchestrator" if regime < 0.25 else "broker",
        grace=rng.choice((3.0, 5.0) if redundant else (1.0, 2.0, 5.0)),
        orchestrators=REPLICAS if redundant else 1,
        agents=tuple(entries),
        **site,
    )
    return scenario, own


def equip_agent(rng: random.Random, agent: Agent, scenario: Scenario, wired: float) -> Agent:
    """The agent, perhaps with a `hard_max`. With a chance of `wired`, it has an MQTT device."""
    fields: dict[str, object] = {}
    if rng.random() < 0.2:
        fields["hard_max"] = agent.max + rng.choice((0, 1))
    if (
        rng.random() < 0.03 and not agent.kinds
    ):  # a share that is negotiated may then equal the fallback
        agent = agent.model_copy(update={"fallback": scenario.steps.down(agent.max)})
    if rng.random() < wired:
        fields["device"] = _random_device(rng, agent, scenario)
    return agent.model_copy(update=fields)


def _random_device(rng: random.Random, agent: Agent, scenario: Scenario) -> Device:
    """Its watchdog takes two repeats. With a prompt move, that is half of `grace`."""
    topic, fields = agent.id.replace(" ", "-"), dict[str, Any]()
    if agent.kinds:
        parts = (f'"{k}": {f"${k}" if k in agent.kinds else 0}' for k in scenario.totals or ())
        fields["template"] = f'{{"{USED}": $share, {", ".join(parts)}}}'
    elif rng.random() < 0.8:
        fields["actual"] = Actual(
            topic=f"{topic}/is",
            key=rng.choice((None, "amps")),
            scale=rng.choice((1, 1, 1000, -1)),
            tolerance=rng.choice((0, 0, 0.25)),
        )
    if scenario.on_loss == "redistribute" or "actual" not in fields or rng.random() < 0.5:
        fields["repeat"] = scenario.grace / 5
    if agent.can_stop and agent.fallback == 0 and rng.random() < 0.7:
        fields |= {
            name: SwitchCommand(topic=f"{topic}/run", payload=name) for name in ("off", "on")
        }
    return Device(topic=f"{topic}/set", **fields)


def equip(
    rng: random.Random, scenario: Scenario, own: list[Agent], wired: float
) -> tuple[Scenario, list[Agent]]:
    """The same scenario with MQTT devices and hard maximums, and perhaps a meter."""
    own = [equip_agent(rng, agent, scenario, wired) for agent in own]
    fallbacks = {agent.id: agent.fallback for agent in own}
    fields: dict[str, object] = {
        "agents": tuple(
            equip_agent(rng, entry, scenario, wired)
            if isinstance(entry, Agent)
            else entry.model_copy(update={"fallback": fallbacks[entry.id]})
            for entry in scenario.agents
        ),
        "groups": tuple(
            group.model_copy(update={"hard_max": group.max_on(None)})
            if rng.random() < 0.3
            else group
            for group in scenario.groups
        ),
    }
    expires = scenario.lease == "orchestrator"
    if rng.random() < (0.35 if expires else 0.06) and scenario.total is not None:
        fields["feed"] = Feed(
            topic="meter",
            key=rng.choice((None, "amps")),
            scale=rng.choice((1, -1)),
            offset=rng.choice((0, 63)),
            expires=1.25 * scenario.grace if expires else None,
            raise_after=rng.choice((0, 0.75)) * scenario.grace,
        )
    return scenario.model_copy(update=fields), own
