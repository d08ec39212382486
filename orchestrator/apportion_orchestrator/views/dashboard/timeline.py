"""Named values over time, for each range that the page offers, in bounded memory.

A range is divided into slots. However often the values change within a slot, it keeps each one's
lowest, highest and last, and whether it was ever unknown. So a long range blurs when something
happened, by less than a slot, but never that it happened.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apportion.optimum.curves.arrays import Floats

RANGES = (300, 3600, 86_400, 604_800)  # seconds
DEFAULT_RANGE = 3600
MAX_COLUMNS = 250_000  # a range's slots times their names; beyond it, the oldest slots go


class Sample(NamedTuple):
    """Holds until the next. NaN is unknown. A `rough` one's time is right to within its slot."""

    time: float
    values: Floats
    rough: bool = False


class Slot(NamedTuple):
    first_time: float
    last_time: float
    places: Mapping[str, int]  # one object for all slots in a row that have the same names
    last: Floats
    low: Floats
    high: Floats
    unknown: NDArray[np.bool_]
    unknown_first: NDArray[np.bool_]

    def then(self, later: "Slot") -> "Slot":
        """Only the later names are kept, so a stream of guests cannot make a slot grow."""
        own = self if self.places is later.places else self.of(later.places)
        return later._replace(
            first_time=self.first_time,
            low=np.fmin(own.low, later.low),
            high=np.fmax(own.high, later.high),
            unknown=own.unknown | later.unknown,
            unknown_first=own.unknown_first,
        )

    def of(self, places: Mapping[str, int]) -> "Slot":
        at = [self.places.get(name, -1) for name in places]
        last, low, high = (np.append(row, math.nan)[at] for row in (self.last, self.low, self.high))
        ever, first = (np.append(row, True)[at] for row in (self.unknown, self.unknown_first))
        return Slot(self.first_time, self.last_time, places, last, low, high, ever, first)

    def points(self, *, in_step: bool) -> Iterator[Sample]:
        if self.first_time < self.last_time:
            fell = self.last - self.low < self.high - self.last
            if in_step:
                fell = fell[:1]
            rows = [np.where(fell, self.high, self.low), np.where(fell, self.low, self.high)]
            if (self.unknown & ~np.isnan(self.last)).any():
                # A gap that came first stays first, or a share would show before there was one.
                gaps = (self.unknown_first, self.unknown & ~self.unknown_first)
                rows[:1] = [np.where(gap, math.nan, rows[0]) for gap in gaps]
            step = (self.last_time - self.first_time) / len(rows)
            for k, row in enumerate(rows):
                yield Sample(self.first_time + k * step, row, rough=True)
        yield Sample(self.last_time, self.last)


class Timeline:
    """Times must not go back."""

    def __init__(self, slots_per_range: int) -> None:
        self.version = 0
        self._count = slots_per_range
        self._began = self._now = math.inf
        self._latest: Slot | None = None
        self._slots: dict[int, deque[Slot]] = {span: deque() for span in RANGES}
        self._columns = dict.fromkeys(RANGES, 0)

    @property
    def names(self) -> list[str]:
        return list(self._latest.places) if self._latest else []

    def take(self, time: float, values: Mapping[str, float]) -> None:
        self._began, self._now = min(self._began, time), time
        places: Mapping[str, int] = {name: k for k, name in enumerate(values)}
        row = np.fromiter(values.values(), float, len(values))
        if (latest := self._latest) is not None and latest.places == places:
            if np.array_equal(latest.last, row, equal_nan=True):
                return
            places = latest.places
        self._latest = Slot(time, time, places, row, row, row, np.isnan(row), np.isnan(row))
        for span in self._slots:
            self._add(span, self._latest)
        self.version += 1

    def slots(self) -> dict[int, list[Slot]]:
        return {span: list(slots) for span, slots in self._slots.items()}

    def restore(self, span: int, slots: Sequence[Slot]) -> None:
        """Take back what `slots` gave for a range, before anything else is taken."""
        self._slots[span] = deque(slots)
        self._columns[span] = sum(len(slot.last) for slot in slots)
        self._latest, self._now = slots[-1], slots[-1].last_time
        self._began = min(self._began, slots[0].first_time)

    def start(self, span: int) -> float:
        """Where a range begins: at the edge of a slot, and no earlier than what is kept."""
        slots = self._slots[self._finest(span)]
        return max(self._edge(span, self._now - span), slots[0].first_time) if slots else 0.0

    def points(self, span: int, names: Sequence[str], *, in_step: bool = False) -> list[Sample]:
        """The first may lie before the range's start, as it still holds then.

        `in_step` pairs all lows and all highs. A value that never passed another then never seems
        to: its lowest is at most the other's lowest, and so for the highest.
        """
        places = {name: k for k, name in enumerate(names)}
        slots = (s if s.places == places else s.of(places) for s in self._within(span))
        return [point for slot in slots for point in slot.points(in_step=in_step)]

    def _within(self, span: int) -> list[Slot]:
        slots, start = self._slots[self._finest(span)], self.start(span)
        earlier = [slot for slot in slots if slot.first_time < start]
        held = [slot._replace(first_time=slot.last_time) for slot in earlier[-1:]]
        return [*held, *list(slots)[len(earlier) :]]

    def _finest(self, span: int) -> int:
        """While a shorter range holds all that has happened, it has the better picture."""
        whole = (
            each
            for each, slots in self._slots.items()
            if slots and slots[0].first_time == self._began >= self._now - each
        )
        return min(span, next(whole, span))

    def _edge(self, span: int, time: float) -> float:
        width = span / self._count
        return time // width * width

    def _add(self, span: int, slot: Slot) -> None:
        slots = self._slots[span]
        if slots and self._edge(span, slots[-1].last_time) == self._edge(span, slot.last_time):
            self._columns[span] -= len(slots[-1].last)
            slot = slots.pop().then(slot)
        slots.append(slot)
        self._columns[span] += len(slot.last)
        start = self._edge(span, slot.last_time - span)
        while len(slots) > 1 and (slots[1].last_time < start or self._columns[span] > MAX_COLUMNS):
            self._columns[span] -= len(slots.popleft().last)
