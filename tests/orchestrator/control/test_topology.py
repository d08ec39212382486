"""Graphs are checked against SciPy's graph routines."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_matrix, csgraph

from apportion.model.graph import neighbours_of
from apportion.model.topology import count_links, shape_links
from apportion_orchestrator.control.links.spanning import repair, spanning_tree

SHAPES = ["auto", "ring", "path", "star", "grid", "complete"]


def matrix(n, links):
    ends = np.array(links, dtype=np.int32).reshape(-1, 2).T
    return coo_matrix((np.ones(len(links)), tuple(ends)), shape=(n, n)).tocsr()


def distances(n, links):
    return csgraph.shortest_path(matrix(n, links), directed=False, unweighted=True)


def count_pieces(n, links, alive):
    kept = [(i, j) for i, j in links if i in alive and j in alive]
    return csgraph.connected_components(matrix(n, kept), directed=False)[0] - (n - len(alive))


@st.composite
def connected_graphs(draw):
    n = draw(st.integers(1, 40))
    agent = st.integers(0, n - 1)
    label = draw(st.permutations(range(n)))
    pairs = [(draw(st.integers(0, i - 1)), i) for i in range(1, n)]
    pairs += draw(st.lists(st.tuples(agent, agent), max_size=n))
    return n, sorted({tuple(sorted((label[i], label[j]))) for i, j in pairs if i != j})


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_is_a_connected_simple_graph_of_the_counted_size(shape):
    assert shape_links(shape, 0) == []
    assert count_links(shape, 0) == 0
    for n in range(1, 70):
        links = shape_links(shape, n)
        assert links == sorted(set(links))
        assert all(0 <= i < j < n for i, j in links)
        assert len(links) == count_links(shape, n)
        assert count_pieces(n, links, range(n)) == 1


@pytest.mark.parametrize(
    ("shape", "n", "links"),
    [
        ("ring", 2, [(0, 1)]),
        ("ring", 4, [(0, 1), (0, 3), (1, 2), (2, 3)]),
        ("path", 3, [(0, 1), (1, 2)]),
        ("star", 4, [(0, 1), (0, 2), (0, 3)]),
        ("complete", 3, [(0, 1), (0, 2), (1, 2)]),
        ("grid", 4, [(0, 1), (0, 2), (1, 3), (2, 3)]),
        ("grid", 5, [(0, 1), (0, 3), (1, 2), (1, 4), (3, 4)]),
    ],
)
def test_small_shapes(shape, n, links):
    assert shape_links(shape, n) == links


@pytest.mark.parametrize("function", [shape_links, count_links])
def test_an_unknown_shape_is_refused(function):
    with pytest.raises(ValueError, match="torus"):
        function("torus", 4)


def test_auto_is_sparse_and_shallow():
    for n in range(1, 201):
        links = shape_links("auto", n)
        assert max(map(len, neighbours_of(n, links))) <= 3
        assert distances(n, links).max() <= 2 * np.log2(n)


@pytest.mark.slow
def test_auto_survives_any_one_loss():
    for n in range(2, 201):
        graph = neighbours_of(n, shape_links("auto", n))
        for lost in range(n):
            reached = [(lost + 1) % n]
            seen = {lost, *reached}
            for agent in reached:
                reached += [other for other in graph[agent] if other not in seen]
                seen.update(graph[agent])
            assert len(reached) == n - 1, f"{n} agents split without agent {lost}"


def test_neighbours_are_sorted_and_listed_once():
    assert neighbours_of(4, [(2, 0), (0, 1), (0, 2)]) == [[1, 2], [0], [0], []]


@given(connected_graphs(), st.data())
def test_repair_connects_the_living_with_the_fewest_links_around_the_losses(graph, data):
    n, links = graph
    alive = set(range(n)) - data.draw(st.sets(st.integers(0, n - 1)))
    extra = repair(n, links, alive)

    assert len(extra) == max(count_pieces(n, links, alive) - 1, 0)
    assert count_pieces(n, links + extra, alive) == min(len(alive), 1)
    for i, j in extra:
        assert i < j
        assert {i, j} <= alive
        by_way_of_the_lost = [link for link in links if alive.intersection(link) <= {i, j}]
        assert np.isfinite(distances(n, by_way_of_the_lost)[i, j])
    assert repair(n, [(j, i) for i, j in reversed(links)], alive) == extra


def test_repair_bridges_a_run_of_losses():
    assert repair(7, shape_links("path", 7), {0, 1, 4, 6}) == [(1, 4), (4, 6)]


def test_repair_joins_an_agent_that_never_had_a_link():
    assert repair(3, [(0, 1)], {0, 1, 2}) == [(0, 2)]


def test_a_lost_hub_leaves_no_new_hub_and_no_long_path():
    n = 20_000
    extra = repair(n, shape_links("star", n), set(range(1, n)))
    graph = neighbours_of(n - 1, [(i - 1, j - 1) for i, j in extra])
    assert max(map(len, graph)) == 3
    assert spanning_tree(graph).radius <= np.log2(n)


def assert_shortest_paths_from_the_root(n, links, tree):
    depths = csgraph.shortest_path(matrix(n, links), directed=False, indices=tree.root)
    known = set(links)
    assert tree.radius == depths.max()
    assert [agent for agent in range(n) if tree.parents[agent] is None] == [tree.root]
    for agent, parent in enumerate(tree.parents):
        if parent is not None:
            assert (min(agent, parent), max(agent, parent)) in known
            assert depths[agent] == depths[parent] + 1


@given(connected_graphs())
def test_the_tree_is_breadth_first_from_a_centre(graph):
    n, links = graph
    tree = spanning_tree(neighbours_of(n, links))
    assert_shortest_paths_from_the_root(n, links, tree)
    assert tree.radius == distances(n, links).max(axis=1).min()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_root_of_a_shape_is_a_centre(shape):
    for n in (*range(1, 40), 150, 301):
        links = shape_links(shape, n)
        radius = distances(n, links).max(axis=1).min()
        assert spanning_tree(neighbours_of(n, links)).radius == radius


def test_a_centre_is_found_at_the_end_of_a_tail():
    links = [*combinations(range(10), 2), *((i, i + 1) for i in range(9, 20))]
    assert spanning_tree(neighbours_of(21, links)).root == 14


@pytest.mark.parametrize(
    ("shape", "radius"),
    [("auto", 14), ("ring", 10_000), ("path", 10_000), ("star", 1), ("grid", 141)],
)
def test_a_large_graph_takes_few_sweeps(shape, radius):
    class Counted(list):
        visits = 0

        def __getitem__(self, agent):
            self.visits += 1
            return super().__getitem__(agent)

    n = 20_000
    links = shape_links(shape, n)
    graph = Counted(neighbours_of(n, links))
    tree = spanning_tree(graph)
    assert_shortest_paths_from_the_root(n, links, tree)
    assert tree.radius == radius
    assert n <= graph.visits <= 20 * n


@pytest.mark.parametrize(("graph", "cause"), [([], "without agents"), ([[1], [0], []], "pieces")])
def test_only_a_connected_graph_has_a_tree(graph, cause):
    with pytest.raises(ValueError, match=cause):
        spanning_tree(graph)
