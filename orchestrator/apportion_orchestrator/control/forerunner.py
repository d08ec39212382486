"""When an orchestrator that runs alone need not wait out the leases that an earlier one has left.

It is asked only where the broker's retained messages do not settle that. The orchestrator still
waits for each agent that it can name, so it needs evidence only that no other holds a share:

- A *witness* is a node whose seat is of the last layout that the roster or the state file tells of.
  A later layout can have raised nobody without that node's tally, or the end of its lease.
- Under `lease: orchestrator`, the witness and each member of that layout must also answer a signed
  grant as members. Their leases are then unbroken, so no twin has one. A restarted node cannot.
- Under `guests: false`, the list takes the place of a witness: the user vouches that no agent runs
  of which every record is lost. A node need not answer if its device has `actual`, or if nothing
  shows that there has ever been a plan. What is left is a twin beyond a split, which reaches the
  device and not us, or of which every record is lost. It lasts one lease.
"""

from apportion.model.names import key_of
from apportion.protocol.wire.codec import Stamp
from apportion.protocol.wire.control import Terms
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.membership import Membership


class Forerunner:
    def __init__(
        self,
        incarnation: str,
        membership: Membership,
        leadership: Leadership,
        *,
        disk: bool,
    ) -> None:
        self._incarnation, self._membership, self._leadership = incarnation, membership, leadership
        self._disk, self._granted = disk, membership.scenario.lease != "broker"
        self._planned = False  # something shows that there has been a plan
        self._layout: Stamp | None = None  # the latest whose members we know
        self._unproven: set[str] = set()  # those of its members that may have a twin
        self._proven: set[str] = set()
        self._seat: Stamp | None = None  # the latest that a witness has

    @property
    def consulted(self) -> bool:
        """Three orchestrators have their roll, which relies on the wait where there is none."""
        return (self._disk or self._closed) and not self._leadership.redundant

    @property
    def _closed(self) -> bool:
        return not self._membership.scenario.guests

    def note_plan(self) -> None:
        self._planned = True

    def note_layout(self, layout: Stamp, members: list[str]) -> None:
        """From the retained roster, or the state file. Its suspects count as members."""
        self._planned = True
        for name in members:
            self._membership.know(name)
        if self._layout is None or layout > self._layout:
            self._layout, self._unproven = layout, set(map(key_of, members)) - self._proven

    def note_beat(self, key: str, terms: Terms) -> None:
        stamps = (stamp for stamp in (terms.plan, terms.seat) if stamp is not None)
        if not self.consulted or all(stamp.author == self._incarnation for stamp in stamps):
            return
        self._planned = True
        if self._granted:
            # A node answers a signed grant at once, and then takes no seat but ours.
            self._leadership.name = self._incarnation
            if terms.granted_by != self._incarnation:
                return
        self._proven.add(key)
        self._unproven.discard(key)
        if terms.seat is not None and terms.seat.author != self._incarnation:
            self._seat = max(self._seat or terms.seat, terms.seat)

    @property
    def is_accounted_for(self) -> bool:
        """Whether only the nodes that we hear, or still wait for, can hold a share."""
        if not self.consulted:
            return False
        witnessed = self._seat is not None and self._seat == self._layout
        if not self._granted:
            return witnessed or self._closed
        if witnessed:
            return all(map(self._has_one_device, self._unproven))
        keys = self._membership.records if self._planned else ()
        return self._closed and all(k in self._proven or self._has_one_device(k) for k in keys)

    def _has_one_device(self, key: str) -> bool:
        """Twins then share it, and the node that we hear counts what it reports."""
        record = self._membership.records.get(key)
        if not self._closed or record is None or record.entry is None:
            return False
        device = record.entry.device
        return device is not None and device.actual is not None
