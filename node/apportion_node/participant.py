"""What a negotiation and an epoch of trades both ask of their node."""

from typing import NamedTuple, Protocol

from apportion.model.agent import Agent
from apportion.model.errors import CostError
from apportion.protocol.wire.control import Plan, Seat
from apportion_node.envelope import Envelope


class Offer(NamedTuple):
    """All that either begins from. With a `cost_error`, the agent's cost here is nothing."""

    agent: Agent
    envelope: Envelope
    plan: Plan
    seat: Seat
    cost_error: str | None


class Participant(Protocol):
    @property
    def may_negotiate(self) -> bool:
        """Without that, a round that is running goes on, but no other begins."""

    @property
    def seated(self) -> tuple[Plan, Seat] | None:
        """The newest plan, if the node has a seat in it and may act on it."""

    @property
    def least(self) -> float:
        """The agent's min."""

    def is_heard_by(self, key: str) -> bool:
        """As far as the newest seat knows, which may be later than a round's."""

    def offer(self, plan: Plan, seat: Seat) -> Offer: ...

    def on_verdict(self) -> None: ...

    def on_cost_error(self, error: CostError, now: float) -> None:
        """Until the cost works again, offers keep the agent where it is."""
