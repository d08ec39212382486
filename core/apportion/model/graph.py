"""Graphs in general. Agents are the indices 0..n-1.

A link is a pair (i, j) with i < j, and carries messages both ways. An arc (i, j) carries them from
i to j alone: j hears i.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

Link = tuple[int, int]
Arc = tuple[int, int]


class Visit(NamedTuple):
    """How a search came to an agent: from whom, and over how many links."""

    parent: int | None
    depth: int


def neighbours_of(n: int, links: Iterable[Link]) -> list[list[int]]:
    """Each agent's neighbours, in rising order. The links may repeat and point either way."""
    neighbours: list[set[int]] = [set() for _ in range(n)]
    for i, j in links:
        neighbours[i].add(j)
        neighbours[j].add(i)
    return [sorted(others) for others in neighbours]


def breadth_first(neighbours: Sequence[Sequence[int]], source: int) -> dict[int, Visit]:
    """Every agent that can be reached from the source, the nearest first."""
    reached = {source: Visit(None, 0)}
    queue = [source]
    for agent in queue:  # it grows as we go
        visit = Visit(agent, reached[agent].depth + 1)
        for other in neighbours[agent]:
            if other not in reached:
                reached[other] = visit
                queue.append(other)
    return reached


def pieces(n: int, links: Iterable[Link]) -> list[list[int]]:
    """The connected pieces of a graph, each sorted, in the order of their first agents."""
    neighbours = neighbours_of(n, links)
    seen: set[int] = set()
    found = []
    for first in range(n):
        if first not in seen:
            found.append(sorted(breadth_first(neighbours, first)))
            seen.update(found[-1])
    return found


def both_ways(links: Iterable[Link]) -> set[Arc]:
    return {arc for i, j in links for arc in ((i, j), (j, i))}


def listeners_of(n: int, arcs: Iterable[Arc]) -> list[list[int]]:
    """Those who hear each agent, in rising order."""
    listeners: list[list[int]] = [[] for _ in range(n)]
    for i, j in sorted(arcs):
        listeners[i].append(j)
    return listeners


def strong_pieces(n: int, arcs: Iterable[Arc]) -> list[list[int]]:
    """The pieces within which each agent reaches every other, each sorted (Kosaraju's method).

    No arc leads from a piece to an earlier one.
    """
    arcs = list(arcs)
    forward, backward = listeners_of(n, arcs), listeners_of(n, ((j, i) for i, j in arcs))
    finished, seen = [], [False] * n
    for first in range(n):
        stack = [] if seen[first] else [(first, iter(forward[first]))]
        seen[first] = True
        while stack:
            other = next((k for k in stack[-1][1] if not seen[k]), None)
            if other is None:
                finished.append(stack.pop()[0])
            else:
                seen[other] = True
                stack.append((other, iter(forward[other])))
    found, placed = [], [False] * n
    for first in reversed(finished):
        if not placed[first]:
            piece, placed[first] = [first], True
            for agent in piece:  # it grows as we go
                for other in backward[agent]:
                    if not placed[other]:
                        placed[other] = True
                        piece.append(other)
            found.append(sorted(piece))
    return found


def heap_links(agents: Sequence[int]) -> list[Link]:
    """A binary tree through the agents, with the first at its root."""
    return [(agents[(k - 1) // 2], agents[k]) for k in range(1, len(agents))]
