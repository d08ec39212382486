"""A dead link, a silent node or a cost that raises holds up no cut."""

import pytest

from apportion.model.agent import Agent
from apportion.model.costs import Custom
from apportion.protocol.machine import Change, Leave
from tests.fleets import Fleet, least_cost_shares, robots


def both_ways(a, b):
    return {(a, b), (b, a)}


def tree_link(fleet):
    """From the root to one of its children."""
    monitor = fleet.orchestrator.monitor
    root = monitor.roster.members[monitor.roster.root]
    return root, fleet.agents[root].machine.seat.children[0]


def cut(fleet, total):
    """The seconds until devices are within a new total."""
    began = fleet.clock.now
    fleet.send("total/set", str(total))
    assert fleet.clock.run(10, until=lambda: fleet.held <= total + 1e-9)
    return fleet.clock.now - began


@pytest.mark.parametrize("topology", ["ring", "path", "star", "auto"])
@pytest.mark.parametrize("ways", [lambda a, b: {(a, b)}, both_ways], ids=["down", "both"])
def test_a_cut_goes_round_a_dead_link_and_the_optimum_follows(topology, ways):
    agents = robots(8)
    fleet = Fleet(agents, 400, topology=topology, grace=60).begin()
    link = tree_link(fleet)
    fleet.blocked |= ways(*link)
    assert cut(fleet, 200) < 3
    result = fleet.after(1)
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 200))
    assert [set(pair) for pair in result.dead_links] == [set(link)]
    assert fleet.orchestrator.status.dead_links == result.dead_links
    assert len(result.repairs) == (topology in ("path", "star"))
    assert set(link) not in map(set, result.repairs)


def test_a_link_that_only_loses_the_way_back_is_found_too():
    agents = robots(8)
    fleet = Fleet(agents, 200, topology="ring").begin()
    root, child = tree_link(fleet)
    fleet.blocked.add((child, root))
    fleet.send("total/set", "300")
    assert fleet.after(6).dead_links == [(child, root)]
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 300))


def test_a_dead_link_is_tried_again_and_its_repair_is_taken_away():
    fleet = Fleet(robots(5), 200, topology="path").begin()
    fleet.blocked |= both_ways("r1", "r2")
    cut(fleet, 100)
    assert fleet.after(20).repairs
    fleet.blocked.clear()
    result = fleet.after(7)
    assert (result.dead_links, result.repairs) == ([], [])


def test_an_agent_that_no_repair_reaches_is_unreachable_until_a_link_works():
    agents = robots(5)
    fleet = Fleet(agents, 200, topology="ring").begin()
    fleet.blocked |= {arc for a in agents for arc in both_ways("r3", a.id)}
    assert cut(fleet, 100) < 3
    result = fleet.after(20)
    assert (result.unreachable, result.missing, fleet.shares["r3"]) == (["r3"], [], 0)
    assert fleet.held == pytest.approx(100)
    fleet.blocked.clear()
    assert fleet.after(8).unreachable == []
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 100))


@pytest.mark.parametrize("lease", ["broker", "orchestrator"])
@pytest.mark.parametrize("victim", [0, 1], ids=["root", "child"])
def test_a_cut_goes_round_a_frozen_node_and_nobody_rises_until_it_is_back(victim, lease):
    agents = robots(8)
    fleet = Fleet(agents, 400, grace=30, lease=lease).begin()
    name = tree_link(fleet)[victim]
    held = fleet.shares[name]
    fleet.agents[name].freeze()
    assert cut(fleet, 200) < 3
    fleet.clock.run(0.5)
    status, result = fleet.orchestrator.status, fleet.result()
    assert (status.state, status.silent, status.missing) == ("waiting", [name], [])
    assert (result.reserved, result.allocated) == ({name: held}, pytest.approx(200))
    fleet.send("total/set", "300")
    fleet.clock.run(1)
    assert fleet.held == pytest.approx(200)
    fleet.agents[name].thaw()
    assert fleet.after(1).silent == []
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 300))


def test_a_groups_cut_goes_round_a_dead_node():
    agents = robots(4, group="g") + robots(6)[4:]
    groups = [{"id": "g", "max": 200}]
    fleet = Fleet(agents, 300, groups=groups, grace=60, on_loss="hold").begin()
    fleet.agents["r0"].crash()
    limit = fleet.shares["r0"] + 10
    fleet.send("group/g/set", f'{{"max": {limit}}}')
    fleet.clock.run(3)
    assert sum(fleet.shares[f"r{k}"] for k in range(4)) == pytest.approx(limit)


@pytest.mark.parametrize("victim", [0, 1], ids=["root", "child"])
def test_a_cut_goes_round_a_node_that_waits_for_its_device_to_stop(victim):
    fleet = Fleet(robots(5), 300, topology="path", grace=30).begin()
    host = fleet.agents[tree_link(fleet)[victim]]
    host.device_seconds, host.device_is_steady = 2, True
    host.post(Leave())
    assert cut(fleet, 150) < 0.1


def test_a_suspect_moves_no_share_while_no_cut_waits():
    fleet = Fleet(robots(6), 200, grace=60).begin()
    before, name = fleet.shares, tree_link(fleet)[0]
    fleet.agents[name].freeze()
    fleet.send("total/set", "300")
    fleet.clock.run(6)
    assert (fleet.orchestrator.status.silent, fleet.shares) == ([name], before)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["link", "root"])
def test_a_hundred_agents_are_down_within_three_seconds(fault):
    fleet = Fleet(robots(100), 4000, grace=600).begin()
    root, child = tree_link(fleet)
    if fault == "link":
        fleet.blocked |= both_ways(root, child)
    else:
        fleet.agents[root].freeze()
    assert cut(fleet, 2000) < 3


def test_a_healthy_fleet_has_no_roll_call():
    fleet = Fleet(robots(12), 400).begin()
    cut(fleet, 200)
    fleet.after(30)
    assert not [beat for beat in fleet.sent("orchestrator/presence") if "call" in beat]


@pytest.mark.parametrize("seed", range(3))
def test_links_that_lose_a_third_and_slow_devices_are_not_blamed(seed):
    fleet = Fleet(robots(10), 400, seed=seed, loss=0.33, grace=20).begin(300)
    fleet.agents["r4"].device_seconds, fleet.agents["r4"].device_is_steady = 8, True
    fleet.send("total/set", "200")
    fleet.clock.run(12)
    assert [beat for beat in fleet.sent("orchestrator/presence") if "call" in beat]
    assert fleet.said("is dead") + fleet.said("does not answer") == []


def fleet_with_a_fragile_cost(**settings):
    state = {"broken": False}

    def derivative(w):
        if state["broken"]:
            raise OSError("no\nbattery reading")
        return 0.2 * w

    fleet = Fleet([*robots(5), {"id": "frail"}], 300, grace=60, **settings)
    cost = Custom(cost=lambda w: 0.1 * w * w, derivative=derivative)
    fleet.add("frail", Agent(id="frail", max=100, cost=cost))
    return fleet.begin(), state


@pytest.mark.parametrize("settings", [{}, {"replicator": {"drives_shares": True}}], ids=str)
def test_a_cost_that_raises_is_named_and_fixed_where_it_is_until_it_works(settings):
    fleet, state = fleet_with_a_fragile_cost(**settings)
    state["broken"] = True
    assert cut(fleet, 200) < 3
    result = fleet.after(5)
    assert "no\\nbattery reading" in result.cost_errors["frail"]
    assert fleet.orchestrator.status.cost_errors == result.cost_errors
    held = fleet.shares["frail"]
    assert fleet.shares == pytest.approx(least_cost_shares(robots(5), 200 - held) | {"frail": held})
    state["broken"] = False
    assert fleet.after(5).cost_errors == {}
    same = Agent(id="frail", max=100, cost={"kind": "polynomial", "c2": 0.1})
    assert fleet.shares == pytest.approx(least_cost_shares([*robots(5), same], 200))


def test_a_lower_max_reaches_an_agent_whose_cost_raises():
    fleet, state = fleet_with_a_fragile_cost()
    state["broken"] = True
    fleet.agents["frail"].post(Change({"max": 5.0}))
    assert list(fleet.after(2).cost_errors) == ["frail"]
    assert (fleet.shares["frail"], fleet.held) == (5, pytest.approx(300))


def test_a_cost_that_raises_undoes_no_live_change():
    fleet, state = fleet_with_a_fragile_cost()
    fleet.send("agent/frail/set", '{"max": 5}')
    fleet.after(1)
    state["broken"] = True
    fleet.agents["r0"].post(Leave())  # so that a new seat comes
    assert fleet.after(2).agents["frail"].max == 5
