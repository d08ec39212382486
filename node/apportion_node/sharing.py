"""A node's work with its neighbours. Under each plan it either negotiates or trades, never both."""

import math
from collections.abc import Callable

from apportion.model.errors import CostError
from apportion.model.shares import used
from apportion.protocol.machine import Outbox
from apportion.protocol.presence import Presence
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.link import ConsensusMessage, Ping, decode_link
from apportion_node.device.cost_watch import CostWatch
from apportion_node.device.envelope import offer_of
from apportion_node.device.fallback import Upshot
from apportion_node.device.side import DeviceSide
from apportion_node.lease import NodeLease
from apportion_node.neighbourhood import Neighbourhood
from apportion_node.participant import Offer
from apportion_node.plan_cache import PlanCache
from apportion_node.round.manager import RoundManager
from apportion_node.trade.rules import Flow
from apportion_node.trade.trader import Trader


class Sharing:
    """It is the `Participant` of its rounds and its trader."""

    def __init__(
        self,
        key: str,
        is_member: Callable[[], bool],
        presence: Presence,
        lease: NodeLease,
        plans: PlanCache,
        device: DeviceSide,
        flow: Flow | None,
        out: Outbox,
    ) -> None:
        actuator = device.actuator
        self.rounds = RoundManager(key, presence.incarnation, self, actuator, out)
        self.trader = Trader(key, presence.incarnation, self, actuator, out, flow)
        self.neighbourhood = Neighbourhood(key, presence, out)
        self._cost_watch = CostWatch(out)
        self._is_member, self._presence, self._lease, self._plans = (
            is_member,
            presence,
            lease,
            plans,
        )
        self._parameters, self._device = device.parameters, device

    @property
    def deadline(self) -> float:
        return min(self.rounds.deadline, self.trader.deadline, self._cost_watch.deadline)

    @property
    def busy(self) -> bool:
        """Whether it takes part in a negotiation or an epoch."""
        return self.rounds.current is not None or self.trader.offer is not None

    @property
    def concluded(self) -> bool:
        """Whether the share that is held was negotiated or traded, for the agent as it is now."""
        return self.rounds.concluded or self.trader.concluded

    @property
    def price(self) -> float | None:
        if market := self.trader.market:
            return market.price
        return self.rounds.price if self.rounds.current is not None else None

    @property
    def may_negotiate(self) -> bool:
        return self._presence.live and self._is_member()

    @property
    def seated(self) -> tuple[Plan, Seat] | None:
        seated = self._plans.seated
        return seated if seated and self._lease.allow(seated[0]) else None

    @property
    def least(self) -> float:
        return self._parameters.agent.min if self._parameters.agent else math.inf

    def is_heard_by(self, key: str) -> bool:
        seat = self._plans.seat
        return seat is None or seat.links is None or key in seat.links.heard_by

    def offer(self, plan: Plan, seat: Seat) -> Offer:
        agent, fallback = self._parameters.agent, self._parameters.fallback or 0.0
        assert agent is not None  # or the node would have stepped aside
        error = self._cost_watch.error_of(agent)
        return offer_of(
            agent, plan, seat, self._device.actuator, fallback, error, self._device.narrow
        )

    def on_verdict(self) -> None:
        self._parameters.confirm()
        current = self.rounds.current
        if current and current.handover.verdict and current.handover.verdict.over:
            self._device.make_room()
        if answer := self.rounds.decided and self.rounds.decided.handover.answer:
            self._device.turns.take(used(answer.share), answer.notice)

    def on_cost_error(self, error: CostError, now: float) -> None:
        if self._parameters.agent is not None:
            self._cost_watch.fail(self._parameters.agent, error, now)

    def take_up(self, now: float, news: Plan | None) -> None:
        """The trader goes first, so that no gift follows a tally."""
        plan, hears = self._plans.plan, self._parameters.hears
        if plan is not None and (plan.floor is not None or self.trader.offer):
            if (seated := self.seated) and seated[0].epoch:
                self.rounds.abandon()  # so that no verdict follows a stake
            self.trader.meet(self.neighbourhood.partners(self._plans.seat, hears), now)
            self.trader.take_up(now, news)
        self.rounds.take_up(now, news)

    def receive(self, sender: str, payload: bytes, now: float) -> None:
        message = decode_link(payload)
        if message.route:
            self.neighbourhood.relay(message, self._plans.seat)
        elif isinstance(message, ConsensusMessage) and type(message.body) is Ping:
            self.neighbourhood.on_ping(sender, message.plan, now)
        elif not isinstance(message, ConsensusMessage) and message.trade is not None:
            self.trader.receive(sender, message, message.trade, now)
        else:
            self.rounds.receive(message.origin or sender, message, len(payload), now)

    def on_device(self, now: float) -> None:
        self.rounds.on_device(now)
        self.trader.advance(now)

    def tick(self, now: float) -> None:
        self.rounds.tick(now)
        if self._cost_watch.retry(self._parameters.agent, now):
            self.follow(Upshot(outdated=True), now)

    def follow(self, upshot: Upshot, now: float) -> None:
        if upshot.void:
            self.abandon()
        if upshot.outdated:
            self.rounds.outdate()
            self.trader.outdate(now)
        if upshot.urgent:
            self.rounds.hurry(now)
        if upshot.untold:
            self.rounds.repeat()

    def abandon(self) -> None:
        self.rounds.abandon()
        self.trader.abandon()

    def recover(self, now: float) -> None:
        """Our connection is new, and the broker may have kept nothing."""
        self.rounds.recover(now)
        self.trader.repeat()

    def repeat(self) -> None:
        self.rounds.repeat()
        self.trader.repeat()
