"""One MQTT connection. This is the only module that knows aiomqtt and its traps."""

import asyncio
import contextlib
import logging
import socket
import ssl
import struct
from collections.abc import AsyncIterator, Callable, Sequence

import aiomqtt

from apportion.endpoint import Endpoint
from apportion.errors import ClusterError
from apportion.machine import Publish, Received
from apportion.pump import Pump
from apportion.wire import topics

CONNECT_SECONDS = 5.0
CLOSE_SECONDS = 2.0
KEEPALIVE_SECONDS = 10

_REFUSALS = range(0x80, 0x100)  # of a subscription
_SILENT = logging.Logger("aiomqtt", level=logging.CRITICAL)  # every failure is raised as well


class BrokerError(ClusterError):
    """There is no connection to the broker. The message says why."""


class Connection:
    """Connects once. Topics are relative to the cluster, and subscriptions are at QoS 0.

    The session is clean, so QoS 1 on the way down would add packets and save no message. On NATS
    it would also let messages overtake each other.
    """

    def __init__(
        self, endpoint: Endpoint, cluster: str, client_id: str, will: Publish | None = None
    ) -> None:
        self._endpoint = endpoint
        self._prefix = topics.prefix(cluster)
        self._pump: Pump | None = None
        self._client = aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=client_id,
            will=aiomqtt.Will(self._prefix + will.topic, will.payload, 1, True) if will else None,
            tls_context=endpoint.ssl_context(),
            keepalive=KEEPALIVE_SECONDS,
            timeout=CONNECT_SECONDS,
            max_inflight_messages=0,  # with a limit, QoS 0 would overtake queued QoS 1
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )
        self._client._client.on_socket_register_write = self._want_to_write

    async def open(self, subscriptions: Sequence[str]) -> None:
        try:
            await self._client.__aenter__()
            self._pump = Pump(self._client._client, self._prefix)
            if subscriptions:
                filters = [(self._prefix + topic, 0) for topic in subscriptions]
                codes = await self._client.subscribe(filters)
                for topic, code in zip(subscriptions, codes, strict=True):
                    if getattr(code, "value", code) in _REFUSALS:
                        raise BrokerError(f"its access rules (ACL) deny reading {topic}")
        except (aiomqtt.MqttError, BrokerError, UnicodeError) as error:
            self.abort()
            reason = _explain(error, self._endpoint)
            raise BrokerError(f"cannot connect to {self._endpoint}: {reason}") from None
        except BaseException:
            self.abort()
            raise

    async def messages(self) -> AsyncIterator[Received]:
        """Raises BrokerError once the connection is lost, and all that came before is read."""
        pump = self._pump
        while pump is not None and (pump.inbox or not pump.ended):
            if pump.inbox:
                yield pump.inbox.popleft()
            else:
                await pump.progress()
        raise BrokerError(f"lost the connection to {self._endpoint}")

    def publish(self, message: Publish, delivered: Callable[[], None] | None = None) -> None:
        """Send in the order of the calls, without waiting. `delivered` needs QoS 1."""
        if self._pump is not None:
            self._pump.publish(message, delivered)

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
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(CLOSE_SECONDS):
                    await self._client.__aexit__(None, None, None)
        finally:
            self.abort()

    def abort(self) -> None:
        """Drop the socket and whatever it has not sent. aiomqtt has no public way to do this."""
        paho = self._client._client
        if isinstance(raw := paho.socket(), socket.socket):
            with contextlib.suppress(OSError):
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            paho._sock_close()
        for future in (self._client._connected, self._client._disconnected):
            if future.done() and not future.cancelled():
                future.exception()  # or asyncio would log it as never retrieved

    def _want_to_write(self, _paho: object, _userdata: object, wanted: object) -> None:
        """Replaces aiomqtt's hook, which goes on to watch a socket that has closed meanwhile.

        By then its descriptor is invalid, or belongs to another connection. The pump takes over
        from this once the broker has accepted us.
        """
        client = self._client

        def watch() -> None:
            if (current := client._client.socket()) is not None and current is wanted:
                client._loop.add_writer(current.fileno(), write)

        def write() -> None:
            try:
                client._client.loop_write()
            except Exception as error:
                if not client._disconnected.done():
                    client._disconnected.set_exception(error)

        client._loop.call_soon_threadsafe(watch)  # paho connects on another thread


def _explain(error: BaseException, endpoint: Endpoint) -> str:
    cause = error.__cause__ or error.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {cause.verify_message}"
    if isinstance(cause, socket.gaierror):
        return f"the host name {endpoint.host} is not known"
    if isinstance(cause, ConnectionRefusedError):
        return "nothing listens there (is the broker running?)"
    if isinstance(error, aiomqtt.MqttCodeError):
        return f"the broker refuses us: {error.rc}"
    if "timed out" in str(error):
        return f"no answer in {CONNECT_SECONDS:g} s"
    return str(error)
