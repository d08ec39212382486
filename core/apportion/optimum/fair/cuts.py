"""Brings what is held within lower limits at once, with no search.

Every weight is above 0, so lowering for one row puts no other over. One pass is enough.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from apportion.model.constraints import TOTAL_ROW
from apportion.model.steps import Steps
from apportion.optimum.decimals import tidy
from apportion.optimum.fair.lots import NO_TURN, Lot
from apportion.optimum.messages import Limits
from apportion.optimum.tree.levels import exceeds

_Row = tuple[float, dict[int, float]]
"""A max, and the weights by index."""


class _Giver(NamedTuple):
    counts: float
    weight: float
    floor: float
    share: float

    def at(self, level: float) -> float:
        return min(max(level * self.weight, self.floor), self.share)


def lower(lots: Sequence[Lot], limits: Limits, steps: Steps) -> list[float]:
    """Shares of at most what is held. Only rows that are over move anybody.

    Nobody stops while the minimums fit. The lowest priority gives first, and the largest share.
    """
    shares, floors = [], []
    for k, lot in enumerate(lots):
        low, high = steps.within(lot.min, lot.max)
        shares.append(min(lot.held, 0.0 if lot.can_stop and low > high else high))
        floors.append(min(low, shares[k]))
    rows = list(rows_of(lots, limits).values())
    for k in _stop(lots, rows, floors):
        shares[k] = 0.0
    for high, row in rows:
        if _is_over((high, row), shares):
            _shed((high, row), lots, shares, floors, steps)
    if steps.size is None:
        shave(rows, shares, floors)
    return shares


def free_to_rise(lots: Sequence[Lot], limits: Limits, shares: Sequence[float]) -> list[bool]:
    """Who can rise to its share while none of the others has lowered yet."""
    most = [max(lot.held, share) for lot, share in zip(lots, shares, strict=True)]
    rows = rows_of(lots, limits).values()
    waiting = {k for high, row in rows if load_of(row, most) > high for k in row}
    return [most[k] > lot.held and k not in waiting for k, lot in enumerate(lots)]


def _stop(lots: Sequence[Lot], rows: Sequence[_Row], floors: list[float]) -> list[int]:
    """Set floors to 0 until all fit, and return whose.

    Those within `min_on` go last, and of them first whoever frees most, so that few must.
    """
    over, stopped = [row for row in rows if _is_over(row, floors)], {}

    def claim(k: int) -> tuple[float, ...]:
        lot = lots[k]
        frees = sum(row.get(k, 0.0) for _, row in over) * lot.min if lot.stays else math.inf
        return frees, -lot.priority, lot.turn.had, lot.place

    for row in over:
        running = sorted((k for k in row[1] if lots[k].can_stop and floors[k] > 0), key=claim)
        while running and _is_over(row, floors):
            k = running.pop()
            stopped[k], floors[k] = floors[k], 0.0
    if any(lots[k].turn is not NO_TURN for k in stopped):  # a later stop may make one needless
        for k in sorted(stopped, key=claim):
            floors[k] = stopped[k]
            if any(k in row[1] and _is_over(row, floors) for row in over):
                floors[k] = 0.0
    return [k for k in stopped if not floors[k]]


def rows_of(lots: Sequence[Lot], limits: Limits) -> dict[str, _Row]:
    """Those with members, the smallest first: what a fuse sheds also comes off those around it."""
    weights: dict[str, dict[int, float]] = defaultdict(dict)
    for k, lot in enumerate(lots):
        for key, weight in {TOTAL_ROW: 1.0, **lot.rows}.items():
            weights[key][k] = weight
    highs = {TOTAL_ROW: limits.total, **{key: high for key, (_, high) in limits.groups.items()}}
    keys = sorted(weights, key=lambda key: (len(weights[key]), key == TOTAL_ROW))
    return {key: (highs[key], weights[key]) for key in keys}


def shave(rows: Sequence[_Row], shares: list[float], floors: Sequence[float]) -> None:
    """Take off what rounding has put over a max, unless short decimals add up to just that."""
    for high, row in rows:
        while (over := load_of(row, shares) - high) > 0:
            free = [k for k in row if shares[k] > floors[k]]
            if not free or not (_is_over((high, row), shares) or _long(free, shares)):
                break
            k = max(_long(free, shares) or free, key=lambda k: row[k] * abs(shares[k]))
            shares[k] = max(math.nextafter(shares[k] - over / row[k], -math.inf), floors[k])


def _long(among: Sequence[int], shares: Sequence[float]) -> list[int]:
    return [k for k in among if float(f"{shares[k]:.12g}") != shares[k]]


def load_of(row: dict[int, float], shares: Sequence[float]) -> float:
    return math.fsum(weight * shares[k] for k, weight in row.items())


def _is_over(row: _Row, shares: Sequence[float]) -> bool:
    return exceeds(load_of(row[1], shares), row[0])


def _shed(
    limit: _Row, lots: Sequence[Lot], shares: list[float], floors: Sequence[float], steps: Steps
) -> None:
    """All come down to 0, the lowest priority first. Then the highest is the first to go below."""
    high, row = limit
    ranks: dict[int, list[int]] = defaultdict(list)
    for k in row:
        ranks[lots[k].priority].append(k)
    order = sorted(ranks)
    for priority, stop in [*((p, 0.0) for p in order), *((p, -math.inf) for p in order[::-1])]:
        givers = {
            k: _Giver(row[k], lots[k].weight, floor, shares[k])
            for k in ranks[priority]
            if (floor := max(floors[k], stop)) < shares[k]
        }
        if not givers or not _is_over(limit, shares):
            continue
        others = load_of({k: weight for k, weight in row.items() if k not in givers}, shares)
        level = _level(list(givers.values()), high - others)
        for k, giver in givers.items():
            if (share := giver.at(level)) < giver.share:
                shares[k] = min(max(steps.down(tidy(share)), giver.floor), giver.share)
        room = high - load_of(row, shares)
        for k, giver in givers.items() if steps.size else ():  # give back what rounding took
            share = min(steps.down(shares[k] + (steps.size or 0.0)), giver.share)
            if giver.at(level) > shares[k] and (more := row[k] * (share - shares[k])) <= room:
                shares[k], room = share, room - more


def _level(givers: Sequence[_Giver], room: float) -> float:
    """The highest share per weight at which they fit, or one that leaves all at their floors."""

    def load(level: float) -> float:
        return math.fsum(giver.counts * giver.at(level) for giver in givers)

    bends = sorted({end / giver.weight for giver in givers for end in (giver.floor, giver.share)})
    k = bisect_left(bends, room, key=load)
    if not 0 < k < len(bends):
        return math.inf if k else -math.inf
    near = min(bends[k - 1], bends[k], key=abs)  # the other may be far, and leave no digits
    free = (g for g in givers if g.floor / g.weight < bends[k] <= g.share / g.weight)
    slope = math.fsum(giver.counts * giver.weight for giver in free)
    return near + (room - load(near)) / slope if slope else bends[k - 1]
