"""The links that a scenario spells out, as pairs of positions in its list of agents."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from apportion.faults import PlacedError, did_you_mean, quote
from apportion.names import key_of

if TYPE_CHECKING:
    from apportion.scenario import Scenario

Link = tuple[int, int]

_MAX_NAMED = 5


def given_links(scenario: "Scenario") -> list[Link]:
    """The links of `edges` or `adjacency`: sorted, each once, the lower position first."""
    graph = scenario.topology
    if isinstance(graph, str):
        raise TypeError(f"the topology {graph!r} is a shape, and lists no links")
    names = [agent.id for agent in scenario.agents]
    if graph.adjacency is not None:
        return _matrix_links(graph.adjacency, names)
    return _edge_links(graph.edges or (), names)


def pieces(count: int, links: Iterable[Link]) -> list[list[int]]:
    """The connected parts of a graph, each sorted, in the order of their first positions."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for i, j in links:
        neighbours[i].append(j)
        neighbours[j].append(i)
    seen = [False] * count
    found = []
    for first in range(count):
        if seen[first]:
            continue
        seen[first] = True
        piece = [first]
        for i in piece:  # it grows as we go: a breadth-first search
            for j in neighbours[i]:
                if not seen[j]:
                    seen[j] = True
                    piece.append(j)
        found.append(sorted(piece))
    return found


def check_graph(scenario: "Scenario") -> None:
    """Raise PlacedError unless the given links join all agents, and only them."""
    agents = scenario.agents
    parts = pieces(len(agents), given_links(scenario))
    if len(parts) > 1:
        main, stray, *_ = sorted(parts, key=len, reverse=True)
        names = ", ".join(quote(agents[i].id) for i in stray[:_MAX_NAMED])
        if len(stray) > _MAX_NAMED:
            names += f" and {len(stray) - _MAX_NAMED} more"
        raise PlacedError(
            ("topology",),
            f"the graph is in {len(parts)} pieces: "
            f"no path leads from {quote(agents[main[0]].id)} to {names}",
        )


def _edge_links(edges: Sequence[tuple[str, str]], names: Sequence[str]) -> list[Link]:
    positions = {key_of(name): i for i, name in enumerate(names)}
    links = set()
    for number, edge in enumerate(edges):
        place = ("topology", "edges", number)
        for name in edge:
            if key_of(name) not in positions:
                raise PlacedError(
                    place, f"no agent is called {quote(name)}{did_you_mean(name, names)}"
                )
        i, j = sorted(positions[key_of(name)] for name in edge)
        if i == j:
            raise PlacedError(place, f"{quote(names[i])} is linked to itself")
        links.add((i, j))
    return sorted(links)


def _matrix_links(matrix: Sequence[Sequence[int]], names: Sequence[str]) -> list[Link]:
    place, count = ("topology", "adjacency"), len(names)
    if len(matrix) != count:
        raise PlacedError(place, f"needs one row for each agent: {count}, not {len(matrix)}")
    for i, row in enumerate(matrix):
        if len(row) != count:
            raise PlacedError(
                (*place, i), f"needs one entry for each agent: {count}, not {len(row)}"
            )
    links = []
    for i, row in enumerate(matrix):
        if row[i]:
            raise PlacedError(
                (*place, i), f"{quote(names[i])} is linked to itself; the diagonal must be 0"
            )
        for j in range(i + 1, count):
            if row[j] != matrix[j][i]:
                raise PlacedError(
                    (*place, i, j),
                    f"the matrix is not symmetric: {quote(names[i])} to {quote(names[j])} "
                    f"is {row[j]}, but the way back is {matrix[j][i]}",
                )
            if row[j]:
                links.append((i, j))
    return links
