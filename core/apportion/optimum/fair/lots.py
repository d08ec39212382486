"""What the root of a fair site knows of each agent, and what it gives back."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from apportion.model.agent import Agent
from apportion.model.costs import Fair
from apportion.model.fields import Real
from apportion.model.steps import Steps
from apportion.optimum.messages import Decision

_Time = Annotated[Real, Field(ge=0)]


class Turn(NamedTuple):
    """An agent's settings, and the seconds for which it must `stay` on and has `left` of its turn.

    It has `used` so much share × phases × seconds per weight. A newcomer has no `offset` yet, which
    makes that comparable with the others'.
    """

    min_on: _Time = 0.0
    min_off: _Time = 0.0
    rotate: _Time = 0.0
    stay: _Time = 0.0
    left: _Time = 0.0
    used: Real = 0.0
    offset: Real | None = None

    @property
    def had(self) -> float:
        return self.used + (self.offset or 0.0)

    def after(self, seconds: float) -> "Turn":
        return self._replace(stay=max(self.stay - seconds, 0.0), left=max(self.left - seconds, 0.0))


NO_TURN = Turn()


class Notice(NamedTuple):
    """What the clocks have to do with an award, for how many `seconds`, and the new `offset`."""

    why: Literal["min_on", "turn"] | None
    seconds: _Time | None
    offset: Real | None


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
    turn: Turn = NO_TURN

    @property
    def stays(self) -> bool:
        return self.can_stop and self.held > 0 and self.turn.stay > 0

    def awarded(self, share: float) -> "Lot":
        """A start sets its clocks going."""
        turn = self.turn
        if share > 0 >= self.held and turn is not NO_TURN:
            turn = turn._replace(stay=turn.min_on, left=turn.rotate)
        return self._replace(held=share, turn=turn)


class Allotment(NamedTuple):
    """In the order of the lots: each one's share, and the key of the row that holds it there."""

    shares: Sequence[float]
    bound_by: Sequence[str | None]
    decision: Decision


def lot_of(
    agent: Agent, place: int, held: float, steps: Steps
) -> tuple[int, float, float, bool, float, int, float]:
    """A lot's fields up to its rows.

    A cost that is not fair is a fixed agent's, or so new that another plan is on its way.
    So is a consumer that can stop, which runs until then.
    """
    low, high = steps.within(agent.min, agent.max)
    can_stop = agent.can_stop and 0 < low <= high
    if low > high:  # no multiple is within its limits
        low = high = agent.highest(steps)
    weight = agent.cost.weight if isinstance(agent.cost, Fair) else 1.0
    return place, low, high, can_stop, weight, agent.priority, held


def rungs_of(lots: Sequence[Lot]) -> list[tuple[int, int]]:
    """Each priority's load above 0 (side 1) or below (-1), from the last to be raised to the first.

    The lowest priority takes what is left, and so has no rung above 0.
    """
    ranks = sorted({lot.priority for lot in lots})
    signed = sorted({lot.priority for lot in lots if lot.min < 0}, reverse=True)
    return [*((rank, 1) for rank in ranks[1:]), *((rank, -1) for rank in signed)]
