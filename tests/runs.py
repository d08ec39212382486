"""What the tests of `apportion run` start it with and watch it with."""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from paho.mqtt import client as paho

from tests.cases import EXAMPLES
from tests.live import wait_for

SMALL = EXAMPLES / "paper-exponential-3.yaml"
ENDLESS = {"step": 1e-6, "rounds": 10_000_000}
PATIENCE_S = 100

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="it finds processes in /proc")


def variant(folder, source=SMALL, **changes):
    """A scenario file that differs from `source` in some keys."""
    path = folder / f"{secrets.token_hex(4)}.json"
    path.write_text(json.dumps(yaml.safe_load(source.read_text()) | changes))
    return path


class Run:
    """An `apportion` command with a process group and a TMPDIR of its own.

    Its descendants inherit that TMPDIR, by which they are found even as orphans.
    """

    def __init__(self, folder, *arguments, command="run", kind=None, prefix=(), stderr=None):
        self.folder = folder / secrets.token_hex(4)
        self.folder.mkdir()
        env = os.environ | {"TMPDIR": str(self.folder), "TERM": "xterm", "PYTHONUTF8": "1"}
        self.process = subprocess.Popen(
            [*prefix, sys.executable, "-m", "apportion_orchestrator", command, *arguments],
            cwd=self.folder,
            env=env | ({"APPORTION_BROKER_KIND": kind} if kind else {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr or subprocess.PIPE,
            encoding="utf-8",
            process_group=0,
        )
        self.pid = self.process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        for pid in self.descendants():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.process.__exit__(None, None, None)

    def descendants(self):
        """The names of its living descendants, by process id."""
        mark, found = f"TMPDIR={self.folder}".encode(), {}
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if mark in (entry / "environ").read_bytes().split(b"\0"):
                    found[int(entry.name)] = (entry / "comm").read_text().strip()
        found.pop(self.pid, None)
        return found

    def nodes(self):
        """Process ids, by the first agent of each process."""
        names = self.descendants().items()
        return {name[5:]: pid for pid, name in names if name.startswith("node ")}

    def broker(self):
        """The process id of the broker that it started."""
        (pid,) = set(self.descendants()) - set(self.nodes().values())
        return pid

    def finish(self, status=0):
        """Its output and its errors, once it has ended with `status` and left nothing behind."""
        out, err = self.process.communicate(timeout=PATIENCE_S)
        assert self.process.returncode == status, err
        assert "Traceback" not in (err or "")
        assert self.descendants() == {}
        assert list(self.folder.iterdir()) == []
        return out, err

    def result(self):
        out, err = self.finish()
        assert err == ""
        return json.loads(out)

    def complaint(self, status=1):
        out, err = self.finish(status)
        assert out == ""
        assert err.startswith("apportion: ")
        return err


class Subscriber:
    """Hears everything on a broker. `retained` is what was there when it came."""

    def __init__(self, broker):
        self.heard, self.retained = [], {}
        self._marks = set()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_message = self._on_message
        self._client.connect(broker.host, broker.port)
        self._client.subscribe("#")

    def __enter__(self):
        self._client.loop_start()
        self.catch_up()
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def catch_up(self):
        mark = f"mark/{secrets.token_hex(4)}"
        self._client.publish(mark, b"1")
        wait_for(lambda: mark in self._marks)

    def links(self):
        return [(topic, payload) for topic, payload in self.heard[:] if "/link/" in topic]

    def await_negotiation(self):
        """Wait for link messages that are sent from now on."""
        self.catch_up()
        before = len(self.links())
        wait_for(lambda: len(self.links()) > before + 20)

    def _on_message(self, _client, _data, message):
        if message.topic.startswith("mark/"):
            self._marks.add(message.topic)
        elif message.retain:
            self.retained[message.topic] = message.payload
        else:
            self.heard.append((message.topic, message.payload))


def retained(broker):
    with Subscriber(broker) as subscriber:
        return subscriber.retained
