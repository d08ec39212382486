"""Writes plans: the seats and the roster when members change, and the plan itself every time."""

import math

from apportion.machine import Outbox
from apportion.scenario import Scenario
from apportion.wire import topics
from apportion.wire.codec import Stamp
from apportion.wire.control import Plan, Roster, Seat
from apportion_orchestrator.layout import lay_out, seed_replicator
from apportion_orchestrator.membership import Membership, Record
from apportion_orchestrator.monitor import Monitor

RESEND_SECONDS = 3.0


class Planner:
    def __init__(
        self, scenario: Scenario, digest: str, membership: Membership, monitor: Monitor, out: Outbox
    ) -> None:
        self.plan: Plan | None = None
        self.issued_at = -math.inf
        self._scenario, self._digest = scenario, digest
        self._membership, self._monitor, self._out = membership, monitor, out
        self._seats: dict[str, Seat] = {}
        self._radius = 0
        self._resent_at = -math.inf

    def issue(self, stamp: Stamp, total: float, now: float) -> None:
        membership, scenario = self._membership, self._scenario
        members = list(membership.having("in"))
        if self.plan is None or membership.changed:
            layout = stamp
            self._lay_out(members, layout)
        else:
            layout = self.plan.layout
        membership.changed = membership.urgent = False
        to_split = total - math.fsum(record.reserved for record in membership.having("out"))
        self.plan = Plan(
            stamp=stamp,
            layout=layout,
            total=total,
            to_split=to_split,
            unit=scenario.unit,
            members=len(members),
            radius=self._radius,
            start=seed_replicator([record.seed for record in members], to_split),
            replicator=scenario.replicator,
            consensus=scenario.consensus,
            on_loss=scenario.on_loss,
            grace=scenario.grace,
        )
        self.issued_at = now
        self._out.retain(topics.PLAN, self.plan)
        self._monitor.take_plan(self.plan)

    def remind(self, record: Record, now: float) -> None:
        """Send the plan again to a member whose beat shows that it never arrived."""
        plan, terms, seat = self.plan, record.terms, self._seats.get(record.key)
        if not (plan and terms and seat) or self._membership.changed or record.standing != "in":
            return
        if now > self.issued_at + RESEND_SECONDS:
            if terms.seat != plan.layout:
                self._out.retain(topics.agent(record.key, topics.SEAT), seat)
            if terms.plan != plan.stamp and now > self._resent_at + RESEND_SECONDS:
                self._resent_at = now
                self._out.retain(topics.PLAN, plan)

    def _lay_out(self, members: list[Record], stamp: Stamp) -> None:
        membership = self._membership
        present = [record.standing == "in" for record in membership.records.values()]
        layout = lay_out(self._scenario, present)
        self._radius, self._seats = layout.radius, {}
        for place, record in enumerate(members):
            parent = layout.parents[place]
            self._seats[record.key] = seat = Seat(
                layout=stamp,
                member=True,
                incarnation=record.incarnation,
                neighbours=[members[other].key for other in layout.neighbours[place]],
                parent=None if parent is None else members[parent].key,
                children=[members[child].key for child in layout.children[place]],
                agent=record.entry,
                digest=self._digest,
            )
            self._out.retain(topics.agent(record.key, topics.SEAT), seat)
        for record in membership.having("out"):
            membership.publish_seat(record, stamp)
        roster = Roster(
            layout=stamp,
            members=[record.name for record in members],
            missing={
                r.name: r.reserved for r in membership.having("out") if r.expected or r.reserved
            },
            links=layout.links,
            repairs=layout.repairs,
            root=layout.root,
        )
        self._out.retain(topics.ROSTER, roster)
        self._monitor.take_roster(roster)
        self._monitor.forget_others()
        if layout.repairs:
            pairs = [f"{members[i].name} to {members[j].name}" for i, j in layout.repairs]
            more = f" and {len(pairs) - 5} more" if len(pairs) > 5 else ""
            self._out.warn(f"a loss splits the graph: linking {', '.join(pairs[:5])}{more}")
