"""All agents' costs and supply curves as numpy arrays, for the central solver and for sampling."""

import math
import struct
from collections.abc import Mapping, Sequence
from itertools import accumulate, compress, repeat
from operator import is_, itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apportion.model.agent import Agent
from apportion.model.costs import MAX_PRICE, Exponential, Piecewise, Polynomial, Quadratic
from apportion.model.kinds import Kind
from apportion.optimum.decimals import OWN_PLACES, SIZES, SPREAD, TOLERANCE, WIDE_PLACES

Floats = NDArray[np.float64]

_EXACT_POWERS = np.array([float(10**power) for power in range(23)])


class CostArrays:
    """Every cost as square·(w − origin)² + linear·w + constant + scale·exp((w − min) / range).

    The agents in `others`, with piecewise or custom costs, have zeros there and are asked in turn.
    """

    def __init__(self, agents: Sequence[Agent | Kind]) -> None:
        self.others: dict[int, Agent | Kind] = {}
        # Gathering the numbers takes longer than solving, so it is done by columns.
        fields = [agent.__dict__ for agent in agents]
        self.min, self.max = _column(fields, "min"), _column(fields, "max")
        columns: list[Floats] = [np.zeros(len(agents)) for _ in range(5)]
        self.square, self.origin, self.linear, self.constant, self.scale = columns
        costs = list(map(itemgetter("cost"), fields))
        kinds = list(map(type, costs))
        for kind in (present := set(kinds)):
            alone = len(present) == 1
            chosen = b"\1" * len(kinds) if alone else bytes(map(is_, kinds, repeat(kind)))
            mask, numbers = (
                np.frombuffer(chosen, bool),
                [c.__dict__ for c in compress(costs, chosen)],
            )
            if kind is Polynomial:
                self.square[mask], self.linear[mask] = (
                    _column(numbers, "c2"),
                    _column(numbers, "c1"),
                )
                self.constant[mask] = _column(numbers, "c0")
            elif kind is Quadratic:
                self.square[mask], self.linear[mask] = (
                    _column(numbers, "a") / 2,
                    _column(numbers, "b"),
                )
                self.origin[mask] = self.min[mask]
            elif kind is Exponential:
                self.scale[mask] = _column(numbers, "a")
            else:
                self.others.update(compress(enumerate(agents), chosen))
        self.range = self.max - self.min
        # Whether the solver can search these columns, and needs nothing else of the agents.
        self.suffice = not any(map(dict.get, fields, repeat("can_stop"))) and all(
            isinstance(agent.cost, Piecewise) for agent in self.others.values()
        )

    def values(self, shares: Floats) -> Floats:
        """The cost of each share within its limits. The last axis runs over the agents."""
        values = self.square * (shares - self.origin) ** 2 + self.linear * shares + self.constant
        if self.scale.any():
            values += self.scale * np.exp((shares - self.min) / np.where(self.range, self.range, 1))
        for position, agent in self.others.items():
            values[..., position] = _values_of(agent, shares[..., position])
        return values


def tidy_shares(shares: Floats, lows: Floats, highs: Floats, total: float) -> Floats:
    """`tidy_share` of every share."""
    free = np.flatnonzero((lows < shares) & (shares < highs))
    share, low, high = shares[free], lows[free], highs[free]
    from_total = np.minimum(abs(total), SPREAD * np.maximum(-low, high))
    from_minimum = np.minimum(-low, SPREAD * (abs(total) or 1.0))
    size = np.maximum(np.maximum(from_total, from_minimum), np.abs(share))
    tidied: Floats = shares.copy()
    for scale, places in ((np.abs(share), OWN_PLACES), (size, WIDE_PLACES)):  # the last one wins
        short = _round(share, np.take(places, np.searchsorted(SIZES, scale)))
        near = np.abs(short - share) <= TOLERANCE * scale
        tidied[free[near]] = short[near]
    np.clip(tidied, lows, highs, out=tidied)
    tidied += 0.0  # adding zero turns -0.0 into 0.0
    return tidied


def _round(values: Floats, places: NDArray[np.intp]) -> Floats:
    power = _EXACT_POWERS.take(np.abs(places), mode="clip")
    short: Floats = np.where(
        places < 0, np.rint(values / power) * power, np.rint(values * power) / power
    )
    for k in np.flatnonzero((np.abs(places) >= len(_EXACT_POWERS)) & (values != 0)).tolist():
        short[k] = round(values.item(k), places.item(k))
    return short


def _column(rows: Sequence[Mapping[str, Any]], name: str) -> Floats:
    return np.frombuffer(struct.pack(f"{len(rows)}d", *map(itemgetter(name), rows)))


def _values_of(agent: Agent | Kind, shares: Floats) -> Floats:
    if isinstance(agent.cost, Piecewise) and shares.size > 1:
        x, y = np.array(agent.cost.points).T
        piece = np.searchsorted(x[1:-1], shares, side="right")
        values: Floats = y[piece] + np.array(agent.cost.slopes.lines)[piece] * (shares - x[piece])
        return values
    return np.reshape([agent.value(w) for w in shares.ravel().tolist()], shares.shape)


class SupplyArrays:
    """The supply curves, split into segments that are sorted by agent and then by share.

    A segment takes its agent from the share `low` to `high` while the price goes from `start` to
    `end`. In between, the share is `origin + (price − anchor) / curvature`, or logarithmic in the
    price. That form never subtracts a far limit, so a slack agent with limits of ±1e9 stays exact.
    """

    def __init__(self, costs: CostArrays) -> None:
        self._min = costs.min
        simple = costs.range > 0
        simple[list(costs.others)] = False
        rows = [
            (position, *segment)
            for position, agent in costs.others.items()
            if agent.max > agent.min
            for segment in _segments(agent)
        ]
        columns = _simple_segments(costs, simple)
        if rows:
            table = np.hstack([np.array(columns, float), np.array(rows).T])
            columns = list(table[:, np.argsort(table[0], kind="stable")].copy())
        owner, self.low, self.high, self.start, self.end = columns[:5]
        self._origin, self._anchor, self._curvature = columns[5:8]
        self.logarithmic = columns[8] > 0
        self.width = self.high - self.low
        self._owner = owner.astype(np.intp)
        self._floor = costs.min[self._owner]
        self._firsts = np.flatnonzero(np.diff(self._owner, prepend=-1))
        self.prices: Floats = np.unique(np.concatenate([self.start, self.end]))

    def shares(self, price: float, *, past_jumps: bool) -> Floats:
        """Each agent's share at a price, with the jumps at that very price taken or not."""
        with np.errstate(all="ignore"):  # what divides by zero or overflows is replaced below
            inside = self._origin + (price - self._anchor) / self._curvature
            if self.logarithmic.any():
                growth = np.log1p((price - self.start) / self.start)
                inside = np.where(self.logarithmic, self.low + self.width * growth, inside)
        reached: Floats = np.fmin(np.fmax(inside, self.low, out=inside), self.high, out=inside)
        ends = [(price <= self.start, self._floor), (price >= self.end, self.high)]
        for outside, share in ends if past_jumps else reversed(ends):
            np.putmask(reached, outside, share)
        if len(self._firsts) < len(reached):
            reached = np.maximum.reduceat(reached, self._firsts)
        if len(reached) == len(self._min):
            return reached
        shares = self._min.copy()
        shares[self._owner[self._firsts]] = reached
        return shares

    def logarithmic_widths(self, low: float, high: float) -> Floats:
        """For each agent, d share / d ln price between two adjacent breakpoints, if constant."""
        active = self.logarithmic & (self.start <= low) & (high <= self.end)
        widths = np.zeros(len(self._min))
        widths[self._owner[active]] = self.width[active]
        return widths


def _simple_segments(costs: CostArrays, chosen: NDArray[np.bool_]) -> list[NDArray[Any]]:
    """The one segment of each polynomial, quadratic or exponential cost, by columns."""
    low, high, origin = costs.min[chosen], costs.max[chosen], costs.origin[chosen]
    curvature, anchor = 2 * costs.square[chosen], costs.linear[chosen]
    start, end = curvature * (low - origin) + anchor, curvature * (high - origin) + anchor
    first = costs.scale[chosen] / (high - low)
    logarithmic = first > 1 / MAX_PRICE  # below that, an exponential cost counts as free
    start, end = np.where(logarithmic, first, start), np.where(logarithmic, first * math.e, end)
    owner = np.flatnonzero(chosen)
    return [owner, low, high, start, end, origin, anchor, curvature, logarithmic]


def _segments(agent: Agent | Kind) -> list[list[float]]:
    """Rows as in `_simple_segments`, less the owner. Jumps at one price are joined."""
    segments = agent.cost.segments(agent.min, agent.max)
    if isinstance(agent.cost, Piecewise):
        inner = [w for w, _ in agent.cost.points[1:-1] if agent.min < w < agent.max]
    else:
        inner = list(accumulate((s.width for s in segments[:-1]), initial=agent.min))[1:]
    rows: list[list[float]] = []
    for low, high, segment in zip([agent.min, *inner], [*inner, agent.max], segments, strict=True):
        start, end, width, logarithmic = segment
        if rows and rows[-1][2] == end:
            rows[-1][1] = high
        else:
            curvature = (end - start) / width if width else 0.0
            rows.append([low, high, start, end, low, start, curvature, logarithmic])
    return rows
