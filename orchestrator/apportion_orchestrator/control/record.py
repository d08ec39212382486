"""What the orchestrator knows of one agent."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from apportion.model.agent import Agent, Entry
from apportion.protocol.wire.control import Beat, Seat, Terms


class MemberState(Enum):
    """No plan is made while anybody is UNHEARD or FENCED: it is not known what they hold.

    UNHEARD  ->  IN  <->  FENCED  ->  OUT  ->  IN          UNHEARD  ->  FENCED
    """

    UNHEARD = auto()  # not heard on this connection, and may hold any share
    IN = auto()  # a member, or one with the next layout
    FENCED = auto()  # its seat is withdrawn, but it may not have stepped aside yet
    OUT = auto()  # it holds at most what is reserved for it


@dataclass(eq=False)
class AgentRecord:
    name: str
    key: str
    entry: Entry | None
    heard: float
    fallback: float = 0.0
    grace: float = 0.0
    state: MemberState = MemberState.UNHEARD
    guest: bool = False
    beat: Beat | None = None  # its latest on this connection
    incarnation: str | None = None
    left: bool = False  # that incarnation has said that it took its fallback and stopped
    seems_left: bool = False  # a retained presence says so, which may be old
    share: float | None = None
    stuck: float | None = None
    own_group: str | None = None  # that its node has named
    reserved: float = 0.0
    seat: Seat | None = None  # the last that it was sent
    seated_at: float = 0.0
    suspect: bool = False  # it is leaving, or has been silent since a roll call
    aside: bool = False  # it is IN, but plans leave it out, reserve its share, and only lower
    stray_since: float = math.inf  # when it lost its last path to the others
    barrier_beat: int = 0  # our beat after its fence: once that is back, the broker has the fence

    @property
    def terms(self) -> Terms | None:
        return self.beat.terms if self.beat else None

    @property
    def described(self) -> bool:
        return isinstance(self.entry, Agent) or bool(self.terms and self.terms.own)

    @property
    def expected(self) -> bool:
        return self.entry is not None or self.guest

    @property
    def group(self) -> str | None:
        return (self.entry and self.entry.group) or self.own_group

    @property
    def home_to_remember(self) -> str | None:
        """A stuck device stays behind its fuse, even once the scenario no longer lists it."""
        if self.stuck is not None:
            return self.group
        return self.own_group if self.expected else None

    @property
    def hears(self) -> tuple[str, ...] | None:
        """A node that has no seat yet does not know what the scenario says."""
        if self.terms is not None and self.terms.hears is not None:
            return self.terms.hears
        return self.entry.hears if self.entry else None

    @property
    def hard_max(self) -> float | None:
        """Its node knows of both the scenario's and its own."""
        if self.terms is not None and self.terms.hard_max is not None:
            return self.terms.hard_max
        return self.entry.hard_max if self.entry else None

    @property
    def seed(self) -> tuple[float, float, float | None]:
        """A member's min, max and start."""
        if self.terms is not None and self.terms.limits is not None:
            return (*self.terms.limits, self.terms.start)
        if isinstance(self.entry, Agent):
            return self.entry.min, self.entry.max, self.entry.start
        return 0.0, 0.0, None
