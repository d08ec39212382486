"""The seam between why an agent's limits are what they are, and the round within them."""

from enum import Enum, auto
from typing import NamedTuple

from apportion.model.agent import Agent


class Reason(Enum):
    OWN = auto()  # the limits of its file, under its live changes
    OFF = auto()  # it can stop, and its max is 0
    STUCK = auto()  # its device does not follow, so it is given no share


class Envelope(NamedTuple):
    min: float
    max: float
    can_stop: bool
    reason: Reason

    def confine(self, agent: Agent) -> Agent:
        """The agent as the others are to reckon with it."""
        return agent if self.reason is Reason.OWN else agent.fixed_at(self.max)
