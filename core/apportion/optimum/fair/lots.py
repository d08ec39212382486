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
