"""One link in one revision: messages arrive once and in order, over a transport that loses them.

Acknowledgements ride on other messages, and it is the receiver that asks for what it lacks. So a
healthy link carries nothing but the protocol's own messages.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, get_args

from apportion.protocol.machine import Outbox, Publish
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, Stamp
from apportion.protocol.wire.control import Seat
from apportion.protocol.wire.link import (
    AnyTrim,
    Ask,
    ConsensusMessage,
    Hello,
    LinkMessage,
    ReplicatorMessage,
    Step,
    Tally,
)
from apportion_node.round.replicator import HalfExchange
from apportion_node.round.setup import RoundKind, RoundSetup

WINDOW = 8
_UNNUMBERED = {Ask, Hello, *get_args(AnyTrim)}


class Channel:
    def __init__(self, key: str, peer: str, relays: tuple[str, ...]) -> None:
        first, *route = (*relays, peer)
        self.first, self.topic, self.hops = first, topics.link(key, first), len(relays) + 1
        self.relaying = {"origin": key, "route": tuple(route)} if relays else {}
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


class Links:
    """The sending ends of all of a round's channels.

    Both phases send through this, and not through the round that owns them. So a finished
    round is in no cycle of references, and is freed at once.
    """

    def __init__(
        self,
        key: str,
        incarnation: str,
        revision: tuple[Stamp, int],
        setup: RoundSetup,
        seat: Seat,
        is_heard_by: Callable[[str], bool],
        out: Outbox,
    ) -> None:
        self.channels = {
            peer: Channel(key, peer, seat.routes.get(peer, ())) for peer in seat.neighbours
        }
        self.messages = self.resent = 0
        self._incarnation, self._is_heard_by, self._out = incarnation, is_heard_by, out
        self._plan, self._revision = revision
        self._setup, self._passing = setup, setup.kind(revision) is RoundKind.PASS

    def send_pair(self, peer: str, pair: HalfExchange) -> None:
        channel = self.channels[peer]
        payload = ReplicatorMessage(**self._envelope(channel), **pair._asdict()).encode()
        channel.record(payload)
        self._publish(channel, payload)

    def send_step(self, peer: str, step: Step) -> None:
        channel = self.channels[peer]
        payload = ConsensusMessage(**self._envelope(channel), body=step).encode()
        if type(step) not in _UNNUMBERED:
            channel.record(payload)
        self._publish(channel, payload, unhurried=self._passing and type(step) is Tally)

    def resend(self, channel: Channel) -> None:
        for payload in channel.unacknowledged:
            self.resent += 1
            self._publish(channel, payload)

    def _envelope(self, channel: Channel) -> dict[str, Any]:
        return {
            "plan": self._plan,
            "revision": self._revision,
            "sender": self._incarnation,
            "receiver": channel.peer,
            "seq": channel.sent,
            "ack": channel.received,
            "warm": self._setup.warm,
            "base": self._setup.base,
            **channel.relaying,
        }

    def _publish(self, channel: Channel, payload: bytes, *, unhurried: bool = False) -> None:
        if self._is_heard_by(channel.first):  # or else it is as good as lost
            self.messages += channel.hops
            self._out.add(Publish(channel.topic, payload, unhurried=unhurried))
