"""A node's own decisions: its limits, its device, its fallback, and what it will not listen to."""

import json
import random

import pytest

from apportion import Scenario
from apportion.protocol.machine import Change, Leave
from apportion.protocol.wire.codec import MAX_MESSAGE_BYTES
from apportion_orchestrator.simulator.parts import OrchestratorHost
from tests.simulated import Observed, agent, equals, settled


def test_a_tightened_max_binds_at_once_and_for_good():
    cluster = settled(equals(3, 30))
    cluster.agents["a2"].freeze()
    cluster.messages.clear()
    cluster.send("agent/a1/set", '{"max": 4}')
    cluster.clock.run(0.01)
    assert cluster.shares == pytest.approx({"a1": 4, "a2": 10, "a3": 10})
    cluster.agents["a2"].thaw()
    cluster.send("total/set", "36")
    assert [a.share for a in cluster.after(1).agents.values()] == [4, 16, 16]
    assert max(cluster.sent("agent/a1/share")) == 4


def test_the_topics_and_the_status_carry_short_decimals():
    cluster = settled(
        Scenario(total=24, agents=[agent("a", high=30, c2=0.3), agent("b", high=30, c2=0.1)])
    )
    assert [cluster.broker.retained[f"agent/{name}/share"] for name in "ab"] == [b"6.0", b"18.0"]
    status = cluster.orchestrator.status
    assert (status.allocated, status.price, status.cost) == (24, 3.6, 43.2)


def test_a_raised_min_waits_for_the_others_to_lower_but_not_for_ever():
    cluster = settled(equals(2, 10))
    cluster.orchestrator_host.crash()
    cluster.agents["a2"].freeze()
    cluster.send("agent/a1/set", '{"min": 8}')
    cluster.clock.run(1.9)
    assert cluster.shares == {"a1": 5, "a2": 5}
    cluster.clock.run(0.2)
    assert cluster.shares == {"a1": 0, "a2": 5}
    cluster.agents["a2"].thaw()
    cluster.orchestrator_host.start()
    cluster.after(3)
    assert cluster.shares == pytest.approx({"a1": 8, "a2": 2})


@pytest.mark.parametrize(
    ("request_text", "cause"),
    [
        ('{"min": 20}', "above max"),
        ('{"max": true}', "max"),
        ('{"max": NaN}', "max"),
        ('{"maxx": 3}', "did you mean"),
        ('{"cost": {"kind": "polynomial", "c2": -1}}', "not convex"),
        ("{}", "at least one"),
        ("four", "JSON"),
    ],
)
def test_a_refused_change_is_answered_and_changes_nothing(request_text, cause):
    cluster = settled(equals(2, 10))
    cluster.send("agent/a1/set", request_text)
    assert cluster.after(1).revision == 1
    [reply] = cluster.sent("agent/a1/reply")
    assert not reply["ok"]
    assert cause in reply["error"]


def test_changes_and_restarts_need_no_orchestrator():
    cluster = settled(equals(4, 20, topology="path"))
    cluster.orchestrator_host.crash()
    for limit in (4, 3, 2):
        cluster.agents["a1"].post(Change({"max": limit}))
        cluster.clock.run(1)
    cluster.agents["a3"].crash()
    cluster.clock.run(0.1)
    cluster.agents["a3"].start()
    cluster.clock.run(60)
    assert list(cluster.shares.values()) == pytest.approx([2, 6, 6, 6])


def test_a_stream_of_changes_at_nodes_starves_nobody():
    cluster = settled(equals(8, 40, topology="path"))
    cluster.messages.clear()
    for step in range(1000):
        cluster.agents[f"a{1 + step % 2}"].post(Change({"max": 4 - step / 500}))
        cluster.clock.run(0.001)
    assert len(cluster.sent("agent/a8/share")) > 20
    assert cluster.after(1).agents["a2"].share == 4 - 999 / 500


@pytest.mark.parametrize(("policy", "kept"), [("redistribute", 1), ("hold", 5)])
def test_without_a_broker_the_policy_decides_after_grace(policy, kept):
    agents = [agent("a", fallback=1), agent("b")]
    cluster = settled(Scenario(total=10, grace=2, on_loss=policy, agents=agents))
    cluster.broker.stop()
    cluster.clock.run(1.4)
    assert cluster.shares["a"] == 5
    cluster.clock.run(0.61)
    assert cluster.shares["a"] == kept
    cluster.broker.start({})
    cluster.after(6)
    assert cluster.shares == {"a": 5, "b": 5}


def test_a_second_node_stops_and_the_first_is_not_disturbed():
    cluster = settled(equals(2, 10))
    twin = cluster.twin_of("a1")
    twin.start()
    assert cluster.after(10).revision == 1
    assert "another node is already running as a1" in twin.error
    assert cluster.agents["a1"].machine is not None


def test_a_node_that_was_replaced_while_frozen_gives_way():
    cluster = settled(equals(2, 10))
    old = cluster.agents["a1"]
    old.freeze()
    cluster.clock.run(3)
    cluster.twin_of("a1").start()
    cluster.after(3)
    old.thaw()
    assert cluster.after(5).missing == []
    assert "already running" in old.error
    assert cluster.checker.topics.held == {"a1": 5, "a2": 5}


def test_leaving_takes_the_fallback_first():
    cluster = settled(Scenario(total=10, grace=60, agents=[agent("a", fallback=1), agent("b")]))
    cluster.agents["a"].post(Leave())
    result = cluster.after(0.1)
    assert (result.missing, result.reserved, result.allocated) == (["a"], {"a": 1}, 10)
    assert cluster.shares == {"a": 1, "b": 9}


def test_bad_link_messages_are_counted_logged_once_and_move_nothing():
    cluster = settled(equals(3, 30, topology="path"))
    real = cluster.sent("link/a2/a1")[0]
    cases = {
        "malformed": ("a2", json.dumps({**real, "w": float("inf")})),
        "oversized": ("a2", " " * MAX_MESSAGE_BYTES + json.dumps(real)),
        "version": ("a2", json.dumps({"v": 2, "other": "layout"})),
        "stranger": ("a3", json.dumps({**real, "revision": 9})),
        "stale": ("a2", json.dumps({**real, "revision": 0})),
    }
    cluster.log.clear()
    for sender, payload in [*cases.values()] * 20:
        cluster.send(f"link/{sender}/a1", payload)
    assert cluster.after(2).revision == 1
    assert cluster.agents["a1"].machine.out.dropped == dict.fromkeys(cases, 20)
    assert cluster.orchestrator.status.dropped == 100
    assert len(cluster.log) == 4
    assert cluster.said("the peer speaks wire version 2, and we speak 1")


def mutate(rng, payload):
    """Damage the bytes, or put an odd value into one field."""
    document = json.loads(payload)
    if rng.random() < 0.3 or not isinstance(document, dict):
        at = rng.randrange(len(payload))
        return payload[:at] + rng.randbytes(rng.randrange(3)) + payload[at + rng.randrange(9) :]
    actuator = document
    while True:
        key = rng.choice(list(actuator) if isinstance(actuator, dict) else range(len(actuator)))
        if not (actuator[key] and isinstance(actuator[key], dict | list)) or rng.random() < 0.2:
            break
        actuator = actuator[key]
    odd = [None, True, -1, 0, 3, 0.5, 1e199, -1e199, 1e999, 2**53 - 1, 10**40, "", "a1", [], {}]
    actuator[key] = rng.choice(odd)
    return json.dumps(document).encode()


@pytest.mark.parametrize("seed", range(12))
def test_no_damaged_message_crashes_a_part(seed):
    from apportion.protocol.machine import Received
    from apportion_orchestrator.client.watcher import Watcher

    rng = random.Random(seed)
    cluster = settled(equals(3, 30, consensus={"method": "average", "rounds": 2}))
    cluster.send("agent/a1/set", '{"max": 9, "cost": {"kind": "quadratic", "a": 1, "b": 0}}')
    cluster.send("total/set", '{"total": 20}')
    cluster.after(1)
    samples = {m.topic + str(json.loads(m.payload))[-25:]: m for m in cluster.messages}
    watcher = Watcher("w")
    parts = [cluster.agents["a1"].machine, cluster.orchestrator, watcher]
    now = cluster.clock.now
    for _ in range(1500):
        sample = rng.choice(list(samples.values()))
        event = Received(sample.topic, mutate(rng, sample.payload), retained=rng.random() < 0.2)
        for part in parts:
            if any(_matches(pattern, event.topic) for pattern in part.subscriptions):
                part.handle(event, now)
        watcher.result()
    assert all(part.out.dropped["malformed"] > 20 for part in parts)


def _matches(pattern, topic):
    levels = pattern.split("/"), topic.split("/")
    return len(levels[0]) == len(levels[1]) and all(
        p in ("+", t) for p, t in zip(*levels, strict=True)
    )


def test_a_share_that_a_returning_orchestrator_takes_for_reserved_is_published_again():
    cluster = Observed(equals(2, 10))
    first, late = cluster.orchestrator_host, cluster.agents["a2"]
    first.start()
    cluster.agents["a1"].start()
    assert list(cluster.after(10).agents) == ["a1"]
    first.isolate()
    second = OrchestratorHost(cluster)
    second.start()
    late.start()
    cluster.clock.run(15)
    for _ in range(3):  # its seat is now too new for the first orchestrator to withdraw
        late.post(Leave())
        cluster.clock.run(1)
        late.start()
        cluster.clock.run(3)
    assert late.share == 5
    second.crash()
    second.retire()
    cluster.broker.retained.clear()
    first.cable.open()
    assert list(cluster.after(15).agents) == ["a1", "a2"]
    assert cluster.broker.retained["agent/a2/share"] == b"5.0"


@pytest.mark.parametrize(
    ("fallback", "can_stop", "share"), [(0, False, 0), (12, False, 12), (12, True, 0)]
)
def test_a_raised_min_lifts_no_device_without_a_verdict(fallback, can_stop, share):
    a = agent("a", low=1, high=20, fallback=fallback, can_stop=can_stop)
    cluster = settled(Scenario(total=30, grace=2, agents=[a, agent("b"), agent("c")]))
    cluster.broker.network.loss = 1.0
    cluster.orchestrator_host.crash()  # or it would plan round the dead links
    since = cluster.clock.now
    cluster.send("agent/a/set", '{"min": 18}')
    cluster.clock.run(10)
    assert cluster.moves("a", since) == [share]


@pytest.mark.parametrize("policy", ["redistribute", "hold"])
def test_a_share_that_happens_to_equal_the_fallback_obeys_a_lower_max_at_once(policy):
    agents = [agent("a", fallback=10), agent("b")]
    cluster = settled(Scenario(total=20, grace=20, on_loss=policy, agents=agents))
    cluster.broker.network.loss = 1.0
    if policy == "hold":
        cluster.restart(cluster.agents["a"])
        cluster.clock.run(1)
    cluster.send("agent/a/set", '{"max": 4}')
    cluster.clock.run(0.01)
    assert cluster.shares["a"] == 4
