"""Who counts in which row, and how much. The roster says it, for the planner and for observers."""

import math
from collections.abc import Iterable, Mapping

from apportion.model.constraints import TOTAL_ROW, Constraint, columns_of, constraints_of, kind_row
from apportion.model.groups import Group
from apportion.model.limits import WeightedLimit
from apportion.model.names import key_of
from apportion.protocol.wire.control import Roster


class Weights:
    """Its `rows` have no bounds: those are the plan's, and change more often."""

    def __init__(self, roster: Roster | None) -> None:
        self.rows: dict[str, Constraint] = {}
        self._counts: dict[str, int] = {}
        if roster is None:
            return
        groups = [
            Group.model_construct(id=name, max=math.inf, group=outer)
            for name, outer in roster.groups.items()
        ]
        limits = [
            WeightedLimit.model_construct(id=name, max=math.inf, of=weights)
            for name, weights in roster.limits.items()
        ]
        self.rows = constraints_of(groups, roster.homes.items(), limits, roster.phases)
        self._counts = {key_of(name): len(on) for name, on in (roster.phases or {}).items()}

    def in_total(self, shares: Mapping[str, float]) -> list[float]:
        """What each of these shares, given by key, adds to the total: itself, once a phase."""
        return [share * self._counts.get(key, 1) for key, share in shares.items()]

    def columns(self, keys: list[str], *, total: bool) -> list[dict[str, float]]:
        """Each of these agents' weights, by row."""
        columns = columns_of(self.rows)
        return [
            columns.get(key, {}) | ({TOTAL_ROW: float(self._counts.get(key, 1))} if total else {})
            for key in keys
        ]

    def terms(
        self, shares: Mapping[str, float], by_kind: Iterable[Mapping[str, float]]
    ) -> dict[str, list[float]]:
        """The terms of each row, and of each kind that somebody holds."""
        terms = {key: row.terms(shares) for key, row in self.rows.items()}
        for held in by_kind:
            for kind, share in held.items():
                terms.setdefault(kind_row(kind), []).append(share)
        return terms
