"""Holds a graph together: the links that repair it after a loss, and its spanning tree.

Every result depends on the graph alone, not on the order of its links.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from apportion.model.graph import Link, breadth_first, heap_links

# The search for a centre stops after visiting this many agents and link ends, but is always
# allowed a few sweeps: enough for paths, trees and grids of any size.
_SEARCH_VISITS = 1_000_000
_MIN_SWEEPS = 10


@dataclass(frozen=True)
class Tree:
    root: int
    parents: list[int | None]  # None for the root
    radius: int  # links from the root to the farthest agent


def repair(n: int, links: Iterable[Link], alive: Collection[int]) -> list[Link]:
    """The fewest extra links that connect the living, sorted; none if they are connected.

    Around each connected group of lost agents, one living neighbour from each piece is linked to
    the others as a binary heap, so that a lost hub leaves neither a new hub nor a long path.
    Pieces that were apart before any loss are then joined in the same way.
    """
    living = set(alive)
    pieces = Pieces(n)  # of the living and of the lost, never mixed
    severed = []
    for i, j in links:
        if (i in living) == (j in living):
            pieces.join(i, j)
        else:
            severed.append((i, j) if i in living else (j, i))
    around_loss: dict[int, list[int]] = {}
    for survivor, lost in sorted(severed):
        around_loss.setdefault(pieces.find(lost), []).append(survivor)

    extra = []
    for candidates in (*around_loss.values(), sorted(living)):
        delegates: dict[int, int] = {}
        for agent in candidates:
            delegates.setdefault(pieces.find(agent), agent)
        for i, j in heap_links(list(delegates.values())):
            pieces.join(i, j)
            extra.append((i, j))
    return sorted(extra)


def spanning_tree(neighbours: Sequence[Sequence[int]]) -> Tree:
    """The breadth-first tree from a centre of a connected graph.

    A sweep from s, whose farthest agent is e links away, shows that an agent at distance d from s
    has someone at least max(d, e − d) links away. Sweeps alternate between the agent with the
    lowest such bound and the agent farthest from it, until no bound is below the best radius
    found. Where all agents are much alike, as in a ring, that takes a sweep from each; so the work
    is capped, and in a large graph of that kind the root is only the best of those tried.
    """
    n = len(neighbours)
    if n == 0:
        raise ValueError("a graph without agents has no spanning tree")
    sweeps = max(_MIN_SWEEPS, _SEARCH_VISITS // (n + sum(map(len, neighbours))))
    bounds = [0] * n
    swept = set()
    best = Tree(0, [], n)
    source, is_candidate = 0, True
    for _ in range(sweeps):
        reached = breadth_first(neighbours, source)
        if len(reached) < n:
            stray = next(agent for agent in range(n) if agent not in reached)
            raise ValueError(f"the graph is in pieces: no path joins {source} and {stray}")
        depths, farthest = [reached[agent].depth for agent in range(n)], next(reversed(reached))
        swept.add(source)
        radius = depths[farthest]
        if radius < best.radius:
            best = Tree(source, [reached[agent].parent for agent in range(n)], radius)
        bounds = [max(bound, d, radius - d) for bound, d in zip(bounds, depths, strict=True)]
        lowest = min(bounds)
        if lowest >= best.radius:
            break
        if is_candidate and farthest not in swept:
            source, is_candidate = farthest, False
        else:
            source, is_candidate = bounds.index(lowest), True
    return best


class Pieces:
    """Disjoint sets of agents (union-find)."""

    def __init__(self, n: int) -> None:
        self._leader = list(range(n))

    def find(self, agent: int) -> int:
        leader = self._leader
        while leader[agent] != agent:
            leader[agent] = leader[leader[agent]]
            agent = leader[agent]
        return agent

    def join(self, i: int, j: int) -> None:
        self._leader[self.find(j)] = self.find(i)
