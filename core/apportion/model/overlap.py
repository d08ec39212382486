"""Checks a scenario whose rows overlap: one with phases, weighted limits or several kinds."""

from collections.abc import Mapping, Sequence

from apportion.model.agent import Agent, Entry
from apportion.model.costs import Fair
from apportion.model.errors import PlacedError
from apportion.model.groups import Nesting
from apportion.model.limits import WeightedLimit
from apportion.model.names import key_of
from apportion.model.wording import did_you_mean, quote

MAX_OVERLAPPING_ROWS = 600
MAX_OVERLAPPING_AGENTS = 2000
MAX_WEIGHTS = 50_000  # so that all lots fit into one message

NO_CONSUMERS = "stopping with a max below 0 cannot go with phases or `limits`"
NEEDS_FAIR = "needs `fair` costs where there are phases or `limits`"


def check_size(agents: int, rows: int) -> None:
    where = "with phases, `limits` or `totals`, there may be at most"
    if agents > MAX_OVERLAPPING_AGENTS:
        raise PlacedError(("agents",), f"{where} {MAX_OVERLAPPING_AGENTS:,} agents, not {agents:,}")
    if rows > MAX_OVERLAPPING_ROWS:
        cause = f"{where} {MAX_OVERLAPPING_ROWS} rows, not {rows:,}; a group has one on each phase"
        raise PlacedError(("groups",), cause)


def check_limits(
    limits: Sequence[WeightedLimit], entries: Sequence[Entry], nesting: Nesting
) -> None:
    if (count := sum(len(limit.of) for limit in limits)) > MAX_WEIGHTS:
        raise PlacedError(("limits",), f"may have {MAX_WEIGHTS:,} weights in all, not {count:,}")
    names, seen = {key_of(entry.id): entry.id for entry in entries}, set[str]()
    for position, limit in enumerate(limits):
        if limit.id in nesting or key_of(limit.id) in seen:
            cause = "is a group's id too" if limit.id in nesting else "is repeated"
            raise PlacedError(("limits", position, "id"), f"{quote(limit.id)} {cause}")
        seen.add(key_of(limit.id))
        for name in limit.of:
            if key_of(name) not in names:
                hint = did_you_mean(name, list(names.values())) or "; list it under `agents`"
                cause = f"no agent is called {quote(name)}{hint}"
                raise PlacedError(("limits", position, "of", name), cause)


def check_phases(entries: Sequence[Entry], nesting: Nesting) -> None:
    """An agent that is only named may bring its phases with its limits."""
    for position, entry in enumerate(entries):
        if isinstance(entry, Agent) and entry.phases is None:
            cause = "'phases' is missing; once anything names phases, every agent must"
            raise PlacedError(("agents", position), cause)
    for position, group in enumerate(nesting.groups.values()):
        if group.min is not None:
            cause = "a group's `min` cannot go with phases; write that as one of the `limits`"
            raise PlacedError(("groups", position, "min"), cause)


def check_choices(entries: Sequence[Entry], *, stepped: bool) -> None:
    """Who runs, and whole steps, are chosen by load and fairness, and not by money."""
    for position, entry in enumerate(entries):
        if isinstance(entry, Agent) and not isinstance(entry.cost, Fair):
            if entry.can_stop:
                raise PlacedError(("agents", position, "can_stop"), f"stopping {NEEDS_FAIR}")
            if stepped:
                raise PlacedError(("resolution",), f"a resolution {NEEDS_FAIR}")
        if isinstance(entry, Agent) and entry.is_consumer:
            raise PlacedError(("agents", position, "can_stop"), NO_CONSUMERS)


def check_kinds(entries: Sequence[Entry], totals: Mapping[str, float] | None) -> None:
    for position, entry in enumerate(entries):
        kinds = entry.kinds if isinstance(entry, Agent) else None
        if totals is None and kinds:
            cause = "needs `totals` in place of `total`, such as totals: {haul: 100, scan: 40}"
            raise PlacedError(("agents", position, "kinds"), cause)
        if entry.device is not None and not isinstance(entry, Agent):
            try:
                entry.device.check_for(totals, all_done=False)
            except PlacedError as error:
                raise PlacedError(("agents", position, *error.place), str(error)) from None
        if totals is None:
            continue
        if isinstance(entry, Agent) and not kinds:
            cause = "'kinds' is missing; with `totals`, each agent has a max and a cost by kind"
            raise PlacedError(("agents", position), cause)
        if entry.fallback:
            cause = "with `totals`, each kind has a `fallback` of its own"
            raise PlacedError(("agents", position, "fallback"), cause)
        for name in kinds or ():
            if name not in totals:
                hint = did_you_mean(name, list(totals)) or "; list it under `totals`"
                cause = f"there is no total for {quote(name)}{hint}"
                raise PlacedError(("agents", position, "kinds", name), cause)
    if totals and len(set(map(key_of, totals))) < len(totals):
        raise PlacedError(("totals",), "two kinds would share a topic name; rename one")
    if totals and entries and all(isinstance(entry, Agent) for entry in entries):
        done = {name for e in entries if isinstance(e, Agent) for name in e.kinds or ()}
        for name in totals:
            if name not in done:
                cause = f"nobody can do {quote(name)}: no agent has it under `kinds`"
                raise PlacedError(("totals", name), cause)
