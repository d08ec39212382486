"""Limits on sums of shares, as rows: min ≤ Σ weight · share ≤ max.

This module alone turns groups into rows. Whatever checks, reserves or shows a limit reads rows, and
need not know how the limit was written. Only the tables, and the tree that adds them up, use the
fact that groups nest.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from apportion.model.groups import MAX_NESTING, Group
from apportion.model.names import key_of


@dataclass(frozen=True)
class Constraint:
    """One row. `weights` has the agents that count in it, by key.

    `within` is the id of the nearest row that has all of those agents too.
    """

    id: str
    min: float | None
    max: float
    weights: Mapping[str, float]
    within: str | None = None

    def terms(self, shares: Mapping[str, float]) -> list[float]:
        """What each of these shares, given by key, adds to the row."""
        return [weight * shares[key] for key, weight in self.weights.items() if key in shares]


def constraints_of(
    groups: Iterable[Group], homes: Iterable[tuple[str, str | None]]
) -> dict[str, Constraint]:
    """A row for each group, by key. `homes` pairs agents with the groups that they name.

    Both may come off the wire, so an unknown group counts for nothing, and a circle ends.
    """
    by_key = {key_of(group.id): group for group in groups}
    weights: dict[str, dict[str, float]] = {key: {} for key in by_key}
    for agent, home in homes:
        for _ in range(MAX_NESTING):
            if home is None or (key := key_of(home)) not in by_key:
                break
            weights[key][key_of(agent)] = 1.0
            home = by_key[key].group
    return {
        key: Constraint(group.id, group.min, group.max, weights[key], group.group)
        for key, group in by_key.items()
    }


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
