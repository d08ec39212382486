"""Whom the deployed broker admits, and what it lets each identity read and write."""

import asyncio
import contextlib
import json
import shutil
from types import SimpleNamespace

import pytest

from apportion import Group, Scenario
from apportion.runtime.mqtt import BrokerError
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.deployments import (
    Machines,
    client,
    connect,
    deployed,
    endpoint,
    ports_for_three,
)
from tests.live import PATIENCE_S, wait_for
from tests.ports import reserved_port
from tests.sites import chargers

LEAVES = ("beat", "presence", "memory", "share", "report", "trace", "seat", "set", "reply")
LEAVES += ("share/haul",)
ROWS = {f"{row}/a/{leaf}" for row in ("group", "limit", "total") for leaf in ("set", "reply")}
TOPICS = {
    *("status", "plan", "roster", "total/set", "total/reply", "unknown"),
    *("guests/set", "guests/reply", *ROWS),
    *(f"orchestrator/{leaf}" for leaf in ("beat", "presence", "memory")),
    *(f"agent/{key}/{leaf}" for key in ("a", "orchestrator") for leaf in LEAVES),
    *("link/a/orchestrator", "link/orchestrator/a", "link/orchestrator/c", "link/c/orchestrator"),
}
# The second agent's id is `orchestrator`, which must bring it none of the orchestrator's rights.
FOLDERS = ("agents/a", "agents/orchestrator", "agents/c", "orchestrator", "observer")
OBSERVABLE = {"status", "plan", "roster", "orchestrator/beat", "orchestrator/presence"} | {
    f"agent/{key}/{leaf}"
    for key in ("a", "orchestrator")
    for leaf in ("beat", "presence", "share", "share/haul", "report", "trace")
}


def own(key, leaves):
    return {f"agent/{key}/{leaf}" for leaf in leaves.split()}


@pytest.fixture(
    scope="module", params=["one", "mosquitto", pytest.param("nats", marks=pytest.mark.slow)]
)
def traffic(request, tmp_path_factory):
    """Every identity sends on every topic, and listens to all. Who was heard, and who heard?"""
    folder, nats = tmp_path_factory.mktemp("access"), request.param == "nats"
    three = request.param != "one"
    options = ports_for_three(request.param) if three else {"port": reserved_port()}
    port, paths = options["port"], {"orchestrator": "orchestrator-2"} if three else {}
    kinds = {"haul": {"max": 9, "cost": {"kind": "fair"}}}
    robots = [{"id": name, "max": 9, "kinds": kinds} for name in ("a", "orchestrator", "c")]
    scenario = Scenario(totals={"haul": 9}, agents=robots, orchestrators=3 if three else 1)
    deploy(scenario, folder / "out", Options(**options))
    filters = ["#", "$SYS/#"]
    if nats:  # it refuses a filter that covers more than is allowed
        filters += ["apportion/other/plan", *(f"apportion/default/{t}" for t in (*TOPICS, "#"))]
    heard = {name: set() for name in FOLDERS}

    async def exchange():
        async with contextlib.AsyncExitStack() as stack, asyncio.timeout(PATIENCE_S):
            clients = {}
            for name in FOLDERS:
                # Were a given user name believed, everybody would be the orchestrator.
                new = client(port, folder / "out" / paths.get(name, name), username="orchestrator")
                clients[name] = await stack.enter_async_context(new)
                await new.subscribe([(each, 0) for each in filters])
            for name, sender in clients.items():
                for topic in TOPICS:
                    await sender.publish(f"apportion/default/{topic}", name, qos=1)
                await sender.publish("apportion/other/plan", name, qos=1)
            await clients["orchestrator"].publish("apportion/default/plan", "end", qos=1)
            for name, reader in clients.items():
                async for message in reader.messages:
                    if message.payload == b"end":
                        break
                    topic = message.topic.value.removeprefix("apportion/default/")
                    heard[name].add((message.payload.decode(), topic))

    with Machines(folder / "out", folder) as machines:
        machines.start_servers(port) if nats else machines.start("broker" + "-1" * three)
        asyncio.run(exchange())
    everything = set().union(*heard.values())
    return SimpleNamespace(
        read={name: {topic for _, topic in heard[name]} for name in FOLDERS},
        wrote={name: {topic for by, topic in everything if by == name} for name in FOLDERS},
    )


@pytest.mark.parametrize("key", ["a", "orchestrator"])
def test_an_agent_writes_only_as_itself(traffic, key):
    links = {topic for topic in TOPICS if topic.startswith(f"link/{key}/")}
    leaves = "beat presence memory share share/haul report trace set reply"
    assert traffic.wrote[f"agents/{key}"] == own(key, leaves) | links


@pytest.mark.parametrize("key", ["a", "orchestrator"])
def test_an_agent_reads_only_what_is_addressed_to_it(traffic, key):
    links = {topic for topic in TOPICS if topic.startswith("link/") and topic.endswith(f"/{key}")}
    leaves = own(key, "beat presence memory share share/haul seat set reply")
    assert traffic.read[f"agents/{key}"] == {"plan", "orchestrator/presence"} | leaves | links


def test_the_observer_reads_the_state_and_writes_nothing(traffic):
    assert (traffic.read["observer"], traffic.wrote["observer"]) == (OBSERVABLE, set())


def test_the_orchestrator_steers_but_sees_no_link_and_no_agents_memory(traffic):
    steering = {"total/set", "total/reply", "guests/set", "guests/reply", "orchestrator/memory"}
    steering |= ROWS
    requests = own("a", "set reply") | own("orchestrator", "set reply")
    assert traffic.read["orchestrator"] == OBSERVABLE | steering | requests
    assert traffic.wrote["orchestrator"] == steering | {
        *("status", "plan", "roster", "orchestrator/beat", "orchestrator/presence"),
        *own("a", "seat set share share/haul trace"),
        *own("orchestrator", "seat set share share/haul trace"),
    }


def test_no_certificate_a_foreign_one_and_a_revoked_one_are_refused(machines, tmp_path):
    out, port = machines.out, reserved_port()
    deployed(tmp_path / "foreign", "a")
    deployed(out, "a", "b", port=port)
    old = shutil.copytree(out / "agents/b", tmp_path / "old")
    broker = machines.start("broker")
    connect(endpoint(port, old))

    deployed(out, "a")
    deployed(out, "a", "b", renew=True)  # the id is back in the access rules
    assert broker.stop() == 0
    machines.start("broker")
    for folder, cause in (
        (None, "requires a client certificate"),
        (tmp_path / "foreign/agents/a", "does not trust the CA"),
        (old, "has been revoked"),
    ):
        with pytest.raises(BrokerError, match=cause):
            connect(endpoint(port, folder, ca=out / "observer"))
    connect(endpoint(port, out / "agents/b"))


def test_a_renewal_can_reach_the_machines_in_any_order(machines, tmp_path):
    out, port = machines.out, reserved_port()
    deployed(out, "a", port=port)
    old = shutil.copytree(out / "agents/a", tmp_path / "old")
    broker = machines.start("broker")
    deployed(out, "a", renew=True)
    assert (old / "key.pem").read_bytes() != (out / "agents/a/key.pem").read_bytes()
    connect(endpoint(port, out / "agents/a"))
    broker.stop()
    machines.start("broker")
    connect(endpoint(port, old))


@pytest.mark.slow
def test_the_folders_run_a_cluster_that_only_the_orchestrator_steers(machines):
    port, names = reserved_port(), ("-x", "../$(id) '#+\"", "l" * 100)
    outcome = deployed(machines.out, *names, port=port, cluster="Werk #1/+")
    broker, _, _, first, *others = (each.path for each in outcome.folders)
    broker = machines.start(broker)
    for folder in ("orchestrator", first, *others):
        machines.start(folder, APPORTION_BROKER="mqtt://127.0.0.1:1", APPORTION_USERNAME="mine")
    seen = machines.recorder("observer", "127.0.0.1", port, "Werk #1/+")
    wait_for(lambda: list(seen.shares.values()) == pytest.approx([10, 10, 10]))

    assert machines.ctl("orchestrator", "set", "total", 45).returncode == 0
    assert machines.ctl("orchestrator", "set", "agent", names[1], "max=5").returncode == 0
    for folder, *change in (("observer", "total", 1), (first, "total", 1)):
        done = machines.ctl(folder, "set", *change, "--timeout", 3600)
        assert (done.returncode, "(ACL) deny us writing" in done.stderr) == (1, True), done.stderr
    expected = dict(zip(names, (20, 5, 20), strict=True))
    assert machines.settled_shares() == pytest.approx(expected)

    # Whoever knew a node's client id could take its connection over, and beats do not give it away.
    wait_for(lambda: seen.latest.get("agent/-x/beat"))
    incarnation = json.loads(seen.latest["agent/-x/beat"])["incarnation"]
    assert " as apportion" in broker.log
    assert incarnation not in broker.log


@pytest.mark.slow
def test_the_folders_of_a_site_keep_its_groups_which_only_the_orchestrator_sets(machines):
    port = reserved_port()
    agents = [*chargers(2, group="row"), *chargers(1, 3)]
    site = Scenario(total=40, total_is="ceiling", groups=[Group(id="row", max=16)], agents=agents)
    deploy(site, machines.out, Options(port=port))
    for folder in ("broker", "agents/c1", "agents/c2", "agents/c3", "orchestrator"):
        machines.start(folder)
    assert machines.settled_shares() == {"c1": 8, "c2": 8, "c3": 16}

    async def set_row(folder, limit):
        async with client(port, machines.out / folder) as sender:
            await sender.publish("apportion/default/group/row/set", limit, qos=1)

    seen = machines.recorder("orchestrator", "127.0.0.1", port)
    for folder, limit in (("agents/c1", "32"), ("observer", "30"), ("orchestrator", "10")):
        asyncio.run(set_row(folder, limit))
    wait_for(lambda: seen.shares == {"c1": 10, "c2": 0, "c3": 16})
    assert seen.payloads("group/row/set") == [b"10"]
