"""A layout: the graph of one set of members, and a spanning tree on it."""

from dataclasses import dataclass

from apportion.model.graph import Link, neighbours_of
from apportion_orchestrator.control.links.grouping import branches_within_groups
from apportion_orchestrator.control.links.source import MemberGraph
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


def lay_out(graph: MemberGraph) -> Layout:
    if not graph.size:
        return Layout([], [], [], [], [], None, 0)
    neighbours = neighbours_of(graph.size, graph.links)
    tree = spanning_tree(neighbours)
    if graph.chains is not None:
        branches = branches_within_groups(neighbours, tree.root, graph.chains)
        tree = spanning_tree(neighbours_of(graph.size, branches))
    children: list[list[int]] = [[] for _ in neighbours]
    for child, parent in enumerate(tree.parents):
        if parent is not None:
            children[parent].append(child)
    return Layout(
        graph.links, graph.repairs, neighbours, tree.parents, children, tree.root, tree.radius
    )
