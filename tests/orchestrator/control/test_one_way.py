"""Links that point one way, and links that the agents report."""

import json
import random

import pytest

from apportion import InputError, Scenario, solve
from apportion.model.agent import Agent
from apportion.model.graph import strong_pieces
from apportion.protocol.machine import Leave
from tests.fleets import Fleet, least_cost_shares, robots

RING = {"directed": True, "shape": "ring"}


def random_edges(rng, names):
    """Strongly connected: each agent in turn hears, and is heard by, an earlier one."""
    names, edges = rng.sample(names, len(names)), set()
    for k, name in enumerate(names[1:], 1):
        edges |= {(rng.choice(names[:k]), name), (name, rng.choice(names[:k]))}
    return sorted(edges)


def along(fleet, edges):
    fleet.blocked = {(a, b) for a in fleet.agents for b in fleet.agents} - set(edges)
    return fleet


@pytest.mark.parametrize("seed", range(8))
def test_any_strongly_connected_graph_is_exact_and_nothing_goes_against_a_link(seed):
    rng = random.Random(seed)
    agents = robots(rng.randint(2, 12), seed)
    edges, total = random_edges(rng, [a.id for a in agents]), 30 * len(agents)
    topology = {"directed": True, "edges": edges}
    fleet = Fleet(agents, total, seed=seed, loss=seed % 2 / 20, topology=topology).begin(600)
    assert fleet.shares == pytest.approx(least_cost_shares(agents, total), abs=1e-9)
    assert fleet.result().replicator.rounds > 0
    assert set(fleet.links_used()) == set(edges)
    assert {message["type"] for message in fleet.sent("link/")} == {"replicator", "consensus"}


@pytest.mark.parametrize("seed", range(5))
def test_a_site_on_a_one_way_ring_needs_no_link_within_its_groups(seed):
    rng = random.Random(seed)
    agents = [
        Agent(id=f"c{k}", min=6, max=16, can_stop=True, group="ab"[k % 2], cost={"kind": "fair"})
        for k in range(7)
    ]
    groups = [{"id": name, "max": rng.randint(10, 40)} for name in "ab"]
    settings = {"groups": groups, "total_is": "ceiling", "resolution": 1, "topology": RING}
    fleet = Fleet(agents, rng.randint(20, 60), **settings).begin()
    result, best = fleet.result(), solve(fleet.scenario)
    assert (result.allocated, result.cost) == pytest.approx((best.allocated, best.cost))
    assert set(fleet.links_used()) == {(f"c{k}", f"c{(k + 1) % 7}") for k in range(7)}


@pytest.mark.slow
def test_a_one_way_ring_of_a_hundred_is_exact():
    agents = robots(100)
    fleet = Fleet(agents, 4000, topology=RING).begin(600)
    assert len(fleet.links_used()) < 21_000  # two waves up, and two down
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 4000), abs=1e-9)
    assert set(fleet.links_used()) == {(f"r{k}", f"r{(k + 1) % 100}") for k in range(100)}
    assert fleet.said("is dead") + fleet.said("does not answer") == []


def test_a_one_way_ring_is_closed_round_a_lost_agent():
    agents = robots(6)
    fleet = Fleet(agents, 200, topology=RING, grace=2).begin()
    fleet.agents["r2"].crash()
    assert fleet.after(5).repairs == [("r1", "r3")]
    assert fleet.held == pytest.approx(200)


def test_no_repair_of_a_dead_one_way_link_goes_against_a_link():
    agents = robots(6)
    fleet = Fleet(agents, 300, topology=RING, grace=60).begin()
    fleet.blocked.add(("r2", "r3"))
    fleet.send("total/set", "150")
    result = fleet.after(3)
    assert (result.dead_links, len(result.repairs)) == ([("r2", "r3")], 2)
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 150))
    assert {(f"r{(k + 1) % 6}", f"r{k}") for k in range(6)}.isdisjoint(fleet.links_used())


@pytest.mark.parametrize("seed", range(20))
def test_strong_pieces_are_those_that_reach_each_other_in_the_order_of_their_arcs(seed):
    rng = random.Random(seed)
    arcs = {(rng.randrange(9), rng.randrange(9)) for _ in range(rng.randrange(20))}
    reach = arcs | {(k, k) for k in range(9)}
    for k in range(9):
        reach |= {(i, j) for i in range(9) for j in range(9) if {(i, k), (k, j)} <= reach}
    home = {i: number for number, piece in enumerate(strong_pieces(9, arcs)) for i in piece}
    assert all((home[i] == home[j]) == ((j, i) in reach) and home[i] <= home[j] for i, j in reach)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"topology": {"directed": True, "edges": [["r0", "r1"], ["r1", "r0"], ["r1", "r2"]]}},
            "not strongly connected: no path of one-way links leads from 'r2' to 'r0', 'r1'",
        ),
        ({"topology": {"directed": True, "shape": "star"}}, "only a ring has a direction"),
        ({"topology": {"reported": True, "shape": "ring"}}, "either shape or reported"),
        ({"topology": {"adjacency": [[0, 1, 0], [0, 0, 1], [1, 0, 0]]}}, "add `directed: true`"),
        ({"agents": robots(2, hears=["r0"])}, "write `topology: {reported: true}`"),
        ({"agents": robots(501), "topology": RING}, "at most 500 agents"),
        ({"agents": [{"id": "a", "hears": list(map(str, range(1001)))}]}, "at most 1,000 others"),
    ],
)
def test_a_graph_that_cannot_work_is_refused(settings, words):
    with pytest.raises(InputError) as refusal:
        Scenario(**{"total": 1, "agents": robots(3), **settings})
    assert words in str(refusal.value).replace('"', "'")


def test_a_row_of_a_directed_matrix_says_who_hears_its_agent():
    topology = {"directed": True, "adjacency": [[0, 1, 0], [0, 0, 1], [1, 0, 0]]}
    fleet = Fleet(robots(3), 100, topology=topology).begin()
    assert set(fleet.links_used()) == {("r0", "r1"), ("r1", "r2"), ("r2", "r0")}


def reporting(edges, count, total=150, **settings):
    agents = [
        a.model_copy(update={"hears": tuple(x for x, y in edges if y == a.id)})
        for a in robots(count)
    ]
    return along(Fleet(agents, total, topology={"reported": True}, **settings), edges).begin()


def move(fleet, edges):
    along(fleet, edges)
    for name in fleet.agents:
        fleet.hear(name, *(a for a, b in edges if b == name))


@pytest.mark.parametrize("seed", range(4))
def test_reported_links_that_change_are_exact_after_each_change(seed):
    rng, names = random.Random(seed), [f"r{k}" for k in range(7)]
    fleet = reporting(random_edges(rng, names), 7)
    for total in rng.sample(range(50, 300), 5):
        move(fleet, edges := random_edges(rng, names))
        fleet.clock.run(0.2)
        since = len(fleet.messages)
        fleet.send("total/set", str(total))
        fleet.after(1)
        assert fleet.shares == pytest.approx(least_cost_shares(robots(7), total))
        assert set(fleet.links_used(since)) <= set(edges)


STAR = [arc for k in "1234" for arc in (("r0", f"r{k}"), (f"r{k}", "r0"))]


def test_a_change_that_spares_the_tree_costs_no_negotiation():
    fleet = reporting([*STAR, ("r1", "r2"), ("r2", "r1")], 5)
    revision, since = fleet.result().revision, len(fleet.messages)
    move(fleet, [*STAR, ("r3", "r4")])
    assert (fleet.after(2).revision, fleet.links_used(since)) == (revision, [])
    assert fleet.sent("roster")[-1]["one_way"] == [[3, 4]]
    assert fleet.agents["r3"].machine.seat.heard_by == ["r0", "r4"]


@pytest.mark.parametrize("on_loss", ["redistribute", "hold"])
def test_on_loss_applies_to_an_agent_outside_the_largest_part(on_loss):
    fleet = reporting(STAR, 5, on_loss=on_loss)
    held = fleet.shares["r4"] if on_loss == "hold" else 0
    move(fleet, STAR[:-1])
    result, status = fleet.after(1), fleet.orchestrator.status
    assert result.unreachable == status.unreachable == ["r4"]
    assert (status.missing, status.kept_out, fleet.shares["r4"]) == ([], {}, held)
    assert fleet.held == pytest.approx(150)
    move(fleet, STAR)
    assert fleet.after(1).unreachable == []
    assert fleet.shares == pytest.approx(least_cost_shares(robots(5), 150))


def test_an_unknown_id_is_kept_until_that_agent_appears():
    fleet = reporting(STAR, 5)
    fleet.send("agent/r1/set", '{"hears": ["r0", "late one"]}')
    fleet.after(1)
    assert fleet.sent("agent/r1/reply")[-1]["ok"]
    fleet.add(
        "late one", Agent(id="late one", max=50, cost=robots(1)[0].cost, hears=["r2"])
    ).start()
    assert fleet.after(3).agents["late one"].share > 0
    assert list(fleet.agents["r1"].machine.seat.names.values()) == ["late one"]


def test_whom_an_agent_hears_outlasts_its_restart():
    fleet = reporting(STAR, 5)
    fleet.send("agent/r1/set", '{"hears": []}')
    fleet.after(1)
    fleet.restart(fleet.agents["r1"])
    assert fleet.after(4).unreachable == ["r1"]
    fleet.send("agent/r1/set", '{"hears": ["r0"]}')
    assert fleet.after(1).unreachable == []


def test_what_an_unreachable_agent_holds_is_freed_when_it_leaves():
    fleet = reporting(STAR, 5, on_loss="hold")
    move(fleet, STAR[:-1])
    assert fleet.after(1).reserved.keys() == {"r4"}
    fleet.agents["r4"].post(Leave())
    assert (fleet.after(1).reserved, fleet.held) == ({}, pytest.approx(150))


def test_a_request_cannot_change_declared_links():
    fleet = Fleet(robots(3), 100).begin()
    fleet.send("agent/r1/set", json.dumps({"hears": ["r0"]}))
    fleet.after(1)
    assert "reported: true" in fleet.sent("agent/r1/reply")[-1]["error"]


PATH = {"edges": [["r0", "r1"], ["r1", "r2"]]}


def test_the_links_that_a_guest_is_given_are_listed():
    fleet = Fleet(robots(3), 100, topology=PATH).begin()
    fleet.add("r3", robots(4)[3]).start()
    assert fleet.after(3).repairs == [("r1", "r3"), ("r2", "r3")]


@pytest.mark.parametrize("topology", [PATH, "auto", RING], ids=str)
def test_a_guest_that_says_whom_it_hears_gets_only_those(topology):
    fleet = Fleet(robots(3), 100, topology=topology).begin()
    fleet.add("r3", robots(4, hears=["r0"])[3]).start()
    assert fleet.after(3).repairs == []
    assert {arc for arc in fleet.links_used() if "r3" in arc} == {("r0", "r3"), ("r3", "r0")}
    assert fleet.shares == pytest.approx(least_cost_shares(robots(4), 100))
