"""The answer, as commands print it and programs read it."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

from apportion.model.constraints import Constraint
from apportion.model.phases import Phase
from apportion.model.steps import Steps

State = Literal["waiting", "negotiating", "trading", "settled", "short"]
Limit = Literal["min", "max", "off"]

# A sum of shares is on a limit if it is this close, relative to the shares.
_ON_LIMIT = 1e-10


class _Share(NamedTuple):
    share: float
    """What it takes. With kinds, the capacity used."""
    limit: Limit | None
    """`min`, `max`, `off` or null: its own limit that binds."""
    min: float
    """Its least share."""
    max: float
    """Its greatest share."""
    marginal: float | None
    """What one more unit would cost it."""


class Allocation(_Share):
    """One agent's share, and what holds it there. It unpacks into its first five fields.

    `reason`, which equality ignores, is made of the other fields, such as the node's word on `why`
    it is narrowed, `until` a Unix time. Those two are not in the JSON.
    """

    group: str | None = None
    """Its innermost group."""
    bound_by: str | None = None
    """The group, phase (`garage/L2`) or weighted limit that holds it there."""
    phases: tuple[Phase, ...] | None = None
    """The phases that it draws on."""
    shares: Mapping[str, float] | None = None
    """Its share of each kind."""
    draw: float | None = None
    """What its device really takes."""
    wants: bool | None = None
    """Whether its device wants a share."""
    why: str | None = None
    until: float | None = None
    reason: str | None = None
    """A sentence on why it has this share."""

    def placed(
        self,
        group: str | None,
        bound_by: str | None,
        phases: tuple[Phase, ...] | None = None,
        shares: Mapping[str, float] | None = None,
    ) -> "Allocation":
        placed = Allocation(*self)
        placed.group, placed.bound_by = group, None if self.limit == "max" else bound_by
        placed.phases, placed.shares = phases, shares
        return placed

    def to_dict(self) -> dict[str, Any]:
        plain = self._facts()
        if self.reason is not None:
            plain["reason"] = self.reason
        return plain

    def _facts(self) -> dict[str, Any]:
        plain: dict[str, Any] = self._asdict()
        plain["group"], plain["bound_by"] = self.group, self.bound_by
        if self.phases:
            plain["phases"] = list(self.phases)
        if self.draw is not None or self.wants is not None:
            plain |= {"draw": self.draw, "wants": self.wants}
        return plain if self.shares is None else {**plain, "shares": dict(self.shares)}

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Allocation) and self._facts() != other._facts():
            return False
        return tuple.__eq__(self, other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def binding_limit(share: float, low: float, high: float, *, can_stop: bool = False) -> Limit | None:
    """The limit that a share sits on. A fixed agent counts as being at its min."""
    if can_stop and share == 0:
        return "off"
    return "min" if share == low else "max" if share == high else None


@dataclass(frozen=True)
class RowResult:
    """A row's sum, its limits, and the one that it sits on or has passed."""

    allocated: float
    """The sum."""
    min: float | None
    """The least sum."""
    max: float
    """The greatest sum."""
    limit: Literal["min", "max"] | None
    """`min` or `max`, if it is at or past one."""
    fuse: float | None = field(default=None, kw_only=True)
    """Under a meter, the max with no other load."""
    other: float | None = field(default=None, kw_only=True)
    """Under a meter, the other load."""

    @property
    def over(self) -> bool:
        return exceeds(self.allocated, self.max)

    @property
    def under(self) -> bool:
        return self.min is not None and exceeds(self.min, self.allocated)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self, dict_factory=_without_unused)


def _without_unused(items: list[tuple[str, Any]]) -> dict[str, Any]:
    optional = ("phases", "meter", "fuse", "other")
    return {key: value for key, value in items if key not in optional or value not in (None, {})}


@dataclass(frozen=True)
class GroupResult(RowResult):
    """A group's row. With phases, its numbers are the fullest phase's."""

    group: str | None
    """The group around it."""
    phases: Mapping[Phase, RowResult] = field(default_factory=dict)
    """The same numbers by phase. The group's are the fullest phase's."""
    meter: "FeedResult | None" = None
    """Its meter, in the form of `feed`."""


@dataclass(frozen=True)
class LimitResult(RowResult):
    """A weighted limit's row."""

    price: float | None
    """What one more unit of a limit would save. Negative where `min` binds."""


def row_results(
    rows: Iterable[tuple[Constraint, float, float | None]], steps: Steps
) -> tuple[dict[str, GroupResult], dict[str, LimitResult]]:
    """The groups and the limits by id, from each row with its sum and its price."""
    groups: dict[str, GroupResult] = {}
    limits: dict[str, LimitResult] = {}
    for row, allocated, price in rows:
        found = group_result(row, allocated, steps)
        numbers = (found.allocated, found.min, found.max, found.limit)
        if row.weighted:
            limits[row.id] = LimitResult(*numbers, price)
        elif row.phase is None:
            groups[row.id] = found
        else:
            known = groups.get(row.owner, found)
            fullest = max(known, found, key=lambda group: group.allocated - group.max)
            phases = {**known.phases, row.phase: RowResult(*numbers)}
            groups[row.owner] = replace(fullest, phases=phases)
    return groups, limits


def group_result(row: Constraint, allocated: float, steps: Steps) -> GroupResult:
    limit: Literal["min", "max"] | None = None
    if not exceeds(steps.down(row.max), allocated):
        limit = "max"
    elif row.min is not None and not exceeds(allocated, steps.up(row.min)):
        limit = "min"
    return GroupResult(allocated, row.min, row.max, limit, row.within)


def spare_of(total: float | None, allocated: float) -> float:
    if total is None:
        return 0.0
    return float(f"{total - allocated:.12g}") if exceeds(total, allocated) else 0.0


def exceeds(one: float, other: float) -> bool:
    return one - other > _ON_LIMIT * max(abs(one), abs(other), 1e-2)


@dataclass(frozen=True, kw_only=True)
class ReplicatorResult:
    """W*, the candidate that the first phase reached, and what became of it.

    Later revisions may go without that phase, so it says which `revision` it is from.
    """

    cost: float
    within_limits: bool
    stands: bool
    reason: str
    rounds: int
    shares: dict[str, float]
    revision: int = 0


@dataclass(frozen=True, kw_only=True)
class Stats:
    """What the latest negotiation took. Only the simulator can count hops."""

    messages: int = 0
    resent: int = 0
    dropped: int = 0
    hops: int | None = None
    seconds: float = 0.0


@dataclass(frozen=True, kw_only=True)
class FeedResult:
    """How the meter is doing. While it is `stale`, the total does not come from it.

    `age` counts the seconds since its last usable reading. It is None before the first, and while
    the orchestrator is down. `trouble` says why its latest message was no reading.
    """

    age: float | None
    stale: bool
    trouble: str | None = None


ReplicaState = Literal["acting", "standby", "waiting", "differs", "absent"]


@dataclass(frozen=True, kw_only=True)
class RedundancyResult:
    """How three orchestrators are doing. `replicas` has the state of each, from number 1.

    One on `standby` can take over. One that is `waiting` is heard, but has no part yet, and one
    that `differs` has another scenario. Those `away` do not reach every server.
    """

    replicas: list[ReplicaState]
    away: list[int] = field(default_factory=list)

    @property
    def acting(self) -> int | None:
        return self.replicas.index("acting") + 1 if "acting" in self.replicas else None

    @property
    def intact(self) -> bool:
        """Whether any one host may be lost now."""
        return self.replicas.count("standby") == len(self.replicas) - 1 and not self.away

    def to_dict(self) -> dict[str, Any]:
        return {"acting": self.acting, "intact": self.intact, **asdict(self)}


@dataclass(frozen=True, kw_only=True)
class Result:
    """An allocation, solved in one place or held by a cluster.

    `site` and `ceiling` tell views what kind of problem it answers, and are not in the JSON. Only a
    cluster has a `revision`. Without one, the fields from there to `cost_errors` are not in the
    JSON. Those after it are there only where they say something.
    """

    state: State
    """`waiting`, `negotiating`, `trading`, `settled`, or `short` if the limits cannot meet the
    total."""
    total: float | None
    """What was asked for, or null."""
    allocated: float
    """The sum of the shares, and of what is `reserved`."""
    cost: float | None
    """The sum of the costs. Null unless `settled` or `short`, like `price` and `gap`."""
    price: float | None
    """The marginal cost of the agents that no limit holds; of several, the lowest. Null if none can
    move."""
    unit: str | None
    """The scenario's label."""
    agents: Mapping[str, Allocation]
    """Each agent, by id."""
    groups: Mapping[str, GroupResult] = field(default_factory=dict)
    """Each group, by id."""
    gap: float | None = 0.0
    """The most by which `cost` may exceed the least: 0 if proven, null if unknown."""
    site: bool = False
    ceiling: bool = False
    revision: int | None = None
    """Rises each time the nodes work the shares out."""
    missing: list[str] = field(default_factory=list)
    """Expected agents that take no part."""
    reserved: dict[str, float] = field(default_factory=dict)
    """Shares set aside for missing, silent or unreachable agents."""
    silent: list[str] = field(default_factory=list)
    """Agents that are not heard from, but not yet given up."""
    stuck: list[str] = field(default_factory=list)
    """Agents whose devices do not obey."""
    kept_out: dict[str, str] = field(default_factory=dict)
    """Running nodes that cannot take part, each with the reason."""
    shortfall: float = 0.0
    """When `short`, `total` less `allocated`. Negative if minimums exceed it."""
    repairs: list[tuple[str, str]] = field(default_factory=list)
    """Links that were added to the topology."""
    orchestrator: Literal["up", "down"] = "up"
    """`up` or `down`."""
    warnings: list[str] = field(default_factory=list)
    """Messages that also go to standard error."""
    replicator: ReplicatorResult | None = None
    """The first phase's estimate: `shares`, `cost`, `rounds`, `revision`, `within_limits`, whether
    it `stands`, and the `reason`."""
    stats: Stats = field(default_factory=Stats)
    """`messages`, `resent`, `dropped`, `seconds` and, from the simulator, `hops`."""
    feed: FeedResult | None = None
    """The last reading's `age`, whether it is `stale`, and any `trouble`."""
    redundancy: RedundancyResult | None = None
    """Which orchestrator is `acting`, whether redundancy is `intact`, the states of the `replicas`,
    and those `away` from some server."""
    overdrawn: list[str] = field(default_factory=list)
    """Agents whose devices report more than their shares."""
    unsaved: list[str] = field(default_factory=list)
    """Parts that cannot write their state files."""
    dead_links: list[tuple[str, str]] = field(default_factory=list)
    """Pairs in which the second no longer hears the first."""
    unreachable: list[str] = field(default_factory=list)
    """Agents that no path joins to the others."""
    cost_errors: dict[str, str] = field(default_factory=dict)
    """By agent, why its cost fails and is left out of `cost`."""
    limits: Mapping[str, LimitResult] = field(default_factory=dict)
    """Each weighted limit, by id."""
    totals: Mapping[str, float] = field(default_factory=dict)
    """What was asked for, by kind. `allocated` is then the capacity used."""
    placed: Mapping[str, float] = field(default_factory=dict)
    """The sum of the shares, by kind."""
    prices: Mapping[str, float | None] = field(default_factory=dict)
    """The price, by kind."""
    unmet: list[str] = field(default_factory=list)
    """When `short`, the kinds and minimums that are not met."""
    blocking: list[str] = field(default_factory=list)
    """The groups, phases and limits that are why."""
    silent_devices: list[str] = field(default_factory=list)
    """Those of the `silent` whose nodes are heard, but not their devices."""
    converged: bool = True
    """False if the solver gave up: the shares keep every limit, but are not the best."""

    @property
    def spare(self) -> float:
        """The part of the total that nobody holds."""
        return spare_of(self.total, self.allocated)

    @property
    def over(self) -> bool:
        """Whether the shares sum to more than the total, or those of a kind to more than its."""
        if self.total is not None:
            return exceeds(self.allocated, self.total)
        return any(exceeds(self.placed.get(kind, 0.0), high) for kind, high in self.totals.items())

    def to_dict(self) -> dict[str, Any]:
        """The result in the form that `--json` prints."""
        names = [item.name for item in fields(self)]
        plain = {name: getattr(self, name) for name in names[: names.index("site")]}
        plain["agents"] = {name: agent.to_dict() for name, agent in self.agents.items()}
        plain["groups"] = {name: group.to_dict() for name, group in self.groups.items()}
        if self.limits:
            plain["limits"] = {name: limit.to_dict() for name, limit in self.limits.items()}
        overlap = names[names.index("totals") : names.index("converged")]
        plain |= {name: value for name in overlap if (value := getattr(self, name))}
        if not self.converged:
            plain["converged"] = False
        if self.revision is not None:
            live = names[names.index("revision") : names.index("limits")]
            plain |= {name: getattr(self, name) for name in live}
            for name, agent in self.agents.items():
                said = {"draw": agent.draw, "wants": agent.wants, "reason": agent.reason}
                plain["agents"][name] |= said
            plain["replicator"] = self.replicator and asdict(self.replicator)
            plain["stats"] = {k: v for k, v in asdict(self.stats).items() if v is not None}
            plain["feed"] = self.feed and asdict(self.feed)
            plain["redundancy"] = self.redundancy and self.redundancy.to_dict()
        return {**plain, "spare": self.spare}
