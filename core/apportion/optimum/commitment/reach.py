"""The sums that some agents can take at all, when some of them can stop.

Three chargers of 6 to 8 reach 0, 6 to 8, 12 to 16 and 18 to 24. Adding these ranges up the tree
tells the root exactly how much of the total can be placed, before any search for the least cost.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from apportion.model.fields import Real

MAX_RANGES = 256
_ROUNDING = 1e-12
_ALL = 1e100


@dataclass(frozen=True)
class Reach:
    """Ranges that are apart, and rise. If there were too many, some above `known` are left out."""

    ranges: Annotated[list[tuple[Real, Real]], Field(min_length=1, max_length=MAX_RANGES)]
    known: Real = _ALL

    def is_known_to(self, load: float) -> bool:
        return load <= self.known + _slack(load)

    @property
    def least(self) -> float:
        return self.ranges[0][0]

    @property
    def most(self) -> float:
        return self.ranges[-1][1]

    def plus(self, other: "Reach", step: float, useful: float) -> "Reach":
        sums = ((a + c, b + d) for a, b in self.ranges for c, d in other.ranges)
        known = min(self.known + other.least, other.known + self.least, _ALL)
        return reach_of(sums, step, useful, known)

    def clipped(self, low: float, high: float) -> "Reach":
        """What lies between two limits. With nothing there, the nearest sum that keeps `high`."""
        ranges = [
            (min(max(a, low), b), max(min(b, high), a))
            for a, b in self.ranges
            if b >= low - _slack(b) and a <= high + _slack(a)
        ]
        nearest = self.up_to(high)
        return Reach(ranges or [(nearest, nearest)], _ALL if self.is_known_to(high) else self.known)

    def up_to(self, load: float) -> float:
        """The highest sum that does not pass a load, or else the lowest of all."""
        fitting = [max(a, min(b, load)) for a, b in self.ranges if a <= load + _slack(a)]
        return fitting[-1] if fitting else self.least


def reach_of(
    ranges: Iterable[tuple[float, float]], step: float, useful: float = _ALL, known: float = _ALL
) -> Reach:
    """Where only multiples of a `step` count, ranges that are one step apart are one.

    If there are too many, those above `useful` go first. Of the rest, an even spread is kept.
    """
    joined: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if joined and low <= joined[-1][1] + step + _slack(low):
            joined[-1] = (joined[-1][0], max(joined[-1][1], high))
        else:
            joined.append((low, high))
    if len(joined) <= MAX_RANGES:
        return Reach(joined, known)
    first, *middle, last = joined
    kept = [part for part in middle if part[0] <= useful + _slack(useful)]
    if len(kept) > MAX_RANGES - 2:
        width = (kept[-1][0] - first[0]) / (MAX_RANGES - 3)
        kept = list({int((part[0] - first[0]) / width): part for part in kept}.values())
    gone = next(part for part, same in zip(middle, [*kept, None], strict=False) if part != same)
    return Reach([first, *kept, last], min(known, gone[0] - 4 * _slack(gone[0])))


def running_sums(parts: Sequence[Reach], step: float, useful: float) -> list[Reach]:
    """The reach of none of the parts, of the first, of the first two, and so on."""
    sums = [Reach([(0.0, 0.0)])]
    for part in parts:
        sums.append(sums[-1].plus(part, step, useful))
    return sums


def split(
    load: float, parts: Sequence[Reach], sums: Sequence[Reach], wishes: Sequence[float]
) -> list[float]:
    """Loads that the parts can take and that make a sum, each as near its wish as may be.

    `sums` are the parts' running sums.
    """
    loads = []
    for part, wish, rest in reversed(list(zip(parts, wishes, sums, strict=False))):
        options = []
        for a, b in part.ranges:
            for c, d in rest.ranges:
                low, high = max(a, load - d), min(b, load - c)
                if max(a, load - d - _slack(d)) <= min(b, load - c + _slack(c)) + _slack(load):
                    options.append(min(max(min(max(wish, low), high), a), b))
        loads.append(min(options, key=lambda x: abs(x - wish), default=part.least))
        load -= loads[-1]
    return loads[::-1]


def _slack(load: float) -> float:
    return _ROUNDING * abs(load)
