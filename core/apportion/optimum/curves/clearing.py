"""Find the clearing at which a table's load meets the total.

An exact table gives it at once. Where the table is a sketch, or its numbers dwarf the total so
that their rounding would show, the search asks for the true summed loads at points of its choice,
wave after wave, until the bracket around the total is closed.
"""

import math
import struct
from bisect import bisect_left
from collections.abc import Generator, Sequence
from typing import NamedTuple

from apportion.model.costs import MAX_PRICE
from apportion.model.fields import Real
from apportion.optimum.curves.supply import Clearing, Point, SupplyTable, mix

MAX_WAVES = 24
MAX_PROBES = 64

_ROUNDING = 1e-14
WELL_CONDITIONED = 1e3
_OFFSETS = (0.0, 1e-14, 1e-11, 1e-8, 1e-6, 1e-4, 1e-2, 1e-1)
ALL_AT_MIN, ALL_AT_MAX = Point(-2 * MAX_PRICE, 0.0), Point(2 * MAX_PRICE, 1.0)

Load = tuple[Real, Real]
"""Σ w and Σ |w| at one point. The second says how much rounding to expect in the first."""


class _Sample(NamedTuple):
    point: Point
    load: float
    size: float


def add_loads(parts: Sequence[Sequence[Load]]) -> list[Load]:
    """Sum the answers of several groups to one list of points."""
    return [
        (math.fsum(load for load, _ in column), math.fsum(size for _, size in column))
        for column in zip(*parts, strict=True)
    ]


def find_clearing(
    table: SupplyTable, total: float
) -> Generator[list[Point], Sequence[Load], Clearing]:
    """Yield lists of points, be sent the summed loads at them, and return the clearing."""
    guess, size = read_table(table, total)
    if not table.rows or (table.exact and size <= WELL_CONDITIONED * abs(total)):
        return guess
    low, high = Point(table.prices[0], 0.0), Point(table.prices[-1], 1.0)
    around = guess.price if guess.price is not None else low.price
    points = sorted({low, high, *_probes(table, low, high, around, guess.fraction)})
    samples: list[_Sample] = []
    for _ in range(MAX_WAVES):
        loads = yield points
        samples += (_Sample(point, *load) for point, load in zip(points, loads, strict=True))
        samples.sort()
        clearing, below, above = _bracket(samples, total)
        if clearing.price is None or _closed(below, above, total):
            break
        samples = [below, above]
        points = _probes(table, below.point, above.point, clearing.price, clearing.fraction)
        if not points:
            break
    return clearing


def read_table(table: SupplyTable, total: float) -> tuple[Clearing, float]:
    """The clearing according to the table, and the size of the numbers that went into it."""
    if not table.rows:
        fits = abs(total - table.base) <= _ROUNDING * max(abs(total), table.size)
        return Clearing(ALL_AT_MIN, ALL_AT_MIN, 0.0, None, short=not fits), table.size

    def sample(point: Point) -> _Sample:
        above_base = table.above_base(point)
        return _Sample(point, table.base + above_base, table.size + above_base)

    rows = table.rows
    near = min(bisect_left(rows, total - table.base, key=lambda r: r[1] + r[2]), len(rows) - 1)
    # A row that falls short of the total by rounding alone reaches it, and at a lower price.
    while near and _reaches(sample(Point(rows[near - 1][0], 1.0)), total):
        near -= 1
    prices = sorted({rows[max(near - 1, 0)][0], rows[near][0]})
    samples = [sample(Point(price, tie)) for price in prices for tie in (0.0, 1.0)]
    clearing, below, above = _bracket(samples, total)
    size = above.size
    # Where both kinds of load grow between two rows, no one mix is right: close in on the price.
    while 0 < clearing.fraction < 1 and rows[near - 1][2] != rows[near][2]:
        middle = (below.point.price + above.point.price) / 2
        if not below.point.price < middle < above.point.price:
            break
        clearing, below, above = _bracket([below, sample(Point(middle, 0.0)), above], total)
    return clearing, size


def _slack(sample: _Sample, total: float) -> float:
    return _ROUNDING * max(abs(total), sample.size)


def _reaches(sample: _Sample, total: float) -> bool:
    return sample.load >= total - _slack(sample, total)


def _bracket(samples: Sequence[_Sample], total: float) -> tuple[Clearing, _Sample, _Sample]:
    """Clear between the first sample that reaches the total and the one before it."""
    index = next((k for k, sample in enumerate(samples) if _reaches(sample, total)), None)
    if index is None:
        return Clearing(ALL_AT_MAX, ALL_AT_MAX, 0.0, None, short=True), samples[-1], samples[-1]
    below, above = samples[max(index - 1, 0)], samples[index]
    if above.load <= total + _slack(above, total):
        fraction = 1.0
    elif index == 0:
        return Clearing(ALL_AT_MIN, ALL_AT_MIN, 0.0, None, short=True), below, above
    else:
        fraction = (total - below.load) / (above.load - below.load)
    price = mix(below.point.price, above.point.price, fraction)
    return Clearing(below.point, above.point, fraction, price), below, above


def _closed(below: _Sample, above: _Sample, total: float) -> bool:
    """Whether any mix of the two is optimal: it errs in cost by at most Δprice · Δload."""
    # Σ |w| at the clearing is at least this. It can be far below that at both ends, as with ±1e9.
    scale = max(abs(total), below.size - (total - below.load), above.size - (above.load - total))
    price = max(abs(below.point.price), abs(above.point.price))
    load_gap, price_gap = above.load - below.load, above.point.price - below.point.price
    return load_gap <= 100 * scale and load_gap * price_gap <= 1e-20 * price * scale


def _probes(
    table: SupplyTable, low: Point, high: Point, price: float, fraction: float
) -> list[Point]:
    """Points strictly inside a bracket: dense around the guess, and spread over all of it."""
    offsets = [sign * offset for offset in _OFFSETS for sign in (-1, 1)]
    if low.price == high.price:
        guess, gap = mix(low.tie, high.tie, fraction), high.tie - low.tie
        points = {Point(price, guess + gap * offset) for offset in offsets}
    else:
        near = bisect_left(table.prices, price)
        jumps = [low.price, high.price, *table.prices[max(near - 2, 0) : near + 2]]
        prices = [price + (high.price - low.price) * offset for offset in offsets]
        # Even steps through the floats between the ends close any bracket in 16 waves.
        first, last = _rank(low.price), _rank(high.price)
        prices += [_unrank(first + (last - first) * k // 16) for k in range(1, 16)]
        points = {Point(p, tie) for p in jumps for tie in (0.0, 1.0)}
        points |= {Point(p, 0.0) for p in prices}
    return sorted(point for point in points if low < point < high)


def _rank(number: float) -> int:
    """The place of a float among all floats, in order."""
    bits: int = struct.unpack("<q", struct.pack("<d", abs(number)))[0]
    return -bits if number < 0 else bits


def _unrank(rank: int) -> float:
    return math.copysign(struct.unpack("<d", struct.pack("<q", abs(rank)))[0], rank)
