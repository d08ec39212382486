"""The page's rows: each agent with what binds its share, and each sum against its limits."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from apportion.model.names import key_of
from apportion.model.result import Result
from apportion.optimum.decimals import add_shares
from apportion.protocol.wire.control import Roster
from apportion_orchestrator.client import explain
from apportion_orchestrator.client.conditions import by_agent, conditions
from apportion_orchestrator.client.rows import constraints_in, rows_of
from apportion_orchestrator.views.dashboard.series import brief


class PageAgent(NamedTuple):
    """The absent hold what is reserved.

    `binding` is in the terminal's few words, and given in a site only. `why` is the page's phrase.
    """

    name: str
    condition: str
    share: float | None = None
    min: float | None = None
    max: float | None = None
    marginal: float | None = None
    group: str | None = None
    binding: str | None = None
    why: str = ""
    phases: Sequence[str] | None = None
    shares: Mapping[str, float] | None = None


class PageGroup(NamedTuple):
    """A `ShownRow`. It lies in the last row above it that has a lesser `depth`.

    `allocated` includes what is `reserved` for the agents that it is `missing`, at any depth.
    `drawn` is what its agents really take, where any says so.
    """

    name: str
    depth: int
    condition: str
    allocated: float
    min: float | None
    max: float
    reserved: float
    missing: int
    sort: str
    owner: str
    phase: str | None
    price: float | None
    fuse: float | None = None
    other: float | None = None
    drawn: float | None = None


def agent_rows(
    result: Result, members: Iterable[str], homes: Mapping[str, str], *, holding: bool
) -> list[PageAgent]:
    """`homes` names each agent's group. With `holding`, a lost agent keeps its share."""
    troubles, members = by_agent(conditions(result)), dict.fromkeys(members)
    reasons = result.cost_errors | result.kept_out
    counted = "what it may still hold" if holding else "its fallback"
    meanings = {
        "missing": f"counted at {counted}",
        "unreachable": f"counted at {counted}",
        "silent": "its last known share",
        "overdrawn": "its device reports this much, and was told less",
        "stuck": "its device does not follow, and may hold this much",
    }

    def row(name: str) -> PageAgent:
        agent, binding = result.agents.get(name), None
        condition = label = "joining"
        if trouble := troubles.get(name):
            condition, label = trouble.kind.replace("_", "-"), trouble.label
        meaning = meanings.get(condition) or reasons.get(name)
        why = f"{label}: {meaning}" if meaning else label
        if condition in ("missing", "kept-out") or name not in members:
            share = result.reserved.get(name, 0.0)
            return PageAgent(name, condition, share, group=homes.get(name), why=why)
        if agent is None:
            why = f"{label}: no share is known"
            return PageAgent(name, condition, group=homes.get(name), why=why)
        if trouble is None:
            condition = agent.limit or ("free" if agent.bound_by is None else "held")
            binding = explain.binding(agent, result) if result.site else None
            why = explain.binding_in_full(agent, result)
        figures = agent.share, agent.min, agent.max, agent.marginal
        return PageAgent(
            name, condition, *figures, agent.group, binding, why, agent.phases, agent.shares
        )

    names = dict.fromkeys([*members, *explain.absent(result), *result.kept_out])
    return [row(name) for name in names]


def group_rows(result: Result, roster: Roster | None) -> list[PageGroup]:
    absent = explain.absent(result)
    homes = {name: roster.homes.get(name) if roster else None for name in absent}
    phases, weights = (roster.phases or {}, roster.limits) if roster else ({}, {})
    reserves = {key_of(name): result.reserved.get(name, 0.0) for name in absent}
    by_kind = roster.missing_kinds.values() if roster else ()
    draws = {key_of(name): a.draw for name, a in result.agents.items() if a.draw is not None}
    if draws:  # one that does not say counts at its share
        draws = reserves | {key_of(n): a.share for n, a in result.agents.items()} | draws
        homes |= {name: agent.group for name, agent in result.agents.items()}
    counted = constraints_in(result, homes, phases, weights)
    found = []
    for row in rows_of(result):
        if row.sort == "kind":
            reserved = [shares[row.id] for shares in by_kind if row.id in shares]
        else:
            reserved = counted[row.id].terms(reserves)
        figures = row.allocated, row.min, row.max, add_shares(reserved), len(reserved)
        place = row.sort, row.owner, row.phase
        drawn = brief(sum(counted[row.id].terms(draws))) if draws and row.sort != "kind" else None
        read = row.fuse, row.other and brief(row.other), drawn
        found.append(PageGroup(row.name, row.depth, row.state, *figures, *place, row.price, *read))
    return found
