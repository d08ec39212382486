"""Writes plans: a new layout when members change, and the plan itself every time."""

import math
from collections.abc import Sequence

from apportion.model.phases import PHASES
from apportion.model.scenario import ReplicatorSettings, Scenario
from apportion.optimum.decimals import tidy
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import abilities, topics
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import (
    GroupLimits,
    Lowered,
    Method,
    Plan,
    SiteLimits,
    Start,
)
from apportion_orchestrator.control.bounds import Rows
from apportion_orchestrator.control.epochs import Epochs
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.leases import LeaseMode
from apportion_orchestrator.control.membership import Membership, Replan
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord, MemberState
from apportion_orchestrator.control.seating import Seating

# Every member reads a lowered total, so a stream of them is thinned for a large cluster.
CUT_SECONDS_PER_MEMBER = 0.001
CUT_AGAIN_SECONDS = 1.0
# The shares do not depend on the replicator. So unless it is asked for, it is not relayed far.
MOST_RELAYS = 12


class Planner:
    def __init__(
        self,
        scenario: Scenario,
        membership: Membership,
        monitor: Monitor,
        leases: LeaseMode,
        seating: Seating,
        epochs: Epochs | None,
        leadership: Leadership,
        out: Outbox,
    ) -> None:
        self.plan: Plan | None = None
        self.earlier: Plan | None = None  # what an earlier orchestrator left in force
        self.cut_at = math.inf  # when to call `cut` again
        self._scenario, self._epochs = scenario, epochs
        self._membership, self._monitor, self._out = membership, monitor, out
        self._leases, self._seating, self._leadership = leases, seating, leadership
        self._uses: tuple[str, ...] = ()
        self._is_site = False
        self._method: Method = "tables"
        self._warm = False  # the replicator has run to its end, and its traces are on the broker
        self._cold: Stamp | None = None  # the latest plan that runs it
        self._last_cut = -math.inf
        self._sent_at = -math.inf  # when the plan was issued, or sent again

    def restart(self, *, warm: bool) -> None:
        """The broker may have kept nothing, so the next negotiation is a first one again.

        A successor's is `warm`: its members have the answer, and it must be quick.
        """
        self._warm, self._cold = warm, None

    def issue(self, stamp: Stamp, total: float, rows: Rows, now: float) -> None:
        membership, scenario, last = self._membership, self._scenario, self.plan
        if last is not None and last.stamp == self._cold and last.members and self._monitor.decided:
            self._warm = True
        members, absent, epochs, epoch = membership.members, membership.absent, self._epochs, None
        phased = membership.choice.phased
        reserved = math.fsum(
            r.reserved * (len(r.phases or PHASES) if phased else 1) for r in absent
        )
        reserved = 0.0 if scenario.total is None else reserved
        to_split = tidy(total - reserved, abs(total)) if reserved else total
        layout = stamp if last is None or membership.replan >= Replan.LAYOUT else last.layout
        if epochs is not None and not (layout == stamp and epochs.is_ripe(total, now)):
            epoch = epochs.next(total, to_split, now, same_layout=layout != stamp)
        if layout == stamp:
            self._lay_out(layout, now, negotiating=epoch is None)
        membership.planned()
        # A scenario that sets the replicator up means it to run, and then it does every time.
        shortcuts = abilities.PASS in self._uses and "replicator" not in scenario.model_fields_set
        only_lowers = any(record.aside for record in absent)
        shortcuts = shortcuts and not only_lowers  # its shares are not those of its tables
        far = self._seating.longest_route > MOST_RELAYS
        # The replicator knows one total, and nothing else.
        beyond = membership.choice.overlap or scenario.total is None
        warm = only_lowers or beyond or (shortcuts and (self._warm or far))
        self._cold = self._cold if warm else stamp
        site = self._site(rows) if self._is_site else None
        follows = warm and last is not None and (last.layout, last.site) == (layout, site)
        if last is not None and scenario.feed is not None and total > last.total:
            follows = follows and not any(map(self._is_off, members))
        seeds = [] if warm else [record.seed for record in members]
        replicator = ReplicatorSettings(rounds=0) if warm else scenario.replicator
        if epochs is not None:  # trades are its first phase
            replicator = ReplicatorSettings(step=replicator.step, rounds=0)
        self.plan = Plan(
            stamp=stamp,
            layout=layout,
            total=total,
            to_split=to_split,
            unit=scenario.unit,
            members=len(members),
            radius=self._seating.radius,
            start=seed_replicator(seeds, to_split),
            replicator=replicator,
            consensus=scenario.consensus,
            on_loss=scenario.on_loss,
            grace=scenario.grace,
            lease=scenario.lease,
            uses=self._uses,
            site=site,
            shortcuts=shortcuts,
            follows=follows and shortcuts and self._monitor.decided,
            redundant=self._leadership.redundant,
            only_lowers=only_lowers,
            traces=scenario.traces,
            floor=epochs.floor if epochs else None,
            epoch=epoch,
        )
        self._sent_at, self.cut_at = now, math.inf
        self._out.retain(topics.PLAN, self.plan)
        self._monitor.take_plan(self.plan)
        if layout == stamp:
            for record in members:
                self._leases.grant(record)

    def cut(self, total: float, rows: Rows, now: float) -> None:
        """Let limits that must wait for their plan bind at once, where they are lower."""
        self.cut_at = math.inf
        plan = self.plan or self.earlier
        if plan is None or abilities.TRIM not in plan.uses:
            return
        total = min(total, plan.binding.total)
        fallen = {
            key: rows[key][1]
            for key, limits in plan.groups.items()
            if key in rows and rows[key][1] < limits.max
        }
        falling = total < plan.binding.total or bool(fallen)
        if not falling and plan.lowered is None:
            return
        pause = CUT_SECONDS_PER_MEMBER * plan.members
        due = self._last_cut + (pause if falling else max(pause, CUT_AGAIN_SECONDS))
        if now < due:
            self.cut_at = due
            return
        if falling:
            lowered = Lowered(
                total=total,
                to_split=tidy(total - (plan.total - plan.to_split), abs(plan.total)),
                groups={**(plan.lowered.groups if plan.lowered else {}), **fallen},
            )
            plan = plan.model_copy(update={"lowered": lowered})
        if self.plan is None:
            self.earlier = plan
        else:
            self.plan = plan
            self._monitor.take_plan(plan)
        self._last_cut, self.cut_at = now, now + CUT_AGAIN_SECONDS
        self._out.retain(topics.PLAN, plan)

    def remind(self, record: AgentRecord, now: float) -> None:
        """Send the seat or the plan again to an agent whose beat shows that it lacks them."""
        plan, terms, seat = self.plan, record.terms, record.seat
        if terms is None or seat is None:
            return
        wait = self._leases.resend_seconds(len(self._membership.records))
        stale = (terms.seat, terms.edition) != (seat.layout, seat.edition)
        if (stale or terms.waiting) and now > record.seated_at + wait:
            self._membership.seat(record, seat, now)
        if (
            plan is None
            or self._membership.replan is Replan.LAYOUT_NOW
            or record.state is not MemberState.IN
        ):
            return
        lacking = terms.plan != plan.stamp or terms.waiting
        if lacking and now > self._sent_at + wait:
            self._sent_at = now
            self._out.retain(topics.PLAN, plan)

    def _is_off(self, record: AgentRecord) -> bool:
        """Whether a higher total may start it.

        One pass would first raise those that run, only for the search to lower them again. A
        meter's raise has waited anyway, so it goes the full way and spares the devices that write.
        """
        report = self._monitor.reports.get(record.key)
        return report is not None and report.can_stop and report.share == 0

    def _site(self, rows: Rows) -> SiteLimits:
        """What is reserved for a missing agent comes off each of its rows."""
        missing, choice = self._membership.absent, self._membership.choice
        reserved = self._monitor.weights.terms(
            {record.key: record.reserved for record in missing},
            [record.reserved_kinds for record in missing],
        )
        return SiteLimits(
            groups={
                key: GroupLimits(low, high, math.fsum(reserved.get(key, ())))
                for key, (low, high) in rows.items()
            },
            resolution=self._scenario.resolution,
            ceiling=self._scenario.total_is == "ceiling",
            deadband=self._scenario.deadband,
            method=self._method,
            overlap=choice.overlap,
            unbounded=self._scenario.total is None,
            kinds=choice.kinds,
        )

    def _lay_out(self, stamp: Stamp, now: float, *, negotiating: bool) -> None:
        members = self._membership.members
        lists = {record.terms.can for record in members if record.terms}
        self._uses = tuple(name for name in abilities.JOINT if all(name in can for can in lists))
        wanted = any(record.terms and not record.terms.plain for record in members)
        self._is_site = self._membership.is_site or (wanted and abilities.SITE in self._uses)
        self._method = self._membership.choice.method(members, self._uses)
        self._seating.lay_out(stamp, self._method, now, negotiating=negotiating)


def seed_replicator(agents: Sequence[tuple[float, float, float | None]], total: float) -> Start:
    """From each member's (min, max, start): amounts that sum to the total, and no better."""
    floors = [low if low == high else min(low, 0.0) for low, high, _ in agents]
    mass = max(total - math.fsum(floors), 0.0)
    starts = [
        None if start is None else max(start - floor, 0.0)
        for (low, high, start), floor in zip(agents, floors, strict=True)
        if low < high
    ]
    given = math.fsum(start for start in starts if start is not None)
    others = starts.count(None)
    if others and given < mass:
        even, scale = (mass - given) / others, 1.0
    else:
        even = mass / len(starts) if others else 0.0
        scale = (mass - even * others) / given if given > 1e-100 else 0.0
    return Start(mass=mass, even=even, scale=scale, warm=others == len(starts))
