"""Reads the share that an earlier process left on the broker, while a node starts."""

from apportion.model.names import key_of
from apportion.model.shares import Share, Shares
from apportion.protocol.machine import Outbox, Received, Subscribe, Unsubscribe
from apportion.protocol.presence import Presence
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode_number


class FoundShare:
    def __init__(self, topic: str, presence: Presence, out: Outbox) -> None:
        self.topic, self.subscriptions = topic, [topic]
        self._presence, self._out = presence, out
        self._numbers: dict[str, float] = {}
        self._barrier = 0

    def look(self, form: Share | None, now: float) -> bool:
        """Returns whether all that is retained has come, if the node is live.

        Only an agent with kinds asks for their topics. A beat that follows comes back after them.
        It asks once it is connected: a connection that is being made has its list already.
        """
        if isinstance(form, Shares) and len(self.subscriptions) == 1 and self._presence.attached:
            self.subscriptions.append(f"{self.topic}/{topics.ANY}")
            self._out.add(Subscribe(self.subscriptions[-1]))
            self._barrier = self._presence.beat(now)
        return self._presence.echoed >= self._barrier

    def take(self, message: Received) -> None:
        if self.subscriptions:
            self._numbers[message.topic] = decode_number(message.payload)

    def share(self, form: Share | None) -> Share | None:
        if not isinstance(form, Shares):
            return self._numbers.get(self.topic)
        places = {kind: f"{self.topic}/{key_of(kind)}" for kind in form}
        found = {kind: self._numbers[at] for kind, at in places.items() if at in self._numbers}
        return Shares(found, form.uses) if found else None

    def close(self) -> None:
        """From now on, what comes is our own echo."""
        while self.subscriptions:
            self._out.add(Unsubscribe(self.subscriptions.pop()))
