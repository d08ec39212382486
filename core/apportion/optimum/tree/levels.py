"""One trial's tables at one place on the tree: for each level, and for each group that it heads.

A group's table is the sum of its members', clipped to its limits. It then counts as one more member
of the level around it. On the way down, its head reads the group's load from the clipped table, and
finds a mark of its own for that load in the unclipped one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from apportion.optimum.curves.clearing import ALL_AT_MAX, WELL_CONDITIONED, read_table
from apportion.optimum.curves.ladder import Ladder, Mark, add_ladders
from apportion.optimum.curves.supply import Clearing

_ROUNDING = 1e-12
_TERM_ROUNDING = 1e-14

UNBOUND = Mark(-(2**31), Clearing(ALL_AT_MAX, ALL_AT_MAX, 0.0, None))
"""A trim's mark for a level that need not move. It is below every rung: all at their max."""


class Head(NamedTuple):
    """A group at its head: all its members, and those within its limits. `key` is the group's."""

    key: str
    low: float
    high: float
    inside: Ladder
    outside: Ladder

    @property
    def fits(self) -> bool:
        inside = self.inside
        return not exceeds(inside.base, self.high, inside.size) and not exceeds(
            self.low, inside.top, inside.size
        )

    def binds(self, load: float) -> bool:
        """Whether the group is on a limit that its members alone would pass."""
        inside, size = self.inside, self.inside.size
        full = not exceeds(self.high, load, size) and exceeds(inside.top, self.high, size)
        propped = not exceeds(load, self.low, size) and exceeds(self.low, inside.base, size)
        return full or propped


class Levels:
    """`ladders` has the levels that go on to the parent, and `heads` the deeper ones, by level."""

    def __init__(
        self,
        parts: list[list[Ladder]],
        groups: Sequence[tuple[str, float, float]],
        total: float,
        *,
        sent: bool = True,
    ) -> None:
        """`parts` has a list for each level. `groups` are the deepest levels' keys and limits.

        Ladders that are not `sent` on keep all their rows, which spares the probes.
        """
        self.heads: dict[int, Head] = {}
        shared = len(parts) - len(groups)
        for level in reversed(range(shared, len(parts))):
            key, low, high = groups[level - shared]
            inside = add_ladders(parts[level])
            outside = inside.clipped(low, high)
            # Rounding in a far minimum would show in the group's load, so that must be probed.
            scale = min(abs(total), max(abs(outside.base), abs(outside.top)))
            if inside.size > WELL_CONDITIONED * scale and outside.rungs:
                outside = Ladder(outside.base, outside.size, False, outside.rungs)
            self.heads[level] = Head(key, low, high, inside, outside)
            parts[level - 1].append(outside)
        self.ladders = [add_ladders(part, thin=sent) for part in parts[:shared]]

    @property
    def fits(self) -> bool:
        return all(head.fits for head in self.heads.values())


def read_mark(ladder: Ladder, load: float, *, relaxed: bool = False) -> Mark:
    """The mark for a load, as far as the tables can tell without probes."""
    priority = ladder.priority_at(load)
    return Mark(priority, read_table(ladder.rung(priority), load)[0], relaxed=relaxed)


def exceeds(one: float, other: float, size: float = 0.0) -> bool:
    """Whether it does so by more than rounding. `size` is that of the terms which made them."""
    if math.isinf(one) or math.isinf(other):
        return one > other
    return one - other > max(_ROUNDING * max(abs(one), abs(other)), _TERM_ROUNDING * size)
