"""How much load an agent passes to a neighbour. No rule can break a limit: `Market` sees to that.

In a pair (w, f), w is the share above the agent's min, and the fitness f is −(marginal cost).
"""

from collections.abc import Callable
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.protocol.wire.control import Plan

_HALVINGS = 24


class Pair(NamedTuple):
    w: float
    f: float


Flow = Callable[[Pair, Pair], float]
"""From my pair and a neighbour's, the load that I pass to it. Nothing below 0 counts."""


def paper_flow(plan: Plan, mass: float) -> Flow | None:
    """Δt · w_i · w_j · (f_j − f_i) / total, where the scenario fixes the step."""
    step = plan.replicator.step
    if step == "auto":
        return None
    return lambda mine, theirs: float(step) * mine.w * theirs.w * (theirs.f - mine.f) / mass


def amount_to_take(agent: Agent, share: float, price: float, most: float) -> float:
    """How far the agent can rise before its marginal cost passes a price."""
    return _longest(lambda amount: agent.marginal(share + amount) <= price, most)


def amount_to_give(agent: Agent, share: float, price: float, most: float) -> float:
    """How far it can fall before its marginal cost is below a price.

    The taker pays at most that price for each unit, and the giver saves at least as much. So no
    trade raises the cost, whatever the two convex costs are, and neither side learns the other's.
    """
    return _longest(lambda amount: agent.marginal(share - amount) >= price, most)


def _longest(pays: Callable[[float], bool], most: float) -> float:
    low, high = 0.0, most
    if most <= 0 or pays(most):
        return max(most, 0.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if pays(middle) else (low, middle)
    return low
