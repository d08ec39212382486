"""What the root of a fair site knows of each agent, and what it gives back."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from apportion.optimum.messages import Decision


class Lot(NamedTuple):
    """One agent's offer. `rows` has its weight in each row that it counts in, the total's too.

    It holds `held` now. `place` orders equal agents.
    """

    place: int
    min: float
    max: float
    can_stop: bool
    weight: float
    priority: int
    held: float
    rows: Mapping[str, float]


class Allotment(NamedTuple):
    """In the order of the lots: each one's share, and the key of the row that holds it there."""

    shares: Sequence[float]
    bound_by: Sequence[str | None]
    decision: Decision


def rungs_of(lots: Sequence[Lot]) -> list[tuple[int, int]]:
    """Each priority's load above 0 (side 1) or below (-1), from the last to be raised to the first.

    The lowest priority takes what is left, and so has no rung above 0.
    """
    ranks = sorted({lot.priority for lot in lots})
    signed = sorted({lot.priority for lot in lots if lot.min < 0}, reverse=True)
    return [*((rank, 1) for rank in ranks[1:]), *((rank, -1) for rank in signed)]
