"""Runs the folders of a deployment as a user does, for the other tests of deploy."""

import asyncio
import contextlib
import json
import os
import subprocess
import sysconfig
from functools import partial

import aiomqtt

from apportion.model.scenario import Scenario
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection
from apportion_broker import find_mosquitto, find_nats
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.conftest import need
from tests.live import PATIENCE_S, Part, Recorder, equal_agents, scenario, shares_of, wait_for
from tests.ports import reserved_port

AWKWARD_IDS = (
    *("orchestrator", "broker", "observer", "authority", "pump", "Pump", "nul", "-x", "1e3", "no"),
    *('"', "it's", "$(id)", "${HOME}", "`id`", "#", "+", "a/b", "..", "../../x", "%u", "a b\\"),
    *("Kessel Süd", "🤖", "l" * 100, "l" * 99 + "m"),
)


def ports_for_three(servers="nats"):
    """Options for three servers on this machine, which take ports in a row."""
    if servers == "mosquitto":
        return {"port": reserved_port(3)}
    first = reserved_port(6)
    return {"servers": "nats", "port": first, "route_port": first + 3}


def deployed(out, *names, now=None, orchestrators=1, **options):
    """Deploy equal agents, with a total of 10 each."""
    document = scenario(10 * len(names), equal_agents(*names), orchestrators=orchestrators)
    return deploy(Scenario.model_validate(document), out, Options(**options), now)


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def secure(folder):
    """Gives a paho client the identity in a folder."""
    return lambda client: client.tls_set(
        *(str(folder / name) for name in ("ca.pem", "cert.pem", "key.pem"))
    )


def endpoint(port, folder, ca=None):
    identity = {"cert_file": folder / "cert.pem", "key_file": folder / "key.pem"} if folder else {}
    return Endpoint("127.0.0.1", port, True, ca_file=(ca or folder) / "ca.pem", **identity)


def client(port, folder, **options):
    context = endpoint(port, folder).ssl_context()
    return aiomqtt.Client("127.0.0.1", port, tls_context=context, timeout=PATIENCE_S, **options)


def connect(endpoint):
    async def attempt():
        connection = Connection(endpoint, "default", "test")
        await connection.open([])
        await connection.close()

    asyncio.run(attempt())


def admits(endpoint):
    with contextlib.suppress(BrokerError):
        connect(endpoint)
        return True
    return False


def shares_with_nobody_missing(ctl):
    """A cluster also settles without an agent that is slow to start."""

    def whole():
        result = json.loads(ctl("status", "--wait", PATIENCE_S, "--json"))
        return not result["missing"] and shares_of(result)

    return wait_for(whole, "every agent to join")


class Machines:
    """Starts parts from their folders under `out`, in a working directory that is none of them."""

    def __init__(self, out, logs):
        need(find_mosquitto(), "mosquitto")
        self.out, self._logs = out, logs
        self._parts, self._recorders = [], []
        path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
        self._environment = {**os.environ, "PATH": path}

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        for recorder in self._recorders:
            recorder.close()
        for part in self._parts:
            part.kill()
            print(f"--- {part.log_path.name}\n{part.log[-4000:]}")
        if error_type is None:
            assert not [part.log for part in self._parts if "Traceback" in part.log]
            assert not [recorder.overshoots for recorder in self._recorders if recorder.overshoots]

    def spawn(self, label, command, **variables):
        log = self._logs / f"{len(self._parts)}-{label}.log"
        self._parts.append(Part(command, log, cwd="/", env={**self._environment, **variables}))
        return self._parts[-1]

    def start(self, folder, host=None, **variables):
        command = [self.out / folder / "start"]
        label = folder.rpartition("/")[2]
        part = self.spawn(label, host.command(*command) if host else command, **variables)
        if label.startswith("broker") and "exec mosquitto" in command[0].read_text():
            part.says(" running")
        return part

    def start_servers(self, port):
        """Three of NATS, once each admits a client: the first one makes it set up its streams."""
        need(find_nats(), "nats-server")
        servers = [self.start(f"broker-{number}") for number in (1, 2, 3)]
        wait_for(lambda: any("new metadata leader" in s.log for s in servers), "a NATS leader")
        for each in range(port, port + 3):
            wait_for(partial(admits, endpoint(each, self.out / "observer")), "NATS to admit us")
        return servers

    def ctl(self, folder, *arguments, host=None):
        command = [self.out / folder / "ctl", *map(str, arguments)]
        return subprocess.run(
            host.command(*command) if host else command,
            cwd="/",
            env=self._environment,
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE_S,
        )

    def settled_shares(self, host=None):
        def status(*words):
            done = self.ctl("observer", *words, host=host)
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout

        return shares_with_nobody_missing(status)

    def recorder(self, folder, address, port, cluster="default", kind=Recorder):
        self._recorders.append(kind(address, port, cluster, secure(self.out / folder)))
        return self._recorders[-1]
