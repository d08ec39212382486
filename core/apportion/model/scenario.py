"""What a user asks for: a total, the agents that share it, and how they negotiate."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self, cast

from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from apportion.model import overlap
from apportion.model.agent import Agent, Entry, Placeholder
from apportion.model.constraints import Constraint, constraints_of
from apportion.model.costs import Fair
from apportion.model.defaults import with_defaults
from apportion.model.device import check_devices
from apportion.model.errors import InputError, PlacedError
from apportion.model.feasibility import spans, stop_hint
from apportion.model.feed import Feed, GroupMeter
from apportion.model.fields import MAX_MAGNITUDE, Model, Name, Number, is_empty, is_unset
from apportion.model.groups import MAX_GROUPS, OVERLAP, Group, Nesting
from apportion.model.kinds import MAX_KINDS, Amount
from apportion.model.limits import MAX_LIMITS, WeightedLimit
from apportion.model.names import key_of
from apportion.model.phases import PHASES
from apportion.model.steps import MAX_STEPS, Steps
from apportion.model.topology import Graph, Topology, as_graph, check_graph
from apportion.model.wording import quote

SCENARIO_VERSION = 1
MAX_AGENTS = 200_000
MAX_ROUNDS = 10_000_000
DEFAULT_GRACE = 5.0
EXACT_AFTER = 2.0
REPLICAS = 3
CANNOT_TRADE = "cannot go with `drives_shares`, since a trade knows only a min, a max and a cost"
# Four agents outlast a host's loss with the first, even on an overloaded machine. The default has
# five times that, for larger sites and for clustered brokers, which pause while they recover.
LEAST_REDUNDANT_GRACE, REDUNDANT_GRACE = 2.0, 10.0


def _read_exponent(value: object) -> object:
    """Let a count be written as 1e6, which pydantic takes for a float only."""
    if isinstance(value, str) and "e" in value.lower():
        try:
            return float(value)
        except ValueError:
            return value
    return value


Count = Annotated[int, BeforeValidator(_read_exponent)]
Version = Annotated[int, Field(ge=1, le=SCENARIO_VERSION)]
LossPolicy = Literal["redistribute", "hold"]
Lease = Literal["broker", "orchestrator"]
Grace = Annotated[float, Field(allow_inf_nan=False, ge=0.2, le=3600)]


class ReplicatorSettings(Model):
    """How the method's first phase runs."""

    step: Literal["auto"] | Annotated[Number, Field(gt=0)] = "auto"
    """The paper's Δt. With `auto`, each pair of neighbours finds its own."""
    rounds: Count = Field(default=10, ge=0, le=MAX_ROUNDS)
    """The paper's T1. 0 skips the phase."""
    drives_shares: bool = Field(default=False, exclude_if=is_unset)
    """Neighbours trade real load, so the agents need never all be connected."""
    exact_after: Annotated[Number, Field(ge=0)] | None = Field(
        default=EXACT_AFTER, exclude_if=lambda seconds: seconds == EXACT_AFTER
    )
    """With `drives_shares`, shares are made exact once the same links have joined all agents for so
    many seconds. `null` is never."""

    @model_validator(mode="after")
    def _check_trading(self) -> Self:
        if self.exact_after != EXACT_AFTER and not self.drives_shares:
            raise PlacedError(("exact_after",), "means nothing without `drives_shares: true`")
        return self


class ConsensusSettings(Model):
    """How the costs of the two phases' answers are compared."""

    method: Literal["tree", "average"] = "tree"
    """Compares the two phases' costs by exact sums, or by the paper's `average`."""
    rounds: Count = Field(default=200, ge=1, le=MAX_ROUNDS)
    """The paper's T2, for `average`."""


class Scenario(Model):
    """A whole problem. Whether the limits can meet the total is left to whoever solves it."""

    version: Version = SCENARIO_VERSION
    """The version of this format."""
    total: Number | None = Field(default=None, exclude_if=lambda total: total is None)
    """What the shares sum to. It may be negative. Required, except with `totals`, a MATPOWER case,
    or a ceiling with `groups` or `limits`."""
    totals: dict[Name, Amount] | None = Field(
        default=None, min_length=1, max_length=MAX_KINDS, exclude_if=is_unset
    )
    """In place of `total`, one for each kind of work: `{haul: 100, scan: 40}`."""
    unit: Name | None = None
    """A label for shares. Nothing is converted to it."""
    total_is: Literal["exact", "ceiling"] = "exact"
    """With `ceiling`, the shares may sum to less."""
    resolution: Annotated[Number, Field(ge=1e-9)] | None = None
    """Every share is a multiple of this."""
    deadband: Annotated[Number, Field(ge=0)] = Field(default=0.0, exclude_if=is_empty)
    """Load moves between agents only if that saves more than this per unit."""
    feed: Feed | None = Field(default=None, exclude_if=is_unset)
    """A meter that gives the total. `total` applies while it has no fresh reading."""
    topology: Topology = "auto"
    """Which nodes talk to each other."""
    replicator: ReplicatorSettings = Field(default_factory=ReplicatorSettings)
    """Tunes the method's first phase. Given without `drives_shares`, it runs after every change,
    and not only at the start."""
    consensus: ConsensusSettings = Field(default_factory=ConsensusSettings)
    """Tunes the second phase."""
    on_loss: LossPolicy = "redistribute"
    """A lost agent takes its fallback, or with `hold` keeps its share. The others split the
    rest."""
    grace: Grace = DEFAULT_GRACE
    """Seconds, 0.2 to 3600, after which a cut-off node is lost and a slow device is stuck. 10 with
    three orchestrators."""
    lease: Lease = "broker"
    """Who must answer a node's heartbeats: `broker` or `orchestrator`. Three orchestrators, or a
    meter that `expires`, imply the latter."""
    orchestrators: Count = Field(default=1, exclude_if=lambda count: count == 1)
    """With 3, any one host may be lost."""
    guests: bool = Field(default=True, exclude_if=bool)
    """Whether agents that are not listed may join."""
    traces: bool = Field(default=True, exclude_if=bool)
    """With `false`, no node publishes its trace, which gives its cost away. The views then have
    no curves."""
    groups: tuple[Group, ...] = Field(default=(), max_length=MAX_GROUPS, fail_fast=True)
    """Limits on sums of shares, which may nest."""
    limits: tuple[WeightedLimit, ...] = Field(
        default=(), max_length=MAX_LIMITS, fail_fast=True, exclude_if=is_empty
    )
    """Limits on weighted sums, which may overlap."""
    agents: tuple[Entry, ...] = Field(max_length=MAX_AGENTS, fail_fast=True)
    """A list, or a table's or MATPOWER case's path. It may be empty in a live cluster."""

    @model_validator(mode="before")
    @classmethod
    def _apply_defaults(cls, data: object) -> object:
        return with_defaults(data) if isinstance(data, dict) and "defaults" in data else data

    @field_validator("agents", mode="before")
    @classmethod
    def _check_count(cls, entries: object) -> object:
        """`max_length` would speak up only after all the entries within it had been built."""
        if isinstance(entries, list | tuple) and len(entries) > MAX_AGENTS:
            raise ValueError(f"the limit is {MAX_AGENTS:,} agents, not {len(entries):,}")
        return entries

    @field_validator("orchestrators")
    @classmethod
    def _check_orchestrators(cls, count: int) -> int:
        if count not in (1, REPLICAS):
            raise ValueError(f"must be 1, or {REPLICAS} so that two are a majority, not {count}")
        return count

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        _check_total(self)
        _check_ids(self.agents)
        _check_overlap(self)
        _check_site(self)
        check_devices([(entry.id, entry.device) for entry in self.agents], self.meter_topics)
        if isinstance(self.topology, Graph):
            check_graph(self.topology, [agent.id for agent in self.agents])
        _check_fleet(self)
        if self.feed is not None and self.feed.expires is not None:
            _imply_lease(self, "a feed with `expires`", "the orchestrator is lost")
        if any(group.meter and group.meter.expires is not None for group in self.groups):
            _imply_lease(self, "a meter with `expires`", "the orchestrator is lost")
        if self.orchestrators > 1:
            _imply_lease(self, f"`orchestrators: {REPLICAS}`", "no majority is reached")
            if "grace" not in self.model_fields_set:
                _imply(self, "grace", REDUNDANT_GRACE)
                self.model_fields_set.remove("grace")  # `deploy` has another default for NATS
        if self.lease == "orchestrator" and self.on_loss == "hold":
            raise PlacedError(
                ("on_loss",),
                "`hold` takes the broker's word for what a lost agent holds, and `lease: "
                "orchestrator` is for brokers whose word cannot be taken; use `redistribute`",
            )
        return self

    @property
    def nesting(self) -> Nesting:
        return Nesting(self.groups)

    @property
    def steps(self) -> Steps:
        return Steps(self.resolution)

    @property
    def numeric_total(self) -> float:
        """The total, or where there is none, one that is too far to bind."""
        return MAX_MAGNITUDE if self.total is None else self.total

    @property
    def has_phases(self) -> bool:
        by_phase = any(
            isinstance(group.max, dict) or (group.meter and group.meter.is_by_phase)
            for group in self.groups
        )
        return by_phase or any(entry.phases for entry in self.agents)

    @property
    def meters(self) -> list[Feed | GroupMeter]:
        return [each for each in (self.feed, *(group.meter for group in self.groups)) if each]

    @property
    def meter_topics(self) -> list[str]:
        return list(dict.fromkeys(topic for meter in self.meters for topic in meter.all_topics))

    @property
    def overlaps(self) -> bool:
        """Whether it has rows that do not nest."""
        return bool(self.limits or self.totals) or self.has_phases

    @property
    def rows(self) -> dict[str, Constraint]:
        """By key, the rows of its groups and limits, with the agents that it lists."""
        phases = {e.id: e.phases for e in self.agents if e.phases} if self.has_phases else None
        homes = ((entry.id, entry.group) for entry in self.agents)
        return constraints_of(self.groups, homes, self.limits, phases)

    @property
    def has_site_settings(self) -> bool:
        keys = bool(self.groups) or self.resolution is not None or self.total_is == "ceiling"
        return keys or self.overlaps or self.deadband > 0

    @property
    def is_site(self) -> bool:
        """Whether it uses anything that the paper's problem lacks."""
        return self.has_site_settings or any(
            isinstance(entry, Agent) and (entry.can_stop or type(entry.cost) is Fair)
            for entry in self.agents
        )


def _imply_lease(scenario: Scenario, what: str, when: str) -> None:
    because = f"{what} needs the shares to fall back when {when}"
    if scenario.lease == "broker" and "lease" in scenario.model_fields_set:
        raise PlacedError(("lease",), f"{because}, which `broker` does not do; leave `lease` out")
    if scenario.on_loss == "hold":
        raise PlacedError(("on_loss",), f"{because}, and `hold` keeps them; use `redistribute`")
    _imply(scenario, "lease", "orchestrator")


def _imply(scenario: Scenario, key: str, value: object) -> None:
    scenario.__dict__[key] = value  # it is frozen, but nobody has seen it yet
    scenario.model_fields_set.add(key)


def _check_total(scenario: Scenario) -> None:
    if scenario.totals is not None:
        for key in ("total", "resolution", "feed"):
            if getattr(scenario, key) is not None:
                raise PlacedError((key,), f"`{key}` cannot go with `totals`")
    elif scenario.total is None:
        is_bound = bool(scenario.groups or scenario.limits) and scenario.feed is None
        if not (is_bound and scenario.total_is == "ceiling"):
            hint = "; to let groups and limits alone bind, write `total_is: ceiling`" * is_bound
            raise PlacedError((), f"'total' is missing{hint}")


def _check_overlap(scenario: Scenario) -> None:
    entries, nesting, phased = scenario.agents, scenario.nesting, scenario.has_phases
    overlap.check_kinds(entries, scenario.totals)
    if not scenario.overlaps:
        return
    rows = len(scenario.groups) * (len(PHASES) if phased else 1) + len(scenario.limits)
    overlap.check_size(len(entries), rows)
    overlap.check_limits(scenario.limits, entries, nesting)
    if phased and scenario.totals:
        raise PlacedError(("totals",), "several kinds of work cannot go with phases")
    if phased:
        overlap.check_phases(entries, nesting)
    overlap.check_choices(entries, stepped=scenario.resolution is not None)
    if scenario.replicator.drives_shares:
        key = "totals" if scenario.totals else "limits" if scenario.limits else "phases"
        raise PlacedError(("replicator",), f"a scenario with `{key}` {CANNOT_TRADE}")


def _check_site(scenario: Scenario) -> None:
    nesting, steps = scenario.nesting, scenario.steps
    if steps.size is not None and abs(scenario.total or 0.0) > MAX_STEPS * steps.size:
        raise PlacedError(("resolution",), f"is too fine: the total has over {MAX_STEPS:g} steps")
    described: list[Agent] = []
    for position, entry in enumerate(scenario.agents):
        if entry.group is not None:
            nesting.check(entry.group, ("agents", position, "group"))
        if steps.size is not None and steps.down(entry.fallback) != steps.up(entry.fallback):
            cause = f"{entry.fallback:.12g} is no multiple of the resolution {steps.size:.12g}"
            raise PlacedError(("agents", position, "fallback"), cause)
        if not isinstance(entry, Agent):
            continue
        if steps.size is not None:
            try:
                entry.check_steps(steps)
            except ValueError as error:
                raise PlacedError(("agents", position), str(error)) from None
        if described and (type(entry.cost) is Fair) != (type(described[0].cost) is Fair):
            raise PlacedError(
                ("agents", position, "cost"),
                f"{entry.cost.kind} cannot be compared with the {described[0].cost.kind} cost of "
                f"{quote(described[0].id)}, since `fair` has no price: make all agents fair, or "
                "none. A polynomial with c2 = 1 / (2·weight) is a fair cost in money",
            )
        described.append(entry)
    if scenario.deadband and scenario.overlaps:
        raise PlacedError(("deadband",), "cannot go with phases, `limits` or `totals`")
    if scenario.deadband and described and type(described[0].cost) is Fair:
        raise PlacedError(("deadband",), "is a saving in money, and `fair` costs have no price")
    if scenario.groups and not scenario.overlaps:
        _check_groups(scenario.agents, nesting, steps)


def _check_fleet(scenario: Scenario) -> None:
    graph, trading = as_graph(scenario.topology), scenario.replicator.drives_shares
    for position, entry in enumerate(scenario.agents):
        if entry.hears is not None and not graph.reported:
            cause = "the topology says whom this agent hears; write `topology: {reported: true}`"
            raise PlacedError(("agents", position, "hears"), cause)
        if trading and isinstance(entry, Agent) and (entry.can_stop or entry.priority):
            what = "can stop" if entry.can_stop else "has a priority"
            raise PlacedError(("agents", position), f"an agent that {what} {CANNOT_TRADE}")
    for key in ("groups", "resolution", "deadband") if trading else ():
        if getattr(scenario, key):
            raise PlacedError((key,), f"a scenario with `{key}` {CANNOT_TRADE}")


def _check_groups(entries: Sequence[Agent | Placeholder], nesting: Nesting, steps: Steps) -> None:
    """An agent whose node brings its own limits might make room in its groups, by a min below 0."""
    agents = [entry for entry in entries if isinstance(entry, Agent)]
    unknown = {k for e in entries if isinstance(e, Placeholder) for k in nesting.chain(e.group)}
    found = spans(agents, nesting, steps)
    for position, (key, group) in enumerate(nesting.groups.items()):
        high = group.max_on(None)
        if group.min is not None and steps.up(group.min) > steps.down(high):
            cause = f"its limits hold no multiple of the resolution {steps.size:.12g}"
            raise PlacedError(("groups", position), cause)
        if key not in unknown and found[key].is_above(high):
            members = [agent for agent in agents if key in nesting.chain(agent.group)]
            raise PlacedError(
                ("groups", position, "max"),
                f"the minimums in {quote(group.id)} sum to {found[key].least:.12g}, "
                f"above its max of {high:.12g}{stop_hint(members)}",
            )


def _check_ids(entries: Sequence[Agent | Placeholder]) -> None:
    names = [entry.id for entry in entries]
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        first = positions.setdefault(key_of(name), position)
        if first == position:
            continue
        if names[first] == name:
            cause = f"repeated: agents {first + 1} and {position + 1} are both called {quote(name)}"
            if entries[first].group != entries[position].group:
                cause += f"; {OVERLAP}"
        else:
            cause = (
                f"{name!a} and {names[first]!a} (agent {first + 1}) would share "
                f"the topic name {key_of(name)!r}; rename one"
            )
        raise PlacedError(("agents", position, "id"), cause)


def without_devices(scenario: Scenario) -> Scenario:
    """For a trial run, which must move nothing."""
    if not any(entry.device for entry in scenario.agents):
        return scenario
    agents = tuple(entry.model_copy(update={"device": None}) for entry in scenario.agents)
    return scenario.model_copy(update={"agents": agents})


def require_described(scenario: Scenario, source: str) -> list[Agent]:
    """The agents, for a command that has no live nodes to ask for limits and costs."""
    if not scenario.agents:
        raise InputError(
            f"{source}: agents: the list is empty, which only suits a live cluster that nodes join"
        )
    if not all(issubclass(kind, Agent) for kind in set(map(type, scenario.agents))):
        name = next(entry.id for entry in scenario.agents if isinstance(entry, Placeholder))
        raise InputError(
            f"{source}: agent {quote(name)}: has no max and no cost, which only suits "
            "a live cluster where its node brings them"
        )
    return cast("list[Agent]", list(scenario.agents))


def require_feasible(scenario: Scenario, source: str, total: float | None = None) -> None:
    """Refuse a total, or a group's min, that the limits cannot meet, rounding aside.

    Where rows overlap, only solving tells, and the result is then `short`.
    """
    agents, nesting = require_described(scenario, source), scenario.nesting
    if scenario.overlaps:
        return
    total = scenario.numeric_total if total is None else total
    found = spans(agents, nesting, scenario.steps)
    for key, group in nesting.groups.items():
        if group.min is not None and found[key].is_below(group.min):
            raise InputError(
                f"{source}: group {quote(group.id)}: min: its members cannot take "
                f"{group.min:.15g}; they allow at most {found[key].most:.15g}"
            )
    span = found[None]
    if span.is_above(total):
        hint = stop_hint(agents)
    elif span.is_below(scenario.steps.down(total)) and scenario.total_is == "exact":
        hint = "; if less will do, write `total_is: ceiling`"
    else:
        return
    least, most = f"{span.least:.15g}", f"{span.most:.15g}"
    reach = f"only {least}" if span.least == span.most else f"{least} to {most}"
    raise InputError(
        f"{source}: total: the limits cannot meet {total:.15g}; they allow {reach}{hint}"
    )


def require_plain(scenario: Scenario, purpose: str) -> None:
    if scenario.is_site:
        raise InputError(
            f"{purpose} is for the paper's problem, and knows nothing of groups, a ceiling, a "
            "resolution, fair costs, agents that can stop, phases, weighted limits or kinds"
        )
