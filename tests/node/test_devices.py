"""Devices that are slow or broken, and what the others do meanwhile."""

import pytest

from apportion import Agent, Custom, Scenario
from apportion.protocol.machine import Change, Leave
from apportion_orchestrator.simulator.broker import Network
from tests.simulated import agent, equals, settled, with_own_costs


def slow(host, seconds):
    host.device_seconds, host.device_is_steady = seconds, True


@pytest.mark.parametrize("laggard", ["a1", "a2"])
@pytest.mark.parametrize("seconds", [8, 25])
def test_a_cut_does_not_wait_behind_a_slow_device(laggard, seconds):
    cluster = settled(equals(2, 40, high=40, grace=5))
    slow(cluster.agents[laggard], seconds)
    quick = "a2" if laggard == "a1" else "a1"
    cluster.send("total/set", "38")
    cluster.clock.run(0.5)
    assert cluster.shares[quick] == 19
    cluster.send("total/set", "10")
    cluster.clock.run(0.01)
    assert cluster.shares[quick] == 5
    assert cluster.result().state == "negotiating"
    cluster.after(3 * seconds)
    assert cluster.shares == {"a1": 5, "a2": 5}


def test_a_cut_that_is_lost_on_a_link_comes_again():
    cluster = settled(equals(3, 30, grace=30, topology="path"))
    slow(cluster.agents["a2"], 20)
    cluster.send("total/set", "27")
    cluster.clock.run(0.1)
    cluster.broker.network.loss = 1.0
    cluster.send("total/set", "9")
    cluster.clock.run(0.1)
    assert cluster.shares["a1"] == 9
    cluster.broker.network.loss = 0.0
    cluster.clock.run(1)
    assert (cluster.shares["a1"], cluster.shares["a3"]) == (3, 3)


def test_a_cut_does_not_wait_for_a_silent_agent_to_be_given_up():
    cluster = settled(equals(3, 30, grace=30, topology="path"))
    cluster.agents["a3"].freeze()
    cluster.send("total/set", "9")
    cluster.clock.run(1)
    assert cluster.shares == {"a1": 3, "a2": 3, "a3": 10}


def test_a_cut_does_not_wait_for_a_new_orchestrator_to_hear_everybody():
    cluster = settled(equals(3, 30, grace=30, topology="path"))
    cluster.agents["a3"].freeze()
    cluster.restart(cluster.orchestrator_host)
    cluster.clock.run(2)
    cluster.send("total/set", "9")
    cluster.clock.run(0.1)
    assert cluster.shares == {"a1": 3, "a2": 3, "a3": 10}


def test_a_stream_of_cuts_starves_neither_cuts_nor_raises():
    cluster = settled(equals(6, 60, high=60, topology="path"), network=Network(delay=0.005))
    for host in cluster.agents.values():
        slow(host, 0.1)
    cluster.agents["a6"].post(Change({"cost": {"kind": "polynomial", "c2": 0.05}}))
    for step in range(600):
        total = 60 - step / 30
        cluster.send("total/set", str(total))
        cluster.clock.run(0.005)
        assert sum(cluster.shares.values()) < total + 2
    assert cluster.shares["a6"] > 30
    assert cluster.after(2).allocated == pytest.approx(total)


def test_the_others_cover_for_a_device_that_cannot_lower_until_it_moves():
    cluster = settled(equals(3, 30))
    cluster.agents["a1"].device_works = False
    cluster.send("total/set", "18")
    cluster.clock.run(1.9)
    assert cluster.shares == {"a1": 10, "a2": 6, "a3": 6}
    assert cluster.orchestrator.status.state == "negotiating"
    result = cluster.after(0.2)
    assert cluster.shares == {"a1": 10, "a2": 4, "a3": 4}
    assert (result.stuck, result.allocated, result.cost) == (["a1"], 18, 132)
    assert cluster.orchestrator.status.stuck == ["a1"]
    cluster.send("total/set", "8")
    result = cluster.after(0.1)
    assert (result.state, result.shortfall) == ("short", -2)
    cluster.send("total/set", "18")
    cluster.agents["a1"].device_works = True
    assert cluster.after(1.1).stuck == []
    assert cluster.shares == {"a1": 6, "a2": 6, "a3": 6}


def test_nobody_takes_what_a_broken_device_holds_above_its_new_max():
    cluster = settled(equals(2, 10))
    cluster.agents["a1"].device_works = False
    cluster.send("agent/a1/set", '{"max": 1}')
    assert cluster.after(20).stuck == ["a1"]
    assert cluster.shares == {"a1": 5, "a2": 5}
    cluster.agents["a1"].device_works = True
    cluster.after(3)
    assert cluster.shares == {"a1": 1, "a2": 9}


def test_a_raise_that_failed_is_not_made_up_for_after_a_cut():
    cluster = settled(equals(2, 4))
    cluster.agents["a1"].device_works = False
    cluster.send("total/set", "30")
    assert cluster.after(3).stuck == ["a1"]
    cluster.send("total/set", "4")
    cluster.after(1)
    cluster.agents["a1"].device_works = True
    cluster.after(3)
    assert max(cluster.moves("a1")) == 2


@pytest.mark.parametrize("ending", ["crashes", "leaves", "is dismissed"])
def test_what_a_stuck_device_holds_stays_reserved_when_its_node(ending):
    cluster = settled(equals(3, 30))
    host = cluster.agents["a3"]
    host.device_works = False
    cluster.send("total/set", "24")
    cluster.after(3)
    if ending == "is dismissed":
        cluster.edit(equals(2, 30))
    else:
        host.crash() if ending == "crashes" else host.post(Leave())
    cluster.clock.run(8)
    cluster.restart(cluster.orchestrator_host)
    assert cluster.after(8).reserved == {"a3": 10}
    assert cluster.shares == {"a1": 7, "a2": 7, "a3": 10}


def test_a_device_that_is_always_slower_than_grace_still_comes_to_rest():
    cluster = settled(Scenario(total=10, grace=1, agents=[agent("a"), agent("b")]))
    slow(cluster.agents["a"], 3)
    for total in (30, 8):
        cluster.send("total/set", str(total))
        assert cluster.after(10).stuck == []
    assert cluster.moves("a") == [0, 5, 15, 4]


def test_a_cut_that_needs_probes_does_not_wait_for_a_silent_agent():
    cost = Custom(cost=lambda w: w * w, derivative=lambda w: 2 * w)
    agents = [Agent(id=f"a{k}", max=16, cost=cost) for k in (1, 2, 3)]
    cluster = with_own_costs(Scenario(total=30, grace=30, topology="path", agents=agents), 0, None)
    cluster.agents["a3"].freeze()
    cluster.send("total/set", "9")
    cluster.clock.run(1)
    assert cluster.shares == pytest.approx({"a1": 3, "a2": 3, "a3": 10})


def test_a_cut_does_not_wait_for_a_new_layout_that_has_a_silent_agent_in_it():
    cluster = settled(equals(5, 50, grace=30, topology="star"))
    cluster.agents["a5"].freeze()
    cluster.agents["a4"].post(Leave())
    cluster.clock.run(1)
    cluster.send("total/set", "10")
    cluster.clock.run(0.1)  # nor for the roll call
    assert cluster.shares == {"a1": 2, "a2": 2, "a3": 2, "a4": 0, "a5": 10}


def test_a_device_that_recovers_gets_its_cut_though_another_is_slow():
    cluster = settled(equals(3, 30, grace=30))
    cluster.agents["a1"].device_works = False
    cluster.send("total/set", "27")
    assert cluster.after(31).stuck == ["a1"]
    slow(cluster.agents["a2"], 25)
    cluster.send("total/set", "12")
    cluster.clock.run(0.5)
    cluster.agents["a1"].device_works = True
    cluster.clock.run(1.5)
    assert cluster.shares["a1"] == 4
