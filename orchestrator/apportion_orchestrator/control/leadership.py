"""The seam to `replication/`: all that an orchestrator asks about others of its kind.

These are the answers of one that runs alone. One of three is given a `Takeover` instead.
"""

from collections.abc import Callable, Collection
from enum import Enum, auto

from apportion.protocol.machine import Received
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.control import Replicated, Status
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord

Records = Collection[AgentRecord]


class Holders(Enum):
    """Whether we can name everybody who may hold a share under an earlier orchestrator's plan."""

    KNOWN = auto()
    UNKNOWN = auto()  # so a whole lease must pass before we plan


class Leadership:
    redundant = False  # what plans say
    saves_memory = True
    dates_requests = False  # see `Inbox`
    name: str | None = None  # that signs our grants
    replicated: Replicated | None = None  # the replicator's last result, if we carry on from it

    def on_retained(self, message: Received) -> None:
        """Before we are live, a message that the orchestrator itself has no use for."""

    def take_over(self, records: Records, know: Callable[[str], AgentRecord]) -> None:
        """We are live, and all agents are unheard. `know` adds an agent to the `records`."""

    def on_beat(self, record: AgentRecord) -> None:
        """The record has a new beat."""

    def holders(self, by_the_broker: Holders) -> Holders:
        """What we know, given what the broker's messages have shown."""
        return by_the_broker

    def may_lay_out(self, records: Records, store: StateStore[OrchestratorMemory]) -> bool:
        """Whether a new layout of these agents may be issued yet."""
        return True

    def wants_report(
        self, record: AgentRecord, monitor: Monitor, now: float, *, lacking: bool
    ) -> bool:
        """Whether a grant asks the node to publish its state again."""
        return lacking

    def before_the_plan(self, status: Status, unheard: list[str]) -> Status:
        """The status to publish while we have issued no plan."""
        return status
