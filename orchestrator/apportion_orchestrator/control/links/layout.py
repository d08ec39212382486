"""A layout: who is linked to whom, for one set of members."""

from collections.abc import Sequence
from dataclasses import dataclass

from apportion.model.errors import InputError
from apportion.model.graph import Link, neighbours_of
from apportion.model.scenario import Scenario
from apportion.model.topology import Graph, count_links, given_links, shape_links
from apportion.protocol.wire.codec import MAX_LINKS, MAX_MEMBERS
from apportion_orchestrator.control.links.grouping import (
    Chain,
    branches_within_groups,
    nested_links,
    repair_groups,
)
from apportion_orchestrator.control.links.spanning import spanning_tree


@dataclass(frozen=True)
class Layout:
    """Members are numbered from 0. `repairs` are among the `links`."""

    links: list[Link]
    repairs: list[Link]
    neighbours: list[list[int]]
    parents: list[int | None]
    children: list[list[int]]
    root: int | None
    radius: int


def check_size(scenario: Scenario, count: int) -> None:
    """Raise InputError if the scenario's cluster cannot have so many agents."""
    if count > MAX_MEMBERS:
        raise InputError(f"a cluster has at most {MAX_MEMBERS:,} agents, not {count:,}")
    shape = scenario.topology
    if isinstance(shape, Graph):
        links = len(given_links(shape, [agent.id for agent in scenario.agents]))
    else:
        links = count_links(shape, count)
    if links > MAX_LINKS:
        raise InputError(
            f"topology: a cluster has at most {MAX_LINKS:,} links, and this one would have "
            f"{links:,}; `auto` needs about {3 * count // 2:,}"
        )


def lay_out(scenario: Scenario, present: Sequence[bool], chains: Sequence[Chain]) -> Layout:
    """Both lists have an entry for each listed agent, and then one for each guest."""
    count, grouped = len(present), any(chains)
    if isinstance(scenario.topology, Graph):
        links = given_links(scenario.topology, [agent.id for agent in scenario.agents])
        for guest in range(max(len(scenario.agents), 1), count):
            links += {(guest - 1, guest), ((guest - 1) // 2, guest)}
    elif scenario.topology == "auto" and grouped:
        links = nested_links(chains)
    else:
        links = shape_links(scenario.topology, count)
    alive = [index for index in range(count) if present[index]]
    if not alive:
        return Layout([], [], [], [], [], None, 0)
    place = {index: number for number, index in enumerate(alive)}
    repairs = [(place[i], place[j]) for i, j in repair_groups(links, present, chains)]
    kept = [(place[i], place[j]) for i, j in links if present[i] and present[j]] + repairs
    neighbours = neighbours_of(len(alive), kept)
    tree = spanning_tree(neighbours)
    if grouped:
        branches = branches_within_groups(neighbours, tree.root, [chains[i] for i in alive])
        tree = spanning_tree(neighbours_of(len(alive), branches))
    children: list[list[int]] = [[] for _ in alive]
    for child, parent in enumerate(tree.parents):
        if parent is not None:
            children[parent].append(child)
    return Layout(kept, repairs, neighbours, tree.parents, children, tree.root, tree.radius)
