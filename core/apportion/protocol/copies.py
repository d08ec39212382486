"""Which of the messages that come through several servers are news, and which are copies or old.

Our JSON messages end in a *mark*: a serial, the sender, and the place of the server that this copy
was given to. One is news if its serial is the sender's highest on its topic. Serials start from the
sender's clock, so they also tell, as well as clocks agree, which of two retained messages is later.

Bare numbers, and what others send, have no mark. Each server brings a topic's messages in order,
so one is a copy if another server has brought it, and this one has not yet got that far.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from apportion.protocol.machine import Received
from apportion.protocol.wire import topics

COPY_SECONDS = 10.0  # well over what a part lets one server lag behind another
FOREIGN_COPY_SECONDS = 0.25  # short, since the same number through another server may be news
OVERTAKE_SECONDS = 1.0

_KEY = b',"copy":"'
_MARK = _KEY + b'%014x%s%x%s"}'
_START, _SERIAL, _SENDER, _PLACE, _KIND, _END = -35, -26, -12, -4, -3, -2
_WILL, _WORD = b"w", b"-"
_SET = "/" + topics.SET
_MOST_SENDERS = 4  # on one topic: three orchestrators, and a forerunner
_MOST_RECENT = 1000
_MOST_TOPICS = 200_000  # guests come and go


class CopyMark(NamedTuple):
    """As it is written. Serials sort as bytes."""

    serial: bytes
    sender: bytes
    place: bytes
    is_will: bool


def is_request(topic: str) -> bool:
    return topic.endswith(_SET) and not topics.is_outside(topic)


def takes_mark(topic: str, payload: bytes) -> bool:
    return payload.startswith(b'{"v":') and not (topics.is_outside(topic) or topic.endswith(_SET))


def marked(payload: bytes, serial: int, sender: bytes, place: int, *, will: bool = False) -> bytes:
    """`sender` has 8 characters, and `place` is below 16."""
    return payload[:-1] + _MARK % (serial, sender, place, _WILL if will else _WORD)


def mark_of(payload: bytes) -> CopyMark | None:
    if payload[_START:_SERIAL] != _KEY:
        return None
    is_will = payload[_KIND:_END] == _WILL
    return CopyMark(
        payload[_SERIAL:_SENDER], payload[_SENDER:_PLACE], payload[_PLACE:_KIND], is_will
    )


def unmarked(payload: bytes) -> bytes:
    return payload[:_START] + b"}" if payload[_START:_SERIAL] == _KEY else payload


def is_share(topic: str) -> bool:
    return _leaf(topic) == [topics.SHARE]


def _leaf(topic: str) -> list[str]:
    return topic.split("/")[2:3] if topic.startswith("agent/") else []


def latest_of(found: Sequence[tuple[int, Received]]) -> Iterator[tuple[int, Received]]:
    """Of all that the servers at these places have retained, the latest on each topic.

    A share is as old as the report beside it. Nothing tells which of two requests is the later,
    so where the servers differ, all are `behind`.
    """
    serials = [mark.serial if (mark := mark_of(each.payload)) else b"" for _, each in found]
    newest: dict[tuple[int, str], bytes] = {}
    by_topic: dict[str, list[int]] = {}
    for k, (place, message) in enumerate(found):
        key = place, _branch(message.topic)
        newest[key] = max(serials[k], newest.get(key, b""))
        by_topic.setdefault(message.topic, []).append(k)
    for topic, ks in by_topic.items():
        if is_request(topic) and len({found[k][1].payload for k in ks}) > 1:
            yield from ((found[k][0], replace(found[k][1], behind=True)) for k in ks)
        else:
            yield found[max((serials[k], newest[found[k][0], _branch(topic)], k) for k in ks)[2]]


def _branch(topic: str) -> str:
    return "/".join(topic.split("/")[:2])


@dataclass(slots=True)
class _Topic:
    live: bool = False  # something has come live
    found: bool = False  # something has come retained
    serial: bytes = b""  # of the last marked news
    serials: dict[bytes, bytes] = field(default_factory=dict)  # by sender
    wills: frozenset[tuple[bytes, bytes]] = frozenset()  # senders, with places
    recent: deque[tuple[bytes, float]] | None = None  # news that has no mark
    count: int = 0  # of such news, ever
    reached: dict[int, int] = field(default_factory=dict)  # by our place: how far in that count


class Copies:
    def __init__(self) -> None:
        self._topics: dict[str, _Topic] = {}

    def is_news(self, topic: str, mark: CopyMark, servers: int) -> bool:
        """Judge a live message with a mark. We are connected to so many `servers`."""
        known = self._topic(topic)
        if mark.is_will:
            return self._has_died(known, mark, servers)
        if known.wills:
            known.wills -= {(mark.sender, mark.place)}
        if mark.serial <= known.serials.get(mark.sender, b""):
            return False
        known.live = True
        self._note(known, mark)
        return True

    def is_unmarked_news(self, message: Received, place: int, proven: float, now: float) -> bool:
        """Judge any other live one. That server has brought all that it had at `proven`."""
        topic, payload = message.topic, message.payload
        known = self._topic(topic)
        recent = known.recent = known.recent or deque(maxlen=_MOST_RECENT)
        while recent and recent[0][1] < now - 2 * COPY_SECONDS:
            recent.popleft()
        to_all = _leaf(topic) in ([topics.SHARE], [topics.DRAW])  # our parts give these to all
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

    def is_retained_news(self, message: Received, place: int, *, late: bool) -> bool:
        """A server that comes `late` is believed only where a mark shows that it knows more."""
        known, mark = self._topic(message.topic), mark_of(message.payload)
        if mark is not None:
            if mark.serial <= known.serial or (known.live and mark.sender not in known.serials):
                return False
            self._note(known, mark)
        elif late:
            return False
        elif topics.is_outside(message.topic):  # it is asked for again when its server is back
            return known.reached.get(place, 0) == known.count
        elif known.live or known.found:
            return False
        known.found = True
        return True

    def _has_died(self, known: _Topic, mark: CopyMark, servers: int) -> bool:
        """A will tells of one connection. Its part lives on while it has another."""
        earlier = (will for will in known.wills if will[0] == mark.sender)
        known.wills = frozenset((*earlier, (mark.sender, mark.place)))
        if len(known.wills) < servers:
            return False
        known.wills, known.live = frozenset(), True
        known.serials.pop(mark.sender, None)  # if it lives after all, it says its presence again
        return True

    def _note(self, known: _Topic, mark: CopyMark) -> None:
        known.serials.pop(mark.sender, None)
        known.serial = known.serials[mark.sender] = mark.serial
        if len(known.serials) > _MOST_SENDERS:
            del known.serials[next(iter(known.serials))]

    def _topic(self, topic: str) -> _Topic:
        known = self._topics.pop(topic, None) or _Topic()
        self._topics[topic] = known  # so the first is the one that was used least lately
        if len(self._topics) > _MOST_TOPICS:
            self._topics = dict(list(self._topics.items())[_MOST_TOPICS // 2 :])
        return known
