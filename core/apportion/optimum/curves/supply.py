"""The paper's breakpoint table: how much load a group of agents takes at each price.

A row is (price, linear load, logarithmic load), both counted from the agents' minimums. Between
two rows the first load is linear in the price and the second in its logarithm. Keeping them apart
makes the sum of tables exact even where kinds of cost are mixed. Two rows with one price are a
jump, which a linear cost makes.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.costs import Custom, Exponential, Fair, Piecewise, Polynomial, Quadratic
from apportion.model.fields import Fraction, Real

MAX_ROWS = 8000  # of a table that must fit into a message

Row = tuple[Real, Real, Real]


class Point(NamedTuple):
    """A place on a supply curve: a price, and how far up a jump at that price (0 to 1)."""

    price: Real
    tie: Fraction


class Clearing(NamedTuple):
    """The optimum: each agent takes the same mix of its own loads at two points."""

    low: Point
    high: Point
    fraction: Fraction
    price: Real | None
    short: bool = False


def mix(low: float, high: float, fraction: float) -> float:
    """Interpolate, hitting both ends exactly."""
    return high if fraction >= 1 else low + fraction * (high - low)


@dataclass(frozen=True)
class SupplyTable:
    """`base` is Σ min and `size` is Σ |min|. A table that is not `exact` is only a sketch."""

    rows: Sequence[Row]
    base: float
    size: float
    exact: bool = True

    @cached_property
    def prices(self) -> list[float]:
        return [row[0] for row in self.rows]

    @property
    def width(self) -> float:
        """How much more than `base` the agents can take."""
        return self.rows[-1][1] + self.rows[-1][2] if self.rows else 0.0

    def between(self, low: float, high: float) -> list[Row]:
        """The rows from one load above the base to another, counted from the first."""
        if low <= 0 and high >= self.width:
            return list(self.rows)
        low, high = max(low, 0.0), min(high, self.width)
        if low >= high:
            return []
        rows = self.rows
        start = bisect_right(rows, low, key=_load)
        end = bisect_left(rows, high, key=_load)
        first, last = self._crossing(start, low), self._crossing(end, high)
        kept = [first, *rows[start:end], last]
        if not self.exact:  # the true curve crosses elsewhere, but between the same outer prices
            kept = [(rows[0][0], *first[1:]), *kept, (rows[-1][0], *last[1:])]
        return [(price, linear - first[1], log - first[2]) for price, linear, log in kept]

    def _crossing(self, index: int, load: float) -> Row:
        """The row at a load that lies between the row at `index` and the one before it."""
        before, after = self.rows[index - 1], self.rows[index]
        if load in (_load(before), _load(after)):
            return before if load == _load(before) else after
        part = (load - _load(before)) / (_load(after) - _load(before))
        low, high = before[0], after[0]
        price, log = mix(low, high, part), mix(before[2], after[2], part)
        while before[2] != after[2] and low < (middle := (low + high) / 2) < high:
            price, linear, log = self._sides(middle)[0]
            low, high = (middle, high) if linear + log < load else (low, middle)
        return price, load - log, log

    def above_base(self, point: Point) -> float:
        """The load at a point, less the minimums."""
        below, above = self._sides(point.price)
        return mix(below[1] + below[2], above[1] + above[2], point.tie)

    def _sides(self, price: float) -> tuple[Row, Row]:
        """The rows just below and just above a price. They differ only at a jump."""
        rows = self.rows
        first = bisect_left(self.prices, price)
        if first == len(rows):
            row = rows[-1] if rows else (price, 0.0, 0.0)
        elif rows[first][0] == price:
            return rows[first], rows[bisect_right(self.prices, price, first) - 1]
        elif first == 0:
            row = rows[0]
        else:
            (start, linear, log), (end, next_linear, next_log) = rows[first - 1], rows[first]
            linear += (next_linear - linear) * ((price - start) / (end - start))
            if next_log != log and start > 0:
                part = math.log1p((price - start) / start) / math.log1p((end - start) / start)
                log += (next_log - log) * part
            row = (price, linear, log)
        return row, row

    def plus(self, other: "SupplyTable", *, thin: bool) -> "SupplyTable":
        rows: list[Row] = []
        for price in sorted({*self.prices, *other.prices}):
            (my_low, my_high), (its_low, its_high) = self._sides(price), other._sides(price)
            low = (price, my_low[1] + its_low[1], my_low[2] + its_low[2])
            high = (price, my_high[1] + its_high[1], my_high[2] + its_high[2])
            rows += (low,) if low == high else (low, high)
        exact = self.exact and other.exact
        if thin and len(rows) > MAX_ROWS:
            rows, exact = [*rows[:-1:4], rows[-1]], False
        return SupplyTable(rows, self.base + other.base, self.size + other.size, exact)


def _load(row: Row) -> float:
    return row[1] + row[2]


def add_tables(tables: Sequence[SupplyTable], *, thin: bool = True) -> SupplyTable:
    """Add in pairs, so that n tables take O(n log n) and rounding does not pile up."""
    if len(tables) == 1:
        return tables[0]
    middle = len(tables) // 2
    first, second = (add_tables(half, thin=thin) for half in (tables[:middle], tables[middle:]))
    return first.plus(second, thin=thin)


class Supply:
    """One agent's own table, and the share that it takes at any point."""

    def __init__(self, agent: Agent, floor: float = -math.inf) -> None:
        """The table counts from `low`, which is the agent's min unless the `floor` is higher."""
        self.agent, self.low = agent, max(agent.min, floor)
        segments = agent.cost.segments(self.low, agent.max) if agent.max > self.low else []
        if self.low > agent.min and isinstance(agent.cost, Exponential | Quadratic):
            start, end = agent.marginal(self.low), agent.marginal(agent.max)  # by the true limits
            segments = [segment._replace(start=start, end=end) for segment in segments]
        rows: list[Row] = []
        linear = log = 0.0
        for segment in segments:
            rows.append((segment.start, linear, log))
            if segment.logarithmic:
                log += segment.width
            else:
                linear += segment.width
            rows.append((segment.end, linear, log))
        self._width = linear + log
        self.table = SupplyTable(rows, self.low, abs(self.low), not isinstance(agent.cost, Custom))

    def load(self, point: Point) -> float:
        agent = self.agent
        if not self.table.exact:
            below = self._invert(point.price) if point.tie < 1 else self.low
            above = self._invert(math.nextafter(point.price, math.inf)) if point.tie else below
            return mix(below, above, point.tie)
        above_min = self.table.above_base(point)
        if above_min >= self._width:
            return agent.max
        load = self._sharpen(self.low + above_min, point.price) if above_min else self.low
        return min(max(load, self.low), agent.max)

    def _sharpen(self, load: float, price: float) -> float:
        """Restore the digits that a load lost by being counted from a far minimum."""
        cost, exact = self.agent.cost, load
        if isinstance(cost, Polynomial) and cost.c2:
            exact = (price - cost.c1) / (2 * cost.c2)
        elif isinstance(cost, Fair):
            exact = price * cost.weight
        elif isinstance(cost, Piecewise):
            exact = cost.points[bisect_left(cost.slopes.prices, price)][0]
        return exact if abs(exact - load) <= 8 * math.ulp(self.low) else load

    def _invert(self, price: float) -> float:
        """The least share whose marginal cost reaches the price, by bisection."""
        low, high = self.low, self.agent.max
        if low == high or price <= self.table.prices[0]:
            return low
        if price > self.table.prices[-1]:
            return high
        for _ in range(100):
            middle = (low + high) / 2
            if not low < middle < high:
                break
            if self.agent.marginal(middle) < price:
                low = middle
            else:
                high = middle
        return high
