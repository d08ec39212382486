"""Stands between a part's machine and several servers, so that the machine sees one connection.

The part is connected while any server is. It publishes to all and listens to all, and `Copies`
drops what is no news. So nothing moves when a server is lost. docs/safety.md gives the argument.

All servers are pinged together. One that answers much later than another is given up, with all that
is on its way to it or from it. One that returns is told again what we have had retained, and is
not listened to until it has had time to pass on what it saved up.

Servers that pass our own beats on to each other are one clustered broker. Of those, only one is
given what has no mark, or must be stored. NATS stalls a connection over that while it recovers.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

from apportion.protocol import machine as m
from apportion.protocol.copies import WILL, Copies, mark_of, marked, takes_mark, unmarked
from apportion.protocol.wire import topics

PING_SECONDS = 0.5  # the least between two, which go out only when something else happens
LAG_SECONDS = 1.0  # by which a server may answer later than the quickest
SETTLE_SECONDS = 0.5  # for a server that has thawed to pass on what it saved up
OPENING_SECONDS = 2.0  # after the first connection, for those whose retained messages count too
APART_SECONDS = 3.0  # after which a beat that another server has not passed on never will be

ONE_SERVER_ONLY = (
    "--broker: several servers need `lease: orchestrator` in the scenario, since one that is cut "
    "off goes on echoing; write that, or name a single server"
)

_BEAT, _SET = "/" + topics.BEAT, "/" + topics.SET

Routed = tuple[int | None, m.Effect]
"""An effect, with the place of the server whose connection it is for, if any."""


@dataclass(eq=False, slots=True)
class _Server:
    """One connection."""

    place: int
    late: bool  # what it had retained may be older than what we know
    settles_at: float  # infinite once it has settled
    settled: bool = False
    proven: float = -math.inf  # when the latest ping that it has answered was sent
    pings: deque[float] = field(default_factory=deque)  # when the open ones were sent
    overdue_at: float = math.inf
    held: deque[tuple[float, m.Publish]] = field(default_factory=deque)  # until `proven` is then
    echoes: dict[int, bytes] = field(default_factory=dict)  # our beats, by where they were sent
    unrelayed: dict[int, float] = field(default_factory=dict)  # since when one of those is missing


class Fanout:
    def __init__(
        self, machine: m.Machine, count: int, sender: str, now: float, *, unix_time: float = 0.0
    ) -> None:
        """`sender` ends in 8 characters that no other process has. `unix_time` is that of `now`."""
        self._machine, self._count = machine, count
        self._sender = sender[-8:].rjust(8, "0").encode()
        self._born, self._epoch = now, unix_time - now
        self._servers: dict[int, _Server] = {}
        self._clustered: bool | None = None
        self._serial = self._beat = WILL
        self._barrier = b""  # the serial of the last beat before our latest command
        self._opened_at = self._pinged_at = -math.inf
        self._routed: list[Routed] = []
        self._events: deque[m.Event] = deque()  # for the machine
        self._forget()

    def _forget(self) -> None:
        self._copies = Copies()
        self._filters: dict[str, bool] = {}  # whether each was last subscribed to, or given up
        self._retained: dict[str, tuple[m.Publish, int | None]] = {}  # with the serial
        self._awaited: dict[int, set[int]] = {}  # by token: the places that may acknowledge it
        self._stores: list[_Server] = []  # those that have what we retain

    def will(self, place: int) -> m.Publish | None:
        will = self._machine.will
        if will is None or not takes_mark(will.topic, will.payload):
            return will
        return replace(will, payload=marked(will.payload, WILL, self._sender, place))

    @property
    def deadline(self) -> float:
        deadline = self._machine.deadline
        for server in self._servers.values():
            deadline = min(deadline, server.overdue_at, server.settles_at)
        return deadline

    def handle(self, event: m.Event, now: float, place: int | None = None) -> list[Routed]:
        """An event of a connection comes with its `place`. After a `Reconnect`, none may come from
        that connection but `Disconnected`, which may be left out."""
        if place is None:
            if type(event) is m.Tick:
                self._on_tick(now)
            self._events.append(event)
        elif type(event) is m.Connected:
            self._gain(place, now)
        elif (server := self._servers.get(place)) is not None:
            match event:
                case m.Received():
                    self._receive(server, event, now)
                case m.Delivered(token) if self._awaited.pop(token, None) is not None:
                    self._events.append(event)
                case m.Pong():
                    self._on_pong(server, now)
                case m.Disconnected():
                    self._lose(server, now)
        while self._events:
            for effect in self._machine.handle(self._events.popleft(), now):
                self._carry_out(effect, now)
        if now >= self._pinged_at + PING_SECONDS:
            self._ping(now)
        routed, self._routed = self._routed, []
        return routed

    def _gain(self, place: int, now: float) -> None:
        if not self._servers:
            self._opened_at = now
            self._events.append(m.Connected())
        late = now > self._opened_at + OPENING_SECONDS
        at_start = now < self._born + OPENING_SECONDS
        server = _Server(place, late, math.inf if at_start else now + SETTLE_SECONDS, at_start)
        self._servers = dict(sorted({**self._servers, place: server}.items()))
        for topic, wanted in self._filters.items():
            self._routed.append((place, m.Subscribe(topic) if wanted else m.Unsubscribe(topic)))
        self._ping(now)
        self._regroup(now)

    def _lose(self, server: _Server, now: float) -> None:
        del self._servers[server.place]
        if not self._servers:
            self._forget()
            self._events.append(m.Disconnected())
            return
        if len(self._servers) == 1:  # a slow server is better than none
            next(iter(self._servers.values())).overdue_at = math.inf
        self._regroup(now)
        for token, places in list(self._awaited.items()):
            places.discard(server.place)
            if not places:  # the others have been told since, and no lease rests on an answer
                del self._awaited[token]
                self._events.append(m.Delivered(token))

    def _regroup(self, now: float) -> None:
        """Bring each server that is to retain our messages up to date, and tell the machine."""
        before, self._stores = self._stores, self._one_of_each(now)
        if self._clustered and len(self._servers) == 1:  # the last connection must not stall
            self._stores = []
        for server in self._stores:
            if server not in before:
                for message, serial in self._retained.values():
                    self._send(server, replace(message, token=None), serial)
        away = tuple(place for place in range(self._count) if place not in self._servers)
        if not away:
            self._retained = {
                name: kept for name, kept in self._retained.items() if kept[0].payload
            }
        self._events.append(m.Servers(away, self._clustered))

    def _one_of_each(self, now: float) -> list[_Server]:
        """The servers, less those that get our messages from an earlier one."""
        chosen: list[_Server] = []
        for server in self._servers.values():
            if not self._clustered or all(_is_apart(server, other, now) for other in chosen):
                chosen.append(server)
        return chosen

    def _on_tick(self, now: float) -> None:
        """Only a tick finds a server overdue, so that answers which wait to be read come first."""
        for server in list(self._servers.values()):
            if now >= server.overdue_at:
                self._routed.append((server.place, m.Reconnect()))
                self._lose(server, now)
            elif now >= server.settles_at:
                server.settles_at = math.inf
                self._settle(server, now)

    def _settle(self, server: _Server, now: float) -> None:
        if not server.settled and server.settles_at == math.inf and server.proven > -math.inf:
            server.settled, server.late = True, False
            self._regroup(now)

    def _ping(self, now: float) -> None:
        self._pinged_at = now
        for server in self._servers.values():
            server.pings.append(now)
            self._routed.append((server.place, m.Ping()))

    def _on_pong(self, server: _Server, now: float) -> None:
        server.proven = sent = server.pings.popleft()
        while server.held and server.held[0][0] <= sent:
            self._routed.append((server.place, server.held.popleft()[1]))
        self._settle(server, now)
        latest = max(other.proven for other in self._servers.values())
        for other in self._servers.values():
            if not other.pings or other.pings[0] > latest:
                other.overdue_at = math.inf
            elif other.overdue_at == math.inf:  # where all are slow, they differ by more
                other.overdue_at = now + LAG_SECONDS + min(2 * (now - sent), 4 * LAG_SECONDS)

    def _receive(self, server: _Server, message: m.Received, now: float) -> None:
        topic, payload, behind = message.topic, message.payload, False
        if message.retained and topic.endswith(_SET):  # an `Inbox` knows those that it has had
            behind = server.late
        elif message.retained:
            if not self._copies.is_retained_news(message, server.place, now, late=server.late):
                return
        elif (mark := mark_of(payload)) is not None:
            if mark[1] == self._sender and topic.endswith(_BEAT):
                self._on_echo(server, mark[0], mark[2], now)
            if not server.settled and any(other.settled for other in self._servers.values()):
                return
            if not self._copies.is_news(topic, mark, len(self._servers), now):
                return
        elif server.settled and self._copies.is_unmarked_news(
            message, server.place, server.proven, now
        ):
            behind = server.echoes.get(server.place, b"") < self._barrier
            kept = self._retained.get(topic)
            if kept is not None and kept[1] is None and kept[0].payload != payload:
                del self._retained[topic]  # such as a reserve, whose node has spoken since
        else:
            return
        self._events.append(m.Received(topic, unmarked(payload), message.retained, behind))

    def _on_echo(self, server: _Server, serial: bytes, origin: bytes, now: float) -> None:
        """Learn from our own beat which servers pass messages on to this one."""
        source = next((at for at in range(self._count) if b"%02x" % at == origin), server.place)
        server.echoes[source], clustered = serial, self._clustered
        if source != server.place:
            server.unrelayed.pop(source, None)
            clustered = True
        else:
            for other in self._servers.values():
                if server.echoes.get(other.place, b"") < serial and other.echoes:
                    server.unrelayed.setdefault(other.place, now)
                if clustered is None and _is_apart(server, other, now):
                    clustered = False
        regrouped = clustered and self._stores and self._stores != self._one_of_each(now)
        if clustered != self._clustered or regrouped:
            self._clustered = clustered
            self._regroup(now)

    def _carry_out(self, effect: m.Effect, now: float) -> None:
        match effect:
            case m.Publish():
                self._publish(effect, now)
            case m.Subscribe(topic) | m.Unsubscribe(topic):
                if self._servers:
                    self._filters[topic] = type(effect) is m.Subscribe
                    self._copies.expect(topic)
                    self._routed += ((place, effect) for place in self._servers)
            case m.Disown():
                self._retained.clear()
            case m.Reconnect():
                self._routed += ((place, effect) for place in self._servers)
                if self._servers:
                    self._events.append(m.Disconnected())
                self._servers = {}
                self._forget()
            case _:
                self._routed.append((None, effect))

    def _publish(self, message: m.Publish, now: float) -> None:
        if not self._servers:
            return
        topic, serial, stores = message.topic, None, self._stores
        if takes_mark(topic, message.payload):
            serial = self._serial = max(self._serial + 1, int((now + self._epoch) * 1e6))
            if topic.endswith(_BEAT):
                self._beat = serial
        if message.retain and message.qos:  # a draw has QoS 0, and said again would seem fresh
            self._retained.pop(topic, None)
            if message.payload or len(self._servers) < self._count:
                self._retained[topic] = (message, serial)
        takers = list(self._servers.values()) if serial or not stores else stores
        if command := topics.is_outside(topic) and not message.retain:
            self._barrier = b"%014x" % self._beat if self._beat else b""
            stores = [] if self._clustered else stores
        for server in takers:
            copy = message if server in stores else m.Publish(topic, message.payload)
            if command and (message.perishable or server.held):
                server.held.append((now if message.perishable else -math.inf, copy))
            else:
                self._send(server, copy, serial)
        if command and self._beat:
            self._ping(now)
        if message.token is not None and stores:
            self._awaited[message.token] = {server.place for server in stores}
        elif message.token is not None:
            self._events.append(m.Delivered(message.token))

    def _send(self, server: _Server, message: m.Publish, serial: int | None) -> None:
        if serial is not None:
            payload = marked(message.payload, serial, self._sender, server.place)
            message = m.Publish(
                message.topic,
                payload,
                message.qos,
                message.retain,
                message.token,
                message.unhurried,
            )
        self._routed.append((server.place, message))


def _is_apart(server: _Server, other: _Server, now: float) -> bool:
    """Whether what we give the `other` does not come through this server."""
    return now >= server.unrelayed.get(other.place, math.inf) + APART_SECONDS
