"""One agent's supply curve, between the limits that it has in a trial."""

from collections.abc import Callable

from apportion.optimum.curves.ladder import Ladder, Mark, ladder_of
from apportion.optimum.curves.supply import Point, SupplyTable, mix
from apportion.optimum.decimals import tidy_share


class Curve:
    """What one agent takes at each price, between `low` and `high`."""

    def __init__(
        self,
        table: SupplyTable,
        high: float,
        priority: int,
        true_load: Callable[[Point], float] | None = None,
    ) -> None:
        """`true_load` is for a table that is only a sketch, or that loses digits."""
        self.ladder: Ladder = ladder_of(table, priority)
        self.low, self.high, self.priority = table.base, high, priority
        self._table, self._true_load = table, true_load

    def load(self, priority: int, point: Point) -> float:
        if priority != self.priority:
            return self.high if self.priority > priority else self.low
        if self._true_load is not None:
            return self._true_load(point)
        above = self._table.above_base(point)
        return self.high if above >= self._table.width else min(self.low + above, self.high)

    def share(self, mark: Mark, total: float) -> float:
        clearing = mark.clearing
        loads = self.load(mark.priority, clearing.low), self.load(mark.priority, clearing.high)
        return tidy_share(mix(*loads, clearing.fraction), self.low, self.high, total)
