"""Changes that start from the tables that stand, and every way of falling back from that."""

import pytest

from apportion import Agent, Group, Scenario, solve
from apportion.protocol.machine import Change, Leave
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.simulator.broker import Network
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.views.text import format_result
from tests import sites
from tests.simulated import agent, equals, settled
from tests.sites import chargers, shares_of


def varied(count, **settings):
    agents = [agent(f"a{k + 1}", 1, 10 + k % 7, c2=1 + k % 5) for k in range(count)]
    return Scenario(**{"total": 5 * count, "grace": 5, "agents": agents, **settings})


def steps(cluster):
    """The kind of each link message since the messages were last cleared."""
    return [m["body"]["step"] if "body" in m else m["type"] for m in cluster.sent("link/")]


def change(cluster, topic, text, seconds=1):
    cluster.messages.clear()
    cluster.send(topic, text)
    return cluster.after(seconds)


def assert_as_solve(cluster, result, scenario=None):
    best = solve(scenario or cluster.scenario, total=result.total)
    assert cluster.shares == pytest.approx(shares_of(best), rel=1e-9)
    assert (result.cost, result.price) == pytest.approx((best.cost, best.price), rel=1e-9)


@pytest.mark.parametrize("topology", ["auto", "ring", "grid"])
def test_a_new_total_is_one_message_to_each_agent_and_one_back(topology):
    cluster = settled(varied(30, topology=topology))
    for total in (170, 120, 121, 60):
        began = cluster.clock.now
        result = change(cluster, "total/set", str(total))
        assert sorted(steps(cluster)) == ["cut"] * 29 + ["tally"] * 29
        assert_as_solve(cluster, result)
        # Each message takes a millisecond: the request, the plan, the cuts, and a raise's receipt.
        last = max(host.moves[-1][0] for host in cluster.agents.values())
        radius = cluster.orchestrator.monitor.plan.radius
        assert last - began < (radius + 2.6) * 0.001
        assert result.stats.hops == 2 * radius


def test_a_site_with_groups_takes_the_same_pass():
    agents = [Agent(**{**dict(a), "group": f"g{k % 3}"}) for k, a in enumerate(varied(12).agents)]
    groups = [Group(id="g0", max=40), Group(id="g1", max=15, group="g0"), Group(id="g2", max=50)]
    cluster = settled(Scenario(total=50, groups=groups, agents=agents))
    for total in (80, 20):
        result = change(cluster, "total/set", str(total))
        assert sorted(steps(cluster)) == ["marks"] * 11 + ["tally"] * 11
        assert_as_solve(cluster, result)


@pytest.mark.parametrize("resolution", [None, 1])
@pytest.mark.usefixtures("searching")
def test_chargers_take_one_pass_while_nobody_would_switch(resolution):
    scenario = Scenario(total=30, total_is="ceiling", resolution=resolution, agents=chargers(3))
    cluster = settled(scenario)
    for total in (31, 29):
        result = change(cluster, "total/set", str(total))
        assert sorted(steps(cluster)) == ["marks"] * 2 + ["tally"] * 2
        assert (result.allocated, result.gap) == (total, 0)
    for total in (11, 19, 3):
        result = change(cluster, "total/set", str(total))
        assert "trial" in steps(cluster)
        assert result.cost == pytest.approx(solve(scenario, total=total).cost)


@pytest.mark.usefixtures("either_method")
def test_a_cut_reaches_a_site_that_must_search_in_one_pass():
    cluster = settled(sites.charger_site(3), network=Network(delay=0.01))
    total, began = cluster.result().allocated / 4, cluster.clock.now
    cluster.send("total/set", str(total))
    assert cluster.clock.run(10, until=lambda: sum(cluster.shares.values()) <= total)
    assert cluster.clock.now - began < (cluster.orchestrator.monitor.plan.radius + 1.6) * 0.01


@pytest.mark.usefixtures("searching")
def test_a_search_after_a_pass_greets_each_neighbour_at_most_once():
    cluster = settled(Scenario(total=200, topology="path", agents=chargers(20)))
    change(cluster, "total/set", "121")
    change(cluster, "total/set", "100")
    hellos = [m.topic for m in cluster.messages if b'"hello"' in m.payload]
    assert len(hellos) == len(set(hellos)) > 0


def test_one_agents_change_sends_tables_only_along_its_path():
    cluster = settled(varied(31, topology="path"))
    result = change(cluster, "agent/a11/set", '{"max": 1.5}')
    assert (
        sorted(steps(cluster)) == ["cut"] * 30 + ["table"] * 5 + ["tally"] * 30 + ["verdict"] * 30
    )
    agents = [
        a.model_copy(update={"max": 1.5}) if a.id == "a11" else a for a in cluster.scenario.agents
    ]
    changed = cluster.scenario.model_copy(update={"agents": tuple(agents)})
    assert_as_solve(cluster, result, changed)
    assert_as_solve(cluster, change(cluster, "total/set", "190"), changed)
    assert "table" not in steps(cluster)


def test_changes_whose_paths_meet_take_the_full_route_at_once():
    cluster = settled(equals(7, 42, topology="path"))
    cluster.messages.clear()
    cluster.agents["a1"].post(Change({"max": 1}))
    cluster.agents["a5"].post(Change({"max": 1}))
    cluster.after(0.05)
    assert list(cluster.shares.values()) == [1, 8, 8, 8, 1, 8, 8]
    assert "replicator" not in steps(cluster)
    assert not cluster.said("failed")


@pytest.mark.parametrize(
    "doubt", ["an unfinished hand-over", "a restart", "a lapse", "a change", "a trim"]
)
def test_a_new_total_takes_the_full_route_after(doubt):
    cluster = settled(equals(3, 30, grace=20, topology="path"))
    host = cluster.agents["a3"]
    if doubt == "an unfinished hand-over":
        host.device_seconds, host.device_is_steady = 8, True
        cluster.send("agent/a3/set", '{"cost": {"kind": "polynomial", "c2": 2}}')
        cluster.clock.run(0.1)
    elif doubt == "a restart":
        cluster.restart(host, pause=0)
    elif doubt == "a lapse":
        host.machine.presence.lease = cluster.clock.now
    elif doubt == "a change":
        host.post(Change({"max": 9}))
    else:
        host.device_seconds, host.device_is_steady = 1, True
        for total in ("27", "6"):
            cluster.send("total/set", total)
            cluster.clock.run(0.1)
    result = change(cluster, "total/set", "24", seconds=20)
    assert "verdict" in steps(cluster)
    assert result.allocated == sum(cluster.shares.values()) == 24


def test_joins_and_leaves_go_without_the_replicator():
    cluster = settled(equals(4, 20))
    assert "replicator" in steps(cluster)
    cluster.messages.clear()
    guest = cluster.add("g", agent("g"))
    guest.start()
    assert cluster.after(1).agents["g"].share == 4
    guest.post(Leave())
    cluster.after(1)
    assert "replicator" not in steps(cluster)


def test_a_scenario_with_a_replicator_section_runs_it_on_every_revision():
    cluster = settled(equals(4, 20, replicator={"rounds": 10}))
    for topic, text in (("total/set", "24"), ("agent/a1/set", '{"max": 2}')):
        change(cluster, topic, text)
        assert {"replicator", "table", "verdict"} <= set(steps(cluster))


def test_the_replicator_and_its_curves_stay_and_say_which_revision_they_are_from():
    cluster = settled(equals(4, 20))
    first = cluster.result().replicator
    assert first.reason == "its equilibrium is within the limits, and agrees with the optimum"
    cluster.add("g", agent("g")).start()
    cluster.after(1)
    result = change(cluster, "total/set", "30")
    assert (result.revision, result.replicator) == (3, first)
    assert "in revision 1, cost 100 after" in format_result(result)
    watcher = Watcher("w", traces=True)
    cluster.orchestrator_host.crash()
    Host("watcher", cluster.clock, cluster.broker, cluster.rng).boot(watcher)
    cluster.clock.run(3)
    assert watcher.result().replicator == first
    assert (watcher.curves.revision, watcher.curves.names) == (1, ["a1", "a2", "a3", "a4"])


@pytest.mark.parametrize(
    ("high", "rounds", "reason"),
    [
        (9, 100, "the max of a binds, so consensus moved its equilibrium"),
        (16, 1, "it had not converged in its rounds, and consensus went on to the optimum"),
    ],
)
def test_the_replicators_line_says_what_the_paper_says(high, rounds, reason):
    agents = [agent("a", high=high), agent("b", c2=3)]
    scenario = Scenario(total=16, replicator={"rounds": rounds}, agents=agents)
    assert settled(scenario).result().replicator.reason == reason


def test_the_root_keeps_a_table_that_is_too_long_to_send(monkeypatch):
    monkeypatch.setattr("apportion.optimum.curves.supply.MAX_ROWS", 6)
    agents = [agent(f"a{k}", c2=1 + k) for k in range(8)]
    cluster = settled(Scenario(total=30, agents=agents, topology="star"))
    cluster.messages.clear()
    cluster.send("total/set", "28")
    assert cluster.after(1).allocated == pytest.approx(28)
    assert len(cluster.sent("link/")) == 2 * (len(agents) - 1)
