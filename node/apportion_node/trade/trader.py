"""Takes a node from one epoch to the next. Nothing here needs a link.

    closed   trades end, and gifts on their way are void; once the device is within its share, the
             node reports its stake
    open     it takes its stake at the plan's level, and trades

The orchestrator opens an epoch only when it has every member's stake, they fit the total, and their
shares at the level sum to it. So that plan is a verdict. It holds only for the very stakes that
were added up: a node stakes once for each plan, and one that has lost its stake asks for a new one.
Within an epoch, the members' shares and the gifts on their way never pass the sum it began with.
"""

import contextlib
import math
from collections.abc import Collection, Iterator

from apportion.model.errors import CostError
from apportion.model.shares import used
from apportion.protocol.machine import Outbox
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, Stamp
from apportion.protocol.wire.control import Plan, Report, Seat
from apportion.protocol.wire.epochs import Epoch, Stake
from apportion.protocol.wire.link import ReplicatorMessage, Trade
from apportion_node.envelope import Pin, Reason
from apportion_node.participant import Offer, Participant
from apportion_node.setpoint import Cause, Output, Setpoint
from apportion_node.trade.market import Market
from apportion_node.trade.rules import Flow


class Trader:
    def __init__(
        self,
        key: str,
        incarnation: str,
        node: Participant,
        output: Output,
        out: Outbox,
        flow: Flow | None,
    ) -> None:
        self.latest: Stamp | None = None  # the last epoch that was taken up
        self.ends: Stamp | None = None  # that one, if this node needs another
        self.offer: Offer | None = None  # while it takes part in one
        self.reported = False
        self.market: Market | None = None
        self._key, self._incarnation, self._flow = key, incarnation, flow
        self._node, self._output, self._out = node, output, out
        self._share = 0.0  # that this plan gives it
        self._pin: Pin | None = None  # that the offer rests on
        self._stake: Stake | None = None  # that was reported for this plan
        self._staked: Offer | None = None  # and what that was made from
        self._basis: tuple[float, float] | None = None  # the total and the mass that shares fit
        self._partners: Collection[str] = ()

    @property
    def deadline(self) -> float:
        market = self.market
        if market is None:
            return math.inf
        return min(market.deadline, math.inf if self.ends else market.stranded_at)

    @property
    def done(self) -> tuple[Stamp, int] | None:
        """The revision whose report stands."""
        stamp = self.offer.plan.stamp if self.offer and self.reported else None
        return stamp and (stamp, stamp.revision)

    @property
    def concluded(self) -> bool:
        """Whether the share that is held is one of an open epoch."""
        trading = self.offer is not None and not self.offer.plan.is_closing
        return trading and self.reported and not self._has_stopped

    def take_up(self, now: float, news: Plan | None = None) -> None:
        """Work on the newest plan that this node has a seat in. A cut in `news` needs no seat."""
        seated = self._node.seated if self._node.may_negotiate else None
        with self._end_on_failure(now):
            if seated and seated[0].epoch is None:
                self._make_way(seated[0])
            elif seated and seated[0].epoch and seated[0].stamp != self.latest:
                self._begin(*seated, seated[0].epoch)
            if plan := news or (seated and seated[0]):
                self._cut(plan)
        self.advance(now)

    def meet(self, partners: Collection[str], now: float) -> None:
        self._partners = partners
        if self.market is not None:
            self.market.meet(partners, now)

    def receive(self, peer: str, message: ReplicatorMessage, trade: Trade, now: float) -> None:
        if self.market is None or message.plan != self.latest:
            raise Dropped("stale")  # a gift of another epoch is void
        with self._end_on_failure(now):
            self.market.receive(peer, message, trade, now)
        self.advance(now)

    def advance(self, now: float) -> None:
        if self.offer is None or self._has_stopped:
            return
        output, closing, pin = self._output, self.offer.plan.is_closing, self._output.pin
        # A doubt that passes only holds a gift up. A stake, though, must be one that can be met.
        minds = self._pin is not None or not self.reported or (pin and pin.is_defiant)
        if pin != self._pin and minds and not (closing and self.reported):
            self._end()
        elif self.market is not None:
            with self._end_on_failure(now):
                self.market.advance(now)
                if now >= self.market.stranded_at:
                    self.ends = self.latest  # trades go on, since the orchestrator may be away
        elif not self.reported and output.is_within(self._share):
            if closing:
                self._stake, self._staked = self._stake_of(self.offer), self.offer
                self._report()
            elif output.at_rest or pin is not None:
                self._report()
                self._open_market(self.offer, now)

    def outdate(self, now: float) -> None:
        """The agent has changed. Only the trades need know of a cost, or as a rule of a max."""
        last = self.offer
        if last is None or last.plan.is_closing or self._has_stopped:
            return  # an epoch is opened only with the agent that was staked
        with self._end_on_failure(now):
            self.offer = offer = self._node.offer(last.plan, last.seat)
            same = (offer.envelope.min, offer.cost_error) == (last.envelope.min, last.cost_error)
            narrowed = offer.envelope.why or last.envelope.why  # a market knows only the agent
            if (
                not same
                or (narrowed and offer.envelope != last.envelope)
                or (last.plan.epoch and last.plan.epoch.short)
            ):
                self._end()
            elif self.market is not None:
                self.market.change(offer.agent, now)
                if (offer.agent.max, offer.envelope.wants) != (last.agent.max, last.envelope.wants):
                    self.repeat()

    def abandon(self) -> None:
        """The device may have been moved behind our back."""
        if self.offer is not None:
            self._end()
        self.offer = self._stake = self._basis = None

    def repeat(self) -> None:
        """The broker may have lost the report."""
        if self.reported:
            self._report()

    def _report(self) -> None:
        if self.offer is None:
            return
        self.reported, (agent, envelope, plan, _, cost_error) = True, self.offer
        reasons = self._pin.reasons if self._pin else ()
        report = Report(
            plan=plan.stamp,
            revision=plan.stamp.revision,
            incarnation=self._incarnation,
            done=True,
            decided=True,
            share=None,  # it moves, so only its topic tells
            min=agent.min,
            max=agent.max,
            marginal=None,
            candidate=None,
            outcome=None,
            messages=0,
            resent=0,
            dropped=self._out.dropped.total(),
            seconds=0.0,
            stuck=Reason.STUCK in reasons,
            overdrawn=Reason.OVERDRAWN in reasons,
            cost_error=cost_error,
            stake=self._stake,
            wants=envelope.wants,
            why=envelope.why,
            until=envelope.until,
        )
        self._out.retain(topics.agent(self._key, topics.REPORT), report)

    @property
    def _has_stopped(self) -> bool:
        return self.ends is not None and self.market is None

    @contextlib.contextmanager
    def _end_on_failure(self, now: float) -> Iterator[None]:
        try:
            yield
        except CostError as error:
            self._node.on_cost_error(error, now)
            self._end()

    def _end(self) -> None:
        self.market, self.ends = None, self.latest

    def _make_way(self, plan: Plan) -> None:
        """For a negotiation, whose tally waits for whatever a gift has begun."""
        if plan.floor is not None and (self.offer is not None or self._basis is None):
            self._basis = (plan.total, plan.to_split - plan.floor)
        self.offer = self.market = self.ends = self._stake = None

    def _begin(self, plan: Plan, seat: Seat, epoch: Epoch) -> None:
        stake = self._stake if epoch.after == self.latest else None
        self.latest, self.ends, self.reported = plan.stamp, None, False
        self.market = self._stake = self.offer = None
        output, pin, staked = self._output, self._pin, self._staked
        if seat.incarnation != self._incarnation or (epoch.open and stake is None):
            self._end()  # another process may have staked in our name
            return
        if stake is not None:
            self._basis = (plan.total, plan.to_split - (plan.floor or 0.0))
            output.lower_to(Setpoint(stake.at(epoch.level), Cause.ROUND))
        # A share that only the broker has told of is left by way of the fallback.
        output.lower_to(Setpoint(math.inf, Cause.ROUND))
        self._cut(plan)
        self.offer, self._pin = self._node.offer(plan, seat), output.pin
        low, high = self.offer.envelope[:2]
        if not epoch.open:
            self._share = min(max(low, low if output.goal is None else used(output.goal)), high)
            output.lower_to(Setpoint(self._share, Cause.ROUND))
            return
        assert stake is not None and staked is not None
        self._share = stake.at(epoch.level)
        if plan.lowered or pin != self._pin or low != staked.envelope.min:
            self._end()
            return
        if pin is None or self._share > used(pin.share):
            output.raise_to(Setpoint(self._share, Cause.ROUND))
        self._node.on_verdict()
        if high != staked.envelope.max and epoch.short:
            self._end()

    def _stake_of(self, offer: Offer) -> Stake:
        """No agent's room counts for more than all that there is to share."""
        (low, high), plan, start = offer.envelope[:2], offer.plan, offer.agent.start
        held = self._share
        fresh = self._output.cause is Cause.FALLBACK
        wanted = min(max(start, held), high) if fresh and start is not None else held
        room = max(plan.to_split - (plan.floor or 0.0), 0.0)
        return Stake(low, held, wanted, min(high, wanted + room))

    def _open_market(self, offer: Offer, now: float) -> None:
        agent, envelope, plan, _, _ = offer
        if envelope.reason is not Reason.OWN or plan.to_split <= (plan.floor or 0.0):
            return
        ids, outputs = (self._key, self._incarnation), (self._output, self._out)
        with self._end_on_failure(now):
            self.market = Market(*ids, agent, plan, self._share, self._flow, *outputs, now)
            self.market.meet(self._partners, now)

    def _cut(self, plan: Plan) -> None:
        """For a lower total, all shrink towards their minimums in one proportion, at once."""
        if self._basis is None or plan.floor is None:
            return
        (total, mass), goal, new = self._basis, self._output.goal, plan.binding.total
        if new >= total or goal is None:
            return
        left = max(mass - (total - new), 0.0)
        self._basis, low = (new, left), self._node.least
        if used(goal) > low and self._output.cause is not Cause.FALLBACK:
            share = low + (used(goal) - low) * left / mass if left else low
            self._output.lower_to(Setpoint(share, Cause.CUT))
            if self.offer is not None and not self.reported:
                self._share = max(min(self._share, share), self.offer.envelope.min)
        if self.offer is not None and not self.offer.plan.is_closing:
            self._end()
