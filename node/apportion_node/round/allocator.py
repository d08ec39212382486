"""The seam between how shares are worked out, and the hand-over that moves devices to them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

from apportion.model.agent import Agent
from apportion.model.shares import Share
from apportion.optimum.fair.lots import Notice, Turn
from apportion.optimum.messages import Decision, Direction, Limits, Waits
from apportion.protocol.wire.control import Plan, Seat
from apportion.protocol.wire.link import AnyTrim
from apportion_node.round.mailbox import Mailbox
from apportion_node.round.setup import RoundKind


class Task(NamedTuple):
    """What an allocator is given. The `agent` is as the others are to reckon with it.

    `on_trim` lowers the device at once, and keeps the verdict from raising it further. The answer
    ends the trims before it. On a path, this may be the agent that has `changed`.
    What is `held` is `sure` if a tally could vouch for it now.
    """

    agent: Agent
    held: Share
    plan: Plan
    seat: Seat
    mailbox: Mailbox
    on_trim: Callable[[Share], None]
    kind: RoundKind
    changed: bool
    turn: Turn
    clock: Callable[[], float]
    sure: bool


class Answer(NamedTuple):
    """An agent's share, and the constraint that binds it. The root also has the `decision`.

    With a `direction`, all shares move that way from the last ones. A share that is not `sure`
    keeps every limit, but another round may better it. So may one in `again` seconds.
    One that is `free` fits beside all that the others hold or are given, and needs no verdict.
    """

    share: Share
    bound_by: str | None
    decision: Decision | None
    direction: Direction | None = None
    sure: bool = True
    price: float | None = None
    notice: Notice | None = None
    again: float = math.inf
    forgone: float = 0.0  # its part of the most that a deadband may cost
    free: bool = False


class Allocator(ABC):
    """One node's part in working out the shares of one revision.

    Its rounds are all `FULL`, unless it says that it `can_pass` or `can_patch`.
    """

    @abstractmethod
    def __init__(self, task: Task, last: "Allocator | None") -> None:
        """`last` is of this node's last round that ended, under the same layout and method.

        Other nodes may have another, or none. Keeping it would keep all rounds before it alive.
        """

    @abstractmethod
    def solve(self) -> Waits[Answer]:
        """Raises ProtocolError for a neighbour's fault, and CostError for the agent's own."""

    @property
    @abstractmethod
    def trim_basis(self) -> Hashable | None:
        """What a trim would be read from now, or None while trims are left to an earlier round."""

    @abstractmethod
    def start_trim(self, limits: Limits) -> None:
        """At the root, lower everybody for these limits, and wait for nothing.

        They may be a later layout's, with other rows. It is called again where trims may be lost.
        """

    @abstractmethod
    def follow_trim(self, trim: AnyTrim) -> None:
        """Lower as the parent says, and pass that on. It may overtake other messages."""

    def catch_up(self) -> None:
        """The answer is taken. Follow again the trims that have overtaken it, if they must be."""
        return

    @property
    def rough(self) -> bool:
        """Whether it has first shares, and is still refining them."""
        return False

    @property
    def convex(self) -> bool:
        """Whether a min that does not bind makes no difference to the cost."""
        return False

    def can_pass(self, limits: Limits) -> bool:
        """Whether another total can be answered from what it knows, with one message down."""
        return False

    @property
    def can_patch(self) -> bool:
        """Whether one agent's change can be answered by news along its path alone."""
        return False
