"""A cluster that follows a meter, in virtual time. It is judged at the devices."""

import json
import random

import pytest

from apportion import Agent, Scenario
from apportion.protocol.wire import topics
from apportion_orchestrator.control import meter
from tests.metered import CHARGERS, read, site
from tests.simulated import equals, settled


def held(cluster):
    return sum(cluster.shares.values())


def status(cluster):
    return json.loads(cluster.broker.retained[topics.STATUS])


def test_the_devices_follow_the_meter_and_fall_back_when_it_falls_silent():
    cluster = settled(site(expires=30, raise_after=10))
    assert held(cluster) == 0
    assert status(cluster)["feed"] == {"age": None, "stale": True, "trouble": None}
    read(cluster, 33, wait=9.9)
    assert held(cluster) == 0
    assert status(cluster)["feed"]["stale"] is False
    cluster.clock.run(0.2)
    assert cluster.shares == dict.fromkeys(CHARGERS, 11)
    read(cluster, 21, wait=0.1)
    assert held(cluster) == 21
    read(cluster, 36, wait=9.9)
    assert held(cluster) == 21
    cluster.clock.run(0.4)
    assert held(cluster) == 36
    cluster.clock.run(19.8)
    assert held(cluster) == 0
    assert status(cluster)["feed"]["stale"] is True
    assert cluster.said("the feed is stale: no reading on site/meter for 30 s")
    cluster.clock.run(60)
    assert 85 <= status(cluster)["feed"]["age"] <= 90.2


@pytest.mark.parametrize("after", ["a stale spell", "a restart", "a lost broker"])
def test_a_meter_that_comes_back_with_one_false_0_moves_no_device(after):
    cluster = settled(site(total=6, scale=-1, offset=16, expires=30, raise_after=10))
    read(cluster, "10", wait=1)
    if after == "a restart":
        cluster.restart(cluster.orchestrator_host)
    elif after == "a lost broker":
        cluster.broker.stop()
        cluster.clock.run(1)
        cluster.broker.start(cluster.broker.retained)
    assert cluster.after(60 if after == "a stale spell" else 15).total == held(cluster) == 6
    since = cluster.clock.now
    for amps in ["0"] + ["10"] * 15:
        read(cluster, amps, wait=1)
    assert status(cluster)["feed"]["stale"] is False
    assert not [share for name in CHARGERS for share in cluster.moves(name, since)]


def test_the_status_says_stale_even_if_the_total_stays_the_same():
    cluster = settled(site(total=30, expires=1))
    read(cluster, 30, wait=0.1)
    assert status(cluster)["feed"]["stale"] is False
    cluster.clock.run(1)
    assert status(cluster)["feed"]["stale"] is True


def test_the_devices_fall_back_when_the_orchestrator_dies_though_the_meter_goes_on():
    cluster = settled(site(expires=30))
    read(cluster, 33, wait=1)
    cluster.orchestrator_host.crash()
    read(cluster, 33, wait=cluster.scenario.grace + 0.1)
    assert held(cluster) == 0


@pytest.mark.parametrize("expires", [None, 3600])
def test_no_old_reading_comes_back_after_a_restart(expires):
    cluster = settled(site(total=18, expires=expires))
    read(cluster, 33, wait=1, retain=True)
    assert held(cluster) == 33
    cluster.send("agent/a/set", '{"max": 15}')
    cluster.orchestrator_host.stateless = True
    cluster.restart(cluster.orchestrator_host, disk=False)
    assert cluster.after(20).total == held(cluster) == 18
    assert "retained" in status(cluster)["feed"]["trouble"]
    read(cluster, 33, wait=1, retain=True)
    assert held(cluster) == 33


@pytest.mark.parametrize("reads_on", [True, False])
def test_with_a_state_folder_a_restart_keeps_the_total_for_half_of_expires(reads_on):
    cluster = settled(site(total=18, expires=30, raise_after=5))
    for _ in range(8):
        read(cluster, 33, wait=1)
    since = cluster.clock.now
    cluster.restart(cluster.orchestrator_host)
    for _ in range(14):
        read(cluster, 33, wait=1) if reads_on else cluster.clock.run(1)
    assert not [share for name in CHARGERS for share in cluster.moves(name, since)]
    assert cluster.after(3).total == held(cluster) == (33 if reads_on else 18)


def test_a_reading_goes_on_ageing_while_the_broker_is_away():
    cluster = settled(site(expires=30))
    read(cluster, 33, wait=1, retain=True)
    for away, total in ((10, 33), (12, 0)):
        cluster.broker.stop()
        cluster.clock.run(away)
        since = cluster.clock.now
        cluster.broker.start(cluster.broker.retained)
        assert cluster.after(8).total == held(cluster) == total
    assert not any(share for name in CHARGERS for share in cluster.moves(name, since))


def test_the_total_cannot_be_set():
    cluster = settled(site(expires=30))
    read(cluster, 33, wait=1)
    cluster.send(topics.TOTAL_SET, "48", retain=True)
    assert cluster.after(1).total == 33
    (reply,) = cluster.sent(topics.TOTAL_REPLY)
    assert not reply["ok"] and "follows the meter on 'site/meter'" in reply["error"]
    assert cluster.after(30).total == 0


def test_a_total_that_was_set_before_the_feed_is_not_the_fallback_and_does_not_return():
    plain = equals(3, 6, lease="orchestrator")
    cluster = settled(plain)
    cluster.send(topics.TOTAL_SET, "45", retain=True)
    assert cluster.after(1).total == 45
    cluster.checker.total.allow(6)
    for feed in ({"topic": "site/meter"}, None):
        cluster.edit(Scenario(**{**dict(plain), "feed": feed}))
        cluster.restart(cluster.orchestrator_host)
        assert cluster.after(10).total == held(cluster) == 6
        if feed:
            read(cluster, 30, wait=1)
            assert held(cluster) == 30


@pytest.mark.parametrize(
    ("total", "shares", "state"), [(5, 0, "settled"), (-7, 0, "short"), (1e10, 48, "settled")]
)
def test_a_total_beyond_the_limits_takes_the_agents_to_them(total, shares, state):
    cluster = settled(site())
    read(cluster, 20, wait=1)
    read(cluster, total)
    result = cluster.after(1)
    assert (result.total, held(cluster), result.state) == (total, shares, state)


def test_a_total_below_minimums_that_cannot_stop_is_short():
    agents = [Agent(id=name, min=6, max=16, cost={"kind": "fair"}) for name in CHARGERS]
    cluster = settled(site(total=18, agents=agents))
    read(cluster, 10)
    assert (cluster.after(1).state, held(cluster)) == ("short", 18)


def test_a_fast_meter_brings_no_flood_and_no_writes_to_disk():
    cluster, rng = settled(site(expires=30)), random.Random(0)
    read(cluster, 33.5, wait=1)
    disks = [host.disk for host in (cluster.orchestrator_host, *cluster.agents.values())]
    cluster.messages.clear()
    for _ in range(1000):
        read(cluster, rng.choice([rng.uniform(33.4, 33.6), "unavailable"]), wait=0.01)
    assert 1 <= len(cluster.sent(topics.STATUS)) <= 2
    assert not cluster.sent(topics.PLAN)
    assert len(cluster.said("no reading on")) == 1
    assert disks == [host.disk for host in (cluster.orchestrator_host, *cluster.agents.values())]
    for total in range(30, 20, -1):
        read(cluster, total, wait=0.1)
    assert cluster.orchestrator_host.disk == disks[0]


def most_writes_in_a_minute(centre, minutes):
    """With ±0.1 A of noise at 1 Hz."""
    cluster, rng = settled(site(expires=30, raise_after=10, grace=20)), random.Random(1)
    settled_at = cluster.clock.now + 15
    for second in range(15 + 60 * minutes):
        read(cluster, total := centre + rng.uniform(-0.1, 0.1), wait=1)
        assert held(cluster) <= total
        assert second < 10 or centre - 1.2 < held(cluster)
    writes = [t for host in cluster.agents.values() for t, _ in host.moves if t > settled_at]
    return max((sum(first <= t < first + 60 for t in writes) for first in writes), default=0)


@pytest.mark.parametrize("centre", [32.5, 32.0, 32.08])
def test_noise_brings_at_most_six_writes_a_minute(centre):
    assert most_writes_in_a_minute(centre, minutes=2) <= 6


@pytest.mark.slow
def test_it_is_the_patience_near_a_step_that_keeps_the_worst_noise_from_the_devices(monkeypatch):
    assert 0 < most_writes_in_a_minute(32.097, minutes=5) <= 6
    monkeypatch.setattr(meter, "NEAR_PATIENCE", 0)
    assert most_writes_in_a_minute(32.08, minutes=2) > 6


def test_without_a_feed_no_message_speaks_of_one():
    cluster = settled(equals(2, 10))
    assert not [message for message in cluster.messages if b"feed" in message.payload]


@pytest.mark.parametrize("step", [6, 12, 18, 32])
def test_the_worst_noise_stays_within_six_writes_also_where_a_charger_starts_and_stops(step):
    """Each raise is taken back at once."""
    cluster = settled(site(expires=30, raise_after=10, grace=20))
    read(cluster, step - 0.1, wait=11)
    since = cluster.clock.now
    for _ in range(110):
        read(cluster, step + (-0.1 if held(cluster) == step else 0.1), wait=1)
    assert 2 <= sum(len(cluster.moves(name, since)) for name in CHARGERS) <= 6
