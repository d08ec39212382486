"""One link in one revision: messages arrive once and in order, over a transport that loses them.

Acknowledgements ride on other messages, and it is the receiver that asks for what it lacks. So a
healthy link carries nothing but the protocol's own messages.
"""

from collections import deque

from apportion.wire.codec import Dropped
from apportion.wire.link import LinkMessage

WINDOW = 8


class Channel:
    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.peer: str | None = None  # the incarnation at the other end, once it has spoken
        self.sent = 0
        self.received = 0
        self.unacknowledged: deque[bytes] = deque()
        self._early: dict[int, LinkMessage] = {}

    def record(self, payload: bytes) -> None:
        self.unacknowledged.append(payload)
        self.sent += 1

    def acknowledge(self, count: int) -> None:
        if count > self.sent:
            raise Dropped("malformed", "it acknowledges what was never sent")
        while self.sent - len(self.unacknowledged) < count:
            self.unacknowledged.popleft()

    def accept(self, message: LinkMessage) -> list[LinkMessage]:
        """The messages that are next in order, now that this one has come."""
        if not self.received <= message.seq < self.received + WINDOW or message.seq in self._early:
            raise Dropped("stale")
        self._early[message.seq] = message
        ready = []
        while self.received in self._early:
            ready.append(self._early.pop(self.received))
            self.received += 1
        return ready
