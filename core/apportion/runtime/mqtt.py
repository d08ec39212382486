"""One MQTT connection: a `Connector` opens it, and a `Pump` then moves its messages."""

import asyncio
import contextlib
import math
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence

import aiomqtt

from apportion.model.errors import ClusterError
from apportion.protocol.machine import Publish, Received
from apportion.protocol.wire import topics
from apportion.runtime.connector import CONNECT_SECONDS, Connector, HungUp
from apportion.runtime.endpoint import Endpoint
from apportion.runtime.pump import Pump
from apportion.runtime.refusals import why_failed, why_hung_up, why_refused

FAILOVER_SECONDS = 2.0  # for TCP and for TLS, where there is another server to try
CLOSE_SECONDS = 2.0
KEEPALIVE_SECONDS = 10
FILTERS_AT_ONCE = 8  # AWS IoT takes no more in one SUBSCRIBE

_REFUSALS = range(0x80, 0x100)  # of a subscription


class BrokerError(ClusterError):
    """There is no connection to the broker. The message says why."""


class Recovering(BrokerError):
    """One of several servers runs, and hangs up: so does NATS while its cluster has no leader."""


class Connection:
    """Connects once. Topics are relative to the cluster, and subscriptions are at QoS 0.

    The session is clean, so QoS 1 on the way down would add packets and save no message. On NATS
    it would also let messages overtake each other.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        cluster: str,
        client_id: str,
        will: Publish | None = None,
        *,
        stall: float = 0.0,
    ) -> None:
        """The broker bears with a process that is too busy to write for `stall` seconds."""
        self._keepalive = max(KEEPALIVE_SECONDS, math.ceil(stall))
        self._endpoint = endpoint
        self._prefix = topics.prefix(cluster)
        self._pump: Pump | None = None
        self.shown: dict[str, bytes] = {}  # the server's certificate, by its URL
        self._connector = Connector(
            endpoint,
            client_id,
            will=aiomqtt.Will(self._prefix + will.topic, will.payload, 1, True) if will else None,
            keepalive=self._keepalive,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        if endpoint.one_of_several:
            self._connector.paho.connect_timeout = FAILOVER_SECONDS

    async def open(self, subscriptions: Sequence[str]) -> None:
        try:
            stream = await self._connector.connect()
            if isinstance(stream, ssl.SSLSocket):
                with contextlib.suppress(OSError):  # it may have hung up already
                    self.shown[str(self._endpoint)] = stream.getpeercert(True) or b""
            self._pump = pump = Pump(stream, self._connector.close, self._prefix, self._keepalive)
            for first in range(0, len(subscriptions), FILTERS_AT_ONCE):
                batch = subscriptions[first : first + FILTERS_AT_ONCE]
                if pump.ended:
                    raise HungUp
                async with asyncio.timeout(CONNECT_SECONDS):
                    codes = await pump.subscribe_all(batch)
                for topic, code in zip(batch, codes, strict=True):
                    if code in _REFUSALS and topic not in topics.OPTIONAL:
                        denied = topics.on_broker("", topic)
                        raise BrokerError(f"its access rules (ACL) deny reading {denied}")
        except (aiomqtt.MqttError, HungUp, TimeoutError, BrokerError, UnicodeError) as error:
            self.abort()
            raise await self._explain(error) from None
        except BaseException:
            self.abort()
            raise

    async def _explain(self, error: Exception) -> BrokerError:
        endpoint, kind, reason = self._endpoint, BrokerError, None
        if isinstance(error, aiomqtt.MqttCodeError):
            reason = why_refused(error.rc, endpoint)
        elif not isinstance(error, HungUp):
            reason = why_failed(error, endpoint, CONNECT_SECONDS)
        elif endpoint.tls or not endpoint.one_of_several:
            reason = await asyncio.to_thread(why_hung_up, endpoint)
        if reason is None:
            hint = "is it an MQTT broker, and not full?"
            if endpoint.one_of_several:
                kind, hint = Recovering, "is its cluster recovering?"
            reason = f"it closes the connection without an answer ({hint})"
        return kind(f"cannot connect to {endpoint}: {reason}")

    async def messages(self) -> AsyncIterator[Received]:
        """Raises BrokerError once the connection is lost, and all that came before is read."""
        pump = self._pump
        while pump is not None and (pump.inbox or not pump.ended):
            if pump.inbox:
                yield pump.inbox.popleft()
            else:
                await pump.progress()
        raise self._loss()

    async def deliver(self, take: Callable[[Received], None]) -> None:
        """As `messages`, but each is taken as it is read, which spares a turn of the loop."""
        if (pump := self._pump) is not None:

            def empty_inbox() -> None:
                while pump.inbox:
                    take(pump.inbox.popleft())

            pump.on_read = empty_inbox
            try:
                empty_inbox()
                await pump.over.wait()
            finally:
                pump.on_read = None
        raise self._loss()

    def _loss(self) -> BrokerError:
        pump, loss = self._pump, f"lost the connection to {self._endpoint}"
        if pump is not None and (large := pump.suspect) is not None:
            loss += (
                f" right after publishing {large.size:,} bytes on {large.topic}: "
                "the broker may not take messages so large (raise its limit)"
            )
        return BrokerError(loss)

    def publish(self, message: Publish, delivered: Callable[[], None] | None = None) -> None:
        """Send in the order of the calls, without waiting. `delivered` needs QoS 1."""
        if self._pump is not None:
            self._pump.publish(message, delivered)

    def subscribe(self, topic: str) -> None:
        """In order with what is published, and without waiting for the answer."""
        if self._pump is not None:
            self._pump.subscribe(topic)

    def ping(self) -> None:
        """The answer comes among the messages, as the pump's `PONG`."""
        if self._pump is not None:
            self._pump.ping()

    def unsubscribe(self, topic: str) -> None:
        if self._pump is not None:
            self._pump.unsubscribe(topic)

    async def flush(self) -> None:
        """Wait until all is sent and acknowledged, for as long as the broker makes progress."""
        if (pump := self._pump) is None:
            return
        pump.flushing = True
        with contextlib.suppress(TimeoutError):
            while backlog := pump.backlog:
                async with asyncio.timeout(CLOSE_SECONDS):
                    while pump.backlog >= backlog:
                        await pump.progress()

    async def close(self) -> None:
        """Send what is pending, and disconnect so that no will is published."""
        try:
            await self.flush()
            if self._pump is not None:
                self._pump.disconnect()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(CLOSE_SECONDS):
                        await self._pump.over.wait()
        finally:
            self.abort()

    def abort(self) -> None:
        """Drop the socket and whatever it has not sent."""
        self._connector.discard_unsent()
        if self._pump is not None:
            self._pump.end()
        self._connector.close()
