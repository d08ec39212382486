"""What parent and child on the tree say to each other until every agent knows its share.

A *level* is a depth of nesting: level 0 is all agents, level 1 the outermost group that both ends
of the link are in, and so on. What is said of a subtree is said level by level, since a part of it
may lie outside a group that the link is in.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import Field

from apportion.model.fields import Fraction, Real, RowKey, is_unset
from apportion.optimum.commitment.reach import Reach
from apportion.optimum.curves.clearing import MAX_PROBES, Load
from apportion.optimum.curves.ladder import Ladder, Mark
from apportion.optimum.curves.supply import Point

_T = TypeVar("_T")
Waits = Generator[None, None, _T]
"""Yields wherever it must wait for a message, and then returns its answer."""

Whole = Annotated[int, Field(ge=0, lt=2**53)]
Direction = Literal["up", "down"]
TrialKind = Literal["running", "relaxed", "rounded", "steps", "yielding", "loose", "firm"]


class Limits(NamedTuple):
    """What is to be split, and by key each row's min and max, all less what is reserved."""

    total: Real
    groups: dict[RowKey, tuple[Real | None, Real]]

    def lower_than(self, other: "Limits") -> dict[str, float]:
        """The groups' maximums that are below those of other limits."""
        pairs = ((key, self.groups.get(key, old)[1], old[1]) for key, old in other.groups.items())
        return {key: high for key, high, before in pairs if high < before}


class Decision(NamedTuple):
    """`missed` is -1 where less than the total is placed, and 1 where more must be.

    It is `plain` if no group, priority, step or agent that can stop had a part in it.
    Where rows overlap, it has their `prices` by key, the kinds' rows and the minimums that are
    `unmet`, and the rows `blocking` those or the total. Unless it has `converged`, nobody rises.
    It is `broken` if the minimums within some group exceed its max.
    """

    price: float | None
    missed: int
    gap: float | None
    plain: bool = False
    prices: Mapping[str, float] | None = None
    unmet: tuple[str, ...] = ()
    blocking: tuple[str, ...] = ()
    converged: bool = True
    broken: bool = False


@dataclass(frozen=True)
class Bid:
    """One level of a subtree. Only the first bid tells its `reach`, and what it holds now."""

    ladder: Ladder
    reach: Reach | None = None
    held: Real = 0.0


@dataclass(frozen=True)
class Bids:
    """Goes up. It `fits` unless a group within cannot keep its limits in this trial.

    `stoppers` counts the agents that can stop, and `over` says that a group holds too much now.
    `staying` says that some agent is within its `min_on`.
    `broken` says that the minimums within some group exceed its max.
    """

    levels: list[Bid]
    fits: bool = True
    stoppers: Whole = 0
    over: bool = False
    broken: bool = False
    staying: Annotated[bool, Field(exclude_if=is_unset)] = False
    step: Literal["bids"] = "bids"


@dataclass(frozen=True)
class Probe:
    """Goes down, to ask for the true loads of the group at `level`, and of those within it."""

    points: Annotated[list[Point], Field(max_length=MAX_PROBES)]
    level: Whole = 0
    priority: int = 0
    step: Literal["probe"] = "probe"


@dataclass(frozen=True)
class Loads:
    """Answers a probe: `loads` for its level, and `inner` for each deeper one."""

    loads: Annotated[list[Load], Field(max_length=MAX_PROBES)]
    inner: list[list[Load]] = field(default_factory=list)
    step: Literal["loads"] = "loads"


@dataclass(frozen=True)
class Marks:
    """Goes down, with a mark for each level. Unless it is `final`, a finding answers it.

    With a `direction`, all shares move that way from those that stand, and may do so at once.
    """

    levels: list[Mark]
    final: bool = False
    direction: Direction | None = None
    step: Literal["marks"] = "marks"


class Fix(NamedTuple):
    """Switches an agent on, with all `alike` before it, or off, with all `alike` after it."""

    alike: Whole
    order: Fraction
    on: bool


class Caught(NamedTuple):
    """An agent that a relaxed trial leaves a `part` of the way from off to on."""

    alike: Whole
    order: Fraction
    part: Fraction


@dataclass(frozen=True)
class Finding:
    """Goes up: what a trial costs, what each priority takes, and how many agents it would switch.

    `cramped` says that an agent went as far as a trial of whole steps let it, or needs a lower
    floor. `loads` are by rung.
    """

    cost: Real
    size: Real
    loads: dict[int, Real]
    switches: Whole
    caught: list[Caught]
    cramped: bool
    step: Literal["finding"] = "finding"


@dataclass(frozen=True)
class Trial:
    """Goes down, and bids answer it. `keep` says that the trial before it is the best so far.

    The agents that can stop and are not `fixed` are, by its kind:

    running   as they are now
    relaxed   free to be anywhere between off and on
    rounded   as the last relaxed trial, or the last split, left them
    steps     as in the best trial. Every agent bids for the whole steps around its share there

    A `yielding` one is no trial: it asks for the first bids again, without the groups' minimums.
    So do a `loose` one, in which agents within `min_on` may stop, and then a `firm` one, in which
    those are off that the relaxed trial between the two had no room for.
    """

    kind: TrialKind
    fixed: list[Fix] = field(default_factory=list)
    keep: bool = False
    step: Literal["trial"] = "trial"


@dataclass(frozen=True)
class Floor:
    """Goes down, and asks for the first bids again, with no agent's min below this `share`."""

    share: Annotated[Real, Field(lt=0)]
    step: Literal["floor"] = "floor"


@dataclass(frozen=True)
class Split:
    """Goes down: a load for each level that is within its reach, and so a running set that fits."""

    loads: list[Real]
    step: Literal["split"] = "split"


@dataclass(frozen=True)
class Commit:
    """Goes down: the best trial's shares stand."""

    keep: bool
    step: Literal["commit"] = "commit"


@dataclass(frozen=True)
class Trim:
    """Goes down at any time: hold no more than these marks give, within these group maximums.

    An `early` one is sent during the search, and means nothing after it.
    """

    levels: list[Mark]
    groups: dict[RowKey, Real]
    early: bool
    step: Literal["trim"] = "trim"


TreeMessage = Bids | Probe | Loads | Marks | Finding | Trial | Floor | Split | Commit | Trim
