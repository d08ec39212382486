"""Writes the seats and the roster: for each new layout, and again when only links have changed."""

import math

from apportion.model.agent import Agent
from apportion.model.phases import PHASES
from apportion.model.scenario import Scenario
from apportion.model.wording import some
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Method, Roster, Seat, SeatLinks
from apportion_orchestrator.control.links.grouping import Chain, shared_depth
from apportion_orchestrator.control.links.layout import lay_out, no_tree
from apportion_orchestrator.control.links.source import KeyArc, MemberGraph
from apportion_orchestrator.control.links.tracker import LinkTracker
from apportion_orchestrator.control.membership import Membership, MembershipPhase, Replan
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import MemberState
from apportion_orchestrator.control.weights import Weights

ROSTER_SECONDS = 0.2  # it is only for those who watch, so links that move are told no more often
INTRODUCE_SECONDS = 1.0  # in which no more nodes have come, and still there is no first plan


class Seating:
    def __init__(
        self,
        scenario: Scenario,
        digest: str,
        membership: Membership,
        monitor: Monitor,
        tracker: LinkTracker,
        out: Outbox,
    ) -> None:
        self.radius = self.longest_route = 0
        self._digest, self._membership, self._monitor = digest, membership, monitor
        self._tracker, self._out = tracker, out
        self._limits = {limit.id: limit.of for limit in scenario.limits}
        self._seated: MemberGraph | None = None  # the graph that the seats tell of
        self._drawn: MemberGraph | None = None  # and the roster
        self._drawn_at = -math.inf
        self._relied_on: set[KeyArc] | None = None  # by negotiations, or None for all links
        self._blank = (0, math.inf)  # how many nodes know nothing of their agents, and since when

    def introduce(self, stamp: Stamp, now: float) -> None:
        """Tell nodes their agents while the first plan must wait, so that they can take changes."""
        membership = self._membership
        blank = [
            r
            for r in membership.having(MemberState.IN)
            if isinstance(r.entry, Agent) and r.terms and not (r.terms.limits or r.seat)
        ]
        if len(blank) != self._blank[0] or membership.phase is MembershipPhase.GATHERING:
            self._blank = (len(blank), now)
        elif now >= self._blank[1] + INTRODUCE_SECONDS:
            for record in blank:
                membership.unseat(record, stamp, now)

    def lay_out(self, stamp: Stamp, method: Method, now: float, *, negotiating: bool) -> None:
        membership, tracker, records = self._membership, self._tracker, self._membership.records
        members, chains = membership.members, tracker.chains(records)
        keys = [record.key for record in members]
        graph = tracker.graph or tracker.source.graph(chains, set(keys))
        assert graph.keys == keys
        reported, lasting = tracker.source.topology.reported, tracker.lasting(graph)
        if method != "tables":  # only tables need a tree that follows the groups
            lasting = lasting._replace(chains=None)
        layout = lay_out(lasting, tree_only=reported) if negotiating else no_tree(len(keys))
        self.radius = layout.radius
        self.longest_route = max(map(len, layout.routes.values()), default=0)
        self._relied_on = {(keys[i], keys[j]) for i, j in layout.arcs} if tracker.graph else None
        seat_links = _seat_links(graph) if tracker.graph else None
        roster, choice = self._roster(stamp, layout.root, chains), membership.choice
        rows = Weights(roster).columns(keys, total=not choice.kinds) if choice.overlap else None
        for place, record in enumerate(members):
            parent, chain = layout.parents[place], chains[record.key]
            neighbours = [keys[other] for other in layout.neighbours[place]]
            links = seat_links[place] if seat_links else None
            seat = Seat(
                layout=stamp,
                member=True,
                incarnation=record.incarnation,
                neighbours=neighbours,
                parent=None if parent is None else keys[parent],
                children=[keys[child] for child in layout.children[place]],
                agent=record.entry,
                digest=self._digest,
                groups=chain,
                shared=0 if parent is None else shared_depth(chain, chains[keys[parent]]),
                place=place,
                links=links,
                routes={
                    keys[other]: tuple(keys[relay] for relay in layout.routes[place, other])
                    for other in layout.neighbours[place]
                    if (place, other) in layout.routes
                },
                names=self._names([*links.hears, *links.heard_by] if links else neighbours),
                reports=tracker.reports(record),
                rows=rows[place] if rows else {},
            )
            membership.seat(record, seat, now)
        for record in membership.having(MemberState.OUT):
            membership.unseat(record, stamp, now)
        self._seated = graph
        self._draw(roster, graph, now)
        if graph.repairs:
            pairs = [f"{members[i].name} to {members[j].name}" for i, j in graph.repairs]
            self._out.warn(f"adding links that the topology lacks: {some(pairs, 5)}")

    def follow_links(self, now: float) -> None:
        """A change that spares the links of the negotiation needs no new one."""
        graph, seated, membership = self._tracker.graph, self._seated, self._membership
        roster, plan = self._monitor.roster, self._monitor.plan
        if graph is None or seated is None or roster is None or plan is None:
            return
        if graph is not seated:
            if self._relied_on is None:
                self._relied_on = seated.key_arcs
            broken = (arc for arc in self._relied_on - graph.key_arcs if set(arc) <= {*graph.keys})
            if plan.epoch is None and any(broken):
                membership.require(Replan.LAYOUT_NOW)
            self._seated = graph
            self._reseat(graph, now)  # the next layout may have to wait
        if membership.replan >= Replan.LAYOUT or graph.keys != list(self._monitor.members):
            return
        news = graph is not self._drawn or roster.unreachable != membership.unreachable
        if news and now >= self._drawn_at + ROSTER_SECONDS:
            self._draw(roster, graph, now)

    def _roster(self, stamp: Stamp, root: int | None, chains: dict[str, Chain]) -> Roster:
        """An agent whose phases are not known may draw on all."""
        membership, records = self._membership, self._membership.records
        groups, absent = membership.nesting.groups, membership.absent
        phased = membership.choice.phased
        return Roster(
            layout=stamp,
            members=[record.name for record in membership.members],
            missing={r.name: r.reserved for r in absent if r.expected or r.reserved},
            links=[],
            repairs=[],
            root=root,
            groups={group.id: group.group for group in groups.values()},
            homes={r.name: groups[chains[key][-1]].id for key, r in records.items() if chains[key]},
            suspects=[record.name for record in absent if record.aside],
            limits=self._limits,
            phases={r.name: r.phases or PHASES for r in records.values()} if phased else None,
            missing_kinds={r.name: r.reserved_kinds for r in absent if r.reserved_kinds},
        )

    def _reseat(self, graph: MemberGraph, now: float) -> None:
        for key, links in zip(graph.keys, _seat_links(graph), strict=True):
            record = self._membership.records[key]
            seat = record.seat
            if (
                seat
                and seat.member
                and (seat.hears, seat.heard_by) != (links.hears, links.heard_by)
            ):
                update = {
                    "links": links.model_copy(update={"edition": seat.edition + 1}),
                    "names": self._names([*links.hears, *links.heard_by]),
                }
                self._membership.seat(record, seat.model_copy(update=update), now)

    def _draw(self, roster: Roster, graph: MemberGraph, now: float) -> None:
        records, arcs = self._membership.records, graph.arcs
        dead = {(a, b) for a, b in self._tracker.dead if a in records and b in records}
        if not self._tracker.source.one_way:  # such a link is used both ways, or not at all
            order = {key: number for number, key in enumerate(records if dead else ())}
            dead = {(a, b) for a, b in dead if (b, a) not in dead or order[a] < order[b]}
        drawn = roster.model_copy(
            update={
                "links": sorted({(i, j) if i < j else (j, i) for i, j in arcs}),
                "repairs": graph.repairs,
                "one_way": sorted((i, j) for i, j in arcs if (j, i) not in arcs),
                "dead_links": [(records[a].name, records[b].name) for a, b in sorted(dead)],
                "unreachable": self._membership.unreachable,
            }
        )
        last, self._drawn, self._drawn_at = self._monitor.roster, graph, now
        for a, b in drawn.dead_links:
            if last is None or (a, b) not in last.dead_links:
                self._out.warn(f"the link from {a} to {b} is dead")
        if drawn != last:
            self._out.retain(topics.ROSTER, drawn)
            self._monitor.take_roster(drawn)

    def _names(self, keys: list[str]) -> dict[str, str]:
        records = self._membership.records
        return {key: records[key].name for key in keys if records[key].name != key}


def _seat_links(graph: MemberGraph) -> list[SeatLinks]:
    seat_links = [SeatLinks(hears=[], heard_by=[]) for _ in graph.keys]
    for i, j in sorted(graph.arcs):
        seat_links[i].heard_by.append(graph.keys[j])
        seat_links[j].hears.append(graph.keys[i])
    return seat_links
