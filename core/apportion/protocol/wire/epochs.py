"""What plans and reports say under `drives_shares`, where the time is cut into epochs."""

from typing import Annotated, NamedTuple

from pydantic import Field

from apportion.model.fields import Real
from apportion.optimum.curves.supply import mix
from apportion.protocol.wire.codec import Fields, Stamp


class Stake(NamedTuple):
    """Four shares in rising order, at the levels 0 to 3. The device is within the one `held`.

    `wanted` is above that only for an agent with a `start` that has not traded yet. Stakes add up,
    and so do their shares at any level.
    """

    least: Real
    held: Real
    wanted: Real
    most: Real

    def at(self, level: float) -> float:
        knot = min(int(level), 2)
        return mix(self[knot], self[knot + 1], level - knot)

    def level_of(self, load: float) -> float:
        """The level that comes nearest to a load. Of several, the nearest to 1."""
        if load < self.held:
            return max(load - self.least, 0.0) / (self.held - self.least or 1.0)
        for knot in (1, 2):
            if load <= self[knot + 1]:
                return knot + (load - self[knot]) / (self[knot + 1] - self[knot] or 1.0)
        return 3.0


class Epoch(Fields):
    """One that is not `open` ends all trades, and asks each member for its stake.

    With `after`, the stakes of that plan have been added up, and each member takes its own at
    `level`. Only in an open epoch may that be a raise. It is `short` if no level meets the total.
    """

    open: bool = False
    after: Stamp | None = None
    level: Annotated[float, Field(ge=0, le=3)] = 1.0
    short: bool = False
