"""The deadband: each unit that an agent moves from what it holds costs half of it.

So load passes from one agent to another only where that saves more than the deadband per unit.
"""

from itertools import pairwise

from apportion.model.agent import Agent
from apportion.model.costs import Custom, Exponential, Segment
from apportion.optimum.curves.supply import Point, Supply


class _Banded:
    """Stands in for a cost. It counts from 0, so that an agent which is off still costs nothing."""

    def __init__(self, agent: Agent, held: float, deadband: float) -> None:
        self._agent, self._held, self._half = agent, held, deadband / 2

    def value(self, w: float, *_: float) -> float:
        return self._agent.value(w) + self._half * (abs(w - self._held) - abs(self._held))

    def marginal(self, w: float, *_: float) -> float:
        rising = w > self._held or self._held == w < self._agent.max
        return self._agent.marginal(w) + (self._half if rising else -self._half)

    def segments(self, low: float, high: float) -> list[Segment]:
        table, bend = Supply(self._agent, low).table, min(max(self._held, low), high) - low
        segments = []
        for start, end, shift in ((0.0, bend, -self._half), (bend, high - low, self._half)):
            rows = table.between(start, end) if start < end else []
            for (first, before, _), (last, after, _) in pairwise(rows):
                segments += [Segment(first + shift, last + shift, after - before)] * (
                    after > before
                )
        return segments


def banded(agent: Agent, held: float, deadband: float) -> Agent:
    """A logarithmic table cannot be shifted in price, so that one is left to probes."""
    if not deadband or (agent.min == agent.max and not agent.can_stop):
        return agent
    band = _Banded(agent, held, deadband)
    probed = isinstance(agent.cost, Custom | Exponential)
    cost = Custom.model_construct(cost=band.value, derivative=band.marginal) if probed else band
    return agent.model_copy(update={"cost": cost})


def regret(agent: Agent, share: float, price: float | None) -> float:
    """What the agent would gain by its best answer to the price.

    Where nothing was searched for, the sum over all agents bounds what any other shares would save.
    """
    if price is None:  # a limit leaves no choice
        return 0.0
    best = Supply(agent).load(Point(price, 0.0))
    return max(agent.value(share) - agent.value(best) - price * (share - best), 0.0)


def most_hidden(agent: Agent, share: float, held: float, deadband: float) -> float:
    """By how much the band could make any other share seem dearer than it is, beside this one."""
    ends = (agent.min, agent.max, *[0.0] * agent.can_stop)
    return deadband / 2 * max(max(abs(end - held) for end in ends) - abs(share - held), 0.0)
