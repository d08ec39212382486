"""Connects and logs in with aiomqtt, and owns the socket that results.

aiomqtt has no public way to reach its socket, so this module takes its paho client from `_client`.
That is the only private member of either that we use: the rest is paho's own interface for event
loops. pyproject.toml allows only the minor versions that are tested. Read this module against their
source before allowing another.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import socket
import ssl
import struct
import threading
from typing import Any, cast

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from apportion.runtime.client_ids import client_id_for
from apportion.runtime.endpoint import Endpoint

CONNECT_SECONDS = 5.0

_SILENT = logging.Logger("aiomqtt", level=logging.CRITICAL)  # every failure is raised as well


class HungUp(Exception):
    """The broker closed the connection before it answered."""


class Connector:
    """Connects once. Its hooks stand in for aiomqtt's, which have three faults.

    They overlook a connection that ends before the CONNACK. They go on to watch a socket that has
    closed meanwhile, whose descriptor may be another's by then. And they wake once a second.
    """

    def __init__(self, endpoint: Endpoint, name: str, **options: Any) -> None:
        self.client = aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=client_id_for(name),
            tls_context=endpoint.ssl_context(),
            timeout=CONNECT_SECONDS,
            logger=_SILENT,
            **options,
        )
        paho: Any = self.client._client
        self.paho = paho
        self._endpoint, self._keepalive = endpoint, options.get("keepalive", 60)
        self._loop = loop = asyncio.get_running_loop()
        self._waiting: asyncio.Timeout | None = None  # for the CONNACK
        self._failure: Exception | None = None
        self._watched: int | None = None
        self._closed = False
        self._tell_connected, self._tell_disconnected = paho.on_connect, paho.on_disconnect
        paho.on_connect, paho.on_disconnect = self._on_connect, self._on_disconnect
        paho.on_socket_open, paho.on_socket_close = None, lambda *_: self._unwatch()
        # paho connects on another thread.
        paho.on_socket_register_write = lambda *_: loop.call_soon_threadsafe(self._watch)
        paho.on_socket_unregister_write = None

    async def connect(self) -> socket.socket:
        """Raises MqttError or HungUp. Nothing reads past the CONNACK until `client` next sends."""
        try:
            async with asyncio.timeout(None) as self._waiting:
                if self._endpoint.one_of_several:
                    await self._dial()
                await self.client.__aenter__()
        except TimeoutError:
            raise cast(Exception, self._failure) from None
        finally:
            self._waiting = None
        return cast(socket.socket, self.paho.socket())

    async def _dial(self) -> None:
        """Do ahead of aiomqtt what it would do on one of the loop's few threads.

        A server that is frozen would hold them all, and a command could not end before they do.
        """
        outcome: concurrent.futures.Future[object] = concurrent.futures.Future()
        connect, ended = self.paho.connect, asyncio.Event()

        def dial() -> None:
            try:
                outcome.set_result(
                    connect(self._endpoint.host, self._endpoint.port, self._keepalive)
                )
            except Exception as error:
                outcome.set_exception(error)
            with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
                self._loop.call_soon_threadsafe(ended.set)

        threading.Thread(target=dial, daemon=True).start()
        await ended.wait()
        self.paho.connect = lambda *_, **__: outcome.result()

    def discard_unsent(self) -> None:
        """Make `close` reset the connection, so that the system drops what it has not sent."""
        if (current := self.paho.socket()) is not None:
            with contextlib.suppress(OSError):
                current.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def close(self) -> None:
        """Close the socket, with no DISCONNECT."""
        self._closed = True
        self._unwatch()
        if (current := self.paho.socket()) is not None:
            current.close()

    def _on_connect(self, paho: Any, data: Any, flags: Any, code: ReasonCode, more: Any) -> None:
        if code.is_failure:
            self._fail(aiomqtt.MqttCodeError(code))
        elif self._waiting is not None:
            self._waiting = None
            self._unwatch()
            self._tell_connected(paho, data, flags, code, more)

    def _on_disconnect(self, paho: Any, data: Any, flags: Any, code: ReasonCode, more: Any) -> None:
        """aiomqtt would put a failure in a future that nobody awaits, which asyncio logs."""
        self._fail(HungUp())
        if self._failure is None and not code.is_failure:
            self._tell_disconnected(paho, data, flags, code, more)

    def _fail(self, error: Exception) -> None:
        """End the wait in `connect`, if there is one."""
        self._unwatch()
        if self._waiting is not None:
            self._waiting.reschedule(0)
            self._waiting, self._failure = None, error

    def _watch(self) -> None:
        if self._closed:  # `connect` was cancelled, and its thread went on
            self.close()
        elif (current := self.paho.socket()) is not None:
            self._watched = descriptor = current.fileno()
            self._loop.add_reader(descriptor, self._read, current)
            self._loop.add_writer(descriptor, self._write)

    def _unwatch(self) -> None:
        if self._watched is not None:
            self._loop.remove_reader(self._watched)
            self._loop.remove_writer(self._watched)
            self._watched = None

    def _read(self, current: socket.socket) -> None:
        try:
            self.paho.loop_read()
            while self._watched is not None and has_decrypted_bytes(current):
                self.paho.loop_read()
        except Exception:  # paho raises what it meets in bytes that are no MQTT
            self._fail(HungUp())

    def _write(self) -> None:
        self.paho.loop_write()
        if self._watched is not None and not self.paho.want_write():
            self._loop.remove_writer(self._watched)


def has_decrypted_bytes(stream: socket.socket) -> bool:
    """TLS has taken them from the system, so the event loop will not tell of them."""
    return isinstance(stream, ssl.SSLSocket) and stream.pending() > 0
