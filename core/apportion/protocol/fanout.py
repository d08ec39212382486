"""Stands between a part's machine and several servers, so that the machine sees one connection.

The part is connected while any server is. It publishes to all and listens to all, and `Copies`
drops what is no news. So nothing moves when a server is lost.

Why this is safe. Several servers need `lease: orchestrator`, under which any message may be lost,
doubled or late, and any retained one old. So no lease, plan or election rests on this module. What
does are the messages that carry no proof of their age: commands, readings, draws and requests.

- All servers are pinged together. One that answers much later than another is given up, with all
  that is on its way to it or from it. That bounds its queue, and how late it can deliver.
- A server that returns passes on what it had saved up. So it is not listened to until it has
  *settled*, and is only then told again what we have had retained.
- A part that was itself frozen has given up nobody, and its connections hold what is old. So it
  takes no reading, draw or request until they have been drained in the same way.
- The machine is connected only once the servers have said what they have retained, and gets the
  latest of that. A retained request on a server that comes later is `behind`, and never counts.
- A device cannot tell an old command from a new one. So a server gets a command only when it has
  answered a ping that is no older, and a reading that comes ahead of that answer is `behind`.
  What remains is a server that freezes between that answer and the command.

Of the servers of a clustered broker, only one is an *outlet*: it gets what has no mark, whose
copies would overtake each other, and what must be stored. NATS stalls a connection over the latter
while it recovers from a loss, so nothing is stored then.
"""

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from apportion.protocol import machine as m
from apportion.protocol.copies import (
    Copies,
    CopyMark,
    is_request,
    is_share,
    latest_of,
    mark_of,
    marked,
    takes_mark,
    unmarked,
)
from apportion.protocol.relays import Relays
from apportion.protocol.wire import topics

PING_SECONDS = 1.0  # the least between two, which go out only when the machine has a tick
LAG_SECONDS = 1.0  # by which a server may answer later than the quickest
SETTLE_SECONDS = 0.5  # for a server that has thawed to pass on what it saved up
OPENING_SECONDS = 0.5  # after the first server has said what it has retained, for the others
RECOVERY_SECONDS = 15.0  # for a clustered broker to store again, unless it admits us sooner

ONE_SERVER_ONLY = (
    "--broker: several servers need `lease: orchestrator` in the scenario, since one that is cut "
    "off goes on echoing; write that, or name a single server"
)

_BEAT = "/" + topics.BEAT

Routed = tuple[int | None, m.Effect]
"""An effect, with the place of the server whose connection it is for, if any."""


@dataclass(eq=False, slots=True)
class _Server:
    """One connection."""

    place: int
    settled: bool
    answered: int  # the number of a ping
    settles_at: float = math.inf
    drained_at: float = -math.inf  # of what came while we were frozen
    proven: float = -math.inf  # when the latest ping that it has answered was sent
    pings: deque[float] = field(default_factory=deque)  # when the open ones were sent
    overdue_at: float = math.inf
    held: deque[tuple[float, m.Publish]] = field(default_factory=deque)  # until `proven` is then


@dataclass(slots=True)
class _Opening:
    """What has come before the machine is connected."""

    ends_at: float = math.inf
    found: list[tuple[int, m.Received]] = field(default_factory=list)
    live: list[tuple[_Server, m.Received]] = field(default_factory=list)


class Fanout:
    def __init__(
        self,
        machine: m.Machine,
        names: Sequence[str],
        sender: str,
        epoch: float,
        now: float,
        *,
        lag: float = LAG_SECONDS,
    ) -> None:
        """`sender` is 8 characters that no other process has. Unix time is `epoch` + `now`."""
        self._machine, self._count, self._sender = machine, len(names), sender.encode()
        self._names, self._epoch, self._lag = names, epoch, lag
        self._serial = self._first_serial = int((now + epoch) * 1e6)
        self._servers: dict[int, _Server] = {}
        self._relays = Relays()
        self._has_opened = False
        self._pings = 0
        self._due = max(machine.deadline, now)
        self._pinged_at = self._commanded_at = self._woke_at = -math.inf
        self._routed: list[Routed] = []
        self._events: deque[m.Event] = deque()  # for the machine
        self._forget()

    def _forget(self) -> None:
        self._opening: _Opening | None = _Opening()
        self._copies = Copies()
        self._filters: dict[str, bool] = {}  # whether each was last subscribed to, or given up
        self._retained: dict[str, tuple[m.Publish, int | None]] = {}  # with the serial
        self._awaited: dict[int, set[int]] = {}  # by token: the places that may acknowledge it
        self._unstored: deque[tuple[int, int]] = deque()  # tokens, after the pings they await
        self._outlets: list[_Server] = []
        self._informed: list[_Server] = []  # the outlets that have settled
        self._stores: list[_Server] = []  # those that have what we retain
        self._recovered_at = math.inf  # finite while a clustered broker is spared
        self._told: m.Servers | None = None

    def will(self, place: int) -> m.Publish | None:
        """Its serial is below all of ours, and above those of an earlier process."""
        will = self._machine.will
        if will is None or not takes_mark(will.topic, will.payload):
            return will
        payload = marked(will.payload, self._first_serial, self._sender, place, will=True)
        return replace(will, payload=payload)

    @property
    def deadline(self) -> float:
        deadline = min(self._due, self._opening.ends_at if self._opening else self._recovered_at)
        for server in self._servers.values():
            deadline = min(deadline, server.overdue_at, server.settles_at)
        return deadline

    def handle(self, event: m.Event, now: float, place: int | None = None) -> list[Routed]:
        """An event of a connection comes with its `place`.

        After a `Reconnect`, nothing but `Disconnected` may come from that connection.
        """
        if now > max(self._due, self._woke_at) + 2 * self._lag:
            self._wake(now)
        if place is None:
            self._events.append(event)
            self._run(now)
            if type(event) is m.Tick:
                self._on_tick(now)
        elif type(event) is m.Received:
            if place in self._servers:
                self._receive(self._servers[place], event, now)
        elif type(event) is m.Connected:
            self._gain(place, now)
        else:
            if now >= self._due:  # a process that was frozen must send nothing that it had held
                self._events.append(m.Tick())
                self._run(now)
            self._on_answer(event, place, now)
        self._run(now)
        routed, self._routed = self._routed, []
        return routed

    def _wake(self, now: float) -> None:
        self._woke_at = now
        for server in self._servers.values():
            server.drained_at = math.inf
        self._ping(now)

    def _run(self, now: float) -> None:
        if self._events:
            while self._events:
                for effect in self._machine.handle(self._events.popleft(), now):
                    self._carry_out(effect, now)
            self._due = max(self._machine.deadline, now)

    def _on_answer(self, event: m.Event, place: int, now: float) -> None:
        server = self._servers.get(place)
        match event:
            case m.Delivered(token):
                self._confirm(token)
            case m.Pong() if server is not None:
                self._on_pong(server, now)
            case m.Disconnected() if server is not None:
                self._lose(server, now)
        self._open_if_due(now)

    def _on_tick(self, now: float) -> None:
        """Only a tick finds a server overdue, so that answers which wait to be read come first."""
        for server in list(self._servers.values()):
            if now >= server.overdue_at:
                text = f"{self._names[server.place]} lags behind the others: connecting to it anew"
                self._routed += (None, m.Log(logging.WARNING, text)), (server.place, m.Reconnect())
                self._lose(server, now)
            elif now >= server.settles_at:
                server.settled, server.settles_at, self._recovered_at = True, math.inf, math.inf
                self._regroup()
        if now >= self._recovered_at:
            self._recovered_at = math.inf
            self._regroup()
        self._open_if_due(now)
        if now >= self._pinged_at + PING_SECONDS:
            self._ping(now)

    def _gain(self, place: int, now: float) -> None:
        server = _Server(place, settled=not self._has_opened, answered=self._pings)
        self._servers = dict(sorted({**self._servers, place: server}.items()))
        for topic, wanted in self._filters.items():
            self._routed.append((place, m.Subscribe(topic) if wanted else m.Unsubscribe(topic)))
        self._ping(now)
        self._regroup()

    def _lose(self, server: _Server, now: float) -> None:
        del self._servers[server.place]
        self._relays.forget(server.place)
        if not self._servers:
            if self._opening is None:
                self._events.append(m.Disconnected())
            self._forget()
            return
        self._time_answers(now, 0.0)
        if self._relays.clustered and self._opening is None:
            self._recovered_at = now + RECOVERY_SECONDS
        self._regroup()
        for places in self._awaited.values():
            places.discard(server.place)
        self._unstored.clear()
        for token in [token for token, places in self._awaited.items() if not places]:
            self._confirm_by_ping(token, now)  # the outlets that are left have been told

    def _confirm_by_ping(self, token: int, now: float) -> None:
        self._ping(now)
        self._unstored.append((self._pings, token))

    def _confirm(self, token: int) -> None:
        if self._awaited.pop(token, None) is not None:
            self._events.append(m.Delivered(token))

    def _open_if_due(self, now: float) -> None:
        answered = sum(server.proven > -math.inf for server in self._servers.values())
        if (opening := self._opening) is None or not answered:
            return
        opening.ends_at = min(opening.ends_at, now + OPENING_SECONDS)
        if now < opening.ends_at and answered < self._count:
            return
        self._opening, self._has_opened = None, True
        self._events.append(m.Connected())
        self._regroup()
        for place, message in latest_of(opening.found):
            self._take_retained(message, place, late=False)
        for server, message in opening.live:
            self._receive(server, message, now)

    def _regroup(self) -> None:
        """Bring each server that is to retain our messages up to date, and tell the machine."""
        if self._opening is not None:
            return
        servers, clustered = self._servers, self._relays.clustered
        informed, stores = self._informed, self._stores
        places = sorted(servers, key=lambda place: not servers[place].settled)
        self._outlets = [servers[place] for place in self._relays.outlets(places)]
        self._informed = [server for server in self._outlets if server.settled]
        spared = clustered and (len(servers) == 1 or self._recovered_at < math.inf)
        self._stores = [] if spared else self._informed
        for server in self._informed:
            if server not in (informed if spared else stores):
                for message, serial in self._retained.values():
                    again = replace(message, token=None, qos=int(not spared), retain=not spared)
                    self._send(server, again, serial)
        away = tuple(place for place in range(self._count) if place not in servers)
        if not away and self._stores == self._outlets:  # all have cleared what we have
            self._retained = {at: kept for at, kept in self._retained.items() if kept[0].payload}
        news = m.Servers(away, clustered)
        gained = any(server not in informed for server in self._informed)
        if gained or news != self._told:
            self._told = news
            self._events.append(replace(news, gained=gained))

    def _ping(self, now: float) -> None:
        self._pinged_at, self._pings = now, self._pings + 1
        for server in self._servers.values():
            server.pings.append(now)
            self._routed.append((server.place, m.PingServer()))

    def _on_pong(self, server: _Server, now: float) -> None:
        if not server.settled and server.proven == -math.inf:
            server.settles_at = now + SETTLE_SECONDS
        server.proven = sent = server.pings.popleft()
        server.answered += 1
        if server.drained_at == math.inf and sent >= self._woke_at:
            server.drained_at = now + SETTLE_SECONDS
        while server.held and server.held[0][0] <= sent:
            self._release(server)
        while (
            self._unstored and self._unstored[0][0] <= server.answered and server in self._outlets
        ):
            self._confirm(self._unstored.popleft()[1])
        self._time_answers(now, now - sent)

    def _release(self, server: _Server) -> None:
        command = server.held.popleft()[1]
        if not self._relays.clustered:
            self._routed.append((server.place, command))
            return
        self._routed.append((server.place, m.Publish(command.topic, command.payload)))
        if command.token is not None:
            self._confirm(command.token)

    def _time_answers(self, now: float, took: float) -> None:
        """Only another's answer makes a server overdue. Where all are slow, they differ by more."""
        latest = max(server.proven for server in self._servers.values())
        for server in self._servers.values():
            if server.proven >= latest or not server.pings or server.pings[0] > latest:
                server.overdue_at = math.inf
            elif server.overdue_at == math.inf:
                server.overdue_at = now + self._lag + min(2 * took, 4 * self._lag)

    def _receive(self, server: _Server, message: m.Received, now: float) -> None:
        if (opening := self._opening) is not None:
            if message.retained:
                opening.found.append((server.place, message))
            elif server.settled or mark_of(message.payload) or is_share(message.topic):
                opening.live.append((server, message))
        elif message.retained:
            late = not server.settled or server.proven == -math.inf
            self._take_retained(message, server.place, late=late)
        elif (mark := mark_of(message.payload)) is not None:
            if self._is_news(server, message.topic, mark, now):
                self._pass_on(m.Received(message.topic, unmarked(message.payload)))
        elif self._is_unmarked_news(server, message, now):
            behind = server.proven < self._commanded_at and topics.is_outside(message.topic)
            self._pass_on(replace(message, behind=True) if behind else message)

    def _take_retained(self, message: m.Received, place: int, *, late: bool) -> None:
        if is_request(message.topic):  # an `Inbox` knows those that it has had
            self._events.append(replace(message, behind=message.behind or late))
        elif self._copies.is_retained_news(message, place, late=late):
            self._events.append(m.Received(message.topic, unmarked(message.payload), True))

    def _is_news(self, server: _Server, topic: str, mark: CopyMark, now: float) -> bool:
        if mark.sender == self._sender:
            if mark.is_will:  # of a connection that we gave up: the machine must gainsay it
                return True
            is_echo = topic.endswith(_BEAT) and mark.place in b"0123456789abcdef"
            if is_echo and self._relays.note(int(mark.place, 16), server.place, mark.serial, now):
                self._regroup()
        if not server.settled and self._informed:
            return False
        return self._copies.is_news(topic, mark, len(self._servers))

    def _is_unmarked_news(self, server: _Server, message: m.Received, now: float) -> bool:
        if not server.settled and (self._informed or not is_share(message.topic)):
            return False
        is_news = self._copies.is_unmarked_news(message, server.place, server.proven, now)
        return is_news and (now >= server.drained_at or is_share(message.topic))

    def _pass_on(self, message: m.Received) -> None:
        kept = self._retained.get(message.topic)
        if kept is not None and kept[1] is None and kept[0].payload != message.payload:
            del self._retained[message.topic]  # such as a reserve, whose node has spoken since
        self._events.append(message)

    def _carry_out(self, effect: m.Effect, now: float) -> None:
        match effect:
            case m.Publish():
                if self._opening is None:
                    self._publish(effect, now)
            case m.Subscribe(topic) | m.Unsubscribe(topic):
                self._filters[topic] = type(effect) is m.Subscribe
                self._routed += ((place, effect) for place in self._servers)
            case m.Disown():
                self._retained.clear()
            case m.Reconnect():
                for server in list(self._servers.values()):
                    self._routed.append((server.place, effect))
                    self._relays.forget(server.place)
                self._events = deque(e for e in self._events if type(e) is not m.Received)
                if self._opening is None:
                    self._events.append(m.Disconnected())
                self._servers = {}
                self._forget()
            case m.Stop():
                for server in self._servers.values():
                    while server.held:
                        self._release(server)
                self._routed.append((None, effect))
            case _:
                self._routed.append((None, effect))

    def _publish(self, message: m.Publish, now: float) -> None:
        topic, serial = message.topic, None
        if takes_mark(topic, message.payload):
            serial = self._serial = max(self._serial + 1, int((now + self._epoch) * 1e6))
        if message.retain and message.qos:  # a draw has QoS 0, and said again would seem fresh
            self._retained.pop(topic, None)
            if message.payload or len(self._stores) < self._count:
                self._retained[topic] = (message, serial)
        answering = self._outlets if message.perishable else self._stores
        if message.token is not None:
            self._awaited[message.token] = {server.place for server in answering}
        if message.perishable:
            for server in self._outlets:
                server.held.append((now, message))
            self._commanded_at = now
            self._ping(now)
            return
        plain = m.Publish(topic, message.payload) if message.qos or message.retain else message
        for server in self._outlets if serial is None else self._servers.values():
            self._send(server, message if server in self._stores else plain, serial)
        if message.token is not None and not answering:
            self._confirm_by_ping(message.token, now)

    def _send(self, server: _Server, message: m.Publish, serial: int | None) -> None:
        if serial is not None:
            payload = marked(message.payload, serial, self._sender, server.place)
            qos, retain, token = message.qos, message.retain, message.token
            message = m.Publish(message.topic, payload, qos, retain, token, message.unhurried)
        self._routed.append((server.place, message))
