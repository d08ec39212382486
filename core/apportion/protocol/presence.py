"""Heartbeats: proof that a part reaches the broker, and that it alone has its name.

A part subscribes to its own beats. One that comes back proves that the broker had it, so the
part's lease runs for `grace` from the moment it was *sent*. An orchestrator counts silence from
the moment a beat *arrived*, so the lease always ends first, and no two clocks need agree.

Each process is an incarnation with a client id of its own, so twins never evict each other. A new
one first only claims its name. Whoever holds the name answers, and the newcomer stops. If both
hold it, say after a partition, the one that started later stops.
"""

import math
import secrets
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Literal

from apportion.protocol.machine import Outbox, Publish, Received, Reconnect
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.control import Beat, Call, Terms

BEATS_PER_GRACE = 4
LONGEST_INTERVAL = 5.0
CLAIM_SECONDS = 1.5

BeatState = Literal["claiming", "online", "offline", "left"]


def new_incarnation() -> str:
    """An id for this process, which sorts after those of earlier ones."""
    return f"{time.time_ns() // 1_000_000:011x}{secrets.token_hex(4)}"


def quiet_seconds(grace: float) -> float:
    """After three beats are missed, a status no longer vouches for the agent."""
    return 3 * min(grace / BEATS_PER_GRACE, LONGEST_INTERVAL)


class News(Enum):
    LIVE = auto()  # this connection is proven, and all retained messages have arrived
    OVERWRITTEN = auto()  # somebody else may have published in our name
    OUSTED = auto()  # a twin has the better claim


class Presence:
    def __init__(
        self,
        branch: str,
        incarnation: str,
        out: Outbox,
        grace: float,
        terms: Callable[[], Terms | None] = lambda: None,
        longest_interval: float = LONGEST_INTERVAL,
    ) -> None:
        self.incarnation = incarnation
        self.grace = grace
        self.beats_per_grace = BEATS_PER_GRACE
        self.live = False
        self.expiring: dict[str, int] = {}
        self.proven = -math.inf  # when the latest beat that came back was sent
        self.echoed = 0  # and its number
        self.meters: Callable[[float], dict[str, object]] | None = None  # fields of a beat
        self.on_detach: Callable[[], None] = lambda: None  # the connection's events end
        self.subscriptions = [f"{branch}/{topics.BEAT}", f"{branch}/{topics.PRESENCE}"]
        self._beat_topic, self._presence_topic = self.subscriptions
        self._out = out
        self._terms = terms
        self._longest_interval = longest_interval
        self._claiming = True
        self._contested = False  # the retained presence, or a beat, is another's
        self.follows_crash = False  # the last one of this name did not leave in good order
        self.rivalled = False  # our owner knows of another by other means, so a claim must wait
        self._announced = False
        self._connected_at: float | None = None
        self._number = 0
        self._last_beat: tuple[bytes, Beat | None] = (b"", None)  # its echo needs no decoding
        self._sent: dict[int, float] = {}
        self._next_beat = self.lease = self._give_up = math.inf

    @property
    def will(self) -> Publish:
        return Publish(self._presence_topic, self._message("offline").encode(), 1, retain=True)

    @property
    def deadline(self) -> float:
        return min(self._next_beat, self.lease, self._give_up)

    @property
    def attached(self) -> bool:
        """Whether there is a connection whose events still count."""
        return self._connected_at is not None

    def connected(self, now: float) -> None:
        self._connected_at = now
        self._give_up = now + max(self.grace, 2 * CLAIM_SECONDS)
        self.beat(now)

    def sent_at(self, number: int) -> float | None:
        """When a beat of this connection was sent, unless that is too long ago to matter."""
        return self._sent.get(number)

    def disconnected(self) -> None:
        self.live = self._contested = self.rivalled = self._announced = False
        self._connected_at = None
        self._next_beat = self._give_up = math.inf
        self._sent.clear()
        self.on_detach()

    def lapsed(self, now: float) -> bool:
        """Call before every event: a process that was frozen must act on nothing from before."""
        if now < self.lease:
            return False
        self.start_over()
        return True

    def start_over(self) -> None:
        """Give up the lease and the connection, with all that is on its way."""
        self.lease = math.inf
        self._claiming = True
        if self._connected_at is not None:
            self.reconnect()

    def reconnect(self) -> None:
        """Give up the connection, and keep the lease."""
        self.disconnected()
        self._out.add(Reconnect())

    def tick(self, now: float) -> None:
        if now >= self._give_up:
            self._out.warn_rarely(
                "echo",
                f"the broker accepts the connection but does not pass on {self._beat_topic}: "
                "its access rules (ACL) probably deny this identity that topic. "
                "Check the id, the cluster name and the credentials",
                now,
            )
            self.reconnect()
        elif now >= self._next_beat:
            self.beat(now)
            if self.live and not self._announced:
                self.announce()

    def beat(self, now: float, rival: str | None = None) -> int:
        """Send a beat now, and return its number."""
        if self._connected_at is not None:
            self._number += 1
            self._sent[self._number] = now
            beat = self._message("claiming" if self._claiming else "online", rival)
            if self.meters is not None:
                beat = beat.model_copy(update=self.meters(now))
            self._last_beat = (beat.encode(), beat)
            self._out.add(Publish(self._beat_topic, self._last_beat[0]))
            interval = min(self.grace / self.beats_per_grace, self._longest_interval)
            self._next_beat = now + (
                min(interval, CLAIM_SECONDS / 3) if self._claiming else interval
            )
        return self._number

    def set_grace(self, grace: float, now: float) -> None:
        """A shorter lease binds from the beat that announces it."""
        if grace != self.grace:
            self.grace = grace
            if self.lease < math.inf:
                self.lease = min(self.lease, now + grace)
            self._sent.clear()
            self.beat(now)

    def announce(self) -> None:
        self._announced = True
        self._out.retain(self._presence_topic, self._message("online"))

    def call(self, call: Call, now: float) -> int:
        """Ask all nodes, and return the number of a beat that follows. Nothing is retained."""
        beat = self._message("online").model_copy(update={"call": call})
        self._out.add(Publish(self._presence_topic, beat.encode()))
        return self.beat(now)

    def leave(self) -> None:
        if self.live:
            self._out.retain(self._presence_topic, self._message("left"))

    def receive(self, message: Received, now: float) -> News | None:
        """Take a message on one of `subscriptions`."""
        if not message.payload:  # we were taken for gone, and our topics were cleared
            cleared = self.live and message.topic == self._presence_topic
            return News.OVERWRITTEN if cleared else None
        payload, own = self._last_beat
        beat = own if own and message.payload == payload else decode(Beat, message.payload)
        mine = beat.incarnation == self.incarnation
        if message.topic == self._presence_topic:
            self._contested = not mine and beat.state == "online"
            self.follows_crash |= not mine and beat.state != "left"
            if not mine or beat.state != "online":  # such as the late will of an old connection
                self._announced = False
            if self.live and not mine and beat.state == "offline":
                self.announce()  # a forerunner that comes back must find the name taken
            return None
        if message.retained:
            return None
        return self._on_echo(beat, now) if mine else self._on_twin(beat, now)

    def _on_echo(self, beat: Beat, now: float) -> News | None:
        sent = self._sent.get(beat.number)
        if sent is None or beat.number <= self.echoed or self._connected_at is None:
            return None
        while (oldest := next(iter(self._sent))) < beat.number:
            if self._sent[oldest] + self.grace > now:
                break
            del self._sent[oldest]
        if beat.state == "claiming":
            waited = sent >= self._connected_at + CLAIM_SECONDS
            if self._claiming and (waited or not (self._contested or self.rivalled)):
                self._claiming = False
                self._give_up = now + max(self.grace, 2 * CLAIM_SECONDS)
                self.beat(now)
            return None
        if sent + self.grace <= now:
            return None
        self.proven, self.echoed, self.lease = sent, beat.number, sent + self.grace
        if self.live:
            return None
        self.live, self._give_up = True, math.inf
        return News.LIVE

    def _on_twin(self, beat: Beat, now: float) -> News | None:
        if beat.rival == self.incarnation:
            senior = not self._claiming and self.incarnation < beat.incarnation
            if not senior:
                if not self._claiming:  # tell the winner to publish its own state again
                    self._out.add(Publish(self._beat_topic, self._message("left").encode()))
                self.live = False
                return News.OUSTED
        if self._claiming:
            self._contested = self._contested or beat.state != "left"
            return None
        if beat.state == "claiming" or (
            beat.state == "online" and self.incarnation < beat.incarnation
        ):
            self.beat(now, rival=beat.incarnation)
        return News.OVERWRITTEN if beat.state == "left" and self.live else None

    def _message(self, state: BeatState, rival: str | None = None) -> Beat:
        return Beat(
            state=state,
            incarnation=self.incarnation,
            number=self._number,
            grace=self.grace,
            rival=rival,
            terms=self._terms(),
            expiring=self.expiring,
        )
