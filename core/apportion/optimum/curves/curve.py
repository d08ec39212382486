"""One agent's supply curve, between the limits that it has in a trial."""

from collections.abc import Callable

from apportion.optimum.curves.ladder import Mark, Rungs, ladder_of
from apportion.optimum.curves.supply import Point, SupplyTable, mix
from apportion.optimum.decimals import tidy_share


class Curve:
    """What one agent takes at each price, between `low` and `high`."""

    def __init__(
        self,
        table: SupplyTable,
        high: float,
        rungs: Rungs,
        true_load: Callable[[Point], float] | None = None,
    ) -> None:
        """`true_load` is for a table that is only a sketch, or that loses digits."""
        self.ladder = ladder_of(table, rungs)
        self.low, self.high, self._rungs = table.base, high, rungs
        self._table, self._true_load = table, true_load

    def load(self, priority: int, point: Point) -> float:
        below, above = self._rungs
        if not above <= priority <= below:
            return self.high if above > priority else self.low
        if below == above:
            return self.at(point)
        rest = min(max(self.low, 0.0), self.high)
        if priority == below:
            return min(self.at(point), rest)
        return max(self.at(point), rest) if priority == above else rest

    def at(self, point: Point) -> float:
        """The load by the price alone."""
        if self._true_load is not None:
            return self._true_load(point)
        above = self._table.above_base(point)
        return self.high if above >= self._table.width else min(self.low + above, self.high)

    def share(self, mark: Mark, total: float) -> float:
        clearing = mark.clearing
        loads = self.load(mark.priority, clearing.low), self.load(mark.priority, clearing.high)
        return tidy_share(mix(*loads, clearing.fraction), self.low, self.high, total)
