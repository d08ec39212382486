"""The seam between why an agent's limits are what they are, and the round within them."""

from enum import Enum, auto
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.kinds import Kind
from apportion.model.shares import Share


class Reason(Enum):
    """From STUCK on, the device may hold more than it is told. The gravest comes first."""

    OWN = auto()  # the limits of its file, under its live changes
    OFF = auto()  # it can stop, and its max leaves it no other share
    NO_COST = auto()  # its cost cannot be evaluated, so it stays where it is
    STUCK = auto()  # the device has completed no move for `grace`
    OVERDRAWN = auto()  # it reports more than its share
    UNSAVED = auto()  # a restart would give it a higher share, which the disk will not forget
    UNCONFIRMED = auto()  # it has lowered, unless an earlier raise is still to come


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
        return self.reason in (Reason.STUCK, Reason.OVERDRAWN)


class Envelope(NamedTuple):
    """`kinds` take the place of the agent's, and `min` and `max` are then of the capacity used."""

    min: float
    max: float
    can_stop: bool
    reason: Reason
    kinds: dict[str, Kind] | None = None

    def confine(self, agent: Agent) -> Agent:
        """The agent as the others are to reckon with it."""
        if self.reason is Reason.OWN:
            return agent
        if self.kinds is not None:
            return agent.model_copy(update={"kinds": self.kinds, "max": self.max})
        return agent.fixed_at(self.max) if self.min == self.max else agent.at_least(self.min)
