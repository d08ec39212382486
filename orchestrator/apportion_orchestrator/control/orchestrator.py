"""The orchestrator, as a state machine. It seeds plans, and computes no allocation.

A new total or a new member waits until the last plan has brought everybody a share, and whatever
came meanwhile goes into one plan. So a burst ends on its last value, and a stream starves nobody.
A loss does not wait, because the last plan can no longer finish. Nor does a lower limit: it is
added to the plan in force, and binds from then on. docs/safety.md gives the whole argument.
"""

import math

from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.presence import News, Presence
from apportion.protocol.state_store import digest_of
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, Stamp, decode, decode_number
from apportion.protocol.wire.control import Beat, Plan, Report, Roster, Status
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.links.layout import check_size
from apportion_orchestrator.control.live_changes import FILTERS, LiveChanges
from apportion_orchestrator.control.membership import Membership, Replan, loss_seconds
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.planner import Planner
from apportion_orchestrator.control.record import AgentRecord, MemberState
from apportion_orchestrator.control.replication.takeover import Leadership, Takeover
from apportion_orchestrator.control.status import StatusPublisher

BEAT_SECONDS = 0.25
REVIEW_SECONDS_PER_MEMBER = 2e-5
ROUTINE_SECONDS_PER_MEMBER = 3e-4

# How long a plan may hold up the next one. It doubles each time that this is not enough.
PATIENCE_SECONDS = 5.0
PATIENCE_SECONDS_PER_MEMBER = 0.02


def subscriptions_of(scenario: Scenario) -> list[str]:
    """All but the memory's topic."""
    leaves = (topics.BEAT, topics.PRESENCE, topics.REPORT, topics.SHARE)
    return [
        topics.ROSTER,
        topics.PLAN,
        *FILTERS,
        *(topics.agent(topics.ANY, leaf) for leaf in leaves),
        *map(topics.orchestrator, (topics.BEAT, topics.PRESENCE)),
        *([topics.outside(scenario.feed.topic)] if scenario.feed else []),
    ]


class Orchestrator:
    def __init__(
        self,
        scenario: Scenario,
        incarnation: str,
        *,
        saved: OrchestratorMemory | None = None,
        one_off: bool = False,
        leadership: Leadership | None = None,
    ) -> None:
        """A `one_off` waits for all listed agents before its first plan, and remembers nothing.

        One with a `mandate` is run by a `Replica`, for one term and on one connection.
        """
        check_size(scenario, len(scenario.agents))
        self.client_id = f"apportion-{incarnation}"
        self.out = m.Outbox()
        self.monitor = Monitor(tidy=False)
        self.presence = Presence(
            topics.ORCHESTRATOR,
            incarnation,
            self.out,
            scenario.grace,
            longest_interval=BEAT_SECONDS,
        )
        self._scenario, self._digest = scenario, digest_of(scenario)
        self.membership = Membership(scenario, self._digest, self.presence, self.out)
        self.membership.patient = one_off
        self._planner = Planner(scenario, self._digest, self.membership, self.monitor, self.out)
        self._live_changes = LiveChanges(
            scenario,
            self._digest,
            self.membership,
            self.presence,
            self.out,
            saved,
            remember=not one_off,
            leadership=leadership,
        )
        self._meter = meter = self._live_changes.meter
        self.presence.feed = meter.state if meter else None
        self._publisher = StatusPublisher(self.monitor, self.membership, meter, self.out)
        store = self._live_changes.store
        self.subscriptions = [*([] if one_off else [store.topic]), *subscriptions_of(scenario)]
        self._takeover = None
        if leadership is not None:
            self._takeover = Takeover(leadership, scenario, self._digest, self.membership, store)
            self._planner.author = incarnation
        self._revision = 0  # the highest that anybody is known to have used
        self._newest: Stamp | None = None  # the latest plan whose roster we know
        self._live_since = self._review_at = self._lower_at = math.inf
        # Whether some plan may be in force whose members we do not know. Where the broker's word
        # is not taken, that is so at every start.
        self._blind = scenario.lease == "orchestrator" and not one_off
        self._blind_grace = scenario.grace
        self._doublings = 0
        self._stopped = False

    @property
    def will(self) -> m.Publish:
        return self.presence.will

    @property
    def total(self) -> float:
        return self._live_changes.total

    @property
    def memory(self) -> OrchestratorMemory:
        return self._live_changes.store.latest

    @property
    def status(self) -> Status | None:
        return self._publisher.status

    @property
    def deadline(self) -> float:
        if not self.presence.live:
            return self.presence.deadline
        live_changes = self._live_changes.deadline
        return min(self.presence.deadline, self._review_at, self._lower_at, live_changes)

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        if self._stopped:
            return []
        if self.presence.lapsed(now):
            self.out.warn(
                f"no proof of reaching the broker for {self.presence.grace:g} s: "
                "requests that were not answered may be lost"
            )
        match event:
            case m.Received() if self.presence.attached:
                try:
                    self._on_message(event, now)
                except Dropped as dropped:
                    self.out.drop(event.topic, dropped, now)
            case m.Tick():
                self.presence.tick(now)
            case m.Connected():
                self._live_changes.connected()
                self.presence.connected(now)
            case m.Disconnected():
                self.presence.disconnected()
            case m.Leave():
                self.presence.leave()
                self._stop(None)
        if self.presence.live and not self._stopped:
            self._proceed(now)
        return self.out.drain()

    def _stop(self, error: str | None) -> None:
        self._stopped = True
        self.out.add(m.Stop(error))

    def _on_message(self, message: m.Received, now: float) -> None:
        topic, payload = message.topic, message.payload
        if self._meter is not None and topic == self._meter.topic:
            self._meter.receive(message, now)
        elif parts := topics.split_agent(topic):
            self._on_agent(*parts, message, now)
        elif not payload:
            return
        elif topic in self.presence.subscriptions:
            self._on_news(self.presence.receive(message, now), now)
        elif topic.endswith("/" + topics.SET):
            self._live_changes.inbox.receive(message)
        elif self.presence.live:
            return  # the rest is our own, coming back
        elif topic == self._live_changes.store.topic:
            if self._live_changes.store.offer(message):
                self._live_changes.recall()
        elif topic == topics.PLAN:
            self._planner.inherited = plan = decode(Plan, payload)
            self._revision = max(self._revision, plan.stamp.revision)
            self._newest = max(self._newest or plan.stamp, plan.stamp)
            self._blind_grace = max(self._blind_grace, plan.grace)
        elif topic == topics.STATUS:  # only a replica hands it on
            self._publisher.inherited = decode(Status, payload)
        elif topic == topics.ROSTER:
            for name in decode(Roster, payload).members:
                self.membership.know(name)

    def _on_agent(self, key: str, leaf: str, message: m.Received, now: float) -> None:
        if not message.payload:
            if key not in self.membership.records:
                self.monitor.forget(key)
        elif leaf == topics.REPORT:
            report = decode(Report, message.payload)
            self._revision = max(self._revision, report.revision)
            self.monitor.take_report(key, report)
        elif leaf == topics.SHARE:
            self.monitor.shares[key] = share = decode_number(message.payload)
            self.membership.on_share(key, share, retained=message.retained)
        elif leaf == topics.PRESENCE:
            presence = decode(Beat, message.payload)
            self.membership.on_presence(key, presence, now, retained=message.retained)
            self.monitor.take_presence(key, presence)
            if presence.state == "left":
                self._review_soon(now)
        elif not message.retained:
            self.membership.cleaner.spare(key)
            if (beat := decode(Beat, message.payload)).state == "online":
                self._on_beat(key, beat, now)

    def _on_beat(self, key: str, beat: Beat, now: float) -> None:
        record = self.membership.on_beat(key, beat, now)
        terms = record.terms
        assert terms is not None
        if record.share is None:  # its retained share came before we knew of it
            record.share = self.monitor.shares.get(key)
        self._revision = max(self._revision, terms.revision)
        for stamp in (terms.plan, terms.seat):
            if stamp is not None and stamp.author != self.presence.incarnation:
                self._revision = max(self._revision, stamp.revision)
                if self._planner.plan is not None and stamp > self._planner.plan.layout:
                    self.membership.require(Replan.LAYOUT_NOW)
        if terms.plan is not None and (self._newest is None or terms.plan > self._newest):
            self._blind, self._blind_grace = True, max(self._blind_grace, beat.grace)
        if self._takeover is not None:
            self._takeover.on_beat(record, self.presence.incarnation)
        if self.presence.live:
            self._planner.remind(record, now)
        if self._scenario.lease == "orchestrator":
            self._answer(record, beat, now)
        elif key not in self.monitor.presences:  # some brokers hold back what is retained
            self.monitor.take_presence(key, beat)
        if record.state is not MemberState.IN or key in self.monitor.unheard:
            self._review_soon(now)

    def _answer(self, record: AgentRecord, beat: Beat, now: float) -> None:
        """Any presence or report may have been lost, so the beat has the last word on both."""
        assert beat.terms is not None
        monitor, done = self.monitor, beat.terms.done
        monitor.take_presence(record.key, beat)
        report = monitor.reports.get(record.key)
        confirmed = (report.plan, report.revision) if report and report.done else None
        if report and confirmed and confirmed != done:
            monitor.take_report(record.key, report.model_copy(update={"done": False}))
        lacking = done not in (None, confirmed)
        if self._takeover is not None:
            # A deposed orchestrator's late word may have replaced a member's share on its topic.
            share = monitor.shares.get(record.key)
            lacking |= done is not None and report is not None and share != report.share
            lacking |= self._takeover.needs_refresh(record, now)
            lacking &= self._planner.plan is not None  # or the broker may still be recovering
        if self.presence.live:
            self._planner.grant(record, report=lacking)

    def _on_news(self, news: News | None, now: float) -> None:
        if news is News.OUSTED:
            self._stop("another orchestrator is already running this cluster; this one stops")
            return
        if news is not None:
            self._live_since = now
            self._publisher.restart(now)
            last = self._publisher.inherited
            self.monitor.take_replicated(last.replicator if last else None)
            self._planner.restart(warm=last is not None and last.replicator is not None)
            self._live_changes.remember(planned=self._planner.plan is not None)
            self._live_changes.store.write(anyway=True)
            for record in self.membership.records.values():
                record.grace = max(record.grace, self._blind_grace)
            self.membership.restart(now)
            if self._takeover is not None:
                self._takeover.take_over()
            self.presence.announce()  # every node answers this with a beat
        self._review_soon(now, routine=self.membership.resolved)

    def _review_soon(self, now: float, *, routine: bool = False) -> None:
        """A review visits every agent, so a large cluster gathers its news for a moment.

        A `routine` one only looks for silence. Finding that later is safe: a plan comes later.
        Before the first plan all agents come at once, and there is no hurry either.
        """
        routine = routine or self._planner.plan is None
        pause = ROUTINE_SECONDS_PER_MEMBER if routine else REVIEW_SECONDS_PER_MEMBER
        self._review_at = min(self._review_at, now + pause * (len(self.membership.records) - 50))

    def _proceed(self, now: float) -> None:
        live_changes, planner = self._live_changes, self._planner
        asked = live_changes.serve(now)
        reviewing = now >= self._review_at
        if reviewing:
            self._review_at = math.inf
            self.membership.review(self._next_stamp, now)
            self.monitor.unheard = self.membership.silent
            if self.monitor.orphaned:
                self.membership.require(Replan.LAYOUT)
        issuing = self._outdated and self._may_plan(now)
        if (takeover := self._takeover) is not None:
            issuing = issuing and (not self.membership.replan or takeover.may_lay_out())
            if issuing and self.monitor.decided:
                takeover.note_progress(now)
            if reviewing:
                planner.gather = takeover.meeting_place(self.monitor, now)
        if issuing:
            if self.membership.replan is not Replan.LAYOUT_NOW and not self.monitor.decided:
                self._doublings += 1
            if self.membership.has_fenced_a_member(self._next_stamp):
                self._revision += 1  # or its node could not tell which of two seats is the later
            stamp = self._next_stamp
            self._revision, self._newest = stamp.revision, stamp
            self._blind = self.membership.patient = False
            planner.issue(stamp, self.total, live_changes.groups, now)
            live_changes.groups_changed = False
        if asked or issuing or reviewing or now >= self._lower_at:
            self._lower_at = planner.lower(self.total, live_changes.groups, now)
        if issuing or asked:
            live_changes.remember(planned=planner.plan is not None)
        live_changes.store.write()
        self._publisher.publish(
            self.total, now, outdated=self._outdated, refresh=reviewing or asked
        )
        live_changes.inbox.send_replies()  # after the status, which shows the change

    @property
    def _next_stamp(self) -> Stamp:
        return Stamp(self._revision + 1, self.presence.incarnation)

    @property
    def _outdated(self) -> bool:
        plan = self._planner.plan
        if plan is None or self.membership.replan or self._live_changes.groups_changed:
            return True
        return plan.total != self.total or plan.lowered is not None

    def _may_plan(self, now: float) -> bool:
        waited = self.presence.proven - self._live_since
        takeover = self._takeover
        blind = bool(takeover.unproven) if takeover and takeover.informed else self._blind
        if blind and waited <= loss_seconds(self._blind_grace):
            return False
        if self.membership.replan is Replan.LAYOUT_NOW or self.monitor.decided:
            self._doublings = 0
            return self.membership.resolved
        patience = PATIENCE_SECONDS + PATIENCE_SECONDS_PER_MEMBER * len(self.monitor.members)
        if now < self._planner.issued_at + patience * 2**self._doublings:
            return False
        return self.membership.resolved
