"""The seam between how shares are worked out, and the hand-over that moves devices to them."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from apportion.optimum.messages import Decision, Direction, Limits, Trim, Waits


class Answer(NamedTuple):
    """An agent's share, and the constraint that binds it. The root also has the `decision`.

    With a `direction`, all shares move that way from the last ones. A share that is not `sure`
    keeps every limit, but another round may better it.
    """

    share: float
    bound_by: str | None
    decision: Decision | None
    direction: Direction | None
    sure: bool
    price: float | None


class Allocator(Protocol):
    """One node's part in working out the shares of one revision."""

    def solve(self) -> Waits[Answer]:
        """Raises ProtocolError for a neighbour's fault, and CostError for the agent's own."""

    @property
    def trim_basis(self) -> Hashable | None:
        """What a trim would be read from now, or None while none can be."""

    @property
    def rough(self) -> bool:
        """Whether it has first shares, and is still refining them."""

    def start_trim(self, limits: Limits) -> None:
        """At the root, lower everybody for these limits, and wait for nothing."""

    def follow_trim(self, trim: Trim) -> None:
        """Lower as the parent says, and pass that on."""

    def can_pass(self, limits: Limits) -> bool:
        """Whether another total can be answered from what it knows, with one message down."""

    @property
    def can_patch(self) -> bool:
        """Whether one agent's change can be answered by news along its path alone."""
