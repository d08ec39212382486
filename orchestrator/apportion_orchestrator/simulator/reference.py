"""The optimum of a small site, by a method that shares nothing with the nodes' own.

Every choice of who runs is tried. What is left is convex, and its limits nest. So from the
innermost group outwards, each group's limits can be turned into limits on its members: no member
takes more than it would with the group at its max, or less than with the group at its min. The
total is one more such group, and then leaves every agent a single share.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.costs import Exponential, Fair, Piecewise, Polynomial, Quadratic

_HAIR = 1e-10
_HALVINGS = 120

_Box = tuple[tuple[float, float], ...]
"""Each agent's least and most, for one choice of who runs."""

_Rank = tuple[int, int]


class SumLimit(NamedTuple):
    """Limits on the sum of the agents at some positions. A group comes after those within it."""

    members: Sequence[int]
    low: float
    high: float


class Optimum(NamedTuple):
    """`limits` are those that can be kept, and the last of them is what is placed of the total."""

    shares: list[float]
    cost: float
    limits: list[SumLimit]


class SmallSite:
    def __init__(self, agents: Sequence[Agent], step: float | None, *, signed: bool = True) -> None:
        """If it is `signed`, fair agents leave 0 in the order of priority, downwards too."""
        self._agents, self._step = agents, step
        # Load goes to the lowest rank first: an agent's first while it is below 0, then its second.
        self._ranks: list[tuple[_Rank, _Rank]] = []
        for agent in agents:
            priority = agent.cost.priority if isinstance(agent.cost, Fair) else 0
            split = signed and isinstance(agent.cost, Fair)
            self._ranks.append(((0, priority) if split else (1, -priority), (1, -priority)))
        self._order = sorted({rank for ranks in self._ranks for rank in ranks})

    def optimum(self, groups: Sequence[SumLimit], total: float) -> Optimum:
        """Groups' minimums are all set aside if with them a max or the total cannot be kept."""
        groups = [group for group in groups if group.members]
        rows = [*groups, SumLimit(range(len(self._agents)), math.inf, total)]
        boxes, limits, broken = self._keepable(rows)
        if broken:
            rows[:-1] = [group._replace(low=-math.inf) for group in groups]
            boxes, limits, _ = self._keepable(rows)
        best: Optimum | None = None
        for box in boxes:
            shares = self._solve(box, limits)
            cost = math.fsum(map(Agent.charge, self._agents, shares))
            if best is None or (self.compare(shares, best.shares), cost) < (0, best.cost):
                best = Optimum(shares, cost, limits)
        assert best is not None
        return best

    def fault_in(
        self,
        shares: Sequence[float],
        groups: Sequence[SumLimit],
        total: float,
        cost: float,
        gap: float | None,
    ) -> str | None:
        """What is wrong with an answer that claims a cost and a gap, or None."""
        best, noise = self.optimum(groups, total), _noise(shares)
        for agent, share in zip(self._agents, shares, strict=True):
            within = any(low - noise <= share <= high + noise for low, high in self._choices(agent))
            if not within or share - self._down(share) > noise:
                return f"{agent.id} cannot take {share}"
        for members, low, high in best.limits:
            if not low - noise <= (load := math.fsum(shares[k] for k in members)) <= high + noise:
                names = [self._agents[k].id for k in members]
                return f"the shares of {names} sum to {load}, not to between {low} and {high}"
        costs = list(map(Agent.charge, self._agents, shares))
        slack = 1e-8 * max(math.fsum(map(abs, costs)), 1e-3)
        if abs(math.fsum(costs) - cost) > slack:
            return f"the cost is {math.fsum(costs)}, not {cost}"
        # With priorities, an answer that is not the best may cost less than the best.
        if (order := self.compare(shares, best.shares)) != 0:
            wrong = order < 0 or gap == 0
        else:
            wrong = cost < best.cost - slack or (gap is not None and cost - gap > best.cost + slack)
        return f"{shares} cost {cost} with a gap of {gap}, against {best[:2]}" if wrong else None

    def is_short(
        self, shares: Sequence[float], groups: Sequence[SumLimit], total: float, *, exact: bool
    ) -> bool:
        """Whether some shares miss a group's limit, or the total."""
        total, noise = self._down(total), _noise(shares)
        rows = [*groups, SumLimit(range(len(shares)), total if exact else -math.inf, total)]
        return any(
            not low - noise <= math.fsum(shares[k] for k in members) <= high + noise
            for members, low, high in rows
        )

    def compare(self, shares: Sequence[float], others: Sequence[float]) -> int:
        """Negative if the first shares serve the priorities better, and 0 if just as well."""
        more = dict.fromkeys(self._order, 0.0)
        for (below, above), share, other in zip(self._ranks, shares, others, strict=True):
            more[below] += min(share, 0.0) - min(other, 0.0)
            more[above] += max(share, 0.0) - max(other, 0.0)
        noise = 10 * _noise(shares)
        return next((-1 if gain > 0 else 1 for gain in more.values() if abs(gain) > noise), 0)

    def _down(self, value: float) -> float:
        if self._step is None or math.isinf(value):
            return value
        return math.floor(value / self._step + 1e-9) * self._step

    def _choices(self, agent: Agent) -> list[tuple[float, float]]:
        low, high = -self._down(-agent.min), self._down(agent.max)
        if agent.can_stop:
            return [(0.0, 0.0), (low, high)] if low <= high else [(0.0, 0.0)]
        return [(min(low, high), high)]

    def _keepable(self, rows: Sequence[SumLimit]) -> tuple[list[_Box], list[SumLimit], bool]:
        """The choices that keep the limits, those limits, and whether a max had to give way.

        A limit that no choice keeps becomes the highest sum within its max, or else the lowest.
        """
        # Beside each choice, its ranges. A group's range takes the place of its members' ones.
        choices = [(box, list(box)) for box in product(*map(self._choices, self._agents))]
        limits, broken = [], False
        for members, low, high in rows:
            high = self._down(high)
            low = min(-self._down(-low), high)
            sums = [
                (math.fsum(own[k][0] for k in members), math.fsum(own[k][1] for k in members))
                for _, own in choices
            ]
            tops = [min(most, high) for least, most in sums if least <= high + _HAIR]
            if not tops:
                low = high = min(least for least, _ in sums)
                broken = True
            elif max(tops) < low:
                low = high = max(tops)
            limits.append(SumLimit(members, low, high))
            kept = []
            for (box, own), (least, most) in zip(choices, sums, strict=True):
                if least <= high + _HAIR and most >= low - _HAIR:
                    for k in members:
                        own[k] = (0.0, 0.0)
                    own[members[0]] = (max(least, low), min(most, high))
                    kept.append((box, own))
            choices = kept
        return [box for box, _ in choices], limits, broken

    def _solve(self, box: _Box, limits: Sequence[SumLimit]) -> list[float]:
        lows, highs = [low for low, _ in box], [high for _, high in box]
        for members, low, high in limits:
            highs = self._fill(members, lows, highs, high)
            lows = self._fill(members, lows, highs, low, others=lows)
        return highs

    def _fill(
        self,
        members: Sequence[int],
        lows: list[float],
        highs: list[float],
        load: float,
        others: list[float] | None = None,
    ) -> list[float]:
        """The best shares of the members that come nearest to a load. The rest keep `others`."""
        shares, own = list(others or highs), {k: lows[k] for k in members}
        for rank in self._order:
            if math.fsum(own.values()) >= load:
                break
            tops = dict(own)
            for k in members:
                if rank in self._ranks[k]:
                    whole = rank == self._ranks[k][1]
                    tops[k] = highs[k] if whole else min(max(lows[k], 0.0), highs[k])
            if math.fsum(tops.values()) > load + _HAIR:
                own = self._at_one_price(own, tops, load)
                break
            own = tops
        for k, share in own.items():
            shares[k] = share
        return shares

    def _at_one_price(
        self, below: dict[int, float], above: dict[int, float], load: float
    ) -> dict[int, float]:
        """Halve the prices between two sets of shares. Those who then still tie fill up in turn."""
        free = [k for k in below if below[k] < above[k]]
        cheap = min(self._agents[k].marginal(below[k]) for k in free) - 1
        dear = max(self._agents[k].marginal(above[k]) for k in free) + 1
        for _ in range(_HALVINGS):
            price = (cheap + dear) / 2
            if len(free) < 2 or dear - cheap <= 1e-13 * abs(price):
                break
            shares = below | {k: self._answer(k, price, below[k], above[k]) for k in free}
            if math.fsum(shares.values()) < load:
                cheap, below = price, shares
            else:
                dear, above = price, shares
            free = [k for k in free if below[k] < above[k]]
        shares = dict(below)
        for k in free:
            rest = math.fsum(share for other, share in shares.items() if other != k)
            shares[k] = min(max(load - rest, below[k]), above[k])
        return shares

    def _answer(self, position: int, price: float, low: float, high: float) -> float:
        """The share at which an agent's cost, less the price of that share, is least."""
        agent, step = self._agents[position], self._step
        share = min(max(_share_at(agent, price, low, high), low), high)
        if step is not None:
            share = self._down(share)
            share += step * (agent.value(share + step) - agent.value(share) < price * step)
        return min(max(share, low), high)


def _noise(shares: Sequence[float]) -> float:
    return 1e-9 * max(math.fsum(map(abs, shares)), 1.0)


def _share_at(agent: Agent, price: float, low: float, high: float) -> float:
    """Where the marginal cost meets a price. It may lie outside `low` to `high`."""
    match agent.cost:
        case Fair(weight=weight):
            return price * weight
        case Polynomial(c2=c2, c1=c1):
            return (price - c1) / (2 * c2) if c2 else high if price > c1 else low
        case Quadratic(a=a, b=b):
            return agent.min + (price - b) / a if a else high if price > b else low
        case Exponential(a=a):
            width = agent.max - agent.min
            if a == 0 or price <= 0:
                return high if price > 0 else low
            return agent.min + width * math.log(price * width / a)
        case Piecewise(points=points):
            for k, ((x0, y0), (x1, y1)) in enumerate(pairwise(points)):
                if y1 - y0 >= price * (x1 - x0):
                    return x0 if k else low
            return high
    while high - low > 1e-13 * max(-low, high, 1.0):
        middle = (low + high) / 2
        low, high = (middle, high) if agent.marginal(middle) < price else (low, middle)
    return high
