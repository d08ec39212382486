"""What operators have asked of the orchestrator, and what it must remember across a restart."""

from functools import partial

from pydantic import ValidationError

from apportion.files.diagnosis import explain
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.wording import quote, some
from apportion.protocol.inbox import Inbox
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.presence import Presence
from apportion.protocol.state_store import StateStore, digest_of
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import check_size, decode, decode_number
from apportion.protocol.wire.requests import GroupRequest, GuestsRequest, TotalRequest
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.bounds import CurrentBounds
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.leases import LeaseMode
from apportion_orchestrator.control.membership import Membership, Replan
from apportion_orchestrator.control.meters import Meters
from apportion_orchestrator.control.record import MemberState
from apportion_orchestrator.control.row_changes import RowChanges


def filters_of(scenario: Scenario) -> list[str]:
    """Each request has us subscribe to all these again, so only who needs more pays for more."""
    rows = [topics.LIMITS_SET, topics.TOTALS_SET] if scenario.overlaps else []
    return [topics.TOTAL_SET, topics.GUESTS_SET, topics.GROUPS_SET, *rows]


def blank_memory(scenario: Scenario, digest: str) -> OrchestratorMemory:
    return OrchestratorMemory(
        digest=digest, serial=0, total=scenario.numeric_total, guests={}, held={}, seen=[]
    )


class LiveChanges:
    def __init__(
        self,
        scenario: Scenario,
        digest: str,
        membership: Membership,
        presence: Presence,
        leases: LeaseMode,
        leadership: Leadership,
        meters: Meters,
        out: Outbox,
        saved: OrchestratorMemory | None,
        *,
        remember: bool,
        disk: bool,
    ) -> None:
        self._membership, self._leases, self._out = membership, leases, out
        memory, shared = (
            saved or blank_memory(scenario, digest),
            remember and leadership.saves_memory,
        )
        topic = topics.orchestrator(topics.MEMORY)
        self.store = StateStore(memory, topic, presence.incarnation, out, shared=shared, disk=disk)
        self.inbox = Inbox(
            filters_of(scenario), self.store, presence, out, dated=leadership.dates_requests
        )
        self.follow(scenario, digest, meters)

    def follow(self, scenario: Scenario, digest: str, meters: Meters) -> None:
        """Put what is remembered on top of this scenario."""
        self._scenario, self._digest, self._meters = scenario, digest, meters
        self.bounds = CurrentBounds(scenario, meters)
        self._rows = RowChanges(scenario, self.bounds)
        self.inbox.filters = filters_of(scenario)
        self.recall()

    @property
    def deadline(self) -> float:
        return min(self.inbox.deadline, self._meters.deadline)

    def connected(self) -> None:
        self.store.connected()
        self.inbox.connected()
        self._meters.interrupt()

    def serve(self, now: float) -> bool:
        """Take the requests that have come, and `advance`. Returns whether there is news."""
        take = partial(self._take, now=now)
        served = self.inbox.serve(take, now, trusting=self._leases.trusts_broker)
        return self.advance(now) or served

    def advance(self, now: float) -> bool:
        """Let time pass. Returns whether a meter's bound has changed, or its staleness has."""
        self.inbox.keep_looking(now)
        if (changed := self._meters.advance(now)) and self.bounds.follow_meters():
            self._membership.require(Replan.LIMITS)
        return changed

    def recall(self) -> None:
        """A live change holds for as long as the file says of that field what it said then."""
        memory, membership = self.store.latest, self._membership
        if self._scenario.total is not None:
            self._recall_total(memory, self._scenario.total)
        if dropped := self._rows.recall(memory):
            text = f"an edit of the scenario contradicts {some(sorted(dropped))}: the file wins"
            self._out.warn(text)
        for name, group in memory.homes.items():
            membership.know(name).own_group = group
        for name, fallback in memory.guests.items():
            record = membership.know(name)
            if record.entry is None:
                record.guest, record.fallback = True, fallback
        for name, share in memory.held.items():
            membership.on_share(membership.know(name).key, share, retained=True)
        for name, share in memory.stuck.items():
            record = membership.know(name)
            record.stuck, record.stuck_at = share, memory.stuck_kinds.get(name, {})
        for name, kinds in memory.kinds.items():
            membership.know(name).take_kinds(kinds)
        for name, shares in memory.held_kinds.items():
            for kind, share in shares.items():
                membership.on_kind_share(key_of(name), key_of(kind), share, retained=True)

    def _recall_total(self, memory: OrchestratorMemory, listed: float) -> None:
        said, bounds = (memory.basis or {}).get("total"), self.bounds
        edited = memory.digest != self._digest and said != digest_of(listed)
        if edited or self._meters.feed:  # a total from before the feed is no safe fallback
            bounds.set_total = listed
            if memory.total != listed:
                self._out.warn(
                    "the scenario was edited since the total was last set, so the file wins: "
                    f"the total is {bounds.total:g}"
                )
        elif memory.total != bounds.set_total:
            bounds.set_total = memory.total
            self._out.info(f"the total is {bounds.total:g}, as it was last set")

    def remember(self, *, planned: bool) -> None:
        """Until an orchestrator has `planned`, it has not worked out what missing agents hold."""
        records, out = self._membership.records.values(), self._membership.having(MemberState.OUT)
        self.store.update(
            digest=self._digest,
            basis={"total": digest_of(self._scenario.numeric_total), **self._rows.basis},
            groups=self._rows.groups,
            totals=self._rows.totals,
            kinds={r.name: r.kinds for r in records if r.kinds_to_remember},
            stuck_kinds={r.name: r.stuck_at for r in records if r.stuck is not None and r.stuck_at},
            homes={r.name: group for r in records if (group := r.home_to_remember)},
            total=self.bounds.set_total,  # never a meter's, whose age would be lost
            guests={record.name: record.fallback for record in records if record.guest},
            stuck={record.name: record.stuck for record in records if record.stuck is not None},
        )
        if planned:
            holding = [record for record in out if record.holds_on]
            self.store.update(
                held={r.name: r.reserved for r in holding},
                held_kinds={r.name: r.sure_kinds for r in holding if r.sure_kinds},
            )

    def _take(self, message: Received, now: float) -> list[str]:
        branch, key = message.topic.split("/")[:2]
        if branch == "total":
            return self._set_total(message, None if message.topic == topics.TOTAL_SET else key)
        if message.topic != topics.GUESTS_SET:
            self._set_row(message, key, limit=branch == "limit")
        elif not self.inbox.is_done(message.topic, "forget"):
            self._forget(decode(GuestsRequest, message.payload).forget, now)
            self.inbox.taken(message, ["forget"])
        return []

    def _forget(self, name: str, now: float) -> None:
        self._membership.forget(name, now)
        if (roll := self.store.latest.roll) is not None:  # or a successor would bring it back
            aside = {k: v for k, v in roll.aside.items() if key_of(k) != key_of(name)}
            self.store.update(roll=roll.model_copy(update={"aside": aside}))

    def _set_total(self, message: Received, key: str | None) -> list[str]:
        """The one total, or that of the kind with this key."""
        kind = None if key is None else self._rows.kind_of(key)
        if kind is None:
            self._check_settable()
        if message.payload.lstrip().startswith(b"{"):
            request = decode(TotalRequest, message.payload)
        else:
            request = TotalRequest(total=decode_number(message.payload))
        self._check_unit(request.unit)
        ignored = list(request.model_extra or ())
        if request.unit is not None and self._scenario.unit is None:
            ignored.append("unit")
        if kind is not None and request.total < 0:
            raise InputError(f"total: a kind's total is at least 0, not {request.total:g}")
        self.inbox.taken(message, self.inbox.current(message.topic, ["total"]))
        if kind is None:
            self.bounds.set_total = request.total
        else:
            self._rows.set_total(kind, request.total)
            self._membership.require(Replan.LIMITS)
        return ignored

    def _check_settable(self) -> None:
        scenario = self._scenario
        if scenario.feed is not None:
            raise InputError(
                f"the total follows the meter on {quote(scenario.feed.topic)}, and cannot be set. "
                "To hold the agents lower, lower their max or a group's"
            )
        if scenario.totals:
            kind, total = next(iter(self.bounds.totals.items()))
            raise InputError(
                f"each kind has a total of its own: name it, as in `set total {kind}={total:g}` "
                f"or on {topics.total(key_of(kind), topics.SET)}"
            )
        if scenario.total is None:
            raise InputError("the scenario has no total: set the max of a group or of a limit")

    def _set_row(self, message: Received, key: str, *, limit: bool) -> None:
        self._rows.check_owner(key, limit=limit)
        check_size(message.payload)
        try:
            if message.payload.lstrip().startswith(b"{"):
                request = GroupRequest.model_validate_json(message.payload, strict=True)
            else:
                request = GroupRequest(max=decode_number(message.payload))
            self._check_unit(request.unit)
            if not (given := request.given()):
                raise InputError("give max, min or both")
            given = self._rows.fields_of(key, given)
            fields = {name: given[name] for name in self.inbox.current(message.topic, given)}
            self._rows.set(key, fields)
        except ValidationError as error:
            raise InputError(explain(error)) from None
        self.inbox.taken(message, fields)
        self._membership.require(Replan.LIMITS)

    def _check_unit(self, unit: str | None) -> None:
        ours = self._scenario.unit
        if unit is not None and ours is not None and unit.strip() != ours.strip():
            raise InputError(
                f"unit: this cluster counts in {quote(ours)}, not in {quote(unit)}, "
                "and converts nothing"
            )
