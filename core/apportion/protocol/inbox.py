"""The requests that come to a part on its `set` topics: which of them count, and their replies.

The latest request wins, and no clock is asked which that is. Two kinds arrive out of their turn.

A *retained* request comes again with every connection, and counts only the first time. MQTT does
not say of a live message whether it was retained too. So after a request the part subscribes once
more, learns what is retained now, and remembers its fingerprint.

A request that is sent *again* was first sent before this connection began, or it would have been
heard then. So it is older than whatever was first sent on this connection, and gives way to that.
Where orchestrators take turns, it names a version of their memory instead, and gives way to
whatever was taken since.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from apportion.model.errors import InputError
from apportion.model.groups import MAX_GROUPS
from apportion.model.wording import quote, some
from apportion.protocol.machine import Outbox, Publish, Received, Subscribe
from apportion.protocol.presence import Presence
from apportion.protocol.state_store import StateStore, fingerprint
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.requests import Reply, Request

REPLACED = "a later request has replaced this one"  # senders know the refusal by these words
NO_AGENT_YET = "this agent has no limits or cost yet"  # and this one
MAX_WAITING = 100 + MAX_GROUPS  # each group may have a retained request
LOOK_SECONDS = 0.25  # the least time between two looks at what is retained
_MAX_PAST = 8
_MAX_IGNORED = 20
_NOBODY = (None, (0, 0))

Taker = Callable[[Received], Sequence[str]]
"""Takes a request and returns the keys that it did not use, or raises InputError or Dropped."""


@dataclass
class _Look:
    """Subscribing once more. It is over when the beat that follows it comes back."""

    beat: int
    found: list[str]


class Inbox:
    def __init__(
        self,
        filters: Sequence[str],
        store: StateStore[Any],
        presence: Presence,
        out: Outbox,
        *,
        dated: bool = False,
    ) -> None:
        """A `dated` one keeps `setters` in the memory."""
        self.filters, self._dated = list(filters), dated
        self.deadline = math.inf
        self._store, self._presence, self._out = store, presence, out
        self._waiting: deque[Received] = deque(maxlen=MAX_WAITING)
        self._replies: list[Publish] = []
        self._unsaved: deque[tuple[int, Publish]] = deque()  # replies, by the save that they await
        self._request = Request()  # the one that is being taken
        self._setters: dict[tuple[str, str], str | None] = {}  # (topic, field): the request's id
        self._look: _Look | None = None
        self._looked_at = -math.inf
        self._carried: set[str] = set()  # retained ones that an earlier connection left waiting

    def connected(self) -> None:
        self._carried = {_mark(message) for message in self._waiting if message.retained}
        self._setters.clear()
        self._look, self._looked_at, self.deadline = None, -math.inf, math.inf

    def receive(self, message: Received) -> None:
        if message.retained and (message.behind or self._looked_at > -math.inf):
            self._note(message)  # it has had its turn, or nobody can tell how old it is
        else:
            self._waiting.append(message)

    def serve(self, take: Taker, now: float, *, ready: bool = True, trusting: bool = True) -> bool:
        """Hand over the requests that count, and say whether there were any. Only while live.

        Retained ones wait until the part is `ready`. `trusting` says that the broker keeps all
        its retained messages as of one moment.
        """
        served = False
        if self._waiting:
            waiting, self._waiting = self._waiting, deque(maxlen=MAX_WAITING)
            for message in waiting:
                if message.retained and not ready:
                    self._waiting.append(message)
                    continue
                if not message.retained or self._is_new(message, trusting):
                    self._answer(message, take, now)
                    served = True
                if not self._dated:  # a dated one takes no retained request, so it notes none
                    self._note(message)
                    self.deadline = max(self._looked_at + LOOK_SECONDS, now)
        elif ready and self._is_first_look:
            self.deadline = now
        self.keep_looking(now)
        return served

    def keep_looking(self, now: float) -> None:
        """Call it at the `deadline`, and when a beat has come back. `serve` does so too."""
        look = self._look
        if look is not None and self._presence.echoed >= look.beat:
            self._store.update(seen=list(dict.fromkeys(look.found)))
            self._look = look = None
        if now < self.deadline:
            return
        if look is not None or self._waiting:
            self.deadline = now + LOOK_SECONDS
            return
        self.deadline, self._looked_at = math.inf, now
        for topic in self.filters:
            self._out.add(Subscribe(topic))
        self._look = _Look(self._presence.beat(now), [])

    def current(self, topic: str, fields: Collection[str]) -> list[str]:
        """Those fields of the request in hand that no later one has set. Raises if none is left."""
        left = [name for name in fields if not self._is_replaced(topic, name)]
        if fields and not left:
            raise InputError(REPLACED)
        return left

    def taken(self, message: Received, fields: Collection[str]) -> None:
        request = self._request
        if not message.retained and not request.again:
            self._setters |= {(message.topic, name): request.request for name in fields}
        if self._dated:
            memory = self._store.latest
            version = (
                (request.after or (0, 0)) if request.again else (memory.term, memory.serial + 1)
            )
            setters = dict(memory.setters)
            for key in (f"{message.topic} {name}" for name in fields):
                setters[key] = (request.request, max(version, setters.get(key, _NOBODY)[1]))
            self._store.update(setters=setters)

    def is_done(self, topic: str, name: str) -> bool:
        """Whether the request in hand was the last to be taken, and only its reply was lost."""
        setter = self._setters.get((topic, name))
        if self._dated:
            setter = self._store.latest.setters.get(f"{topic} {name}", _NOBODY)[0]
        return setter is not None and setter == self._request.request

    def send_replies(self) -> None:
        """Call it once the change shows in the status or the report. Each waits for its save."""
        if self._replies:
            self._unsaved += ((self._store.saves, reply) for reply in self._replies)
            self._replies.clear()
        while self._unsaved and self._unsaved[0][0] <= self._store.answered:
            self._out.add(self._unsaved.popleft()[1])

    @property
    def _is_first_look(self) -> bool:
        unknown = self._store.latest.seen is None and not self._dated
        return unknown and self._looked_at == -math.inf

    def _is_replaced(self, topic: str, name: str) -> bool:
        request = self._request
        if not request.again:
            return False
        if self._dated and request.after is not None:
            setter, version = self._store.latest.setters.get(f"{topic} {name}", _NOBODY)
            return bool(setter != request.request and version > request.after)
        return self._setters.get((topic, name), request.request) != request.request

    def _answer(self, message: Received, take: Taker, now: float) -> None:
        try:
            self._request = decode(Request, message.payload)
        except Dropped:  # a plain number, or something that `take` will refuse in better words
            self._request = Request()
        try:
            ignored = [key[:100] for key in take(message)[:_MAX_IGNORED]]
            reply = Reply(request=self._request.request, ok=True, ignored=ignored)
            if ignored:
                text = f"{message.topic}: ignoring {some(map(quote, ignored))} in a request"
                self._out.warn_rarely("ignored", text, now)
        except (InputError, Dropped) as error:
            reply = Reply(request=self._request.request, ok=False, error=str(error)[:500])
            self._out.warn_rarely("refused", f"refused a change: {reply.error}", now)
        self._replies.append(Publish(topics.reply_to(message.topic), reply.encode(), qos=1))

    def _is_new(self, message: Received, trusting: bool) -> bool:
        ours, found, mark = self._store.latest, self._store.found, _mark(message)
        if not self._store.shared:
            return False
        # The first release kept no fingerprints, and may have seen anything.
        if any(copy and (copy.seen is None or mark in copy.seen) for copy in (ours, found)):
            return False
        # A broker that is back with an old copy may bring a request that was replaced since.
        trusting = trusting and mark not in self._carried  # `found` tells of this connection only
        up_to_date = trusting and found is not None and found.serial >= self._store.stored
        return up_to_date or mark not in ours.past

    def _note(self, message: Received) -> None:
        memory, mark = self._store.latest, _mark(message)
        if self._look is not None:
            self._look.found.append(mark)
        if memory.seen is not None and mark not in memory.seen:
            self._store.update(seen=[*memory.seen, mark])
        if message.retained and mark not in memory.past:
            self._store.update(past=[*memory.past, mark][-_MAX_PAST:])


def _mark(message: Received) -> str:
    return fingerprint(message.topic.encode() + b" " + message.payload)
