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
    limit: Limit | None
    min: float
    max: float
    marginal: float | None


class Allocation(_Share):
    """One agent's share, the limit of its own that binds it, and its marginal cost there.

    `bound_by` is the group, the group's phase or the weighted limit that holds it where it is. With
    neither that nor a `limit`, the total does. An agent with kinds has `shares` by kind, and its
    `share` is the capacity that they use. It unpacks into its first five fields.

    In a cluster, `draw` is what its device really takes, and `wants` whether that wants a share, if
    it says so. `reason` is a sentence on why it has this share, which equality ignores. It is made
    of the other fields, such as the node's word on `why` it is narrowed, `until` a Unix time.
    """

    group: str | None = None
    bound_by: str | None = None
    phases: tuple[Phase, ...] | None = None
    shares: Mapping[str, float] | None = None
    draw: float | None = None
    wants: bool | None = None
    why: str | None = None
    until: float | None = None
    reason: str | None = None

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
    """A row's sum, its limits, and the one that it sits on or has passed.

    Under a meter, `max` is what the `other` load leaves of the `fuse`.
    """

    allocated: float
    min: float | None
    max: float
    limit: Literal["min", "max"] | None
    fuse: float | None = field(default=None, kw_only=True)
    other: float | None = field(default=None, kw_only=True)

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
    """`group` is the one around it. With `phases`, its numbers are the fullest phase's."""

    group: str | None
    phases: Mapping[Phase, RowResult] = field(default_factory=dict)
    meter: "FeedResult | None" = None


@dataclass(frozen=True)
class LimitResult(RowResult):
    """`price` is what one more unit of room would save. It is below 0 where the `min` binds."""

    price: float | None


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

    `price` is None where no agent can move. `total` is None where the scenario has none.
    With several kinds, `totals`, what is `placed` of them and `prices` are by kind, and `allocated`
    is the capacity used. `unmet` names the kinds, and `blocking` the rows, that make it `short`.
    Unless it has `converged`, the shares keep every limit, but are not the best.
    `silent_devices` are those of the `silent` whose nodes are heard, but whose devices are not.
    `gap` is the most by which `cost` may exceed the least, or None where that is not known.
    `site` and `ceiling` tell views what kind of problem it answers, and are not in the JSON.

    Only a cluster has a `revision`. Without one, the fields from there to `cost_errors` are not in
    the JSON. Those after it are there only where they say something.
    `allocated` includes what is `reserved` for missing agents. `silent` names the members that
    are not heard from, and `repairs` the links that were added to bridge a loss. `stuck` names
    the members whose devices do not follow, and `kept_out` says why a running node is no member.
    `overdrawn` names those whose devices report more than they were told, and `unsaved` the parts
    whose state files cannot be written. In each of the `dead_links`, the second agent does not hear
    the first. No path joins the `unreachable` agents to the others. `cost_errors` says why an
    agent's cost cannot be evaluated, and so is left out of `cost`.
    """

    state: State
    total: float | None
    allocated: float
    cost: float | None
    price: float | None
    unit: str | None
    agents: Mapping[str, Allocation]
    groups: Mapping[str, GroupResult] = field(default_factory=dict)
    gap: float | None = 0.0
    site: bool = False
    ceiling: bool = False
    revision: int | None = None
    missing: list[str] = field(default_factory=list)
    reserved: dict[str, float] = field(default_factory=dict)
    silent: list[str] = field(default_factory=list)
    stuck: list[str] = field(default_factory=list)
    kept_out: dict[str, str] = field(default_factory=dict)
    shortfall: float = 0.0
    repairs: list[tuple[str, str]] = field(default_factory=list)
    orchestrator: Literal["up", "down"] = "up"
    warnings: list[str] = field(default_factory=list)
    replicator: ReplicatorResult | None = None
    stats: Stats = field(default_factory=Stats)
    feed: FeedResult | None = None
    redundancy: RedundancyResult | None = None
    overdrawn: list[str] = field(default_factory=list)
    unsaved: list[str] = field(default_factory=list)
    dead_links: list[tuple[str, str]] = field(default_factory=list)
    unreachable: list[str] = field(default_factory=list)
    cost_errors: dict[str, str] = field(default_factory=dict)
    limits: Mapping[str, LimitResult] = field(default_factory=dict)
    totals: Mapping[str, float] = field(default_factory=dict)
    placed: Mapping[str, float] = field(default_factory=dict)
    prices: Mapping[str, float | None] = field(default_factory=dict)
    unmet: list[str] = field(default_factory=list)
    blocking: list[str] = field(default_factory=list)
    silent_devices: list[str] = field(default_factory=list)
    converged: bool = True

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
