"""The page's rows: each agent with what binds its share, and each group with what it holds."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from apportion.model.names import key_of
from apportion.model.result import Result
from apportion.optimum.decimals import add_shares
from apportion_orchestrator.client import reasons


class PageAgent(NamedTuple):
    """The missing hold what is reserved.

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


class PageGroup(NamedTuple):
    """It lies in the last row above it that has a lesser `depth`.

    `allocated` includes what is `reserved` for its `missing` agents, at any depth.
    """

    name: str
    depth: int
    condition: str
    allocated: float
    min: float | None
    max: float
    reserved: float
    missing: int


def agent_rows(
    result: Result, members: Iterable[str], homes: Mapping[str, str], *, holding: bool
) -> list[PageAgent]:
    """`homes` names each agent's group. With `holding`, a lost agent keeps its share."""
    silent, missing, stuck = set(result.silent), set(result.missing), set(result.stuck)

    def absent(name: str, condition: str, why: str) -> PageAgent:
        share = (
            result.reserved.get(name, 0.0) if name in missing or name in result.kept_out else None
        )
        return PageAgent(name, condition, share, group=homes.get(name), why=why)

    def row(name: str) -> PageAgent:
        if name in result.kept_out:
            return absent(name, "kept-out", f"kept out: {result.kept_out[name]}")
        if name in missing:
            counted = "what it may still hold" if holding else "its fallback"
            return absent(name, "missing", f"missing: counted at {counted}")
        if (agent := result.agents.get(name)) is None:
            condition = "silent" if name in silent else "joining"
            return absent(name, condition, f"{condition}: no share is known")
        binding = None
        if name in silent:
            condition, why = "silent", "silent: its last known share"
        elif name in stuck:
            condition, why = "stuck", "stuck: its device does not follow, and may hold this much"
        else:
            condition = agent.limit or ("free" if agent.bound_by is None else "held")
            binding = reasons.binding(agent, result) if result.site else None
            why = reasons.binding_in_full(agent, result)
        figures = agent.share, agent.min, agent.max, agent.marginal
        return PageAgent(name, condition, *figures, agent.group, binding, why)

    return [row(name) for name in dict.fromkeys([*members, *result.missing, *result.kept_out])]


def group_rows(result: Result, homes: Mapping[str, str]) -> list[PageGroup]:
    nested = reasons.indented_groups(result)
    reserved: dict[str, list[float]] = defaultdict(list)
    for name in result.missing:
        if name in homes:
            reserved[key_of(homes[name])].append(result.reserved.get(name, 0.0))
    for name, depth, group in reversed(nested):  # the inner ones first
        if depth and group.group:
            reserved[key_of(group.group)] += reserved[key_of(name)]
    return [
        PageGroup(
            name,
            depth,
            reasons.group_condition(group),
            group.allocated,
            group.min,
            group.max,
            add_shares(reserved[key_of(name)]),
            len(reserved[key_of(name)]),
        )
        for name, depth, group in nested
    ]
