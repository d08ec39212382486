"""The plan: what the orchestrator tells all members alike.

Stamps compare by revision, then by author, and a plan or seat older than one already seen is
ignored. A node with a lease negotiates when its seat says `member` and has the plan's `layout`.
A limit that falls while it waits for its plan is added, as `lowered`, to the plan in force.

A negotiation is named by the plan's stamp and a revision, which starts at the stamp's. A node
begins the next revision:

- when its limits or cost have changed, once the running one has had its verdict;
- at once if it has restarted or lost its lease, or a neighbour's incarnation has changed;
- at once if its device is stuck or its cost fails. It then takes part as a fixed agent.

It joins a higher revision that comes from its parent or a child, and keeps other early messages for
later. It drops older ones, but answers a new incarnation's with `hello`.

With `shortcuts`, a revision goes one of three ways. A node that cannot go the way that is asked,
or whose neighbour goes another, begins the next in full.

- That of a plan which `follows` has a `base`. Its `cut` has a `direction`, in which all move at
  once. The tally ends it, with no verdict.
- A node that has changed begins one with a `base` by sending its table. Each parent adds that to
  the tables that stand, and the others first hear of it by the `cut`.
- Any other goes in full, and is `warm` if the replicator has no rounds, or a revision of this plan
  has ended at the node that begins it.
"""

from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from apportion.model.fields import Key, Name, Number, Real, RowKey, is_empty, is_unset
from apportion.model.groups import MAX_GROUPS
from apportion.model.kinds import MAX_KINDS
from apportion.model.scenario import ConsensusSettings, Grace, Lease, LossPolicy, ReplicatorSettings
from apportion.model.steps import Steps
from apportion.optimum.decimals import tidy
from apportion.optimum.messages import Limits
from apportion.protocol.wire.codec import Fields, Message, Size, Stamp, decode
from apportion.protocol.wire.epochs import Epoch

Method = Literal["tables", "lots", "interior"]


class Start(Fields):
    """Seeds the replicator, whose amounts sum to `mass`.

    An agent's own `start` is multiplied by `scale`, and one that has none takes `even`. With
    `warm`, agents that have settled under this layout start from their shares instead.
    """

    mass: Real
    even: Real
    scale: Real
    warm: bool


class Lowered(Fields):
    """A total, and some rows' maximums, that bind already though they have no plan yet."""

    total: Number
    to_split: Real
    groups: dict[RowKey, Number] = Field(default_factory=dict)


class GroupLimits(NamedTuple):
    """`reserved` is for the row's missing agents."""

    min: Number | None
    max: Number
    reserved: Real


class SiteLimits(Fields):
    """What a plan has beyond the paper's problem. Only nodes with the ability `site` take part.

    `groups` has every row: also those of phases, of weighted limits and of the `kinds`' totals.
    Only if they `overlap` are there such. A site that is `unbounded` has a far total for none.
    `method` says how the shares are worked out.
    """

    groups: dict[RowKey, GroupLimits] = Field(max_length=MAX_GROUPS)
    resolution: Annotated[Number, Field(ge=1e-9)] | None
    ceiling: bool
    method: Method = Field(default="tables", exclude_if=lambda method: method == "tables")
    overlap: bool = Field(default=False, exclude_if=is_unset)
    deadband: Annotated[Number, Field(ge=0)] = Field(default=0.0, exclude_if=is_empty)
    unbounded: bool = Field(default=False, exclude_if=is_unset)
    kinds: tuple[Name, ...] = Field(default=(), max_length=MAX_KINDS, exclude_if=is_empty)


class Plan(Message):
    """What is the same for all members. A new total takes this one message and no other.

    `to_split` is the total less what is reserved for missing agents. `uses` lists the abilities
    that all members have. With `shortcuts`, a revision may start from the tables of the last one
    and leave out the replicator. A plan that `follows` differs from the last in its total alone.
    A `redundant` cluster has three orchestrators. A plan that leaves suspects out `only_lowers`.
    Without `traces`, no member publishes one.

    Under `drives_shares`, `floor` is the sum of the members' minimums, and a plan is either an
    `epoch` of trades or an ordinary negotiation.
    """

    stamp: Stamp
    layout: Stamp
    total: Number
    to_split: Real
    unit: Name | None
    members: Size
    radius: Size
    """Of the tree. A link's replicator ends once both ends' `calm` exceed twice this."""
    start: Start
    replicator: ReplicatorSettings
    consensus: ConsensusSettings
    on_loss: LossPolicy
    grace: Grace
    lease: Lease = "broker"
    uses: tuple[Key, ...] = ()
    lowered: Lowered | None = None
    site: SiteLimits | None = None
    shortcuts: bool = False
    follows: bool = False
    redundant: bool = Field(default=False, exclude_if=is_unset)
    only_lowers: bool = Field(default=False, exclude_if=is_unset)
    traces: bool = Field(default=True, exclude_if=bool)
    floor: Real | None = Field(default=None, exclude_if=is_unset)
    epoch: Epoch | None = Field(default=None, exclude_if=is_unset)

    @property
    def is_closing(self) -> bool:
        """Whether it asks for stakes."""
        return self.epoch is not None and not self.epoch.open

    @property
    def binding(self) -> "Lowered | Plan":
        """The total that the shares must keep to."""
        return self.lowered or self

    @property
    def steps(self) -> Steps:
        return Steps(self.site.resolution if self.site else None)

    @property
    def deadband(self) -> float:
        return self.site.deadband if self.site else 0.0

    @property
    def method(self) -> Method:
        return self.site.method if self.site else "tables"

    @property
    def groups(self) -> dict[str, GroupLimits]:
        """The limits that bind."""
        groups, lowered = self.site.groups if self.site else {}, self.lowered
        if lowered is None or not lowered.groups:
            return groups
        groups = dict(groups)
        for key in groups.keys() & lowered.groups.keys():
            (low, _, reserved), high = groups[key], lowered.groups[key]
            if low is not None and self.site and self.site.overlap:  # a kind's total is both
                low = min(low, high)
            groups[key] = GroupLimits(low, high, reserved)
        return groups

    @property
    def limits(self) -> Limits:
        """What is left for the members."""
        if self.site is None:
            return Limits(self.binding.to_split, {})

        def less(limit: float, reserved: float) -> float:
            return tidy(limit - reserved, abs(limit)) if reserved else limit

        groups = {
            key: (None if low is None else less(low, reserved), less(high, reserved))
            for key, (low, high, reserved) in self.groups.items()
        }
        return Limits(self.binding.to_split, groups)

    def is_below(self, other: "Plan") -> bool:
        """Whether its total, or some group's max, is lower than in another plan."""
        mine, theirs = self.limits, other.limits
        return mine.total < theirs.total or bool(mine.lower_than(theirs))


@lru_cache(maxsize=2)
def decode_plan(payload: bytes) -> Plan:
    """All nodes of a process get the same bytes, and can share what they mean."""
    return decode(Plan, payload)
