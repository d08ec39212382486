"""`drives_shares`. The simulator's checker watches every raise in each of these."""

import pytest

from apportion import Agent, InputError, Scenario, solve
from apportion.protocol.machine import Change, Leave
from apportion.protocol.wire.epochs import Stake
from tests.fleets import Fleet, least_cost_shares, robots
from tests.simulated import agent

TRADING = {"topology": {"reported": True}, "replicator": {"drives_shares": True}}


def fleet_of(agents, total, *pairs, **settings):
    fleet = Fleet(agents, total, **{**TRADING, **settings})
    fleet.start()
    fleet.clock.run(0.1)
    meet(fleet, *pairs)
    return fleet


def meet(fleet, *pairs):
    arcs = {arc for a, b in pairs for arc in ((a, b), (b, a))}
    fleet.blocked = {(a, b) for a in fleet.agents for b in fleet.agents} - arcs
    for name in fleet.agents:
        fleet.hear(name, *(a for a, b in arcs if b == name))


def state(fleet):
    return fleet.orchestrator.status.state


@pytest.mark.parametrize("loss", [0, 0.2])
def test_agents_that_are_never_all_connected_come_to_the_optimum(loss):
    agents = robots(4)
    fleet = fleet_of(agents, 150, loss=loss)
    for _ in range(12):
        for pairs in ([("r0", "r1"), ("r2", "r3")], [("r1", "r2"), ("r3", "r0")]):
            meet(fleet, *pairs)
            fleet.clock.run(2)
            assert state(fleet) == "trading"
            assert 0.97 * 150 < fleet.held <= 150 + 1e-9
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 150), abs=0.05)


def test_a_new_total_needs_no_link():
    agents = [agent("a", 2, 30), agent("b", -4, 30), agent("c", 0, 10)]
    fleet = fleet_of(agents, 40)
    for total in (40, 19, 68, -2):
        before = fleet.shares
        fleet.send("total/set", str(total))
        fleet.clock.run(0.1)
        assert (fleet.held, state(fleet)) == (pytest.approx(total), "trading")
        moves = [fleet.shares[name] - before[name] for name in before]
        assert min(moves) > -1e-9 or max(moves) < 1e-9
    assert fleet.links_used() == []


@pytest.mark.parametrize(("total", "held"), [(3, 4), (50, 32)])
def test_a_total_that_cannot_be_met_is_short(total, held):
    fleet = fleet_of([agent("a", 2), agent("b", 2)], total)
    fleet.clock.run(1)
    assert (state(fleet), fleet.held) == ("short", held)


def test_a_ceiling_that_is_not_reached_is_no_shortfall():
    fleet = fleet_of([agent("a"), agent("b")], 50, total_is="ceiling")
    assert (state(fleet), fleet.held) == ("trading", 32)


def test_the_first_epoch_splits_evenly_or_by_start():
    assert fleet_of([agent(n, 0, 1e6) for n in "abc"], 30).shares == dict.fromkeys("abc", 10)
    agents = [agent("a", start=2), agent("b", start=12), agent("c", start=16)]
    assert fleet_of(agents, 15).shares == pytest.approx({"a": 1, "b": 6, "c": 8})


def test_a_graph_that_stays_connected_is_settled_and_exact_until_it_parts():
    agents, path = robots(4), [("r0", "r1"), ("r1", "r2"), ("r2", "r3")]
    fleet = fleet_of(agents, 150, *path)
    assert fleet.settle(3).state == "settled"
    assert fleet.shares == pytest.approx(least_cost_shares(agents, 150), abs=1e-9)
    since = len(fleet.messages)
    assert (fleet.after(30).state, fleet.links_used(since)) == ("settled", [])
    exact = fleet.shares
    meet(fleet, *path[:2])
    fleet.clock.run(5)
    assert (state(fleet), fleet.shares) == ("trading", pytest.approx(exact))


@pytest.mark.parametrize(
    "cost",
    [
        {"kind": "polynomial", "c1": 3},
        {"kind": "piecewise", "points": [[0, 0], [5, 5], [9, 45], [16, 200]]},
        {"kind": "exponential", "a": 20},
    ],
    ids=lambda cost: cost["kind"],
)
def test_a_pair_at_rest_reaches_its_optimum_and_goes_quiet(cost):
    pair = [agent("a", c2=0.3), Agent(id="b", max=16, cost=cost)]
    fleet = fleet_of([*pair, agent("far", 4, 4)], 20, ("a", "b"))
    fleet.clock.run(20)
    since = len(fleet.messages)
    fleet.clock.run(20)
    assert fleet.links_used(since) == []
    best = solve(Scenario(total=16, agents=pair))
    assert fleet.shares["a"] == pytest.approx(best.agents["a"].share, abs=5e-3)


def test_a_gift_that_is_stranded_comes_back_with_the_next_epoch():
    fleet = fleet_of([agent("a", c2=9), agent("b"), agent("c")], 24, ("a", "b"))
    assert fleet.clock.run(5, until=lambda: fleet.held < 23.9)
    meet(fleet)
    fleet.clock.run(0.2)
    assert fleet.held < 23.9
    fleet.clock.run(1)
    assert fleet.held == pytest.approx(24)


def test_trades_go_on_without_the_orchestrator_even_past_a_stranded_gift():
    fleet = fleet_of([agent("a", c2=9), agent("b"), agent("c")], 24, ("a", "b"), ("a", "c"))
    assert fleet.clock.run(5, until=lambda: fleet.held < 23.9)
    fleet.orchestrator_host.crash()
    fleet.blocked |= {("a", "b"), ("b", "a"), ("a", "c"), ("c", "a")}
    fleet.clock.run(10)
    assert fleet.agents["a"].machine.sharing.trader.ends
    fleet.blocked.clear()
    fleet.clock.run(30)
    assert fleet.shares["a"] == pytest.approx(24 / 19, abs=0.01)


def test_only_pairs_that_hear_each_other_trade():
    fleet = fleet_of([agent("a", c2=9), agent("b")], 16)
    fleet.hear("b", "a")
    fleet.clock.run(5)
    assert (fleet.shares, fleet.links_used()) == ({"a": 8, "b": 8}, [])


@pytest.mark.parametrize("pairs", [[], [("a", "b")]], ids=["alone", "with a neighbour"])
def test_what_a_lower_max_leaves_goes_to_others(pairs):
    fleet = fleet_of([agent("a"), agent("b"), agent("c")], 24, *pairs)
    fleet.agents["a"].post(Change({"max": 2.0}))
    fleet.clock.run(0.01)
    assert fleet.shares["a"] == fleet.result().agents["a"].max == 2
    fleet.clock.run(1)
    assert fleet.held == pytest.approx(24)


def test_members_and_minimums_may_change_without_any_link():
    fleet = fleet_of([agent("a"), agent("b"), agent("c")], 24)
    fleet.send("agent/a/set", '{"min": 14}')
    fleet.add("guest", agent("guest", 4)).start()
    fleet.clock.run(1)
    assert fleet.shares == pytest.approx({"a": 14, "b": 3, "c": 3, "guest": 4})
    fleet.agents["a"].post(Leave())
    fleet.restart(fleet.agents["b"])
    fleet.clock.run(3)
    assert (fleet.shares["a"], fleet.held) == (0, pytest.approx(24))


def test_the_others_make_room_for_a_frozen_trader_at_a_cut():
    fleet = fleet_of([agent("a"), agent("b"), agent("c")], 24, grace=60)
    fleet.agents["a"].freeze()
    fleet.send("total/set", "12")
    fleet.clock.run(2)
    assert fleet.shares == pytest.approx({"a": 8, "b": 2, "c": 2})
    assert fleet.orchestrator.status.silent == ["a"]


def test_a_fixed_step_moves_shares_by_the_papers_equation():
    replicator = {"drives_shares": True, "step": 0.01, "exact_after": None}
    fleet = fleet_of([agent("a", c2=2), agent("b")], 16, ("a", "b"), replicator=replicator)
    fleet.clock.run(1)
    shares = [8.0]
    for _ in range(3):
        a, b = shares[-1], 16 - shares[-1]
        shares.append(a + 0.01 * a * b * (-4 * a + 2 * b) / 16)
    assert fleet.moves("a")[1:5] == pytest.approx(shares, abs=1e-6)


@pytest.mark.parametrize("load", [-5, 0, 1, 2.5, 4, 7, 9, 12])
def test_a_stake_at_the_level_of_a_load_is_that_load_as_far_as_it_reaches(load):
    for stake in (Stake(0, 2, 4, 9), Stake(1, 1, 1, 9), Stake(0, 4, 4, 4)):
        assert stake.at(stake.level_of(load)) == pytest.approx(min(max(load, stake[0]), stake[3]))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"groups": [{"id": "g", "max": 5}]}, "a scenario with `groups` cannot go with"),
        ({"resolution": 1}, "a scenario with `resolution` cannot go with"),
        ({"agents": [agent("a", 1, can_stop=True)]}, "an agent that can stop cannot go with"),
        ({"replicator": {"exact_after": 5}}, "means nothing without `drives_shares: true`"),
    ],
)
def test_what_cannot_be_traded_is_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        Scenario(**{"total": 5, "agents": [agent("a")], **TRADING, **settings})


def test_a_request_for_a_priority_is_refused():
    fleet = fleet_of([agent("a")], 5)
    fleet.send("agent/a/set", '{"cost": {"kind": "fair", "priority": 1}}')
    fleet.clock.run(1)
    assert "drives_shares" in fleet.sent("agent/a/reply")[-1]["error"]


def test_a_guest_that_can_stop_is_kept_out():
    fleet = fleet_of([agent("a")], 5)
    fleet.add("g", agent("g", 1, can_stop=True)).start()
    fleet.clock.run(2)
    assert "drives_shares" in fleet.orchestrator.status.kept_out["g"]
