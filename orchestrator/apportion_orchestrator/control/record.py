"""What the orchestrator knows of one agent."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from apportion.model.agent import Agent, Entry
from apportion.model.costs import Fair
from apportion.model.names import key_of
from apportion.model.phases import Phase
from apportion.protocol.wire.control import Beat, Seat, Terms


class MemberState(Enum):
    """No plan is made while anybody is UNHEARD or FENCED: it is not known what they hold.

    UNHEARD  ->  IN  <->  FENCED  ->  OUT  ->  IN          UNHEARD  ->  FENCED
    """

    UNHEARD = auto()  # not heard on this connection, and may hold any share
    IN = auto()  # a member, or one with the next layout
    FENCED = auto()  # its seat is withdrawn, but it may not have stepped aside yet
    OUT = auto()  # it holds at most what is reserved for it


@dataclass(eq=False)
class AgentRecord:
    name: str
    key: str
    entry: Entry | None
    heard: float
    fallback: float = 0.0
    grace: float = 0.0
    state: MemberState = MemberState.UNHEARD
    guest: bool = False
    beat: Beat | None = None  # its latest on this connection
    incarnation: str | None = None
    left: bool = False  # that incarnation has said that it took its fallback and stopped
    seems_left: bool = False  # a retained presence says so, which may be old
    share: float | None = None
    stuck: float | None = None
    own_group: str | None = None  # that its node has named
    reserved: float = 0.0
    seat: Seat | None = None  # the last that it was sent
    seated_at: float = 0.0
    suspect: bool = False  # it is leaving, or has been silent since a roll call
    aside: bool = False  # it is IN, but plans leave it out, reserve its share, and only lower
    stray_since: float = math.inf  # when it lost its last path to the others
    barrier_beat: int = 0  # our beat after its fence: once that is back, the broker has the fence
    own_phases: tuple[Phase, ...] | None = None
    kinds: dict[str, tuple[float, float]] = field(default_factory=dict)  # `uses`, and fallback
    shares: dict[str, float] = field(default_factory=dict)  # by the kind's key
    stuck_at: dict[str, float] = field(default_factory=dict)
    reserved_kinds: dict[str, float] = field(default_factory=dict)
    guessed: frozenset[str] = frozenset()  # the kinds whose reserve is only an upper bound

    def __post_init__(self) -> None:
        if isinstance(self.entry, Agent) and self.entry.kinds:
            self.take_kinds({n: (k.uses, k.fallback) for n, k in self.entry.kinds.items()})

    def take_entry(self, entry: Entry | None) -> None:
        """The scenario was edited. What a node has said of its own agent still stands."""
        own = bool(self.terms and self.terms.own)
        if entry is None and self.entry is not None:  # its device stays behind the same fuses
            self.guest, self.own_group, self.own_phases = own, self.group, self.phases
        self.entry, self.suspect, self.aside = entry, False, False
        if entry is not None:
            self.name, self.guest = entry.id, False
        if entry is not None and not own:
            self.fallback = entry.fallback
            self.__post_init__()
        if self.seat is not None:
            self.seat = self.seat.model_copy(update={"why": None})

    def take_kinds(self, kinds: dict[str, tuple[float, float]]) -> None:
        self.kinds = kinds
        if kinds:
            self.fallback = math.fsum(uses * fallback for uses, fallback in kinds.values())

    def reserve(self, *, holding: bool) -> bool:
        """Its fallback, or if it is `holding`, its share. Returns whether that is news.

        A stuck device follows nothing, not even a fallback. Where only the capacity in use is
        known, any kind may have all of that.
        """
        before, held = (self.reserved, self.reserved_kinds), self.share if holding else None
        self.reserved, self.reserved_kinds = self.fallback if held is None else held, {}
        if self.stuck is not None:
            self.reserved = max(self.reserved, self.stuck)
        self.guessed = frozenset(self.untold_kinds if held is not None else ())
        for kind, (uses, fallback) in self.kinds.items():
            share = fallback if held is None else held / uses
            if holding:
                share = self.shares.get(key_of(kind), share)
            if self.stuck is not None:
                share = max(share, self.stuck_at.get(kind, self.stuck / uses))
            self.reserved_kinds[kind] = share
        return (self.reserved, self.reserved_kinds) != before

    @property
    def terms(self) -> Terms | None:
        return self.beat.terms if self.beat else None

    @property
    def described(self) -> bool:
        return isinstance(self.entry, Agent) or bool(self.terms and self.terms.own)

    @property
    def expected(self) -> bool:
        return self.entry is not None or self.guest

    @property
    def group(self) -> str | None:
        return (self.entry and self.entry.group) or self.own_group

    @property
    def phases(self) -> tuple[Phase, ...] | None:
        return (self.entry.phases if self.entry else None) or self.own_phases

    @property
    def _as_listed(self) -> Agent | None:
        """The scenario's agent, while its node has none: it learns of that from its first seat."""
        knows = self.terms is not None and self.terms.limits is not None
        return self.entry if isinstance(self.entry, Agent) and not knows else None

    @property
    def fair(self) -> bool:
        if listed := self._as_listed:
            return isinstance(listed.cost, Fair)
        return self.terms is not None and self.terms.fair

    @property
    def discrete(self) -> bool:
        if listed := self._as_listed:
            return listed.can_stop or listed.priority != 0
        return self.terms is not None and self.terms.discrete

    @property
    def stops(self) -> bool:
        """Whether it can stop. Of a node's own agent, that is not told from a priority."""
        if isinstance(self.entry, Agent) and not (self.terms and self.terms.own):
            return self.entry.can_stop
        return self.discrete

    @property
    def is_consumer(self) -> bool:
        """Whether it may be one that stops from below 0, which lots cannot do."""
        limits = self.terms.limits if self.terms else None
        if limits is None:
            return isinstance(self.entry, Agent) and self.entry.is_consumer
        return self.stops and limits[0] <= limits[1] < 0

    @property
    def home_to_remember(self) -> str | None:
        """A stuck device stays behind its fuse, even once the scenario no longer lists it."""
        if self.stuck is not None:
            return self.group
        return self.own_group if self.expected else None

    @property
    def untold_kinds(self) -> list[str]:
        return [kind for kind in self.kinds if key_of(kind) not in self.shares]

    @property
    def sure_kinds(self) -> dict[str, float]:
        """A guess is neither published nor remembered: a device might take it for its share."""
        return {k: share for k, share in self.reserved_kinds.items() if k not in self.guessed}

    @property
    def kinds_to_remember(self) -> bool:
        """Whether only its node has told of its kinds, and something may be reserved for them."""
        matters = self.expected or self.stuck is not None
        return bool(self.kinds) and matters and not isinstance(self.entry, Agent)

    @property
    def holds_on(self) -> bool:
        """Whether something other than its fallback is reserved for it."""
        fallbacks = {kind: fallback for kind, (_, fallback) in self.kinds.items()}
        return (self.reserved, self.reserved_kinds) != (self.fallback, fallbacks)

    @property
    def hears(self) -> tuple[str, ...] | None:
        """A node that has no seat yet does not know what the scenario says."""
        if self.terms is not None and self.terms.hears is not None:
            return self.terms.hears
        return self.entry.hears if self.entry else None

    @property
    def hard_max(self) -> float | None:
        """Its node knows of both the scenario's and its own."""
        if self.terms is not None and self.terms.hard_max is not None:
            return self.terms.hard_max
        return self.entry.hard_max if self.entry else None

    @property
    def seed(self) -> tuple[float, float, float | None]:
        """A member's min, max and start."""
        if self.terms is not None and self.terms.limits is not None:
            return (*self.terms.limits, self.terms.start)
        if isinstance(self.entry, Agent):
            return self.entry.min, self.entry.max, self.entry.start
        return 0.0, 0.0, None
