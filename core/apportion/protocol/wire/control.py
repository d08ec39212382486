"""The messages between nodes, the orchestrator and whoever watches them."""

import contextlib
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from apportion.model.agent import Entry
from apportion.model.fields import Heard, Key, Name, Number, Real, RowKey, is_empty, is_unset
from apportion.model.groups import MAX_NESTING
from apportion.model.kinds import MAX_KINDS, Amount
from apportion.model.limits import Weight
from apportion.model.overlap import MAX_OVERLAPPING_ROWS
from apportion.model.phases import Phases
from apportion.model.result import State
from apportion.model.scenario import Grace
from apportion.protocol.wire.codec import Count, Dropped, Fields, Message, Size, Stamp, decode
from apportion.protocol.wire.epochs import Stake
from apportion.protocol.wire.link import Tally
from apportion.protocol.wire.plan import GroupLimits as GroupLimits
from apportion.protocol.wire.plan import Lowered as Lowered
from apportion.protocol.wire.plan import Method as Method
from apportion.protocol.wire.plan import Plan as Plan
from apportion.protocol.wire.plan import SiteLimits as SiteLimits
from apportion.protocol.wire.plan import Start as Start
from apportion.protocol.wire.plan import decode_plan as decode_plan

Sentence = Annotated[str, Field(max_length=500, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
ByKind = Annotated[dict[Name, Number], Field(max_length=MAX_KINDS)]


class SeatLinks(Fields):
    """An agent's links. They may change within a layout, and each change has a higher `edition`."""

    hears: list[Key]
    heard_by: list[Key]
    edition: Count = 0


class Seat(Message):
    """One agent's place in a layout, and what the scenario (known by `digest`) says of it.

    `incarnation` is the node that the orchestrator saw. Any other has restarted since. `why`
    tells a running node that is no member what keeps it out. `groups` are the agent's, the
    outermost first, and its parent is in the first `shared` of them. `place` orders equal agents.

    It negotiates with its `neighbours`. Where those are not just the agents that it has links with,
    `links` says which those are, and `routes` gives the relays on the way to a neighbour that does
    not hear it. `names` has the neighbours' ids where they differ from their keys.

    Where rows overlap, `rows` has the weight of its share in each that it counts in, the total's
    among them.
    """

    layout: Stamp
    member: bool
    incarnation: Key | None = None
    neighbours: list[Key] = Field(default_factory=list)
    parent: Key | None = None
    children: list[Key] = Field(default_factory=list)
    agent: Entry | None
    digest: Key
    why: Sentence | None = None
    groups: tuple[Key, ...] = Field(default=(), max_length=MAX_NESTING)
    shared: Size = 0
    place: Size = 0
    links: SeatLinks | None = Field(default=None, exclude_if=is_unset)
    routes: dict[Key, tuple[Key, ...]] = Field(default_factory=dict, exclude_if=is_empty)
    names: dict[Key, Name] = Field(default_factory=dict, exclude_if=is_empty)
    reports: bool = Field(default=False, exclude_if=is_unset)  # what it says that it hears counts
    rows: dict[RowKey, Weight] = Field(
        default_factory=dict, max_length=MAX_OVERLAPPING_ROWS + 1, exclude_if=is_empty
    )

    @property
    def hears(self) -> list[str]:
        return self.links.hears if self.links else self.neighbours

    @property
    def heard_by(self) -> list[str]:
        return self.links.heard_by if self.links else self.neighbours

    @property
    def edition(self) -> int:
        return self.links.edition if self.links else 0

    @property
    def tree(self) -> list[str]:
        """The neighbours on the spanning tree."""
        return [*self.children, *([] if self.parent is None else [self.parent])]


class Grant(Message):
    """Under `lease: orchestrator`, the answer to the beat `granted`. It goes on the seat's topic.

    `plan` is the plan in force, if this node has a seat in it. `report` asks for its report again.
    One of three orchestrators says that the grant is `by` it.
    """

    granted: Count
    incarnation: Key
    plan: Stamp | None
    report: bool = False
    by: Key | None = Field(default=None, exclude_if=is_unset)


def decode_seat(payload: bytes) -> Seat | Grant:
    """Read what comes on a seat's topic."""
    if b'"granted"' in payload:
        with contextlib.suppress(Dropped):  # or an agent is called so
            return decode(Grant, payload)
    return decode(Seat, payload)


class Roster(Message):
    """The whole layout, for those who watch. Links are pairs of places in `members`.

    `groups` names the group around each group, and `homes` that of each agent which has one.
    `one_way` are those of the links whose second member alone hears the other. `missing` has what
    is reserved for each agent that is no member, also for the `suspects` and the `unreachable`.
    It may be sent again for the same layout, when links have changed.

    `limits` has each weighted limit's weights. At a site with `phases`, those are what each agent
    counts on. `missing_kinds` is `missing` by kind.
    """

    layout: Stamp
    members: list[Name]
    missing: dict[Name, Number]
    links: list[tuple[Count, Count]]
    repairs: list[tuple[Count, Count]]
    root: Count | None
    groups: dict[Name, Name | None] = Field(default_factory=dict)
    homes: dict[Name, Name] = Field(default_factory=dict)
    one_way: list[tuple[Count, Count]] = Field(default_factory=list, exclude_if=is_empty)
    dead_links: list[tuple[Name, Name]] = Field(default_factory=list, exclude_if=is_empty)
    suspects: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    unreachable: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    limits: dict[Name, dict[Name, Weight]] = Field(default_factory=dict, exclude_if=is_empty)
    phases: dict[Name, Phases] | None = Field(default=None, exclude_if=lambda on: on is None)
    missing_kinds: dict[Name, ByKind] = Field(default_factory=dict, exclude_if=is_empty)


class Terms(Fields):
    """What a node tells of its agent. `own` means that it brought its limits and cost itself.

    `stuck` is the most that its device may hold, while that does not follow. `done` is the revision
    whose share it confirms. `waiting` says that it lacks a plan or a seat. An agent that is not
    `plain` needs the ability `site` of all members. A member whose latest grant named its author
    says whom it is `granted_by`. It is `unsaved` while its state file cannot be written.

    `pinged` answers a roll call with those whose pings have come. `edition` is that of its links.
    It `ends` an epoch that it cannot go on with. One that is `leaving` passes nothing on.

    Its cost may be `fair`. It is `discrete` if it can stop or has a priority. `kinds` has, for each
    that it does, what a unit uses and its fallback. `stuck_at` is `stuck` by kind.
    """

    name: Name
    own: bool
    limits: tuple[Number, Number] | None
    start: Number | None
    fallback: Number | None
    plan: Stamp | None
    seat: Stamp | None
    revision: Count
    idle: bool
    dropped: Count
    can: tuple[Key, ...] = Field(default=(), max_length=100)
    stuck: Number | None = None
    done: tuple[Stamp, Count] | None = None
    waiting: bool = False
    plain: bool = True
    group: Name | None = None
    unsaved: bool = Field(default=False, exclude_if=is_unset)
    granted_by: Key | None = Field(default=None, exclude_if=is_unset)
    hard_max: Number | None = Field(default=None, exclude_if=is_unset)
    hears: Heard | None = Field(default=None, exclude_if=is_unset)
    edition: Count = Field(default=0, exclude_if=is_empty)
    pinged: tuple[Stamp, list[Key]] | None = Field(default=None, exclude_if=is_unset)
    ends: Stamp | None = Field(default=None, exclude_if=is_unset)
    leaving: bool = Field(default=False, exclude_if=is_unset)
    fair: bool = Field(default=False, exclude_if=is_unset)
    discrete: bool = Field(default=False, exclude_if=is_unset)
    phases: Phases | None = Field(default=None, exclude_if=is_unset)
    kinds: dict[Name, tuple[Weight, Amount]] | None = Field(
        default=None, max_length=MAX_KINDS, exclude_if=is_unset
    )
    stuck_at: ByKind | None = Field(default=None, exclude_if=is_unset)


class FeedState(Fields):
    """The fields of `FeedResult`, as of the moment at which the message was sent."""

    age: Annotated[Real, Field(ge=0)] | None
    stale: bool
    trouble: Sentence | None = None


class MeterState(FeedState):
    """A metered row's: the `other` load comes off its `fuse`."""

    fuse: Number
    other: Real | None


class Call(Fields):
    """A roll call. Without `links`, every member pings all its own, and answers once it has heard
    all. With them, those are pinged several times, and the `agents` answer at once."""

    stamp: Stamp
    links: list[tuple[Key, Key]] | None = None
    agents: list[Key] = Field(default_factory=list)


# Whose certificates end within 30 days, and when, in seconds since 1970. OWN is the sender's.
Expiries = dict[Sentence, Annotated[int, Field(ge=0, le=2**37)]]
OWN = "own"


def named_as(sender: str, expiring: Mapping[str, int]) -> dict[str, int]:
    return {sender if whose == OWN else whose: end for whose, end in expiring.items()}


class Beat(Message):
    """A sign of life, and, retained, a part's presence. `rival` is an incarnation told to stop.

    An orchestrator tells of its `feed` and `meters` here: a retained status has no known age.
    """

    state: Literal["claiming", "online", "offline", "left"]
    incarnation: Key
    number: Count
    grace: Grace
    rival: Key | None = None
    terms: Terms | None = None
    feed: FeedState | None = Field(default=None, exclude_if=is_unset)
    meters: dict[RowKey, MeterState] = Field(default_factory=dict, exclude_if=is_empty)
    call: Call | None = Field(default=None, exclude_if=is_unset)
    expiring: Expiries = Field(default_factory=dict, exclude_if=is_empty)


class Outcome(Fields):
    """What the root learnt. `misjudged` means that averaging got the comparison wrong.

    The candidate can win only where the problem is `plain`, since it knows no other limits.
    The fields from `prices` on are those of a `Decision`.
    """

    tally: Tally
    price: Real | None
    short: bool
    balanced: bool
    candidate_won: bool
    misjudged: bool
    gap: Real | None = 0.0
    plain: bool = True
    replicated: bool = True  # the replicator ran, if the plan has one
    prices: dict[RowKey, Real] = Field(default_factory=dict, exclude_if=is_empty)
    unmet: tuple[RowKey, ...] = Field(default=(), exclude_if=is_empty)
    blocking: tuple[RowKey, ...] = Field(default=(), exclude_if=is_empty)
    converged: bool = Field(default=True, exclude_if=bool)

    @property
    def cost(self) -> float:
        return self.tally.candidate_cost if self.candidate_won else self.tally.cost


Why = Literal[
    "unwanted",  # its device wants no share
    "draw",  # its device takes less than it might
    "silent",  # no reading comes from its device
    "min_on",
    "min_off",
    "turn",  # it has made way for another, or waits for its turn
    "ramp",  # its device is on its way up to its share
]


class Report(Message):
    """A member's part in a revision.

    `done` confirms the share. `decided` says that some revision of this plan got its verdict here.
    `stuck` says that the device does not follow, and that `share` is the most that it may hold.
    So does `overdrawn`, of a device that reports more than it was told.
    `candidate_of` is the revision in which the replicator arrived at `candidate`.
    With a `cost_error`, the agent counts as fixed where it is. A `stake` answers a closed epoch.
    An agent with kinds has `shares` by kind, and its `share` is the capacity that they use.
    `wants` is what its device says. `why` names what narrows its limits `until` a Unix time.
    """

    plan: Stamp
    revision: Count
    incarnation: Key
    done: bool
    decided: bool
    share: Number | None
    min: Number
    max: Number
    marginal: Real | None
    candidate: Real | None
    outcome: Outcome | None
    messages: Count
    resent: Count
    dropped: Count
    seconds: Real
    stuck: bool = False
    can_stop: bool = False
    bound_by: RowKey | None = None
    candidate_of: Count | None = None
    overdrawn: bool = Field(default=False, exclude_if=is_unset)
    cost_error: Sentence | None = Field(default=None, exclude_if=is_unset)
    stake: Stake | None = Field(default=None, exclude_if=is_unset)
    shares: ByKind | None = Field(default=None, exclude_if=is_unset)
    wants: bool | None = Field(default=None, exclude_if=lambda wants: wants is None)
    why: Why | None = Field(default=None, exclude_if=is_unset)
    until: Real | None = Field(default=None, exclude_if=is_unset)


class Trace(Message):
    """Telemetry: (round, w, f, cost) through the replicator, then (w, f, cost) at the share."""

    plan: Stamp
    revision: Count
    steps: list[tuple[Count, Real, Real, Real]] = Field(max_length=1000)
    final: tuple[Real, Real, Real]
    members: Size | None = None


class Replicated(Fields):
    """What the replicator came to when it last ran. Its shares are in the reports."""

    revision: Count
    cost: Real
    within_limits: bool
    stands: bool
    reason: Sentence
    rounds: Count


class Status(Message):
    """Its fields are those of a `Result`. `over` names the rows and kinds that hold too much.

    `fuses` has the metered rows, and `stale_meters` the groups with one that is stale.
    """

    state: State
    revision: Count
    total: Number | None
    allocated: Real
    cost: Real | None
    price: Real | None
    missing: list[Name]
    silent: list[Name]
    shortfall: Real
    dropped: Count
    stuck: list[Name] = Field(default_factory=list)
    overdrawn: list[Name] = Field(default_factory=list)
    unsaved: list[Name] = Field(default_factory=list)
    expiring: Expiries = Field(default_factory=dict, exclude_if=is_empty)
    kept_out: dict[Name, Sentence] = Field(default_factory=dict)
    spare: Real = 0.0
    gap: Real | None = None
    replicator: Replicated | None = None
    dead_links: list[tuple[Name, Name]] = Field(default_factory=list)
    unreachable: list[Name] = Field(default_factory=list)
    cost_errors: dict[Name, Sentence] = Field(default_factory=dict)
    feed: FeedState | None = Field(default=None, exclude_if=is_unset)
    totals: ByKind = Field(default_factory=dict, exclude_if=is_empty)
    placed: dict[Name, Real] = Field(default_factory=dict, exclude_if=is_empty)
    prices: dict[Name, Real | None] = Field(default_factory=dict, exclude_if=is_empty)
    unmet: list[Sentence] = Field(default_factory=list, exclude_if=is_empty)
    blocking: list[Sentence] = Field(default_factory=list, exclude_if=is_empty)
    over: list[Sentence] = Field(default_factory=list, exclude_if=is_empty)
    fuses: dict[RowKey, Number] = Field(default_factory=dict, exclude_if=is_empty)
    stale_meters: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    silent_devices: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    converged: bool = Field(default=True, exclude_if=bool)
