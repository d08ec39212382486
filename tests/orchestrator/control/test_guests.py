"""Agents that the scenario does not list: they come and go, and leave nothing behind."""

import json

import pytest

from apportion.protocol.machine import Leave, Publish
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.simulator.hosts import Host
from tests.simulated import agent, equals, objects_in, settled


def visit(cluster, name, **fields):
    guest = cluster.add(name, agent(name, **fields))
    guest.start()
    assert name in cluster.after(0.2).agents
    return guest


def forget(cluster, name):
    cluster.messages.clear()
    cluster.send("guests/set", json.dumps({"forget": name}))
    cluster.after(0.1)
    return cluster.sent("guests/reply")[0]["error"]


def test_a_crashed_guest_is_reserved_until_it_is_forgotten():
    cluster = settled(equals(2, 12, on_loss="hold"))
    before = set(cluster.broker.retained)
    guest = visit(cluster, "g")
    cluster.send("agent/g/set", '{"max": 9}')
    assert "is not missing" in forget(cluster, "g")
    guest.crash()
    assert cluster.after(30).reserved == {"g": 4}
    assert "did you mean 'g'" in forget(cluster, "gg")
    assert "remove it from the scenario" in forget(cluster, "a1")
    assert forget(cluster, "g") is None
    cluster.after(2)
    cluster.restart(cluster.orchestrator_host)
    assert cluster.after(5).missing == []
    assert (cluster.shares["a1"], cluster.shares["a2"]) == (6, 6)
    assert [topic for topic in cluster.broker.retained.keys() - before if "/g/" in topic] == []


@pytest.mark.parametrize("visits", [30, pytest.param(1000, marks=pytest.mark.slow)])
def test_visits_leave_nothing_on_the_broker_or_in_those_who_stay(visits):
    cluster = settled(equals(2, 12, replicator={"rounds": 0}))
    watcher = Watcher("w", traces=True)
    Host("watcher", cluster.clock, cluster.broker, cluster.rng).boot(watcher)
    parts = [watcher, cluster.orchestrator, *(host.machine for host in cluster.agents.values())]
    sizes = []
    for number in range(visits):
        visit(cluster, f"g{number}").post(Leave())
        cluster.after(0.1)
        if number + 1 in (10, visits):
            cluster.after(6)
            sizes.append((len(cluster.broker.retained), objects_in(parts)))
    assert sizes[1][0] == sizes[0][0]
    assert sizes[1][1] <= sizes[0][1] + 10


def test_a_guest_that_left_while_the_orchestrator_was_down_is_cleared_too():
    cluster = settled(equals(2, 12))
    guest = visit(cluster, "g")
    cluster.orchestrator_host.crash()
    guest.post(Leave())
    cluster.clock.run(1)
    cluster.orchestrator_host.start()
    assert cluster.after(6).missing == []
    assert [topic for topic in cluster.broker.retained if "/g/" in topic] == []


def test_a_guest_whose_topics_were_cleared_under_it_publishes_them_again():
    cluster = settled(equals(2, 12))
    visit(cluster, "g")
    for leaf in ("share", "report", "presence"):
        cluster.broker.publish(Publish(f"agent/g/{leaf}", b"", retain=True))
    cluster.after(1)
    assert cluster.broker.retained["agent/g/share"] == b"4.0"
    assert json.loads(cluster.broker.retained["agent/g/presence"])["state"] == "online"


def test_a_node_with_an_unknown_id_and_the_status_both_say_what_is_wrong():
    cluster = settled(equals(2, 12))
    stranger = cluster.add("a11")
    stranger.start()
    assert list(cluster.after(1).agents) == ["a1", "a2"]
    why = cluster.orchestrator.status.kept_out["a11"]
    assert why.startswith("the scenario has no agent with this id; did you mean 'a1'?")
    assert cluster.said(f"a11: waiting: {why}")
    stranger.crash()
    cluster.after(10)
    assert cluster.orchestrator.status.kept_out == {}
    assert [topic for topic in cluster.broker.retained if "/a11/" in topic] == []
