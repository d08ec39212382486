"""The loads of most worth under rows that overlap: the dual simplex method, in whole numbers.

Each load, and each row's sum, has *pieces* of falling gain, and a price. A load that is not *basic*
rests where its gain passes its price. The basic ones follow from those. While one of them lies
elsewhere than its price says, the prices move.

The search for who runs solves hundreds of problems that differ in one bound. Each takes a few steps
from the last here, where the interior point would begin anew for every aim.
"""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from fractions import Fraction
from operator import mul, neg, sub

from apportion.optimum.fair.pools import Exact

Pieces = tuple[Sequence[int], Sequence[int]]
"""Rising loads, and the gain between each two."""


class Simplex:
    def __init__(self, pieces: Sequence[Pieces], rows: Sequence[Mapping[int, int]]) -> None:
        """`pieces` are those of the loads, and then those of the `rows`, which sum the loads."""
        count = len(pieces)
        self.prices, self.work = [0] * count, 0
        self._pieces = list(pieces)
        # For each basic one: divisor · its load = Σ weight · resting load, which is its sum.
        self._rows = {count - len(rows) + k: dict(row) for k, row in enumerate(rows)}
        self._divisors, self._sums = [1] * count, [0] * count
        self._users: list[set[int]] = [set() for _ in pieces]
        for basic, row in self._rows.items():
            for j in row:
                self._users[j].add(basic)
        self._rests, self._spans = [0] * count, [(0, 0)] * count
        self._moved: set[int] = set()
        for j, its in enumerate(pieces):
            self.offer(j, its)

    def load(self, j: int) -> Exact:
        if j not in self._rows:
            return self._rests[j]
        whole, rest = divmod(self._sums[j], self._divisors[j])
        return Fraction(self._sums[j], self._divisors[j]) if rest else whole

    def offer(self, j: int, pieces: Pieces) -> None:
        """Any pieces will do at any prices, so the next solve goes on from the last."""
        self._pieces[j], gains = pieces, pieces[1]
        first = bisect_left(gains, -self.prices[j], key=neg)
        if j in self._rows:
            self._spans[j] = first, bisect_right(gains, -self.prices[j], key=neg)
            self._moved.add(j)
        else:
            self._rest(j, first)

    def solve(self, most_work: int) -> bool:
        """False if no loads fit, or if the work has run out."""
        while self.work < most_work:
            self.work += len(self._moved)
            strays = {j: excess for j in self._moved if (excess := self._excess(j))}
            self._moved = set(strays)
            if not strays:
                return True
            # Short rows first: a fuse is cheap to mend, and leaves less to do for those around it.
            basic = min(strays, key=lambda j: (len(self._rows[j]), j))
            if not self._step(basic, strays[basic]):
                break
        return False

    def _excess(self, j: int) -> int:
        loads, (first, last), divisor = self._pieces[j][0], self._spans[j], self._divisors[j]
        if (over := self._sums[j] - divisor * loads[last]) >= 0:
            return over
        return min(self._sums[j] - divisor * loads[first], 0)

    def _rest(self, j: int, at: int) -> None:
        load, self._spans[j] = self._pieces[j][0][at], (at, at)
        if change := load - self._rests[j]:
            self._rests[j] = load
            for basic in self._users[j]:
                self._sums[basic] += self._rows[basic][j] * change
            self._moved |= self._users[j]
            self.work += len(self._users[j])

    def _step(self, basic: int, excess: int) -> bool:
        """Move the prices along a row, past piece after piece, until one takes up its excess."""
        sign, divisor = (1 if excess > 0 else -1), self._divisors[basic]
        row, prices, pieces = {**self._rows[basic], basic: -divisor}, self.prices, self._pieces
        places = {basic: self._spans[basic][excess > 0]}
        heap = []
        for j, weight in row.items():
            piece = (places[j] if j == basic else self._spans[j][0]) - (sign * weight > 0)
            if 0 <= piece < len(gains := pieces[j][1]):
                heap.append(((gains[piece] - prices[j]) * divisor // (sign * weight), j, piece))
        heapq.heapify(heap)
        self.work += 3 * len(row) + 20
        excess = abs(excess)
        while heap:
            far, j, piece = heapq.heappop(heap)
            (loads, gains), weight = pieces[j], sign * row[j]
            if (excess := excess - abs(weight) * (loads[piece + 1] - loads[piece])) <= 0:
                break
            self.work += 5
            places[j], piece = piece + (weight < 0), piece + (1 if weight < 0 else -1)
            if 0 <= piece < len(gains):
                heapq.heappush(heap, ((gains[piece] - prices[j]) * divisor // weight, j, piece))
        else:
            return False
        for k, weight in row.items():
            prices[k] += sign * weight * far // divisor
        for k, place in places.items():
            if k != basic:
                self._rest(k, place)
        if j != basic:
            self._rest(basic, places[basic])
            self._pivot(basic, j, row)
        prices[j], self._spans[j] = gains[piece], (piece, piece + 1)
        return True

    def _pivot(self, leaving: int, entering: int, row: dict[int, int]) -> None:
        rows, sums, divisors, users = self._rows, self._sums, self._divisors, self._users
        for j in rows.pop(leaving):
            users[j].discard(leaving)
        pivot, rest = row.pop(entering), self._rests[entering]
        sign, divisor = (-1 if pivot > 0 else 1), abs(pivot)
        row = {j: sign * weight for j, weight in row.items()}
        total = sign * (sums[leaving] - pivot * rest - divisors[leaving] * self._rests[leaving])
        changed, users[entering] = users[entering], set()
        for basic in changed:
            other = rows[basic]
            times = other.pop(entering)
            sums[basic] = divisor * (sums[basic] - times * rest) + times * total
            if divisor > 1:
                other = rows[basic] = {j: divisor * weight for j, weight in other.items()}
                divisors[basic] *= divisor
                self.work += len(other) // 2
            for j, weight in row.items():
                if weight := other.get(j, 0) + times * weight:
                    other[j] = weight
                    users[j].add(basic)
                else:
                    del other[j]
                    users[j].discard(basic)
            if divisors[basic] > 1 and (common := math.gcd(divisors[basic], *other.values())) > 1:
                rows[basic] = {j: weight // common for j, weight in other.items()}
                divisors[basic] //= common
                sums[basic] //= common
            self.work += (len(row) + 3) * (1 + divisors[basic].bit_length() // 64)
        rows[entering], divisors[entering], sums[entering] = row, divisor, total
        for j in row:
            users[j].add(entering)
        self._moved = (self._moved | changed) - {leaving}


def worth_at(pieces: Pieces, load: Exact) -> Exact:
    """Counted from the least load."""
    loads, gains = pieces
    k = bisect_right(loads, load) - 1
    worth: int = sum(map(mul, gains[:k], map(sub, loads[1:], loads)))
    return worth + gains[k] * (load - loads[k]) if load > loads[k] else worth


def between(pieces: Pieces, low: int, high: int) -> Pieces:
    loads, gains = pieces
    if low == high:
        return [low], []
    first, last = bisect_right(loads, low), bisect_left(loads, high)
    return [low, *loads[first:last], high], gains[first - 1 : last]
