"""Supply tables for agents of several priorities: one *rung* each, filled from the highest down.

Priority orders the moves away from 0. So what a fair agent takes below 0 is on a rung of its own.
Those rungs are filled before all others, and in reverse order: the highest priority is the last to
come back up to 0, and so the first to leave it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from apportion.model.costs import MAX_PRIORITY
from apportion.model.fields import Key, Real
from apportion.optimum.curves.supply import (
    MAX_ROWS,
    Clearing,
    Point,
    Row,
    SupplyTable,
    add_tables,
    mix,
)

_ROUNDING = 1e-14


def _in_order(rows: list[Row]) -> list[Row]:
    if any(before[0] > after[0] for before, after in pairwise(rows)):
        raise ValueError("rows must be in order of price")
    return rows


# Clipping may add a row or two at either end.
Rows = Annotated[list[Row], Field(max_length=MAX_ROWS + 4), AfterValidator(_in_order)]


class Rungs(NamedTuple):
    """The rung of an agent's load below 0, and that of its load above."""

    below: int
    above: int

    @classmethod
    def of(cls, priority: int, *, signed: bool) -> "Rungs":
        return cls(3 * MAX_PRIORITY - priority if signed else priority, priority)


class Mark(NamedTuple):
    """A clearing on one rung. Higher priorities are at their max, and lower ones at their min.

    `by` is the group whose limit set it. A `relaxed` mark is on the curves of agents that may
    switch, and not on those of the running set.
    """

    priority: int
    clearing: Clearing
    by: Key | None = None
    relaxed: bool = False


@dataclass(frozen=True)
class Ladder:
    """`base` is the least that the agents take, and `size` that of the numbers which make it up."""

    base: Real
    size: Real
    exact: bool
    rungs: dict[int, Rows]

    @property
    def top(self) -> float:
        return self.base + math.fsum(map(_width, self.rungs.values()))

    def rung(self, priority: int) -> SupplyTable:
        """The table of one priority, on top of all the higher ones."""
        filled = math.fsum(_width(rows) for other, rows in self.rungs.items() if other > priority)
        rows = self.rungs.get(priority, ())
        return SupplyTable(rows, self.base + filled, self.size + filled, self.exact)

    def priority_at(self, load: float) -> int:
        """The rung on which the ladder reaches a load."""
        reached, priority = self.base, 0
        for priority in sorted(self.rungs, reverse=True):
            reached += _width(self.rungs[priority])
            if reached >= load - _ROUNDING * max(abs(load), self.size):
                break
        return priority

    def loads(self, priority: int, points: Sequence[Point]) -> list[float]:
        table = self.rung(priority)
        return [table.base + table.above_base(point) for point in points]

    def load(self, mark: Mark) -> float:
        clearing = mark.clearing
        low, high = self.loads(mark.priority, (clearing.low, clearing.high))
        return mix(low, high, clearing.fraction)

    def clipped(self, low: float, high: float) -> "Ladder":
        """The same agents, with their sum kept between two loads as far as they can keep it."""
        top = self.top
        if low <= self.base and high >= top:
            return self
        low = min(max(low, self.base), top)
        rungs = {}
        for priority in self.rungs:
            table = self.rung(priority)
            if rows := table.between(low - table.base, high - table.base):
                rungs[priority] = rows
        return Ladder(low, self.size + (low - self.base), self.exact, rungs)


def ladder_of(table: SupplyTable, rungs: Rungs) -> Ladder:
    parts = {rungs.above: list(table.rows)}
    if rungs.below != rungs.above and table.base < 0:
        parts[rungs.below] = table.between(0.0, -table.base)
        parts[rungs.above] = table.between(-table.base, math.inf)
    return Ladder(table.base, table.size, table.exact, {k: v for k, v in parts.items() if v})


def add_ladders(ladders: Sequence[Ladder], *, thin: bool = True) -> Ladder:
    if len(ladders) == 1:
        return ladders[0]
    parts: dict[int, list[SupplyTable]] = defaultdict(list)
    for ladder in ladders:
        for priority, rows in ladder.rungs.items():
            parts[priority].append(SupplyTable(rows, 0.0, 0.0))
    tables = {priority: add_tables(part, thin=thin) for priority, part in parts.items()}
    return Ladder(
        base=math.fsum(ladder.base for ladder in ladders),
        size=math.fsum(ladder.size for ladder in ladders),
        exact=all(ladder.exact for ladder in ladders) and all(t.exact for t in tables.values()),
        rungs={priority: list(table.rows) for priority, table in tables.items()},
    )


def _width(rows: Sequence[Row]) -> float:
    return rows[-1][1] + rows[-1][2] if rows else 0.0
