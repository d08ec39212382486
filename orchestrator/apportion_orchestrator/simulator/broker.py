"""A virtual broker, and the connections to it.

A connection keeps its order, as TCP does, and loses what is on its way only when it breaks. Link
messages get worse treatment: each may be lost, doubled or overtaken.

A broker of several servers keeps hardly any promise. It splits, and each side goes on serving its
own clients. Topics overtake each other, wills get lost, and each server misses some of what should
be retained, so that it keeps an older message or none. A server may die or freeze, and the others
may then be slow to store a message or to admit a client.

Servers that are `independent` pass nothing on to each other, and each keeps one broker's promises.
One that is frozen saves up what reaches it, and a client may be cut off from some of them.
"""

import random
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from apportion.protocol import machine as m
from apportion.protocol.copies import unmarked
from apportion_orchestrator.simulator.clock import Action, Clock, Gate

KEEPALIVE_SECONDS = 8.0
_FORGETFULNESS = 0.15  # of each of several servers, for what it should retain


@dataclass
class Network:
    """`delay` is from client to client, and `jitter` is the most that is added at random."""

    delay: float = 0.001
    jitter: float = 0.0
    loss: float = 0.0
    duplication: float = 0.0


@dataclass(eq=False)
class Session:
    """One connection. `note` travels beside a message, for the simulator's own accounts."""

    client_id: str
    subscriptions: list[str]
    will: m.Publish | None
    cable: Gate
    deliver: Callable[["Session", m.Event, object], None]
    server: int = 0
    wire: Gate | None = None  # to this server alone, if the client has several
    aborted: bool = False
    busy_until: list[float] = field(default_factory=lambda: [0.0] * 2)  # up, down
    topic_busy_until: dict[str, float] = field(default_factory=dict)


@dataclass
class Copied:
    """The note of a message that is given to several servers. Taps see only its first arrival."""

    note: object
    arrived: bool = False


class VirtualBroker:
    def __init__(
        self,
        clock: Clock,
        rng: random.Random,
        network: Network,
        servers: int = 1,
        *,
        independent: bool = False,
    ) -> None:
        self.network, self.independent = network, independent
        self.up, self.has_forgotten = True, False
        self.stores: list[dict[str, bytes]] = [{} for _ in range(servers)]
        self.severed: set[frozenset[int]] = set()  # pairs of servers that do not reach each other
        self.dead: set[int] = set()
        self.gates = [Gate() for _ in range(servers)]  # shut while a server is frozen
        self.backlogs = [Gate() for _ in range(servers)]  # hold what outsiders have sent to one
        self.wires: list[Gate] = []  # of all clients that have several servers
        self.stalled_until = 0.0
        self.taps: list[Callable[[m.Publish, object], None]] = []
        self.copy_taps: list[Callable[[m.Publish, object, int], None]] = []  # with each server
        self.on_start: Callable[[bool], None] = lambda _: None  # told whether anything was lost
        self.on_stop: Action = lambda: None
        self.carries: Callable[[str, str], bool] = lambda _, __: True  # a link, from key to key
        self._clock, self._rng, self._sound = clock, rng, servers == 1 or independent
        self._sessions: dict[str, Session] = {}
        self._subscribers: dict[str, dict[Session, None]] = defaultdict(dict)
        self._matching: dict[str, dict[str, None]] = defaultdict(dict)  # filter: retained topics

    @property
    def retained(self) -> dict[str, bytes]:
        """What the first server has."""
        return self.stores[0]

    @property
    def whole(self) -> bool:
        shut = any(gate.shut for gate in (*self.gates, *self.backlogs, *self.wires))
        return self.up and not (self.severed or self.dead or shut)

    def joins(self, one: int, other: int) -> bool:
        """Whether what is given to one server gets to the other."""
        if self.independent or other in self.dead:
            return one == other
        return not self.severed or frozenset((one, other)) not in self.severed

    def freeze(self, server: int) -> None:
        self.gates[server].shut = self.backlogs[server].shut = True

    def thaw(self, server: int) -> None:
        """It may admit new clients before it has read all that the old ones had sent."""
        gate, backlog = self.gates[server], self.backlogs[server]
        gate.open()
        self._clock.after(self._rng.uniform(0, 0.3), lambda: None if gate.shut else backlog.open())

    def connect(self, session: Session) -> None:
        if self._clock.now < self.stalled_until:
            session.busy_until[0] = self.stalled_until
        self._upward(session, partial(self._accept, session))

    def subscribe(self, session: Session, pattern: str) -> None:
        self._upward(session, partial(self._subscribe, session, pattern))

    def unsubscribe(self, session: Session, pattern: str) -> None:
        self._subscribers[pattern].pop(session, None)

    def send(self, session: Session, message: m.Publish, note: object) -> None:
        def arrive() -> None:
            if self._is_open(session):
                self.publish(message, note, session.server)
                if message.token is not None:
                    self._downward(session, m.Delivered(message.token))

        if message.qos or message.retain:
            session.busy_until[0] = max(session.busy_until[0], self.stalled_until)
        self._upward(session, arrive)

    def ping(self, session: Session) -> None:
        def answer() -> None:
            if self._is_open(session):
                session.busy_until[1] = max(
                    [session.busy_until[1], *session.topic_busy_until.values()]
                )
                self._downward(session, m.Pong())

        self._upward(session, answer)

    def close(self, session: Session, *, clean: bool) -> None:
        """The client's end closes, after what it has sent."""
        self._travel(
            session, 0, self._at_server(session, partial(self._end, session, will=not clean))
        )

    def watch(self, session: Session, stuck: Callable[[], bool]) -> None:
        """End the session if the client is still stuck when its keepalive runs out."""
        self._clock.after(KEEPALIVE_SECONDS, lambda: self._end(session) if stuck() else None)

    def kill(self, server: int) -> None:
        self.dead.add(server)
        for session in list(self._sessions.values()):
            if session.server == server:
                self._end(session, will=False)

    def stop(self) -> None:
        for session in list(self._sessions.values()):
            self._end(session, will=False)
        self.up = False
        self.on_stop()

    def start(self, retained: dict[str, bytes]) -> None:
        lost = retained != self.retained
        self.up, self.stores = True, [retained, *(dict(retained) for _ in self.stores[1:])]
        self.has_forgotten |= lost
        self.on_start(lost)

    def publish(self, message: m.Publish, note: object = None, server: int = 0) -> None:
        if server not in self.dead:
            outsider = note is None or (type(note) is Copied and note.note is None)
            passed_on = partial(self._publish, message, note, server)
            self.backlogs[server].let(passed_on) if outsider else passed_on()

    def _publish(self, message: m.Publish, note: object, server: int) -> None:
        topic = message.topic
        parts = topic.split("/")
        filters: tuple[str, ...] = (
            (topic, f"{parts[0]}/+/{parts[2]}") if len(parts) == 3 else (topic,)
        )
        if len(parts) == 4 and parts[0] == "agent":  # a kind's share
            filters += (f"agent/{parts[1]}/{parts[2]}/+", f"agent/+/{parts[2]}/+")
        if message.retain:
            self._retain(message, server)
            for pattern in filters:
                self._matching[pattern][topic] = None
        is_first, plain = True, message
        if type(note) is Copied:
            is_first, note.arrived, note = not note.arrived, True, note.note
        if is_first and (payload := unmarked(message.payload)) is not message.payload:
            plain = replace(message, payload=payload)
        for tap in self.taps if is_first else ():
            tap(plain, note)
        for copy_tap in self.copy_taps:
            copy_tap(message, note, server)
        event = m.Received(topic, message.payload)
        for pattern in filters:
            for session in self._subscribers.get(pattern, ()):
                if server != session.server and not self.joins(server, session.server):
                    continue
                if parts[0] != "link":
                    self._pass_on(session, event)
                elif self.carries(parts[1], parts[2]):
                    self._scatter(session, event, note)

    def _retain(self, message: m.Publish, server: int) -> None:
        for other, store in enumerate(self.stores):
            apart = not self.joins(server, other)
            if apart or (not self._sound and self._rng.random() < _FORGETFULNESS):
                continue
            if message.payload:
                store[message.topic] = message.payload
            else:
                store.pop(message.topic, None)

    def _accept(self, session: Session) -> None:
        if not self.up or session.server in self.dead:
            self._downward(session, m.Disconnected())
            return
        if old := self._sessions.get(session.client_id):
            self._end(old)
        self._sessions[session.client_id] = session
        self._downward(session, m.Connected())
        for pattern in session.subscriptions:
            self._subscribe(session, pattern)

    def _subscribe(self, session: Session, pattern: str) -> None:
        if self._is_open(session):
            self._subscribers[pattern][session] = None
            store = self.stores[session.server]
            for topic in self._matching.get(pattern, ()):
                if topic in store:
                    self._pass_on(session, m.Received(topic, store[topic], retained=True))

    def _pass_on(self, session: Session, event: m.Received, note: object = None) -> None:
        if self._sound:
            self._downward(session, event, note)
            return
        busy = session.topic_busy_until  # order is kept within a topic, and no further
        arrival = max(
            self._clock.now + self._leg() * self._rng.uniform(1, 2), session.busy_until[1]
        )
        busy[event.topic] = arrival = max(arrival, busy.get(event.topic, 0.0))
        deliver = partial(session.deliver, session, event, note)
        self._clock.at(arrival, partial(self._cross, session, 1, deliver))

    def _is_open(self, session: Session) -> bool:
        return self._sessions.get(session.client_id) is session

    def _end(self, session: Session, *, will: bool = True) -> None:
        if not self._is_open(session):
            return
        del self._sessions[session.client_id]
        for pattern in session.subscriptions:
            self._subscribers[pattern].pop(session, None)
        self._downward(session, m.Disconnected())
        if will and session.will is not None and (self._sound or self._rng.random() < 0.5):
            self.publish(session.will, server=session.server)

    def _leg(self) -> float:
        network = self.network
        return (network.delay + (network.jitter and network.jitter * self._rng.random())) / 2

    def _travel(self, session: Session, way: int, action: Action) -> None:
        arrival = max(self._clock.now + self._leg(), session.busy_until[way])
        session.busy_until[way] = arrival
        self._clock.at(arrival, partial(self._cross, session, way, action))

    def _cross(self, session: Session, way: int, action: Action) -> None:
        if session.wire is None:
            session.cable.let(action)
        elif way and self.gates[session.server].shut:
            self.gates[session.server].let(partial(self._cross, session, way, action))
        elif session.wire.shut or session.cable.shut:
            session.wire.let(partial(session.cable.let, action))
        else:
            action()

    def _at_server(self, session: Session, action: Action) -> Action:
        """What has reached a frozen server waits there, even if its sender gives up."""
        return action if session.wire is None else partial(self.gates[session.server].let, action)

    def _upward(self, session: Session, action: Action) -> None:
        arrive = self._at_server(session, action)
        self._travel(session, 0, lambda: None if session.aborted else arrive())

    def _downward(self, session: Session, event: m.Event, note: object = None) -> None:
        self._travel(session, 1, partial(session.deliver, session, event, note))

    def _scatter(self, session: Session, event: m.Received, note: object) -> None:
        network, chance = self.network, self._rng.random
        if session.wire is not None:  # its other servers make it double and overtake
            if not network.loss or chance() >= network.loss:
                self._pass_on(session, event, note)
            return
        deliver = partial(session.cable.let, partial(session.deliver, session, event, note))
        if not network.loss or chance() >= network.loss:
            self._clock.after(self._leg(), deliver)
        if network.duplication and chance() < network.duplication:
            self._clock.after(self._leg() * 100 ** chance(), deliver)
