"""The messages between nodes, the orchestrator and whoever watches them.

Each process picks an *incarnation*: a unique key that sorts after those of earlier ones. A node:

1. Connects with a retained `offline` presence as its will. It subscribes to the plan, its links,
   the orchestrator's presence, and its own seat, set, share, memory, beat and presence.
2. Beats `claiming`, and when that comes back, `online`. If the retained presence shows another
   incarnation online, it first claims for 1.5 s. It stops for good if a beat names it as `rival`.
3. Has a lease once an `online` beat comes back, until `grace` after that was sent. It publishes its
   memory, share and report, then its presence. It publishes the presence again whenever that topic
   holds anything else, and all four if the topic is cleared.
4. Beats every `grace`/4, at most 5 s apart, and at once when the orchestrator comes online.
5. Answers another incarnation's `claiming` beat, or a later one's `online` beat, by naming it as
   `rival`. When that one's last beat says `left`, it publishes all again and begins a revision.
6. Checks its lease before it acts. If that has run out, it applies `on_loss`, forgets plan and
   seat, aborts the connection with all that is unsent, and starts again at 1.
7. Leaves by taking its fallback, publishing that, and then a `left` presence.

Under `lease: orchestrator` each `Grant` gives a second lease, to which step 6 applies too. The
orchestrator repeats a plan or a seat until the node's beats show that it has them.

A node reports when it begins a revision by itself, and with `done` once it holds and has published
its share. A cluster is settled when all members are online and `done` in one plan and revision.
"""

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
    """The newest stamp that it has seen, as `seat` is."""
    seat: Stamp | None
    revision: Count
    idle: bool
    """It is in no negotiation, and its device is at rest or stuck."""
    dropped: Count
    can: tuple[Key, ...] = Field(default=(), max_length=100)
    stuck: Number | None = None
    done: tuple[Stamp, Count] | None = None
    waiting: bool = False
    plain: bool = True
    group: Name | None = None
    """The one that its own file names. After its removal from the scenario, the one that it was in,
    so that its fallback stays reserved there."""
    unsaved: bool = Field(default=False, exclude_if=is_unset)
    granted_by: Key | None = Field(default=None, exclude_if=is_unset)
    hard_max: Number | None = Field(default=None, exclude_if=is_unset)
    hears: Heard | None = Field(default=None, exclude_if=is_unset)
    """A change of this is told at once."""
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
    """Only in a live message on the orchestrator's presence topic."""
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
    """The cluster as the orchestrator sees it. The fields without a word are a `Result`'s."""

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
    """How many unusable messages were dropped."""
    stuck: list[Name] = Field(default_factory=list)
    overdrawn: list[Name] = Field(default_factory=list)
    unsaved: list[Name] = Field(default_factory=list)
    expiring: Expiries = Field(default_factory=dict, exclude_if=is_empty)
    """Whose certificates end within 30 days, and when, in Unix time."""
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
    """The groups, limits and kinds that hold too much."""
    fuses: dict[RowKey, Number] = Field(default_factory=dict, exclude_if=is_empty)
    """Each metered group's max with no other load."""
    stale_meters: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    """The groups whose meters are stale."""
    silent_devices: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    converged: bool = Field(default=True, exclude_if=bool)
