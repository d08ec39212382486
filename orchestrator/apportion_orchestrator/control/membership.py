"""Which agents can be planned with, and when it is safe to plan without one.

An agent goes out in three steps. It falls silent for longer than its lease, measured against the
orchestrator's own beats coming back, so that the orchestrator's own trouble never looks like an
agent's. Then its seat is withdrawn: the fence. Last, one more of the orchestrator's beats must
come back: the barrier. An agent that returns at any point either is heard before that, or finds the
fence before it has a new lease. Under `lease: orchestrator` the silence alone is proof, since an
agent that was not heard was granted nothing.

Under `hold`, the reserve is the agent's share topic, which is never below its device.
"""

import math
from collections.abc import Iterator
from enum import Enum, IntEnum, auto

from apportion.model.agent import Agent, Placeholder
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.wording import did_you_mean, quote
from apportion.protocol.machine import Outbox, Publish, Subscribe
from apportion.protocol.presence import Presence, quiet_seconds
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Dropped, Stamp, encode_number
from apportion.protocol.wire.control import Beat, Seat, Terms
from apportion_orchestrator.control.cleaner import TopicCleaner
from apportion_orchestrator.control.leases import LeaseMode
from apportion_orchestrator.control.links.tracker import LinkTracker
from apportion_orchestrator.control.method import MethodChoice
from apportion_orchestrator.control.obstacles import Obstacles
from apportion_orchestrator.control.record import AgentRecord, MemberState
from apportion_orchestrator.control.suspects import UNREACHABLE, Suspects


def loss_seconds(grace: float) -> float:
    """The lease, and a margin for the device to reach its fallback."""
    return grace + min(grace / 4, 1.0)


class Replan(IntEnum):
    """What the next plan must bring, besides a new total."""

    NONE = 0
    LIMITS = 1  # of groups, once the running negotiation has ended
    LAYOUT = 2  # and a new layout too
    LAYOUT_NOW = 3  # the running negotiation cannot end


class MembershipPhase(Enum):
    GATHERING = auto()  # until a one-off run's first plan, silence puts nobody out
    RUNNING = auto()


class Membership:
    def __init__(
        self,
        scenario: Scenario,
        digest: str,
        presence: Presence,
        leases: LeaseMode,
        tracker: LinkTracker,
        out: Outbox,
    ) -> None:
        self.replan = Replan.NONE
        self.phase = MembershipPhase.RUNNING
        self.records = {
            key_of(entry.id): AgentRecord(
                entry.id, key_of(entry.id), entry, math.inf, entry.fallback
            )
            for entry in scenario.agents
        }
        self.cleaner = TopicCleaner(out)
        self.in_doubt = False  # a member has changed, and only a review can tell if it still fits
        self._presence, self._leases, self._out = presence, leases, out
        self._since = math.inf
        self._awaited: AgentRecord | None = None
        self._fences: dict[str, Stamp] = {}  # by key: those that bear the next plan's stamp
        self._take(scenario, digest, tracker)

    def _take(self, scenario: Scenario, digest: str, tracker: LinkTracker) -> None:
        self.scenario, self._digest, self._tracker = scenario, digest, tracker
        self.nesting, self.is_site = scenario.nesting, scenario.is_site
        self.choice = MethodChoice(scenario)
        self.cleaner.kinds.update(map(key_of, scenario.totals or ()))
        one_way = tracker.source.one_way
        self._obstacles = Obstacles(scenario, self._leases, self.choice, one_way=one_way)
        self._suspects = Suspects(scenario, self.records, tracker)

    def follow(
        self, scenario: Scenario, digest: str, tracker: LinkTracker, *, planned: bool
    ) -> None:
        """Take up an edit. Once we have `planned`, an agent that is new to us holds no share."""
        former, records = dict(self.records), self.records
        records.clear()  # the scenario's order is that of the layout
        for entry in scenario.agents:
            key = key_of(entry.id)
            new = AgentRecord(entry.id, key, None, -math.inf if planned else self._since)
            records[key] = former.pop(key, new)
            records[key].take_entry(entry)
            if records[key] is new and planned:
                new.state = MemberState.OUT
            self.cleaner.spare(key)
        for record in former.values():
            record.take_entry(None)
        records |= former
        self._take(scenario, digest, tracker)
        self.require(Replan.LAYOUT_NOW)
        for record in records.values():
            if record.terms is not None and not self._is_gone(record):
                listed = record.fallback
                self._learn(record, record.terms)
                record.fallback = max(record.fallback, listed)  # its node has yet to be told
                tracker.moves |= record.terms.hears is not None and tracker.reports(record)
            if record.state is MemberState.OUT:
                self._go_out(record)

    def having(self, *states: MemberState) -> Iterator[AgentRecord]:
        return (record for record in self.records.values() if record.state in states)

    @property
    def members(self) -> list[AgentRecord]:
        """Those of the next layout."""
        return [record for record in self.having(MemberState.IN) if not record.aside]

    @property
    def absent(self) -> list[AgentRecord]:
        """Those for whom it reserves a share."""
        return [r for r in self.records.values() if r.aside or r.state is MemberState.OUT]

    @property
    def unreachable(self) -> list[str]:
        keys = self._suspects.unreachable & self.records.keys()
        return [self.records[key].name for key in sorted(keys)]

    @property
    def resolved(self) -> bool:
        """It is asked after every message, so it first looks at who was awaited last time."""
        open_states, last = (MemberState.UNHEARD, MemberState.FENCED), self._awaited
        if last is None or last.state not in open_states:
            self._awaited = next(self.having(*open_states), None)
        return self._awaited is None and not self.in_doubt

    @property
    def silent(self) -> set[str]:
        proven, grace = self._presence.proven, self.scenario.grace
        return {
            record.key
            for record in self.having(MemberState.IN, MemberState.FENCED, MemberState.UNHEARD)
            if record.state is not MemberState.IN
            or record.suspect
            or proven - record.heard > quiet_seconds(max(record.grace, grace))
        }

    @property
    def kept_out(self) -> dict[str, str]:
        """Why each node that runs, and is no member, cannot be one."""
        return {
            record.name: str(record.seat.why)
            for record in self.having(MemberState.OUT)
            if record.seat
            and record.seat.why not in (None, UNREACHABLE)
            and not self._is_gone(record)
        }

    def require(self, replan: Replan) -> None:
        self.replan = max(self.replan, replan)

    def planned(self) -> None:
        self.replan, self.phase = Replan.NONE, MembershipPhase.RUNNING

    def restart(self, grace: float, now: float) -> None:
        """On a new connection nobody has been heard, and any lease may be as long as `grace`."""
        self._since = now
        self.require(Replan.LAYOUT_NOW)
        for record in self.records.values():
            record.heard, record.grace, record.beat = now, max(record.grace, grace), None
            record.suspect = record.aside = False
            if record.state is MemberState.OUT:
                self._publish_reserved(record)  # the broker may have kept nothing
            else:
                record.state, record.left = MemberState.UNHEARD, False

    def know(self, name: str) -> AgentRecord:
        """The agent's record. One that is new to us may hold a share, and is waited for."""
        key = key_of(name)
        if key not in self.records:
            try:
                self._tracker.source.check_size(len(self.records) + 1)
            except InputError as error:
                raise Dropped("stranger", f"{name} cannot join: {error}") from None
            self.records[key] = AgentRecord(name, key, None, self._since)
            self.cleaner.spare(key)
        return self.records[key]

    def forget(self, name: str, now: float) -> None:
        """Free what is reserved for a missing guest, or raise InputError."""
        record = self.records.get(key_of(name))
        if record is None:
            guests = [other.name for other in self.records.values() if other.entry is None]
            raise InputError(f"no guest is called {quote(name)}{did_you_mean(name, guests)}")
        if record.entry is not None:
            raise InputError(f"{quote(name)} is no guest: remove it from the scenario instead")
        if record.state is not MemberState.OUT or not self._is_gone(record):
            raise InputError(f"{quote(name)} is not missing: stop its node, or wait for `grace`")
        self._out.info(f"{record.name} is forgotten")
        self._drop(record, now, memory=True)

    def on_beat(self, key: str, beat: Beat, now: float) -> AgentRecord:
        terms = _terms_of(key, beat)
        record = self.know(terms.name)
        self._leases.admit(record, beat, leased=now - record.heard <= self._lease_of(record))
        asked = self._asks(record) if record.terms else None
        if terms.hears is not None and self._tracker.reports(record):
            self._tracker.moves = True
        record.heard, record.grace, record.beat = now, beat.grace, beat
        record.suspect = False
        if terms.leaving and record.state is MemberState.IN:
            self._suspects.add(record)
        record.incarnation, record.left, record.seems_left = beat.incarnation, False, False
        record.guest, record.own_group = record.entry is None and terms.own, terms.group
        self._learn(record, terms)
        if asked is not None and asked != self._asks(record):
            self.require(Replan.LAYOUT)
            self.in_doubt |= self.choice.overlap or bool(record.phases or record.kinds)
        stuck = terms.stuck, terms.stuck_at or {}
        knows = terms.stuck is not None or terms.idle or terms.done
        if knows and stuck != (record.stuck, record.stuck_at):
            record.stuck, record.stuck_at = stuck
            if record.state is MemberState.OUT and self._obstacle(record):
                self._go_out(record)
        return record

    def on_presence(self, key: str, beat: Beat, now: float, *, retained: bool) -> None:
        terms = _terms_of(key, beat)
        record = self.records.get(key)
        if record is None:
            if beat.state == "left":
                self.cleaner.add(key, now)
            return
        if retained and record.incarnation is None:
            record.seems_left = beat.state == "left"
            if terms.own:
                record.own_group = terms.group
                self._learn(record, terms)
        if not retained and beat.state == "left" and beat.incarnation == record.incarnation:
            record.left, record.stuck = True, None
            if record.state is MemberState.OUT:  # under `hold`, it had kept its share until now
                self._go_out(record)

    def on_share(self, key: str, share: float, *, retained: bool) -> None:
        record = self.records.get(key)
        if record is None:
            return
        # A broker that was killed can come back with a share from long before.
        # And our own word for an agent with kinds may come back after a later one of its own.
        old = retained or (record.state is MemberState.OUT and bool(record.kinds))
        record.share = share if record.share is None or not old else max(share, record.share)
        if record.state is MemberState.OUT and share > record.reserved and not retained:
            self._go_out(record)  # it was on its way when the agent was isolated

    def on_kind_share(self, key: str, kind: str, share: float, *, retained: bool) -> None:
        """As `on_share`. `kind` is a key too."""
        record = self.records.get(key)
        if record is None:
            return
        known, out = record.shares.get(kind, 0.0), record.state is MemberState.OUT
        record.shares[kind] = max(share, known) if retained or out else share
        if out and share > known and not retained:
            self._go_out(record)

    def suspect(self, record: AgentRecord) -> None:
        if record.state is MemberState.IN and not record.suspect:
            self._suspects.add(record)
            self._out.warn(f"{record.name} does not answer")

    def review(self, fence: Stamp, now: float, *, over: bool) -> None:
        """Move every agent on as far as the evidence allows. `over`: a cut is not in force yet."""
        fenced = []
        self._fences = {key: stamp for key, stamp in self._fences.items() if stamp == fence}
        self._obstacles.old_members = not self.is_site and any(
            record.terms and abilities.SITE not in record.terms.can
            for record in self.having(MemberState.IN, MemberState.UNHEARD)
        )
        self.in_doubt = False
        if self.choice.overlap:
            self.choice.review(
                [
                    r
                    for r in self.records.values()
                    if r.beat and r.described and not self._is_gone(r)
                ]
            )
        if self._suspects.review(self._is_able, now, over=over):
            self.require(Replan.LAYOUT_NOW)
        for record in list(self.records.values()):
            state, heard, gone = record.state, record.beat is not None, self._is_gone(record)
            if heard and not gone and not self._obstacle(record):
                if state is not MemberState.IN:
                    self._come_in(record)
            elif state in (MemberState.IN, MemberState.UNHEARD) and (gone or heard):
                record.state, self._fences[record.key] = MemberState.FENCED, fence
                record.aside = False
                self.unseat(record, fence, now)
                fenced.append(record)
                if self.scenario.on_loss == "hold":
                    self._ask_for_shares(record)
            elif state is MemberState.FENCED and self._is_clear(record, gone):
                self._out.warn(self._why_out(record, gone))
                self._go_out(record)
            elif heard and not gone and record.seat and not record.seat.why:
                self.unseat(record, record.seat.layout, now)  # it was missing, and is back in vain
            if record.state is MemberState.OUT and gone and self._is_of_no_account(record):
                self._drop(record, now)
        if fenced:
            barrier = self._presence.beat(now)
            for record in fenced:
                record.barrier_beat = barrier
        self.cleaner.sweep(now)

    def has_fenced_a_member(self, stamp: Stamp) -> bool:
        """Whether an agent whose seat was withdrawn with this stamp has come back."""
        keys = (key for key, fence in self._fences.items() if fence == stamp)
        return any(
            key in self.records and self.records[key].state is MemberState.IN for key in keys
        )

    def seat(self, record: AgentRecord, seat: Seat, now: float) -> None:
        record.seat, record.seated_at = seat, now
        self._out.retain(topics.agent(record.key, topics.SEAT), seat)

    def unseat(self, record: AgentRecord, layout: Stamp, now: float) -> None:
        """Send the seat of an agent that is no member."""
        why = None if self._is_gone(record) else self._obstacle(record)
        entry, terms = record.entry, record.terms
        has_kinds = isinstance(entry, Agent) and entry.kinds
        needed = abilities.ROWS if has_kinds else abilities.SITE
        if entry and terms and self.is_site and needed not in terms.can:
            entry = Placeholder(id=entry.id, fallback=entry.fallback)  # all that it can read
        elif entry and terms:
            entry = abilities.readable(entry, terms.can)
        reports = self._tracker.reports(record)
        seat = Seat(
            layout=layout, member=False, agent=entry, digest=self._digest, why=why, reports=reports
        )
        self.seat(record, seat, now)

    def _is_able(self, record: AgentRecord) -> bool:
        return record.beat is not None and not self._is_gone(record) and not self._obstacle(record)

    def _asks(self, record: AgentRecord) -> object:
        """What a layout depends on, of all that a beat says."""
        terms, overlap = record.terms, self.choice.overlap
        assert terms is not None
        method = None
        if self.is_site or not terms.plain:
            method = record.fair, record.discrete if overlap else record.stops, record.is_consumer
        rows = record.phases, tuple(record.kinds)
        return terms.can, terms.group, self.is_site or terms.plain, method, rows

    def _lease_of(self, record: AgentRecord) -> float:
        return loss_seconds(max(record.grace, self.scenario.grace))

    def _is_gone(self, record: AgentRecord) -> bool:
        lapsed = self._presence.proven - record.heard > self._lease_of(record)
        return record.left or (lapsed and self.phase is MembershipPhase.RUNNING)

    def _obstacle(self, record: AgentRecord) -> str | None:
        """What keeps a node that is heard from being a member."""
        if record.terms is None:
            return None
        unreachable = UNREACHABLE if record.key in self._suspects.unreachable else None
        return self._obstacles.of(record, record.terms) or unreachable

    def _come_in(self, record: AgentRecord) -> None:
        if record.state is not MemberState.UNHEARD or record.guest:
            self._out.info(f"{record.name} joins")
        self.require(Replan.LAYOUT_NOW if record.state is MemberState.FENCED else Replan.LAYOUT)
        record.state = MemberState.IN

    def _is_clear(self, record: AgentRecord, gone: bool) -> bool:
        if gone:
            return self._presence.echoed >= record.barrier_beat
        terms, fence = record.terms, record.seat
        return terms is not None and fence is not None and terms.idle and terms.seat == fence.layout

    def _go_out(self, record: AgentRecord) -> None:
        holds = self.scenario.on_loss == "hold" and record.expected and not record.left
        if record.reserve(holding=holds) or record.state is not MemberState.OUT:
            self.require(Replan.LAYOUT_NOW)
        record.state = MemberState.OUT
        self._publish_reserved(record)

    def _drop(self, record: AgentRecord, now: float, *, memory: bool = False) -> None:
        del self.records[record.key]
        self.cleaner.add(record.key, now, memory=memory)
        self.require(Replan.LAYOUT)

    def _publish_reserved(self, record: AgentRecord) -> None:
        record.share = record.reserved
        shares = {topics.agent(record.key, topics.SHARE): record.reserved}
        for kind, share in record.sure_kinds.items():
            if kind in self.choice.kinds:
                record.shares[key_of(kind)] = share
                shares[topics.kind_share(record.key, key_of(kind))] = share
        for topic, share in shares.items():
            self._out.add(Publish(topic, encode_number(share), qos=1, retain=True))

    def _ask_for_shares(self, record: AgentRecord) -> None:
        """Some brokers keep them from a wildcard. They come ahead of the barrier."""
        if record.share is None:
            self._out.add(Subscribe(topics.agent(record.key, topics.SHARE)))
        for kind in record.untold_kinds if self.choice.kinds else ():
            self._out.add(Subscribe(topics.kind_share(record.key, key_of(kind))))

    def _learn(self, record: AgentRecord, terms: Terms) -> None:
        """What is to be reserved for it, and where. A node that has no agent yet cannot say."""
        before = record.fallback, record.kinds, record.phases
        if terms.fallback is not None:
            record.fallback = terms.fallback
        knows = terms.limits is not None and (terms.own or abilities.ROWS in terms.can)
        record.take_kinds(terms.kinds or ({} if knows else record.kinds))
        record.own_phases = terms.phases if terms.own else None
        if record.state is MemberState.OUT:
            if before[:2] != (record.fallback, record.kinds) and not record.described:
                self._go_out(record)
            if before[2] != record.phases:
                self.require(Replan.LAYOUT)

    def _is_of_no_account(self, record: AgentRecord) -> bool:
        left = record.left or (record.seems_left and self.scenario.on_loss != "hold")
        left_for_good = record.entry is None and left and record.reserved == 0
        return left_for_good or (not record.expected and record.stuck is None)

    def _why_out(self, record: AgentRecord, gone: bool) -> str:
        if record.left:
            return f"{record.name} has left"
        if not gone:
            return f"{record.name} is kept out: {self._obstacle(record)}"
        return f"{record.name} is " + ("lost" if record.incarnation else "missing: it is not heard")


def _terms_of(key: str, beat: Beat) -> Terms:
    if beat.terms is None or key_of(beat.terms.name) != key:
        raise Dropped("malformed", "it does not name the agent whose topic it is on")
    return beat.terms
