"""Phase 1: replicator dynamics on (w, f) pairs.

Both ends of a link compute the same flow from the same two messages, so the total is conserved.
The rule needs positive amounts, so `w` on a link is the share less the agent's floor: its min
where that is negative, else zero. An agent with nothing to trade sends w = 0, which closes the
link. Limits play no part: the outcome W* is a candidate, never a share to act on.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.errors import ProtocolError
from apportion.protocol.wire.control import Plan

_AGREEMENT = 1e-10  # fitnesses this close, relatively, count as equal
_FIRST_MOVE = 1e-3  # the part of the smaller amount that a link moves to learn the slopes
_MOST_PARTS = 10**15
_MILESTONES = 5


class HalfExchange(NamedTuple):
    """One end's half of an exchange.

    The sender gives at most w / `parts` in it, and knows that fitnesses agree for `calm` links
    around itself.
    """

    w: float
    f: float
    degree: int
    parts: int = 1
    calm: int = 0


def floor_of(agent: Agent) -> float:
    return agent.min if agent.min == agent.max else min(agent.min, 0.0)


@dataclass
class _Link:
    inbox: deque[HalfExchange] = field(default_factory=deque)
    sent: HalfExchange | None = None  # our half of the exchange that is under way
    count: int = 0
    gap: float | None = None
    calm: int = 0
    last: tuple[HalfExchange, HalfExchange] | None = None
    slopes: list[float | None] = field(default_factory=lambda: [None, None])


class Replicator(ABC):
    def __init__(
        self,
        agent: Agent,
        plan: Plan,
        amount: float,
        neighbours: Sequence[str],
        send: Callable[[str, HalfExchange], None],
    ) -> None:
        self.start = floor_of(agent) + amount
        self.iterations = 0
        self.diverged = False
        self._agent, self._plan, self._amount, self._send = agent, plan, amount, send
        self._degree = len(neighbours)
        self._links = {peer: _Link() for peer in neighbours if plan.replicator.rounds}
        self._flows: dict[int, float] = {}

    @property
    def done(self) -> bool:
        return not self._links

    @property
    def candidate(self) -> float:
        return floor_of(self._agent) + self._amount

    @property
    def waiting_for(self) -> list[str]:
        return [peer for peer, link in self._links.items() if link.sent and not link.inbox]

    @property
    def milestones(self) -> list[float]:
        """Shares from the same earlier iterations at all agents. A rising cost shows divergence."""
        return []

    def path(self) -> list[tuple[int, float]]:
        """The share after each iteration, counting the exchanges up to that one on every link."""
        path = [(0, self.start)]
        for number in sorted(self._flows):
            path.append((number, path[-1][1] + self._flows[number]))
        return path

    def receive(self, peer: str, pair: HalfExchange) -> None:
        link = self._links.get(peer)
        if link is None or len(link.inbox) >= 2:
            raise ProtocolError(f"{peer} sent a pair out of turn")
        link.inbox.append(pair)

    @abstractmethod
    def advance(self) -> None:
        """Do every exchange that can be done now."""

    def _offer(self, peer: str, parts: int = 1, calm: int = 0) -> None:
        w = 0.0 if self.diverged else self._amount
        pair = HalfExchange(w, -self._agent.marginal(self.candidate), self._degree, parts, calm)
        self._links[peer].sent = pair
        self._send(peer, pair)

    def _move(self, flow: float, number: int) -> None:
        self._amount = max(self._amount + flow, 0.0)
        self.iterations = max(self.iterations, number)
        stride = 10 ** max(len(str(number)) - 2, 0)  # the path keeps 90 of each decade
        kept = -(-number // stride) * stride
        kept = min(kept, self._plan.replicator.rounds)
        self._flows[kept] = self._flows.get(kept, 0.0) + flow


class Lockstep(Replicator):
    """The paper's rule, on all links at once: w_i += Δt · Σ_j w_i·w_j·(f_i − f_j) / total."""

    _number = 0
    _late: tuple[float, ...] = ()

    @property
    def milestones(self) -> list[float]:
        count = min(_MILESTONES, self._plan.replicator.rounds)
        return [self.start, *self._late, *[self.candidate] * (count - len(self._late))]

    def advance(self) -> None:
        while self._links:
            for peer, link in self._links.items():
                if link.sent is None:
                    self._offer(peer)
            if not all(link.inbox for link in self._links.values()):
                return
            self._step()

    def _step(self) -> None:
        self._number += 1
        if self._number > self._plan.replicator.rounds - _MILESTONES:
            self._late += (self.candidate,)
        flow = 0.0
        for peer, link in list(self._links.items()):
            mine, theirs, link.sent = link.sent, link.inbox.popleft(), None
            assert mine is not None
            trading = mine.w > 0 and theirs.w > 0 and self._plan.start.mass > 0
            if trading:
                flow += mine.w * theirs.w * (mine.f - theirs.f) / self._plan.start.mass
            if not trading or self._number == self._plan.replicator.rounds:
                del self._links[peer]
        flow *= float(self._plan.replicator.step)
        if flow and not 0 < self._amount + flow <= self._plan.start.mass:
            self.diverged = True  # stay at the last sound amount, and close the links
        elif not self.diverged:
            self._move(flow, self._number)


class SelfTuning(Replicator):
    """Each link on its own: move (f_i − f_j) / (h_i·deg_i + h_j·deg_j) from j to i.

    h = |Δf / Δw| comes from the link's last two exchanges. A link ends after `rounds` exchanges,
    or once both ends know that the fitnesses agree across the whole graph.
    """

    def advance(self) -> None:
        while True:
            for peer in [p for p, link in self._links.items() if link.sent and link.inbox]:
                self._exchange(peer)
            ready = [
                peer for peer, link in self._links.items() if not link.sent and self._due(link)
            ]
            if not ready:
                return
            links = self._links.values()
            calm = min(link.calm + 1 if link.gap == 0 else 0 for link in links)
            free = self._amount - sum(k.sent.w / k.sent.parts for k in links if k.sent)
            for peer in ready:
                # Stay above zero even if every open exchange takes its whole part.
                parts = _MOST_PARTS
                if free * _MOST_PARTS > 2 * self._amount:
                    parts = max(self._degree + 1, math.ceil(2 * self._amount / free))
                free -= self._amount / parts
                self._offer(peer, parts, calm)

    def _due(self, link: _Link) -> bool:
        """A link that is ahead waits, but only while it has less left to gain than a slower one."""
        return not any(
            other.count < link.count and (link.gap == 0 or (link.gap or 0) < (other.gap or 0))
            for other in self._links.values()
        )

    def _exchange(self, peer: str) -> None:
        link = self._links[peer]
        mine, theirs, link.sent = link.sent, link.inbox.popleft(), None
        assert mine is not None
        link.count += 1
        trading = mine.w > 0 and theirs.w > 0
        if trading:
            self._move(_flow(link, mine, theirs), link.count)
        settled = min(mine.calm, theirs.calm) > 2 * self._plan.radius
        if not trading or settled or link.count == self._plan.replicator.rounds:
            del self._links[peer]


def _flow(link: _Link, mine: HalfExchange, theirs: HalfExchange) -> float:
    """What comes to us. The other end gets exactly the opposite from the same two pairs."""
    for end, (before, after) in enumerate(zip(link.last or (), (mine, theirs), strict=False)):
        if abs(after.w - before.w) > 1e-9 * after.w:
            link.slopes[end] = abs((after.f - before.f) / (after.w - before.w))
    link.last, link.calm = (mine, theirs), theirs.calm
    link.gap = abs(mine.f - theirs.f)
    if link.gap <= _AGREEMENT * max(abs(mine.f), abs(theirs.f)):
        link.gap = 0.0
        return 0.0
    giver = theirs if mine.f > theirs.f else mine
    size = giver.w / giver.parts
    my_slope, their_slope = link.slopes
    if my_slope is None or their_slope is None:
        size = min(size, _FIRST_MOVE * min(mine.w, theirs.w))
    elif stiffness := my_slope * mine.degree + their_slope * theirs.degree:
        size = min(size, link.gap / stiffness)
    return size if giver is theirs else -size
