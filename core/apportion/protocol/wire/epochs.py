"""What plans and reports say under `drives_shares`, where the time is cut into epochs.

A plan with an epoch is no negotiation. When the total falls, each node at once scales its share
above its min by the new `to_split` − `floor` over the old. Gifts count in units of that / 2⁴⁴.
A node that has no stake for an open epoch, has restarted, or whose min has changed, whose device
is stuck or whose gift is stranded, names the plan in its terms as one that it `ends`.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from apportion.model.fields import Fraction, Real
from apportion.optimum.curves.supply import mix
from apportion.protocol.wire.codec import Fields, Stamp

Level = tuple[Annotated[int, Field(ge=0, le=2)], Fraction]
"""A place among a stake's shares, and the part of the way from there to the next."""


class Stake(NamedTuple):
    """Four shares in rising order. The device is within the one `held`.

    `wanted` is above that only for an agent with a `start` that has not traded yet. Stakes add up,
    and so do their shares at any level.
    """

    least: Real
    held: Real
    wanted: Real
    most: Real

    def at(self, level: Level) -> float:
        place, fraction = level
        return mix(self[place], self[place + 1], fraction)

    def level_of(self, load: float) -> Level:
        """The level that comes nearest to a load. Of several, the nearest to what is held."""
        place = 0 if load < self.held else 1 if load <= self.wanted else 2
        low, high = self[place], self[place + 1]
        return place, min(max(load - low, 0.0) / (high - low or 1.0), 1.0)


class Epoch(Fields):
    """One that is not `open` ends all trades, and asks each member for its stake.

    With `after`, the stakes of that plan have been added up, and each member takes its own at
    `level`. Only in an open epoch may that be a raise. It is `short` if no level meets the total.
    """

    open: bool = False
    after: Stamp | None = None
    level: Level = (1, 0.0)
    short: bool = False
