"""Moves devices to new shares along the spanning tree: all lower first, and only then raise.

           the allocator gives each agent its part of W°, and whoever must lower does so now
    up     the tally of both allocations' costs, sent only once the whole subtree has lowered
    down   the verdict; whoever must raise does so now

The protocol is written as one generator, in the order in which it happens. It yields wherever it
has to wait for a neighbour or for the device, and its round resumes it when either has news.

Where all shares move the same way, nobody need wait for another, and there is no verdict. The root
takes that way only once its last revision has ended, so all are within their shares of that one.
Nor does an agent wait whose share the allocator has found to be free.

A limit that falls meanwhile does not wait for any of this, and does not end it. The allocator sends
a *trim* down the tree. That only ever lowers shares, so it is safe at any moment. The verdict then
raises an agent to the lower of its two shares.
"""

import math
from collections.abc import Sequence

from apportion.model.agent import Agent
from apportion.model.constraints import TOTAL_ROW, kind_row
from apportion.model.errors import ProtocolError
from apportion.model.shares import Share, amount_of, used
from apportion.optimum.messages import Decision, Waits
from apportion.protocol.wire import link
from apportion.protocol.wire.control import Outcome, Plan, Seat
from apportion_node.round.allocator import Allocator, Answer
from apportion_node.round.mailbox import Mailbox, expect
from apportion_node.round.replicator import Replicator, floor_of
from apportion_node.round.target import Target

_ROUNDING = 1e-10


class HandOver:
    def __init__(
        self,
        key: str,
        agent: Agent,
        plan: Plan,
        seat: Seat,
        replicator: Replicator,
        mailbox: Mailbox,
        target: Target,
        *,
        fair: bool,
    ) -> None:
        self.answer: Answer | None = None
        self.verdict: link.Verdict | None = None
        self.outcome: Outcome | None = None  # at the root alone
        self._key, self._agent, self._plan, self._seat = key, agent, plan, seat
        self._replicator, self._mailbox, self._target, self._fair = (
            replicator,
            mailbox,
            target,
            fair,
        )

    @property
    def needs_more(self) -> bool:
        """Whether a pass has left this agent where only a further revision can put it right."""
        if self.answer is None or self.answer.direction is None:
            return False
        return not (self.answer.sure and self._target.is_aimed_at)

    def cost_of(self, share: Share) -> float:
        """A fair cost counts once for each phase, as the share does in the total."""
        if kinds := self._agent.kinds:
            return math.fsum(kind.value(amount_of(share, name)) for name, kind in kinds.items())
        phases = self._seat.rows.get(TOTAL_ROW, 1.0) if self._fair else 1.0
        return phases * self._agent.charge(used(share))

    def run(self, allocator: Allocator) -> Waits[None]:
        parent, target = self._seat.parent, self._target
        self.answer = answer = yield from allocator.solve()
        target.set(answer.share)
        allocator.catch_up()
        if answer.direction == "up":
            target.rise()  # all are within the last shares, and so within these
        yield from target.lower()
        if answer.free:
            target.rise()

        while not self._replicator.done:
            yield
        tally = self._own_tally()
        estimate = None
        if self._plan.consensus.method == "average" and self._plan.replicator.rounds:
            estimate = yield from self._average(tally.candidate_cost, tally.cost)
        below = yield from self._mailbox.gather(self._seat.children, link.Tally)
        tally = _add_tallies([tally, *below])

        if answer.direction is not None:  # the tally is for the record, and for the next pass
            if parent is not None:
                self._mailbox.send(parent, tally)
            elif answer.decision is not None:
                self.outcome = judge(tally, answer.decision, self._plan, None)
            self.verdict = link.Verdict(amount=0.0)
            return
        if parent is not None:
            verdict = yield from self._await_verdict(parent, tally)
        else:
            assert answer.decision is not None
            self.outcome = judge(tally, answer.decision, self._plan, estimate)
            if self.outcome.candidate_won:
                yield from self._switch()
            kinds, prices = self._plan.site.kinds if self._plan.site else (), self.outcome.prices
            verdict = link.Verdict(
                amount=tally.amount,
                only_lowers=not answer.decision.converged,
                over=answer.decision.broken or answer.decision.missed > 0,
                prices={kind: prices[kind_row(kind)] for kind in kinds if kind_row(kind) in prices},
            )
        self._send_down(verdict)
        target.only_lowers |= verdict.only_lowers
        target.rise()
        self.verdict = verdict

    def _await_verdict(self, parent: str, tally: link.Tally) -> Waits[link.Verdict]:
        self._mailbox.send(parent, tally)
        [step] = yield from self._mailbox.gather([parent], object)
        if isinstance(step, link.Switch):
            yield from self._switch()
            self._mailbox.send(parent, link.Ready())
            [step] = yield from self._mailbox.gather([parent], object)
        return expect(step, link.Verdict, parent)

    def _switch(self) -> Waits[None]:
        if not self._agent.min <= self._replicator.candidate <= self._agent.max:
            raise ProtocolError("the root chose a candidate that breaks our limits")
        self._send_down(link.Switch())
        self._target.share = self._replicator.candidate
        yield from self._target.lower()
        yield from self._mailbox.gather(self._seat.children, link.Ready)

    def _average(self, candidate_cost: float, cost: float) -> Waits[float]:
        """The paper's comparison: x_i += Σ_j (x_j − x_i) / (1 + max(deg_i, deg_j)).

        Returns this node's estimate of how much cheaper W* is in total.
        """
        neighbours = self._seat.neighbours
        for _ in range(self._plan.consensus.rounds if neighbours else 0):
            mine = link.Average(candidate_cost=candidate_cost, cost=cost, degree=len(neighbours))
            for peer in neighbours:
                self._mailbox.send(peer, mine)
            for theirs in (yield from self._mailbox.gather(neighbours, link.Average)):
                weight = 1 / (1 + max(mine.degree, theirs.degree))
                candidate_cost += weight * (theirs.candidate_cost - mine.candidate_cost)
                cost += weight * (theirs.cost - mine.cost)
        return (cost - candidate_cost) * self._plan.members

    def _own_tally(self) -> link.Tally:
        agent, replicator, share = self._agent, self._replicator, self._target.share
        cost = self.cost_of(share)
        # With no iterations there is no candidate, and the starting cost would give away more.
        replicated = self._plan.replicator.rounds > 0
        return link.Tally(
            cost=cost,
            cost_size=abs(cost),
            amount=used(share) - floor_of(agent),
            candidate_cost=agent.value(replicator.candidate) if replicated else cost,
            candidate_sum=replicator.candidate,
            earlier_costs=[agent.value(share) for share in replicator.milestones],
            outside=None if agent.min <= replicator.candidate <= agent.max else self._key,
            diverged=replicator.diverged,
            rounds=replicator.iterations,
            fair=int(self._fair),
            forgone=self.answer.forgone if self.answer else 0.0,
        )

    def _send_down(self, step: link.Step) -> None:
        for child in self._seat.children:
            self._mailbox.send(child, step)


def _add_tallies(tallies: Sequence[link.Tally]) -> link.Tally:
    if len(tallies) == 1:
        return tallies[0]
    if len({len(tally.earlier_costs) for tally in tallies}) > 1:
        raise ProtocolError("a child has run another replicator than the plan's")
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
        forgone=math.fsum(t.forgone for t in tallies),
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
    forgone = tally.forgone if tally.forgone > _ROUNDING * tally.cost_size else 0.0
    cheaper = tally.cost - tally.candidate_cost > margin
    seems_cheaper = cheaper if estimate is None else estimate > margin
    return Outcome(
        tally=tally,
        price=decision.price,
        short=decision.missed > 0 or (decision.missed < 0 and not ceiling) or bool(decision.unmet),
        balanced=balanced,
        candidate_won=feasible and cheaper and seems_cheaper,
        misjudged=feasible and cheaper != seems_cheaper,
        gap=None if decision.gap is None else decision.gap + forgone,
        plain=plain,
        replicated=plan.replicator.rounds > 0,
        prices=dict(decision.prices or {}),
        unmet=decision.unmet,
        blocking=decision.blocking,
        converged=decision.converged,
    )
