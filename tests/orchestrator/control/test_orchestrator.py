"""Members, totals and memory, in the simulator, which checks for overshoot throughout."""

import pytest

from apportion import Scenario
from apportion.protocol.machine import Leave
from apportion_orchestrator.control.orchestrator import Orchestrator
from apportion_orchestrator.simulator.hosts import Host
from tests.simulated import Observed, agent, equals, settled


def test_a_late_agent_is_missing_and_then_gets_its_third():
    cluster = Observed(equals(3, 35, low=6))
    cluster.orchestrator_host.start()
    cluster.agents["a1"].start()
    cluster.agents["a2"].start()
    cluster.clock.run(1)
    status = cluster.orchestrator.status
    assert (status.state, status.missing) == ("waiting", ["a3"])
    result = cluster.after(3)
    assert (result.state, result.missing, result.shortfall) == ("short", ["a3"], 3)
    cluster.agents["a3"].start()
    assert cluster.after(1).state == "settled"
    assert list(cluster.shares.values()) == pytest.approx([35 / 3] * 3)


def test_the_orchestrator_never_sees_a_link_or_gives_a_member_a_share():
    cluster = settled(equals(3, 30))
    assert not any(topic.startswith("link") for topic in cluster.orchestrator.subscriptions)
    assert [cluster.sent(f"agent/a{k}/share") for k in (1, 2, 3)] == [[0, 10]] * 3


def test_a_burst_of_totals_settles_on_the_last_in_few_plans():
    cluster = settled(equals(4, 10))
    for total in range(11, 61):
        cluster.send("total/set", str(total))
    result = cluster.after(1)
    assert (result.total, result.allocated, result.revision) == (60, 60, 3)


@pytest.mark.slow
def test_a_stream_of_totals_starves_nobody():
    cluster = settled(equals(12, 10, topology="path"))
    cluster.messages.clear()
    for step in range(1000):
        cluster.send("total/set", str(10 + step / 10))
        cluster.clock.run(0.001)
    assert len(cluster.sent("agent/a12/share")) > 20


@pytest.mark.parametrize("text", ["nan", "inf", "1e99", "12 kW", '{"total": "3"}'])
def test_a_bad_total_is_refused(text):
    cluster = settled(equals(2, 10))
    cluster.send("total/set", text)
    assert cluster.after(1).total == 10
    assert [reply["ok"] for reply in cluster.sent("total/reply")] == [False]


def test_a_lost_agent_in_a_path_is_bridged_and_the_plan_says_so():
    cluster = settled(equals(3, 12, topology="path"))
    cluster.agents["a2"].isolate()
    cluster.clock.run(1.9)
    assert cluster.orchestrator.status.silent == ["a2"]
    assert cluster.orchestrator.status.state == "waiting"
    result = cluster.after(12)
    assert (result.missing, result.repairs) == (["a2"], [("a1", "a3")])
    assert cluster.shares == {"a1": 6, "a2": 0, "a3": 6}
    cluster.agents["a2"].cable.open()
    assert cluster.after(4).repairs == []
    assert cluster.shares == {"a1": 4, "a2": 4, "a3": 4}


def test_under_hold_the_others_split_the_rest_even_after_everything_restarts():
    cluster = settled(equals(3, 12, on_loss="hold"))
    cluster.agents["a1"].crash()
    cluster.after(4)
    cluster.broker.stop()
    cluster.restart(cluster.orchestrator_host, disk=True)
    cluster.broker.start({})
    cluster.clock.run(2)
    cluster.send("total/set", "20")
    result = cluster.after(6)
    assert (result.reserved, result.allocated) == ({"a1": 4}, 20)
    assert cluster.shares == {"a1": 4, "a2": 8, "a3": 8}


def test_the_orchestrators_own_freeze_loses_nobody():
    cluster = settled(equals(3, 12))
    cluster.orchestrator_host.freeze()
    cluster.clock.run(30)
    cluster.messages.clear()
    cluster.orchestrator_host.thaw()
    assert cluster.after(5).missing == []
    assert cluster.sent("agent/a1/share") == []


def test_a_guest_joins_with_a_cost_that_never_leaves_it_and_is_forgotten_when_it_goes():
    cluster = settled(equals(2, 12, topology={"edges": [["a1", "a2"]]}))
    guest = cluster.add("Kessel Süd", agent("Kessel Süd", c2=0.512345))
    guest.start()
    assert list(cluster.after(1).agents) == ["a1", "a2", "Kessel Süd"]
    assert not any(b"0.512345" in message.payload for message in cluster.messages)
    guest.post(Leave())
    result = cluster.after(0.2)
    assert (list(result.agents), result.missing) == (["a1", "a2"], [])


@pytest.mark.parametrize("kept", ["broker", "disks"])
def test_live_changes_outlast_a_restart_of_everything_else(kept):
    cluster = settled(equals(2, 10))
    cluster.send("total/set", "7", retain=True)
    cluster.after(1)
    cluster.send("total/set", "20")
    cluster.send("agent/a1/set", '{"max": 6}')
    cluster.after(1)
    cluster.broker.stop()
    for host in (cluster.orchestrator_host, *cluster.agents.values()):
        host.crash()
        host.disk = host.disk if kept == "disks" else None
    cluster.broker.start(cluster.broker.retained if kept == "broker" else {})
    cluster.start()
    cluster.after(5)
    assert cluster.shares == {"a1": 6, "a2": 14}


def test_an_edited_scenario_may_dismiss_an_agent():
    cluster = settled(equals(3, 12))
    cluster.send("total/set", "20")
    cluster.send("agent/a1/set", '{"max": 2}')
    cluster.after(1)
    cluster.edit(equals(2, 14))
    cluster.restart(cluster.orchestrator_host, disk=False)
    assert cluster.after(2).missing == []
    assert cluster.shares == {"a1": 2, "a2": 12, "a3": 0}


def test_an_orchestrator_with_no_roster_waits_for_guests_it_cannot_know():
    cluster = settled(equals(1, 12))
    cluster.add("g", agent("g")).start()
    cluster.after(1)
    cluster.agents["g"].isolate()
    cluster.broker.stop()
    cluster.broker.start({})
    cluster.restart(cluster.orchestrator_host, disk=False)
    cluster.after(9)
    assert cluster.shares == {"a1": 12, "g": 0}


def test_a_second_orchestrator_stops_and_the_first_goes_on():
    cluster = settled(equals(2, 10))
    twin = Host("twin", cluster.clock, cluster.broker, cluster.rng)
    twin.boot(Orchestrator(equals(2, 30), cluster.incarnation()))
    result = cluster.after(5)
    assert "another orchestrator is already running" in twin.error
    assert (result.revision, result.total) == (1, 10)


def test_a_cluster_may_consist_of_guests_alone():
    cluster = Observed(Scenario(total=8, agents=[]))
    cluster.start()
    cluster.clock.run(1)
    assert cluster.orchestrator.status.state == "waiting"
    for name in "xy":
        cluster.add(name, agent(name)).start()
    cluster.after(1)
    assert cluster.shares == {"x": 4, "y": 4}


@pytest.mark.parametrize("count", [1, 3])
def test_nodes_that_all_restart_at_once_settle_though_they_have_lost_count(count):
    cluster = settled(equals(count, 10))
    for high in (15, 14, 13):
        cluster.send("agent/a1/set", f'{{"max": {high}}}')
        before = cluster.after(1).revision
    for host in cluster.agents.values():
        host.crash()
    for host in cluster.agents.values():
        host.start()
    assert cluster.after(3).revision > before
