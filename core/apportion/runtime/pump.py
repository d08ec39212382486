"""Moves messages between an open MQTT connection and the event loop, with no task per message.

aiomqtt makes a task and several turns of the loop for each message, and paho locks and objects,
which cost more than all the protocol's logic. So once they have connected, the pump reads and
writes the socket itself, many packets to a system call.
"""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from apportion.protocol.machine import Publish, Received
from apportion.protocol.wire.topics import from_broker, on_broker
from apportion.runtime import packets
from apportion.runtime.connector import has_decrypted_bytes

LARGE_BYTES = 64_000  # half of the least that a well-known broker takes
SUSPECT_SECONDS = 10.0  # for a large message to cross a slow link, and the broker to hang up

PONG = Received("", b"")  # stands in the inbox for the answer to a `ping`

_MOST_UNACKNOWLEDGED = 60_000  # MQTT has 65,535 packet ids
_MOST_SILENT_CHECKS = 3
_READ_BYTES = 16_384  # at a time, so that one busy connection cannot starve the others
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class LargeMessage(NamedTuple):
    """A message that a broker may hang up on. `before` messages of QoS 1 went ahead of it."""

    topic: str
    size: int
    sent: float
    before: int


class Pump:
    def __init__(
        self, stream: socket.socket, close: Callable[[], None], prefix: str, keepalive: float
    ) -> None:
        """`close` closes the stream, and is called once, when the pump ends."""
        self.inbox: deque[Received] = deque()
        self.on_read: Callable[[], None] | None = None  # may empty the inbox as soon as it fills
        self.ended = False
        self.over = asyncio.Event()  # set when it has ended
        self.flushing = False  # somebody waits for writes, and not only for reads
        self._stream, self._descriptor, self._close = stream, stream.fileno(), close
        self._prefix = prefix
        self._loop = asyncio.get_running_loop()
        self._splitter = packets.Splitter()
        self._outgoing = bytearray()
        self._unacknowledged: deque[tuple[int, Callable[[], None] | None]] = deque()
        self._open_ids: set[int] = set()
        self._last_id = self._acknowledged = 0
        self._subscribing: dict[int, asyncio.Future[bytes]] = {}
        self._held: deque[Callable[[], object]] = deque()  # waits for packet ids, in order
        self._pings: deque[bool] = deque()  # the open ones: whether each was asked for
        self._large: LargeMessage | None = None
        self._waiting: list[asyncio.Future[None]] = []
        self._blocked = self._reading = self._has_written = self._leaving = False
        self._check_seconds, self._silent_checks = keepalive / 2, 0
        self._loop.add_reader(self._descriptor, self._read)
        self._check_timer = self._loop.call_later(self._check_seconds, self._keep_alive)
        self._read()

    @property
    def backlog(self) -> int:
        """How many messages are held or unacknowledged, and 1 more if any is unsent."""
        if self.ended:
            return 0
        return len(self._held) + len(self._unacknowledged) + bool(self._outgoing)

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
            self._held.append(partial(self._send_filters, packets.SUBSCRIBE, [topic]))
        else:
            self._send_filters(packets.SUBSCRIBE, [topic])

    def ping(self) -> None:
        if self._congested:
            self._held.append(partial(self._ping, True))
        else:
            self._ping(True)

    def subscribe_all(self, topics: Sequence[str]) -> asyncio.Future[bytes]:
        """In one packet, before anything is published. The answer is a return code for each."""
        answer = self._loop.create_future()
        self._subscribing[self._send_filters(packets.SUBSCRIBE, topics)] = answer
        return answer

    def unsubscribe(self, topic: str) -> None:
        if not self._congested:  # it only spares us messages
            self._send_filters(packets.UNSUBSCRIBE, [topic])

    def disconnect(self) -> None:
        """End once all that is queued has been written, and a DISCONNECT after it."""
        self._queue(packets.DISCONNECT)
        self._leaving = True

    def end(self) -> None:
        if not self.ended:
            self.ended = True
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._check_timer.cancel()
            self._close()
            self.over.set()
            self._wake()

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
            packet_id = self._next_id()
            self._open_ids.add(packet_id)
            self._unacknowledged.append((packet_id, delivered))
        self._queue(
            packets.publish_packet(topic.encode(), message.payload, packet_id, message.retain)
        )

    def _send_filters(self, first: int, topics: Sequence[str]) -> int:
        filters = [on_broker(self._prefix, topic).encode() for topic in topics]
        self._queue(packets.filter_packet(first, filters, self._next_id()))
        return self._last_id

    def _ping(self, asked: bool) -> None:
        self._pings.append(asked)
        self._queue(packets.PING)

    def _next_id(self) -> int:
        while True:
            self._last_id = self._last_id % 0xFFFF + 1
            if self._last_id not in self._open_ids:
                return self._last_id

    def _queue(self, packet: bytes) -> None:
        if self.ended or self._leaving:
            return
        if not self._outgoing and not self._reading:  # `_read` writes when it is done
            self._loop.call_soon(self._write)
        self._outgoing += packet

    def _keep_alive(self) -> None:
        """Any byte is a sign of life, since the answer to a ping may be behind a long backlog.

        Silence is counted in checks, so a process that was itself held up blames no broker.
        """
        if self._silent_checks >= _MOST_SILENT_CHECKS:
            self.end()
            return
        ping = self._silent_checks or not self._has_written
        self._silent_checks, self._has_written = self._silent_checks + 1, False
        self._check_timer = self._loop.call_later(self._check_seconds, self._keep_alive)
        if ping:
            self._ping(False)

    def _wake(self) -> None:
        for future in self._waiting:
            if not future.done():
                future.set_result(None)
        self._waiting.clear()

    def _read(self) -> None:
        self._reading = True
        try:
            self._take(self._stream.recv(_READ_BYTES))
            while has_decrypted_bytes(self._stream):
                self._take(self._stream.recv(_READ_BYTES))
        except _WOULD_BLOCK:
            pass
        except (OSError, ValueError):  # the latter if the broker does not speak MQTT
            self.end()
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
        if self._waiting:
            self._wake()

    def _take(self, data: bytes) -> None:
        if not data:
            raise ConnectionResetError
        self._silent_checks = 0
        for head, body in self._splitter.split(data):
            first = head[0]
            if first & packets.KIND == packets.PUBLISH:
                topic, payload = packets.topic_and_payload(body)
                if first & (packets.QOS_1 | packets.QOS_2):  # although we asked for QoS 0
                    answer = packets.PUBACK if first & packets.QOS_1 else packets.PUBREC
                    self._queue(packets.packet(answer, payload[:2]))
                    payload = payload[2:]
                retained = bool(first & packets.RETAINED)
                self.inbox.append(Received(from_broker(self._prefix, topic), payload, retained))
            elif first == packets.PUBACK:
                self._open_ids.discard(int.from_bytes(body))
            elif first == packets.SUBACK:
                waiting = self._subscribing.pop(int.from_bytes(body[:2]), None)
                if waiting is not None and not waiting.done():
                    waiting.set_result(body[2:])
            elif first == packets.PUBREL:
                self._queue(packets.packet(packets.PUBCOMP, body))
            elif first == packets.PINGRESP:
                if self._pings and self._pings.popleft():
                    self.inbox.append(PONG)
            elif first != packets.UNSUBACK:
                raise ValueError("no broker sends such a packet")

    def _write(self) -> None:
        if self.ended or not self._outgoing:
            return
        self._has_written = True
        try:
            while self._outgoing:
                del self._outgoing[: self._stream.send(self._outgoing)]
        except _WOULD_BLOCK:
            if not self._blocked:
                self._blocked = True
                self._loop.add_writer(self._descriptor, self._write)
        except OSError:
            self.end()
        else:
            if self._blocked:
                self._blocked = False
                self._loop.remove_writer(self._descriptor)
            if self._leaving:
                self.end()
        if self.flushing:
            self._wake()
