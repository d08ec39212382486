"""The seam between whatever wants the device moved, and what moves it."""

from enum import Enum, auto
from typing import NamedTuple, Protocol

from apportion.model.shares import Share
from apportion_node.envelope import Pin


class Cause(Enum):
    ROUND = auto()  # a negotiation or a trade gave this share
    CUT = auto()  # a limit fell, and did not wait for one
    FALLBACK = auto()  # the agent is on its own, and the others leave it this much room
    HOLD = auto()  # it keeps what it had
    MINIMUM = auto()  # its min rose above its share, so it stops


class Setpoint(NamedTuple):
    share: Share
    cause: Cause


class Output(Protocol):
    """All that a round knows of the device. `Actuator` says what each member means.

    With kinds, `lower_to` lowers those that are above the setpoint, and leaves the others.
    """

    @property
    def goal(self) -> Share | None: ...

    @property
    def cause(self) -> Cause | None: ...

    @property
    def at_rest(self) -> bool: ...

    @property
    def ramping(self) -> bool: ...

    @property
    def applied(self) -> Share | None: ...

    @property
    def bound(self) -> Share: ...

    @property
    def pin(self) -> Pin | None: ...

    @property
    def announced(self) -> bool: ...

    @property
    def settled(self) -> bool: ...

    def is_within(self, share: Share) -> bool: ...

    def lower_to(self, setpoint: Setpoint) -> None: ...

    def raise_to(self, setpoint: Setpoint) -> None: ...
