"""Links and trees in which every group is connected by itself, so that one node can head it.

An agent's *chain* is the keys of its groups, the outermost first.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

from apportion.model.graph import Link, breadth_first
from apportion.model.topology import shape_links
from apportion_orchestrator.control.links.spanning import Pieces, repair

Chain = tuple[str, ...]

_PORTS = 3  # the most links that `auto` gives one agent


def shared_depth(one: Chain, other: Chain) -> int:
    """In how many groups two agents are together."""
    return sum(a == b for a, b in zip(one, other, strict=False))  # groups never overlap


def nested_links(chains: Sequence[Chain]) -> list[Link]:
    """`auto` within each group, where an inner group counts as one agent.

    The links of an inner group go to its first members in turn. So no one loss isolates it, and
    every group survives any one loss as the whole does.
    """
    members = _members(chains)
    links: set[Link] = set()
    for group, agents in members.items():
        inner: dict[object, list[int]] = defaultdict(list)
        for agent in agents:
            chain = chains[agent]
            inner[chain[len(group)] if len(chain) > len(group) else agent].append(agent)
        ports = [part[:_PORTS] for part in inner.values()]
        turns = [count() for _ in ports]
        pairs = shape_links("auto", len(ports))
        for pair in pairs * 2 if len(ports) == 2 else pairs:
            i, j = sorted(ports[k][next(turns[k]) % len(ports[k])] for k in pair)
            links.add((i, j))
    return sorted(links)


def repair_groups(
    links: Sequence[Link], present: Sequence[bool], chains: Sequence[Chain]
) -> list[Link]:
    """The extra links that connect each group's living members, from the innermost outwards."""
    within: dict[Chain, list[Link]] = defaultdict(list)

    def note(i: int, j: int) -> None:
        for depth in range(shared_depth(chains[i], chains[j]) + 1):
            within[chains[i][:depth]].append((i, j))

    for link in links:
        note(*link)
    extra = []
    for group, agents in sorted(_members(chains).items(), key=lambda item: -len(item[0])):
        place = {agent: k for k, agent in enumerate(agents)}
        living = {k for k, agent in enumerate(agents) if present[agent]}
        for i, j in repair(len(agents), [(place[i], place[j]) for i, j in within[group]], living):
            extra.append((agents[i], agents[j]))
            note(*extra[-1])
    return sorted(extra)


def branches_within_groups(
    neighbours: Sequence[Sequence[int]], centre: int, chains: Sequence[Chain]
) -> list[Link]:
    """A spanning tree that takes links within the deepest groups first, and those near a centre."""
    reached = breadth_first(neighbours, centre)

    def rank(link: Link) -> tuple[int, bool, int]:
        i, j = link
        on_shortest_path = reached[j].parent == i or reached[i].parent == j
        return (
            -shared_depth(chains[i], chains[j]),
            not on_shortest_path,
            reached[i].depth + reached[j].depth,
        )

    pieces, tree = Pieces(len(neighbours)), []
    links = [(i, j) for i, others in enumerate(neighbours) for j in others if i < j]
    for i, j in sorted(links, key=rank):
        if pieces.find(i) != pieces.find(j):
            pieces.join(i, j)
            tree.append((i, j))
    return tree


def _members(chains: Sequence[Chain]) -> dict[Chain, list[int]]:
    """Each group's agents, with those of the groups within it. The empty chain has all."""
    members: dict[Chain, list[int]] = defaultdict(list)
    for agent, chain in enumerate(chains):
        for depth in range(len(chain) + 1):
            members[chain[:depth]].append(agent)
    return members
