"""Any one of three plain Mosquittos may be lost, alone or with its host's orchestrator.

How long that takes is a matter for benchmarks/failover.py.
"""

import itertools
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.live import PATIENCE_S, open_files, wait_for
from tests.namespaces import tool
from tests.releases import having
from tests.three_hosts import FAULTS, ROW, TOTAL_SET, three_hosts
from tests.wired import device_of

pytestmark = pytest.mark.timeout(600)
soak = pytest.mark.soak


def settles_on(hosts, total):
    hosts.set_total(total)
    hosts.in_force()
    status = hosts.status("--wait", PATIENCE_S)
    assert (status["state"], status["allocated"]) == ("settled", total)
    return status


def outlast(hosts, number, fault, total, *, whole=True):
    since, most = time.monotonic(), max(hosts.total, total)
    with hosts.losing(number, fault, whole=whole):
        settles_on(hosts, total)
    hosts.intact()
    assert hosts.status("--wait", PATIENCE_S)["allocated"] == total
    assert hosts.devices.peak(since) <= most
    assert hosts.devices.peak(among="ab") <= ROW


def told(hosts, name):
    history = hosts.devices.history(name, hosts.since)
    return [share for share, _ in itertools.groupby(history)]


@pytest.mark.docker
def test_a_frozen_broker_is_outlasted_and_the_side_with_two_orchestrators_goes_on(tmp_path):
    """The one that acts is on the other side, with two of the agents."""
    with three_hosts(tmp_path, grace=6) as hosts:
        with hosts.losing(2, "freeze", whole=False):
            hosts.set_total(38)
            hosts.in_force()
        since, minority = time.monotonic(), (hosts.intact(), "annex")
        hosts.split(*itertools.product(minority, hosts.hosts.keys() - minority))
        hosts.set_total(36)
        hosts.devices.hold(a=ROW, b=0, c=36 - ROW, d=0)
        hosts.split()
        hosts.in_force()
        assert hosts.devices.peak() <= 40 and hosts.devices.peak(since) <= 38
        assert hosts.devices.peak(among="ab") <= ROW


@soak
@pytest.mark.parametrize("fault", FAULTS)
def test_nothing_moves_when_each_broker_in_turn_is_lost(fault, tmp_path):
    with three_hosts(tmp_path) as hosts:
        for number, total in ((1, 30), (2, 50), (3, 24)):
            outlast(hosts, number, fault, total, whole=False)
        assert told(hosts, "c") == [10, 20, 7]
        assert sum(part.log.count(": acts") for part in hosts.replicas.values()) == 1


@soak
@pytest.mark.parametrize("fault", FAULTS)
def test_no_device_notices_that_the_acting_host_is_lost(fault, tmp_path):
    with three_hosts(tmp_path) as hosts:
        for total in (30, 50, 24):
            outlast(hosts, hosts.intact(), fault, total)
        assert (told(hosts, "c"), hosts.fallbacks) == ([10, 20, 7], [])


@soak
def test_parts_may_see_different_servers(tmp_path):
    """At first any two parts have a server in common. Then the two sites have none."""
    with three_hosts(tmp_path) as hosts:
        hosts.split((1, 2), ("site", 1), ("annex", 2))
        settles_on(hosts, 30)
        assert hosts.fallbacks == []
        since = time.monotonic()
        hosts.split(("site", 1), ("annex", 2), ("annex", 3))
        hosts.set_total(20)
        wait_for(lambda: sum(hosts.devices.shares.values()) <= 20, "the cut")
        hosts.split()
        hosts.in_force()
        assert hosts.devices.peak(since) <= 30 and hosts.devices.peak(among="ab") <= ROW


@soak
@pytest.mark.parametrize("wiped", [False, True])
def test_a_host_that_returns_empty_or_with_old_messages_changes_nothing(wiped, tmp_path):
    """Afterwards it is the only broker, so that all must believe it."""
    with three_hosts(tmp_path) as hosts:
        hosts.save_retained(number := hosts.intact())
        hosts.rejoined(number)
        with hosts.client(number, "orchestrator-1") as client:
            client.publish(TOTAL_SET, 50, 1, retain=True).wait_for_publish(PATIENCE_S)
        settles_on(hosts, 50)
        hosts.stop(number)
        assert b"total/set" in (hosts.out / f"broker-{number}/state/mosquitto.db").read_bytes()
        settles_on(hosts, 24)
        if wiped:
            hosts.wipe(number)
        hosts.boot(number)
        hosts.intact()
        hosts.rejoined(number)
        for other in hosts.brokers.keys() - {number}:
            hosts.brokers[other].kill()
        assert hosts.status("--wait", PATIENCE_S)["total"] == 24
        settles_on(hosts, 30)
        assert told(hosts, "c") == [20, 7, 10]


@soak
@pytest.mark.parametrize("fault", ["freeze", "cut off"])
@pytest.mark.parametrize("sender", ["orchestrator-1", "meter"])
def test_a_request_or_a_reading_that_was_held_up_is_dropped(sender, fault, tmp_path):
    """The first server gets it while it is frozen, or cut off from the two hosts that go on."""
    topic, feed = ("mains", {"topic": "mains"}) if sender == "meter" else (TOTAL_SET, None)
    with (
        three_hosts(tmp_path, feed=feed) as hosts,
        hosts.client(1, sender) as late,
        hosts.client(2, sender) as prompt,
        hosts.client(1, "orchestrator-1", topic) as listener,
    ):

        def send(total):
            hosts.total = total
            prompt.publish(topic, total, 1)
            hosts.in_force()
            return hosts.status("--wait", PATIENCE_S)["total"]

        assert send(36) == 36
        with hosts.losing(1, fault, apart_from=(2, 3)):
            wait_for(lambda: hosts.status()["redundancy"]["acting"] in (2, 3), "another to act")
            assert send(30) == 30
            late.publish(topic, 90, 1, retain=True)
            assert send(24) == 24
        wait_for(lambda: b"90" in (m.payload for m in listener.heard), "the broker to pass it on")
        hosts.rejoined(1)
        assert send(20) == 20
        assert told(hosts, "c") == [13, 10, 7, 5]


@soak
def test_a_frozen_broker_lets_nothing_grow(tmp_path):
    """Each total has two parts send some kilobytes. Not one may wait, in memory or in a socket."""

    def held():
        pids = [part.process.pid for part in (hosts.replicas[acting], hosts.nodes["c"])]
        pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
        listings = (hosts.hosts[name].command(tool("ss"), "-tnH") for name in (acting, "site"))
        sockets = b"".join(map(subprocess.check_output, listings)).splitlines()
        unsent = sum(int(line.split()[2]) for line in sockets)
        return 4096 * pages, unsent, sum(len(open_files(pid)) for pid in pids)

    with three_hosts(tmp_path) as hosts, hosts.client(2, "orchestrator-1") as client:
        acting, sizes = hosts.intact(), []
        with hosts.losing(1, "freeze", whole=False):
            for _ in range(3):
                for hosts.total in (30, 50) * 500:
                    client.publish(TOTAL_SET, hosts.total, 1)
                    hosts.in_force()
                sizes.append(held())
        print("memory, unsent bytes and files:", sizes)
        _, (before, _, _), (after, unsent, files) = sizes
        assert after - before < 1000 * 1000 and unsent < 20_000 and files < 30
        settles_on(hosts, 24)
        assert hosts.fallbacks == []


@soak
def test_an_mqtt_device_is_reached_through_its_one_server(tmp_path):
    """What that server saved up comes late, but in order, so the last command stands."""
    entry = device_of("d", repeat=0.5) | {"actual": None}
    with three_hosts(tmp_path, device=entry) as hosts, hosts.mqtt_device(3) as device:

        def hears(amps):
            wait_for(lambda: device.commands[-3:] == [json.dumps({"amps": amps})] * 3, amps)

        hears(15)
        for number, total in ((1, 30), (3, 24)):
            with hosts.losing(number, "freeze"):
                hosts.set_total(total)
                hosts.in_force()
            hears((total - 10) // 2)
            hosts.intact()
        heard = (json.loads(command)["amps"] for command in device.commands)
        assert [amps for amps, _ in itertools.groupby(heard)] == [15, 10, 7]


@soak
def test_a_rolling_restart_under_a_stream_of_totals_loses_none(tmp_path):
    with three_hosts(tmp_path) as hosts:

        def roll():
            for number in (1, 2, 3):
                hosts.stop(number)
                hosts.boot(number)
                hosts.intact()

        acknowledged = []
        with ThreadPoolExecutor(1) as thread:
            rolling = thread.submit(roll)
            for total in itertools.takewhile(lambda _: not rolling.done(), itertools.count(42, 2)):
                hosts.set_total(total)
                acknowledged.append((total - ROW) / 2)
                hosts.in_force()
            rolling.result()
        assert hosts.status("--wait", PATIENCE_S)["total"] == hosts.total
        assert told(hosts, "c") == acknowledged
        assert len(acknowledged) > 1


@soak
@having("replicas")
def test_a_released_folder_stays_on_nats_until_it_is_moved(release, tmp_path):
    """The move is that of docs/upgrading.md. No device takes its fallback."""

    def restart(parts, *steps):
        for numbers in steps or ([1], [2], [3]):
            for number in numbers:
                parts[number].stop()
                hosts.boot(number)
            wait_for(lambda: hosts.is_healthy("--intact"), "redundancy", 2 * PATIENCE_S)

    def kinds():
        pids = (part.process.pid for part in hosts.brokers.values())
        return {Path(f"/proc/{pid}/comm").read_text().strip() for pid in pids}

    with three_hosts(tmp_path, by=release.command) as hosts:
        settles_on(hosts, 30)
        hosts.deploy()
        restart(hosts.brokers)
        settles_on(hosts, 50)
        assert kinds() == {"nats-server"}
        hosts.deploy("--servers", "mosquitto")
        restart(hosts.brokers, [1], [2, 3])  # a NATS server that is left alone admits nobody
        restart(hosts.replicas, [1, 2, 3])  # their scenarios differ meanwhile
        assert (kinds(), hosts.status("--wait", PATIENCE_S)["total"]) == ({"mosquitto"}, 50)
        settles_on(hosts, 24)
        assert (told(hosts, "c"), hosts.fallbacks) == ([10, 20, 7], [])
