"""Listens for signs of life, on all servers of a broker at once. It publishes nothing."""

import asyncio
import contextlib
import math
from collections.abc import Callable

from apportion.model.result import RedundancyResult
from apportion.model.scenario import REPLICAS
from apportion.protocol.machine import Received
from apportion.protocol.presence import new_incarnation
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.control import Beat, Plan, Status
from apportion.protocol.wire.election import decode_replica_beat
from apportion.runtime.driver import now
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection
from apportion_orchestrator.client.redundancy import ReplicaBeats
from apportion_orchestrator.client.watcher import LISTEN_SECONDS

POLL_SECONDS = 0.02


class BeatListener:
    """What has been heard on one part's `topic`, and of three orchestrators `with_replicas`."""

    def __init__(self, topic: str, *, with_replicas: bool = False) -> None:
        self.needed = [topic, topics.REPLICA_BEATS] if with_replicas else [topic]
        # The plan says whether beats are to be expected. It is awaited, so the status goes first.
        self.wanted = [topics.STATUS, topics.PLAN] if with_replicas else []
        self.expiring: dict[str, int] = {}  # as the status says
        self.shown: dict[str, bytes] = {}  # the servers' certificates
        self.trouble = f"it is down or cut off, or the broker's access rules (ACL) deny us {topic}"
        self.beat: Beat | None = None
        self.beats = ReplicaBeats()
        self.since = math.inf  # when the first server took us in
        self._redundant: bool | None = None

    def take(self, message: Received, time: float) -> None:
        if message.topic == topics.PLAN:
            with contextlib.suppress(Dropped):
                self._redundant = decode(Plan, message.payload).redundant
        elif message.topic == topics.STATUS:
            with contextlib.suppress(Dropped):
                self.expiring = decode(Status, message.payload).expiring
        elif not message.retained:  # that would prove nothing about now
            try:
                self._take_live(message, time)
            except Dropped as error:
                self.trouble = f"its beats cannot be read: {error}"

    def _take_live(self, message: Received, time: float) -> None:
        if message.topic.startswith(topics.REPLICA):
            self.beats.take(decode_replica_beat(message.payload), time)
        elif (beat := decode(Beat, message.payload)).state == "online":
            self.beat = beat
        else:
            self.trouble = f"its last beat said {beat.state!r}, not 'online'"

    def redundancy(self, time: float) -> RedundancyResult | None:
        return self.beats.result(time) if self._redundant or self.beats.recent(time) else None

    def has_heard_all(self, time: float) -> bool:
        """Whether every orchestrator that runs has had its turn to speak."""
        heard = len(self.beats.recent(time))
        single = self._redundant is False and not heard
        return single or heard == REPLICAS or time - self.since >= LISTEN_SECONDS


async def listen(
    listener: BeatListener,
    endpoint: Endpoint,
    cluster: str,
    timeout: float,
    enough: Callable[[float], bool],
) -> float:
    """Until it has heard `enough` at some time, or for `timeout` seconds. Returns that time.

    Raises BrokerError once every server has failed us.
    """
    tasks = [asyncio.create_task(_hear(listener, server, cluster)) for server in endpoint.servers]
    try:
        while not enough(time := now()) and time < listener.since + timeout:
            if all(task.done() for task in tasks):
                raise BrokerError("; ".join(task.result() for task in tasks))
            await asyncio.sleep(POLL_SECONDS)
        return time
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _hear(listener: BeatListener, server: Endpoint, cluster: str) -> str:
    """Returns only to say why this server has failed."""
    connection = Connection(server, cluster, f"apportion-{new_incarnation()}")
    try:
        await connection.open(listener.needed)
        try:
            listener.since = min(listener.since, now())
            listener.shown |= connection.shown
            for topic in listener.wanted:
                connection.subscribe(topic)
            await connection.deliver(lambda message: listener.take(message, now()))
        finally:
            await connection.close()
    except BrokerError as error:
        return str(error)
    return f"lost the connection to {server}"
