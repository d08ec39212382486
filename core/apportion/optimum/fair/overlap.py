"""Fair shares under rows that overlap. It states the lots in whole numbers, for the search.

The aims, in order: pass no max, meet minimums, place the most load, serve priorities, keep running
who runs, and be fair. The gap compares only answers that are as good in all but the last two.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from apportion.model.constraints import TOTAL_ROW
from apportion.model.steps import Steps
from apportion.optimum.decimals import tidy
from apportion.optimum.fair.cuts import rows_of, shave
from apportion.optimum.fair.lots import Allotment, Lot, rungs_of
from apportion.optimum.fair.pools import Exact, Pool, Taker
from apportion.optimum.fair.reasons import explain
from apportion.optimum.fair.search import NOISE, Search, Sum
from apportion.optimum.fair.simplex import Pieces, worth_at
from apportion.optimum.fair.tangled import allot_tangled
from apportion.optimum.messages import Limits

_UNIT_DIGITS = 18  # with no steps, a unit lies so far below the smallest limit
_FINEST, _ROUGH = 10**3, 10**18  # widths in such units: for the shares, and for who runs
_RATE = 1 << 100  # of the cheapest agent
_RUNG_BITS = 4000  # for all priorities together
_STEPS, _ALL_STEPS = 32, 4000  # of one agent and of all: up to either, each step is listed
_PASSES = 3


class _Row(NamedTuple):
    """`weights` are by lot. They are whole, and one of them stands for `scale`."""

    weights: dict[int, int]
    scale: Fraction
    low: int | None
    high: int
    least: int


class _Answer(NamedTuple):
    shares: Sequence[Exact]
    bound: Exact | None = None  # on the worth of any shares
    prices: dict[str, float] | None = None


def allot_overlapping(lots: Sequence[Lot], limits: Limits, steps: Steps) -> Allotment:
    """The search may stop short of the best, and from its own answer find a better one.

    So it is run from its answer until that stands, and the next change moves nobody for that.
    """
    first = site = _Site(lots, limits, steps)
    if (answer := first.solve()) is None:
        return allot_tangled(lots, limits, steps)
    bound = answer.bound
    for _ in range(_PASSES):
        if first.gap(answer.shares, bound) == 0 or site.is_held(answer.shares):
            break
        site = site.holding(answer.shares)
        answer = site.solve() or answer
    gap = first.gap(answer.shares, bound)
    if gap is not None and any(lot.can_stop and lot.held > 0 for lot in lots):
        cold = first.holding([0] * len(lots))  # to keep them running may cost what no bound shows
        best = cold.solve()
        gap = best and cold.gap(answer.shares, best.bound)
    return explain(lots, limits, steps, first.floats(answer.shares), gap, answer.prices)


class _Site:
    def __init__(self, lots: Sequence[Lot], limits: Limits, steps: Steps) -> None:
        self._lots, self._limits, self._steps = lots, limits, steps
        self._whole, self._unit = steps.size is not None, _unit(lots, limits, steps)
        self._units = units = cache(self._count)
        self._ends = [steps.within(lot.min, lot.max) for lot in lots]
        highs = [units(high) for _, high in self._ends]
        lows = [-units(-low) for low, _ in self._ends]
        least = [0 if lot.can_stop else min(lows[k], highs[k]) for k, lot in enumerate(lots)]
        self._rows = self._whole_rows(least)
        for row in self._rows.values():
            for k, weight in row.weights.items():
                highs[k] = min(highs[k], least[k] + self._room(row.high - row.least, weight))
        ranges = [
            (low, high) if low <= high else (base, base)
            for low, high, base in zip(lows, highs, least, strict=True)
        ]
        widths = [high - low for low, high in ranges]
        self._stepwise = self._whole and (max(widths) <= _STEPS or sum(widths) <= _ALL_STEPS)
        self._members = self._weigh(ranges)
        alike: dict[object, list[int]] = defaultdict(list)
        for k in sorted(range(len(lots)), key=lambda k: lots[k].place):
            alike[frozenset(lots[k].rows.items()), lots[k].priority].append(k)
        self._pooled = list(alike.values())

    def holding(self, shares: Sequence[Exact]) -> "_Site":
        pairs = zip(self._lots, self.floats(shares), strict=True)
        return _Site([lot._replace(held=share) for lot, share in pairs], self._limits, self._steps)

    def is_held(self, shares: Sequence[Exact]) -> bool:
        return self.floats(shares) == [lot.held for lot in self._lots]

    def solve(self) -> _Answer | None:
        """What is held stands unless something is better, and so do the agents that run."""
        members, best = self._members, None
        stopping = any(member.may_stop for member in members)
        held = [member.held for member in members]
        if self._whole and self._fits(held):
            best = _Answer(held)
        if stopping and not self._stepwise:
            best = self._settle(held, best)
        found = self._search(members, best, rough=stopping and not self._whole)
        if found is None or not stopping or self._stepwise:
            return found
        if best is None or found.shares is not best.shares:
            best = self._settle(found.shares, found if self._whole else None)
        return best and best._replace(bound=None)

    def gap(self, shares: Sequence[Exact], bound: Exact | None) -> float | None:
        if bound is None or not self._in_order or (self._whole and not self._stepwise):
            return None
        gap = bound - self._worth(shares)
        if gap <= NOISE or not self._whole:
            return 0.0
        return float(gap * self._cost) if gap < self._most_cost else None

    def floats(self, shares: Sequence[Exact]) -> list[float]:
        floats, floors = [], []
        for lot, share, (low, high) in zip(self._lots, shares, self._ends, strict=True):
            low, high = (0.0, 0.0) if lot.can_stop and not share else (min(low, high), high)
            value = float(share * self._unit)
            value = value if self._whole else tidy(value, float(self._unit * 10**_UNIT_DIGITS))
            floats.append(min(max(value, low), high) + 0.0)
            floors.append(low)
        if not self._whole:
            shave(list(rows_of(self._lots, self._limits).values()), floats, floors)
        return floats

    def _count(self, value: float, scale: Fraction = Fraction(1)) -> int:
        """How many units fit. As in `Steps`, rounding alone does not cost a whole step."""
        count = _exact(value) / (scale * self._unit)
        slack = Fraction(min(max(abs(int(count)), 10), 10**11), 10**14) if self._whole else 0
        return math.floor(count + slack)

    def _room(self, left: int, weight: int) -> int:
        """With no steps it is a unit too much, so that the row binds, and has a price."""
        return left // weight + (left > 0 and not self._whole)

    def _whole_rows(self, least: Sequence[int]) -> dict[str, _Row]:
        """A row that the minimums overfill leaves no room above them."""
        rows = {}
        for key, (high, weights) in rows_of(self._lots, self._limits).items():
            exact = {weight: _exact(weight) for weight in set(weights.values())}
            numerators, denominators = zip(
                *(w.as_integer_ratio() for w in exact.values()), strict=True
            )
            scale = Fraction(math.gcd(*numerators), math.lcm(*denominators))
            times = {weight: int(value / scale) for weight, value in exact.items()}
            whole = {k: times[weight] for k, weight in weights.items()}
            base = sum(weight * least[k] for k, weight in whole.items())
            low = self._limits.groups.get(key, (None,))[0]
            low = None if low is None else -self._count(-low, scale)
            rows[key] = _Row(whole, scale, low, max(self._count(high, scale), base), base)
        return rows

    def _weigh(self, ranges: Sequence[tuple[int, int]]) -> list[Taker]:
        """From the last aim to the first, each gets a gain that outweighs all so far."""
        lots, counts = self._lots, self._rows[TOTAL_ROW].weights
        heaviest = Fraction(max(lot.weight for lot in lots))
        rate_of = cache(lambda weight: int(_RATE * heaviest / Fraction(weight)))
        rates = [counts[k] * rate_of(lot.weight) for k, lot in enumerate(lots)]
        self._cost = self._rows[TOTAL_ROW].scale * self._unit**2 / (2 * _RATE * heaviest)
        sizes = [max(-low, high) + 1 for low, high in ranges]
        self._most_cost = sum(rate * size**2 for rate, size in zip(rates, sizes, strict=True))
        self._most_price = max(rate * size for rate, size in zip(rates, sizes, strict=True)) << 20
        bits = sum(counts[k] * size for k, size in enumerate(sizes)).bit_length() + 32
        keep = self._most_cost << 32
        rungs = rungs_of(lots)
        self._in_order = bits * len(rungs) <= _RUNG_BITS
        gain, gains = keep << bits, {}
        for rung in rungs:
            gains[rung] = gain
            gain <<= bits if self._in_order else max(_RUNG_BITS // len(rungs), 1)
        self._load_gain = gain if self._in_order else gain << bits
        self._need_gain = self._load_gain << 2 * bits
        members = []
        for k, (lot, (low, high)) in enumerate(zip(lots, ranges, strict=True)):
            below, above = (counts[k] * gains.get((lot.priority, side), 0) for side in (-1, 1))
            stops, held = lot.can_stop and high > 0, self._units(lot.held)
            kept = keep if stops and held > 0 else 0
            members.append(Taker(low, high, stops, held, rates[k], below, above, kept))
        return members

    def _fits(self, shares: Sequence[int]) -> bool:
        return all(
            member.low <= share <= member.high or (member.may_stop and not share)
            for member, share in zip(self._members, shares, strict=True)
        ) and all(_load(row, shares) <= row.high for row in self._rows.values())

    def _worth(self, shares: Sequence[Exact]) -> Exact:
        worth = sum(map(Taker.worth, self._members, shares))
        for key, row in self._rows.items():
            worth += worth_at(self._pieces(key, row.least), _load(row, shares))
        return worth

    def _pieces(self, key: str, least: int) -> Pieces:
        row, most = self._rows[key], self._rows[key].high
        need = least if row.low is None else min(max(row.low, least), most)
        gains = {need: int(self._need_gain * row.scale)}
        gains.setdefault(most, self._load_gain if key == TOTAL_ROW else 0)
        gains.pop(least, None)
        return [least, *gains], list(gains.values())

    def _settle(self, shares: Sequence[Exact], best: _Answer | None) -> _Answer | None:
        """The best answer in which just those run who do in these shares."""
        members = [
            member._replace(may_stop=False)
            if share > 0 or not member.may_stop
            else member._replace(low=0, high=0, may_stop=False)
            for member, share in zip(self._members, shares, strict=True)
        ]
        fits = self._fits([member.low for member in members])
        return (fits and self._search(members, best, rough=False)) or best

    def _search(
        self, members: Sequence[Taker], best: _Answer | None, *, rough: bool
    ) -> _Answer | None:
        lots, rows, pooled = self._lots, self._rows, self._pooled
        least = [0 if member.may_stop else member.low for member in members]
        bases = {key: int(_load(row, least)) for key, row in rows.items()}
        pools, columns = [], defaultdict[str, dict[int, int]](dict)
        for j, ks in enumerate(pooled):
            column = {key: rows[key].weights[ks[0]] for key in {TOTAL_ROW: 1, **lots[ks[0]].rows}}
            room = min(self._room(rows[key].high - bases[key], a) for key, a in column.items())
            room += sum(least[k] for k in ks)
            its = [members[k] for k in ks]
            pools.append(Pool(its, room, whole=self._whole, stepwise=self._stepwise))
            for key, weight in column.items():
                columns[key][j] = weight

        sums, offset = {}, 0
        for key, weights in columns.items():
            row = rows[key]
            if key == TOTAL_ROW or row.low is not None or _span(pools, weights)[1] > row.high:
                sums[key] = Sum(weights, self._pieces(key, bases[key]), aim=key == TOTAL_ROW)
                offset += int(worth_at(self._pieces(key, row.least), bases[key]))
        aims = self._priorities(pools, columns[TOTAL_ROW]) if self._whole else []
        search = Search(pools, [*sums.values(), *aims], whole=self._whole)
        if not search.relax(1 if self._whole else _ROUGH if rough else _FINEST):
            return None
        search.run(None if best is None else self._worth(best.shares) - offset)
        bound = search.bound + offset if all(pool.complete for pool in pools) else None
        if search.best is None:
            return best and _Answer(best.shares, bound, best.prices)
        shares: list[Exact] = [0] * len(lots)
        for ks, pool, load in zip(pooled, pools, search.best, strict=True):
            for k, share in zip(ks, pool.split(load).shares, strict=True):
                shares[k] = share
        return _Answer(shares, bound, self._prices(dict(zip(sums, search.prices, strict=False))))

    def _priorities(self, pools: Sequence[Pool], counts: dict[int, int]) -> list[Sum]:
        """The loads of the first few priorities. To know that they are whole tightens the bound."""
        ranks: dict[int, dict[int, int]] = defaultdict(dict)
        for j, count in counts.items():
            ranks[self._lots[self._pooled[j][0]].priority][j] = count
        first = [ranks[rank] for rank in sorted(ranks)[:0:-1][:3]]
        spans = [_span(pools, weights) for weights in first]
        return [
            Sum(weights, ([low, high + 1], [0]), aim=True)
            for weights, (low, high) in zip(first, spans, strict=True)
        ]

    def _prices(self, gains: dict[str, int]) -> dict[str, float] | None:
        """Steps have no marginal cost, and nor has a row that an earlier aim presses on."""
        prices = {}
        for key, row in self._rows.items():
            if key != TOTAL_ROW and abs(gain := gains.get(key, 0)) < self._most_price:
                price = float(-gain * self._cost / self._unit / row.scale)
                prices[key] = float(f"{price:.12g}") if abs(gain) > NOISE else 0.0
        return None if self._whole else prices


def _span(pools: Sequence[Pool], weights: dict[int, int]) -> tuple[int, int]:
    ends = [(a * pools[j].reach[0][0], a * pools[j].reach[-1][1]) for j, a in weights.items()]
    return sum(low for low, _ in ends), sum(high for _, high in ends)


def _load(row: _Row, shares: Sequence[Exact]) -> Exact:
    return sum(weight * shares[k] for k, weight in row.weights.items())


def _exact(value: float) -> Fraction:
    """As it was written: 0.1 is a tenth."""
    return Fraction(repr(float(value)))


def _unit(lots: Sequence[Lot], limits: Limits, steps: Steps) -> Fraction:
    if steps.size is not None:
        return _exact(steps.size)
    ends = [limits.total, *(end for ends in limits.groups.values() for end in ends)]
    ends += [end for lot in lots for end in (lot.min, lot.max)]
    smallest = min([1.0, *(abs(end) for end in ends if end)])
    return Fraction(10) ** (max(math.floor(math.log10(smallest)), -15) - _UNIT_DIGITS)
