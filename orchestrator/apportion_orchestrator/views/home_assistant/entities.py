"""What Home Assistant is shown of an orchestrator's cluster, and what it may set."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.result import Result
from apportion.model.scenario import Scenario
from apportion.protocol.wire import topics
from apportion_orchestrator.client.explain import is_decided
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.control.record import MemberState

MAX_SHOWN = 200  # agents, and as many groups: all are in one message, which brokers limit

Kind = Literal["state", "problem", "amount", "control"]


class Entity(NamedTuple):
    """`path` is made of keys. A control sets its path's last word, by a request on `set_on`.

    Home Assistant shows no reply, so a control ends at the `hard_max` past which it is refused.
    """

    path: str
    name: str
    kind: Kind
    set_on: str | None = None
    hard_max: float | None = None


Values = dict[Entity, float | str | None]
"""An entity whose value is None exists, and is not available."""


def check_size(scenario: Scenario) -> None:
    for what, count in (("agents", len(scenario.agents)), ("groups", len(scenario.groups))):
        if count > MAX_SHOWN:
            raise InputError(f"--home-assistant: the limit is {MAX_SHOWN} {what}, not {count:,}")


def values_of(orchestrator: Orchestrator, scenario: Scenario, *, controls: bool) -> Values | None:
    """None while the orchestrator cannot vouch for anything."""
    status = orchestrator.status
    if status is None or not orchestrator.presence.live:
        return None
    result = orchestrator.monitor.result()
    values: Values = {
        Entity("state", "State", "state"): status.state,
        Entity("total", "Total", "amount"): status.total,
        Entity("allocated", "Allocated", "amount"): result.allocated if result else None,
    }
    if status.feed is not None:
        values[Entity("feed", "Meter", "problem")] = "ON" if status.feed.stale else "OFF"
    elif controls:
        values[Entity("set/total", "Set total", "control", topics.TOTAL_SET)] = status.total
    for entity, value in (*_groups(scenario, result), *_agents(orchestrator, result)):
        if controls or entity.kind != "control":
            values[entity] = value
    return values


def _groups(scenario: Scenario, result: Result | None) -> Iterator[tuple[Entity, float | None]]:
    for name, hard_max in ((group.id, group.hard_max) for group in scenario.groups):
        key, group = key_of(name), result.groups.get(name) if result else None
        allocated = Entity(topics.group(key, "allocated"), f"Group {name} allocated", "amount")
        yield allocated, group.allocated if group else None
        set_on = topics.group(key, topics.SET)
        limit = Entity(topics.group(key, "max"), f"Group {name} max", "control", set_on, hard_max)
        yield limit, group.max if group else None


def _agents(
    orchestrator: Orchestrator, result: Result | None
) -> Iterator[tuple[Entity, float | None]]:
    """Only a member that is heard vouches for its share. What is reserved for another is none."""
    expected = [record for record in orchestrator.membership.records.values() if record.expected]
    silent = set(result.silent if result else ())
    for record in expected[:MAX_SHOWN]:
        key, name, agent = record.key, record.name, None
        if result and record.state is MemberState.IN and name not in silent:
            told = key in orchestrator.monitor.shares or is_decided(result)
            agent = result.agents.get(name) if told else None
        share = Entity(topics.agent(key, "share"), f"{name} share", "amount")
        yield share, agent.share if agent else None
        for field, hard_max in (("min", None), ("max", record.hard_max)):
            set_on = topics.agent(key, topics.SET)
            limit = Entity(topics.agent(key, field), f"{name} {field}", "control", set_on, hard_max)
            yield limit, getattr(agent, field) if agent else None
