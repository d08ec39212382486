"""What Home Assistant is shown of an orchestrator's cluster, and what it may set."""

import time
from collections.abc import Iterator
from typing import Literal, NamedTuple

from apportion.model.agent import Agent, Placeholder
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.phases import Phase
from apportion.model.reasons import with_reasons
from apportion.model.result import Allocation, Result
from apportion.model.scenario import Scenario
from apportion.protocol.wire import topics
from apportion_orchestrator.client.explain import is_decided
from apportion_orchestrator.client.rows import rows_of
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.control.record import MemberState

MAX_SHOWN = 200  # agents, and as many rows: all are in one message, which brokers limit
MAX_BY_KIND = 800  # shares of one kind
MAX_TEXT = 255  # characters in a state

Kind = Literal["state", "problem", "plug", "text", "amount", "control"]


class Entity(NamedTuple):
    """`path` is made of keys. A control sets its path's last word, by a request on `set_on`.

    Home Assistant shows no reply, so a control ends at the `hard_max` past which it is refused.
    With a `phase`, it sets that one's alone.
    """

    path: str
    name: str
    kind: Kind
    set_on: str | None = None
    hard_max: float | None = None
    phase: Phase | None = None


Value = float | str | None
Values = dict[Entity, Value]
"""An entity whose value is None exists, and is not available."""


def check_size(scenario: Scenario) -> None:
    agents, plain = len(scenario.agents), not scenario.overlaps
    by_kind = agents * len(scenario.totals or ())
    answers = sum(1 for entry in scenario.agents for _ in _answers(entry, None, metered=False))
    for what, count, most in (
        ("agents", agents, MAX_SHOWN),
        ("groups" if plain else "phases and limits", len(scenario.rows), MAX_SHOWN),
        ("agents times kinds", by_kind, MAX_BY_KIND),
        ("sensors for agents' kinds and devices", by_kind + answers, MAX_BY_KIND),
    ):
        if count > most:
            raise InputError(f"--home-assistant: the limit is {most} {what}, not {count:,}")


def values_of(orchestrator: Orchestrator, scenario: Scenario, *, controls: bool) -> Values | None:
    """None while the orchestrator cannot vouch for anything."""
    status = orchestrator.status
    if status is None or not orchestrator.presence.live:
        return None
    result = orchestrator.monitor.result()
    result = result and with_reasons(result, time.time())
    values: Values = {Entity("state", "State", "state"): status.state}
    if scenario.total is not None:
        values[Entity("total", "Total", "amount")] = status.total
    values[Entity("allocated", "Allocated", "amount")] = result.allocated if result else None
    if status.feed is not None:
        values[Entity("feed", "Meter", "problem")] = "ON" if status.feed.stale else "OFF"
    elif controls and scenario.total is not None:
        values[Entity("set/total", "Set total", "control", topics.TOTAL_SET)] = status.total
    for entity, value in (*_rows(scenario, result), *_agents(orchestrator, scenario, result)):
        if controls or entity.kind != "control":
            values[entity] = value
    return values


def _rows(scenario: Scenario, result: Result | None) -> Iterator[tuple[Entity, Value]]:
    """The scenario says which there are, so that none comes and goes with the result."""
    known = {(row.sort == "kind", row.id): row for row in rows_of(result)} if result else {}
    for kind in scenario.totals or ():
        path, row = f"kind/{key_of(kind)}", known.get((True, kind))
        set_on = topics.total(key_of(kind), topics.SET)
        yield Entity(f"{path}/allocated", f"Kind {kind} allocated", "amount"), row and row.allocated
        yield Entity(f"{path}/total", f"Kind {kind} total", "amount"), row and row.max
        yield Entity(f"{path}/set/total", f"Set total {kind}", "control", set_on), row and row.max
    hard = {each.id: each.hard_max for each in scenario.groups}
    hard |= {each.id: each.hard_max for each in scenario.limits}
    metered = dict.fromkeys(group.id for group in scenario.groups if group.meter)
    for owner in metered:
        group = result.groups.get(owner) if result else None
        stale = Entity(topics.group(key_of(owner), "meter"), f"Group {owner} meter", "problem")
        yield stale, _switch(group.meter.stale if group and group.meter else None)
    for key, written in scenario.rows.items():
        word, topic = ("Limit", topics.limit) if written.weighted else ("Group", topics.group)
        owner, row = written.owner, known.get((False, written.id))
        name = " ".join(filter(None, (word, owner, written.phase)))
        yield Entity(topic(key, "allocated"), f"{name} allocated", "amount"), row and row.allocated
        if not written.weighted and owner in metered:
            yield Entity(topic(key, "other"), f"{name} other load", "amount"), row and row.other
        request = topic(key_of(owner), topics.SET), hard[owner], written.phase
        as_set = row and (row.max if row.fuse is None else row.fuse)
        yield Entity(topic(key, "max"), f"{name} max", "control", *request), as_set


def _agents(
    orchestrator: Orchestrator, scenario: Scenario, result: Result | None
) -> Iterator[tuple[Entity, Value]]:
    """Only a member that is heard vouches for its share. What is reserved for another is none."""
    expected = [record for record in orchestrator.membership.records.values() if record.expected]
    silent = set(result.silent) - set(result.silent_devices) if result else set()
    entries = {entry.id: entry for entry in scenario.agents}
    metered = any(group.meter for group in scenario.groups)
    totals = list(scenario.totals or ())
    does = {each.id: each.kinds for each in scenario.agents if isinstance(each, Agent)}
    for record in expected[: min(MAX_SHOWN, MAX_BY_KIND // (len(totals) or 1))]:
        key, name, agent = record.key, record.name, None
        if result and record.state is MemberState.IN and name not in silent:
            told = key in orchestrator.monitor.shares or is_decided(result)
            agent = result.agents.get(name) if told else None
        share = Entity(topics.agent(key, "share"), f"{name} share", "amount")
        yield share, agent.share if agent else None
        if name in entries:
            yield from _answers(entries[name], agent, metered=metered)
        for kind in does.get(name) or totals:
            path = topics.agent(key, f"kind/{key_of(kind)}/share")
            value = (agent.shares or {}).get(kind, 0.0) if agent else None
            yield Entity(path, f"{name} {kind} share", "amount"), value
        for field, hard_max in (("min", None), ("max", record.hard_max)):
            set_on = topics.agent(key, topics.SET)
            limit = Entity(topics.agent(key, field), f"{name} {field}", "control", set_on, hard_max)
            yield limit, getattr(agent, field) if agent else None


def _answers(
    entry: Agent | Placeholder, agent: Allocation | None, *, metered: bool
) -> Iterator[tuple[Entity, Value]]:
    """What an agent's device says, and the reason wherever the limits alone do not give it."""
    device, timed = entry.device, entry.min_on or entry.min_off or entry.rotate or entry.ramp
    offered: list[tuple[object, str, str, Kind, Value]] = []
    if device is not None:
        offered = [
            (device.draw, "draw", "draw", "amount", agent and agent.draw),
            (device.wants, "wants", "plugged in", "plug", _switch(agent and agent.wants)),
            (
                device.expires,
                "silent",
                "device",
                "problem",
                _switch(agent and agent.why == "silent"),
            ),
        ]
    told = metered or timed or any(each[0] for each in offered)
    offered.append((told, "reason", "reason", "text", agent and (agent.reason or "")[:MAX_TEXT]))
    for given, leaf, title, kind, value in offered:
        if given:
            yield Entity(topics.agent(key_of(entry.id), leaf), f"{entry.id} {title}", kind), value


def _switch(on: bool | None) -> str | None:
    return None if on is None else "ON" if on else "OFF"
