"""One revision at one node: both phases, side by side, over the links to its neighbours."""

import math

from apportion.model.agent import Agent
from apportion.model.costs import Fair
from apportion.model.scenario import ReplicatorSettings
from apportion.protocol.machine import Outbox
from apportion.protocol.wire.control import Plan, Report, Seat, Trace
from apportion.protocol.wire.link import Ask, ConsensusMessage, Hello, LinkMessage
from apportion_node.device.actuator import Actuator
from apportion_node.round.channel import Links
from apportion_node.round.handover import HandOver
from apportion_node.round.replicator import Lockstep, Pair, SelfTuning, floor_of
from apportion_node.round.setup import RevisionId, RoundKind, RoundSetup

# How long to wait for a message before asking for it. A wave through a large cluster takes longer.
PATIENCE_SECONDS = 0.5
PATIENCE_SECONDS_PER_MEMBER = 0.02

_NO_REPLICATOR = ReplicatorSettings(rounds=0)


class Round:
    def __init__(
        self,
        *,
        key: str,
        incarnation: str,
        agent: Agent,
        plan: Plan,
        seat: Seat,
        revision: int,
        setup: RoundSetup,
        base: "Round | None",
        first: bool,
        standing: float | None,
        pin: float | None,
        actuator: Actuator,
        out: Outbox,
        now: float,
    ) -> None:
        """`standing` is the part of the mass that this agent held when it last settled.

        With a `pin`, the agent takes part as one that is fixed there. `base` is the negotiation
        that `way` names, and `first` says that this node begins the revision.
        """
        self.agent, self.plan, self.seat, self.revision = agent, plan, seat, revision
        self.id: RevisionId = (plan.stamp, revision)
        self.setup, self.kind = setup, setup.kind(self.id)
        self._must_greet = self.kind is RoundKind.FULL and revision != plan.stamp.revision
        self.tree, self.pin = seat.tree, pin
        fair = isinstance(agent.cost, Fair)
        if pin is not None:
            agent = agent.fixed_at(plan.steps.up(pin))
        elif agent.is_off(agent.max):
            agent = agent.fixed_at(0.0)
        self._links = links = Links(key, incarnation, self.id, setup, seat.neighbours, out)
        self.channels = links.channels
        self._incarnation, self._out, self._began = incarnation, out, now
        self._first_patience = PATIENCE_SECONDS + PATIENCE_SECONDS_PER_MEMBER * plan.members
        self._patience = self._first_patience
        self._ask_at = now + self._patience
        if setup.warm and plan.replicator.rounds:
            plan = plan.model_copy(update={"replicator": _NO_REPLICATOR})
        rule = SelfTuning if plan.replicator.step == "auto" else Lockstep
        amount = _starting_amount(agent, plan, standing)
        self._replicator = rule(agent, plan, amount, seat.neighbours, links.send_pair)
        self.consensus: HandOver = HandOver(
            key,
            agent,
            plan,
            seat,
            self._replicator,
            actuator,
            links.send_step,
            pinned=pin is not None,
            fair=fair,
            kind=self.kind,
            base=base.consensus if base else None,
            changed=first,
        )

    @property
    def decided(self) -> bool:
        return self.consensus.verdict is not None

    @property
    def standing(self) -> float | None:
        verdict = self.consensus.verdict
        if verdict is None or verdict.amount <= 0 or self.pin is not None:
            return None
        return min((self.consensus.share - floor_of(self.agent)) / verdict.amount, 1.0)

    @property
    def candidate(self) -> float:
        return self._replicator.candidate

    @property
    def deadline(self) -> float:
        return math.inf if self.decided else self._ask_at

    def advance(self) -> None:
        self._replicator.advance()
        self.consensus.advance()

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
        if isinstance(message, ConsensusMessage) and isinstance(message.body, Ask | Hello):
            if isinstance(message.body, Ask):
                self._links.resend(channel)
            return
        for ready in channel.accept(message):
            self._patience = self._first_patience
            self._ask_at = now + self._patience
            if isinstance(ready, ConsensusMessage):
                self.consensus.line.receive(peer, ready.body)
            else:
                pair = Pair(ready.w, ready.f, ready.degree, ready.parts, ready.calm)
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
        share: float | None,
        candidate: tuple[int, float] | None,
        *,
        done: bool,
        decided: bool,
        now: float,
    ) -> Report:
        final = self.consensus.final_share
        running = done and not self.agent.is_off(final)
        return Report(
            plan=self.plan.stamp,
            revision=self.revision,
            incarnation=self._incarnation,
            done=done,
            decided=decided,
            share=share,
            min=self.agent.min,
            max=self.agent.max,
            marginal=self.agent.marginal(final) if running else None,
            candidate=candidate[1] if candidate else None,
            candidate_of=candidate[0] if candidate else None,
            outcome=self.consensus.outcome if done else None,
            messages=self._links.messages,
            resent=self._links.resent,
            dropped=self._out.dropped.total(),
            seconds=now - self._began,
            stuck=self.pin is not None,
            can_stop=self.agent.can_stop,
            bound_by=self.consensus.bidder.by if done and self.pin is None else None,
        )

    def trace(self) -> Trace:
        def at(share: float) -> tuple[float, float, float]:
            return share, -self.agent.marginal(share), self.agent.charge(share)

        return Trace(
            plan=self.plan.stamp,
            revision=self.revision,
            steps=[(number, *at(share)) for number, share in self._replicator.path()],
            final=at(self.consensus.share),
            members=self.plan.members,
        )

    def _ask(self, now: float) -> None:
        self._ask_at = now + self._patience
        for peer in sorted({*self._replicator.waiting_for, *self.consensus.line.waiting_for}):
            self._links.send_step(peer, Ask())


def _starting_amount(agent: Agent, plan: Plan, standing: float | None) -> float:
    """The agent's `start`, else its standing share rescaled, else an even split."""
    start = plan.start
    if agent.min == agent.max:
        return 0.0
    if agent.start is not None:
        amount = max(agent.start - floor_of(agent), 0.0) * start.scale
    elif start.warm and standing is not None:
        amount = standing * start.mass
    else:
        amount = start.even
    return max(amount, 0.0)
