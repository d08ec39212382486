"""Judges what a part with several servers is given: no old word, and no request twice."""

from typing import NamedTuple

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.ledger import Violation


class _Sending(NamedTuple):
    """The same words may be said again."""

    sender: object
    first: float
    last: float


Sendings = dict[tuple[str, bytes], _Sending]
"""Of all parts, by topic and payload."""


def note_request(sendings: Sendings, message: m.Publish, now: float) -> None:
    if message.topic.endswith("/" + topics.SET):
        sendings.setdefault((message.topic, message.payload), _Sending(None, now, now))


class Deliveries:
    def __init__(self, label: str, sendings: Sendings) -> None:
        self._label, self._sendings = label, sendings
        self._latest: dict[str, _Sending | None] = {}  # by topic, on this connection
        self._requests: set[bytes] = set()

    def send(self, message: m.Publish, sender: object, now: float) -> None:
        if message.payload.startswith(b'{"v":'):  # a bare number does not say whose it is
            key = message.topic, message.payload
            earlier = self._sendings.get(key, _Sending(sender, now, now))
            alone = earlier.sender == sender
            self._sendings[key] = _Sending(sender if alone else object(), earlier.first, now)

    def take(self, event: m.Event) -> None:
        if isinstance(event, m.Connected):
            self._latest.clear()
            self._requests.clear()
        elif isinstance(event, m.Received) and event.topic.endswith("/" + topics.SET):
            had = self._latest.get(event.topic)
            self._latest[event.topic] = new = self._sendings.get((event.topic, event.payload))
            # A server that was joined late may bring the newer of two first. It must end as last.
            restores = had is not None and new is not None and had.first < new.first
            if not event.retained and event.payload in self._requests and not restores:
                raise Violation(f"{self._label} took a request on {event.topic} twice")
            if b'"request"' in event.payload and b'"again"' not in event.payload:
                self._requests.add(event.payload)
        elif isinstance(event, m.Received):
            had = self._latest.get(event.topic)
            self._latest[event.topic] = new = self._sendings.get((event.topic, event.payload))
            if had and new and new.sender == had.sender and new.last < had.first:
                kind = "retained" if event.retained else "late"
                raise Violation(f"{self._label} took an old {kind} message on {event.topic}")
