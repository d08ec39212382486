"""Disks that are slow or fail: no cut waits for them, and what they lack is not relied on."""

import pytest

from tests.node.test_mqtt_device import running
from tests.simulated import equals, settled


def holding():
    cluster = settled(equals(2, 20, on_loss="hold"))
    cluster.after(10)
    return cluster, cluster.agents["a1"]


def restart_cut_off(cluster, host):
    host.isolate()
    host.crash()
    host.disk_state, host.disk_seconds = "sound", 0
    host.start()
    cluster.clock.run(20)


@pytest.mark.parametrize("policy", ["hold", "redistribute"])
def test_a_cut_waits_for_no_disk_but_its_reply_does(policy):
    cluster = settled(equals(2, 20, on_loss=policy))
    for host in (cluster.orchestrator_host, *cluster.agents.values()):
        host.disk_seconds = 0.5
    for total in (12, 8):
        cluster.send("total/set", str(total))
        cluster.clock.run(0.02)
        assert cluster.shares == {"a1": total / 2, "a2": total / 2}
    cluster.send("agent/a1/set", '{"max": 1}')
    cluster.clock.run(0.02)
    assert cluster.shares["a1"] == 1
    assert cluster.sent("total/reply") == cluster.sent("agent/a1/reply") == []
    cluster.after(3)
    assert (len(cluster.sent("total/reply")), len(cluster.sent("agent/a1/reply"))) == (2, 1)


def test_nobody_takes_up_a_share_that_a_restart_might_bring_back():
    cluster, host = holding()
    host.disk_seconds = 1
    cluster.send("agent/a1/set", '{"max": 4}')
    cluster.clock.run(0.9)
    assert (cluster.shares, cluster.sent("agent/a1/share")[-1]) == ({"a1": 4, "a2": 10}, 10)
    cluster.after(1.2)
    assert cluster.shares == {"a1": 4, "a2": 16}


@pytest.mark.parametrize("trouble", [{"disk_seconds": 1}, {"disk_state": "full"}], ids=str)
def test_a_share_that_could_not_be_replaced_is_not_given_after_a_restart(trouble):
    cluster, host = holding()
    vars(host).update(trouble)
    cluster.send("total/set", "8")
    cluster.clock.run(0.1)
    since = cluster.clock.now
    restart_cut_off(cluster, host)
    assert max(cluster.moves("a1", since), default=0) <= 4


def test_the_status_names_the_parts_that_cannot_save_until_they_can():
    cluster, host = holding()
    host.disk_state = cluster.orchestrator_host.disk_state = "full"
    cluster.send("total/set", "8")
    cluster.after(1)
    assert cluster.orchestrator.status.unsaved == ["the orchestrator", "a1"]
    assert cluster.shares == {"a1": 4, "a2": 4}
    assert len(cluster.said("a1: cannot save the state: the disk is full")) == 1
    host.disk_state = cluster.orchestrator_host.disk_state = "sound"
    cluster.after(2)
    assert cluster.orchestrator.status.unsaved == []
    restart_cut_off(cluster, host)
    assert cluster.moves("a1")[-2:] == [4, 4]


def test_a_share_that_the_disk_will_not_forget_stays_counted():
    cluster, host = holding()
    host.disk_state = "dead"
    cluster.checker.on_report = lambda *_: None  # it confirms more than its device holds
    cluster.send("total/set", "14")
    result = cluster.after(1)
    assert (result.agents["a1"].share, cluster.shares) == (10, {"a1": 7, "a2": 4})
    cluster.checker._is_unasked = lambda *_: True  # and gives that again with no verdict
    restart_cut_off(cluster, host)
    assert cluster.shares == {"a1": 10, "a2": 4}


def test_a_stream_of_cuts_on_slow_disks_starves_no_raise():
    cluster, host = holding()
    for each in cluster.agents.values():
        each.disk_seconds = 0.5
    for step in range(1, 80):
        cluster.send("agent/a1/set", f'{{"max": {10 - step / 10}}}')
        cluster.clock.run(0.1)
    assert (host.share, cluster.shares["a2"] > 14) == (pytest.approx(2.1), True)


def test_a_cut_that_overtakes_a_move_is_saved_too():
    site = running(on_loss="hold")
    site.a.lag = 2
    for total in ("16", "4"):
        site.send("total/set", total)
        site.clock.run(0.1)
    since = site.clock.now
    assert site.a.told()[-2:] == [8, 2]
    site.restart(site.agents["a"])
    site.after(20)
    assert set(site.a.told(since)) == {2}
