"""What a node does with its links outside any negotiation: it relays, and answers roll calls.

Neither depends on a lease or moves a device, so a node that is no member does both too.
"""

from apportion.model.names import key_of
from apportion.protocol.machine import Outbox, Publish
from apportion.protocol.presence import Presence
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import MAX_MEMBERS, Dropped, Stamp
from apportion.protocol.wire.control import Call, Seat
from apportion.protocol.wire.link import ConsensusMessage, LinkMessage, Ping

PINGS = 3  # on a link that is in doubt, so that one which only loses some is not taken for dead


class Neighbourhood:
    def __init__(self, key: str, presence: Presence, out: Outbox) -> None:
        self._key, self._presence, self._out = key, presence, out
        self._call: Stamp | None = None
        self._pinged: set[str] = set()
        self._awaited: set[str] | None = None
        self.answer: tuple[Stamp, list[str]] | None = None  # for the beat that is being sent

    @staticmethod
    def partners(seat: Seat | None, hears: tuple[str, ...] | None) -> list[str]:
        """Those who hear this agent, and whom it hears. It knows of a loss before its seat does."""
        if seat is None:
            return []
        heard = set(seat.hears)
        if seat.reports and hears is not None:
            heard &= set(map(key_of, hears))
        return [peer for peer in seat.heard_by if peer in heard]

    def relay(self, message: LinkMessage, seat: Seat | None) -> None:
        first, *rest = message.route
        if seat is None or first not in seat.heard_by:
            raise Dropped("stale")
        payload = message.model_copy(update={"route": tuple(rest)}).encode()
        self._out.add(Publish(topics.link(self._key, first), payload))

    def on_call(self, call: Call, seat: Seat | None, now: float) -> None:
        self._turn_to(call.stamp)
        if call.links is not None:
            self._ping(call.stamp, [to for sender, to in call.links if sender == self._key] * PINGS)
            self._awaited = set() if self._key in call.agents else None
        elif seat is not None and seat.member:
            self._ping(call.stamp, seat.heard_by)
            self._awaited = set(seat.hears) - self._pinged
        self._answer_if_due(call.stamp, now)

    def on_ping(self, sender: str, call: Stamp, now: float) -> None:
        """A ping may come before its call, or long after."""
        last = self._call
        if last is not None and last.author == call.author and call < last:
            return
        self._turn_to(call)
        if len(self._pinged) < MAX_MEMBERS:
            self._pinged.add(sender)
        if self._awaited is not None:
            self._awaited.discard(sender)
        self._answer_if_due(call, now)

    def _turn_to(self, call: Stamp) -> None:
        if call != self._call:
            self._call, self._pinged, self._awaited = call, set(), None

    def _answer_if_due(self, call: Stamp, now: float) -> None:
        if self._awaited == set():
            self.answer = (call, sorted(self._pinged))
            self._presence.beat(now)
            self.answer = self._awaited = None

    def _ping(self, call: Stamp, listeners: list[str]) -> None:
        if not listeners:
            return
        payload = ConsensusMessage(
            plan=call,
            revision=0,
            sender=self._presence.incarnation,
            receiver=None,
            seq=0,
            ack=0,
            body=Ping(),
        ).encode()
        for listener in listeners:
            self._out.add(Publish(topics.link(self._key, listener), payload))
