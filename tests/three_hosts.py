"""A deployed cluster on three Mosquittos with mutual TLS, judged at the devices.

Each of three hosts runs a broker and an orchestrator. The commands and the agents `a` and `c` run
at `site`, and `b` and `d` at `annex`. `a` and `b` are in a group whose limit binds.
"""

import contextlib
import json
import shutil
import socket
import subprocess
import time
from types import SimpleNamespace

import paho.mqtt.client as paho

from tests.deployments import Machines, secure
from tests.devices import Devices
from tests.live import APPORTION, PATIENCE_S, Part, agent, wait_for
from tests.namespaces import Network
from tests.wired import MqttDevice

FAULTS = ("kill", "freeze", "cut off")
ROW, PORT = 10.0, 8883
TOTAL_SET = "apportion/default/total/set"


class ThreeHosts(Machines):
    def __init__(self, folder, network, device=None, by=APPORTION, **settings):
        """`device` is that of the agent `d`, and `by` the command that writes the folders."""
        super().__init__(folder / "out", folder)
        self.folder, self.total, self.brokers, self.replicas = folder, 40, {}, {}
        self.nodes = {}
        site = SimpleNamespace(folder=folder, nodes=self.nodes, spawn=self._run_program)
        self.devices = Devices(site)
        names = (1, 2, 3, "site", "annex")
        self.hosts = {name: network.host(f"host-{name}") for name in names}
        agents = [agent(name, group="row" if name in "ab" else None) for name in "abcd"]
        agents[-1] |= {"device": device} if device else {}
        document = {"total": self.total, "orchestrators": 3, "agents": agents, **settings}
        document["groups"] = [{"id": "row", "max": ROW}]
        (folder / "site.json").write_text(json.dumps(document))
        self.deploy("--broker-host", ",".join(self.hosts[k].address for k in (1, 2, 3)), by=by)

    def deploy(self, *flags, by=APPORTION):
        command = [*by, "deploy", self.folder / "site.json", "--out", self.out, *map(str, flags)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    def begin(self):
        for number in (1, 2, 3):
            self.boot(number)
        for name in "abcd":
            self.devices.start(name, folder=str(self.out / "agents" / name))
        self.in_force()
        self.intact()
        self.since = time.monotonic()

    def boot(self, number):
        for parts, role in ((self.brokers, "broker"), (self.replicas, "orchestrator")):
            if number not in parts or not parts[number].running:
                parts[number] = self.start(f"{role}-{number}", self.hosts[number])

    def stop(self, number):
        for parts in (self.replicas, self.brokers):
            parts[number].stop()

    def wipe(self, number):
        for role in ("broker", "orchestrator"):
            shutil.rmtree(self.out / f"{role}-{number}" / "state")

    def save_retained(self, number):
        """Restart its broker so that it keeps its messages, which a deployed one does not."""
        config = self.out / f"broker-{number}" / "mosquitto.conf"
        config.write_text(config.read_text().replace("persistence false", "persistence true"))
        self.brokers[number].stop()
        self.boot(number)

    def split(self, *pairs):
        """Drop all packets between these pairs of hosts, and no others."""
        for name, host in self.hosts.items():
            host.shun(*(self.hosts[far] for near, far in pairs if near == name))

    @contextlib.contextmanager
    def losing(self, number, fault, *, whole=True, apart_from=None):
        """Its broker, or the `whole` host. A broker alone is cut off at its port.

        A host is cut off from all others, or from those that it is `apart_from`.
        """
        parts, host = [self.brokers[number], self.replicas[number]][: 1 + whole], self.hosts[number]
        if fault == "cut off" and whole:
            self.split(*((number, other) for other in apart_from or self.hosts.keys() - {number}))
        elif fault == "cut off":
            host.shun(port=PORT)
        for part in parts:
            {"kill": part.kill, "freeze": part.freeze}.get(fault, lambda: None)()
        yield
        if fault == "cut off":
            self.split()
        for part in parts if fault == "freeze" else ():
            part.thaw()
        self.boot(number)

    @contextlib.contextmanager
    def client(self, number, folder, listens=None):
        """A program that knows one server, with the identity in this folder. See its `heard`."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.heard = []
        client.on_message = lambda _, __, message: client.heard.append(message)
        secure(self.out / folder)(client)
        self.hosts["site"].call(client.connect, self.hosts[number].address, PORT)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.hosts["site"].call(client.loop_start)
        try:
            wait_for(client.is_connected, f"server {number} to admit {folder}")
            if listens:
                client.subscribe(listens)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def mqtt_device(self, number):
        """It knows one server, and keeps its record apart from those of the programs."""
        (folder := self.folder / "wired").mkdir()
        server = SimpleNamespace(host=self.hosts[number].address, port=PORT)
        identity = secure(self.out / "devices/d")
        return self.hosts["site"].call(MqttDevice, server, folder, "d", 0, identity)

    def set_total(self, total):
        words = ("set", "total", total, "--timeout", PATIENCE_S)
        done = self.ctl("orchestrator-1", *words, host=self.hosts["site"])
        assert done.returncode == 0, done.stdout + done.stderr
        self.total = total

    def in_force(self):
        each = (self.total - ROW) / 2
        self.devices.hold(a=ROW / 2, b=ROW / 2, c=each, d=each)

    def status(self, *flags):
        done = self.ctl("observer", "status", "--json", *flags, host=self.hosts["site"])
        assert "Traceback" not in done.stderr, done.stderr
        return json.loads(done.stdout or "{}")

    def is_healthy(self, *flags):
        return self.ctl("observer", "health", *flags, host=self.hosts["site"]).returncode == 0

    def intact(self):
        """Wait until any host may be lost again. Returns the number of the one that acts."""

        def acting():
            redundancy = self.status().get("redundancy")
            return redundancy and redundancy["intact"] and redundancy["acting"]

        return wait_for(acting, "redundancy to be intact", 2 * PATIENCE_S)

    def rejoined(self, number):
        """Wait until every node and orchestrator is heard through this server."""
        beats = [(f"apportion/default/{kind}/+/beat", 0) for kind in ("agent", "replica")]
        with self.client(number, "orchestrator-1", beats) as client:
            wait_for(lambda: len({each.topic for each in client.heard}) == 7, "seven parts' beats")

    @property
    def fallbacks(self):
        """The devices that have taken theirs since the start."""
        return [name for name in "abcd" if 0 in self.devices.history(name, self.since)]

    def _run_program(self, name, *command):
        host = self.hosts["site" if name in "ac" else "annex"]
        self._parts.append(
            Part(host.command(*command), self.folder / f"{name}.log", cwd=self.folder)
        )
        return self._parts[-1]


@contextlib.contextmanager
def three_hosts(folder, **settings):
    with Network() as network, ThreeHosts(folder, network, **settings) as hosts:
        hosts.begin()
        yield hosts
