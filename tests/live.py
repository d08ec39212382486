"""A live cluster for tests: real processes on the test's own broker, and a subscriber that watches.

    with LiveCluster(broker, tmp_path) as cluster:
        cluster.launch(scenario(30, equal_agents("a", "b", "c")))
        cluster.settles(a=10, b=10, c=10)

Leaving the block ends every process, and fails if the shares ever overshot or a part printed a
traceback. Whatever fails, the logs of all parts are printed.
"""

import contextlib
import functools
import json
import math
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import paho.mqtt.client as paho
import pytest

from apportion.protocol.wire import topics

APPORTION = (sys.executable, "-m", "apportion_orchestrator")
PATIENCE_S = 60
# For tests that wait for a lease to end. A part that stalls for 3/4 of this loses its own, then
# reconnects and misses requests. So a test that waits for no loss does better with STEADY_GRACE_S.
GRACE_S = 4
STEADY_GRACE_S = 20


def wait_for(condition, what="the condition", seconds=PATIENCE_S):
    """Return the condition's first true value. `what` may be a function that describes it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {seconds} s for {what() if callable(what) else what}")
        time.sleep(0.02)
    return value


def agent(name, low=0, high=100, c2=1, **more):
    return {"id": name, "min": low, "max": high, "cost": {"kind": "polynomial", "c2": c2}, **more}


def equal_agents(*names, **fields):
    return [agent(name, **fields) for name in names]


def scenario(total, agents, **settings):
    return {"total": total, "grace": GRACE_S, "agents": agents, **settings}


def shares_of(result):
    """The members' shares in what `--json` printed."""
    return {name: entry["share"] for name, entry in result["agents"].items()}


@functools.cache
def _group_leader():
    """Leads the process group of all parts, and kills it when this process ends, however it does.

    In our own group, a frozen part would be woken by the exit of the shell that started the tests:
    the kernel sends SIGHUP and SIGCONT to a group that is orphaned while a member is stopped.
    """
    script = "trap '' HUP; read -r _; kill -KILL 0"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(["sh", "-c", script], stdin=subprocess.PIPE, process_group=0, **quiet)


class Part:
    """A process whose output goes to a file."""

    def __init__(self, command, log_path, **options):
        self.log_path = log_path
        options.setdefault("stdin", subprocess.DEVNULL)
        if not options.get("start_new_session"):
            options.setdefault("process_group", _group_leader().pid)
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [str(word) for word in command], stdout=log, stderr=subprocess.STDOUT, **options
            )

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    @property
    def running(self):
        return self.process.poll() is None

    def says(self, text, times=1):
        """Wait until the log has the text."""
        wait_for(lambda: self.log.count(text) >= times, f"{text!r} in {self.log_path.name}")

    def wait(self):
        return self.process.wait(PATIENCE_S)

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.wait()

    def kill(self):
        self.process.kill()
        self.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def open_files(pid):
    """What a process has open, on Linux. It may close a file while we look."""
    found = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found.add(str(descriptor.readlink()))
    return found


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Recorder:
    """Records all of a cluster's messages, and checks the sum of its shares at each one.

    A share may rise only if the sum then stays within the largest total planned since the cluster
    last settled. Where minimums or fallbacks force more, a test sets `allowed` to that sum.
    `prepare` may give the paho client credentials and TLS before it connects.
    """

    def __init__(self, host, port, cluster="default", prepare=None):
        self.messages, self.overshoots = [], []
        self.latest, self.shares = {}, {}
        self.allowed = -math.inf
        self._ceiling = None
        self._prefix = topics.prefix(cluster)
        self._subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.reconnect_delay_set(0.05, 0.2)
        if prepare:
            prepare(client)
        client.connect(host, port)
        client.loop_start()
        assert self._subscribed.wait(PATIENCE_S)

    @property
    def connected(self):
        return self._subscribed.is_set()

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload, retain=False):
        """Returns once the broker has it. A dict is sent as JSON."""
        assert self._subscribed.wait(PATIENCE_S)
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        sending = self._client.publish(self._prefix + topic, payload, 1, retain)
        sending.wait_for_publish(PATIENCE_S)
        assert sending.is_published(), f"the broker did not acknowledge {topic}"

    def json(self, topic):
        """The latest message on a topic, or {} if this connection has seen none."""
        return json.loads(self.latest.get(topic) or "{}")

    def payloads(self, topic, since=0):
        return [message.payload for message in self.messages[since:] if message.topic == topic]

    def history(self, key, since=0):
        """Every share that an agent had, from the message numbered `since`."""
        return [float(payload) for payload in self.payloads(f"agent/{key}/share", since)]

    def _on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(self._prefix + "#")

    def _on_disconnect(self, *_):
        self._subscribed.clear()
        self.latest, self.shares = {}, {}

    def _on_message(self, _client, _userdata, received):
        topic = received.topic.removeprefix(self._prefix)
        message = Message(topic, received.payload, bool(received.retain))
        with contextlib.suppress(ValueError, KeyError, TypeError):  # tests also send nonsense
            self._account(message)
        self.latest[topic] = message.payload
        self.messages.append(message)

    def _account(self, message):
        if message.topic == topics.PLAN:
            total = float(json.loads(message.payload)["total"])
            self._ceiling = total if self._ceiling is None else max(self._ceiling, total)
        elif message.topic == topics.STATUS and not message.retained:
            status = json.loads(message.payload)
            if status["state"] == "settled":
                self._ceiling = status["total"]
        elif (parts := topics.split_agent(message.topic)) and parts[1] == topics.SHARE:
            share, before = float(message.payload), self.shares.get(parts[0], 0.0)
            self.shares = {**self.shares, parts[0]: share}
            if share > before and not message.retained and self._ceiling is not None:
                ceiling = max(self._ceiling, self.allowed)
                if math.fsum(self.shares.values()) > ceiling + 1e-9 * max(abs(ceiling), 1):
                    self.overshoots.append((ceiling, self.shares))


class Proxy:
    """A loopback TCP relay. While it is cut it passes nothing on, and closes nothing."""

    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.admits, self.callers, self.admitted = True, 0, 0
        self._peers = {}
        self._cut = self._reset = self._closed = False
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def sever(self, *, reset=False):
        """With `reset` its connections are closed too, so that the broker sends their wills."""
        self._cut, self._reset = True, reset

    def mend(self):
        self._cut = self._reset = False

    def close(self):
        self._closed = True
        self._thread.join()
        for end in [self._listener, *self._peers]:
            end.close()

    def _relay(self):
        while not self._closed:
            while self._reset and self._peers:
                self._hang_up(next(iter(self._peers)))
            ends = [] if self._cut else [self._listener, *self._peers]
            for end in select.select(ends, [], [], 0.02)[0]:
                if end is self._listener:
                    self._accept()
                elif end in self._peers and not self._cut:
                    self._pass_on(end)

    def _accept(self):
        near = self._listener.accept()[0]
        self.callers += 1
        if not self.admits:
            near.close()
            return
        self.admitted += 1
        try:
            far = socket.create_connection(self._target)
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers |= {near: far, far: near}

    def _pass_on(self, end):
        with contextlib.suppress(OSError):
            if data := end.recv(65536):
                self._peers[end].sendall(data)
                return
        self._hang_up(end)

    def _hang_up(self, end):
        other = self._peers.pop(end)
        del self._peers[other]
        end.close()
        other.close()


class LiveCluster:
    """Starts parts in `folder`. They find the broker through APPORTION_BROKER.

    `by` is the command that stands for `apportion`, such as a release's (see tests/releases.py).
    """

    def __init__(self, broker, folder):
        self.broker, self.folder = broker, folder
        self.environment = {**os.environ, "APPORTION_BROKER": broker.url}
        self.recorder = Recorder(broker.host, broker.port)
        self.orchestrator, self.nodes = None, {}
        self._parts, self._proxies = [], []

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        for part in self._parts:
            part.kill()
            print(f"--- {part.log_path.name}\n{part.log[-5000:]}")
        for thing in (self.recorder, *self._proxies):
            thing.close()
        if error_type is None:
            assert not self.recorder.overshoots, f"overshoots: {self.recorder.overshoots}"
            crashed = [part.log_path.name for part in self._parts if "Traceback" in part.log]
            assert not crashed, f"tracebacks in {crashed}"

    def write(self, name, document):
        path = self.folder / name
        path.write_text(json.dumps(document))
        return path

    def spawn(self, label, *command, **options):
        """Start any program, to be ended with the cluster."""
        log_path = self.folder / f"{len(self._parts)}-{label}.log"
        options = {"env": self.environment, "cwd": self.folder, **options}
        self._parts.append(Part(command, log_path, **options))
        return self._parts[-1]

    def start(self, *arguments, by=APPORTION):
        """Start `apportion ...` in the background."""
        return self.spawn(arguments[0], *by, *arguments)

    def run(self, *arguments, by=APPORTION):
        """Run `apportion ...` to its end."""
        done = subprocess.run(
            [*by, *map(str, arguments)],
            env=self.environment,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE_S,
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def orchestrate(self, document=None, *flags, by=APPORTION):
        """Start an orchestrator: on this scenario, or again on the last one."""
        if document is not None:
            self.write("scenario.json", document)
        self.orchestrator = self.start("orchestrate", "scenario.json", *flags, by=by)
        return self.orchestrator

    def node(self, *names, flags=(), by=APPORTION):
        """Start one process for these agents."""
        part = self.spawn("+".join(names), *by, "node", *names, *flags)
        self.nodes |= dict.fromkeys(names, part)
        return part

    def launch(self, document, *groups, flags=()):
        """Start a process for each group of names (by default, each agent), then orchestrate."""
        groups = groups or [[entry["id"]] for entry in document["agents"]]
        for part in [self.node(*group, flags=flags) for group in groups]:
            part.says("waiting for the orchestrator's plan")
        return self.orchestrate(document, *flags)

    def proxy(self):
        self._proxies.append(Proxy(self.broker.port))
        return self._proxies[-1]

    def status(self, *flags, by=APPORTION):
        """What `apportion status --json` prints."""
        done = self.run("status", "--json", *flags, by=by)
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def reaches(self, **fields):
        """Wait until the `status` topic has these values, and return it."""

        def matching():
            status = self.recorder.json(topics.STATUS)
            return all(status.get(name) == value for name, value in fields.items()) and status

        return wait_for(matching, lambda: f"{fields}, not {self.recorder.json(topics.STATUS)}")

    def holds(self, **shares):
        """Wait until these agents' `share` topics have these values."""

        def matching():
            held = {key: self.recorder.shares.get(key) for key in shares}
            return held == pytest.approx(shares, rel=1e-9, abs=1e-9)

        wait_for(matching, lambda: f"{shares}, not {self.recorder.shares}")

    def settles(self, missing=(), **shares):
        """Wait for these shares, and for a status that calls them settled."""
        self.holds(**shares)
        status = self.reaches(state="settled", missing=list(missing))
        self.holds(**shares)
        return status
