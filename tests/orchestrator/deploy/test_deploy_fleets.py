"""One-way links, reported links and trades, under a deployment's access rules."""

import asyncio
import contextlib
import json
from itertools import permutations

import pytest

from apportion import Scenario, load
from apportion.files.readers import load_agent
from apportion_node import join
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.deployments import client, ports_for_three
from tests.live import (
    PATIENCE_S,
    STEADY_GRACE_S,
    agent,
    equal_agents,
    scenario,
    shares_of,
    wait_for,
)
from tests.ports import reserved_port

pytestmark = pytest.mark.usefixtures("without_source")

RING = {"directed": True, "shape": "ring"}
REPORTED = {"reported": True}
TRADING = {"drives_shares": True, "exact_after": None}


def deploy_fleet(out, agents, options, **settings):
    document = scenario(24, agents, grace=STEADY_GRACE_S, **settings)
    deploy(Scenario.model_validate(document), out, Options(**options))


def start_broker(machines, kind, agents, **settings):
    """Returns its port."""
    options = ports_for_three() if kind == "nats" else {"port": reserved_port()}
    deploy_fleet(machines.out, agents, options, orchestrators=1 + 2 * (kind == "nats"), **settings)
    machines.start_servers(options["port"]) if kind == "nats" else machines.start("broker")
    return options["port"]


async def links_that_carry(port, out, names):
    """Everybody sends to everybody. What each sends to itself comes after all that."""
    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(PATIENCE_S):
        clients, carried = {}, set()
        for name in names:
            clients[name] = await stack.enter_async_context(client(port, out / "agents" / name))
            await clients[name].subscribe(f"apportion/default/link/+/{name}")
        for a, b in (*permutations(names, 2), *zip(names, names, strict=True)):
            await clients[a].publish(f"apportion/default/link/{a}/{b}", a + b, qos=1)
        for name in names:
            async for message in clients[name].messages:
                if message.payload.decode() == 2 * name:
                    break
                carried.add(message.payload.decode())
        return carried


def test_the_folders_keep_the_keys(out):
    agents = [agent("a", hears=["b"]), agent("b", hears=[])]
    deploy_fleet(out, agents, {}, topology=REPORTED, replicator=TRADING)
    stored = load(out / "orchestrator/scenario.yaml")
    assert (stored.topology.reported, stored.replicator.exact_after) == (True, None)
    assert [entry.hears for entry in stored.agents] == [("b",), ()]
    assert load_agent(out / "agents/a/agent.yaml").hears == ("b",)
    assert "deny" not in (out / "broker/acl").read_text()


def test_both_ends_are_denied_the_way_back_and_a_two_way_link_has_none(out):
    edges = [["a", "b"], ["b", "a"], ["b", "c"], ["c", "a"]]
    deploy_fleet(out, equal_agents(*"abc"), {}, topology={"directed": True, "edges": edges})
    sections = (part.split() for part in (out / "broker/acl").read_text().split("user agent.")[1:])
    denied = {
        words[0]: [words[k + 1][-3:] for k, word in enumerate(words) if word == "deny"]
        for words in sections
    }
    assert denied == {"a": ["a/c"], "b": ["c/b"], "c": ["a/c", "c/b"]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mosquitto", "nats"])
def test_a_one_way_ring_is_exact_and_nothing_passes_against_it(machines, kind):
    agents = [agent(name, c2=c2) for name, c2 in zip("abcd", (1, 2, 3, 6), strict=True)]
    port = start_broker(machines, kind, agents, topology=RING)
    carried = asyncio.run(links_that_carry(port, machines.out, "abcd"))
    assert carried == {"ab", "bc", "cd", "da"} | {"ac", "ca", "bd", "db"}  # and for repairs

    def status():
        done = machines.ctl("observer", "status", "--wait", PATIENCE_S, "--json")
        return json.loads(done.stdout or '{"agents": {}}')

    nodes = {name: machines.start(f"agents/{name}") for name in "abcd"}
    for folder in [f"orchestrator-{n}" for n in (1, 2, 3)] if kind == "nats" else ["orchestrator"]:
        machines.start(folder).says("starting cluster")
    wait_for(lambda: shares_of(status()) == pytest.approx({"a": 12, "b": 6, "c": 4, "d": 2}))
    assert nodes["a"].stop() == 0
    wait_for(lambda: shares_of(status()) == pytest.approx({"b": 12, "c": 8, "d": 4}))


@pytest.mark.slow
def test_robots_report_their_links_and_trade(machines):
    agents = [agent("a", hears=["b"]), agent("b", c2=2, hears=[])]
    port = start_broker(machines, "mosquitto", agents, topology=REPORTED, replicator=TRADING)
    seen = machines.recorder("observer", "127.0.0.1", port)
    machines.start("orchestrator")
    with join(folder=machines.out / "agents/a"), join(folder=machines.out / "agents/b"):
        wait_for(lambda: seen.shares == pytest.approx({"a": 12, "b": 12}))
        done = machines.ctl("orchestrator", "set", "agent", "b", "hears=a", "--timeout", PATIENCE_S)
        assert done.returncode == 0, done.stderr
        wait_for(lambda: seen.shares == pytest.approx({"a": 16, "b": 8}, rel=1e-3))
        assert seen.json("status")["state"] == "trading"
