"""A robot with several kinds of work: the order of its moves, its memory, and its interface."""

import json
import random
import re
import sys
from itertools import pairwise

import pytest

from apportion import Agent, Custom, InputError, Scenario
from apportion.model.shares import Shares, fitted, within
from apportion.protocol.machine import Change, Leave
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.stored import NodeMemory, stored_share
from apportion.runtime.state_file import StateFile
from apportion_node import join
from apportion_node.device.callback import CallbackThread
from apportion_orchestrator.simulator.broker import Network
from tests.live import PATIENCE_S, LiveCluster, wait_for
from tests.simulated import Observed, settled

USES = {"haul": 1.0, "scan": 0.5}


def by_kind(haul, scan):
    return Shares({"haul": haul, "scan": scan}, USES)


def robot(name, haul=None, scan=None, **more):
    cost = {"kind": "polynomial", "c2": 1}
    kinds = {
        "haul": {"max": 20, "cost": cost, **(haul or {})},
        "scan": {"max": 40, "uses": 0.5, "cost": cost, **(scan or {})},
    }
    return {"id": name, "max": 20, "kinds": kinds, **more}


def fleet(*robots, **settings):
    agents = list(robots) or [robot("a"), robot("b")]
    return Scenario(**{"totals": {"haul": 16, "scan": 8}, "grace": 2, **settings}, agents=agents)


def near(haul, scan):
    return pytest.approx({"haul": haul, "scan": scan}, abs=1e-5)


def moves(cluster, name, since=0.0):
    """What a device took. No move of its life may both lower and raise."""
    for old, new in pairwise(cluster.moves(name)):
        assert within(old, new) or within(new, old), (old, new)
    return [dict(share) for share in cluster.moves(name, since)]


def test_a_capacity_is_met_to_the_last_bit_and_above_the_minimums():
    rng = random.Random(0)
    for _ in range(500):
        uses = rng.uniform(0.1, 3)
        kinds = Agent(**robot("a", {"min": 2}, {"uses": uses})).kinds
        share, most = Shares.of(kinds, {"haul": 20, "scan": rng.random()}), rng.uniform(2, 20)
        fit = fitted(share, most, kinds)
        assert most - 1e-12 <= fit.used <= most
        assert (fit["haul"] - 2) / 18 == pytest.approx(fit["scan"] / share["scan"])


def test_a_robot_that_changes_its_work_lowers_first_and_its_topics_lead_a_raise():
    cluster = settled(fleet())
    began = cluster.clock.now
    cluster.messages.clear()
    costs = {"haul": {"cost": {"kind": "polynomial", "c2": 3}}}
    costs["scan"] = {"cost": {"kind": "polynomial", "c2": 1 / 3}}
    cluster.send("agent/a/set", json.dumps({"kinds": costs}))
    cluster.after(2)
    assert moves(cluster, "a", began) == [near(4, 4), near(4, 6)]
    told = [m for m in cluster.messages if m.topic.startswith("agent/a/share")]
    assert [m.topic[13:] for m in told] == ["/haul", "", "", "/scan"]
    assert [float(m.payload) for m in told] == pytest.approx([4, 6, 7, 6], abs=1e-5)


@pytest.mark.parametrize("end", ["loss", "exit", "restart"])
def test_a_fallback_that_raises_one_kind_first_lowers_the_other(end):
    cluster = settled(fleet(robot("a", scan={"fallback": 6}), robot("b"), on_loss="redistribute"))
    host, began = cluster.agents["a"], cluster.clock.now
    if end == "restart":
        cluster.restart(host)
    elif end == "exit":
        host.post(Leave())
    else:
        cluster.broker.stop()
    cluster.clock.run(3)
    assert moves(cluster, "a", began)[:2] == [near(0, 0 if end == "restart" else 4), near(0, 6)]


def test_a_callback_that_is_left_behind_gets_there_in_the_same_way():
    calls = []
    thread = CallbackThread("a", calls.append, lambda ok: None)
    thread.start()
    thread.give(by_kind(8, 4))
    thread.finish(by_kind(0, 6))
    assert calls == [near(8, 4), near(0, 4), near(0, 6)]


def test_a_lower_capacity_or_max_binds_at_once():
    cluster = settled(fleet(robot("a", {"min": 2}), robot("b")))
    cluster.agents["b"].freeze()
    cluster.send("agent/a/set", '{"max": 6}')
    cluster.clock.run(0.01)
    assert cluster.agents["a"].shares == near(5, 2)
    cluster.send("agent/a/set", '{"kinds": {"scan": {"max": 1}}}')
    cluster.clock.run(0.01)
    assert cluster.agents["a"].shares == near(5, 1)
    cluster.agents["b"].thaw()
    cluster.after(2)
    assert cluster.agents["b"].shares == near(10.5, 7)


def test_a_cut_of_a_fallback_below_a_min_does_not_end_a_slow_round():
    a = robot("a", {"min": 2}, {"fallback": 6})
    cluster = Observed(fleet(a, robot("b"), totals={"haul": 16, "scan": 1}), 0, Network(delay=0.2))
    cluster.start(one_off=False)
    cluster.after(60)
    assert cluster.agents["a"].shares == near(8, 0.5)


def test_a_stuck_robot_counts_at_the_most_of_each_kind():
    cluster = settled(fleet())
    cluster.agents["a"].device_works = False
    cluster.send("total/haul/set", "10")
    cluster.clock.run(8)
    assert (cluster.agents["a"].shares, cluster.agents["b"].shares) == (near(8, 4), near(2, 4))
    assert cluster.sent("agent/a/beat")[-1]["terms"]["stuck_at"] == near(8, 4)
    cluster.agents["a"].device_works = True
    cluster.after(5)
    assert cluster.agents["a"].shares == near(5, 4)


@pytest.mark.parametrize("disk", [True, False])
def test_a_restart_under_hold_keeps_each_kind_and_its_live_changes(disk):
    cluster = settled(fleet(on_loss="hold"))
    cluster.send("agent/a/set", '{"kinds": {"haul": {"max": 5}}}')
    cluster.after(2)
    cluster.send("agent/a/set", '{"kinds": {"scan": {"max": 3}}}')
    cluster.after(2)
    began = cluster.clock.now
    cluster.restart(cluster.agents["a"], disk=disk)
    cluster.after(5)
    assert cluster.agents["a"].shares == near(5, 3)
    if disk:  # without one, a share that differs in its last bits goes by way of the fallback
        assert all(share == near(5, 3) for share in moves(cluster, "a", began))


@pytest.mark.parametrize("on_loss", ["hold", "redistribute"])
def test_a_robot_that_knows_its_kinds_before_it_connects_finds_what_it_held(on_loss):
    cluster = Observed(fleet({"id": "a"}, robot("b"), on_loss=on_loss))
    host = cluster.add("a", Agent(**robot("a")))
    cluster.start()
    cluster.after(5)
    host.device_works = False
    cluster.restart(host, disk=False)
    cluster.send("total/haul/set", "10")
    cluster.clock.run(15)
    assert cluster.sent("agent/a/beat")[-1]["terms"]["stuck_at"] == near(8, 4)
    assert (host.shares, cluster.agents["b"].shares) == (near(8, 4), near(2, 4))


def test_voiding_a_file_strikes_out_every_kind_and_nothing_else(tmp_path):
    changes = {"kinds": {"held": {"max": 1}}}
    memory = NodeMemory(
        digest="d", serial=1, changes=changes, **stored_share("held", by_kind(8, 4))
    )
    file = StateFile(tmp_path, "c", "a")
    file.write(memory.encode())
    assert file.read(NodeMemory).held_share == by_kind(8, 4)
    assert [file.void(), file.void()] == [True, True]
    assert file.read(NodeMemory).held_share is None
    assert file.read(NodeMemory).changes == memory.changes


def test_a_cost_that_raises_fixes_the_robot_where_it_is():
    works = [True]
    cost = Custom(cost=lambda w: w * w, derivative=lambda w: 2 * w / works[0])
    cluster = Observed(fleet({"id": "a"}, robot("b")))
    cluster.add("a", Agent(**robot("a", {"cost": cost})))
    cluster.start(one_off=False)
    cluster.settle(60)
    works[0] = False
    cluster.send("total/scan/set", "12")
    assert list(cluster.after(5).cost_errors) == ["a"]
    assert (cluster.agents["a"].shares, cluster.agents["b"].shares) == (near(8, 4), near(8, 8))
    works[0] = True
    cluster.after(5)
    assert cluster.agents["a"].shares == near(8, 6)


def test_a_change_that_cannot_work_is_refused_with_its_cause():
    cluster = settled(fleet())
    for request, cause in [
        ({"min": 0}, 'each kind of this agent has its own; write {"kinds": {"haul": {"min"'),
        ({"cost": {"kind": "fair"}}, "each kind of this agent has its own"),
        ({"kinds": {"hual": {"max": 1}}}, "does not do 'hual'; did you mean 'haul'?"),
        ({"kinds": {"haul": {"min": 21}}}, "kinds.haul: min (21) is above max (20)"),
        ({"kinds": {"haul": {"uses": 2}}}, "uses"),
        ({"kinds": {"haul": {"min": 15}, "scan": {"min": 15}}}, "its kinds' minimums use"),
        ({"kinds": {"haul": {}}}, "give at least one"),
    ]:
        cluster.send("agent/a/set", json.dumps(request))
        assert cluster.after(0.1).revision == 1
        assert cause in cluster.sent("agent/a/reply")[-1]["error"]
    cluster.agents["a"].post(Change({"kinds": {"haul": {"uses": 2}}}))
    assert cluster.said("kinds.haul.uses: only min, max and cost can change live")


def test_a_device_is_told_each_kind_and_its_lowering_first():
    device = {"topic": "r/set", "template": '{"haul": $haul, "scan": $scan, "load": $share}'}
    cluster = settled(fleet(robot("a", scan={"fallback": 6}, device=device), robot("b")))
    cluster.agents["a"].post(Leave())
    cluster.clock.run(1)
    told = [list(command.values()) for command in cluster.sent(topics.outside("r/set"))]
    assert told[-3:] == [pytest.approx(each) for each in ([8, 4, 10], [0, 4, 2], [0, 6, 3])]


@pytest.mark.parametrize(
    ("kind", "device", "cause"),
    [
        ("haul", {"template": "$hual"}, "'$hual' is not known; write $haul, $share"),
        ("haul", {"template": "$share"}, "lacks $haul"),
        ("count", {"template": "$count $share"}, "$count has a meaning already"),
        ("deep-scan", {"template": "$share"}, "cannot hold the kind 'deep-scan'"),
        ("haul", {"template": "$haul", "actual": {"topic": "s"}}, "`actual` cannot go with"),
    ],
)
def test_a_device_that_cannot_be_told_each_kind_is_refused(kind, device, cause):
    kinds = {kind: {"max": 1, "cost": {"kind": "fair"}}}
    with pytest.raises(InputError, match=re.escape(cause)):
        Agent(id="a", max=1, kinds=kinds, device={"topic": "t", **device})


def test_the_device_of_an_agent_that_is_only_named_is_checked_too():
    named = {"id": "a", "device": {"topic": "t", "template": "$haul"}}
    with pytest.raises(InputError, match=r"device.template: '\$haul' is not known"):
        Scenario(total=1, agents=[named])
    cluster = Observed(fleet(named, robot("b")))
    cluster.add("a", Agent(**robot("a")))
    cluster.start(one_off=False)
    cluster.clock.run(10)
    assert cluster.said("`device` does not suit this agent: lacks $scan")
    assert cluster.agents["b"].shares == near(16, 8)


def test_an_old_node_is_told_why_it_is_out_and_can_read_its_fallback():
    old = [name for name in abilities.ALL if name != abilities.ROWS]
    car = Agent(id="c", max=16, fallback=6, cost={"kind": "fair"}, phases=["L1"])
    for entry, key, fallback in (
        (car, "phases", 6),
        (Agent(**robot("a", {"fallback": 3})), "kinds", 3),
    ):
        assert f"too old for `{key}`" in abilities.too_old_for(entry, old)
        assert abilities.too_old_for(entry, abilities.ALL) is None
        readable = abilities.readable(entry, old).model_dump()
        assert key not in readable
        assert readable["fallback"] == fallback


@pytest.mark.slow
def test_robots_in_a_program_and_behind_exec_share_two_kinds(mosquitto, tmp_path):
    log, calls = tmp_path / "calls", []
    note = [
        sys.executable,
        "-Sc",
        f"import sys; print(*sys.argv[1:], file=open({str(log)!r}, 'a'))",
    ]
    document = {"totals": {"haul": 16, "scan": 8}, "grace": 10, "agents": [robot("a"), {"id": "b"}]}

    def last_run():
        words = log.read_text().splitlines()[-1].split()
        return {kind: float(share) for kind, share in (word.split("=") for word in words)}

    with LiveCluster(mosquitto, tmp_path) as cluster:
        cluster.recorder.allowed = 40  # it adds up the capacities used
        cluster.orchestrate(document)
        node = cluster.start("node", "a", "--exec", *note)
        with join(**robot("b"), broker=cluster.broker.url, on_share=calls.append) as member:
            assert member.wait(PATIENCE_S) == pytest.approx(10) == member.share
            assert member.shares == calls[-1] == near(8, 4)
            assert member.prices == near(16, 8)
            with pytest.raises(InputError, match="each kind"):
                member.set(min=1)
            member.set(kinds={"haul": {"max": 6}})
            member.wait(PATIENCE_S)
            assert member.shares == near(6, 4)
            wait_for(lambda: last_run() == near(10, 4), "the program's raise")
            assert float(cluster.recorder.latest["agent/a/share/haul"]) == pytest.approx(10)
        assert calls[0] == calls[-1] == {"haul": 0, "scan": 0}
        node.stop()
        assert log.read_text().splitlines()[-1] == "haul=0 scan=0"
