"""Clears what a cluster has left retained on a broker that outlives it."""

import asyncio
import contextlib
from collections.abc import Mapping

from apportion.model.errors import ClusterError
from apportion.model.names import key_of
from apportion.protocol.machine import Publish, Received
from apportion.protocol.presence import new_incarnation, quiet_seconds
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.control import Beat, Plan, Roster
from apportion.runtime.connector import CONNECT_SECONDS
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection

_OF_A_CLUSTER = (topics.ROSTER, topics.PLAN, topics.STATUS, topics.orchestrator(topics.PRESENCE))
_OF_AN_AGENT = (topics.SEAT, topics.SHARE, topics.REPORT, topics.TRACE, topics.PRESENCE)


def name_taken(endpoint: Endpoint, cluster: str) -> ClusterError:
    return ClusterError(
        f"a cluster named {cluster!r} is running on {endpoint}; choose another --cluster"
    )


async def sweep(endpoint: Endpoint, cluster: str, *, unless_running: bool) -> None:
    """Memories stay: they are the live changes of a cluster that may be started again.

    Of several servers, each may keep its own messages, and any but one may be away.
    """
    sweeps = (_sweep(server, cluster, unless_running) for server in endpoint.servers)
    errors = [error for error in await asyncio.gather(*sweeps, return_exceptions=True) if error]
    for error in errors:
        if not isinstance(error, BrokerError) or len(errors) == len(endpoint.servers):
            raise error


async def _sweep(endpoint: Endpoint, cluster: str, unless_running: bool) -> None:
    incarnation = new_incarnation()
    marker = f"sweep/{incarnation}"
    connection = Connection(endpoint, cluster, f"apportion-{incarnation}")
    retained: dict[str, Received] = {}
    marked, beating = asyncio.Event(), asyncio.Event()

    async def listen() -> None:
        async for message in connection.messages():
            if message.retained:
                retained[message.topic] = message
            elif message.topic == marker:
                marked.set()
            elif message.topic.endswith("/" + topics.BEAT):
                beating.set()

    async def catch_up() -> None:
        marked.clear()
        connection.publish(Publish(marker, b"1"))  # it comes back after all that is retained
        if not await _happens(marked, CONNECT_SECONDS):
            raise ClusterError(
                f"{endpoint} does not pass on messages under {topics.prefix(cluster)}: "
                "its access rules (ACL) probably deny them"
            )

    await connection.open(["#"])
    listening = asyncio.create_task(listen())
    try:
        await catch_up()
        # Some brokers send a wildcard subscription only a part of what is retained, or nothing.
        asked: set[str] = set()
        while lacking := _expected(retained) - retained.keys() - asked:
            asked |= lacking
            for topic in lacking:
                connection.subscribe(topic)
            await catch_up()
        beats_due = max(map(_beat_due, retained.values()), default=0)
        if unless_running and await _happens(beating, beats_due):
            raise name_taken(endpoint, cluster)
        for topic in retained:
            if not topic.endswith("/" + topics.MEMORY) or topics.split_kind_share(topic):
                connection.publish(Publish(topic, b"", qos=1, retain=True))
    finally:
        await connection.close()
        listening.cancel()
        await asyncio.gather(listening, return_exceptions=True)


def _expected(retained: Mapping[str, Received]) -> set[str]:
    """The topics on which a cluster retains something, as far as its roster tells."""
    names: list[str] = []
    kinds: tuple[str, ...] = ()
    if topics.ROSTER in retained:
        with contextlib.suppress(Dropped):
            roster = decode(Roster, retained[topics.ROSTER].payload)
            names = [*roster.members, *roster.missing]
    if topics.PLAN in retained:
        with contextlib.suppress(Dropped):
            site = decode(Plan, retained[topics.PLAN].payload).site
            kinds = site.kinds if site else ()
    of_agents = (topics.agent(key, leaf) for key in map(key_of, names) for leaf in _OF_AN_AGENT)
    by_kind = (topics.kind_share(key_of(name), key_of(kind)) for name in names for kind in kinds)
    return {*_OF_A_CLUSTER, *of_agents, *by_kind}


async def _happens(event: asyncio.Event, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)
    return event.is_set()


def _beat_due(message: Received) -> float:
    """How long it takes to learn whether a retained "online" is still true."""
    if message.topic.endswith("/" + topics.PRESENCE):
        with contextlib.suppress(Dropped):
            presence = decode(Beat, message.payload)
            if presence.state == "online":
                return quiet_seconds(presence.grace) / 2
    return 0.0
