"""What operators have asked of the orchestrator, and what it must remember across a restart."""

import contextlib
from functools import partial

from pydantic import ValidationError

from apportion.files.diagnosis import explain
from apportion.model.constraints import constraints_of, first_overbooked
from apportion.model.errors import InputError
from apportion.model.groups import Group
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.wording import quote, some
from apportion.protocol.inbox import Inbox
from apportion.protocol.machine import Outbox, Received
from apportion.protocol.presence import Presence
from apportion.protocol.state_store import StateStore, digest_of
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import check_size, decode, decode_number
from apportion.protocol.wire.requests import GroupChanges, GroupRequest, GuestsRequest, TotalRequest
from apportion.protocol.wire.stored import OrchestratorMemory
from apportion_orchestrator.control.bounds import Bounds
from apportion_orchestrator.control.leadership import Leadership
from apportion_orchestrator.control.leases import LeaseMode
from apportion_orchestrator.control.membership import Membership, Replan
from apportion_orchestrator.control.record import MemberState

FILTERS = (topics.TOTAL_SET, topics.GUESTS_SET, topics.GROUPS_SET)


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
        out: Outbox,
        saved: OrchestratorMemory | None,
        *,
        remember: bool,
        disk: bool,
    ) -> None:
        self.meter = leadership.meter(scenario, out)
        self.bounds = Bounds(scenario, self.meter)
        self.groups = dict(membership.nesting.groups)  # by key, with their live changes
        self._changes: dict[str, dict[str, float]] = {}
        self._scenario, self._digest = scenario, digest
        self._membership, self._leases, self._out = membership, leases, out
        memory, shared = (
            saved or blank_memory(scenario, digest),
            remember and leadership.saves_memory,
        )
        topic = topics.orchestrator(topics.MEMORY)
        self.store = StateStore(memory, topic, presence.incarnation, out, shared=shared, disk=disk)
        self.inbox = Inbox(FILTERS, self.store, presence, out, dated=leadership.dates_requests)
        self.recall()

    @property
    def deadline(self) -> float:
        return min(self.inbox.deadline, self.meter.deadline) if self.meter else self.inbox.deadline

    def connected(self) -> None:
        self.store.connected()
        self.inbox.connected()
        if self.meter is not None:
            self.meter.interrupt()

    def serve(self, now: float) -> bool:
        """Take the requests that have come, and `advance`. Returns whether there is news."""
        take = partial(self._take, now=now)
        served = self.inbox.serve(take, now, trusting=self._leases.trusts_broker)
        return self.advance(now) or served

    def advance(self, now: float) -> bool:
        """Let time pass. Returns whether the meter's total has changed, or its staleness has."""
        self.inbox.keep_looking(now)
        return self.meter is not None and self.meter.advance(now)

    def recall(self) -> None:
        """A live change holds for as long as the file says of that field what it said then."""
        memory, membership = self.store.latest, self._membership
        said = (memory.basis or {}).get("total")
        edited = memory.digest != self._digest and said != digest_of(self._scenario.numeric_total)
        if edited or self.meter is not None:  # a total from before the feed is no safe fallback
            self.bounds.set_total = self._scenario.numeric_total
            if memory.total != self.bounds.set_total:
                self._out.warn(
                    "the scenario was edited since the total was last set, so the file wins: "
                    f"the total is {self.bounds.total:g}"
                )
        elif memory.total != self.bounds.set_total:
            self.bounds.set_total = memory.total
            self._out.info(f"the total is {self.bounds.total:g}, as it was last set")
        self._recall_groups(memory)
        self._bind()
        for name, group in memory.homes.items():
            membership.know(name).own_group = group
        for name, fallback in memory.guests.items():
            record = membership.know(name)
            if record.entry is None:
                record.guest, record.fallback = True, fallback
        for name, share in memory.held.items():
            membership.on_share(membership.know(name).key, share, retained=True)
        for name, share in memory.stuck.items():
            membership.know(name).stuck = share

    def remember(self, *, planned: bool) -> None:
        """Until an orchestrator has `planned`, it has not worked out what missing agents hold."""
        records, out = self._membership.records.values(), self._membership.having(MemberState.OUT)
        self.store.update(
            digest=self._digest,
            basis={
                "total": digest_of(self._scenario.numeric_total),
                **{
                    f"{key}/{name}": self._said(key, name)
                    for key, fields in self._changes.items()
                    for name in fields
                },
            },
            groups={key: GroupChanges(**fields) for key, fields in self._changes.items()},
            homes={r.name: group for r in records if (group := r.home_to_remember)},
            total=self.bounds.set_total,  # never a meter's, whose age would be lost
            guests={record.name: record.fallback for record in records if record.guest},
            stuck={record.name: record.stuck for record in records if record.stuck is not None},
        )
        if planned:
            self.store.update(held={r.name: r.reserved for r in out if r.reserved != r.fallback})

    def _take(self, message: Received, now: float) -> list[str]:
        if message.topic == topics.TOTAL_SET:
            return self._set_total(message)
        if message.topic != topics.GUESTS_SET:
            self._set_group(message)
        elif not self.inbox.is_done(message.topic, "forget"):
            self._forget(decode(GuestsRequest, message.payload).forget, now)
            self.inbox.taken(message, ["forget"])
        return []

    def _forget(self, name: str, now: float) -> None:
        self._membership.forget(name, now)
        if (roll := self.store.latest.roll) is not None:  # or a successor would bring it back
            aside = {k: v for k, v in roll.aside.items() if key_of(k) != key_of(name)}
            self.store.update(roll=roll.model_copy(update={"aside": aside}))

    def _set_total(self, message: Received) -> list[str]:
        if (feed := self._scenario.feed) is not None:
            raise InputError(
                f"the total follows the meter on {quote(feed.topic)}, and cannot be set. To hold "
                "the agents lower, lower their max or a group's"
            )
        if message.payload.lstrip().startswith(b"{"):
            request = decode(TotalRequest, message.payload)
        else:
            request = TotalRequest(total=decode_number(message.payload))
        self._check_unit(request.unit)
        ignored = list(request.model_extra or ())
        if request.unit is not None and self._scenario.unit is None:
            ignored.append("unit")
        self.inbox.taken(message, self.inbox.current(message.topic, ["total"]))
        self.bounds.set_total = request.total
        return ignored

    def _set_group(self, message: Received) -> None:
        key, nesting = message.topic.split("/")[1], self._membership.nesting
        if key not in self.groups:
            raise InputError(nesting.unknown(key))
        check_size(message.payload)
        try:
            if message.payload.lstrip().startswith(b"{"):
                request = GroupRequest.model_validate_json(message.payload, strict=True)
            else:
                request = GroupRequest(max=decode_number(message.payload))
            self._check_unit(request.unit)
            if not (given := request.given()):
                raise InputError("give max, min or both")
            fields = {name: given[name] for name in self.inbox.current(message.topic, given)}
            group = Group.model_validate({**dict(self.groups[key]), **fields})
        except ValidationError as error:
            raise InputError(explain(error)) from None
        if "min" in fields:
            self._check_room(group)
        self.groups[key] = group
        self.inbox.taken(message, fields)
        self._changes[key] = {**self._changes.get(key, {}), **fields}
        self._membership.require(Replan.LIMITS)
        self._bind()

    def _bind(self) -> None:
        limits = {key_of(limit.id): limit for limit in self._scenario.limits}
        self.bounds.take({**self.groups, **limits}, self._scenario.totals or {})

    def _check_room(self, group: Group) -> None:
        """A min that breaks a max would set all groups' minimums aside, so it is not taken."""
        key = key_of(group.id)
        rows = constraints_of({**self.groups, key: group}.values(), ())
        if (found := first_overbooked(rows, key)) is not None:
            row, need = found
            raise InputError(
                f"min: the groups in {quote(row.id)} would need {need:g}, "
                f"above its max of {row.max:g}"
            )

    def _check_unit(self, unit: str | None) -> None:
        ours = self._scenario.unit
        if unit is not None and ours is not None and unit.strip() != ours.strip():
            raise InputError(
                f"unit: this cluster counts in {quote(ours)}, not in {quote(unit)}, "
                "and converts nothing"
            )

    def _recall_groups(self, memory: OrchestratorMemory) -> None:
        self.groups, self._changes, dropped = dict(self._membership.nesting.groups), {}, []
        for key, changes in memory.groups.items():
            given, basis = changes.given(), memory.basis or {}
            holding = {
                name: value
                for name, value in given.items()
                if key in self.groups and basis.get(f"{key}/{name}") == self._said(key, name)
            }
            # Where the limits clash, a live max outranks a live min: it may protect a fuse.
            for unfit in ((), ("min",), ("max",), ("min", "max")):
                fields = {name: value for name, value in holding.items() if name not in unfit}
                if not fields:
                    continue
                with contextlib.suppress(ValidationError):
                    self.groups[key] = Group.model_validate({**dict(self.groups[key]), **fields})
                    self._changes[key] = fields
                    break
            dropped += [f"the {name} of {key}" for name in given.keys() - fields.keys()]
        if dropped:
            text = f"an edit of the scenario contradicts {some(sorted(dropped))}: the file wins"
            self._out.warn(text)

    def _said(self, key: str, name: str) -> str:
        return digest_of(getattr(self._membership.nesting.groups[key], name))
