"""How one of three orchestrators takes over the members of the last, and leaves them to the next.

Before a layout is issued, a majority has its *roll*: who may hold a share, and what is reserved for
the others. So a successor knows whom to wait for. It may plan as soon as each of them has said, in
answer to its own grant, that it is a member. Then no twin of that node holds a lease on a share.
Without a roll, or without such an answer, it waits out a whole lease as any new orchestrator does.
"""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

from apportion.model.result import spare_of
from apportion.protocol.machine import Received
from apportion.protocol.state_store import StateStore
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import decode
from apportion.protocol.wire.control import Status
from apportion.protocol.wire.stored import OrchestratorMemory, Roll
from apportion_orchestrator.control.leadership import Holders, Leadership, Records
from apportion_orchestrator.control.monitor import Monitor
from apportion_orchestrator.control.record import AgentRecord, MemberState

REPEAT_GRACES = 0.5  # how often the cluster's state is published again
REFRESHES_PER_SECOND = 20


class Takeover(Leadership):
    """What a replica gives the orchestrator that it runs for one term."""

    redundant = dates_requests = True
    saves_memory = False  # the replica does, with the other two

    def __init__(self, name: str, digest: str, grace: float, roll: Roll | None) -> None:
        """`name` is the orchestrator's incarnation, and `roll` that of the last layout, if sure."""
        self.name = name
        self.agreed = -1  # the serial that a majority has, in this term
        self._digest, self._grace = digest, grace
        self._roll = roll  # until it is applied
        # Who on the roll has not answered a grant of ours yet. Without a roll, nobody can tell.
        self._unproven: set[str] | None = None if roll is None else set()
        self._last_status: Status | None = None  # of the orchestrator that this one follows
        self._serial = 0  # of the memory that has our latest roll
        self._turns: WeakKeyDictionary[AgentRecord, float] = WeakKeyDictionary()  # to refresh
        self._last_turn = -math.inf

    def on_retained(self, message: Received) -> None:
        if message.topic == topics.STATUS:
            self._last_status = decode(Status, message.payload)
            self.replicated = self._last_status.replicator

    def take_over(self, records: Records, know: Callable[[str], AgentRecord]) -> None:
        roll, self._roll = self._roll, None
        if roll is None:
            return
        for name in roll.guests:
            know(name)
        for name, (reserved, group) in roll.aside.items():
            record = know(name)
            record.state, record.reserved = MemberState.OUT, reserved
            record.reserved_kinds = roll.kinds.get(name, {})
            record.own_group = record.own_group or (None if record.group else group)
            if record.stuck is None:
                record.fallback = reserved
            if record.expected:  # any other would be dropped as gone, before it could be heard
                record.heard = -math.inf
        self._unproven = {record.key for record in records if record.state is MemberState.UNHEARD}

    def on_beat(self, record: AgentRecord) -> None:
        if self._unproven and record.terms is not None and record.terms.granted_by == self.name:
            self._unproven.discard(record.key)

    def holders(self, by_the_broker: Holders) -> Holders:
        if self._unproven is None:
            return by_the_broker
        return Holders.UNKNOWN if self._unproven else Holders.KNOWN

    def may_lay_out(self, records: Records, store: StateStore[OrchestratorMemory]) -> bool:
        """Put the next layout's roll into the memory, and say whether a majority has it."""
        out = [record for record in records if record.state is MemberState.OUT]
        roll = Roll(
            digest=self._digest,
            guests=[r.name for r in records if r.state is MemberState.IN and r.entry is None],
            aside={r.name: (r.reserved, r.group) for r in out},
            kinds={r.name: r.reserved_kinds for r in out if r.reserved_kinds},
        )
        if roll != store.latest.roll:
            store.update(roll=roll)
            self._serial = store.latest.serial
        return self.agreed >= self._serial

    def wants_report(
        self, record: AgentRecord, monitor: Monitor, now: float, *, lacking: bool
    ) -> bool:
        # A deposed orchestrator's late word may have replaced a member's share on its topic.
        if record.terms and record.terms.done and (report := monitor.reports.get(record.key)):
            lacking |= report.share not in (None, monitor.shares.get(record.key))
        lacking |= self._needs_refresh(record, now)
        return lacking and monitor.plan is not None  # or the broker may still be recovering

    def before_the_plan(self, status: Status, unheard: list[str]) -> Status:
        """A successor renews the leases, so the members still hold what they held."""
        if (last := self._last_status) is None:
            return status
        gone = set(last.missing)
        kept = {
            "revision": last.revision,
            "allocated": last.allocated,
            "placed": {kind: last.placed.get(kind, 0.0) for kind in status.totals},
            "spare": spare_of(status.total, last.allocated),
            "missing": last.missing,
            "silent": [name for name in unheard if name not in gone],
        }
        return status.model_copy(update=kept)

    def _needs_refresh(self, record: AgentRecord, now: float) -> bool:
        """Whether to have a node publish its state again, for observers who come later.

        A clustered broker loses retained messages when it loses a server or a route, and no
        orchestrator need notice that. So this goes on for ever. The nodes of a large cluster queue
        for their turns, so that they do not slow the broker down.
        """
        turn = self._turns.get(record)
        if turn is not None and now < turn:
            return False
        soonest = now + REPEAT_GRACES * self._grace
        self._last_turn = max(soonest, self._last_turn + 1 / REFRESHES_PER_SECOND)
        self._turns[record] = self._last_turn
        return turn is not None
