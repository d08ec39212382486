"""Who talks to whom: the named shapes, their repair after a loss, and the spanning tree.

Agents are the indices 0..n-1. A link is a pair (i, j) with i < j. A graph lists each agent's
neighbours in rising order. Every result depends on the graph alone, not on the order of its links.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from math import isqrt

Link = tuple[int, int]

# The search for a centre stops after visiting this many agents and link ends, but is always
# allowed a few sweeps: enough for paths, trees and grids of any size.
_SEARCH_VISITS = 1_000_000
_MIN_SWEEPS = 10


@dataclass(frozen=True)
class Tree:
    root: int
    parents: list[int | None]  # None for the root
    radius: int  # links from the root to the farthest agent


def shape_links(shape: str, n: int) -> list[Link]:
    """The links of a named shape, sorted.

    `auto` is a binary heap with a ring through its leaves. No agent has more than three links,
    none is more than log2(n) links from agent 0, and it survives any one loss: every piece that a
    loss cuts from the heap holds a leaf, and the ring joins those.
    """
    match shape:
        case "auto":
            return sorted(_heap(range(n)) + _ring(range(n // 2, n)))
        case "ring":
            return sorted(_ring(range(n)))
        case "path":
            return list(pairwise(range(n)))
        case "star":
            return [(0, i) for i in range(1, n)]
        case "grid":
            width = _grid_width(n)
            across = [(i - 1, i) for i in range(n) if i % width]
            return sorted(across + [(i - width, i) for i in range(width, n)])
        case "complete":
            return list(combinations(range(n), 2))
    raise ValueError(f"no topology is called {shape!r}")


def count_links(shape: str, n: int) -> int:
    """`len(shape_links(shape, n))`, without building them."""
    match shape:
        case "auto":
            return count_links("path", n) + count_links("ring", n - n // 2)
        case "ring":
            return n if n > 2 else count_links("path", n)
        case "path" | "star":
            return max(n - 1, 0)
        case "grid":
            width = _grid_width(n)
            rows = -(-n // width)
            return n - rows + max(n - width, 0)
        case "complete":
            return n * (n - 1) // 2
    raise ValueError(f"no topology is called {shape!r}")


def neighbours_of(n: int, links: Iterable[Link]) -> list[list[int]]:
    """The graph of these links, which may repeat and point either way."""
    neighbours: list[set[int]] = [set() for _ in range(n)]
    for i, j in links:
        neighbours[i].add(j)
        neighbours[j].add(i)
    return [sorted(others) for others in neighbours]


def repair(n: int, links: Iterable[Link], alive: Collection[int]) -> list[Link]:
    """The fewest extra links that connect the living, sorted; none if they are connected.

    Around each connected group of lost agents, one living neighbour from each piece is linked to
    the others as a binary heap, so that a lost hub leaves neither a new hub nor a long path.
    Pieces that were apart before any loss are then joined in the same way.
    """
    living = set(alive)
    pieces = _Pieces(n)  # of the living and of the lost, never mixed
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
        for i, j in _heap(list(delegates.values())):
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
        parents, depths, farthest = _sweep(neighbours, source)
        swept.add(source)
        radius = depths[farthest]
        if radius < best.radius:
            best = Tree(source, parents, radius)
        bounds = [max(bound, d, radius - d) for bound, d in zip(bounds, depths, strict=True)]
        lowest = min(bounds)
        if lowest >= best.radius:
            break
        if is_candidate and farthest not in swept:
            source, is_candidate = farthest, False
        else:
            source, is_candidate = bounds.index(lowest), True
    return best


def _sweep(
    neighbours: Sequence[Sequence[int]], source: int
) -> tuple[list[int | None], list[int], int]:
    """Breadth-first search: each agent's parent and depth, and one of the deepest agents."""
    parents: list[int | None] = [None] * len(neighbours)
    depths = [-1] * len(neighbours)
    depths[source] = 0
    queue = [source]
    for agent in queue:
        for other in neighbours[agent]:
            if depths[other] < 0:
                parents[other] = agent
                depths[other] = depths[agent] + 1
                queue.append(other)
    if len(queue) < len(neighbours):
        raise ValueError(f"the graph is in pieces: no path joins {source} and {depths.index(-1)}")
    return parents, depths, queue[-1]


def _heap(agents: Sequence[int]) -> list[Link]:
    return [(agents[(k - 1) // 2], agents[k]) for k in range(1, len(agents))]


def _ring(agents: Sequence[int]) -> list[Link]:
    closing = [(agents[0], agents[-1])] if len(agents) > 2 else []
    return [*pairwise(agents), *closing]


def _grid_width(n: int) -> int:
    """The side of the smallest square that holds n."""
    return isqrt(max(n - 1, 0)) + 1


class _Pieces:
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
