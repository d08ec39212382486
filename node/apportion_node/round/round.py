"""One revision at one node: both phases, side by side, over the links to its neighbours."""

import math
from collections.abc import Callable

from apportion.model.agent import Agent
from apportion.model.costs import Fair
from apportion.model.scenario import ReplicatorSettings
from apportion.model.shares import Share, by_kind, used
from apportion.optimum.fair.lots import NO_TURN
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import abilities
from apportion.protocol.wire.control import Method, Plan, Report, Trace
from apportion.protocol.wire.link import Ask, ConsensusMessage, Hello, LinkMessage
from apportion_node.envelope import Reason
from apportion_node.participant import Offer
from apportion_node.round.allocator import Allocator, Task
from apportion_node.round.channel import Links
from apportion_node.round.handover import HandOver
from apportion_node.round.interior import InteriorAllocator
from apportion_node.round.lots import LotAllocator
from apportion_node.round.mailbox import Mailbox
from apportion_node.round.replicator import HalfExchange, Lockstep, SelfTuning, floor_of
from apportion_node.round.setup import RevisionId, RoundKind, RoundSetup
from apportion_node.round.tables import TableAllocator
from apportion_node.round.target import Target
from apportion_node.setpoint import Output

# How long to wait for a message before asking for it. A wave through a large cluster takes longer.
PATIENCE_SECONDS = 0.5
PATIENCE_SECONDS_PER_MEMBER = 0.02
PATIENCE_SECONDS_PER_RELAY = 0.002  # on every level of the tree

_NO_REPLICATOR = ReplicatorSettings(rounds=0)
_ALLOCATORS: dict[Method, type[Allocator]] = {
    "tables": TableAllocator,
    "lots": LotAllocator,
    "interior": InteriorAllocator,
}


class Round:
    def __init__(
        self,
        *,
        key: str,
        incarnation: str,
        offer: Offer,
        revision: int,
        setup: RoundSetup,
        last: "Round | None",
        first: bool,
        is_heard_by: Callable[[str], bool],
        clock: Callable[[], float],
        output: Output,
        out: Outbox,
        now: float,
    ) -> None:
        """`last` is the round that last ended under this layout, and so any that `setup` names.

        `first` says that this node begins the revision.
        """
        agent, envelope, plan, seat, self.cost_error = offer
        self.agent, self.plan, self.seat, self.revision = agent, plan, seat, revision
        self.id: RevisionId = (plan.stamp, revision)
        self.setup, self.kind = setup, setup.kind(self.id)
        self._must_greet = self.kind is RoundKind.FULL and revision != plan.stamp.revision
        self.tree, self.pin = seat.tree, output.pin
        self.envelope, self.decided_at = envelope, now
        self.outgrown = False  # its tables rest on a pin that is gone
        fair, agent = isinstance(agent.cost, Fair), envelope.confine(agent)
        self._links = links = Links(key, incarnation, self.id, setup, seat, is_heard_by, out)
        self.channels = links.channels
        self._incarnation, self._out, self._began = incarnation, out, now
        self._first_patience = PATIENCE_SECONDS + PATIENCE_SECONDS_PER_MEMBER * plan.members
        relays = max(map(len, seat.routes.values()), default=0)
        self._first_patience += PATIENCE_SECONDS_PER_RELAY * relays * plan.radius
        self._patience = self._first_patience
        self._ask_at = now + self._patience
        if setup.warm and plan.replicator.rounds:
            plan = plan.model_copy(update={"replicator": _NO_REPLICATOR})
        rule = SelfTuning if plan.replicator.step == "auto" else Lockstep
        amount = _starting_amount(agent, plan, last.fraction if last else None)
        self._replicator = rule(agent, plan, amount, seat.neighbours, links.send_pair)
        self._mailbox = mailbox = Mailbox(seat.neighbours, links.send_step, plan.site is not None)
        self._target = target = Target(output, plan.steps, only_lowers=plan.only_lowers)
        turn = envelope.turn if agent.can_stop else NO_TURN
        if turn.rotate and plan.method != "lots":
            out.warn_rarely("rotate", "`rotate` waits until all members are fair and upgraded", now)
        if turn.min_on and abilities.ROWS not in plan.uses:
            out.warn_rarely("min_on", "`min_on` waits until all members are upgraded", now)
        held = output.bound
        sure = plan.method == "lots" and output.applied is not None and output.is_within(held)
        task = Task(
            agent, held, plan, seat, mailbox, target.trim, self.kind, first, turn, clock, sure
        )
        alike = last is not None and last.plan.method == plan.method
        self.allocator: Allocator = _ALLOCATORS[plan.method](
            task, last.allocator if last and alike else None
        )
        self.handover = HandOver(
            key, agent, plan, seat, self._replicator, mailbox, target, fair=fair
        )
        # Kept here, since it refers to the hand-over. In a cycle with that, the tables of a round
        # that is overtaken would stay until a full garbage collection.
        self._steps = self.handover.run(self.allocator)

    @property
    def decided(self) -> bool:
        return self.handover.verdict is not None

    @property
    def fraction(self) -> float | None:
        """The part of the mass that this agent holds."""
        verdict = self.handover.verdict
        if verdict is None or verdict.amount <= 0 or self.pin is not None:
            return None
        return min((used(self._target.share) - floor_of(self.agent)) / verdict.amount, 1.0)

    @property
    def candidate(self) -> float:
        return self._replicator.candidate

    @property
    def deadline(self) -> float:
        return math.inf if self.decided else self._ask_at

    @property
    def is_convex(self) -> bool:
        return self.allocator.convex and not self.agent.can_stop

    @property
    def has_passed_pin(self) -> bool:
        return self.pin is not None and self.decided and self._target.outgrows_pin

    def drop_pin(self) -> None:
        self.pin, self.outgrown = None, True

    def advance(self) -> None:
        if not self._replicator.done:
            self._replicator.advance()
        next(self._steps, None)

    def greet(self) -> None:
        """Pass on a revision that no plan announces, and that needs everybody's tables.

        Once is enough. If a hello is lost, we come to wait for that neighbour, and ask it.
        """
        if not self._must_greet:
            return
        self._must_greet = False
        for peer in self.tree:
            if not self.channels[peer].sent and self.channels[peer].peer is None:
                self._links.send_step(peer, Hello())

    def update(self, peer: str, message: LinkMessage) -> None:
        """Tell a neighbour that restarted, and so has lost count, which revision we are in."""
        if self.channels[peer].peer not in (None, message.sender):
            self._links.send_step(peer, Hello())

    def is_between_others(self, peer: str, message: LinkMessage) -> bool:
        """Whether either end of the link has restarted since this revision began."""
        known = self.channels[peer].peer
        return known not in (None, message.sender) or message.receiver not in (
            None,
            self._incarnation,
        )

    def receive(self, peer: str, message: LinkMessage, now: float) -> None:
        channel = self.channels[peer]
        channel.acknowledge(message.ack)
        channel.peer = message.sender
        if isinstance(message, ConsensusMessage) and type(message.body) in (Ask, Hello):
            if type(message.body) is Ask:
                self._links.resend(channel)
            return
        for ready in channel.accept(message):
            self._patience = self._first_patience
            self._ask_at = now + self._patience
            if isinstance(ready, ConsensusMessage):
                self._mailbox.receive(peer, ready.body)
            else:
                pair = HalfExchange(ready.w, ready.f, ready.degree, ready.parts, ready.calm)
                self._replicator.receive(peer, pair)

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            self._patience = min(1.5 * self._patience, 4 * self._first_patience)
            self._ask(now)

    def recover(self, now: float) -> None:
        """After a break in our own connection, anything may have been lost, in either direction."""
        for channel in self.channels.values():
            self._links.resend(channel)
        self._ask(now)

    def report(
        self,
        share: Share | None,
        candidate: tuple[int, float] | None,
        *,
        done: bool,
        decided: bool,
        now: float,
    ) -> Report:
        final, answer = used(self._target.final), self.handover.answer
        reasons = self.pin.reasons if self.pin else ()
        running = done and not self.agent.is_off(final) and self.cost_error is None
        running = running and self.agent.kinds is None  # or it has no one marginal cost
        why, until = self.envelope.why, self.envelope.until
        if done and answer and (notice := answer.notice) and notice.why and self.pin is None:
            start = self.envelope.time + (self.decided_at - self._began) * (notice.why == "turn")
            why, until = notice.why, None if notice.seconds is None else start + notice.seconds
        return Report(
            plan=self.plan.stamp,
            revision=self.revision,
            incarnation=self._incarnation,
            done=done,
            decided=decided,
            share=None if share is None else used(share),
            shares=by_kind(share),
            min=self.agent.min,
            max=self.agent.max,
            marginal=self.agent.marginal(final) if running else None,
            candidate=candidate[1] if candidate else None,
            candidate_of=candidate[0] if candidate else None,
            outcome=self.handover.outcome if done else None,
            messages=self._links.messages,
            resent=self._links.resent,
            dropped=self._out.dropped.total(),
            seconds=now - self._began,
            stuck=Reason.STUCK in reasons,
            overdrawn=Reason.OVERDRAWN in reasons,
            cost_error=self.cost_error,
            can_stop=self.agent.can_stop,
            bound_by=answer.bound_by if answer and done and self.pin is None else None,
            wants=self.envelope.wants,
            why=why,
            until=until,
        )

    def trace(self) -> Trace:
        def at(share: Share) -> tuple[float, float, float]:
            return used(share), -self.agent.marginal(used(share)), self.handover.cost_of(share)

        return Trace(
            plan=self.plan.stamp,
            revision=self.revision,
            steps=[(number, *at(share)) for number, share in self._replicator.path()],
            final=at(self._target.share),
            members=self.plan.members,
        )

    def _ask(self, now: float) -> None:
        self._ask_at = now + self._patience
        for peer in sorted({*self._replicator.waiting_for, *self._mailbox.waiting_for}):
            self._links.send_step(peer, Ask())


def _starting_amount(agent: Agent, plan: Plan, fraction: float | None) -> float:
    """The agent's `start`, else its last share rescaled, else an even split."""
    start = plan.start
    if agent.min == agent.max:
        return 0.0
    if agent.start is not None:
        amount = max(agent.start - floor_of(agent), 0.0) * start.scale
    elif start.warm and fraction is not None:
        amount = fraction * start.mass
    else:
        amount = start.even
    return max(amount, 0.0)
