"""Random scenarios whose rows overlap: three-phase garages, weighted limits, and robots."""

import math
import random
from collections.abc import Sequence
from typing import Any

from apportion.model.agent import Agent, Placeholder
from apportion.model.costs import Fair
from apportion.model.groups import Group
from apportion.model.kinds import Kind, capacity_used
from apportion.model.limits import WeightedLimit
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion_orchestrator.simulator.examples import random_agent, random_cost, random_fair

_KINDS = ("haul", "scan", "lift", "sweep")


def as_overlapping(rng: random.Random, scenario: Scenario) -> tuple[Scenario, list[Agent]]:
    """Other agents and rows under the same settings, and the agents that their nodes bring."""
    sort = rng.choice(("garage", "priced", "robots"))
    fair, phased = sort == "garage", rng.random() < {"garage": 0.9, "priced": 0.5}.get(sort, 0)
    kinds = _KINDS[: rng.randint(2, 4)] if sort == "robots" else ()
    homes = [f"g{k}" for k in range(rng.randint(int(phased), 2))]
    agents = [
        _agent(rng, entry.id, homes, kinds, fair=fair, phased=phased, able=k == 0)
        for k, entry in enumerate(scenario.agents)
    ]
    groups = []
    for k, name in enumerate(homes):
        inside = [agent for agent in agents if agent.group in homes[k:]]
        on = {p: _between(rng, [(1, a) for a in inside if p in (a.phases or p)]) for p in PHASES}
        high = on if phased and rng.random() < 0.5 else max(on.values())
        groups.append(Group(id=name, max=high, group=homes[0] if k else None))
    limits = []
    for k in range(rng.randint(not (phased or kinds), 1 if fair else 3)):
        chosen = rng.sample(agents, rng.randint(1, len(agents)))
        terms = [(rng.choice((1, 0.5, 2, rng.uniform(0.2, 3))), agent) for agent in chosen]
        low, top = sorted(_between(rng, terms) for _ in range(2))
        of, floor = {agent.id: weight for weight, agent in terms}, rng.random() < 0.25
        limits.append(WeightedLimit(id=f"w{k}", min=low / 2 if floor else None, max=top, of=of))
    own = [agent for agent in agents if rng.random() < 0.2 and not _rests_by_kind(agent)]
    fields: dict[str, Any] = {
        **{name: getattr(scenario, name) for name in scenario.model_fields_set},
        "total": _between(rng, [(len(agent.phases or "1"), agent) for agent in agents]),
        "total_is": rng.choice(("exact", "ceiling")),
        "resolution": rng.choice((None, 1.0, 1.0)) if fair else None,
        "groups": groups,
        "limits": limits,
        "agents": [_named(agent) if agent in own else agent for agent in agents],
    }
    if kinds:
        most = {k: sum(a.kinds[k].max for a in agents if a.kinds and k in a.kinds) for k in kinds}
        fields |= {"total": None, "totals": {k: most[k] * rng.uniform(0.1, 0.6) for k in kinds}}
    elif fields["total_is"] == "ceiling" and rng.random() < 0.5:
        fields["total"] = None
    return Scenario(**fields), own


def guest_at(rng: random.Random, name: str, scenario: Scenario, own: Sequence[Agent]) -> Agent:
    """One of the same sort as the others, or it would be kept out."""
    agents = [*own, *(entry for entry in scenario.agents if isinstance(entry, Agent))]
    fair = not scenario.totals and all(type(agent.cost) is Fair for agent in agents)
    homes, kinds = [group.id for group in scenario.groups], list(scenario.totals or ())
    return _agent(rng, name, homes, kinds, fair=fair, phased=scenario.has_phases)


def _agent(
    rng: random.Random,
    name: str,
    homes: Sequence[str],
    kinds: Sequence[str],
    *,
    fair: bool,
    phased: bool,
    able: bool = False,
) -> Agent:
    """A robot that is `able` does every kind."""
    fields: dict[str, Any] = {"id": name, "group": rng.choice([None, *homes, *homes, *homes])}
    if phased:
        fields["phases"] = rng.sample(PHASES, rng.choice((1, 1, 1, 2, 3, 3)))
    if kinds:
        done = {kind: _kind(rng) for kind in kinds if able or rng.random() < 0.8}
        done = done or {kinds[0]: _kind(rng)}
        least = capacity_used(done, {k: max(kind.min, kind.fallback) for k, kind in done.items()})
        most = capacity_used(done, {k: kind.max for k, kind in done.items()})
        return Agent(**fields, kinds=done, max=least + (most - least) * rng.uniform(0.2, 0.8))
    if not fair:
        return Agent(**{**dict(random_agent(rng, name)), **fields})
    can_stop = rng.random() < 0.8
    low = rng.choice((6.0, 6.0, rng.uniform(1, 9))) if can_stop else rng.choice((0.0, 2.0))
    cost = random_fair(rng) if rng.random() < 0.5 else Fair()
    fields |= {"min": low, "max": low + rng.choice((1, 4, 10)), "can_stop": can_stop}
    return Agent(**fields, cost=cost, fallback=math.ceil(low) * (rng.random() < 0.2))


def _kind(rng: random.Random) -> Kind:
    low, fallback = (rng.uniform(0, 2) * (rng.random() < 0.15) for _ in range(2))
    uses, high = rng.choice((1, 0.5, rng.uniform(0.2, 2))), rng.uniform(3, 20)
    return Kind(min=low, max=high, uses=uses, cost=random_cost(rng), fallback=fallback)


def _between(rng: random.Random, terms: Sequence[tuple[float, Agent]]) -> float:
    """A limit that is likely to bind a weighted sum."""
    least = sum(weight * agent.min for weight, agent in terms if not agent.can_stop)
    most = sum(weight * agent.max for weight, agent in terms)
    return max(least + (most - least) * rng.uniform(0.2, 0.9), 0.0) + 1


def _rests_by_kind(agent: Agent) -> bool:
    """An entry that only names a robot cannot keep room for that."""
    return any(kind.fallback for kind in (agent.kinds or {}).values())


def _named(agent: Agent) -> Placeholder:
    return Placeholder(id=agent.id, fallback=agent.fallback, group=agent.group, phases=agent.phases)
