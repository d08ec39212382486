"""A busy site on real processes for an hour. `-s` shows their memory as it goes."""

import contextlib
import random
import statistics
import threading
import time
from pathlib import Path

import paho.mqtt.client as paho
import pytest

from apportion.protocol.wire import topics
from tests.busy import busy_site, changes
from tests.conftest import need
from tests.live import LiveCluster, wait_for

CHARGERS = 30
SAMPLES = 60
FLAT_MB = 1.0
PATIENCE_S = 600


def resident_mb(part):
    """Without mapped files: the kernel takes their pages back, which would hide a leak."""
    status = Path(f"/proc/{part.process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) / 1000


@contextlib.contextmanager
def chargers_on(broker):
    """MQTT devices that report each command as they take it, and again every two seconds."""
    client, amps = paho.Client(paho.CallbackAPIVersion.VERSION2), {}
    done, lock = threading.Event(), threading.Lock()

    def obey(_client, _userdata, command):
        with lock:
            amps[topic := command.topic.replace("/set", "/amps")] = command.payload
            client.publish(topic, command.payload)

    def report():
        while not done.wait(2):
            with lock:
                for reading in amps.items():
                    client.publish(*reading)

    client.on_message = obey
    client.connect(broker.host, broker.port)
    client.subscribe("charger/+/set")
    client.loop_start()
    threading.Thread(target=report, daemon=True).start()
    try:
        yield client
    finally:
        done.set()
        client.disconnect()
        client.loop_stop()


@pytest.mark.soak
@pytest.mark.timeout(0)  # its length is an option, and each of its waits has a limit
def test_the_memory_of_a_busy_site_is_flat(mosquitto, tmp_path, pytestconfig):
    """The first quarter of the time warms up. The last is compared with the second."""
    need(Path("/proc/self/status").exists(), "Linux's /proc")
    seconds, pause = 60 * pytestconfig.option.minutes, pytestconfig.option.pause
    site, rng = busy_site(CHARGERS), random.Random(0)
    names = [entry["id"] for entry in site["agents"]]
    for name, entry in zip(names, site["agents"], strict=True):
        actual = {"topic": f"charger/{name}/amps"}
        entry["device"] = {"topic": f"charger/{name}/set", "actual": actual}

    def settled():
        status = cluster.recorder.json(topics.STATUS)
        return status.get("state") == "settled" and not status["missing"] + status["stuck"]

    with chargers_on(mosquitto) as client, LiveCluster(mosquitto, tmp_path) as cluster:
        flags = ("--state", tmp_path / "state")
        parts = [cluster.node(*names[k::3], flags=flags) for k in range(3)]
        parts.append(cluster.orchestrate(site, *flags))
        wait_for(settled, "the site to start", PATIENCE_S)
        began, samples, revisions = time.monotonic(), [], []
        print("\nseconds  revision  MB of three processes of 10 nodes, and of the orchestrator")
        for topic, payload in changes(CHARGERS, rng):
            client.publish(topics.on_broker(topics.prefix("default"), topic), payload)
            cluster.recorder.messages.clear()
            time.sleep(rng.expovariate(1 / pause))  # so some come in the middle of a negotiation
            if (elapsed := time.monotonic() - began) >= seconds * (len(samples) + 1) / SAMPLES:
                samples.append([resident_mb(part) for part in parts])
                revisions.append(cluster.recorder.json(topics.STATUS)["revision"])
                sizes = (f"{mb:6.2f}" for mb in samples[-1])
                print(f"{elapsed:7.0f}  {revisions[-1]:8}", *sizes, flush=True)
                if len(samples) == SAMPLES:
                    break
        wait_for(settled, "the site to settle", PATIENCE_S)

    quarter = SAMPLES // 4
    growth = [
        round(statistics.median(mb[-quarter:]) - statistics.median(mb[quarter : 2 * quarter]), 2)
        for mb in zip(*samples, strict=True)
    ]
    print("growth in MB:", *growth)
    assert revisions[-1] > revisions[-quarter], "the site has stopped negotiating"
    assert max(growth) <= FLAT_MB
