"""Layouts in which every group is connected, checked against SciPy's graph routines."""

import random

import pytest
from scipy.sparse import coo_matrix, csgraph

from apportion import Scenario
from apportion_orchestrator.control.links.layout import lay_out
from apportion_orchestrator.control.links.source import LinkSource


def random_chains(rng, count):
    chains = [()]
    for k in range(rng.randint(1, 6)):
        chains.append((*rng.choice(chains), f"g{k}"))
    return [rng.choice(chains) for _ in range(count)]


def is_connected(agents, links):
    place = {agent: k for k, agent in enumerate(agents)}
    inside = [(place[i], place[j]) for i, j in links if i in place and j in place]
    rows, columns = [i for i, _ in inside], [j for _, j in inside]
    matrix = coo_matrix(([1] * len(inside), (rows, columns)), shape=(len(agents),) * 2)
    return csgraph.connected_components(matrix, directed=False)[0] == 1


def graph_of(topology, present, chains):
    agents = [{"id": str(k)} for k in range(len(chains))]
    source = LinkSource(Scenario(total=1, topology=topology, agents=agents))
    members = {str(k) for k, here in enumerate(present) if here}
    return source.graph({str(k): chain for k, chain in enumerate(chains)}, members)


def laid_out(topology, present, chains):
    return lay_out(graph_of(topology, present, chains))


@pytest.mark.parametrize("topology", ["auto", "path", "ring", "star", "grid"])
def test_every_group_is_connected_on_the_tree_whoever_is_lost(topology):
    for seed in range(40):
        rng = random.Random(seed)
        chains = random_chains(rng, rng.randint(2, 25))
        present = [k == 0 or rng.random() < 0.8 for k in range(len(chains))]
        layout = laid_out(topology, present, chains)
        tree = [
            (child, parent) for child, parent in enumerate(layout.parents) if parent is not None
        ]
        assert all(parent in layout.neighbours[child] for child, parent in tree)
        living = [chain for chain, here in zip(chains, present, strict=True) if here]
        for group in {chain[:depth] for chain in living for depth in range(len(chain) + 1)}:
            assert is_connected([k for k, c in enumerate(living) if c[: len(group)] == group], tree)


def test_auto_survives_any_one_loss_without_a_repair():
    for seed in range(60):
        rng = random.Random(seed)
        chains = random_chains(rng, rng.randint(2, 16))
        for lost in range(len(chains)):
            assert graph_of("auto", [k != lost for k in range(len(chains))], chains).repairs == []


def test_auto_stays_shallow():
    layout = laid_out("auto", [True] * 1000, [(f"g{k % 50}",) for k in range(1000)])
    assert layout.radius <= 20
    assert max(map(len, layout.neighbours)) <= 5
