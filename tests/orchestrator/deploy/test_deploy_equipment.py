"""The identities of the user's own devices and meter, on the deployed broker."""

import asyncio
import contextlib
import json

import pytest

from apportion import Scenario
from apportion_orchestrator.deploy.deployment import Options, deploy
from tests.deployments import client
from tests.live import PATIENCE_S, agent, scenario, wait_for
from tests.ports import reserved_port

pytestmark = pytest.mark.usefixtures("without_source")

# What an access file might take for a pattern, a comment, a second field or a keyword.
METER, ODD_SET, ODD_STATE = "site/meter", 'deny /%u/%c  "Süd" $x', "/user orchestrator/"
WIRING = {
    "a": {"topic": "charger/a/set", "actual": {"topic": "charger/a/state"}},
    "meter": {"topic": ODD_SET, "actual": {"topic": ODD_STATE}},
    "mute": {
        "topic": "charger/mute/set",
        "off": {"topic": "charger/mute/stop", "payload": "OFF"},
        "on": {"topic": "charger/mute/start", "payload": "ON"},
    },
}


def site(wiring=WIRING, feed=METER):
    agents = [agent(name, device=wiring.get(name)) for name in ("a", "meter", "plain")]
    agents.append({"id": "mute", "device": wiring.get("mute")})
    return scenario(30, agents, feed=feed and {"topic": feed})


def test_each_topic_goes_from_its_one_writer_to_its_one_reader(machines):
    port = reserved_port()
    outcome = deploy(Scenario.model_validate(site()), machines.out, Options(port=port))
    folders = [each.path for each in outcome.folders if each.path != "broker"]
    equipment = ["meter", "devices/a", "devices/meter", "devices/mute"]
    assert set(equipment) < set(folders)
    outside = {METER, ODD_SET, ODD_STATE, "charger/a/set", "charger/a/state", "charger/mute/set"}
    outside |= {"charger/a", "charger/a/set/more", "charger/mute/state", "deny", "elsewhere"}
    outside |= {"charger/mute/stop", "charger/mute/start"}
    inside = ("total/set", "plan", "status", "agent/a/set", "agent/a/share", "agent/meter/set")
    topics = outside | {f"apportion/default/{topic}" for topic in inside}
    heard = set()

    async def exchange():
        async with contextlib.AsyncExitStack() as stack, asyncio.timeout(PATIENCE_S):
            clients = {}
            for name in folders:
                clients[name] = await stack.enter_async_context(client(port, machines.out / name))
                await clients[name].subscribe([("#", 0), ("$SYS/#", 0)])
            for name, sender in clients.items():
                for topic in topics:
                    await sender.publish(topic, name, qos=1)
            for name, reader in clients.items():
                await reader.unsubscribe("#")  # its answer comes after all that was passed on
                for _ in range(len(reader.messages)):
                    message = await anext(reader.messages)
                    heard.add((message.payload.decode(), message.topic.value, name))

    machines.start("broker")
    asyncio.run(exchange())
    assert {
        (by, topic, to) for by, topic, to in heard if topic in outside or {by, to} & {*equipment}
    } == {
        ("meter", METER, "orchestrator"),
        ("agents/a", "charger/a/set", "devices/a"),
        ("devices/a", "charger/a/state", "agents/a"),
        ("agents/meter", ODD_SET, "devices/meter"),
        ("devices/meter", ODD_STATE, "agents/meter"),
        ("agents/mute", "charger/mute/set", "devices/mute"),
        ("agents/mute", "charger/mute/stop", "devices/mute"),
        ("agents/mute", "charger/mute/start", "devices/mute"),
    }


def test_equipment_that_the_scenario_loses_is_revoked_and_the_rest_keeps_its_keys(command, out):
    def changes(document, *flags):
        printed = json.JSONDecoder().raw_decode(command(document, "--json", *flags)[1])[0]
        keys = [path for path, each in printed["folders"].items() if "new" in each["change"]]
        return keys, printed["revoked"]

    changes(site({}, None))
    assert changes(site()) == (["meter", "devices/a", "devices/meter", "devices/mute"], [])
    names = {path.name for path in (out / "devices/a").iterdir()}
    assert names == {"README.txt", "ca.pem", "cert.pem", "key.pem"}
    assert "may publish on      charger/a/state\n" in (out / "devices/a/README.txt").read_text()
    assert changes(site(), "--replace", "devices/a") == (["devices/a"], ["devices/a"])

    assert changes(site({"a": WIRING["a"]}, None)) == (
        [],
        ["devices/meter", "devices/mute", "meter"],
    )
    rules = (out / "broker/acl").read_text()
    assert [text for text in ("user meter", "device.m", METER, ODD_SET) if text in rules] == []
    assert not (out / "meter").exists()
    assert [path.name for path in (out / "devices").iterdir()] == ["a"]


@pytest.mark.slow
def test_a_reading_of_the_meter_reaches_the_device_and_its_answer_the_node(machines):
    port = reserved_port()
    agents = [agent("a", device=WIRING["a"]), agent("b")]
    document = scenario(0, agents, feed={"topic": METER})
    deploy(Scenario.model_validate(document), machines.out, Options(port=port))
    for folder in ("broker", "agents/a", "agents/b", "orchestrator"):
        machines.start(folder)
    seen = machines.recorder("observer", "127.0.0.1", port)

    async def equipment():
        async with (
            client(port, machines.out / "meter") as meter,
            client(port, machines.out / "devices/a") as charger,
        ):
            await charger.subscribe("charger/a/set")
            commands = [b"0"]

            def both_hold(share):
                return seen.shares == {"a": share, "b": share} and float(commands[-1]) == share

            async with asyncio.timeout(2 * PATIENCE_S):
                for total in (40, 10):  # a's lower share is published once the reading confirms it
                    while not both_hold(total / 2):
                        for _ in range(len(charger.messages)):
                            commands.append((await anext(charger.messages)).payload)
                        await meter.publish(METER, total)
                        await charger.publish("charger/a/state", commands[-1])
                        await asyncio.sleep(0.05)

    asyncio.run(equipment())
    wait_for(lambda: machines.settled_shares() == pytest.approx({"a": 5, "b": 5}))
