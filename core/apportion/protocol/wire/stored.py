"""What a part remembers, as it is retained on the broker and saved in its state file."""

from typing import ClassVar

from pydantic import Field

from apportion.model.fields import Key, Name, Number, RowKey, is_empty, is_unset
from apportion.model.limits import Weight
from apportion.model.phases import Phases
from apportion.model.shares import Share, Shares, used
from apportion.protocol.wire.codec import Count, Fields, Message, Stamp
from apportion.protocol.wire.requests import Changes, GroupChanges, RequestId


class Memory(Message):
    """What a part keeps across a restart. Of several copies, the highest `serial` is the latest.

    `digest` names the file that the live changes were made under, and `basis` what that file said
    of each changed field. `seen` and `past` hold fingerprints of requests: of those that may still
    be retained, and of the last few that were. `writer` is the incarnation that changed it
    last. The first release wrote none of these four.
    """

    LOCAL: ClassVar[tuple[str, ...]] = ()  # fields that stay on disk, and never go to the broker

    digest: Key
    serial: Count
    basis: dict[str, Key] | None = None
    seen: list[Key] | None = None
    past: list[Key] = Field(default_factory=list)
    writer: Key | None = None


_ByKind = list[tuple[Name, Number, Number]]  # each kind, what a unit uses, and the amount


def stored_share(field: str, share: Share | None) -> dict[str, object]:
    """The fields of a `NodeMemory` that keep `held`, or `fallback`."""
    kinds = [(k, share.uses[k], share[k]) for k in share] if isinstance(share, Shares) else None
    return {field: None if share is None else used(share), f"{field}_by_kind": kinds}


def _share_from(number: float | None, kinds: _ByKind | None) -> Share | None:
    if number is None or kinds is None:
        return number
    return Shares({k: amount for k, _, amount in kinds}, {k: uses for k, uses, _ in kinds})


class NodeMemory(Memory):
    """`held` is the share to keep under `hold`. `fallback`, `group`, `phases` are the scenario's.

    No plan older than `plan` may be acted on. A share by kind counts only while its capacity stands
    beside it, so striking out `held` voids both.
    """

    LOCAL = ("held", "plan", "fallback", "group", "phases", "held_by_kind", "fallback_by_kind")

    changes: Changes
    fallback: Number | None = None
    group: Name | None = None
    held: Number | None = None
    plan: Stamp | None = None
    phases: Phases | None = Field(default=None, exclude_if=is_unset)
    held_by_kind: _ByKind | None = Field(default=None, exclude_if=is_unset)
    fallback_by_kind: _ByKind | None = Field(default=None, exclude_if=is_unset)

    @property
    def held_share(self) -> Share | None:
        return _share_from(self.held, self.held_by_kind)

    @property
    def fallback_share(self) -> Share | None:
        return _share_from(self.fallback, self.fallback_by_kind)


class Roll(Fields):
    """Who may hold a share: the agents of the scenario with this `digest`, and the `guests`.

    Those `aside` are excepted. Each holds at most the number given, in the group given, and by
    kind what `kinds` says.
    """

    digest: Key
    guests: list[Name]
    aside: dict[Name, tuple[Number, Name | None]]
    kinds: dict[Name, dict[Name, Number]] = Field(default_factory=dict, exclude_if=is_empty)


class OrchestratorMemory(Memory):
    """`guests` are the agents that the scenario does not list, with their fallbacks.

    `held` is what missing agents hold, and `stuck` what those hold whose devices did not follow.
    `homes` are the groups that nodes have named themselves. `groups` has the live changes to groups
    and weighted limits, and `totals` those to the kinds' totals. `kinds` is as in a node's terms,
    and `held_kinds` and `stuck_kinds` are `held` and `stuck` by kind. `seated` is the last layout,
    with its members. `metered` are the rows, and the total, whose bounds rest on a recent reading.

    The rest is for three orchestrators. `term` outranks the serial, and `led` is the highest term
    that the owner of a state file knows. `setters` has, for each field of each `set` topic, the
    request that set it last and the term and serial then.
    """

    LOCAL = ("seated",)

    total: Number
    guests: dict[Name, Number]
    held: dict[Name, Number]
    stuck: dict[Name, Number] = Field(default_factory=dict)
    groups: dict[Key, GroupChanges] = Field(default_factory=dict)
    homes: dict[Name, Name] = Field(default_factory=dict)
    totals: dict[Name, Number] = Field(default_factory=dict, exclude_if=is_empty)
    kinds: dict[Name, dict[Name, tuple[Weight, Number]]] = Field(
        default_factory=dict, exclude_if=is_empty
    )
    held_kinds: dict[Name, dict[Name, Number]] = Field(default_factory=dict, exclude_if=is_empty)
    stuck_kinds: dict[Name, dict[Name, Number]] = Field(default_factory=dict, exclude_if=is_empty)
    seated: tuple[Stamp, list[Name]] | None = Field(default=None, exclude_if=is_unset)
    metered: list[RowKey] = Field(default_factory=list, exclude_if=is_empty)
    term: Count = 0
    led: Count = 0
    roll: Roll | None = None
    setters: dict[str, tuple[RequestId | None, tuple[Count, Count]]] = Field(default_factory=dict)
