"""How one of three orchestrators takes over the members of the last, and leaves them to the next.

Before a layout is issued, a majority has its *roll*: who may hold a share, and what is reserved for
the others. So a successor knows whom to wait for. It may plan as soon as each of them has said, in
answer to its own grant, that it is a member. Then no twin of that node holds a lease on a share.
Without a roll, or without such an answer, it waits out a whole lease as any new orchestrator does.
"""

import math
from dataclasses import dataclass

from apportion.model.scenario import Scenario
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire.stored import OrchestratorMemory, Roll
from apportion_orchestrator.control.membership import Membership
from apportion_orchestrator.control.meter import Meter
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord, MemberState

STALL_GRACES = 0.25
STALL_SECONDS_PER_MEMBER = 0.02
REPEAT_GRACES = 0.5  # how often the cluster's state is published again
REFRESHES_PER_SECOND = 20


@dataclass
class Leadership:
    """What a replica gives the orchestrator that it runs while it acts."""

    meter: Meter | None  # it has listened all along
    server: str | None
    agreed: int = -1  # the serial that a majority has, in this term


class Takeover:
    def __init__(
        self,
        leadership: Leadership,
        scenario: Scenario,
        digest: str,
        membership: Membership,
        store: StateStore[OrchestratorMemory],
    ) -> None:
        self._leadership, self._digest, self._grace = leadership, digest, scenario.grace
        self._membership, self._store = membership, store
        self._inherited = store.latest.roll
        self.informed = self._inherited is not None
        self.unproven: set[str] = set()
        self._serial = 0  # of the memory that has our latest roll
        self._moved_at, self._last_turn = math.inf, -math.inf

    def take_over(self) -> None:
        """Call it when the orchestrator goes live, and all its agents are unheard."""
        roll, self._inherited, membership = self._inherited, None, self._membership
        if roll is None:
            return
        for name in roll.guests:
            membership.know(name)
        for name, (reserved, group) in roll.aside.items():
            record = membership.know(name)
            record.state, record.reserved = MemberState.OUT, reserved
            record.own_group = record.own_group or (None if record.group else group)
            if record.stuck is None:
                record.fallback = reserved
            if record.expected:  # any other would be dropped as gone, before it could be heard
                record.heard = -math.inf
        self.unproven = {record.key for record in membership.having(MemberState.UNHEARD)}

    def on_beat(self, record: AgentRecord, incarnation: str) -> None:
        if record.terms is not None and record.terms.granted_by == incarnation:
            self.unproven.discard(record.key)

    def may_lay_out(self) -> bool:
        """Put the next layout's roll into the memory, and say whether a majority has it."""
        membership, store = self._membership, self._store
        roll = Roll(
            digest=self._digest,
            guests=[r.name for r in membership.having(MemberState.IN) if r.entry is None],
            aside={r.name: (r.reserved, r.group) for r in membership.having(MemberState.OUT)},
        )
        if roll != store.latest.roll:
            store.update(roll=roll)
            self._serial = store.latest.serial
        return self._leadership.agreed >= self._serial

    def needs_refresh(self, record: AgentRecord, now: float) -> bool:
        """Whether to have a node publish its state again, for observers who come later.

        A clustered broker loses retained messages when it loses a server or a route, and no
        orchestrator need notice that. So this goes on for ever. The nodes of a large cluster queue
        for their turns, so that they do not slow the broker down.
        """
        turn = record.refresh_at
        if turn is not None and now < turn:
            return False
        soonest = now + REPEAT_GRACES * self._grace
        self._last_turn = max(soonest, self._last_turn + 1 / REFRESHES_PER_SECOND)
        record.refresh_at = self._last_turn
        return turn is not None

    def note_progress(self, now: float) -> None:
        self._moved_at = now

    def meeting_place(self, monitor: Monitor, now: float) -> str | None:
        """Our server, if a negotiation is stalled although we hear all its members.

        Two servers that both reach ours may not reach each other. On ours, all members would.
        """
        quiet = now - STALL_GRACES * self._grace
        members = self._membership.having(MemberState.IN)
        if monitor.state != "negotiating" or any(record.heard < quiet for record in members):
            self._moved_at = now
        stalled = self._moved_at < quiet - STALL_SECONDS_PER_MEMBER * len(monitor.members)
        return self._leadership.server if stalled else None
