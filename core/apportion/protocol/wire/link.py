"""The two kinds of message that neighbours exchange.

`seq` numbers the messages of both kinds on one link from 0, and they are used in that order. `ack`
is how many the sender has received. A node that has waited too long, or has reconnected, sends
`ask`. `receiver` is None until the other end has spoken in this revision.

`replicator` messages carry the first phase, or trades. The k-th of each end make a link's k-th
exchange. `consensus` messages go along the tree, in this order:

    table, or bids   up    once all children's are in. `probe` and `loads` may refine them
    cut, or marks    down  each passes it on, and lowers
    average          to all neighbours, `rounds` times, under `method: average`
    tally            up    once it has lowered, its links have closed, and all children's are in
    switch, ready    down and up, if the replicator's candidates win
    verdict          down  each passes it on, and raises

The method `lots` has `lots` and `awards` in place of the first two, and `interior` has `sums` and
`order`. Neither takes a revision with a `base`. Each kind of work lowers and raises by itself.
"""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from apportion.model.fields import Fraction, Key, Name, Real, is_empty, is_unset
from apportion.optimum.coupled.messages import Order, Scaling, Sums
from apportion.optimum.curves.ladder import Rows
from apportion.optimum.curves.supply import Point
from apportion.optimum.messages import Direction, TreeMessage, Trim
from apportion.protocol.wire.codec import MAX_MEMBERS, Count, Fields, Message, Stamp, decode_with
from apportion.protocol.wire.lots import Awards, Cutback, Lots

Degree = Annotated[int, Field(ge=1, lt=2**53)]


class Hello(Fields):
    """A revision has begun. Sent only where no other message would say so."""

    step: Literal["hello"] = "hello"


class Ask(Fields):
    """Send again whatever follows `ack`."""

    step: Literal["ask"] = "ask"


class Ping(Fields):
    """Shows that the link carries messages. The envelope's `plan` names the roll call."""

    step: Literal["ping"] = "ping"


class TableUp(Fields):
    """The first release's form of `Bids`, for a subtree of plain agents."""

    step: Literal["table"] = "table"
    rows: Rows
    """As in `optimum.curves.supply`. Beyond 8,000 they are thinned, and then not `exact`."""
    base: Real
    """Σ min, and `size` is Σ |min|."""
    size: Real
    exact: bool


class CutDown(Fields):
    """The first release's form of final `Marks`."""

    step: Literal["cut"] = "cut"
    low: Point
    high: Point
    fraction: Fraction
    """An agent's share is this far from its own load at `low` to that at `high`."""
    direction: Direction | None = Field(default=None, exclude_if=is_unset)
    price: Real | None = Field(default=None, exclude_if=lambda price: price is None)


class Average(Fields):
    step: Literal["average"] = "average"
    candidate_cost: Real
    cost: Real
    degree: Degree
    """A neighbour's values weigh 1 / (1 + the larger degree)."""


class Tally(Fields):
    """Sums over a subtree, all of whose agents have lowered. W* is the candidate."""

    step: Literal["tally"] = "tally"
    cost: Real
    cost_size: Real
    amount: Real
    """Σ (share − floor)."""
    candidate_cost: Real
    candidate_sum: Real
    earlier_costs: list[Real] = Field(max_length=8)
    """With a fixed step, the cost at the start and before each of the last five rounds."""
    outside: Key | None
    """An agent whose candidate breaks a limit."""
    diverged: bool
    rounds: Count
    fair: Count = 0  # agents whose cost is `fair`
    forgone: Real = Field(default=0.0, exclude_if=is_empty)  # at most, for the deadband


class Switch(Fields):
    """W* has won: lower to it, and answer with `ready`."""

    step: Literal["switch"] = "switch"


class Ready(Fields):
    step: Literal["ready"] = "ready"


class Verdict(Fields):
    """All have lowered, so raise. `amount` lets the next replicator rescale these shares.

    One that `only_lowers` ends a round that has not found its answer, and raises nobody.
    `prices` are those of the kinds. It is `over` if even the lowest shares pass some limit.
    """

    step: Literal["verdict"] = "verdict"
    amount: Real
    only_lowers: bool = Field(default=False, exclude_if=is_unset)
    over: bool = Field(default=False, exclude_if=is_unset)
    prices: dict[Name, Real] = Field(default_factory=dict, exclude_if=is_empty)


AnyTrim = Trim | Cutback | Scaling
"""Each allocator's form of a trim. It uses up no `seq`, and may come at any time."""

Step = (
    Hello
    | Ask
    | Ping
    | TableUp
    | CutDown
    | TreeMessage
    | Lots
    | Awards
    | Cutback
    | Order
    | Sums
    | Scaling
    | Average
    | Tally
    | Switch
    | Ready
    | Verdict
)


class Trade(Fields):
    """What goes with a (w, f) that moves real load. It may be lost, doubled or overtaken.

    `given` and `counted` are this epoch's running sums of gifts, in quanta: those to the receiver,
    and those from it. The sender has `room` for so much more. An answer to a message that `asks`
    for a bid says how much the sender would like to `take`, for a marginal cost of at most `price`.
    """

    given: Annotated[int, Field(ge=0, lt=2**63)]
    counted: Annotated[int, Field(ge=0, lt=2**63)]
    room: Annotated[Real, Field(ge=0)]
    asks: Literal["bid", "receipt"] | None = None
    take: Annotated[Real, Field(ge=0)] | None = None
    price: Real = 0.0


class _Envelope(Message):
    """`sender` and `receiver` are incarnations. `hello`, `ask` and `trim` use up no `seq`.

    A `warm` revision has no replicator. One with a `base` starts from that revision's tables.
    One with an `origin` is relayed, and has yet to go to each agent of its `route`, in turn.
    """

    plan: Stamp
    revision: Count
    sender: Key
    receiver: Key | None
    seq: Count
    ack: Count
    warm: bool = Field(default=False, exclude_if=is_unset)
    base: tuple[Stamp, Count] | None = Field(default=None, exclude_if=is_unset)
    origin: Key | None = Field(default=None, exclude_if=is_unset)
    route: tuple[Key, ...] = Field(default=(), max_length=MAX_MEMBERS, exclude_if=is_empty)


class ReplicatorMessage(_Envelope):
    type: Literal["replicator"] = "replicator"
    w: Annotated[Real, Field(ge=0)]
    f: Real
    degree: Degree
    parts: Degree
    calm: Count
    trade: Trade | None = Field(default=None, exclude_if=is_unset)


class ConsensusMessage(_Envelope):
    type: Literal["consensus"] = "consensus"
    body: Annotated[Step, Field(discriminator="step")]


LinkMessage = ReplicatorMessage | ConsensusMessage

_READER: TypeAdapter[LinkMessage] = TypeAdapter(Annotated[LinkMessage, Field(discriminator="type")])


def decode_link(payload: bytes) -> LinkMessage:
    return decode_with(_READER, payload)
