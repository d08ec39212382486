"""Slow devices that are driven in each of the three ways, and that record their own moves.

They write the files that `Devices` reads, so one checker judges all of them.
"""

import json
import queue
import sys
import threading
import time

import paho.mqtt.client as paho

from tests.live import PATIENCE_S

# For `--exec`: NAME SECONDS SHARE. It lowers late and rises at once, which is the worst case.
PROGRAM = """
import pathlib, sys, time
name, seconds, share = sys.argv[1:]
file = pathlib.Path(f"{name}.device")
if pathlib.Path(f"{name}.fails").exists():
    sys.exit(3)
if file.exists() and float(share) < float(file.read_text().split()[-1]):
    time.sleep(float(seconds))
with file.open("a") as device:
    device.write(f"{time.monotonic()} {share}\\n")
"""


def exec_flags(name, seconds):
    return ["--exec", sys.executable, "-IS", "-c", PROGRAM, name, seconds]


def device_of(name, **more):
    return {
        "topic": f"charger/{name}/set",
        "template": '{"amps": $share}',
        "actual": {"topic": f"charger/{name}/state", "key": "now.amps", "tolerance": 0.1},
        **more,
    }


class MqttDevice:
    """Lowers after `seconds`, rises at once, and retains a reading after each command."""

    def __init__(self, broker, folder, name, seconds, prepare=lambda _: None):
        self.commands, self.deaf = [], False
        self._level, self._seconds = 0, seconds
        self._file, self._state = folder / f"{name}.device", f"charger/{name}/state"
        self._work, subscribed = queue.SimpleQueue(), threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(f"charger/{name}/set")
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = self._hear
        prepare(client)
        client.connect(broker.host, broker.port)
        client.loop_start()
        assert subscribed.wait(PATIENCE_S)
        self._thread = threading.Thread(target=self._obey)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._work.put(None)
        self._thread.join()
        self._client.disconnect()
        self._client.loop_stop()

    def say(self, amps):
        return self._client.publish(self._state, json.dumps({"now": {"amps": amps}}), 1, True)

    def plug(self, plugged):
        self._client.publish(self._state.replace("state", "plug"), json.dumps(plugged), 1, True)

    def _hear(self, _client, _userdata, message):
        self.commands.append(message.payload.decode())
        if not self.deaf:
            self._work.put(json.loads(message.payload)["amps"])

    def _obey(self):
        while (amps := self._work.get()) is not None:
            if amps < self._level:
                time.sleep(self._seconds)
            self._level = amps
            with self._file.open("a") as device:
                device.write(f"{time.monotonic()} {amps}\n")
            self.say(amps)
