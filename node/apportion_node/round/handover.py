"""Phase 2: agree on the shares, then on the cheaper allocation, along the spanning tree.

    up     tables: each node adds its own to its children's       } `optimum/branch.py`, which
    down   the cut, which gives each agent its part of W°         } repeats these for a search
           whoever must lower does so now
    up     the tally of both allocations' costs, sent only once the whole subtree has lowered
    down   the verdict; whoever must raise does so now

The protocol is written as one generator, in the order in which it happens. It yields wherever it
has to wait, and `advance` resumes it after every event.

Once a revision has ended, its tables stand, and the next can start from them. For one agent's
change, tables go up only along its path. For a new total they do not go up at all, and the cut is
its own verdict: see `Coordinator.pass_down`.

A limit that falls meanwhile does not wait for any of this, and does not end it. The root reads a
second cut from the tables that it has, and sends it down as a *trim*. That only ever lowers shares,
so it is safe at any moment. The verdict then raises an agent to the lower of its two shares.
"""

import math
from collections.abc import Callable, Sequence

from apportion.model.agent import Agent
from apportion.optimum.commitment.bidder import Bidder
from apportion.optimum.messages import Bids
from apportion.optimum.tree.coordinator import Coordinator, Decision
from apportion.optimum.tree.node import TreeNode, Waits
from apportion.protocol.wire import link
from apportion.protocol.wire.control import Outcome, Plan, Seat
from apportion_node.device.actuator import Actuator
from apportion_node.round.mailbox import Mailbox, expect
from apportion_node.round.replicator import Replicator, floor_of
from apportion_node.round.setup import RoundKind

_ROUNDING = 1e-10


class HandOver:
    def __init__(
        self,
        key: str,
        agent: Agent,
        plan: Plan,
        seat: Seat,
        replicator: Replicator,
        actuator: Actuator,
        send: Callable[[str, link.Step], None],
        *,
        pinned: bool,
        fair: bool,
        kind: RoundKind,
        base: "HandOver | None",
        changed: bool,
    ) -> None:
        """A `pinned` agent is fixed at what its device may hold, and is given no share.

        A short `route` starts from `base`. On a path, this may be the agent that `changed`.
        """
        self.share = 0.0
        self.verdict: link.Verdict | None = None
        self.outcome: Outcome | None = None  # at the root alone
        self.line = Mailbox(seat.neighbours, send, site=plan.site is not None)
        self._cap = _Cap(None if pinned else actuator)
        self.bidder: Bidder
        self.branch: TreeNode[str]
        if base is None or changed:
            self.bidder = Bidder(agent, seat.place, actuator.bound, plan.steps)
        else:
            self.bidder = base.bidder.resumed()
        if base is not None:
            self.branch = base.branch.resumed(
                self.bidder, self.line, plan.limits, self._cap.lower_to
            )
        else:
            self.branch = TreeNode(
                [self.bidder],
                seat.groups,
                seat.shared,
                seat.children,
                self.line,
                plan.limits,
                plan.steps,
                self._cap.lower_to,
                is_root=seat.parent is None,
            )
        self.root = Coordinator(self.branch, plan.members) if seat.parent is None else None
        self._key, self._agent, self._plan, self._seat = key, agent, plan, seat
        self._replicator, self._actuator, self._pinned, self._fair = (
            replicator,
            actuator,
            pinned,
            fair,
        )
        self._before = base.branch.limits.total if base else 0.0
        self._steps = self._run(kind, changed)

    @property
    def final_share(self) -> float:
        return min(self.share, self._cap.share)

    def advance(self) -> None:
        """Raises ValueError where a neighbour breaks the protocol, or the agent's cost fails."""
        next(self._steps, None)

    @property
    def needs_more(self) -> bool:
        """Whether a pass has left this agent where only a further revision can put it right."""
        if self.branch.direction is None:
            return False
        return not self.bidder.sure or not (self._pinned or self._actuator.goal == self.final_share)

    def _run(self, kind: RoundKind, changed: bool) -> Waits[None]:
        parent = self._seat.parent
        decision = yield from self._find_share(kind, changed)
        if (self.branch.direction is not None) != (kind is RoundKind.PASS):
            raise ValueError("the cut is for another kind of revision")
        # A trim before this was by rougher tables. The root trims again if that is still needed.
        self.share, self._cap.share = self.bidder.best, math.inf
        if self.branch.direction == "up" and not self._pinned:
            self._actuator.raise_to(
                self.share
            )  # all are within the last shares, and so within these
        yield from self._lower()

        while not self._replicator.done:
            yield
        tally = self._own_tally()
        estimate = None
        if self._plan.consensus.method == "average" and self._plan.replicator.rounds:
            estimate = yield from self._average(tally.candidate_cost, tally.cost)
        below = yield from self.line.gather(self._seat.children, link.Tally)
        tally = _add_tallies([tally, *below])

        if kind is RoundKind.PASS:  # the tally is for the record, and for the next pass
            if parent is not None:
                self.line.send(parent, tally)
            elif decision is not None:
                self.outcome = judge(tally, decision, self._plan, None)
            self.verdict = link.Verdict(amount=0.0)
            return
        if parent is not None:
            verdict = yield from self._await_verdict(parent, tally)
        else:
            assert decision is not None
            self.outcome = judge(tally, decision, self._plan, estimate)
            if self.outcome.candidate_won:
                yield from self._switch()
            verdict = link.Verdict(amount=tally.amount)
        self._send_down(verdict)
        if not self._pinned:
            self._actuator.raise_to(self.final_share)
        self.verdict = verdict

    def _find_share(self, kind: RoundKind, changed: bool) -> Waits[Decision | None]:
        parent, children, bids = self._seat.parent, self._seat.children, None
        if kind is RoundKind.PATH:
            heard = [] if changed else (yield from self.line.first_of(self._seat.tree))
            if parent not in heard:
                # Bids from a second path come out of turn, and the full route is taken instead.
                senders = [child for child in children if child in heard]
                fresh = yield from self.line.gather(senders, Bids)
                bids = self.branch.rebid(dict(zip(senders, fresh, strict=True)))
        if parent is not None:
            if bids is not None:
                self.line.send(parent, bids)
            yield from self.branch.follow(parent, bidding=kind is RoundKind.FULL)
            return None
        assert self.root is not None
        if kind is RoundKind.PASS:
            return (yield from self.root.pass_down(self._before))
        return (yield from self.root.lead(bids))

    def _await_verdict(self, parent: str, tally: link.Tally) -> Waits[link.Verdict]:
        self.line.send(parent, tally)
        [step] = yield from self.line.gather([parent], object)
        if isinstance(step, link.Switch):
            yield from self._switch()
            self.line.send(parent, link.Ready())
            [step] = yield from self.line.gather([parent], object)
        return expect(step, link.Verdict, parent)

    def _switch(self) -> Waits[None]:
        if not self._agent.min <= self._replicator.candidate <= self._agent.max:
            raise ValueError("the root chose a candidate that breaks our limits")
        self._send_down(link.Switch())
        self.share = self._replicator.candidate
        yield from self._lower()
        yield from self.line.gather(self._seat.children, link.Ready)

    def _lower(self) -> Waits[None]:
        if not self._pinned:
            self._actuator.lower_to(self.share)
        while not self._actuator.is_within(self.share):
            yield

    def _average(self, candidate_cost: float, cost: float) -> Waits[float]:
        """The paper's comparison: x_i += Σ_j (x_j − x_i) / (1 + max(deg_i, deg_j)).

        Returns this node's estimate of how much cheaper W* is in total.
        """
        neighbours = self._seat.neighbours
        for _ in range(self._plan.consensus.rounds if neighbours else 0):
            mine = link.Average(candidate_cost=candidate_cost, cost=cost, degree=len(neighbours))
            for peer in neighbours:
                self.line.send(peer, mine)
            for theirs in (yield from self.line.gather(neighbours, link.Average)):
                weight = 1 / (1 + max(mine.degree, theirs.degree))
                candidate_cost += weight * (theirs.candidate_cost - mine.candidate_cost)
                cost += weight * (theirs.cost - mine.cost)
        return (cost - candidate_cost) * self._plan.members

    def _own_tally(self) -> link.Tally:
        agent, replicator = self._agent, self._replicator
        cost = agent.charge(self.share)
        # With no rounds there is no candidate, and the cost at the start would only give away more.
        replicated = self._plan.replicator.rounds > 0
        return link.Tally(
            cost=cost,
            cost_size=abs(cost),
            amount=self.share - floor_of(agent),
            candidate_cost=agent.value(replicator.candidate) if replicated else cost,
            candidate_sum=replicator.candidate,
            earlier_costs=[agent.value(share) for share in replicator.milestones],
            outside=None if agent.min <= replicator.candidate <= agent.max else self._key,
            diverged=replicator.diverged,
            rounds=replicator.rounds,
            fair=int(self._fair),
        )

    def _send_down(self, step: link.Step) -> None:
        for child in self._seat.children:
            self.line.send(child, step)


class _Cap:
    """What the latest trim leaves the agent."""

    def __init__(self, actuator: Actuator | None) -> None:
        self.share = math.inf
        self._actuator = actuator

    def lower_to(self, share: float) -> None:
        self.share = share
        if self._actuator is not None:
            self._actuator.lower_to(share)


def _add_tallies(tallies: Sequence[link.Tally]) -> link.Tally:
    if len(tallies) == 1:
        return tallies[0]
    return link.Tally(
        cost=math.fsum(t.cost for t in tallies),
        cost_size=math.fsum(t.cost_size for t in tallies),
        amount=math.fsum(t.amount for t in tallies),
        candidate_cost=math.fsum(t.candidate_cost for t in tallies),
        candidate_sum=math.fsum(t.candidate_sum for t in tallies),
        earlier_costs=list(map(math.fsum, zip(*(t.earlier_costs for t in tallies), strict=True))),
        outside=min((t.outside for t in tallies if t.outside), default=None),
        diverged=any(t.diverged for t in tallies),
        rounds=max(t.rounds for t in tallies),
        fair=sum(t.fair for t in tallies),
    )


def judge(tally: link.Tally, decision: Decision, plan: Plan, estimate: float | None) -> Outcome:
    """W* wins only if it keeps the limits, makes the total, and is cheaper beyond rounding.

    Averaging, where the scenario asks for it, must agree. It cannot make a dearer W* win.
    """
    excess = abs(tally.candidate_sum - plan.to_split)
    balanced = excess <= _ROUNDING * max(abs(plan.to_split), abs(tally.amount) * 1e-3)
    plain = decision.plain and plan.site is None
    feasible = plain and plan.replicator.rounds > 0 and balanced and tally.outside is None
    feasible = feasible and not decision.missed
    ceiling = plan.site is not None and plan.site.ceiling
    margin = _ROUNDING * tally.cost_size + 2 * abs(decision.price or 0.0) * excess
    cheaper = tally.cost - tally.candidate_cost > margin
    seems_cheaper = cheaper if estimate is None else estimate > margin
    return Outcome(
        tally=tally,
        price=decision.price,
        short=decision.missed > 0 or (decision.missed < 0 and not ceiling),
        balanced=balanced,
        candidate_won=feasible and cheaper and seems_cheaper,
        misjudged=feasible and cheaper != seems_cheaper,
        gap=decision.gap,
        plain=plain,
        replicated=plan.replicator.rounds > 0,
    )
