"""Many nodes in one process wait their turn, and the broker and the orchestrator allow for that."""

import asyncio
import json

import pytest

from apportion.runtime import driver
from apportion.runtime.endpoint import endpoint_from
from apportion.runtime.mqtt import Connection
from apportion_node.api.drivers import node_driver
from tests.live import PATIENCE_S
from tests.quirks import QuirkyBroker


async def first_beats(broker, drivers):
    listener = Connection(endpoint_from(broker.url), "default", "listener")
    await listener.open(["agent/+/beat"])
    tasks, beats = [asyncio.create_task(each.run()) for each in drivers], {}
    try:
        async with asyncio.timeout(PATIENCE_S):
            async for message in listener.messages():
                beats[message.topic] = json.loads(message.payload)
                if len(beats) == len(drivers):
                    return list(beats.values())
    finally:
        listener.abort()
        for each in drivers:
            each.halt()
        await asyncio.gather(*tasks)


@pytest.mark.parametrize(
    ("crowd", "grace", "keepalive"), [(1, 5, 10), (600, 30, 30), (9000, 120, 120)]
)
def test_a_crowd_has_a_longer_grace_and_keepalive(mosquitto, crowd, grace, keepalive):
    async def run():
        node = node_driver("a", endpoint_from(relay.url), "default", crowd=crowd)
        return await first_beats(mosquitto, [node])

    with QuirkyBroker(mosquitto) as relay:
        [beat] = asyncio.run(run())
    assert (beat["grace"], relay.keepalives) == (grace, [keepalive])


def test_nodes_take_turns_to_connect(mosquitto, monkeypatch):
    opening, counts = set(), []

    class Counted(Connection):
        async def open(self, subscriptions):
            opening.add(self)
            counts.append(len(opening))
            await super().open(subscriptions)
            opening.remove(self)

    async def run():
        nodes = [node_driver(f"a{k}", endpoint_from(mosquitto.url), "default") for k in range(10)]
        await first_beats(mosquitto, nodes)

    monkeypatch.setattr(driver, "Connection", Counted)
    monkeypatch.setattr(driver, "CONNECTING_AT_ONCE", 3)
    asyncio.run(run())
    assert (len(counts), max(counts)) == (10, 3)
