"""Which of several requests wins, and what an edit of the scenario does to them."""

import json

import pytest

from apportion import Scenario
from tests.simulated import agent, equals, settled

# For the total and for an agent: who takes it, its topic, a request, and the value in force.
TARGETS = {
    "total": (lambda c: c.orchestrator_host, "total/set", str, lambda result: result.total),
    "max": (
        lambda c: c.agents["a1"],
        "agent/a1/set",
        lambda value: json.dumps({"max": value}),
        lambda result: result.agents["a1"].max,
    ),
}


@pytest.fixture(params=TARGETS)
def target(request):
    return TARGETS[request.param]


@pytest.mark.parametrize("disk", [True, False])
def test_a_retained_request_counts_once(target, disk):
    part, topic, text, value = target
    cluster = settled(equals(2, 30))
    part(cluster).crash()
    cluster.send(topic, text(8), retain=True)
    cluster.restart(part(cluster), disk=disk)
    assert value(cluster.after(1)) == 8
    for number in range(200):
        cluster.send(topic, text(9 + number / 199))
        cluster.clock.run(0.002)
    cluster.after(1)
    cluster.restart(part(cluster), disk=disk)
    assert value(cluster.after(1)) == 10


def test_a_retained_request_counts_though_the_same_words_were_once_sent_live(target):
    part, topic, text, value = target
    cluster = settled(equals(2, 30))
    for number, retain in ((8, True), (8, False), (12, True)):
        cluster.send(topic, text(number), retain=retain)
        cluster.after(1)
    part(cluster).crash()
    cluster.send(topic, text(8), retain=True)
    part(cluster).start()
    assert value(cluster.after(2)) == 8


def test_a_retained_request_that_comes_back_with_an_old_copy_does_not_count(target):
    part, topic, text, value = target
    cluster = settled(equals(2, 30))
    part(cluster).crash()
    cluster.send(topic, text(14), retain=True)
    old_copy = dict(cluster.broker.retained)
    part(cluster).start()
    cluster.after(2)
    cluster.send(topic, text(8), retain=True)
    cluster.after(1)
    cluster.broker.stop()
    cluster.broker.start(old_copy)
    assert value(cluster.after(5)) == 8


def test_nor_does_one_that_an_earlier_connection_found_in_an_old_copy(target):
    part, topic, text, value = target
    cluster = settled(equals(2, 30))
    for number in (14, 8):
        cluster.send(topic, text(number), retain=True)
        cluster.after(1)
    latest = dict(cluster.broker.retained)
    cluster.broker.stop()
    cluster.broker.start({**latest, topic: text(14).encode()})
    presence = part(cluster).machine.presence
    assert cluster.clock.run(5, until=lambda: not presence.attached)
    assert cluster.clock.run(5, until=lambda: presence.attached)
    cluster.broker.stop()  # what is retained is on its way, but no beat will come back
    cluster.broker.start(latest)
    assert value(cluster.after(5)) == 8


def test_a_copy_from_before_a_restart_does_not_undo_a_later_change(target):
    part, topic, text, value = target
    cluster = settled(equals(2, 30))
    for number in (11, 12, 13, 14):
        cluster.send(topic, text(number))
        cluster.after(1)
    backup = dict(cluster.broker.retained)
    cluster.broker.stop()
    cluster.broker.start({})
    cluster.restart(part(cluster), disk=False)
    cluster.after(5)
    cluster.send(topic, text(8))
    cluster.after(1)
    cluster.broker.stop()
    cluster.broker.start(backup)
    assert value(cluster.after(5)) == 8
    cluster.restart(part(cluster), disk=False)
    assert value(cluster.after(5)) == 8


def test_a_retained_request_that_the_first_release_may_have_seen_does_not_count():
    cluster = settled(equals(2, 30))
    cluster.send("total/set", "20")
    cluster.after(1)
    cluster.orchestrator_host.crash()
    memory = json.loads(cluster.orchestrator_host.disk)
    old = {name: memory[name] for name in ("v", "digest", "serial", "total", "guests", "held")}
    cluster.orchestrator_host.disk = cluster.broker.retained["orchestrator/memory"] = json.dumps(
        old
    ).encode()
    cluster.send("total/set", "7", retain=True)
    for _ in range(2):
        cluster.restart(cluster.orchestrator_host)
        assert cluster.after(2).total == 20
    cluster.orchestrator_host.crash()
    cluster.send("total/set", "8", retain=True)
    cluster.orchestrator_host.start()
    assert cluster.after(2).total == 8


def test_a_request_that_is_sent_again_gives_way_to_a_newer_one_field_by_field():
    cluster = settled(equals(2, 30))
    cluster.send("total/set", '{"total": 15, "request": "new"}')
    cluster.send("total/set", '{"total": 60, "request": "old", "again": true}')
    cluster.send("total/set", '{"total": 15, "request": "new", "again": true}')
    cluster.send("agent/a1/set", '{"max": 4, "request": "new"}')
    cluster.send("agent/a1/set", '{"min": 1, "max": 9, "request": "old", "again": true}')
    result = cluster.after(1)
    assert (result.total, result.agents["a1"].min, result.agents["a1"].max) == (15, 1, 4)
    assert [reply["ok"] for reply in cluster.sent("total/reply")] == [True, False, True]


def test_a_total_in_another_unit_is_refused_under_its_id():
    cluster = settled(equals(2, 10, unit="kW"))
    cluster.send("total/set", '{"total": 12500, "unit": "W", "request": "r1"}')
    cluster.send("total/set", '{"total": "many", "request": "r2"}')
    cluster.send("agent/a1/set", '{"max": 3, "unit": "W", "request": "r3"}')
    assert cluster.after(1).total == 10
    replies = cluster.sent("total/reply") + cluster.sent("agent/a1/reply")
    assert [(r["request"], r["ok"]) for r in replies] == [
        ("r1", False),
        ("r2", False),
        ("r3", False),
    ]
    assert "counts in 'kW', not in 'W'" in replies[0]["error"]


@pytest.mark.parametrize(("unit", "ignored"), [("kW", ["power"]), (None, ["power", "unit"])])
def test_other_keys_are_accepted_and_named(unit, ignored):
    cluster = settled(equals(2, 10, unit=unit))
    cluster.send("total/set", '{"total": 12, "unit": "kW", "power": 3}')
    assert cluster.after(1).total == 12
    assert cluster.sent("total/reply")[0]["ignored"] == ignored
    assert cluster.said("ignoring 'power'")


def edited(total=10, **fields):
    first = agent("a1", **{"high": 16, **fields})
    return Scenario(total=total, grace=2, unit="kW", agents=[first, agent("a2")])


@pytest.mark.parametrize("nodes_restart", [False, True])
@pytest.mark.parametrize(
    ("scenario", "total", "low", "high"),
    [
        (edited(), 12, 1, 2),
        (edited(total=14), 14, 1, 2),
        (edited(c2=3), 12, 1, 2),
        (edited(high=15), 12, 1, 15),
        (edited(low=0.5), 12, 0.5, 2),
        (edited(low=3), 12, 3, 16),
    ],
)
def test_an_edit_drops_only_the_live_changes_that_it_contradicts(
    scenario, total, low, high, nodes_restart
):
    cluster = settled(equals(2, 10))
    cluster.send("total/set", "12")
    cluster.send("agent/a1/set", '{"min": 1, "max": 2}')
    cluster.after(1)
    cluster.edit(scenario)
    for host in (cluster.orchestrator_host, *(cluster.agents.values() if nodes_restart else ())):
        cluster.restart(host)
    result = cluster.after(3)
    assert (result.total, result.agents["a1"].min, result.agents["a1"].max) == (total, low, high)
    assert bool(cluster.said("the file wins")) == ((total, low, high) != (12, 1, 2))


def test_a_change_that_was_dropped_stays_dropped_when_the_edit_is_undone():
    cluster = settled(edited())
    cluster.send("agent/a1/set", '{"max": 2}')
    for scenario in (edited(high=15), edited()):
        cluster.after(2)
        cluster.edit(scenario)
        cluster.restart(cluster.orchestrator_host)
    assert cluster.after(2).agents["a1"].max == 16
