"""Sites as the nodes decide them, in the simulator, which checks every group after every event."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apportion import Agent, Fair, Group, Scenario, solve
from apportion.model.steps import Steps
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.messages import Commit, Limits
from apportion.optimum.tree.node import TreeNode
from apportion.protocol.machine import Change
from apportion.protocol.wire import abilities
from apportion_orchestrator.simulator.broker import Network
from tests import sites
from tests.problems import agent_lists
from tests.simulated import Observed, agent, settled, with_own_costs
from tests.sites import chargers, shares_of


def garage(total=40, **more):
    groups = [Group(id="garage", max=32), Group(id="row", max=16, group="garage")]
    agents = [*chargers(2, group="row"), *chargers(1, 3, group="garage"), *chargers(1, 4)]
    return Scenario(
        total=total, total_is="ceiling", groups=groups, agents=agents, **{"grace": 2, **more}
    )


def consensus_messages(cluster):
    return sum(message["type"] == "consensus" for message in cluster.sent("link/"))


@settings(max_examples=40)
@given(
    agent_lists(max_size=8, custom=True),
    st.randoms(use_true_random=False),
    st.sampled_from(["auto", "path", "ring", "star"]),
)
def test_groups_alone_are_exact_in_the_same_four_waves(agents, rng, topology):
    scenario = sites.nest(agents, rng).model_copy(update={"topology": topology})
    cluster = with_own_costs(scenario, 0, None)
    sites.assert_nested_optimum(scenario, cluster.shares)
    # Custom costs, and minimums that dwarf a sum, need probes with or without groups.
    if all(a.cost.kind != "custom" and a.min == 0 for a in agents):
        assert consensus_messages(cluster) == 4 * (len(agents) - 1)


def test_groups_of_every_written_cost_take_no_more_messages():
    costs = [
        {"kind": "exponential", "a": 30},
        {"kind": "quadratic", "a": 0.4, "b": 1},
        {"kind": "polynomial", "c1": 4},
        {"kind": "piecewise", "points": [[0, 0], [5, 10], [20, 90]]},
    ]
    agents = [
        Agent(id=f"a{k}", min=1, max=20, cost=costs[k % 4], group=f"g{k % 3}") for k in range(12)
    ]
    groups = [
        Group(id="g0", max=70),
        Group(id="g1", max=25, group="g0"),
        Group(id="g2", min=50, max=60),
    ]
    scenario = Scenario(total=115, groups=groups, agents=agents)
    cluster = settled(scenario)
    sites.assert_nested_optimum(scenario, cluster.shares)
    assert consensus_messages(cluster) == 4 * 11


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 12))]
)
@pytest.mark.usefixtures("either_method")
def test_the_nodes_and_solve_agree_on_a_charger_site(seed):
    scenario = sites.charger_site(seed)
    told, central = settled(scenario).result(), solve(scenario)
    assert shares_of(told) == pytest.approx(shares_of(central), rel=1e-9)
    assert told.gap == pytest.approx(central.gap, abs=1e-6)
    assert [(a.limit, a.bound_by) for a in told.agents.values()] == [
        (a.limit, a.bound_by) for a in central.agents.values()
    ]
    assert {name: group.limit for name, group in told.groups.items()} == {
        name: group.limit for name, group in central.groups.items()
    }


@pytest.mark.usefixtures("searching")
def test_as_much_is_placed_as_can_be_along_any_tree():
    for seed in (9, 27):
        scenario = sites.charger_site(seed, awkward=True).model_copy(update={"topology": "ring"})
        cluster = settled(scenario)
        sites.assert_within_limits(scenario, cluster.shares)
        assert cluster.result().allocated == pytest.approx(solve(scenario).allocated)


def test_a_group_limit_changes_live_and_outlasts_a_restart():
    cluster = settled(garage())
    assert cluster.shares == {"c1": 8, "c2": 8, "c3": 12, "c4": 12}
    cluster.send("group/row/set", '{"max": 10}')
    result = cluster.after(1)
    assert cluster.shares == {"c1": 10, "c2": 0, "c3": 15, "c4": 15}
    assert (result.groups["row"].max, result.agents["c2"].bound_by) == (10, "row")
    cluster.edit(garage(unit="A"))
    cluster.restart(cluster.orchestrator_host)
    assert cluster.after(3).groups["row"].max == 10
    cluster.send("group/row/set", "20")
    assert cluster.after(1).groups["row"].allocated == 20


@pytest.mark.parametrize(
    ("topic", "text", "cause"),
    [
        ("group/rov/set", '{"max": 1}', "did you mean 'row'"),
        ("group/row/set", '{"min": 17}', "above max"),
        ("group/row/set", '{"maxx": 1}', "maxx"),
        ("group/row/set", '{"min": 40, "max": 50}', "above its max of 32"),
        ("group/row/set", "{}", "give max"),
        ("agent/c1/set", '{"min": 6.2, "max": 6.8}', "no multiple of the resolution 1"),
    ],
)
def test_a_change_that_makes_no_sense_is_refused(topic, text, cause):
    cluster = settled(garage(resolution=1))
    cluster.send(topic, text)
    assert cluster.after(1).revision == 1
    assert cause in cluster.sent(topic.removesuffix("set") + "reply")[0]["error"]


@pytest.mark.usefixtures("either_method")
def test_a_lower_group_limit_does_not_wait_behind_a_slow_device():
    cluster = settled(garage(grace=30))
    slow = cluster.agents["c4"]
    slow.device_seconds, slow.device_is_steady = 10, True
    cluster.send("total/set", "38")
    cluster.clock.run(0.5)
    cluster.send("group/row/set", '{"max": 13}')
    cluster.clock.run(0.02)
    assert (cluster.shares["c1"], cluster.shares["c2"]) == (6.5, 6.5)
    cluster.send("group/row/set", '{"max": 9}')
    cluster.clock.run(0.02)
    assert cluster.shares["c1"] + cluster.shares["c2"] <= 9


@pytest.mark.slow
@pytest.mark.usefixtures("searching")
def test_a_cut_does_not_wait_for_the_search():
    scenario = sites.charger_site(3).model_copy(update={"grace": 60})
    cluster = settled(scenario, network=Network(delay=0.01))
    total = cluster.result().allocated / 3
    cluster.messages.clear()
    cluster.send("total/set", str(total))
    assert cluster.clock.run(10, until=lambda: sum(cluster.shares.values()) <= total)
    trials = lambda: sum(m.get("body", {}).get("step") == "trial" for m in cluster.sent("link/"))  # noqa: E731
    links = len(scenario.agents) - 1
    assert trials() <= links
    cluster.after(30)
    assert trials() > 3 * links


@pytest.mark.usefixtures("either_method")
def test_nobody_is_stopped_on_the_way_to_a_total_that_all_fit_into():
    agents = [*chargers(1, cost=Fair(weight=4)), *chargers(1, 2)]
    cluster = settled(Scenario(total=24, agents=agents))
    cluster.send("total/set", "17")
    cluster.after(1)
    assert (cluster.moves("c1")[1:], cluster.moves("c2")[1:]) == ([16, 11], [8, 6])


@pytest.mark.usefixtures("either_method")
def test_nobody_is_stopped_by_a_cut_that_overtakes_either():
    agents = [*chargers(1, cost=Fair(weight=4)), *chargers(1, 2)]
    cluster = settled(
        Scenario(
            total=24, grace=30, topology="path", agents=[*agents, Agent(id="x", max=0, cost=Fair())]
        )
    )
    cluster.agents["x"].freeze()
    cluster.send("total/set", "17")
    cluster.clock.run(2)
    assert (cluster.shares["c1"], cluster.moves("c2")[1:]) == (11, [8, 6])


@pytest.mark.usefixtures("either_method")
def test_those_who_run_keep_running_as_the_total_falls():
    cluster = Observed(
        Scenario(total=13, total_is="ceiling", grace=2, resolution=1, agents=chargers(4))
    )
    cluster.orchestrator_host.start()
    for name in ("c3", "c4", "c1", "c2"):
        cluster.agents[name].start()
        cluster.clock.run(4)
    for total in (13, 12, 11, 7):
        cluster.send("total/set", str(total))
        assert cluster.after(1).allocated == total
    assert cluster.moves("c1") == cluster.moves("c2") == [0]


def test_what_is_reserved_for_a_lost_member_comes_off_each_of_its_groups():
    cluster = settled(garage(total=60, on_loss="hold"))
    assert cluster.shares == {"c1": 8, "c2": 8, "c3": 16, "c4": 16}
    cluster.agents["c1"].crash()
    cluster.after(4)
    cluster.send("group/garage/set", "26")
    result = cluster.after(1)
    assert cluster.shares == {"c1": 8, "c2": 8, "c3": 10, "c4": 16}
    assert [group.allocated for group in result.groups.values()] == [26, 16]


@pytest.mark.parametrize("lost", ["c1", "c2", "c3", "c4"])
def test_any_one_loss_needs_no_repair_even_of_a_head(lost):
    cluster = settled(garage())
    cluster.agents[lost].crash()
    result = cluster.after(4)
    assert (result.missing, result.repairs) == ([lost], [])
    sites.assert_within_limits(cluster.scenario, cluster.shares)


@pytest.mark.parametrize("restarts", [False, True])
def test_the_fallback_of_a_removed_agent_that_still_runs_comes_off_its_group(restarts):
    agents = [agent("a1", group="row"), agent("a2", group="row", fallback=4), agent("a3")]
    scenario = Scenario(total=40, grace=2, groups=[Group(id="row", max=12)], agents=agents)
    cluster = settled(scenario)
    cluster.edit(scenario.model_copy(update={"agents": (agents[0], agents[2])}))
    cluster.restart(cluster.orchestrator_host)
    if restarts:
        cluster.restart(cluster.agents["a2"])
    cluster.after(8)
    assert cluster.shares == {"a1": 8, "a2": 4, "a3": 16}


def test_a_graph_that_leaves_a_group_in_pieces_is_repaired():
    agents = [*chargers(1, group="row"), *chargers(1, 2), *chargers(1, 3, group="row")]
    scenario = Scenario(total=30, topology="path", groups=[Group(id="row", max=16)], agents=agents)
    result = settled(scenario).result()
    assert (result.repairs, list(shares_of(result).values())) == ([("c1", "c3")], [8, 14, 8])


def test_a_guest_joins_its_group_and_one_with_an_unknown_group_is_kept_out():
    cluster = settled(garage(total=60))
    for name, group in (("c5", "garage"), ("c6", "garag")):
        cluster.add(name, chargers(1, int(name[1]), group=group)[0]).start()
    result = cluster.after(2)
    assert (result.agents["c5"].share, result.agents["c5"].group) == (8, "garage")
    assert "did you mean 'garage'" in cluster.orchestrator.status.kept_out["c6"]
    assert cluster.shares["c6"] == 0


def test_a_group_whose_minimums_no_longer_fit_makes_the_cluster_short():
    agents = [agent("a", low=6, group="row"), agent("b", low=6, group="row"), agent("c")]
    cluster = settled(Scenario(total=24, groups=[Group(id="row", max=16)], agents=agents))
    cluster.send("group/row/set", "10")
    result = cluster.after(1)
    assert (result.state, result.groups["row"].over) == ("short", True)
    assert cluster.said("is over: 24 of 24; over their max: row")
    assert cluster.shares == {"a": 6, "b": 6, "c": 12}


@pytest.mark.parametrize("resolution", [None, 1])
@pytest.mark.parametrize("high", [0, 5, 5.9, -2])
def test_a_max_below_the_min_switches_an_agent_off_until_it_is_lifted(resolution, high):
    cluster = settled(garage(resolution=resolution))
    cluster.send("agent/c1/set", f'{{"max": {high}}}')
    assert cluster.after(1).agents["c1"][:4] == (0, "off", 6, high)
    assert cluster.shares["c1"] == 0 and sum(cluster.shares.values()) == 40
    cluster.send("agent/c1/set", '{"max": 16}')
    assert cluster.after(1).agents["c1"].share == 8
    full = chargers(1, max=high, cost={"kind": "exponential", "a": 1})
    scenario = Scenario(total=9, resolution=resolution, agents=[*full, agent("x")])
    assert shares_of(solve(scenario)) == {"c1": 0, "x": 9}


@pytest.mark.parametrize("seed", range(6))
def test_any_max_below_the_min_is_solved_as_a_max_of_0(seed):
    def solved(high):
        site = sites.charger_site(seed)
        off = [Agent(**{**dict(each), "max": high}) for each in site.agents[:4]]
        result = solve(Scenario(**{**dict(site), "agents": [*off, *site.agents[4:]]}))
        bound_by = [each.bound_by for each in result.agents.values()]
        return shares_of(result), bound_by, result.cost, result.price, result.gap

    assert solved(5) == solved(0) == solved(-1)


def test_an_agent_that_is_off_makes_no_room_for_a_total():
    with pytest.raises(ValueError, match="they allow 0 to 16"):
        solve(Scenario(total=20, agents=[*chargers(1, max=5), *chargers(1, 2)]))


def test_a_lower_max_binds_at_once_in_whole_steps():
    cluster = settled(garage(resolution=1))
    cluster.agents["c1"].freeze()
    cluster.agents["c4"].post(Change({"max": 9.7}))
    cluster.clock.run(0.001)
    assert cluster.shares["c4"] == 9


def test_fair_beside_money_in_a_live_cluster_is_a_warning():
    cluster = settled(garage())
    cluster.add("g", agent("g")).start()
    assert "some costs are `fair`" in cluster.after(1).warnings[0]


@pytest.mark.usefixtures("either_method")
def test_a_groups_min_gives_way_to_a_lower_total_and_comes_back():
    groups = [Group(id="g", min=2, max=16)]
    cluster = settled(
        Scenario(
            total=20,
            total_is="ceiling",
            groups=groups,
            agents=[*chargers(1, group="g"), *chargers(1, 2, cost=Fair(priority=1))],
        )
    )
    assert cluster.shares == {"c1": 6, "c2": 14}
    cluster.send("total/set", "4")
    result = cluster.after(1)
    assert (result.state, result.allocated, result.groups["g"].under) == ("short", 0, True)
    cluster.send("total/set", "16")
    assert (cluster.after(1).state, cluster.shares) == ("settled", {"c1": 6, "c2": 10})


def test_a_groups_min_gives_way_to_the_fuse_around_it():
    groups = [Group(id="fuse", max=30), Group(id="g", min=12, max=20, group="fuse")]
    cluster = settled(Scenario(total=20, groups=groups, agents=[agent("a", group="g"), agent("b")]))
    cluster.send("group/fuse/set", "5")
    assert (cluster.after(1).state, cluster.shares) == ("short", {"a": 5, "b": 15})


def test_a_group_that_no_longer_binds_is_no_longer_named():
    cheap, dear, other = ({"kind": "polynomial", "c1": c1} for c1 in (1, 100, 5))
    agents = [
        Agent(id="a", max=16, cost=cheap, group="g"),
        *chargers(1, cost=dear, group="g"),
        Agent(id="b", max=30, cost=other),
    ]
    cluster = settled(Scenario(total=30, groups=[Group(id="g", max=10)], agents=agents))
    cluster.send("total/set", "3")
    assert [a.bound_by for a in cluster.after(1).agents.values()] == [None, None, None]


@pytest.mark.parametrize("keep", [False, True])
def test_a_commit_out_of_turn_gives_no_share(keep):
    class Parent:
        def send(self, peer, talk):
            pass

        def gather(self, peers, kind):
            return [Commit(keep) for _ in peers]
            yield

    bidder = Bidder(agent("a", low=5), 0, 0.0, Steps())
    branch = TreeNode([bidder], (), 0, [], Parent(), Limits(10, {}), Steps())
    with pytest.raises(ValueError, match="the parent"):
        next(branch.follow("parent"))


def five_behind_a_fuse(*others, **more):
    agents = [*chargers(5, group="row"), *others]
    groups = [Group(id="row", max=22), Group(id="yard", max=40)]
    site = {"total_is": "ceiling", "resolution": 1, "grace": 30, **more}
    return settled(
        Scenario(total=80, groups=groups, agents=agents, **site), network=Network(delay=0.004)
    )


@pytest.mark.parametrize("topology", ["star", "path"])
@pytest.mark.parametrize("pause", [0.001, 0.01, 0.03, 0.06, 0.1, 1])
@pytest.mark.parametrize(
    ("topic", "cut"), [("total/set", "95"), ("total/set", "38"), ("group/yard/set", "16")]
)
@pytest.mark.usefixtures("either_method")
def test_a_cut_that_does_not_bind_moves_nobody(topic, cut, pause, topology):
    cluster = five_behind_a_fuse(*chargers(1, 6, group="yard"), topology=topology)
    assert sorted(cluster.shares.values()) == [0, 0, 7, 7, 8, 16]
    since = cluster.clock.now
    cluster.send("total/set", "96")
    cluster.clock.run(pause)
    cluster.send(topic, cut)
    cluster.after(5)
    assert [cluster.moves(name, since) for name in cluster.shares] == [[]] * 6


@pytest.mark.parametrize("pause", [0.001, 0.01, 0.03, 0.06, 0.1, 1])
@pytest.mark.parametrize(("topic", "cut"), [("total/set", "37"), ("group/yard/set", "15")])
@pytest.mark.usefixtures("either_method")
def test_a_cut_binds_at_once_and_moves_no_group_that_still_fits(topic, cut, pause):
    cluster = five_behind_a_fuse(*chargers(1, 6, group="yard"), topology="star")
    since = cluster.clock.now
    cluster.send("total/set", "96")
    cluster.clock.run(pause)
    cluster.send(topic, cut)
    cluster.clock.run(0.04)  # a few hops, and far less than a search takes
    assert cluster.shares["c6"] == 15
    cluster.after(5)
    assert [cluster.moves(f"c{k}", since) for k in range(1, 6)] == [[]] * 5


@pytest.mark.parametrize(("scenario", "shares"), sites.AWAY_FROM_ZERO)
def test_priority_orders_the_moves_away_from_zero(scenario, shares):
    assert list(settled(scenario).shares.values()) == shares


def test_batteries_follow_a_total_through_zero_and_never_charge_each_other():
    cluster = settled(Scenario(total=1000, agents=sites.batteries(1, 0)))
    for total in (-1000, -7000, 0, 7000):
        cluster.send("total/set", str(total))
        assert cluster.after(1).allocated == total
    assert cluster.moves("b0")[1:] == [1000, -1000, -5000, 0, 5000]
    assert cluster.moves("b1")[1:] == [-2000, 0, 2000]


def test_all_fill_a_priority_from_its_min_unless_all_can_count_from_zero(monkeypatch):
    monkeypatch.setattr(abilities, "JOINT", tuple(set(abilities.JOINT) - {abilities.SIGNED}))
    cluster = settled(Scenario(total=1000, agents=sites.batteries(1, 0)))
    assert cluster.shares == {"b0": 5000, "b1": -4000}


@pytest.mark.usefixtures("either_method")
def test_a_far_max_that_is_set_live_moves_nobody():
    cluster = settled(Scenario(total=30, total_is="ceiling", agents=chargers(3)))
    cluster.send("agent/c1/set", '{"max": 1e13}')
    assert cluster.after(1).agents["c1"].max == 1e13
    assert [cluster.moves(name)[1:] for name in cluster.shares] == [[10]] * 3


def test_a_far_min_that_is_set_live_serves_a_total_beyond_the_first_floor():
    cluster = settled(Scenario(total=10.3, agents=sites.batteries(1, 0)))
    cluster.send("agent/b0/set", '{"min": -1e15}')
    assert shares_of(cluster.after(1)) == {"b0": 10.3, "b1": 0}
    for total in (-7.7, -3e9):
        cluster.send("total/set", str(total))
        assert shares_of(cluster.after(1)) == {"b0": total, "b1": 0}


@pytest.mark.parametrize("seeds", [range(16), pytest.param(range(16, 500), marks=pytest.mark.soak)])
def test_limits_that_cannot_bind_change_no_answer(seeds):
    pairs = list(sites.far_sites(seeds))
    assert len(pairs) > len(seeds) / 2
    for far, near in pairs:
        assert sites.fault_in(near, settled(far).result()) is None, far


def test_a_cut_does_not_stop_at_a_groups_min():
    agents = [agent("a", group="g"), agent("b")]
    groups = [{"id": "g", "min": 10, "max": 16}]
    cluster = settled(Scenario(total=24, grace=30, groups=groups, agents=agents))
    cluster.agents["b"].device_seconds, cluster.agents["b"].device_is_steady = 10, True
    cluster.send("total/set", "22")  # its plan waits for b
    cluster.clock.run(0.1)
    cluster.send("total/set", "4")
    cluster.clock.run(0.1)
    assert cluster.shares["a"] <= 4
