"""The contract between protocol logic and whatever drives it.

A machine does no I/O and reads no clock. It is handed one event and the time, and returns what
to do. The MQTT driver and the simulator both speak this language, so both run the same logic.
Topics are relative to the cluster's prefix, but for those that `topics.outside` names.

Nobody changes an event or an effect. The commonest are not frozen only because that slows them.
"""

import logging
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from apportion.model.errors import InputError
from apportion.model.scenario import Scenario
from apportion.model.shares import Share
from apportion.protocol.wire.codec import Dropped, Message

DROP_LOG_SECONDS = 10.0


@dataclass(frozen=True, slots=True)
class Connected:
    """A new connection is up, and its subscriptions are in place."""


@dataclass(frozen=True, slots=True)
class Servers:
    """Of several servers, one was gained or lost, or we have learnt how they are joined.

    `away` are the places of those that are not reached. `clustered` says whether they pass messages
    on to each other, once that is known. One that is `gained` may have missed our commands.
    """

    away: tuple[int, ...] = ()
    clustered: bool | None = None
    gained: bool = False


@dataclass(frozen=True, slots=True)
class Pong:
    """A server has answered its oldest open `PingServer`. Only a `Fanout` gets this."""


@dataclass(frozen=True, slots=True)
class Expiring:
    """These are now the certificates that end soon, as in a `Beat`."""

    ends: dict[str, int]


@dataclass(frozen=True, slots=True)
class Disconnected:
    """The connection is gone, with whatever was on its way."""


@dataclass(slots=True)
class Received:
    """One that is `behind` came through one of several servers, and may be out of date."""

    topic: str
    payload: bytes
    retained: bool = False
    behind: bool = False


@dataclass(slots=True)
class Delivered:
    """The broker has acknowledged the publication that carried this token."""

    token: int


@dataclass(frozen=True, slots=True)
class Saved:
    """The answer to the `Save` with this token, and to all before it.

    After an `error`, a restart may find any copy since the last good one. If the file was `voided`,
    it surely has no held share.
    """

    token: int
    error: str | None = None
    voided: bool = False


@dataclass(frozen=True, slots=True)
class Tick:
    """The machine's deadline has come."""


@dataclass(frozen=True, slots=True)
class Actuated:
    """The device has taken the share that it was last given, or has failed to."""

    ok: bool = True


@dataclass(frozen=True, slots=True)
class Change:
    """The agent's own program sets new limits or a new cost."""

    fields: dict[str, object]


@dataclass(frozen=True, slots=True)
class Sensed:
    """The agent's own program says what its device takes, or whether it wants a share."""

    draw: float | None = None
    wants: bool | None = None


@dataclass(frozen=True, slots=True)
class Leave:
    """The user wants this part to stop."""


@dataclass(frozen=True, slots=True)
class Reload:
    """The user wants the scenario read again."""


@dataclass(frozen=True, slots=True)
class Loaded:
    """The answer to a `Load`."""

    scenario: Scenario | InputError


Event = (
    Connected
    | Servers
    | Pong
    | Expiring
    | Disconnected
    | Received
    | Delivered
    | Saved
    | Tick
    | Actuated
    | Change
    | Sensed
    | Leave
    | Reload
    | Loaded
)


@dataclass(slots=True)
class Publish:
    """Lost if there is no connection. With a token, `Delivered` follows the acknowledgement.

    One that is `unhurried` may wait for other nodes of the process to get their shares out.
    One that is `perishable` does harm if it comes late. Each of several servers gets it only
    once it has shown that it is not frozen.
    """

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    token: int | None = None
    unhurried: bool = False
    perishable: bool = False


@dataclass(frozen=True, slots=True)
class PingServer:
    """Answer with `Pong`, in order with all else on that connection. Only a `Fanout` asks."""


@dataclass(frozen=True, slots=True)
class Disown:
    """What we have had retained is another's to say now. A server that returns is not told it."""


@dataclass(frozen=True, slots=True)
class Subscribe:
    """Subscribe to a filter, even once more: the broker then sends what it has retained there."""

    topic: str


@dataclass(frozen=True, slots=True)
class Unsubscribe:
    topic: str


@dataclass(frozen=True, slots=True)
class Reconnect:
    """Abort the connection, with all that it has not sent, and make a new one."""


@dataclass(frozen=True, slots=True)
class Save:
    """Store this durably, where there is a place for state. With a token, `Saved` follows.

    No later effect waits for it. To `void` is to strike the held share out of the old file first,
    which waits for no sync. Only a `vital` one is stored before the next effect. If that fails the
    part ends, since it would go on to say that it has saved.
    """

    payload: bytes
    vital: bool = False
    token: int | None = None
    void: bool = False


@dataclass(slots=True)
class Actuate:
    """Give the device a share, and answer with `Actuated`."""

    share: Share


@dataclass(frozen=True, slots=True)
class Load:
    """Read the scenario as at the start, and answer with `Loaded`. No event waits for it."""


@dataclass(frozen=True, slots=True)
class Log:
    level: int
    text: str


@dataclass(frozen=True, slots=True)
class Stop:
    """Send what is pending, disconnect cleanly, and end: with an error, if there is one."""

    error: str | None = None


Effect = (
    Publish
    | PingServer
    | Disown
    | Subscribe
    | Unsubscribe
    | Reconnect
    | Save
    | Actuate
    | Load
    | Log
    | Stop
)


class Machine(Protocol):
    @property
    def client_id(self) -> str: ...

    @property
    def subscriptions(self) -> list[str]: ...

    @property
    def will(self) -> Publish | None: ...

    @property
    def deadline(self) -> float:
        """When the machine next wants a `Tick`."""

    def handle(self, event: Event, now: float) -> list[Effect]: ...


class Outbox:
    """Collects the effects of one event, for a machine and its pieces."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self._effects: list[Effect] = []
        self._tokens = 0
        self._quiet_until: dict[str, float] = {}

    def add(self, effect: Effect) -> None:
        self._effects.append(effect)

    def drain(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects

    def retain(self, topic: str, message: Message, *, unhurried: bool = False) -> None:
        self.add(Publish(topic, message.encode(), 1, retain=True, unhurried=unhurried))

    def clear(self, topic: str) -> None:
        """Remove what is retained on a topic."""
        self.add(Publish(topic, b"", qos=1, retain=True))

    def send_confirmed(
        self, topic: str, payload: bytes, *, retain: bool = False, perishable: bool = False
    ) -> int:
        """Publish, and return the token that `Delivered` will carry."""
        self._tokens += 1
        self.add(Publish(topic, payload, 1, retain, self._tokens, perishable=perishable))
        return self._tokens

    def info(self, text: str) -> None:
        self.add(Log(logging.INFO, text))

    def warn(self, text: str) -> None:
        self.add(Log(logging.WARNING, text))

    def warn_rarely(self, subject: str, text: str, now: float) -> None:
        """Warn about what others can cause at will, so that they cannot flood the log."""
        if now >= self._quiet_until.get(subject, now):
            self._quiet_until[subject] = now + DROP_LOG_SECONDS
            self.warn(text)

    def drop(self, topic: str, dropped: Dropped, now: float) -> None:
        """Count a message that was not used. Stale ones are everyday, and are not logged."""
        self.dropped[dropped.reason] += 1
        if dropped.reason != "stale":
            count = self.dropped[dropped.reason]
            text = f"dropped a message on {topic[:220]!a}: {dropped} ({count} of its kind so far)"
            self.warn_rarely(dropped.reason, text, now)
