"""What the three orchestrators of a redundant cluster tell each other, and whoever watches."""

from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from apportion.model.fields import Key, Number, Real, RowKey, is_empty
from apportion.model.scenario import REPLICAS
from apportion.protocol.wire.codec import Count, Message, decode
from apportion.protocol.wire.control import Expiries
from apportion.protocol.wire.stored import OrchestratorMemory

ReplicaNumber = Annotated[int, Field(ge=1, le=REPLICAS)]
Role = Literal["waiting", "free", "backing", "bidding", "acting"]


class BeatId(NamedTuple):
    """Names one beat."""

    incarnation: Key
    number: Count


class MeterReading(NamedTuple):
    """The total that the meter's last reading gave, that reading's age, and the total in force.

    For a row, `latest` is the other load, negated, and `total` is its max.
    """

    latest: Number
    age: Annotated[Real, Field(ge=0)]
    total: Number


class ReplicaBeat(Message):
    """A replica's beat. Each says all that the others need, so any may be lost.

    `hears` names the latest beat of each other replica, and `backs` the bid that this one is
    bound by. `version` is the term and serial of its memory, which is sent along while somebody has
    less. A `sound` memory was the acting orchestrator's within the last `grace`. `term` is the
    highest that it knows. It is `away` while it does not reach all of its servers. The one that
    acts tells its `revision`, and which others are on `standby`: they back it, and are sound.
    `reading` is the feed's, and `readings` are those of the metered rows, which have these `fuses`.
    """

    replica: ReplicaNumber
    incarnation: Key
    number: Count
    digest: Key
    role: Role
    term: Count
    version: tuple[Count, Count]
    sound: bool
    hears: dict[ReplicaNumber, BeatId]
    backs: BeatId | None = None
    memory: OrchestratorMemory | None = None
    away: bool = False
    standby: tuple[ReplicaNumber, ...] = ()
    revision: Count = 0
    expiring: Expiries = Field(default_factory=dict, exclude_if=is_empty)
    reading: MeterReading | None = None
    readings: dict[RowKey, MeterReading] = Field(default_factory=dict, exclude_if=is_empty)
    fuses: dict[RowKey, Number] = Field(default_factory=dict, exclude_if=is_empty)


@lru_cache(maxsize=8)
def decode_replica_beat(payload: bytes) -> ReplicaBeat:
    """All listeners of a process get the same bytes, and can share what they mean."""
    return decode(ReplicaBeat, payload)
