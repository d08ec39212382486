"""The relaxed curve of an agent within its `min_on`: its min comes before all other load."""

from apportion.model.costs import MAX_PRIORITY
from apportion.optimum.curves.curve import Curve
from apportion.optimum.curves.ladder import Ladder, Rungs, add_ladders
from apportion.optimum.curves.supply import Point, SupplyTable

_RUNG = 5 * MAX_PRIORITY  # above those of every priority, on either side of 0


class Staying(Curve):
    """Small minimums are filled first, so that a limit stops as few agents as it can."""

    def __init__(self, on: Curve, price: float) -> None:
        rows = [(price, 0.0, 0.0), (price, on.low, 0.0)]
        super().__init__(SupplyTable(rows, 0.0, 0.0), on.low, Rungs(_RUNG, _RUNG))
        rest = Ladder(0.0, on.ladder.size, on.ladder.exact, on.ladder.rungs)
        self.ladder, self.high, self._on = add_ladders([self.ladder, rest]), on.high, on

    def load(self, priority: int, point: Point) -> float:
        if priority < _RUNG:
            return self._on.load(priority, point)
        return self._table.above_base(point)
