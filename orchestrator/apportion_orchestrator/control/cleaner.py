"""Clears the retained topics of agents that are gone for good, so that visits leave no trace."""

from collections.abc import Iterable

from apportion.model.names import key_of
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import topics

# An agent that is back at once keeps its topics, and a device has time to read its last share.
WAIT_SECONDS = 1.0

_LEAVES = (topics.SEAT, topics.SHARE, topics.REPORT, topics.TRACE, topics.PRESENCE)


class TopicCleaner:
    def __init__(self, out: Outbox, kinds: Iterable[str] = ()) -> None:
        self._out, self._kinds = out, list(map(key_of, kinds))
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
                for kind in self._kinds:
                    self._out.clear(topics.kind_share(key, kind))
