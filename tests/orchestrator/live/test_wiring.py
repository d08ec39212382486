"""`--exec` and `device` on real brokers and processes, judged by what the devices hold."""

import pytest

from tests.devices import Devices
from tests.live import LiveCluster, agent, scenario, wait_for
from tests.releases import lacking
from tests.wired import MqttDevice, device_of, exec_flags

pytestmark = pytest.mark.slow


def test_the_sum_at_slow_devices_never_passes_the_total(any_broker, tmp_path):
    with (
        LiveCluster(any_broker, tmp_path) as cluster,
        MqttDevice(any_broker, tmp_path, "m", 0.4) as charger,
    ):
        devices = Devices(cluster)
        cluster.node("x", flags=exec_flags("x", 0.4))
        cluster.node("m")
        agents = [agent("x", fallback=1), agent("m", fallback=2, device=device_of("m"))]
        cluster.orchestrate(scenario(20, agents, grace=10))
        devices.hold(x=10, m=10)
        cluster.recorder.publish("agent/m/set", {"max": 4.5})
        devices.hold(x=15.5, m=4.5)
        cluster.recorder.publish("agent/m/set", {"max": 20})
        devices.hold(x=10, m=10)
        assert cluster.nodes["x"].stop() == 0
        devices.hold(x=1, m=19)
        assert cluster.nodes["m"].stop() == 0
        devices.hold(m=2)
        assert devices.peak() == 20
        told = list(dict.fromkeys(charger.commands))
        assert told == [f'{{"amps": {amps}}}' for amps in ("2", "10", "4.5", "19")]


def test_a_draw_and_a_plug_are_followed_on_a_real_broker(mosquitto, tmp_path):
    state = {"topic": "charger/m/state", "key": "now.amps"}
    device = device_of("m", actual=None, draw=state, wants={"topic": "charger/m/plug"})
    with (
        LiveCluster(mosquitto, tmp_path) as cluster,
        MqttDevice(mosquitto, tmp_path, "m", 0.4) as charger,
    ):
        devices = Devices(cluster)
        charger.plug(True)
        cluster.node("x", flags=exec_flags("x", 0))
        cluster.node("m")
        cluster.orchestrate(scenario(20, [agent("x"), agent("m", device=device)], grace=10))
        devices.hold(x=10, m=10)
        charger.plug(False)
        devices.hold(x=20, m=0)
        assert devices.peak() == 20


def test_the_devices_show_the_overshoot_where_nobody_waits(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster, MqttDevice(mosquitto, tmp_path, "m", 0) as m:
        devices = Devices(cluster)
        cluster.node("x", flags=exec_flags("x", 0))
        cluster.node("m")
        agents = [agent("x"), agent("m", device=device_of("m", actual=None))]
        cluster.orchestrate(scenario(20, agents, grace=10))
        devices.hold(x=10, m=10)
        m.deaf = True
        cluster.recorder.publish("agent/m/set", {"max": 4})
        devices.hold(x=16)
        assert devices.peak() == 26


def test_others_cover_for_a_failing_program_and_for_a_silent_device(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster, MqttDevice(mosquitto, tmp_path, "m", 0) as m:
        devices = Devices(cluster)
        m.deaf = True
        m.say(0).wait_for_publish()
        cluster.node("x", flags=exec_flags("x", 0))
        cluster.node("m", "c")
        agents = [agent("x"), agent("m", device=device_of("m", repeat=0.2)), agent("c")]
        cluster.orchestrate(scenario(30, agents))
        cluster.reaches(stuck=["m"])  # its reading is low enough, but only retained
        cluster.nodes["m"].says("was told 0, but no new reading has come on charger/m/state")
        m.deaf = False
        cluster.settles(x=10, m=10, c=10)
        wait_for(lambda: m.commands[-3:] == ['{"amps": 10}'] * 3, "the repeats")
        devices.jam("x", "fails")
        m.deaf = True
        cluster.recorder.publish("total/set", "24")
        cluster.reaches(stuck=["x", "m"], state="settled", total=24)
        cluster.holds(x=10, m=10, c=4)
        cluster.nodes["x"].says("exited with 3, so the share is not taken")
        m.deaf = False
        devices.free("x", "fails")
        cluster.settles(x=8, m=8, c=8)
        devices.hold(x=8, m=8)


def test_a_trial_run_commands_no_device(mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster, MqttDevice(mosquitto, tmp_path, "m", 0) as m:
        file = cluster.write("site.json", scenario(8, [agent("m", device=device_of("m"))]))
        done = cluster.run("run", file)
        assert (done.returncode, m.commands) == (0, [])
        assert "commands no device" in done.stderr
        assert cluster.run("simulate", file).returncode == 0


@lacking("device")
def test_a_released_node_is_kept_out_of_an_agent_with_a_device(release, mosquitto, tmp_path):
    with LiveCluster(mosquitto, tmp_path) as cluster, MqttDevice(mosquitto, tmp_path, "m", 0):
        cluster.node("m", "c", by=release.command)
        cluster.orchestrate(scenario(20, [agent("m", device=device_of("m")), agent("c")]))
        status = cluster.settles(missing=["m"], m=0, c=20)
        assert status["kept_out"] == {"m": "its node is too old to command a `device`; upgrade it"}
        assert "dropped a message" not in cluster.nodes["m"].log
        cluster.nodes["m"].stop()
        cluster.node("m", "c")
        Devices(cluster).hold(m=10)
