"""When the next plan may be issued, and with which stamp.

A new total or a new member waits until the last plan has brought everybody a share, and whatever
came meanwhile goes into one plan. So a burst ends on its last value, and a stream starves nobody.
A loss does not wait, because the last plan can no longer finish.
"""

import math
from enum import Enum, auto

from apportion.protocol.presence import Presence
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Plan, Terms
from apportion_orchestrator.control.epochs import Epochs
from apportion_orchestrator.control.forerunner import Forerunner
from apportion_orchestrator.control.leadership import Holders, Leadership
from apportion_orchestrator.control.live_changes import LiveChanges
from apportion_orchestrator.control.membership import Membership, Replan, loss_seconds
from apportion_orchestrator.control.monitor import Monitor

# How long a plan may hold up the next one. It doubles each time that this is not enough.
PATIENCE_SECONDS = 5.0
PATIENCE_SECONDS_PER_MEMBER = 0.02


class PlanState(Enum):
    """The plan in force is CURRENT, or the next one awaits these in turn, and is then DUE."""

    CURRENT = auto()
    AWAITS_LEASES = auto()  # of holders whom we cannot name
    AWAITS_SHARES = auto()  # of the last plan
    AWAITS_AGENTS = auto()  # that are unheard or fenced
    AWAITS_REPLICAS = auto()  # which must know of a layout before it is issued
    DUE = auto()


class Schedule:
    def __init__(
        self,
        holders: Holders,
        forerunner: Forerunner,
        presence: Presence,
        membership: Membership,
        monitor: Monitor,
        live_changes: LiveChanges,
        leadership: Leadership,
    ) -> None:
        self.state = PlanState.AWAITS_AGENTS
        self.epochs: Epochs | None = None
        self.longest_grace = presence.grace  # of the leases that earlier plans may have left
        self._holders, self._presence, self._membership = holders, presence, membership
        self._monitor, self._live_changes, self._leadership = monitor, live_changes, leadership
        self._forerunner = forerunner
        self._revision = 0  # the highest that anybody is known to have used
        self._newest: Stamp | None = None  # the latest plan whose roster we know
        self._live_since, self._issued_at = math.inf, -math.inf
        self._doublings = 0

    @property
    def next_stamp(self) -> Stamp:
        return Stamp(self._revision + 1, self._presence.incarnation)

    @property
    def last_stamp(self) -> Stamp:
        """For a seat that must give way to those of the next plan."""
        return Stamp(self._revision, self._presence.incarnation)

    def restart(self, now: float) -> None:
        self._live_since = now

    def note_revision(self, revision: int) -> None:
        self._revision = max(self._revision, revision)

    def note_plan(self, plan: Plan) -> None:
        """The broker has retained this plan, and so its roster."""
        self.note_revision(plan.stamp.revision)
        self._forerunner.note_plan()
        self._newest = max(self._newest or plan.stamp, plan.stamp)
        self.longest_grace = max(self.longest_grace, plan.grace)

    def note_beat(self, key: str, terms: Terms, grace: float) -> None:
        """A beat may show a seat or a plan of another orchestrator, which ours must outrank."""
        self.note_revision(terms.revision)
        self._forerunner.note_beat(key, terms)
        for stamp in (terms.plan, terms.seat):
            if stamp is not None and stamp.author != self._presence.incarnation:
                self.note_revision(stamp.revision)
                if self._monitor.plan is not None and stamp > self._monitor.plan.layout:
                    self._membership.require(Replan.LAYOUT_NOW)
        if terms.plan is not None and (self._newest is None or terms.plan > self._newest):
            self._holders, self.longest_grace = Holders.UNKNOWN, max(self.longest_grace, grace)

    def advance(self, now: float) -> PlanState:
        """Move on as far as the evidence allows. If a plan is DUE, call `take_stamp`."""
        if self.epochs is not None:
            self.epochs.advance()
        self.state = self._first_wait(now) if self._is_outdated else PlanState.CURRENT
        return self.state

    def take_stamp(self, now: float) -> Stamp:
        """The stamp of the plan that is due, which the caller must issue."""
        if self._membership.replan is not Replan.LAYOUT_NOW and not self._monitor.decided:
            self._doublings += 1
        if self._membership.has_fenced_a_member(self.next_stamp):
            self._revision += 1  # or its node could not tell which of two seats is the later
        stamp = self.next_stamp
        self._revision, self._newest, self._issued_at = stamp.revision, stamp, now
        self.state, self._holders = PlanState.CURRENT, Holders.KNOWN
        return stamp

    @property
    def _is_outdated(self) -> bool:
        plan = self._monitor.plan
        if plan is None or self._membership.replan:
            return True
        return plan.total != self._live_changes.bounds.total or plan.lowered is not None

    def _first_wait(self, now: float) -> PlanState:
        membership, monitor, leadership = self._membership, self._monitor, self._leadership
        waited = self._presence.proven - self._live_since
        unknown = leadership.holders(self._holders) is Holders.UNKNOWN
        leased = unknown and waited <= loss_seconds(self.longest_grace)
        if leased and not self._forerunner.is_accounted_for:
            return PlanState.AWAITS_LEASES
        patience = PATIENCE_SECONDS + PATIENCE_SECONDS_PER_MEMBER * len(monitor.members)
        may_end = monitor.decided or (self.epochs is not None and self.epochs.may_end)
        if membership.replan is Replan.LAYOUT_NOW or may_end:
            self._doublings = 0
        elif now < self._issued_at + patience * 2**self._doublings:
            return PlanState.AWAITS_SHARES
        if not membership.resolved:
            return PlanState.AWAITS_AGENTS
        records, store = membership.records.values(), self._live_changes.store
        if membership.replan >= Replan.LAYOUT and not leadership.may_lay_out(records, store):
            return PlanState.AWAITS_REPLICAS
        return PlanState.DUE
