"""Three deployed NATS servers: whom they admit, and a cluster that runs on them.

test_deploy_access.py holds them to the same access rules as Mosquitto.
"""

import asyncio
import re
import shutil
import socket
import ssl
from types import SimpleNamespace

import pytest

from apportion import Scenario
from apportion.protocol.machine import Publish
from apportion.runtime.mqtt import BrokerError, Connection
from apportion_node import join
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.deployments import Machines, client, connect, endpoint, ports_for_three
from tests.live import PATIENCE_S, agent, equal_agents, scenario, wait_for

pytestmark = pytest.mark.slow

AWKWARD_TOPIC = '/süd//$HOME/a*b/"]},\\/'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The servers run on the last of three deployments. `old` has the folders of the first."""
    folder, ports = tmp_path_factory.mktemp("three"), ports_for_three()
    out, agents = folder / "out", equal_agents("a", "A")
    agents.append(agent("car", high=4, device={"topic": AWKWARD_TOPIC}))

    def run(*more, **options):
        document = scenario(24, [*agents, *more], orchestrators=3, grace=10)
        return deploy(Scenario.model_validate(document), out, Options(**options))

    run(agent("gone"), home_assistant="view", **ports)
    old = shutil.copytree(out, folder / "old", ignore=shutil.ignore_patterns("source"))
    run(replace=["agents/a", "orchestrator-3"])
    paths = {each.agent: each.path for each in run(renew=True).folders}
    with Machines(out, folder) as machines:
        servers = machines.start_servers(ports["port"])
        yield SimpleNamespace(
            out=out, old=old, paths=paths, machines=machines, **ports | {"servers": servers}
        )


def test_a_removed_or_replaced_certificate_is_refused_and_a_renewed_one_is_not(site):
    for port in range(site.port, site.port + 3):
        for folder in ("agents/gone", "agents/a", "orchestrator-3"):
            with pytest.raises(BrokerError, match="does not admit"):
                connect(endpoint(port, site.old / folder))
        for folder in (site.out / "agents/a", site.old / "agents/car"):
            connect(endpoint(port, folder))
    with pytest.raises(BrokerError, match="requires a client certificate"):
        connect(endpoint(site.port, None, ca=site.out / "observer"))


def answer(port, folder, prefix, ca):
    """What a port of NATS's own protocol says to a PING from the holder of this key."""
    context = ssl.create_default_context(cafile=ca)
    context.load_cert_chain(folder / f"{prefix}cert.pem", folder / f"{prefix}key.pem")
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as plain:
        if ca.name == "ca.pem":  # the clients' port greets in the clear
            plain.makefile("rb").readline()
        try:
            with context.wrap_socket(plain, server_hostname="127.0.0.1") as secured:
                secured.sendall(b'CONNECT {"name":"test","cluster":"apportion"}\r\nPING\r\n')
                return next(x for x in secured.makefile("rb") if x.startswith((b"PONG", b"-ERR")))
        except (ssl.SSLError, ConnectionError):
            return b"refused"


def test_only_a_servers_route_key_opens_a_route(site):
    ca = site.out / "broker-1/route-ca.pem"
    assert answer(site.route_port, site.old / "broker-2", "route-", ca) == b"PONG\r\n"
    for folder in ("agents/a", "orchestrator-1", "broker-2"):
        assert answer(site.route_port, site.out / folder, "", ca) == b"refused"


def test_the_native_port_admits_no_part(site):
    port = re.search(r"for client connections on 127.0.0.1:(\d+)", site.servers[0].log)[1]
    folder = site.out / "orchestrator-1"
    assert b"Authorization Violation" in answer(int(port), folder, "", folder / "ca.pem")


def refused(site, folder, filters):
    async def subscribe():
        async with client(site.port, site.out / folder) as reader:
            codes = await reader.subscribe([(each, 1) for each in filters])
            return [each for each, code in zip(filters, codes, strict=True) if code.is_failure]

    return asyncio.run(subscribe())


def test_equipment_may_subscribe_at_qos_1_but_not_to_what_others_are_sent(site):
    denied = ["#", "+/+/+/+/+/+/+", "$MQTT/sub/#", "$MQTT/sub/+", "$MQTT/#", "$JS/#"]
    assert refused(site, "devices/car", [AWKWARD_TOPIC, *denied]) == denied
    own = ["homeassistant/#", "homeassistant/+/+/config"]
    assert refused(site, "home-assistant", [*own, "apportion/#"]) == ["apportion/#"]


def test_a_denied_message_or_will_is_not_retained_and_no_replica_speaks_for_another(site):
    beat_topic = "apportion/default/replica/{}/beat".format

    async def exchange():
        will = Publish("replica/1/beat", b"will")
        dying = Connection(endpoint(site.port, site.out / "agents/a"), "default", "dying", will)
        await dying.open([])
        dying.abort()
        await asyncio.to_thread(site.servers[0].says, '"apportion.default.replica.1.beat"')
        for folder, number in (("orchestrator-1", 2), ("observer", 2), ("orchestrator-3", 3)):
            async with client(site.port, site.out / folder) as sender:
                await sender.publish(beat_topic(number), folder, qos=1, retain=True)
        async with client(site.port, site.out / "orchestrator-3") as reader:
            for number in (1, 2, 3):
                await reader.subscribe(beat_topic(number))
            first = await anext(reader.messages)
            await reader.publish(beat_topic(3), b"", qos=1, retain=True)
            return first.payload

    assert asyncio.run(asyncio.wait_for(exchange(), PATIENCE_S)) == b"orchestrator-3"


@pytest.mark.soak
def test_the_folders_run_a_cluster_that_only_the_orchestrators_steer(site):
    machines = site.machines
    parts = [f"orchestrator-{number}" for number in (1, 2, 3)] + [site.paths["A"], "agents/car"]
    for folder in parts:
        machines.start(folder)

    async def told():
        async with client(site.port + 2, site.out / "devices/car") as device:
            await device.subscribe(AWKWARD_TOPIC, qos=1)
            shares = (float(message.payload) async for message in device.messages)
            return await anext(share async for share in shares if share > 0)

    with join(folder=site.out / "agents/a") as member:
        assert asyncio.run(asyncio.wait_for(told(), PATIENCE_S)) == 4
        wait_for(lambda: member.share == 10, "a share of 10")
        for folder, *words in (
            ("orchestrator-2", "set", "total", 34),
            ("agents/a", "set", "agent", "a", "max=12"),
            ("agents/car", "health", "car"),
        ):
            done = machines.ctl(folder, *words)
            assert done.returncode == 0, done.stderr
        done = machines.ctl("observer", "set", "total", 1, "--timeout", 5)
        assert (done.returncode, "(ACL) deny" in done.stderr) == (1, True), done.stderr
        assert machines.settled_shares() == {"a": 12, "A": 18, "car": 4}
