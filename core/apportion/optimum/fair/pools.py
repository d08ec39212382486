"""Agents that count in the same rows and have one priority, taken as one load.

All numbers here are exact. Shares are counted in *units*: steps, or else far less than a float can
tell. The aims are folded into one whole number, the *worth*, in which an earlier aim outweighs all
later ones together. A *gain* is the worth of one more unit.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

Exact = int | Fraction
_Ranges = list[tuple[int, int]]

_HELD = 1 << 40  # between equal steps, one that is held goes first
_MOST_RANGES = 128


class Ramp(NamedTuple):
    """A stretch of one member's share, over which its gain falls from `first` to `last`."""

    first: int
    last: int
    width: int
    member: int


class Taker(NamedTuple):
    """Its cost is `rate`·share². A unit gains `below` under 0, and `above` over it.

    It `may_stop`, and `keep` is the worth of not doing so.
    """

    low: int
    high: int
    may_stop: bool
    held: int
    rate: int
    below: int
    above: int
    keep: int

    def worth(self, share: Exact) -> Exact:
        gain = self.above if share > 0 else self.below
        return (gain - self.rate * share) * share + (self.keep if share else 0)

    def ramps(self, member: int, *, stepwise: bool) -> list[Ramp]:
        """From its min to its max."""
        ramps, rate = [], self.rate
        rest = min(max(self.low, 0), self.high)
        for gain, start, end in ((self.below, self.low, rest), (self.above, rest, self.high)):
            if stepwise:
                for share in range(start, end):
                    step = gain - rate * (2 * share + 1) + _HELD * (share < self.held)
                    ramps.append(Ramp(step, step, 1, member))
            elif start < end:
                ramps.append(
                    Ramp(gain - 2 * rate * start, gain - 2 * rate * end, end - start, member)
                )
        return ramps


class Table:
    """What members gain together: `bends` are loads, and `gains` the ends of each stretch."""

    def __init__(self, least: Sequence[int], ramps: Sequence[Ramp]) -> None:
        self._least, self._ramps = least, ramps
        self.bends = [sum(least)]
        self.gains: list[tuple[int, int]] = []
        shift = max((ramp.first - ramp.last for ramp in ramps), default=0).bit_length() + 64
        jumps: dict[int, int] = defaultdict(int)
        turns: dict[int, int] = defaultdict(int)
        for first, last, width, _ in ramps:
            if first == last:
                jumps[first] += width
            else:
                turns[first] += (slope := (width << shift) // (first - last))
                turns[last] -= slope
        load, slope, before = (2 * self.bends[0] + 1) << (shift - 1), 0, 0
        for gain in sorted(jumps.keys() | turns.keys(), reverse=True):
            for first, more in ((before, slope * (before - gain)), (gain, jumps[gain] << shift)):
                load += more
                if load >> shift > self.bends[-1]:
                    self.bends.append(load >> shift)
                    self.gains.append((first, gain))
            slope, before = slope + turns[gain], gain

    def pieces(self, cuts: Iterable[int]) -> tuple[list[int], list[int]]:
        """Loads at the bends and these cuts, and the mean gain between each two."""
        order, loads, means = sorted(cuts), [self.bends[0]], []
        for (start, end), (first, last) in zip(pairwise(self.bends), self.gains, strict=True):
            inner = order[bisect_right(order, start) : bisect_left(order, end)]
            for load in (*inner, end) if first > last else (end,):
                twice = load + loads[-1] - 2 * start
                means.append(first - (first - last) * twice // (2 * (end - start)))
                loads.append(load)
        return loads, means

    def split(self, load: Exact) -> list[Exact]:
        """The members' shares of a load. Between equals, the first gets more."""
        shares: list[Exact] = [*self._least]
        if load <= self.bends[0]:
            return shares
        # Aim a unit low, since the bends are rounded, and hand the rest out by gain.
        aim = max(int(load // 1) - 1, self.bends[0])
        k = bisect_right(self.bends, aim) - 1
        (first, last), start = self.gains[k], self.bends[k]
        gain = first - (first - last) * (aim - start) // (self.bends[k + 1] - start)
        heap = []
        for first, last, width, member in self._ramps:
            if last > gain:
                shares[member] += width
                continue
            part = width * (first - gain) // (first - last) if first > gain else 0
            shares[member] += part
            fall = (first - last) // width
            heap.append((fall * part + fall // 2 - first, member, width - part, fall))
        heapq.heapify(heap)
        left = load - sum(shares)
        while left > 0:
            loss, member, width, fall = heapq.heappop(heap)
            more = min(left, width, 1 if fall else width)
            shares[member] += more
            left -= more
            if more < width:
                heapq.heappush(heap, (loss + fall, member, width - 1, fall))
        return shares


class Division(NamedTuple):
    """`caught` has the loads either side at which the pool's table would be true, if it is not."""

    worth: Exact
    shares: list[Exact]
    caught: tuple[Exact, Exact] | None = None


class Pool:
    """Its `table` lets a member be anywhere between off and on, so it is never too low.

    Its `reach` has the loads that the members can really take, up to the `room` in their rows.
    """

    def __init__(self, members: Sequence[Taker], room: int, *, whole: bool, stepwise: bool) -> None:
        self.members, self._whole = members, whole
        self._ramps = [member.ramps(k, stepwise=stepwise) for k, member in enumerate(members)]
        starts = []
        for k, member in enumerate(members):
            if member.may_stop:
                gain = int(member.worth(member.low)) // member.low
                starts.append(Ramp(gain, gain, member.low, k))
        starts.sort(key=lambda ramp: -ramp.first)
        self._stoppers = [ramp.member for ramp in starts]
        least = [0 if member.may_stop else member.low for member in members]
        self.least_worth = sum(map(Taker.worth, members, least))
        self.table = Table(least, [*starts, *(ramp for ramps in self._ramps for ramp in ramps)])
        self.size = len(members) + sum(map(len, self._ramps))
        self.work, self.complete = 0, True
        most = sum(member.high for member in members if not member.may_stop)
        self._reaches = [[(sum(least), min(most, room))]]  # without any stopper, with the last, ...
        for k in reversed(self._stoppers):
            self._reaches.append(self._with(self._reaches[-1], members[k], room))
        self.reach = self._reaches.pop()
        self._splits: dict[Exact, Division] = {}

    def below(self, load: Exact) -> Exact:
        """The most that it can take of a load."""
        _, high = self.reach[bisect_right(self.reach, load, key=lambda ends: ends[0]) - 1]
        return min(load // 1 if self._whole else load, high)

    def above(self, load: Exact) -> Exact:
        """The least that it can take from a load up, or else its most."""
        load = min(-(-load // 1) if self._whole else load, self.reach[-1][1])
        return max(load, self.reach[bisect_left(self.reach, load, key=lambda ends: ends[1])][0])

    def split(self, load: Exact) -> Division:
        """Shares of a load within its reach."""
        if load not in self._splits:
            self.work += self.size
            shares, members = self.table.split(load), self.members
            caught = next((k for k in self._stoppers if 0 < shares[k] < members[k].low), None)
            if caught is None:
                self._splits[load] = self._valued(shares)
            else:
                wished = {k for k in self._stoppers if shares[k]}
                choices = {self._off(load, on): None for on in (wished, wished - {caught})}
                best = max((self._without(off, load) for off in choices), key=lambda s: s.worth)
                start = load - shares[caught]
                self._splits[load] = best._replace(caught=(start, start + members[caught].low))
        return self._splits[load]

    def _valued(self, shares: list[Exact]) -> Division:
        return Division(sum(map(Taker.worth, self.members, shares)), shares)

    def _without(self, off: frozenset[int], load: Exact) -> Division:
        self.work += 2 * self.size
        least = [0 if k in off else member.low for k, member in enumerate(self.members)]
        ramps = [ramp for k, ramps in enumerate(self._ramps) if k not in off for ramp in ramps]
        return self._valued(Table(least, ramps).split(load))

    def _off(self, load: Exact, wished: set[int]) -> frozenset[int]:
        """Each runs or stops as wished, the best first, unless the rest cannot then make it up."""
        off, low, high = set(), load, load
        for k, rest in zip(self._stoppers, reversed(self._reaches), strict=True):
            left = {
                True: (low - self.members[k].high, high - self.members[k].low),
                False: (low, high),
            }
            least, most = left[runs := k in wished]
            runs = runs == any(start <= most and least <= end for start, end in rest)
            low, high = left[runs]
            if not runs:
                off.add(k)
        return frozenset(off)

    def _with(self, reach: _Ranges, member: Taker, room: int) -> _Ranges:
        running = [(low + member.low, min(high + member.high, room)) for low, high in reach]
        joined = [reach[0]]
        for low, high in sorted(reach + running):
            if low <= min(joined[-1][1] + self._whole, room):
                joined[-1] = (joined[-1][0], max(joined[-1][1], high))
            elif low <= room:
                joined.append((low, high))
        if len(joined) > _MOST_RANGES:
            self.complete = False
            return [*joined[:-1:2], joined[-1]]
        return joined
