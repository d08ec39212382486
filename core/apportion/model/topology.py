"""A scenario's `topology`: the links that it asks for, by the name of a shape or one by one."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from math import isqrt
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from apportion.model.errors import PlacedError
from apportion.model.fields import Model, Name, is_unset
from apportion.model.graph import Arc, Link, heap_links, pieces, strong_pieces
from apportion.model.names import key_of
from apportion.model.wording import did_you_mean, quote, some

# A message may be relayed by every agent, and carries its route, so the work grows with the square.
MAX_ONE_WAY_AGENTS = 500

Shape = Literal["auto", "ring", "path", "star", "grid", "complete"]
_MatrixRow = Annotated[tuple[Annotated[int, Field(ge=0, le=1)], ...], Field(fail_fast=True)]


class Graph(Model):
    """Links given one by one, as a matrix, by a shape's name, or by the agents themselves."""

    edges: Annotated[tuple[tuple[Name, Name], ...], Field(fail_fast=True)] | None = None
    """Pairs of ids: `[[a, b], [b, c]]`."""
    adjacency: Annotated[tuple[_MatrixRow, ...], Field(fail_fast=True)] | None = None
    """A matrix of 0 and 1, in the order of the agents."""
    shape: Shape | None = Field(default=None, exclude_if=is_unset)
    """A shape's name. Only `ring` can be directed."""
    directed: bool = Field(default=False, exclude_if=is_unset)
    """`[a, b]`, or a 1 in a's row and b's column, says only that b hears a."""
    reported: bool = Field(default=False, exclude_if=is_unset)
    """Each agent says whom it `hears`, and may change that."""

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        forms = [
            name for name in ("edges", "adjacency", "shape") if getattr(self, name) is not None
        ]
        forms += ["reported"] * self.reported
        if not forms:
            raise ValueError("needs either edges or adjacency, a shape, or `reported: true`")
        if len(forms) > 1:
            raise ValueError(f"takes either {forms[0]} or {forms[1]}, not both")
        if self.directed and self.shape not in (None, "ring"):
            raise PlacedError(
                ("shape",), f"only a ring has a direction, and not {self.shape}; give `edges`"
            )
        return self


Topology = Annotated[
    Annotated[Shape, Tag("shape")] | Annotated[Graph, Tag("graph")],
    Discriminator(lambda value: "graph" if isinstance(value, dict | Graph) else "shape"),
]


def shape_links(shape: str, n: int) -> list[Link]:
    """The links of a named shape, sorted.

    `auto` is a binary heap with a ring through its leaves. No agent has more than three links,
    none is more than log2(n) links from agent 0, and it survives any one loss: every piece that a
    loss cuts from the heap holds a leaf, and the ring joins those.
    """
    match shape:
        case "auto":
            return sorted(heap_links(range(n)) + _ring(range(n // 2, n)))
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


def as_graph(topology: Shape | Graph) -> Graph:
    return topology if isinstance(topology, Graph) else Graph(shape=topology)


def one_way_ring(n: int) -> list[Arc]:
    return [(i, (i + 1) % n) for i in range(n)] if n > 1 else []


def given_links(graph: Graph, names: Sequence[str]) -> list[Link]:
    """The links or arcs of `edges` or `adjacency`, by position in `names`: sorted, each once."""
    if graph.adjacency is not None:
        return _matrix_links(graph.adjacency, names, graph.directed)
    return _edge_links(graph.edges or (), names, graph.directed)


def check_graph(graph: Graph, names: Sequence[str]) -> None:
    """Raise PlacedError unless the given links join all agents, and only them."""
    if graph.directed and not graph.reported and len(names) > MAX_ONE_WAY_AGENTS:
        cause = f"one-way links serve at most {MAX_ONE_WAY_AGENTS} agents, not {len(names):,}"
        raise PlacedError(("topology",), cause)
    if graph.shape is not None or graph.reported:
        return
    links = given_links(graph, names)
    if graph.directed and len(found := strong_pieces(len(names), links)) > 1:
        first, last = (some((quote(names[i]) for i in found[k]), 5) for k in (0, -1))
        raise PlacedError(
            ("topology",),
            f"the graph is not strongly connected: no path of one-way links leads from {last} "
            f"to {first}. The edge [a, b] says that b hears a",
        )
    if len(found := pieces(len(names), links)) > 1:
        main, stray, *_ = sorted(found, key=len, reverse=True)
        raise PlacedError(
            ("topology",),
            f"the graph is in {len(found)} pieces: no path leads from {quote(names[main[0]])} "
            f"to {some((quote(names[i]) for i in stray), 5)}",
        )


def _ring(agents: Sequence[int]) -> list[Link]:
    closing = [(agents[0], agents[-1])] if len(agents) > 2 else []
    return [*pairwise(agents), *closing]


def _grid_width(n: int) -> int:
    """The side of the smallest square that holds n."""
    return isqrt(max(n - 1, 0)) + 1


def _edge_links(
    edges: Sequence[tuple[str, str]], names: Sequence[str], directed: bool
) -> list[Link]:
    positions = {key_of(name): i for i, name in enumerate(names)}
    links = set()
    for number, edge in enumerate(edges):
        place = ("topology", "edges", number)
        for name in edge:
            if key_of(name) not in positions:
                raise PlacedError(
                    place, f"no agent is called {quote(name)}{did_you_mean(name, names)}"
                )
        i, j = (positions[key_of(name)] for name in edge)
        if i == j:
            raise PlacedError(place, f"{quote(names[i])} is linked to itself")
        links.add((i, j) if directed or i < j else (j, i))
    return sorted(links)


def _matrix_links(
    matrix: Sequence[Sequence[int]], names: Sequence[str], directed: bool
) -> list[Link]:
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
        for j in range(0 if directed else i + 1, count):
            if row[j] != matrix[j][i] and not directed:
                raise PlacedError(
                    (*place, i, j),
                    f"the matrix is not symmetric: {quote(names[i])} to {quote(names[j])} "
                    f"is {row[j]}, but the way back is {matrix[j][i]}; "
                    "for one-way links, add `directed: true`",
                )
            if row[j]:
                links.append((i, j))
    return links
