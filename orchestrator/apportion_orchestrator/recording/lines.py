"""The recording: JSON lines that `watch` writes and `plot` reads.

This is a stored format. A version may gain fields and types of line, which readers skip. Any
other change takes a new version, and the old ones must still be read.

Version 2 differs in that `total` may be null. It is declared, by another header, only before such
a line, so that older releases still read every other recording.
"""

import json
from pathlib import Path
from typing import Annotated, Final, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from apportion.model.errors import ClusterError, InputError
from apportion.model.fields import Name, is_empty, is_unset
from apportion.model.phases import Phase
from apportion.model.result import Limit, ReplicaState, State
from apportion.protocol.wire.codec import Fields

FORMAT: Final = "apportion-recording"
VERSION = 2
MAX_BYTES = 2**30

Time = Annotated[float, Field(ge=0, le=1e11)]  # Unix time
Recorded = Annotated[float, Field(allow_inf_nan=False, ge=-1e250, le=1e250)]
Pair = Annotated[tuple[Name, Name], BeforeValidator(lambda v: tuple(v) if type(v) is list else v)]


def _is_none(value: object) -> bool:
    return value is None


class RecordingLine(Fields):
    type: str
    time: Time

    def encode(self) -> str:
        """ASCII, so that no terminal's or shell's encoding can spoil it."""
        return json.dumps(self.model_dump(), separators=(",", ":")) + "\n"


class HeaderLine(RecordingLine):
    type: Literal["header"] = "header"
    format: Literal["apportion-recording"] = FORMAT
    version: int = 1
    cluster: Name


class AgentEntry(Fields):
    share: Recorded
    limit: Limit | None
    min: Recorded
    max: Recorded
    bound_by: str | None = Field(default=None, exclude_if=is_unset)
    phases: list[Phase] | None = Field(default=None, exclude_if=is_unset)
    shares: dict[Name, Recorded] | None = Field(default=None, exclude_if=is_unset)
    draw: Recorded | None = Field(default=None, exclude_if=_is_none)
    wants: bool | None = Field(default=None, exclude_if=_is_none)
    reason: str | None = Field(default=None, exclude_if=_is_none)


class GroupedEntry(AgentEntry):
    """An agent in a group. The others go without these fields, which keeps their lines short."""

    group: Name
    bound_by: str | None = None


class FeedEntry(Fields):
    """`age` is as of the line's time. That it grows makes no new line."""

    age: Recorded | None
    stale: bool


class RowEntry(Fields):
    allocated: Recorded
    min: Recorded | None
    max: Recorded
    limit: Literal["min", "max"] | None
    over: bool
    under: bool
    fuse: Recorded | None = Field(default=None, exclude_if=_is_none)
    other: Recorded | None = Field(default=None, exclude_if=_is_none)


class GroupEntry(RowEntry):
    group: Name | None
    phases: dict[Phase, RowEntry] = Field(default_factory=dict, exclude_if=is_empty)
    meter: FeedEntry | None = Field(default=None, exclude_if=is_unset)


class LimitEntry(RowEntry):
    price: Recorded | None


class RedundancyEntry(Fields):
    """The fields of `RedundancyResult`."""

    acting: int | None
    intact: bool
    replicas: list[ReplicaState]
    away: list[int]


class StateLine(RecordingLine):
    """The cluster from now until the next such line, or a `stale` one."""

    type: Literal["state"] = "state"
    state: State
    revision: int
    total: Recorded | None
    allocated: Recorded
    cost: Recorded | None
    price: Recorded | None
    unit: Name | None
    orchestrator: Literal["up", "down"]
    missing: list[Name]
    silent: list[Name]
    agents: dict[Name, Annotated[GroupedEntry | AgentEntry, Field(union_mode="left_to_right")]]
    stuck: list[Name] = Field(default_factory=list)
    kept_out: dict[Name, str] = Field(default_factory=dict)
    groups: dict[Name, GroupEntry] = Field(default_factory=dict)
    over: bool = False
    spare: Recorded = 0.0
    gap: Recorded | None = None
    feed: FeedEntry | None = Field(default=None, exclude_if=is_unset)
    redundancy: RedundancyEntry | None = Field(default=None, exclude_if=is_unset)
    overdrawn: list[Name] = Field(default_factory=list)
    unsaved: list[Name] = Field(default_factory=list)
    reserved: dict[Name, Recorded] = Field(default_factory=dict)
    dead_links: list[Pair] = Field(default_factory=list)
    unreachable: list[Name] = Field(default_factory=list)
    cost_errors: dict[Name, str] = Field(default_factory=dict)
    limits: dict[Name, LimitEntry] = Field(default_factory=dict, exclude_if=is_empty)
    totals: dict[Name, Recorded] = Field(default_factory=dict, exclude_if=is_empty)
    placed: dict[Name, Recorded] = Field(default_factory=dict, exclude_if=is_empty)
    prices: dict[Name, Recorded | None] = Field(default_factory=dict, exclude_if=is_empty)
    unmet: list[str] = Field(default_factory=list, exclude_if=is_empty)
    blocking: list[str] = Field(default_factory=list, exclude_if=is_empty)
    silent_devices: list[Name] = Field(default_factory=list, exclude_if=is_empty)
    converged: bool = Field(default=True, exclude_if=bool)


class LinksLine(RecordingLine):
    """The graph until the next such line, as in a `Roster`. `plot` does not read it."""

    type: Literal["links"] = "links"
    members: list[Name]
    links: list[tuple[int, int]]
    one_way: list[tuple[int, int]]
    repairs: list[tuple[int, int]]


class EventLine(RecordingLine):
    type: Literal["event"] = "event"
    kind: str
    text: str


class StaleLine(RecordingLine):
    """Nothing is known of the cluster from now until the next state."""

    type: Literal["stale"] = "stale"
    reason: str


class AliveLine(RecordingLine):
    """The recorder still runs, and only readings have changed: by agent, and by row."""

    type: Literal["alive"] = "alive"
    draws: dict[Name, Recorded] = Field(default_factory=dict, exclude_if=is_empty)
    others: dict[str, Recorded] = Field(default_factory=dict, exclude_if=is_empty)


class NegotiationLine(RecordingLine):
    """The fields of `Curves`."""

    type: Literal["negotiation"] = "negotiation"
    revision: int
    names: list[Name] = Field(min_length=1)
    rounds: list[Annotated[int, Field(ge=0)]] = Field(min_length=1)
    shares: list[list[Recorded]]
    fitness: list[list[Recorded]]
    cost: list[Recorded]
    final_shares: list[Recorded]
    final_fitness: list[Recorded]
    final_cost: Recorded

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        by_agent = (self.shares, self.fitness, self.final_shares, self.final_fitness)
        if any(len(values) != len(self.names) for values in by_agent):
            raise ValueError("its lists do not have one entry for each name")
        if any(len(row) != len(self.rounds) for row in (*self.shares, *self.fitness, self.cost)):
            raise ValueError("its lists do not have one value for each round")
        return self


class Recorder:
    """Writes a new file. Each line reaches the system at once, so a kill costs one at most."""

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, 0
        try:
            self._file = path.open("xb", buffering=0)
        except FileExistsError:
            raise InputError(f"--record: {path} exists; choose another name or remove it") from None
        except OSError as error:
            raise InputError(f"--record: cannot write {path}: {cause_of(error)}") from None

    def write(self, text: str) -> None:
        rest = text.encode()
        self.size += len(rest)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise ClusterError(f"--record: cannot write {self.path}: {cause_of(error)}") from None

    def close(self) -> None:
        self._file.close()


def cause_of(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
