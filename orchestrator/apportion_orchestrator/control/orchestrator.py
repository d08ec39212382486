"""The orchestrator, as a state machine. It seeds plans, and computes no allocation.

Each event's handler takes in what has happened, and calls one of three steps:

    a request, or a meter's new bound   ->  _on_limits    plan, or else cut; remember; status
    time to look for silent agents      ->  _on_review    who is in and out; plan; status
    a report, a beat, anything else     ->  _on_progress  the plan that had to wait; status

`Schedule` says whether a plan must wait. A lower limit never does: it is added to the plan in
force as a cut, and binds from then on. docs/safety.md gives the whole argument.
"""

import math
from enum import Enum, auto
from functools import partial

from apportion.model.scenario import Scenario
from apportion.protocol import machine as m
from apportion.protocol.presence import News
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Dropped, decode, decode_number
from apportion.protocol.wire.control import Beat, Plan, Report, Roster
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.assembly import Assembly
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.membership import (
    Replan,
)
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.control.record import MemberState
from apportion_orchestrator.control.reloads import Reloads
from apportion_orchestrator.control.schedule import PlanState

REVIEW_SECONDS_PER_MEMBER = 2e-5
ROUTINE_SECONDS_PER_MEMBER = 3e-4
LINKS_SECONDS = 0.05  # for which news of links is gathered, since it often comes from both ends


class ControlPhase(Enum):
    """CONNECTING  <->  LIVE, and from either to STOPPED."""

    CONNECTING = auto()  # it may learn from what is retained, and decides nothing
    LIVE = auto()
    STOPPED = auto()


class Orchestrator(Assembly):
    def __init__(
        self,
        scenario: Scenario,
        incarnation: str,
        *,
        saved: OrchestratorMemory | None = None,
        disk: bool = False,
        one_off: bool = False,
        leadership: Leadership | None = None,
        meters: Meters | None = None,
    ) -> None:
        """A `one_off` waits for all listed agents before its first plan, and remembers nothing.

        A `Replica` runs one with its own `leadership`, for one term and on one connection.
        `meters` are those of whoever ran before it in this process.
        """
        leadership = leadership or Leadership()
        super().__init__(
            scenario, incarnation, saved, leadership, meters, disk=disk, one_off=one_off
        )
        self.client_id = f"apportion-{incarnation}"
        self._reloads = Reloads(self.out, redundant=leadership.redundant)
        self._phase = ControlPhase.CONNECTING
        self._review_at = math.inf

    @property
    def deadline(self) -> float:
        if not self.presence.live:
            return self.presence.deadline
        live_changes = self._live_changes.deadline
        return min(self.presence.deadline, self._review_at, self._planner.cut_at, live_changes)

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        if self._phase is ControlPhase.STOPPED:
            return []
        if self.presence.lapsed(now):
            self._phase = ControlPhase.CONNECTING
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
                    self._on_progress(now)
            case m.Tick():
                self.presence.tick(now)
                self._live_changes.store.retry()
                self._on_progress(now)
            case m.Saved():
                self._live_changes.store.on_saved(event, now)
                self._on_progress(now)
            case m.Connected():
                self._live_changes.connected()
                self.presence.connected(now)
            case m.Servers(clustered=clustered):
                self._leases.independent = clustered is False
            case m.Expiring(ends):
                self.presence.expiring = ends
            case m.Disconnected():
                self._phase = ControlPhase.CONNECTING
                self.presence.disconnected()
            case m.Reload():
                self._reloads.ask(None)
            case m.Loaded():
                self._reloads.loaded = event
            case m.Leave():
                self.presence.leave()
                self._stop(None)
            case _:
                self._on_progress(now)
        if self._reloads.loaded is not None and self._phase is ControlPhase.LIVE:
            self._reloads.finish(partial(self._on_edit, now=now))
        return self.out.drain()

    def _on_edit(self, scenario: Scenario, now: float) -> None:
        if scenario == self.scenario:
            self.out.info("the scenario has not changed")
            return
        self._reassemble(scenario, now)
        self.out.info("has taken up the edited scenario")
        self._review_at = now
        self._on_limits(now)

    def _stop(self, error: str | None) -> None:
        self._phase = ControlPhase.STOPPED
        self.out.add(m.Stop(error))

    def _on_message(self, message: m.Received, now: float) -> None:
        topic = message.topic
        if topic in self.meters.topics:
            self.meters.receive(message, now)
            self._on_progress(now)
        elif parts := topics.split_agent(topic):
            self._on_agent(*parts, message, now)
        elif not message.payload:
            self._on_progress(now)
        elif parts := topics.split_kind_share(topic):
            share = decode_number(message.payload)
            self.monitor.take_kind_share(*parts, share)
            self.membership.on_kind_share(*parts, share, retained=message.retained)
            self._on_progress(now)
        elif topic in self.presence.subscriptions:
            self._on_news(self.presence.receive(message, now), now)
        elif topic == topics.RELOAD:
            self._reloads.receive(message, now)
        elif topic.endswith("/" + topics.SET):
            self._on_request(message, now)
        elif self._phase is ControlPhase.CONNECTING:
            self._on_retained(message)
        else:  # the rest is our own, coming back
            self._on_progress(now)

    def _on_request(self, message: m.Received, now: float) -> None:
        self._live_changes.inbox.receive(message)
        if self._phase is ControlPhase.LIVE:  # or else `_go_live` will serve it
            self._serve_requests(now)

    def _serve_requests(self, now: float) -> None:
        if self._live_changes.serve(now):
            self._on_limits(now)
        else:
            self._on_progress(now)

    def _on_retained(self, message: m.Received) -> None:
        if message.topic == self._live_changes.store.topic:
            if self._live_changes.store.offer(message):
                self._live_changes.recall()
        elif message.topic == topics.PLAN:
            self._planner.earlier = plan = decode(Plan, message.payload)
            self._schedule.note_plan(plan)
        elif message.topic == topics.ROSTER:
            roster = decode(Roster, message.payload)
            self._forerunner.note_layout(roster.layout, [*roster.members, *roster.suspects])
        else:
            self._leadership.on_retained(message)

    def _on_agent(self, key: str, leaf: str, message: m.Received, now: float) -> None:
        if leaf == topics.DRAW:
            draw = self.monitor.take_draw(key, message.payload)
            if not message.retained:
                self._draws.take(key, draw, now)
            return
        if not message.payload:
            if key not in self.membership.records:
                self.monitor.forget(key)
        elif leaf == topics.REPORT:
            report = decode(Report, message.payload)
            self._schedule.note_revision(report.revision)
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
        self._on_progress(now)

    def _on_beat(self, key: str, beat: Beat, now: float) -> None:
        known = self.membership.records.get(key)
        heard = known.hears if known else None
        record = self.membership.on_beat(key, beat, now)
        assert beat.terms is not None
        if record.hears != heard:
            self._review_at = min(self._review_at, now + LINKS_SECONDS)
        self._roll_call.on_beat(key, beat.terms, now)
        if self._epochs is not None:
            self._epochs.on_beat(record)
        if record.share is None:  # its retained share came before we knew of it
            record.share = self.monitor.shares.get(key)
            record.shares = self.monitor.kind_shares.get(key, {}) | record.shares
        self._schedule.note_beat(key, beat.terms, beat.grace)
        self._leadership.on_beat(record)
        if live := self._phase is ControlPhase.LIVE:
            self._planner.remind(record, now)
        self._leases.on_beat(record, beat, now, live=live)
        if (
            record.state is not MemberState.IN
            or self.membership.in_doubt
            or record.aside
            or record.suspect
            or key in self.monitor.unheard
        ):
            self._review_soon(now)

    def _on_news(self, news: News | None, now: float) -> None:
        if news is News.OUSTED:
            self._stop("another orchestrator is already running this cluster; this one stops")
        elif news is not None:
            self._go_live(now)
        else:  # such as our own beat, whose echo shows who else has been silent meanwhile
            self._review_soon(now, routine=self.membership.resolved)
            self._on_progress(now)

    def _go_live(self, now: float) -> None:
        """The broker may have kept nothing, or a twin's words, so all is asked and said again."""
        membership, leadership = self.membership, self._leadership
        self._phase = ControlPhase.LIVE
        self._draws.restart(now)
        self.meters.listen(self._draws)
        if self._planner.plan is None and (found := self._planner.earlier):
            self.meters.inherit(found, self._live_changes.store.latest.metered, now)
        self._live_changes.store.update(metered=self.meters.heard(now))
        self._live_changes.advance(now)
        self._schedule.restart(now)
        self._roll_call.restart()
        self._publisher.restart(now)
        self.monitor.take_replicated(leadership.replicated)
        self._planner.restart(warm=leadership.replicated is not None)
        self._live_changes.remember(planned=self._planner.plan is not None)
        self._live_changes.store.write(anyway=True)
        membership.restart(self._schedule.longest_grace, now)
        leadership.take_over(membership.records.values(), membership.know)
        self.presence.announce()  # every node answers this with a beat
        self._review_soon(now, routine=membership.resolved)
        self._serve_requests(now)

    def _review_soon(self, now: float, *, routine: bool = False) -> None:
        """A review visits every agent, so a large cluster gathers its news for a moment.

        A `routine` one only looks for silence. Finding that later is safe: a plan comes later.
        Before the first plan all agents come at once, and there is no hurry either.
        """
        routine = routine or self._planner.plan is None
        pause = ROUTINE_SECONDS_PER_MEMBER if routine else REVIEW_SECONDS_PER_MEMBER
        self._review_at = min(self._review_at, now + pause * (len(self.membership.records) - 50))

    def _on_limits(self, now: float) -> None:
        """A request was served, or a meter has moved a bound."""
        if now >= self._review_at:  # so that one plan has both
            self._review(now)
        else:
            self._replan(now)
        self._cut(now)
        self._live_changes.remember(planned=self._planner.plan is not None)
        self._publish(now, refresh=True)

    def _on_review(self, now: float) -> None:
        self._review(now)
        self._cut(now)
        self._publish(now, refresh=True)

    def _on_progress(self, now: float) -> None:
        """Something was heard, or time has passed. A timer that is due goes first."""
        if self._phase is not ControlPhase.LIVE:
            return
        if self._live_changes.advance(now):  # a reading has expired, or a raise has lasted
            self._on_limits(now)
        elif now >= self._review_at:
            self._on_review(now)
        else:
            self._replan(now)
            if now >= self._planner.cut_at:
                self._cut(now)
            self._publish(now, refresh=False)

    def _review(self, now: float) -> None:
        monitor, plan = self.monitor, self.monitor.plan
        over, self._review_at = False, math.inf
        if plan is not None and abilities.FLEET in plan.uses:
            unfinished = monitor.revision if monitor.unfinished else None
            over = unfinished is not None and monitor.is_over(self.total)
            self._roll_call.review(unfinished, now, over=over, pings=plan.epoch is None)
            self._review_at = self._roll_call.deadline
        self.membership.review(self._schedule.next_stamp, now, over=over)
        self._seating.follow_links(now)
        self.meters.review()
        monitor.unheard = self.membership.silent
        if monitor.orphaned or (self._epochs and self._epochs.is_ripe(self.total, now)):
            self.membership.require(Replan.LAYOUT)
        state = self._schedule.advance(now)
        if state is PlanState.DUE:
            self._issue(now)
        elif self._planner.plan is None:
            self._seating.introduce(self._schedule.last_stamp, now)

    def _replan(self, now: float) -> None:
        if self._schedule.advance(now) is PlanState.DUE:
            self._issue(now)

    def _issue(self, now: float) -> None:
        if self._planner.plan is None:
            self.meters.keep_to_what_is_held()
            self._live_changes.advance(now)
        stamp = self._schedule.take_stamp(now)
        self._planner.issue(stamp, self.total, self.bounds.rows, now)
        self._live_changes.remember(planned=True)
        roster, store = self.monitor.roster, self._live_changes.store
        if store.disk and roster is not None and roster.layout == stamp:
            store.note(seated=(stamp, [*roster.members, *roster.suspects]))

    def _cut(self, now: float) -> None:
        self._planner.cut(self.total, self.bounds.rows, now)

    def _publish(self, now: float, *, refresh: bool) -> None:
        """A reply comes last, when its change is stored and shows in the status."""
        outdated = self._schedule.state is not PlanState.CURRENT
        store = self._live_changes.store
        if refresh:
            store.update(metered=self.meters.heard(now))
        store.write()
        unsaved = store.error is not None
        self._publisher.publish(now, outdated=outdated, refresh=refresh, unsaved=unsaved)
        self._live_changes.inbox.send_replies()
