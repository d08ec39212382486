"""Moves messages between an open MQTT connection and the event loop, with no task per message.

aiomqtt makes a task and several turns of the loop for each message, and paho locks and objects,
which cost more than all the protocol's logic. So once they have connected, the pump reads and
writes everyday packets itself, many to a system call, and hands the others to paho.
"""

import asyncio
import contextlib
import ssl
import struct
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTMessage

from apportion.protocol.machine import Publish, Received
from apportion.protocol.wire.topics import from_broker, on_broker
from apportion.runtime import packets
from apportion.runtime.internals import Bypass, close_socket

LARGE_BYTES = 64_000  # half of the least that a well-known broker takes
SUSPECT_SECONDS = 10.0  # for a large message to cross a slow link, and the broker to hang up

_MOST_UNACKNOWLEDGED = 60_000  # MQTT has 65,535 packet ids
_MOST_SILENT_CHECKS = 3


class LargeMessage(NamedTuple):
    """A message that a broker may hang up on. `before` messages of QoS 1 went ahead of it."""

    topic: str
    size: int
    sent: float
    before: int


class Pump:
    def __init__(self, paho: Client, prefix: str, keepalive: float) -> None:
        self.inbox: deque[Received] = deque()
        self.on_read: Callable[[], None] | None = None  # may empty the inbox as soon as it fills
        self.ended = False
        self.over = asyncio.Event()  # set when it has ended
        self.flushing = False  # somebody waits for writes, and not only for reads
        self._paho, self._prefix = paho, prefix
        self._loop = asyncio.get_running_loop()
        self._splitter = packets.Splitter()
        self._outgoing: list[bytes] = []
        self._unacknowledged: deque[tuple[int, Callable[[], None] | None]] = deque()
        self._open_ids: set[int] = set()
        self._acknowledged = 0
        self._held: deque[Callable[[], None]] = deque()  # waits for packet ids, in order
        self._large: LargeMessage | None = None
        self._waiting: list[asyncio.Future[None]] = []
        self._blocked = self._reading = self._has_written = False
        self._check_seconds, self._silent_checks = keepalive / 2, 0
        socket = paho.socket()
        if socket is None:
            self.ended = True
            self.over.set()
            return
        self._descriptor = socket.fileno()
        self._bypass = Bypass(paho)
        paho.on_message = self._on_message
        paho.on_socket_register_write = self._write_soon
        paho.on_socket_unregister_write = lambda *_: self._unblock()
        close = paho.on_socket_close

        def on_close(*arguments: object) -> None:
            self.ended = True
            self._check_timer.cancel()
            self.over.set()
            self._wake()
            if close is not None:
                close(*arguments)  # type: ignore[arg-type]

        paho.on_socket_close = on_close
        self._loop.add_reader(self._descriptor, self._read)
        self._check_timer = self._loop.call_later(self._check_seconds, self._keep_alive)

    @property
    def backlog(self) -> int:
        """How many messages are held or unacknowledged, and 1 more if any is unsent."""
        if self.ended:
            return 0
        unsent = bool(self._outgoing) or self._paho.want_write()
        return len(self._held) + len(self._unacknowledged) + unsent

    @property
    def suspect(self) -> LargeMessage | None:
        """The largest of the latest messages, unless the broker is known to have taken it."""
        large = self._large
        if large is None or self._acknowledged > large.before:
            return None
        return large if self._loop.time() - large.sent < SUSPECT_SECONDS else None

    def publish(self, message: Publish, delivered: Callable[[], None] | None) -> None:
        if self._congested:
            self._held.append(partial(self._publish, message, delivered))
        else:
            self._publish(message, delivered)

    def subscribe(self, topic: str) -> None:
        if self._congested:
            self._held.append(partial(self._subscribe, topic))
        else:
            self._subscribe(topic)

    def unsubscribe(self, topic: str) -> None:
        if not self.ended and not self._congested:  # it only spares us messages
            self._send_outgoing()
            self._paho.unsubscribe(on_broker(self._prefix, topic))

    def progress(self) -> asyncio.Future[None]:
        """Done when something has next been read, or the connection ends."""
        self._waiting.append(self._loop.create_future())
        return self._waiting[-1]

    @property
    def _congested(self) -> bool:
        full = len(self._unacknowledged) >= _MOST_UNACKNOWLEDGED
        return not self.ended and (full or bool(self._held))

    def _publish(self, message: Publish, delivered: Callable[[], None] | None) -> None:
        if self.ended:
            return
        topic, size = on_broker(self._prefix, message.topic), len(message.payload)
        if size > LARGE_BYTES and ((suspect := self.suspect) is None or size >= suspect.size):
            before = self._acknowledged + len(self._unacknowledged)
            self._large = LargeMessage(topic, size, self._loop.time(), before)
        packet_id = None
        if message.qos:
            packet_id = self._bypass.next_id()
            while packet_id in self._open_ids:
                packet_id = self._bypass.next_id()
            self._open_ids.add(packet_id)
            self._unacknowledged.append((packet_id, delivered))
        self._queue(
            packets.publish_packet(topic.encode(), message.payload, packet_id, message.retain)
        )

    def _queue(self, packet: bytes) -> None:
        if not self._outgoing:
            self._write_soon()
        self._outgoing.append(packet)

    def _keep_alive(self) -> None:
        """Any byte is a sign of life, since the answer to a ping may be behind a long backlog.

        Silence is counted in checks, so a process that was itself held up blames no broker.
        """
        if self._silent_checks >= _MOST_SILENT_CHECKS:
            close_socket(self._paho)
            return
        ping = self._silent_checks or not self._has_written
        self._silent_checks, self._has_written = self._silent_checks + 1, False
        self._check_timer = self._loop.call_later(self._check_seconds, self._keep_alive)
        if ping:
            self._queue(packets.PING)

    def _subscribe(self, topic: str) -> None:
        if not self.ended:
            self._send_outgoing()
            self._paho.subscribe(on_broker(self._prefix, topic), 0)

    def _write_soon(self, *_: object) -> None:
        if not self._reading:  # or it is written as soon as all that was read is handled
            self._loop.call_soon(self._write)

    def _wake(self) -> None:
        for future in self._waiting:
            if not future.done():
                future.set_result(None)
        self._waiting.clear()

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        with contextlib.suppress(UnicodeDecodeError):  # no topic of ours
            topic = from_broker(self._prefix, message.topic)
            self.inbox.append(Received(topic, bytes(message.payload), bool(message.retain)))

    def _read(self) -> None:
        self._reading = True
        try:
            self._take(self._bypass.fetch())
            while isinstance(socket := self._paho.socket(), ssl.SSLSocket) and socket.pending():
                self._take(self._bypass.fetch())
        except (ValueError, KeyError, struct.error):  # the broker does not speak MQTT
            close_socket(self._paho)
        while self._unacknowledged and self._unacknowledged[0][0] not in self._open_ids:
            self._acknowledged += 1
            if (delivered := self._unacknowledged.popleft()[1]) is not None:
                delivered()
        while self._held and len(self._unacknowledged) < _MOST_UNACKNOWLEDGED:
            self._held.popleft()()
        if self.on_read is not None:
            self.on_read()
        self._reading = False
        self._write()
        self._wake()

    def _take(self, data: bytes) -> None:
        if data:
            self._silent_checks = 0
        for head, body in self._splitter.split(data):
            if head[0] & ~packets.RETAINED == packets.PUBLISH:
                topic, payload = packets.topic_and_payload(body)
                retained = head[0] != packets.PUBLISH
                self.inbox.append(Received(from_broker(self._prefix, topic), payload, retained))
            elif head[0] == packets.PUBACK:
                self._open_ids.discard(int.from_bytes(body))
            else:
                self._bypass.give(head + body)

    def _send_outgoing(self) -> None:
        if self._outgoing:
            outgoing, self._outgoing, self._has_written = self._outgoing, [], True
            self._bypass.send(b"".join(outgoing))

    def _write(self) -> None:
        if self.ended:
            return
        self._send_outgoing()
        if self._paho.want_write():
            self._paho.loop_write()
        if not self.ended and self._paho.want_write() and not self._blocked:
            self._blocked = True
            self._loop.add_writer(self._descriptor, self._write)
        if self.flushing:
            self._wake()

    def _unblock(self) -> None:
        if self._blocked:
            self._blocked = False
            self._loop.remove_writer(self._descriptor)
