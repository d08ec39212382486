"""Finds loads that the pools can really take: branch and bound, within a budget of work."""

import heapq
import math
from collections.abc import Mapping, Sequence
from itertools import count
from typing import NamedTuple

from apportion.optimum.fair.pools import Exact, Pool
from apportion.optimum.fair.simplex import Pieces, Simplex, between, worth_at

NOISE = 1 << 80
"""Worths that differ by less are equal: what breaks ties stays below it, and costs far above."""

# A unit of work takes about a third of a microsecond.
_SOLVE_WORK = 3_000_000  # for one solve, and for the first dive
_RELAX_WORK = 20_000_000  # for all the solves with ever finer pieces
_SEARCH_WORK = 250_000  # for the dives after the first
_AROUND = (-64, -16, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 16, 64)

_Bounds = dict[int, tuple[int, int]]
_Branch = tuple[int, int, int]
"""Whose load is to be at most the one, or else at least the other."""


class Sum(NamedTuple):
    """A row over pools. The search first makes whole those that are an `aim`."""

    weights: Mapping[int, int]
    pieces: Pieces
    aim: bool = False


class Search:
    """No loads are worth more than `bound`. `best` are worth `worth`, unless none beat `floor`."""

    def __init__(self, pools: Sequence[Pool], sums: Sequence[Sum], *, whole: bool) -> None:
        self._pools, self._sums, self._whole = pools, sums, whole
        self._columns: list[list[tuple[int, int]]] = [[] for _ in pools]
        for r, row in enumerate(sums):
            for j, weight in row.weights.items():
                self._columns[j].append((r, weight))
        self._pieces = [self._pieces_of(j, None, 0) for j in range(len(pools))]
        self._pieces += [row.pieces for row in sums]
        self._simplex = Simplex(self._pieces, [row.weights for row in sums])
        self._bounds: _Bounds = {}
        self._loads: list[Exact | None] = [None] * len(self._pieces)
        self._worths: list[Exact] = [0] * len(self._pieces)
        self._gaps: dict[int, _Branch] = {}
        self._least = sum(pool.least_worth for pool in pools)
        self.best: list[Exact] | None = None
        self.worth: Exact = 0
        self.bound: Exact = 0
        self.prices: Sequence[int] = ()

    def relax(self, finest: int) -> bool:
        """Solve with ever finer pieces around the answer. False if the work runs out."""
        simplex, every = self._simplex, range(len(self._pools))
        sloped = [j for j in every if any(a > b for a, b in self._pools[j].table.gains)]
        width = (
            max((self._pieces[j][0][-1] - self._pieces[j][0][0] for j in sloped), default=0) // 8
        )
        centres: dict[int, int] = {}
        while simplex.solve(min(simplex.work + _SOLVE_WORK, _RELAX_WORK)):
            moved = max((abs(int(simplex.load(j)) - at) for j, at in centres.items()), default=0)
            if not sloped or (centres and width <= finest and moved < 4 * width):
                self.prices = simplex.prices[len(self._pools) :]
                return True
            width = max(width // 6, moved // 12, finest)
            centres = {j: int(simplex.load(j)) for j in sloped}
            for j, centre in centres.items():
                self._pieces[j] = self._pieces_of(j, centre, width)
                simplex.offer(j, self._pieces[j])
                simplex.work += 5 * len(self._pieces[j][0])
        return False

    def run(self, floor: Exact | None) -> None:
        """Dive from the open problem with the best bound, while there is one, and work left."""
        start, order = self._work(), count(1)
        loads = self._filled([self._simplex.load(j) for j in range(len(self._pools))])
        self.bound = self.worth = self._value(loads) - 2 * NOISE if floor is None else floor
        self._offer(loads)
        problems: list[tuple[Exact, int, _Bounds]] = [(-self._look(), 0, {})]
        end = start + _SOLVE_WORK
        while problems and self._work() < end and -problems[0][0] > self.worth + NOISE:
            before, _, bounds = heapq.heappop(problems)
            while self._work() < end and self._solve(bounds):
                if (bound := self._look()) <= self.worth + NOISE:
                    break
                if (branch := self._branch(bound)) is None:
                    break
                (j, below, above), before = branch, -bound
                low, high = self._range(j, bounds)
                sides = [(low, below), (above, high)]
                if 2 * self._simplex.load(j) >= below + above:
                    sides.reverse()
                if not (sides := [(least, most) for least, most in sides if least <= most]):
                    break
                for side in sides[1:]:
                    heapq.heappush(problems, (before, -next(order), {**bounds, j: side}))
                bounds = {**bounds, j: sides[0]}
            if self._work() >= end:
                heapq.heappush(problems, (before, -next(order), bounds))
            end = min(end, self._work() + _SEARCH_WORK)
        self.bound = max(self.bound, self.worth, *(-bound for bound, _, _ in problems))

    def _work(self) -> int:
        return self._simplex.work

    def _pieces_of(self, j: int, centre: int | None, width: int) -> Pieces:
        pool = self._pools[j]
        low, high = pool.reach[0][0], pool.reach[-1][1]
        cuts = {low + (high - low) * k // 8 for k in range(9)}
        cuts.update(() if centre is None else (centre + k * width for k in _AROUND))
        loads, gains = between(pool.table.pieces(cuts), low, high)
        nudge = pow(j + 2, 7, 1_000_003) << 12  # no two pools tie, so the simplex cannot circle
        return loads, [gain + nudge for gain in gains]

    def _range(self, j: int, bounds: _Bounds) -> tuple[int, int]:
        return bounds.get(j) or (self._pieces[j][0][0], self._pieces[j][0][-1])

    def _solve(self, bounds: _Bounds) -> bool:
        for j in sorted({j for j, _ in bounds.items() ^ self._bounds.items()}):
            self._simplex.offer(j, between(self._pieces[j], *self._range(j, bounds)))
            self._simplex.work += 20
        self._bounds = bounds
        return self._simplex.solve(self._work() + _SOLVE_WORK)

    def _look(self) -> Exact:
        """Note which loads are out of reach, and return what all are worth."""
        self._simplex.work += 2 * len(self._loads) + 100
        for j, load in enumerate(map(self._simplex.load, range(len(self._loads)))):
            if load == self._loads[j]:
                continue
            self._simplex.work += 30
            self._loads[j], self._worths[j] = load, math.floor(worth_at(self._pieces[j], load))
            self._gaps.pop(j, None)
            if j < len(self._pools):
                if (below := self._pools[j].below(load)) < load:
                    self._gaps[j] = j, int(below), int(self._pools[j].above(load))
            elif self._whole and self._sums[j - len(self._pools)].aim and load % 1:
                self._gaps[j] = j, math.floor(load), math.ceil(load)
        return self._least + sum(self._worths)

    def _branch(self, bound: Exact) -> _Branch | None:
        """An aim that is not whole, or the widest gap. With neither, the loads are an answer."""
        # An aim has one turn in a dive. With more, it could creep down a step at a time.
        if aims := [j for j in self._gaps if j >= len(self._pools) and j not in self._bounds]:
            return self._gaps[min(aims)]
        if self._gaps:
            return max(self._gaps.values(), key=lambda gap: (gap[2] - gap[1], -gap[0]))
        loads = [self._simplex.load(j) for j in range(len(self._pools))]
        self._offer(loads)
        # A pool may take its load in a worse way than its table says. Trying the loads on either
        # side is worth while, but skips those between: so the bound must stand.
        self.bound = max(self.bound, bound)
        for j, (pool, load) in enumerate(zip(self._pools, loads, strict=True)):
            if caught := pool.split(load).caught:
                return j, int(caught[0]), int(caught[1])
        return None

    def _offer(self, loads: list[Exact]) -> None:
        if (worth := self._value(loads)) > self.worth + NOISE:
            self.best, self.worth = loads, worth

    def _value(self, loads: Sequence[Exact]) -> Exact:
        worth: Exact = 0
        for pool, load in zip(self._pools, loads, strict=True):
            worth += pool.split(load).worth
            self._simplex.work += 3 * pool.work + 10
            pool.work = 0
        for row in self._sums:
            if any(row.pieces[1]):
                worth += worth_at(row.pieces, sum(a * loads[j] for j, a in row.weights.items()))
        return worth

    def _filled(self, wished: Sequence[Exact]) -> list[Exact]:
        """In case no dive does better: round down, and hand out what is left in turn."""
        pools = self._pools
        loads = [pool.below(load) for pool, load in zip(pools, wished, strict=True)]
        rooms = [
            row.pieces[0][-1] - sum(a * loads[j] for j, a in row.weights.items())
            for row in self._sums
        ]
        order = sorted(range(len(pools)), key=lambda j: -pools[j].members[0].above)
        for turn in range(4, -1, -1):
            for j in order:
                most = loads[j] + min((rooms[r] // a for r, a in self._columns[j]), default=0)
                most = min(most, pools[j].above(loads[j] + 1)) if turn else most
                more = pools[j].below(most) - loads[j]
                loads[j] += more
                for r, a in self._columns[j] if more else ():
                    rooms[r] -= a * more
        return loads
