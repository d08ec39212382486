"""Sums of what is held, in which an agent may count for less than it holds."""

import math
from collections import defaultdict
from collections.abc import Mapping

from apportion.model.errors import ClusterError

EVERYBODY = ""  # stands for the total where a row's key is expected


class Violation(ClusterError):
    """A guarantee was broken."""


class Ledger:
    """The shares in one kind of place: on the devices, or on the topics.

    An *excuse* is the most that an agent counts for while a stated limit of the guarantees applies.
    """

    def __init__(self, place: str) -> None:
        self.place = place
        self.held: dict[str, float] = {}
        self._excuses: dict[str, dict[str, float]] = defaultdict(dict)
        self._counted: dict[str, float] = {}
        self._weights: dict[str, dict[str, float]] = {}  # by agent, then by row
        self._sums: dict[str, float] = defaultdict(float)
        self._size = 0.0

    @property
    def slack(self) -> float:
        return 1e-9 * self._size

    def counted(self, key: str) -> float:
        return self._counted.get(key, 0.0)

    def rows_of(self, key: str) -> Mapping[str, float]:
        """The rows that an agent counts in, with its weight in each."""
        return self._weights.get(key, {EVERYBODY: 1.0})

    def place_in(self, key: str, weights: Mapping[str, float]) -> None:
        self._add(key, -self.counted(key))
        self._weights[key] = {EVERYBODY: 1.0, **weights}
        self._add(key, self.counted(key))

    def sum_with(self, row: str, key: str, share: float) -> float:
        """A row's sum, with an agent counted at this share."""
        return self._sums[row] + self.rows_of(key).get(row, 0.0) * (share - self.counted(key))

    def set(self, key: str, share: float) -> None:
        self.held[key] = share
        self._count(key)

    def excuse(self, key: str, reason: str, level: float) -> None:
        excuses = self._excuses[key]
        excuses[reason] = min(excuses.get(reason, math.inf), level)
        self._count(key)

    def has_excuse(self, key: str, reason: str) -> bool:
        return reason in self._excuses[key]

    def end_excuse(self, key: str, reason: str) -> None:
        if self._excuses[key].pop(reason, None) is not None:
            self._count(key)

    def _count(self, key: str) -> None:
        counted = min([self.held.get(key, 0.0), *self._excuses[key].values()])
        self._add(key, counted - self.counted(key))
        self._size = max(self._size, abs(self._sums[EVERYBODY]), abs(self.held.get(key, 0.0)))
        self._counted[key] = counted

    def _add(self, key: str, change: float) -> None:
        for row, weight in self.rows_of(key).items():
            self._sums[row] += weight * change
