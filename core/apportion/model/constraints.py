"""Limits on sums of shares, as rows: min ≤ Σ weight · share ≤ max.

This module alone turns groups, phases and weighted limits into rows. Whatever checks, reserves or
shows a limit reads rows, and need not know how the limit was written. Only the tables, and the tree
that adds them up, use the fact that groups nest.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from apportion.model.groups import MAX_NESTING, Group
from apportion.model.limits import WeightedLimit
from apportion.model.names import key_of
from apportion.model.phases import PHASES, Phase

TOTAL_ROW = "/"
"""Stands for the one total, wherever that is keyed beside the rows."""


@dataclass(frozen=True)
class Constraint:
    """One row. `weights` has the agents that count in it, by key.

    It is a group's, perhaps on one `phase`, or a `weighted` limit's. `within` is the id of the
    group around it.
    """

    id: str
    min: float | None
    max: float
    weights: Mapping[str, float]
    within: str | None = None
    phase: Phase | None = None
    weighted: bool = False

    @property
    def owner(self) -> str:
        """The id of its group or limit."""
        return self.id.rpartition("/")[0] if self.phase else self.id

    def terms(self, shares: Mapping[str, float]) -> list[float]:
        """What each of these shares, given by key, adds to the row."""
        return [weight * shares[key] for key, weight in self.weights.items() if key in shares]


def phase_row(group: str, phase: Phase) -> str:
    """From a group's key or id, the key or id of its row on one phase."""
    return f"{group}/{phase}"


def kind_row(kind: str) -> str:
    """The key of the row that holds a kind's total."""
    return f"/{key_of(kind)}"


def constraints_of(
    groups: Iterable[Group],
    homes: Iterable[tuple[str, str | None]],
    limits: Iterable[WeightedLimit] = (),
    phases: Mapping[str, Sequence[Phase]] | None = None,
) -> dict[str, Constraint]:
    """A row for each group and limit, by key. `homes` pairs agents with the groups that they name.

    With `phases`, by agent, a group has a row on each. An agent that names none counts on all.
    All may come off the wire, so an unknown group counts for nothing, and a circle ends.
    """
    by_key = {key_of(group.id): group for group in groups}
    members: dict[str, list[str]] = {key: [] for key in by_key}
    for agent, home in homes:
        for _ in range(MAX_NESTING):
            if home is None or (key := key_of(home)) not in by_key:
                break
            members[key].append(agent)
            home = by_key[key].group
    rows: dict[str, Constraint] = {}
    for key, group in by_key.items():
        if phases is None:
            weights = dict.fromkeys(map(key_of, members[key]), 1.0)
            rows[key] = Constraint(group.id, group.min, group.max_on(None), weights, group.group)
            continue
        for phase in PHASES:
            on_it = (agent for agent in members[key] if phase in phases.get(agent, PHASES))
            weights, high = dict.fromkeys(map(key_of, on_it), 1.0), group.max_on(phase)
            row = Constraint(phase_row(group.id, phase), None, high, weights, group.group, phase)
            rows[phase_row(key, phase)] = row
    for limit in limits:
        weights = {key_of(agent): weight for agent, weight in limit.of.items()}
        rows[key_of(limit.id)] = Constraint(limit.id, limit.min, limit.max, weights, weighted=True)
    return rows


def columns_of(rows: Mapping[str, Constraint]) -> dict[str, dict[str, float]]:
    """The same weights by agent, and then by row. An agent that counts in no row is left out."""
    columns: dict[str, dict[str, float]] = {}
    for key, row in rows.items():
        for agent, weight in row.weights.items():
            columns.setdefault(agent, {})[key] = weight
    return columns


def first_overbooked(rows: Mapping[str, Constraint], key: str) -> tuple[Constraint, float] | None:
    """The nearest row around this one whose max is below what the mins within it need, and that."""
    inner: dict[str, list[str]] = {name: [] for name in rows}
    for name, row in rows.items():
        if row.within is not None:
            inner[key_of(row.within)].append(name)

    def need(name: str) -> float:
        within, low = 0.0, rows[name].min
        for other in inner[name]:
            within += need(other)
        return within if low is None else max(within, low)

    while (outer := rows[key].within) is not None:
        key = key_of(outer)
        if (least := need(key)) > rows[key].max:
            return rows[key], least
    return None
