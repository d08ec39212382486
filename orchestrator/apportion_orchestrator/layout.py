"""Who is linked to whom, for one set of members, and where their replicators start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from apportion.errors import InputError
from apportion.graph import Link, given_links
from apportion.scenario import Graph, Scenario
from apportion.wire.codec import MAX_LINKS, MAX_MEMBERS
from apportion.wire.control import Start
from apportion_orchestrator import topology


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
        links = len(given_links(scenario))
    else:
        links = topology.count_links(shape, count)
    if links > MAX_LINKS:
        raise InputError(
            f"topology: a cluster has at most {MAX_LINKS:,} links, and this one would have "
            f"{links:,}; `auto` needs about {3 * count // 2:,}"
        )


def lay_out(scenario: Scenario, present: Sequence[bool]) -> Layout:
    """`present` has an entry for each listed agent, and then one for each guest."""
    count = len(present)
    if isinstance(scenario.topology, Graph):
        links = given_links(scenario)
        for guest in range(max(len(scenario.agents), 1), count):
            links += {(guest - 1, guest), ((guest - 1) // 2, guest)}
    else:
        links = topology.shape_links(scenario.topology, count)
    alive = [index for index in range(count) if present[index]]
    if not alive:
        return Layout([], [], [], [], [], None, 0)
    place = {index: number for number, index in enumerate(alive)}
    repairs = [(place[i], place[j]) for i, j in topology.repair(count, links, set(alive))]
    kept = [(place[i], place[j]) for i, j in links if present[i] and present[j]] + repairs
    neighbours = topology.neighbours_of(len(alive), kept)
    tree = topology.spanning_tree(neighbours)
    children: list[list[int]] = [[] for _ in alive]
    for child, parent in enumerate(tree.parents):
        if parent is not None:
            children[parent].append(child)
    return Layout(kept, repairs, neighbours, tree.parents, children, tree.root, tree.radius)


def seed_replicator(agents: Sequence[tuple[float, float, float | None]], total: float) -> Start:
    """From each member's (min, max, start): amounts that sum to the total, and no better."""
    floors = [low if low == high else min(low, 0.0) for low, high, _ in agents]
    mass = max(total - math.fsum(floors), 0.0)
    starts = [
        None if start is None else max(start - floor, 0.0)
        for (low, high, start), floor in zip(agents, floors, strict=True)
        if low < high
    ]
    given = math.fsum(start for start in starts if start is not None)
    others = starts.count(None)
    if others and given < mass:
        even, scale = (mass - given) / others, 1.0
    else:
        even = mass / len(starts) if others else 0.0
        scale = (mass - even * others) / given if given > 1e-100 else 0.0
    return Start(mass=mass, even=even, scale=scale, warm=others == len(starts))
