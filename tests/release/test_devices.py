"""Released and present nodes command MQTT devices side by side, in a site that follows a meter."""

import paho.mqtt.publish
import pytest

from tests.devices import Devices
from tests.live import APPORTION, LiveCluster, scenario, wait_for
from tests.release.written import read_whole, states_in, status_by_both
from tests.releases import having, key_paths
from tests.wired import MqttDevice, device_of

pytestmark = [pytest.mark.slow, having("device", "feed", "site")]

CHARGER = {"min": 6, "max": 16, "can_stop": True, "group": "row", "cost": {"kind": "fair"}}
SITE = scenario(
    12,
    [{"id": name, **CHARGER, "device": device_of(name, repeat=1)} for name in ("old", "new")],
    groups=[{"id": "row", "max": 30}],
    total_is="ceiling",
    resolution=1,
    feed={"topic": "site/meter", "key": "amps", "scale": -1, "offset": 40},
    grace=30,
)


@pytest.mark.parametrize("orchestrator", ["old", "new"])
def test_devices_follow_the_meter_and_it_is_recorded(release, mosquitto, tmp_path, orchestrator):
    def last_state(path):
        def final():
            states = states_in(path) if path.exists() else []
            return [s for s in states if (s["state"], s["allocated"]) == ("settled", 8)]

        return wait_for(final, f"the last shares in {path.name}")[-1]

    theirs, ours = tmp_path / "old.jsonl", tmp_path / "new.jsonl"
    with (
        LiveCluster(mosquitto, tmp_path) as cluster,
        MqttDevice(mosquitto, tmp_path, "old", 0.2),
        MqttDevice(mosquitto, tmp_path, "new", 0.2),
    ):
        devices = Devices(cluster)
        watch = cluster.start("watch", "--record", theirs, by=release.command)
        cluster.start("watch", "--record", ours)
        cluster.node("old", by=release.command)
        cluster.node("new")
        cluster.orchestrate(SITE, by=release.command if orchestrator == "old" else APPORTION)
        cluster.settles(old=6, new=6)
        where = {"hostname": mosquitto.host, "port": mosquitto.port}
        paho.mqtt.publish.single("site/meter", '{"amps": 20}', qos=1, **where)
        devices.hold(old=10, new=10)
        # Each in turn may rise only once the other's device has said that it is lower.
        cluster.recorder.publish("agent/old/set", {"max": 7})
        devices.hold(old=7, new=13)
        cluster.recorder.publish("agent/old/set", {"cost": {"kind": "fair", "priority": 1}})
        cluster.recorder.publish("agent/old/set", {"max": 14})
        devices.hold(old=14, new=6)
        cluster.recorder.publish("group/row/set", {"max": 8})
        devices.hold(old=8, new=0)
        assert devices.peak() == 20

        assert status_by_both(cluster, release)["feed"]["stale"] is False
        recorded = last_state(theirs)
        assert key_paths(recorded) - key_paths(last_state(ours)) == set()
        assert watch.stop() == 0
    assert (recorded["agents"]["new"]["limit"], recorded["feed"]["stale"]) == ("off", False)
    assert list(read_whole(theirs).moments[-1].groups) == [8, 8]
