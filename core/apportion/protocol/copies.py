"""Which of the messages that come through several servers are news, and which are copies or old.

Our JSON messages end in a *mark*: a serial, the sender, and the place of the server that this copy
was given to. One is news if its serial is the sender's highest on its topic. Serials start from the
sender's clock, so they also tell, as well as clocks agree, which of two retained messages is later.

Bare numbers, and what others send, have no mark. Each server brings a topic's messages in order,
so one is a copy if another server has brought it, and this one has not yet got that far.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from apportion.protocol.machine import Received
from apportion.protocol.wire import topics

COPY_SECONDS = 10.0  # well over what a sender of ours lets one server lag behind another
FOREIGN_COPY_SECONDS = 0.25  # short, since the same number through another server may be news
OVERTAKE_SECONDS = 1.0
FORGET_SECONDS = 600.0
WILL = 0  # its serial

_KEY = b',"copy":"'
_MARK = _KEY + b'%014x%s%02x"}'
_START, _SERIAL, _SENDER, _PLACE, _END = -35, -26, -12, -4, -2
_WILL = b"%014x" % WILL
_MOST_SENDERS = 4  # on one topic: three orchestrators, and a forerunner
_MOST_RECENT = 1000


def takes_mark(topic: str, payload: bytes) -> bool:
    return payload.startswith(b'{"v":') and not topics.is_outside(topic)


def marked(payload: bytes, serial: int, sender: bytes, place: int) -> bytes:
    """`sender` has 8 characters."""
    return payload[:-1] + _MARK % (serial, sender, place)


def mark_of(payload: bytes) -> tuple[bytes, bytes, bytes] | None:
    """The serial, the sender and the place, as they are written. Serials sort as bytes."""
    if payload[_START:_SERIAL] != _KEY:
        return None
    return payload[_SERIAL:_SENDER], payload[_SENDER:_PLACE], payload[_PLACE:_END]


def unmarked(payload: bytes) -> bytes:
    return payload[:_START] + b"}" if payload[_START:_SERIAL] == _KEY else payload


@dataclass(slots=True)
class _Topic:
    used_at: float = 0.0
    live: bool = False  # something has come live, which nothing retained may replace
    serial: bytes = b""  # of the last marked news
    serials: dict[bytes, bytes] = field(default_factory=dict)  # by sender
    wills: set[tuple[bytes, bytes]] = field(default_factory=set)  # senders, with places
    found: bytes | None = None  # what was retained, if it has no mark
    recent: deque[tuple[bytes, float]] | None = None  # news that has no mark
    count: int = 0  # of such news, ever
    reached: dict[int, int] = field(default_factory=dict)  # by our place: how far in that count


class Copies:
    def __init__(self) -> None:
        self._topics: dict[str, _Topic] = {}
        self._newest: dict[str, dict[int, bytes]] = {}  # retained serials, by agent and our place
        self._sweep_at = -math.inf

    def expect(self, topic: str) -> None:
        """What is retained there has been asked for again."""
        if (known := self._topics.get(topic)) is not None:
            known.live, known.serial, known.found = False, b"", None

    def is_news(
        self, topic: str, mark: tuple[bytes, bytes, bytes], servers: int, now: float
    ) -> bool:
        """Judge a live message with a mark. We are connected to so many `servers`."""
        known, (serial, sender, place) = self._topic(topic, now), mark
        if serial == _WILL:
            return self._has_died(known, sender, place, servers)
        if known.wills:
            known.wills.discard((sender, place))
        if serial <= known.serials.get(sender, b""):
            return False
        known.live = True
        self._note(known, serial, sender)
        return True

    def is_unmarked_news(self, message: Received, place: int, proven: float, now: float) -> bool:
        """Judge any other live one. That server has brought all that it had at `proven`."""
        topic, payload = message.topic, message.payload
        known = self._topic(topic, now)
        recent = known.recent = known.recent or deque(maxlen=_MOST_RECENT)
        while recent and recent[0][1] < now - 2 * COPY_SECONDS:
            recent.popleft()
        to_all = _is_state(topic)
        named = to_all or b'"request"' in payload
        since = proven - (COPY_SECONDS if named else FOREIGN_COPY_SECONDS)
        lacking = min(known.count - known.reached.get(place, 0), len(recent))
        for back in range(lacking, 0, -1):
            if recent[-back][0] == payload and recent[-back][1] >= since:
                known.reached[place] = known.count - back + 1
                return False
        if to_all and lacking and now < recent[-1][1] + OVERTAKE_SECONDS:
            return False  # this server has yet to bring the latest, so this one is older
        recent.append((payload, now))
        known.live, known.count = True, known.count + 1
        known.reached[place] = known.count
        return True

    def is_retained_news(self, message: Received, place: int, now: float, *, late: bool) -> bool:
        """A server that comes `late` is believed only where it has a known sender's later word."""
        known, mark = self._topic(message.topic, now), mark_of(message.payload)
        newest = self._newest.setdefault("/".join(message.topic.split("/")[:2]), {})
        if mark is None:  # a share is as old as the report beside it
            stale = newest.get(place, b"") < max(newest.values(), default=b"")
            if late or stale or known.live or known.serial or message.payload == known.found:
                return False
            known.found = message.payload
            return True
        serial, sender, origin = mark
        newest[place] = max(serial, newest.get(place, b""))
        if serial == _WILL:
            known.wills.add((sender, origin))
        if late or known.live:
            if serial <= known.serials.get(sender, serial) or serial <= known.serial:
                return False
        elif serial <= known.serial:
            return False
        self._note(known, serial, sender)
        return True

    def _has_died(self, known: _Topic, sender: bytes, place: bytes, servers: int) -> bool:
        """A will tells of one connection. Its part lives on while it has another."""
        known.wills = {will for will in known.wills if will[0] == sender} | {(sender, place)}
        if len(known.wills) < servers:
            return False
        known.wills.clear()
        known.serials.pop(sender, None)  # if it lives after all, it says its presence again
        known.live = True
        return True

    def _note(self, known: _Topic, serial: bytes, sender: bytes) -> None:
        known.serials.pop(sender, None)
        known.serial = known.serials[sender] = serial
        if len(known.serials) > _MOST_SENDERS:
            del known.serials[next(iter(known.serials))]

    def _topic(self, topic: str, now: float) -> _Topic:
        if now >= self._sweep_at:  # guests come and go
            self._sweep_at, since = now + FORGET_SECONDS, now - FORGET_SECONDS
            self._topics = {name: t for name, t in self._topics.items() if t.used_at > since}
            self._newest.clear()
        if (known := self._topics.get(topic)) is None:
            known = self._topics[topic] = _Topic()
        known.used_at = now
        return known


def _is_state(topic: str) -> bool:
    """Whether it is an agent's share or draw, which our parts give to all their servers."""
    return topic.startswith("agent/") and topic.split("/")[2:3] in ([topics.SHARE], [topics.DRAW])
