"""Clears the retained topics of agents that are gone for good, and traces that are unwanted."""

from apportion.protocol.machine import Outbox, Received
from apportion.protocol.wire import topics

# An agent that is back at once keeps its topics, and a device has time to read its last share.
WAIT_SECONDS = 1.0

_LEAVES = (topics.SEAT, topics.SHARE, topics.REPORT, topics.TRACE, topics.DRAW, topics.PRESENCE)


def is_trace(topic: str) -> bool:
    parts = topics.split_agent(topic)
    return parts is not None and parts[1] == topics.TRACE


def clear_trace(message: Received, out: Outbox) -> None:
    """Under `traces: false`. Its node may be gone, or too old to know the key."""
    if message.payload:
        out.clear(message.topic)


class TopicCleaner:
    def __init__(self, out: Outbox) -> None:
        self._out = out
        self.kinds: set[str] = set()  # their keys
        self._due: dict[str, tuple[float, bool]] = {}

    def add(self, key: str, now: float, *, memory: bool = False) -> None:
        """An agent's `memory` holds its live changes, which it expects to find when it returns."""
        self._due[key] = (now + WAIT_SECONDS, memory)

    def spare(self, key: str) -> None:
        self._due.pop(key, None)

    def sweep(self, now: float) -> None:
        for key, (due, memory) in list(self._due.items()):
            if now >= due:
                del self._due[key]
                for leaf in (*_LEAVES, *([topics.MEMORY] if memory else [])):
                    self._out.clear(topics.agent(key, leaf))
                for kind in sorted(self.kinds):
                    self._out.clear(topics.kind_share(key, kind))
