"""The seam between why an agent's limits are what they are, and the round within them."""

from enum import Enum, auto
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.kinds import Kind
from apportion.model.shares import Share
from apportion.optimum.fair.lots import NO_TURN, Turn
from apportion.protocol.wire.control import Why


class Reason(Enum):
    """From STUCK on, the device may hold more than it is told. The gravest comes first."""

    OWN = auto()  # the limits of its file, under its live changes
    OFF = auto()  # it can stop, and its max leaves it no other share
    NARROWED = auto()  # by what its device says, or by the time: `Envelope.why` tells
    NO_COST = auto()  # its cost cannot be evaluated, so it stays where it is
    STUCK = auto()  # the device has completed no move for `grace`
    SILENT = auto()  # no reading has come from it for `expires`
    OVERDRAWN = auto()  # it reports more than its share
    UNSAVED = auto()  # a restart would give it a higher share, which the disk will not forget
    UNCONFIRMED = auto()  # it has lowered, unless an earlier raise is still to come
    DRAW = auto()  # it takes in less than a share below 0 asks, as a full battery does


class Pin(NamedTuple):
    """A share that the device may hold, whatever it is told."""

    share: Share
    reasons: frozenset[Reason]

    @property
    def reason(self) -> Reason:
        return min(self.reasons, key=lambda reason: reason.value)

    @property
    def is_defiant(self) -> bool:
        """Whether the device would not even follow its fallback."""
        return self.reason in (Reason.STUCK, Reason.SILENT, Reason.OVERDRAWN)


class Envelope(NamedTuple):
    """`kinds` take the place of the agent's, and `min` and `max` are then of the capacity used.

    `wants`, `why` and `until` are for the report. The `turn` is as of a Unix `time`.
    """

    min: float
    max: float
    can_stop: bool
    reason: Reason
    kinds: dict[str, Kind] | None = None
    wants: bool | None = None
    why: Why | None = None
    until: float | None = None
    turn: Turn = NO_TURN
    time: float = 0.0

    def narrowed(
        self, low: float, high: float, why: Why, *, can_stop: bool, until: float | None = None
    ) -> "Envelope":
        reason = Reason.NARROWED
        return Envelope(low, high, can_stop, reason, self.kinds, self.wants, why, until)

    def confine(self, agent: Agent) -> Agent:
        """The agent as the others are to reckon with it."""
        if self.reason is Reason.OWN:
            return agent
        if self.kinds is not None:
            return agent.model_copy(update={"kinds": self.kinds, "max": self.max})
        if self.min == self.max and not self.can_stop:
            return agent.fixed_at(self.max)
        return agent.between(self.min, self.max, can_stop=self.can_stop)
