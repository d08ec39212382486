"""One of three orchestrators, as a state machine. It runs an `Orchestrator` while it is elected.

Each term has a new one, which ends with the lease, before any other event is looked at. Its replies
wait until a majority has the change that they acknowledge.
"""

import math
from collections import deque

from apportion.model.constraints import TOTAL_ROW
from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.state_store import digest_of
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode
from apportion.protocol.wire.election import BeatId, ReplicaBeat, decode_replica_beat
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.assembly import subscriptions_of
from apportion_orchestrator.control.live_changes import blank_memory
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.control.orchestrator import ControlPhase, Orchestrator
from apportion_orchestrator.control.reloads import ONE_BY_ONE
from apportion_orchestrator.control.replication.election import BEATS_PER_LEASE, Election
from apportion_orchestrator.control.replication.memory import ReplicatedMemory, version_of
from apportion_orchestrator.control.replication.takeover import REPEAT_GRACES, Takeover

_MEMORY = topics.orchestrator(topics.MEMORY)
_FOR_THE_ORCHESTRATOR = (topics.branch(""), topics.orchestrator(topics.BEAT))
# The broker may lose these, or a deposed orchestrator's late word replace them.
_REPEATED = (topics.ROSTER, topics.PLAN, topics.STATUS)


class Replica:
    will = None  # it would speak for whichever replica acts

    def __init__(
        self,
        scenario: Scenario,
        number: int,
        incarnation: str,
        now: float,
        *,
        saved: OrchestratorMemory | None = None,
    ) -> None:
        self.client_id = f"apportion-{incarnation}"
        self.out = out = m.Outbox()
        self.orchestrator: Orchestrator | None = None
        self._scenario, self._digest = scenario, digest_of(scenario)
        self._number, self._incarnation = number, incarnation
        self._election = Election(number, incarnation, self._digest, scenario.grace, now)
        self._memory = ReplicatedMemory(
            saved or blank_memory(scenario, self._digest), scenario.grace, out
        )
        self._servers = m.Servers()
        self.meters = Meters(scenario, out)  # they listen on standby too
        # All of them from the start: a broker that has just lost a server may take no new one.
        self.subscriptions = [
            topics.REPLICA_BEATS,
            _MEMORY,
            topics.STATUS,
            *subscriptions_of(scenario),
        ]
        self._takeover: Takeover | None = None  # of our latest term
        self._last_seen: dict[str, bytes] = {}  # the last plan and status that we have seen
        self._replies: deque[tuple[int, m.Publish]] = deque()  # each with the serial it waits for
        self._retained: dict[str, tuple[m.Publish, float]] = {}  # and when to send each again
        self._interval = self._election.lease_seconds / BEATS_PER_LEASE
        self._beat_at = self._informed_at = math.inf
        self._announced: object = None
        self._last_beat: bytes | None = None
        self._standby: tuple[int, ...] = ()
        self._expiring: dict[str, int] = {}
        self._phase = ControlPhase.CONNECTING

    @property
    def deadline(self) -> float:
        busy = self.orchestrator or self.meters
        return min(self._beat_at, self._election.deadline, busy.deadline)

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        if self._phase is ControlPhase.STOPPED or self._is_ignored(event):
            return []
        self._election.expire(now)
        if self._election.role != "acting":
            self._step_down("no other orchestrator backs it")
        match event:
            case m.Received() if self._phase is ControlPhase.LIVE:
                try:
                    self._on_message(event, now)
                except Dropped as dropped:
                    self.out.drop(event.topic, dropped, now)
            case m.Tick():
                self._on_tick(now)
            case m.Connected():
                self._on_connected(now)
            case m.Servers():
                self._servers = event
                self._run(event, now)
            case m.Expiring(ends):
                self._expiring = ends
            case m.Disconnected():
                self._detach("it has lost its connection")
            case m.Reload():
                self.out.warn(f"refused a reload: {ONE_BY_ONE}")
            case m.Leave():
                self._run(event, now)
                self._hand_over("it was told to stop", now)
                self._stop(None)
        if self.orchestrator is None:
            self.meters.advance(now)
        self._beat_if_due(now)
        return self.out.drain()

    def _is_ignored(self, event: m.Event) -> bool:
        """Its own beat, and on standby the agents' topics and the orchestrator's beats."""
        if type(event) is not m.Received:
            return False
        if event.topic.startswith(_FOR_THE_ORCHESTRATOR):
            return self.orchestrator is None
        return event.payload == self._last_beat

    def _on_connected(self, now: float) -> None:
        self._phase, self._beat_at = ControlPhase.LIVE, now
        self._informed_at = now + 2 * self._interval  # by then we have heard whoever is there

    def _on_tick(self, now: float) -> None:
        self._run(m.Tick(), now)
        self._consider(now)
        for message, due in list(self._retained.values()):
            if now >= due:
                self._send(message, now)

    def _on_message(self, message: m.Received, now: float) -> None:
        topic, payload = message.topic, message.payload
        if topic.startswith(topics.REPLICA):
            if payload and not message.retained:
                self._on_beat(decode_replica_beat(payload), now)
        elif topic == _MEMORY:  # from a single orchestrator, or from three that lost their state
            if payload and message.retained and now >= self._memory.sound_until:
                self._take_retained(decode(OrchestratorMemory, payload))
        elif message.retained and topic.endswith("/" + topics.SET):
            text = f"ignoring the retained request on {topic}: nobody can tell how old it is"
            self.out.warn_rarely("retained", text, now)
        elif topic in (topics.PLAN, topics.STATUS):
            if not (message.retained and topic in self._last_seen):
                self._last_seen[topic] = payload
        elif self.orchestrator is not None:
            self._run(message, now)
        elif topic in self.meters.topics:
            self.meters.receive(message, now)

    def _take_retained(self, memory: OrchestratorMemory) -> None:
        if self._election.role in ("waiting", "free"):
            self._memory.take(memory)

    def _on_beat(self, beat: ReplicaBeat, now: float) -> None:
        election, replicated = self._election, self._memory
        last = election.peers.get(beat.replica)
        if beat.incarnation == self._incarnation:
            return
        if last and last.beat.incarnation == beat.incarnation and last.beat.number >= beat.number:
            raise Dropped("stale")
        asked_at = election.hear(beat, now)
        if beat.replica == self._number:
            if asked_at is not None:  # so it is no late word of our forerunner
                self._on_twin(beat)
            return
        if self.orchestrator is not None:
            if asked_at is not None and replicated.confirm(beat, now):
                self._on_agreed(now)
        elif asked_at is not None and (
            election.backs is None or election.backs.incarnation == beat.incarnation
        ):
            replicated.follow(beat, asked_at)
        if asked_at is not None and beat.digest == self._digest:
            if beat.role == "acting" and self.orchestrator is None:
                self.meters.set_fuses(beat.fuses)
            told = beat.readings | ({TOTAL_ROW: beat.reading} if beat.reading else {})
            self.meters.learn(told, asked_at, now, in_force=beat.role == "acting")
        was_bound = election.backs is not None
        informed = beat.role == "acting" or now >= self._informed_at
        if informed and election.answer(beat, version_of(replicated.kept), now):
            self._beat_at = now
            if beat.role == "bidding":  # we may never hear of the term that we elect
                replicated.term = max(replicated.term + (not was_bound), beat.term + 1)
        if election.role == "acting" and self.orchestrator is None:
            self._take_over(now)
        self._consider(now)
        if asked_at is not None:
            self._check_scenario(beat, now)

    def _consider(self, now: float) -> None:
        if now >= self._informed_at:
            self._election.consider(version_of(self._memory.kept), now)

    def _check_scenario(self, beat: ReplicaBeat, now: float) -> None:
        present = self._election.present(now)
        if beat.digest != self._digest and all(v.digest != self._digest for v in present):
            text = (
                f"its scenario differs from that of replica {beat.replica}, so it does not act. "
                "Give all three the same file and flags"
            )
            self.out.warn_rarely("differs", text, now)

    def _on_twin(self, beat: ReplicaBeat) -> None:
        ours = (self._election.role == "waiting", self._incarnation)
        if ours > (beat.role == "waiting", beat.incarnation):
            self._stop(f"another orchestrator runs as replica {self._number}; this one stops")

    def _take_over(self, now: float) -> None:
        replicated, backer = self._memory, self._election.backer
        assert backer is not None
        memory, roll = replicated.kept, replicated.kept.roll
        sound = backer.sound and now < replicated.sound_until
        if not sound or roll is None or roll.digest != self._digest:
            memory = memory.model_copy(update={"roll": None})
        replicated.lead(memory, backer.term - 1)
        memory = replicated.latest
        self.out.info(f"acts, with the backing of replica {backer.replica}")
        name, grace = f"{self._incarnation}-{replicated.term}", self._scenario.grace
        takeover = Takeover(name, self._digest, grace, memory.roll)
        self.orchestrator = Orchestrator(
            self._scenario, name, saved=memory, leadership=takeover, meters=self.meters
        )
        self._takeover, self._standby = takeover, ()
        self._run(m.Connected(), now)
        self._run(self._servers, now)
        for topic, payload in self._last_seen.items():
            if topic == topics.PLAN or memory.roll is not None:  # or the shares are long gone
                self._run(m.Received(topic, payload, retained=True), now)

    def _on_agreed(self, now: float) -> None:
        kept = self._memory.kept
        assert self._takeover is not None
        self._takeover.agreed = kept.serial
        self.out.retain(_MEMORY, kept)
        self._run(m.Tick(), now)

    def _run(self, event: m.Event, now: float) -> None:
        """Hand the orchestrator an event, if we act."""
        if (orchestrator := self.orchestrator) is None or (takeover := self._takeover) is None:
            return
        effects = orchestrator.handle(event, now)
        memory = orchestrator.memory
        if memory.serial > self._memory.latest.serial:
            self._memory.propose(memory)
        for effect in effects:
            if self.orchestrator is None:  # an earlier effect has ended its term
                return
            match effect:
                case m.Publish(topic) if topic.endswith("/" + topics.REPLY):
                    self._replies.append((memory.serial, effect))
                case m.Publish():
                    self._send(effect, now)
                case m.Reconnect():
                    self._detach("it gives up its connection")
                    self.out.add(effect)
                case m.Stop(None):
                    pass
                case m.Stop():
                    self._election.resign(until=now + self._scenario.grace)
                    self._step_down("an orchestrator without --replica runs this cluster")
                case _:
                    self.out.add(effect)
        while self._replies and self._replies[0][0] <= takeover.agreed:
            self.out.add(self._replies.popleft()[1])

    def _send(self, message: m.Publish, now: float) -> None:
        self.out.add(message)
        if message.topic in _REPEATED:
            self._retained[message.topic] = (message, now + REPEAT_GRACES * self._scenario.grace)

    def _beat_if_due(self, now: float) -> None:
        """Beat when it is time, and at once when the last beat is no longer true."""
        if self._phase is not ControlPhase.LIVE:
            return
        election, replicated, orchestrator = self._election, self._memory, self.orchestrator
        memory, meters = replicated.latest, self.meters
        news = (
            election.role,
            version_of(memory),
            now < replicated.sound_until,
            [meter.total for meter in meters.all.values()],
        )
        if now < self._beat_at and news == self._announced:
            return
        # A backer answers each beat of the one that it backs, and needs no pace of its own.
        self._announced, self._beat_at = news, now + self._interval * (1.5 if election.backs else 1)
        wanted = any(beat.version < news[1] for beat in election.present(now))
        standby = election.standby(now) if orchestrator else ()
        readings = meters.readings(now)
        beat = ReplicaBeat(
            replica=self._number,
            incarnation=self._incarnation,
            number=election.next_beat(now),
            digest=self._digest,
            role=election.role,
            term=replicated.term,
            version=news[1],
            sound=news[2],
            hears={k: BeatId(p.beat.incarnation, p.beat.number) for k, p in election.peers.items()},
            backs=election.backs,
            memory=memory if wanted else None,
            away=bool(self._servers.away),
            standby=standby,
            expiring=self._expiring,
            reading=readings.pop(TOTAL_ROW, None),
            readings=readings,
            fuses={key: meter.fuse for key, meter in meters.rows.items()},
            revision=orchestrator.monitor.revision if orchestrator else 0,
        )
        self._last_beat = beat.encode()
        self.out.add(m.Publish(topics.replica_beat(self._number), self._last_beat))
        if orchestrator is not None:
            self._log_standby(standby)

    def _log_standby(self, standby: tuple[int, ...]) -> None:
        for lost in set(self._standby) - set(standby):
            self.out.warn(f"replica {lost} is no longer on standby")
        for found in set(standby) - set(self._standby):
            self.out.info(f"replica {found} is on standby")
        self._standby = standby

    def _hand_over(self, why: str, now: float) -> None:
        """Release our backers, so that they need not wait for the lease to end."""
        self._election.resign(until=now + self._election.lease_seconds)
        self._step_down(why)
        self._beat_if_due(now)

    def _detach(self, why: str) -> None:
        self._phase = ControlPhase.CONNECTING
        self._beat_at = self._informed_at = math.inf
        self._election.resign()
        self._step_down(why)
        self.meters.interrupt()  # they go on counting time while we are away

    def _step_down(self, why: str) -> None:
        if self.orchestrator is not None:
            self.orchestrator = None
            self.meters.listen(None)
            self._memory.step_down()
            self._replies.clear()
            self._retained.clear()
            self.out.add(m.Disown())
            self.out.warn(f"no longer acts: {why}")

    def _stop(self, error: str | None) -> None:
        self._phase, self.orchestrator = ControlPhase.STOPPED, None
        self.out.add(m.Stop(error))
