"""Meters on groups in a cluster, in virtual time."""

import json
import random

import pytest
from pydantic import ValidationError

from apportion import Scenario
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import topics
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.simulator.hosts import Host
from tests import garages
from tests.orchestrator.control.test_redundancy import GRACE, Hosts
from tests.simulated import agent, settled

METER = {"topic": "m", "expires": 10, "raise_after": 5}
BY_PHASE = {"keys": ["l1", "l2", "l3"]}


def site(phases=(None,) * 3, fuse=40, grace=20, **meter):
    charger = {"min": 6, "max": 16, "can_stop": True, "cost": {"kind": "fair"}, "group": "main"}
    agents = [{"id": name, "phases": on, **charger} for name, on in zip("abc", phases, strict=True)]
    groups = [{"id": "main", "max": fuse, "meter": METER | meter}]
    plain = {"total_is": "ceiling", "resolution": 1, "guests": False, "grace": grace}
    return Scenario(groups=groups, agents=agents, **plain)


def read(cluster, load, seconds=1):
    """Once a second. Returns what the devices then hold in all."""
    for _ in range(seconds):
        cluster.send(topics.outside("m"), json.dumps(load))
        cluster.clock.run(1)
    return sum(cluster.shares.values())


def running(**settings):
    cluster = settled(site(**settings))
    assert read(cluster, 10, 7) == 30
    return cluster


def watch(cluster):
    watcher = Watcher("watcher")
    Host("observer", cluster.clock, cluster.broker, random.Random(0)).boot(watcher)
    cluster.clock.run(0.5)
    return watcher


def test_a_group_has_what_the_other_load_leaves_and_its_stale_max_without_readings():
    cluster = settled(site(stale_max=6))
    assert cluster.orchestrator.status.stale_meters == ["main"]
    assert read(cluster, 9.5, 4) == 6
    assert read(cluster, 9.5, 2) == 30
    assert cluster.orchestrator.status.stale_meters == []
    assert read(cluster, 22) == 18
    assert read(cluster, 70) == 0 and cluster.result().state == "settled"
    assert read(cluster, -20, 7) == 40
    cluster.clock.run(9.5)
    assert sum(cluster.shares.values()) == 6
    assert cluster.said("a meter is stale: no reading on m for 10 s, so the max of main is 6")


def test_a_live_change_moves_the_fuse_and_holds_the_stale_max_down():
    cluster = running(stale_max=12)
    for fuse, held in ((30, 20), (46, 36), (8, 0)):
        cluster.send("group/main/set", str(fuse))
        assert read(cluster, 10) == held
    assert cluster.after(10).allocated == 8


def test_each_phase_has_its_own_row_and_one_reading_counts_on_all():
    cluster = settled(site((["L1"], ["L2"], ["L3"]), fuse=20, **BY_PHASE))
    read(cluster, {"l1": 1, "l2": 10.5, "l3": 30}, 7)
    assert cluster.shares == {"a": 16, "b": 9, "c": 0}
    read(cluster, {"l1": 1, "l3": 12}, 11)
    assert cluster.shares == {"a": 16, "b": 0, "c": 8}
    main = watch(cluster).result().groups["main"]
    assert [(row.fuse, row.other) for row in main.phases.values()] == [
        (20, 1),
        (20, None),
        (20, 12),
    ]
    assert main.meter.stale and "no key 'l2'" in main.meter.trouble

    cluster = settled(site((["L1"], ["L2"], ["L2"]), fuse=20))
    read(cluster, 6, 7)
    assert cluster.shares == {"a": 14, "b": 7, "c": 7}


def test_readings_that_change_nothing_cause_no_plan_and_no_status():
    cluster = running()
    read(cluster, 9.5, 6)
    cluster.messages.clear()
    for load in (9.3, 9.7, 9.5) * 5:
        cluster.send("agent/a/draw", str(load))
        read(cluster, load)
    assert cluster.sent(topics.PLAN) == cluster.sent(topics.STATUS) == []


def test_a_row_that_cannot_bind_causes_few_plans_and_still_rises_at_once_when_it_can():
    cluster = settled(site(fuse=100, raise_after=0))
    read(cluster, 10)
    cluster.messages.clear()
    for load in (10, 20, 30, 15) * 10:
        assert read(cluster, load) == 48
    assert len(cluster.sent(topics.PLAN)) <= 5
    cluster.send("agent/a/set", '{"max": 50}')
    assert read(cluster, 15) == 82


def test_a_watcher_tells_of_the_meter_and_the_draws():
    cluster = running()
    cluster.send("agent/a/draw", "9.5", retain=True)
    watcher = watch(cluster)
    shown = watcher.result().to_dict()
    assert [(a["draw"], a["wants"]) for a in shown["agents"].values()][:2] == [
        (9.5, None),
        (None, None),
    ]
    main = shown["groups"]["main"]
    assert (main["max"], main["fuse"], main["other"], main["meter"]["stale"]) == (30, 40, 10, False)
    cluster.send("agent/a/draw", "", retain=True)
    cluster.orchestrator_host.crash()
    cluster.clock.run(3)
    result = watcher.result()
    assert result.agents["a"].draw is None
    assert (result.groups["main"].fuse, result.groups["main"].meter.stale) == (40, True)


@pytest.mark.parametrize("disk", [True, False])
def test_a_restart_moves_no_device_not_even_for_a_false_first_reading(disk):
    cluster = running()
    since = cluster.clock.now
    cluster.restart(cluster.orchestrator_host, disk=disk)
    cluster.clock.run(2)
    read(cluster, 0)
    assert read(cluster, 10, 30) == 30 and cluster.finished
    assert [cluster.moves(name, since) for name in "abc"] == [[], [], []]


@pytest.mark.parametrize("life", [1, 3, 60])
def test_a_dead_meter_ends_in_the_stale_max_however_often_the_orchestrator_restarts(life):
    cluster = running()
    ends = cluster.clock.now + 9.5
    while cluster.clock.now < ends:
        cluster.restart(cluster.orchestrator_host)
        cluster.clock.run(min(life, ends - cluster.clock.now))
    assert sum(cluster.shares.values()) == 0


def test_a_plan_that_is_found_after_the_agents_fell_back_raises_nothing():
    cluster = running(grace=2)
    cluster.restart(cluster.orchestrator_host, pause=60)
    since = cluster.clock.now
    assert cluster.after(4).allocated == 0
    assert [cluster.moves(name, since) for name in "abc"] == [[], [], []]


def test_an_edit_keeps_the_meters_that_it_leaves_alone():
    old = Meters(site(), Outbox())
    assert Meters(site(fuse=50), Outbox(), old).all == old.all
    assert Meters(site(scale=2), Outbox(), old).all != old.all


@pytest.mark.parametrize("counting", [False, True])
def test_a_takeover_moves_no_device(counting):
    meter = METER | {"includes_agents": counting, "stale_max": 20, "expires": 4}
    hosts = Hosts(total=30, groups=[{"id": "row", "max": 32, "meter": meter}])
    hosts.ask("group/row/set", max=30)

    def run(seconds):
        for _ in range(seconds):
            for name in ("a1", "a2"):
                hosts.send(f"agent/{name}/draw", str(hosts.shares[name]))
            read(hosts, 14 + counting * (hosts.shares["a1"] + hosts.shares["a2"]))

    run(15)
    assert hosts.shares == {"a1": 8, "a2": 8, "a3": 14}
    since, first = hosts.clock.now, hosts.acting
    first.crash()
    run(GRACE)
    assert hosts.acting is not first and hosts.result().groups["row"].max == 16
    assert hosts.moves("a1", since) == []


def test_a_garage_is_cut_in_time_and_a_restart_stops_no_car():
    played = garages.Played(garages.site([{"phases": ["L1"]}] * 3, 50), noise=0.1, late=0.5)
    played.garage.switch("main/L1", 10.5)
    for key, charger in played.garage.chargers.items():
        charger.lag = 5
        played.garage.park(key, 16)
    played.run(30)
    assert played.limits == [13, 13, 13]
    played.orchestrator.crash()
    played.run(1)
    played.start_orchestrator()
    played.run(20, until=lambda: played.limits != [13, 13, 13])
    assert played.limits == [13, 13, 13]
    played.garage.switch("main/L1", 18)
    played.run(15)
    score = played.garage.tally()
    assert played.limits == [7, 7, 7]
    assert (score.stops, score.overload) == (0, 0) and 5 < score.reaction < 8


def test_a_silent_device_is_named_though_its_node_is_heard():
    played = garages.Played(garages.site([{"phases": ["L1"]}] * 2, 50))
    played.garage.park("c1", 16)
    played.run(15)
    played.garage.mute.add("c2")
    played.run(15)
    result = watch(played).result()
    assert result.silent == result.silent_devices == ["c2"] and result.state == "settled"
    assert (result.agents["c1"].draw, result.agents["c1"].wants) == (16, True)
    assert result.agents["c2"].draw is None


def test_a_meters_topic_cannot_have_a_devices_commands():
    groups = [{"id": "g", "max": 9, "meter": {"topics": ["x", "y", "z"]}}]
    with pytest.raises(ValidationError, match="is the topic of a meter"):
        Scenario(total=9, groups=groups, agents=[agent("a", phases=["L1"], device={"topic": "y"})])
