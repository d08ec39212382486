"""Any one host of three may be lost, with its NATS server and its orchestrator."""

import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.live import wait_for
from tests.three_hosts import ROW, three_hosts
from tests.wired import device_of

pytestmark = [pytest.mark.soak, pytest.mark.timeout(600)]


def outlast(hosts, number, fault, total):
    """A new total is sent at once, by way of the server that is in trouble.

    While a route is cut, NATS may come to admit no newcomer for as long as that lasts. So the
    status is then judged only once the route is back.
    """

    def settled():
        status = hosts.status("--wait", 60)
        assert (status["state"], status["allocated"]) == ("settled", total)
        return status

    since, most = time.monotonic(), max(hosts.total, total)
    with hosts.losing(number, fault):
        assert hosts.set_total(total, first=number - 1)
        hosts.in_force()
        assert fault == "route" or not settled()["redundancy"]["intact"]
    hosts.recovered()
    settled()
    assert hosts.devices.peak(since) <= most
    assert hosts.devices.peak(among="ab") <= ROW
    assert hosts.fallbacks == []


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_no_device_notices_the_loss_of_each_host_in_turn(fault, tmp_path):
    with three_hosts(tmp_path) as hosts:
        for number, total in ((1, 30), (2, 50), (3, 24)):
            outlast(hosts, number, fault, total)


@pytest.mark.parametrize(("number", "total"), [(1, 30), (2, 50), (3, 24)])
def test_nor_a_host_that_is_cut_off(number, total, tmp_path):
    """Each has a new cluster: at its third partition, NATS 2.9.10 may admit nobody for minutes."""
    with three_hosts(tmp_path) as hosts:
        outlast(hosts, number, "partition", total)


def test_nor_a_route_that_is_cut(tmp_path):
    """Both ends reach the one that acts, and then it is at one end."""
    with three_hosts(tmp_path) as hosts:
        for number, total in ((2, 30), (3, 50)):
            outlast(hosts, number, "route", total)


def test_a_host_that_returns_brings_an_mqtt_device_no_old_command(tmp_path):
    """The node is on the host that is lost, both times, and its device is on the third."""
    entry = device_of("d", repeat=0.5) | {"actual": None}
    with three_hosts(tmp_path, device=entry) as hosts, hosts.mqtt_device(3, "d") as device:

        def hear_repeats():
            count = len(device.commands) + 4
            wait_for(lambda: len(device.commands) >= count, "repeats")

        for number, fault, total in ((1, "freeze", 30), (2, "partition", 24)):
            hear_repeats()
            with hosts.losing(number, fault):
                assert hosts.set_total(total, first=2)
                hosts.in_force()
                hear_repeats()
            hosts.recovered()
        hear_repeats()
        told = (json.loads(command)["amps"] for command in device.commands)
        assert [amps for amps, _ in itertools.groupby(told)] == [15, 10, 7]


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
            for total in itertools.takewhile(lambda _: not rolling.done(), itertools.count(32, 2)):
                assert hosts.set_total(total, first=total)
                acknowledged.append((total - ROW) / 2)
                hosts.in_force()
            rolling.result()
        assert hosts.status("--wait", 60)["total"] == hosts.total
        held = hosts.devices.history("c", hosts.since)
        assert [share for share, _ in itertools.groupby(held)] == acknowledged
        assert len(acknowledged) > 3
