"""One node's trades in one open epoch.

    giver   (w, f), asks for a bid  ->                lowers; then the sum of its gifts  ->
    taker                               (w, f), a bid  ->                     raises; a receipt

A gift is lower-before-raise between two. It is added to the running sum for that neighbour only
once the giver's device is down, and the taker raises by what it has not counted yet. So loss,
copies and reordering can delay load, and never make any. Sums are whole numbers of a quantum that
is the same for all, so rounding makes none either.
"""

import math
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from apportion.model.agent import Agent
from apportion.protocol.machine import Outbox, Publish
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped
from apportion.protocol.wire.control import Plan
from apportion.protocol.wire.link import ReplicatorMessage, Trade
from apportion_node.setpoint import Cause, Output, Setpoint
from apportion_node.trade.rules import Flow, Pair, amount_to_give, amount_to_take, paper_flow

TURN_SECONDS = 0.2
RESEND_SECONDS = 0.05
QUANTA = 2**44  # in all that the minimums leave

# As parts of the mean share. A gift is in nobody's hands while it travels, so it is kept small.
LARGEST_GIFT, SMALLEST_GIFT = 0.015, 1e-4
SMALLEST_FLOW = 1e-8  # an equation is followed closely, and has no largest gift
# Load that cannot be delivered ends the epoch: the largest gift soon, and a smaller one later.
STRANDED_SECONDS, LONGEST_STRANDED_SECONDS = 0.5, 30.0


@dataclass
class _Account:
    """With one neighbour. Gifts go from `promised` through `given` to `received`, in quanta."""

    promised: int = 0
    given: int = 0
    received: int = 0  # by the neighbour, as far as we know
    given_at: float = 0.0
    counted: int = 0  # of its gifts to us
    seq: int = -1  # of its latest message
    theirs: Pair | None = None
    asked_with: Pair | None = None
    asked_at: float = -math.inf
    even: bool = False  # we have nothing to give it, until either of us changes


class Market:
    def __init__(
        self,
        key: str,
        incarnation: str,
        agent: Agent,
        plan: Plan,
        share: float,
        flow: Flow | None,
        output: Output,
        out: Outbox,
        now: float,
    ) -> None:
        """The agent begins with `share`. Raises CostError, as all that follows may."""
        mass = plan.to_split - (plan.floor or 0.0)
        self.messages = 0
        self._key, self._incarnation, self._plan = key, incarnation, plan
        self._agent, self._output, self._out = agent, output, out
        self._start, self._net, self._quantum = share, 0, mass / QUANTA
        mean = mass / max(plan.members, 1)
        self._flow = flow or paper_flow(plan, mass)
        self._largest = LARGEST_GIFT * mean
        self._smallest = (SMALLEST_FLOW if self._flow else SMALLEST_GIFT) * mean
        self._accounts: dict[str, _Account] = {}
        self._partners: Collection[str] = ()
        self._turn_at = now + TURN_SECONDS * zlib.crc32(key.encode()) / 2**32
        self._resend_at = self._excess_since = math.inf
        self._pair = self._measure()

    @property
    def price(self) -> float:
        return -self._pair.f

    @property
    def deadline(self) -> float:
        asking = self._turn_at if any(map(self._is_worth_asking, self._partners)) else math.inf
        return min(asking, self._resend_at)

    @property
    def stranded_at(self) -> float:
        """When load that reaches no device will have waited for long enough."""

        def patience(amount: float) -> float:
            return min(STRANDED_SECONDS * max(self._largest / amount, 1), LONGEST_STRANDED_SECONDS)

        excess = self._held - self._agent.max
        due = self._excess_since + patience(excess) if excess > self._smallest else math.inf
        for peer, account in self._accounts.items():
            if amount := (account.given - account.received) * self._quantum:
                slow = self._plan.grace if peer in self._partners else 0.0
                due = min(due, account.given_at + slow + patience(amount))
        return due

    def meet(self, partners: Collection[str], now: float) -> None:
        """These hear us now, and we hear them."""
        for peer in partners:
            account = self._accounts.setdefault(peer, _Account())
            if account.given > account.received and peer not in self._partners:
                self._resend_at = now
        self._partners = partners

    def change(self, agent: Agent, now: float) -> None:
        """The agent has another max or cost."""
        self._agent = agent
        self._move(0, now)

    def receive(self, peer: str, message: ReplicatorMessage, trade: Trade, now: float) -> None:
        if (account := self._accounts.get(peer)) is None:
            raise Dropped("stale")  # we have not met yet, so it has nothing for us
        if trade.counted > account.given:
            raise Dropped("malformed", "it counts what was never given")
        account.received = max(account.received, trade.counted)
        if trade.given > account.counted:
            gift, account.counted = trade.given - account.counted, trade.given
            self._move(gift, now)
        if message.seq <= account.seq or peer not in self._partners:
            return
        theirs = Pair(message.w, message.f)
        account.even = account.even and theirs == account.theirs
        account.seq, account.theirs = message.seq, theirs
        if trade.asks is not None:
            self._send(peer, bid_for=theirs if trade.asks == "bid" else None)
        elif trade.take is not None and account.asked_with and account.promised == account.received:
            self._give(account, theirs, trade, now)

    def advance(self, now: float) -> None:
        """Hand over the gifts that the device has made room for, and take our turn."""
        for peer, account in self._accounts.items():
            if account.promised > account.given and self._output.is_within(self._held):
                account.given, account.given_at = account.promised, now
                self._resend_at = min(self._resend_at, now + RESEND_SECONDS)
                if peer in self._partners:
                    self._send(peer, "receipt")
        if now >= self._resend_at:
            self._resend(now)
        if now >= self._turn_at and (peers := list(filter(self._is_worth_asking, self._partners))):
            self._turn_at = now + TURN_SECONDS
            # An equation moves load on every link in each step. Our own rule needs only one.
            for peer in peers if self._flow else [self._most_promising(peers, now)]:
                self._accounts[peer].asked_with, self._accounts[peer].asked_at = self._pair, now
                self._send(peer, "bid")

    @property
    def _held(self) -> float:
        """The share that is ours. The device does not get what is beyond the max."""
        return self._start + self._net * self._quantum

    @property
    def _room(self) -> float:
        return max(self._agent.max - self._held, 0.0)

    def _measure(self) -> Pair:
        """The fitness is that of the next load to give, which matters at a cost's corner."""
        agent, held = self._agent, self._held
        below = max(min(held, agent.max) - 2 * self._smallest, agent.min)
        return Pair(max(held - agent.min, 0.0), -agent.marginal(below))

    def _move(self, quanta: int, now: float) -> None:
        self._net += quanta
        setpoint = Setpoint(min(self._held, self._agent.max), Cause.ROUND)
        self._output.lower_to(setpoint)
        if quanta >= 0:
            self._output.raise_to(setpoint)
        beyond = self._held > self._agent.max
        self._excess_since = min(self._excess_since, now) if beyond else math.inf
        self._pair = self._measure()
        for account in self._accounts.values():
            account.even = False

    def _is_worth_asking(self, peer: str) -> bool:
        account = self._accounts[peer]
        idle = account.promised == account.received
        return idle and not account.even and self._pair.w > self._smallest

    def _most_promising(self, peers: list[str], now: float) -> str:
        """The fittest, as far as we know. The longer ago we asked one, the less we know."""

        def promise(peer: str) -> tuple[float, float]:
            account = self._accounts[peer]
            gain = account.theirs.f - self._pair.f if account.theirs else math.inf
            waited = min(now - account.asked_at, 60.0)
            return (max(gain, 0.0) * waited if waited < 2 else math.inf), waited

        return max(peers, key=promise)

    def _give(self, account: _Account, theirs: Pair, bid: Trade, now: float) -> None:
        """Each asking gets one answer, so that a rule takes one step in a turn."""
        agent, held, asked_with = self._agent, self._held, account.asked_with
        account.asked_with = None
        if self._flow is not None:
            amount = self._flow(self._pair, theirs)
        else:
            amount = amount_to_give(agent, held, bid.price, min(bid.take or 0.0, self._pair.w))
        amount = min(max(amount, held - agent.max), bid.room, self._pair.w)
        if not amount > self._smallest:  # a user's rule may give NaN
            account.even = asked_with == self._pair
            return
        quanta = int(amount / self._quantum) - 1  # or rounding might take us below the min
        account.promised += quanta
        self._move(-quanta, now)

    def _resend(self, now: float) -> None:
        self._resend_at = math.inf
        for peer in self._partners:
            account = self._accounts[peer]
            if account.given > account.received:
                age = now - account.given_at
                self._resend_at = min(self._resend_at, now + max(RESEND_SECONDS, age / 2))
                if age >= RESEND_SECONDS / 2:
                    self._send(peer, "receipt")

    def _send(
        self,
        peer: str,
        asks: Literal["bid", "receipt"] | None = None,
        bid_for: Pair | None = None,
    ) -> None:
        account, take, price = self._accounts[peer], None, 0.0
        if bid_for is not None:
            above = self._agent.marginal(min(self._held + 2 * self._smallest, self._agent.max))
            price, most = (above - bid_for.f) / 2, min(self._room, bid_for.w, self._largest)
            cheaper = above < price and self._flow is None
            take = amount_to_take(self._agent, self._held, price, most) if cheaper else 0.0
        message = ReplicatorMessage(
            plan=self._plan.stamp,
            revision=self._plan.stamp.revision,
            sender=self._incarnation,
            receiver=None,
            seq=self.messages,
            ack=0,
            **self._pair._asdict(),
            degree=len(self._partners),
            parts=1,
            calm=0,
            trade=Trade(
                given=account.given,
                counted=account.counted,
                room=self._room,
                asks=asks,
                take=take,
                price=price,
            ),
        )
        self.messages += 1
        self._out.add(Publish(topics.link(self._key, peer), message.encode()))
