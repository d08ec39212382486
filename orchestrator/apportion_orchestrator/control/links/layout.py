"""A layout: whom each member negotiates with, a spanning tree on that, and the relays' routes."""

from dataclasses import dataclass
from itertools import pairwise

from apportion.model.graph import Arc, Link, breadth_first, listeners_of, neighbours_of, pieces
from apportion_orchestrator.control.links.grouping import branches_within_groups, repair_groups
from apportion_orchestrator.control.links.source import MemberGraph
from apportion_orchestrator.control.links.spanning import spanning_tree


@dataclass(frozen=True)
class Layout:
    """Members are numbered from 0. `routes` has the relays from one neighbour to another."""

    links: list[Link]
    neighbours: list[list[int]]
    parents: list[int | None]
    children: list[list[int]]
    root: int | None
    radius: int
    routes: dict[Arc, list[int]]

    @property
    def arcs(self) -> set[Arc]:
        """Those that its messages take."""
        return {
            arc
            for i, others in enumerate(self.neighbours)
            for j in others
            for arc in pairwise((i, *self.routes.get((i, j), ()), j))
        }


def no_tree(size: int) -> Layout:
    """Trades need none."""
    return Layout([], [[]] * size, [None] * size, [[]] * size, None, 0, {})


def lay_out(graph: MemberGraph, *, tree_only: bool = False) -> Layout:
    """The graph must be strongly connected. With `tree_only`, no other link is relied on."""
    size, arcs = len(graph.keys), graph.arcs
    if not size:
        return no_tree(0)
    links = sorted({(i, j) if i < j else (j, i) for i, j in arcs})
    one_way = len(arcs) < 2 * len(links)
    two_way = [(i, j) for i, j in links if (i, j) in arcs and (j, i) in arcs] if one_way else links
    if one_way and len(pieces(size, two_way)) > 1:
        tree = spanning_tree(listeners_of(size, arcs))  # so a cut goes down without a relay
    else:
        tree = spanning_tree(neighbours_of(size, two_way))
    if graph.chains is not None:
        links += repair_groups(links, [True] * size, graph.chains)  # these are relayed
        branches = branches_within_groups(neighbours_of(size, links), tree.root, graph.chains)
        tree = spanning_tree(neighbours_of(size, branches))
    children: list[list[int]] = [[] for _ in range(size)]
    for child, parent in enumerate(tree.parents):
        if parent is not None:
            children[parent].append(child)
    if tree_only:
        links = [(min(i, j), max(i, j)) for i, below in enumerate(children) for j in below]
    neighbours = neighbours_of(size, links)
    routes = _routes(neighbours, arcs)
    return Layout(links, neighbours, tree.parents, children, tree.root, tree.radius, routes)


def _routes(neighbours: list[list[int]], arcs: set[Arc]) -> dict[Arc, list[int]]:
    """The shortest, for each neighbour that does not hear the sender itself."""
    routes: dict[Arc, list[int]] = {}
    listeners: list[list[int]] = []
    for i, others in enumerate(neighbours):
        if deaf := [j for j in others if (i, j) not in arcs]:
            listeners = listeners or listeners_of(len(neighbours), arcs)
            reached = breadth_first(listeners, i)
            for j in deaf:
                relays, relay = [], reached[j].parent
                while relay is not None and relay != i:
                    relays.append(relay)
                    relay = reached[relay].parent
                routes[i, j] = relays[::-1]
    return routes
