"""A connection to each server of a clustered broker, of which one is in use at a time.

A cluster that has lost a server or a route may admit nobody for a long while, although it still
passes on the messages of those who are connected. So a part that holds or grants leases connects
to all servers while it can, and changes between them without asking the broker.
"""

import asyncio
import math
import random
from collections.abc import Callable, Sequence

from apportion.model.errors import InputError
from apportion.protocol.machine import Publish, Received
from apportion.protocol.wire import topics
from apportion.runtime.durable import RETRY_SECONDS, DurablePublisher, Opener
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.mqtt import BrokerError, Connection

UNANSWERED_SECONDS = 1.0
REACHABLE_SECONDS = 2.0  # a server that has passed on nothing for so long is cut off from ours


class PooledServer:
    """One server. What comes from it while it is not in use is dropped, unless it is retained."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.connection: Connection | None = None
        self.tried = False
        self.heard_at, self.unanswered_since = -math.inf, math.inf
        self.filters: set[str] = set()  # subscribed to since this connection was opened
        self.retained: dict[str, Received] = {}
        self.listener: Callable[[Received], None] | None = None
        self.loss: asyncio.Future[BrokerError] = asyncio.Future()
        self.relay_check: tuple[str, Callable[[], None]] | None = None  # topic, callback

    def take(self, message: Received) -> None:
        self.heard_at, self.unanswered_since = asyncio.get_running_loop().time(), math.inf
        if self.listener is not None:
            self.listener(message)
        elif message.retained:
            self.retained[message.topic] = message
        else:
            self.retained.pop(message.topic, None)
        if (
            self.relay_check is not None
            and self.relay_check[0] == message.topic
            and not message.retained
        ):
            self.relay_check[1]()


class ConnectionPool:
    def __init__(
        self,
        servers: Sequence[Endpoint],
        opener: Opener,
        report_failure: Callable[[Exception], None],
    ) -> None:
        self.servers = [PooledServer(server) for server in servers]
        self._opener, self._report_failure = opener, report_failure
        self._changed = asyncio.Event()
        self._closing = False
        self._durable = DurablePublisher(opener)
        self._tasks = [asyncio.create_task(self._keep(server)) for server in self.servers]

    async def use(self, place: int) -> "tuple[int, ActiveConnection]":
        """The first server from this place on that we are connected to, once there is one."""
        count = len(self.servers)
        while True:
            for at in (k % count for k in range(place, place + count)):
                server = self.servers[at]
                if server.connection is not None:
                    return at, ActiveConnection(server, server.connection, self, self._durable)
                if not server.tried:
                    break
            self._changed.clear()
            await self._changed.wait()

    def is_reachable(self, place: int) -> bool:
        server, now = self.servers[place], asyncio.get_running_loop().time()
        return server.connection is not None and now < server.heard_at + REACHABLE_SECONDS

    async def close(self) -> None:
        """Send what is pending, and disconnect so that no will is published."""
        self._closing = True
        await self._durable.close()
        connections = [server.connection for server in self.servers if server.connection]
        await asyncio.gather(*(connection.close() for connection in connections))

    async def end(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, self._durable.end(), return_exceptions=True)

    async def _keep(self, server: PooledServer) -> None:
        while not self._closing:
            try:
                connection = await self._opener(server.endpoint, True)
            except (BrokerError, InputError) as error:
                self._report_failure(error)
            else:
                await self._hold(server, connection)
            server.tried = True
            self._changed.set()
            await asyncio.sleep(RETRY_SECONDS * random.uniform(0.5, 1))

    async def _hold(self, server: PooledServer, connection: Connection) -> None:
        server.connection, server.filters, server.retained = connection, set(), {}
        server.loss = asyncio.Future()
        self._changed.set()
        try:
            await connection.deliver(server.take)
        except BrokerError as error:
            server.loss.set_result(error)
            self._report_failure(error)
        finally:
            server.connection = None
            connection.abort()


class ActiveConnection:
    """Stands in for a `Connection`. To abort it only puts it aside again, if its server answers.

    Otherwise it is dropped, with all that has not left this machine. What has reached the server
    may still be passed on much later, after what we send elsewhere: `check_relay` first.
    """

    def __init__(
        self,
        server: PooledServer,
        connection: Connection,
        pool: ConnectionPool,
        durable: DurablePublisher,
    ) -> None:
        self._server, self._connection, self._loss = server, connection, server.loss
        self._pool, self._durable = pool, durable
        durable.follow(server.endpoint, connection)

    async def deliver(self, take: Callable[[Received], None]) -> None:
        server = self._server
        found, server.retained, server.listener = server.retained, {}, take
        for message in found.values():
            take(message)
        raise await asyncio.shield(self._loss)

    def publish(self, message: Publish, delivered: Callable[[], None] | None = None) -> None:
        """A device's command stays in order with the beat whose echo proves that it was sent."""
        if not topics.is_outside(message.topic) and (message.qos or message.retain):
            self._durable.publish(message, delivered)
            return
        server = self._server
        server.unanswered_since = min(server.unanswered_since, asyncio.get_running_loop().time())
        self._connection.publish(Publish(message.topic, message.payload, retain=message.retain))
        if delivered is not None:
            asyncio.get_running_loop().call_soon(delivered)

    def check_relay(self, topic: str, relayed: Callable[[], None]) -> None:
        def answer() -> None:
            self._end_relay_check()
            relayed()

        others = [s for s in self._pool.servers if s.connection and s is not self._server]
        self._end_relay_check()
        for server in others or [self._server]:
            server.relay_check = (topic, answer)

    def subscribe(self, topic: str) -> None:
        """On every server. The one in use is asked even once more, for what it has retained."""
        for server in self._pool.servers:
            if server.connection and (server is self._server or topic not in server.filters):
                server.filters.add(topic)
                server.connection.subscribe(topic)

    def unsubscribe(self, topic: str) -> None:
        for server in self._pool.servers:
            server.filters.discard(topic)
            if server.connection is not None:
                server.connection.unsubscribe(topic)

    async def close(self) -> None:
        await self._pool.close()

    def abort(self) -> None:
        server = self._server
        server.listener = None
        self._end_relay_check()
        if asyncio.get_running_loop().time() > server.unanswered_since + UNANSWERED_SECONDS:
            self._connection.abort()

    def _end_relay_check(self) -> None:
        for server in self._pool.servers:
            server.relay_check = None
