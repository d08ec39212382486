"""What real programs' devices hold when one is slow or broken, or a broker has an old copy."""

import shutil
import time

import pytest

from apportion_broker import Broker, find_mosquitto
from tests.conftest import need
from tests.devices import Devices
from tests.live import LiveCluster, scenario, wait_for

pytestmark = pytest.mark.slow


def start(cluster, total, *, options=None, **settings):
    """Two equal agents, a and b. `options` are those of b's `join`."""
    devices = Devices(cluster)
    devices.start("a")
    devices.start("b", **(options or {}))
    cluster.orchestrate(scenario(total, [{"id": "a"}, {"id": "b"}], **settings))
    cluster.settles(a=total / 2, b=total / 2)
    return devices


@pytest.mark.parametrize(("slow", "quick"), ["ab", "ba"])
def test_a_cut_does_not_wait_behind_a_slow_device(mosquitto, tmp_path, slow, quick):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        devices = start(cluster, 40, grace=600)
        devices.jam(slow)
        cluster.recorder.publish("total/set", "38")
        devices.hold(**{quick: 19})
        wait_for(lambda: devices.is_called(slow), "the slow call")
        asked = time.monotonic()
        cluster.recorder.publish("total/set", "10")
        devices.hold(**{quick: 5, slow: 20})
        assert devices.moves[-1][0] - asked < 3  # a plan that is overdue is replaced after 5 s
        devices.free(slow)
        cluster.settles(a=5, b=5)
        assert devices.history(quick, asked) == [5]


@pytest.mark.parametrize("how", ["hangs", "fails"])
def test_the_others_cover_for_a_stuck_device_until_it_moves(mosquitto, tmp_path, how):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        devices = start(cluster, 40)
        devices.jam("b", how)
        cluster.recorder.publish("total/set", "30")
        devices.hold(a=10, b=20)
        covered = time.monotonic()
        cluster.reaches(state="settled", total=30, stuck=["b"])
        assert "b: the device does not follow" in cluster.run("status").stdout
        devices.free("b", how)
        devices.hold(a=15, b=15)
        cluster.reaches(state="settled", stuck=[])
        assert devices.peak(covered) == pytest.approx(30)


@pytest.mark.parametrize("state", [None, "state"])
def test_an_old_share_on_the_broker_raises_no_device(tmp_path, state):
    need(find_mosquitto(), "mosquitto")
    store, copy = tmp_path / "broker", tmp_path / "copy"
    with Broker("mosquitto", state=store) as broker, LiveCluster(broker, tmp_path) as cluster:
        devices = start(cluster, 20, options={"state": state}, on_loss="hold")
        broker.stop()  # which saves the shares of 10
        shutil.copytree(store, copy)
        broker.start()
        assert cluster.run("set", "total", 4).returncode == 0
        devices.hold(a=2, b=2)
        cluster.settles(a=2, b=2)
        lowered = time.monotonic()

        broker.kill()
        cluster.nodes["b"].kill()
        shutil.copytree(copy, store, dirs_exist_ok=True)
        broker.start()
        restarted = time.monotonic()
        devices.start("b", state=state)
        wait_for(lambda: devices.history("b", restarted), "its first move")
        cluster.settles(a=2, b=2)
        devices.hold(a=2, b=2)
        assert devices.peak(lowered) == pytest.approx(4)
        cluster.recorder.overshoots.clear()  # the old copy's topics, which no device followed


def test_a_node_that_restarts_while_cut_off_keeps_the_share_in_its_state(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster:
        line = cluster.proxy()
        options = {"state": "state", "broker": line.url}
        devices = start(cluster, 20, options=options, on_loss="hold")
        line.sever()
        cluster.nodes["b"].kill()
        restarted = time.monotonic()
        devices.start("b", **options)
        assert wait_for(lambda: devices.history("b", restarted), "its first move") == [10]
        cluster.settles(missing=["b"], a=10, b=10)
        line.mend()
        cluster.settles(a=10, b=10)
        assert set(devices.history("b", restarted)) == {10}
