"""Sums of what is held, in which an agent may count for less than it holds."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from apportion.model.errors import ClusterError
from apportion_orchestrator.simulator.limits import Limit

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
        self._excuses: dict[str, dict[Limit, float]] = defaultdict(dict)
        self._counted: dict[str, float] = {}
        self._weights: dict[str, dict[str, float]] = {}  # by agent, then by row
        self._sums: dict[str, float] = defaultdict(float)
        self._excused: dict[str, float] = defaultdict(float)  # what each sum leaves out
        self._size = 0.0
        self.rounding = 0.0  # of all commands together
        self.on_rise: Callable[[], None] | None = None

    @property
    def slack(self) -> float:
        return 1e-9 * self._size + self.rounding

    def counted(self, key: str) -> float:
        return self._counted.get(key, 0.0)

    def rows_of(self, key: str) -> Mapping[str, float]:
        """The rows that an agent counts in, with its weight in each."""
        return self._weights.get(key, {EVERYBODY: 1.0})

    def place_in(self, key: str, weights: Mapping[str, float]) -> None:
        counted, held = self.counted(key), self.held.get(key, 0.0)
        self._add(key, -counted, -held)
        self._weights[key] = dict(weights)
        self._add(key, counted, held)

    def sum_of(self, row: str) -> float:
        return self._sums[row]

    def held_in(self, row: str) -> float:
        """Its sum, or 0 if that is mere rounding, so that a new limit can be made from it."""
        return self._sums[row] if abs(self._sums[row]) > self.slack else 0.0

    def sum_with(self, row: str, key: str, share: float) -> float:
        """A row's sum, with an agent counted at this share."""
        return self._sums[row] + self.rows_of(key).get(row, 0.0) * (share - self.counted(key))

    def needed(self, row: str, room: float, but: Collection[str]) -> set[Limit]:
        """The limits without which a row's sum would grow by more than `room`, `but` for some."""
        growth: dict[Limit, float] = defaultdict(float)
        if self._excused[row] > room:
            for key, excuses in self._excuses.items():
                if key not in but and (weight := self.rows_of(key).get(row)):
                    for limit in excuses:
                        growth[limit] += weight * (self.without(key, limit) - self.counted(key))
        return {limit for limit, more in growth.items() if more > room}

    def without(self, key: str, *limits: Limit) -> float:
        """What an agent would count for, if these did not excuse it."""
        others = (level for limit, level in self._excuses[key].items() if limit not in limits)
        return min([self.held.get(key, 0.0), *others])

    def set(self, key: str, share: float) -> None:
        if self.on_rise and share > self.held.get(key, 0.0):
            self.on_rise()
        self._add(key, 0.0, share - self.held.get(key, 0.0))
        self.held[key] = share
        self._count(key)

    def excuse(self, key: str, limit: Limit, level: float) -> None:
        """The lowest level stands until the excuse ends."""
        excuses = self._excuses[key]
        excuses[limit] = min(excuses.get(limit, math.inf), level)
        self._count(key)

    def excuses_of(self, key: str) -> Mapping[Limit, float]:
        return self._excuses[key]

    def end_excuses(self, key: str, *limits: Limit) -> None:
        for limit in limits:
            if self._excuses[key].pop(limit, None) is not None:
                self._count(key)

    def _count(self, key: str) -> None:
        counted = min([self.held.get(key, 0.0), *self._excuses[key].values()])
        self._add(key, counted - self.counted(key), 0.0)
        self._size = max(self._size, abs(self._sums[EVERYBODY]), abs(self.held.get(key, 0.0)))
        self._counted[key] = counted

    def _add(self, key: str, counted: float, held: float) -> None:
        for row, weight in self.rows_of(key).items():
            self._sums[row] += weight * counted
            self._excused[row] += weight * (held - counted)
